"""The assess command: an independent look at a finished job."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import combinations, product
from typing import Any, Unpack

import numpy as np

from coreg_dask.adjustment.accuracy import checkpoint_accuracy, paired_t_test
from coreg_dask.adjustment.adjustment import Adjustment, adjust
from coreg_dask.adjustment.comparison import correlations
from coreg_dask.adjustment.links import Look, choose_links
from coreg_dask.coregistration.observing import observe
from coreg_dask.coregistration.reference import Reference, prepare_reference
from coreg_dask.coregistration.statistics import matched_band
from coreg_dask.errors import InputError, RegistrationError
from coreg_dask.execution.decoding import decoded
from coreg_dask.execution.graph import Graph
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array, rms_length
from coreg_dask.geometry.crs import WGS84, convert, utm_zone
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Field, Regrid, Undone
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.labelled import open_zarr_raster
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import ASSESSMENT, ASSESSMENT_TABLES, ASSESSMENTS, IMAGE, PRIVATE, STACK
from coreg_dask.io.tables.control_points import read_control_points
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.options import AssessOptions, settings_for, with_options_described
from coreg_dask.products.folder import OutputFolder
from coreg_dask.products.report.tables import to_csv
from coreg_dask.products.stack import VARIABLE, check_slice
from coreg_dask.sensors.opening import open_scene
from coreg_dask.settings import Settings
from coreg_dask.site.placement import Placed
from coreg_dask.version import FORMAT_VERSION
from coreg_dask.workflows.advice import advice_on, warn_of
from coreg_dask.workflows.fitting import ADJUSTMENT, OWN_ADJUSTMENT
from coreg_dask.workflows.result import Result
from coreg_dask.workflows.session import check_named_files, checked_session

_MOST_FOR_ALL_PAIRS, _NEIGHBOURS = 7, 3  # up to so many dates, a network would have nearly every pair anyway


@dataclass(frozen=True)
class _Date:
    """`image` gives the delivered one, and `field` what was applied to it, if anything."""

    name: str
    image: Node
    field: Derived | None
    look: Look


@dataclass(frozen=True, eq=False)
class _Left:
    """The misalignment that a fresh match finds, and where it has tie points."""

    field: Field
    positions: Array


def _delivered(folder: OutputFolder, report: dict[str, Any], scene: dict[str, Any], time: int) -> Raster:
    if f"{scene['name']}/{IMAGE}" in scene["files"]:
        return open_raster_file(folder / f"{scene['name']}/{IMAGE}")
    if STACK in report["files"]:
        check_slice(folder.path, time)
        return open_zarr_raster(f"{folder / STACK}#{VARIABLE}", time)
    if not locations.is_absolute(scene["path"]):
        raise InputError(
            f"{folder.path}: its reference was {scene['path']}, of which it has no copy; "
            "run the job again with format='both', which puts that into the stack."
        )
    return open_scene(scene["path"]).all_bands  # the reference of coregister is not copied


async def _one_band(workspace: Workspace, delivered: Raster, grid: Grid, has_kept_its_grid: bool) -> Warped:
    readable = await decoded(workspace, delivered)
    gray = await matched_band(readable)
    return Warped(gray, grid, (Regrid(grid, readable.grid),) if has_kept_its_grid else ())


def _applied_field(folder: str, label: str) -> Field:
    return OutputFolder(folder).load(Adjustment, label).field


def _dates(folder: OutputFolder, report: dict[str, Any]) -> tuple[list[_Date], Grid]:
    dates, grid = [], None
    for time, scene in enumerate(scene for scene in report["scenes"] if scene["status"] != "failed"):
        delivered, field = _delivered(folder, report, scene, time), None
        grid = grid or delivered.grid  # in coregister, where they may differ, the reference comes first
        for stage in scene["stages"].keys() & {ADJUSTMENT, OWN_ADJUSTMENT}:
            field = Derived(_applied_field, (folder.path, f"{stage}/{scene['name']}"))
        look = Look(
            scene["acquired"] and datetime.fromisoformat(scene["acquired"]), scene["incidence"], scene["azimuth"]
        )
        arguments = delivered, grid, bool(report["settings"].get("keep_grid")) and delivered.grid != grid
        dates.append(_Date(scene["name"], Node("image", _one_band, arguments, leaves_scratch=True), field, look))
    assert grid
    return dates, grid


async def _pyramid(workspace: Workspace, image: Warped) -> Reference:
    return await prepare_reference(workspace, image, [image.grid.window], Settings())


async def _compare_pair(
    workspace: Workspace, reference: Reference, images: tuple[Warped, ...], fields: tuple[Field | None, ...]
) -> tuple[dict[str, Any], _Left | None]:
    as_they_were = (
        image.through(Undone(field)) if field else image for image, field in zip(images, fields, strict=True)
    )
    matrix, left = await correlations(workspace, (*as_they_were, *images)), None
    before, after = (float(value) if np.isfinite(value) else None for value in (matrix[0, 1], matrix[2, 3]))
    with suppress(RegistrationError):  # two dates can each resemble the reference and not each other
        found = await adjust(await observe(workspace, reference, Placed(images[1], images[1].grid.window), Settings()))
        left = _Left(found.field, found.points.reference[:, found.points.kept])
    row = {
        "tie_points": left.positions.shape[1] if left else 0,
        "cc_before": before,
        "cc_after": after,
        "misalignment_left_px": rms_length(left.field.displacement(left.positions)) if left else None,
    }
    return row, left


def _pairs(dates: list[_Date], reference: str) -> list[tuple[int, int]]:
    """All of them in a small job, as in the paper's tables. In a larger one, the links of a network."""
    if len(dates) <= _MOST_FOR_ALL_PAIRS:
        return list(combinations(range(len(dates)), 2))
    order = sorted(range(len(dates)), key=lambda index: dates[index].name != reference)
    links = choose_links([dates[index].look for index in order], [0], _NEIGHBOURS)
    return sorted((min(order[a], order[b]), max(order[a], order[b])) for a, b in links)


def _compare(
    graph: Graph, dates: list[_Date], reference: str
) -> tuple[list[dict[str, Any]], dict[tuple[str, str], _Left]]:
    pyramids = {date.name: Node("pyramid", _pyramid, (date.image,), date.name, leaves_scratch=True) for date in dates}
    nodes = {}
    for first, second in ((dates[a], dates[b]) for a, b in _pairs(dates, reference)):
        arguments = pyramids[first.name], (first.image, second.image), (first.field, second.field)
        nodes[first.name, second.name] = Node("pair", _compare_pair, arguments, second.name)
    graph.compute(list(nodes.values()))
    found = {names: graph.value(node) for names, node in nodes.items()}
    rows = [{"reference": first, "sensed": second} | row for (first, second), (row, _) in found.items()]
    return rows, {names: left for names, (_, left) in found.items() if left}


def _loops(names: list[str], matched: dict[tuple[str, str], _Left]) -> list[dict[str, Any]]:
    """From A to B to C should end where A to C does."""
    rows = []
    for (a, b), c in product(matched, names):
        if (b, c) in matched and (a, c) in matched:
            first, second, direct = (matched[pair].field for pair in ((a, b), (b, c), (a, c)))
            start = matched[a, c].positions
            closure = rms_length(second(first(start)) - direct(start))
            rows.append({"first": a, "second": b, "third": c, "closure_rmse_px": closure})
    return rows


def _checkpoints(path: str, crs: str | None, scenes: dict[str, str], grid: Grid) -> list[dict[str, Any]]:
    if grid.pixel_metres() is None:
        raise InputError(f"{path}: the delivered images have no CRS, so ground points cannot check them; leave it out.")
    points = read_control_points(locations.resolve(path), crs, default_crs=grid.crs, via=grid.crs).among(scenes)
    rows = []
    for name in scenes:
        own = points.of_scene(name).on(grid)
        if own.scenes:
            zone = utm_zone(*own.lonlat[:, 0])
            rows.append(
                {"scene": name}
                | checkpoint_accuracy(grid.to_world(own.positions, zone) - convert(own.lonlat, WGS84, zone))
            )
    if not rows:
        raise InputError(f"{path}: names none of the scenes {', '.join(scenes)}; check its scene column.")
    warn_of(points.notes)
    return rows


@with_options_described
def assess(folder: locations.Location, **options: Unpack[AssessOptions]) -> dict[str, Any]:
    """Match the delivered dates afresh, pair by pair. Returns the tables, and writes them into the folder."""
    settings, result = settings_for("assess", options), Result(folder)
    if result.report["command"] not in ("run", "coregister") or not result.report["grid"]:
        raise InputError(f"{result.folder}: holds no aligned dates; assess the output of run or coregister.")
    if settings.checkpoints and result.report["settings"].get("keep_grid"):
        raise InputError(
            f"{result.folder}: its images each kept their own grid, and --checkpoints needs one; leave it out."
        )
    check_named_files(settings)
    warn_of(advice_on("assess", settings))
    with checked_session(result.folder, locations.join(result.folder, PRIVATE), settings, options) as graph:
        files = OutputFolder(result.folder)
        files.check_free(ASSESSMENTS)
        dates, grid = _dates(files, result.report)
        names = [date.name for date in dates]
        paths = {scene["name"]: scene["path"] for scene in result.report["scenes"] if scene["name"] in names}
        checked = _checkpoints(settings.checkpoints, settings.gcps_crs, paths, grid) if settings.checkpoints else []
        pairs, matched = _compare(graph, dates, result.report["reference"])
        known = [
            (row["cc_before"], row["cc_after"]) for row in pairs if None not in (row["cc_before"], row["cc_after"])
        ]
        tables = {
            "pairs": pairs,
            "t_test": [paired_t_test(*zip(*known, strict=True))] if known else [],
            "loops": _loops(names, matched),
            "checkpoints": checked,
        }
        for table, rows in tables.items():
            if rows:
                files.draft_in_place(ASSESSMENT_TABLES[table]).write(to_csv(rows))
            else:
                store.remove(files / ASSESSMENT_TABLES[table])
        assessment = {"format_version": FORMAT_VERSION, **tables}
        files.draft_in_place(ASSESSMENT).write(to_json(assessment) + "\n")
    return assessment
