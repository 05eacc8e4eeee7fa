"""The assess command: an independent look at a finished job."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import combinations, product
from typing import Any, Unpack

import numpy as np

from coreg_dask.adjustment.accuracy import checkpoint_accuracy, correlations, paired_t_test
from coreg_dask.adjustment.adjustment import Adjustment, adjust
from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs
from coreg_dask.block.overlaps import Overlaps
from coreg_dask.block.placement import Placed
from coreg_dask.commands.result import Result, grid_of, window_of
from coreg_dask.errors import InputError, RegistrationError
from coreg_dask.geometry import (
    WGS84,
    Array,
    Field,
    Grid,
    InverseField,
    Linear,
    Positions,
    Regrid,
    Transform,
    Window,
    convert,
    rms_length,
    utm_zone,
)
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.labelled import open_zarr_raster
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import ASSESSMENT, ASSESSMENT_TABLES, ASSESSMENTS, IMAGE, PRIVATE, STACK
from coreg_dask.io.tables.control_points import read_control_points
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.job.advice import advice_on, warn_of
from coreg_dask.job.block import CORRECTION, REFERENCE_CORRECTION
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.session import check_named_files, checked_session
from coreg_dask.options import AssessOptions, settings_for, with_options_described
from coreg_dask.parallel.decoding import decoded
from coreg_dask.parallel.scheduling import each, required, submit
from coreg_dask.parallel.temporaries import Temporary, TemporaryCache
from coreg_dask.parallel.workspace import Workspace, scratch
from coreg_dask.sensors.opening import open_scene
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.observing import Reference, observe, prepare_reference
from coreg_dask.tiepoints.statistics import matched_band
from coreg_dask.version import FORMAT_VERSION
from coreg_dask.writers.stack import VARIABLE, check_slice

_MOST_FOR_ALL_PAIRS = 7  # up to so many scenes, a network would have nearly every pair anyway
_NEIGHBOURS = 3
_IDLE_SCENES = 6  # whose decoded images and pyramids stay between their pairs


def _cell(value: Any) -> Any:
    """Escape a name such as =A1, which a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(rows[0])
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue()


@dataclass(frozen=True, eq=False)
class _Scene:
    """A delivered scene. `image` is its matched band, and `label` names its stored correction, if it has one."""

    name: str
    image: Temporary[Warped]
    pyramid: Temporary[Reference]
    folder: str
    label: str | None
    acquisition: Acquisition
    window: Window  # of the job's grid, on which it was delivered
    outline: Positions

    def uncorrected(self) -> Warped:
        if self.label is None:
            return self.image.value
        return self.image.value.through(InverseField(OutputFolder(self.folder).load(Adjustment, self.label).field))


@dataclass(frozen=True, eq=False)
class _Misalignment:
    """The misalignment that a fresh match finds, and where it has tie points."""

    field: Field
    positions: Array
    region: Window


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


def _one_band(workspace: Workspace, delivered: Raster, grid: Grid, steps: tuple[Transform, ...]) -> Warped:
    return Warped(matched_band(decoded(workspace, delivered)), grid, steps)


def _pyramid(workspace: Workspace, image: Temporary[Warped], window: Window) -> Reference:
    return prepare_reference(workspace, image.value, [window], Settings(), window=window)


def _temporary(shelf: TemporaryCache, name: str, scene: str, make: Callable[..., Any], *arguments: Any) -> Temporary:
    needs = next((own for own in arguments if isinstance(own, Temporary)), None)
    return Temporary(shelf, lambda workspace: submit(name, scene, partial(make, workspace, *arguments)), needs)


def _scenes(folder: OutputFolder, report: dict[str, Any], grid: Grid) -> list[_Scene]:
    scenes = []
    images = TemporaryCache(_IDLE_SCENES)
    pyramids = TemporaryCache(1)
    entries = [entry for entry in report["scenes"] if entry["status"] != "failed"]
    windows = [window_of(entry) or grid.window for entry in entries]
    for time, (entry, window) in enumerate(zip(entries, windows, strict=True)):
        name = entry["name"]
        delivered = _delivered(folder, report, entry, time)
        held = window if delivered.grid.shape == window.shape else Window.bounding(windows)  # as the stack is
        has_kept_its_grid = report["settings"].get("keep_grid") and name != report["reference"]
        step = Regrid(grid, delivered.grid) if has_kept_its_grid else Linear.shift(*-held.origin)
        image = _temporary(images, "image", name, _one_band, delivered, grid, (step,))
        pyramid = _temporary(pyramids, "pyramid", name, _pyramid, image, window)
        outline = np.transpose(entry["footprint"])[::-1] if entry.get("footprint") else window.rim(2)
        label = next((f"{own}/{name}" for own in (CORRECTION, REFERENCE_CORRECTION) if own in entry["stages"]), None)
        acquired = entry["acquired"] and datetime.fromisoformat(entry["acquired"])
        acquisition = Acquisition(acquired, entry["incidence"], entry["azimuth"])
        scenes.append(_Scene(name, image, pyramid, folder.path, label, acquisition, window, outline))
    return scenes


def _compare_pair(first: _Scene, second: _Scene) -> tuple[dict[str, Any], _Misalignment | None]:
    sensed = Placed(second.image.value, second.window)
    residual = None
    with scratch() as workspace:
        views = first.uncorrected(), second.uncorrected(), first.image.value, sensed.image
        matrix = correlations(workspace, tuple(view.cropped(first.window & second.window) for view in views))
        with suppress(RegistrationError):  # two scenes can each resemble the reference and not each other
            found = adjust(observe(workspace, first.pyramid.value, sensed, Settings()))
            residual = _Misalignment(found.field, found.points.reference[:, found.points.kept], found.region)
    before, after = (float(value) if np.isfinite(value) else None for value in (matrix[0, 1], matrix[2, 3]))
    row = {
        "tie_points": residual.positions.shape[1] if residual else 0,
        "cc_before": before,
        "cc_after": after,
        "misalignment_left_px": rms_length(residual.field.displacement(residual.positions)) if residual else None,
    }
    return row, residual


def _pairs(scenes: list[_Scene], reference: str) -> list[tuple[int, int]]:
    """Return the pairs to match: all that overlap in a small job, as in the paper's tables, and else a network's."""
    order = sorted(range(len(scenes)), key=lambda index: scenes[index].name != reference)
    overlaps = Overlaps.of([scenes[index].outline for index in order])
    if len(scenes) <= _MOST_FOR_ALL_PAIRS:
        pairs = [pair for pair in combinations(range(len(scenes)), 2) if overlaps.shares[pair]]
    else:
        pairs = choose_pairs([scenes[index].acquisition for index in order], overlaps, [0], _NEIGHBOURS)
    pairs = [(min(order[a], order[b]), max(order[a], order[b])) for a, b in pairs]
    return sorted((a, b) for a, b in pairs if scenes[a].window.meets(scenes[b].window))


def _compare(scenes: list[_Scene], reference: str) -> tuple[list[dict[str, Any]], dict[tuple[str, str], _Misalignment]]:
    def compare(pair: tuple[_Scene, _Scene]) -> tuple[dict[str, Any], _Misalignment | None]:
        first, second = pair
        with first.pyramid, second.image:
            return submit("pair", second.name, partial(_compare_pair, first, second))

    pairs = [(scenes[a], scenes[b]) for a, b in _pairs(scenes, reference)]
    found = {(a.name, b.name): required(own) for (a, b), own in zip(pairs, each(compare, pairs), strict=True)}
    rows = [{"reference": first, "sensed": second} | row for (first, second), (row, _) in found.items()]
    return rows, {names: residual for names, (_, residual) in found.items() if residual}


def _loops(names: list[str], matched: dict[tuple[str, str], _Misalignment]) -> list[dict[str, Any]]:
    """Return the closure error of each triplet: from A to B to C should end where A to C does."""
    rows = []
    for (a, b), c in product(matched, names):
        if (b, c) in matched and (a, c) in matched:
            first, second, direct = (matched[pair].field for pair in ((a, b), (b, c), (a, c)))
            start = matched[a, c].positions
            start = start[:, matched[a, b].region.holds(start)]
            if not start.size:  # three neighbours in a block need have no ground in common
                continue
            closure = rms_length(second(first(start)) - direct(start))
            rows.append({"first": a, "second": b, "third": c, "closure_rmse_px": closure})
    return rows


def _checkpoints(
    path: str, crs: str | None, scenes: dict[str, str], grid: Grid, windows: Mapping[str, Window]
) -> list[dict[str, Any]]:
    if grid.pixel_metres() is None:
        raise InputError(f"{path}: the delivered images have no CRS, so ground points cannot check them; leave it out.")
    points = read_control_points(locations.resolve(path), crs, default_crs=grid.crs, via=grid.crs).among(scenes)
    rows = []
    for name in scenes:
        delivered = grid.cropped(windows[name])
        own = points.of_scene(name).on(delivered)
        if own.scenes:
            zone = utm_zone(*own.lonlat[:, 0])
            residuals = delivered.to_world(own.positions, zone) - convert(own.lonlat, WGS84, zone)
            rows.append({"scene": name} | checkpoint_accuracy(residuals))
    if not rows:
        raise InputError(f"{path}: names none of the scenes {', '.join(scenes)}; check its scene column.")
    warn_of(points.notes)
    return rows


@with_options_described
def assess(folder: locations.Location, **options: Unpack[AssessOptions]) -> dict[str, Any]:
    """Match the delivered scenes afresh, pair by pair. Returns the tables, and writes them into the folder."""
    settings = settings_for("assess", options)
    result = Result(folder)
    if result.report["command"] not in ("run", "coregister") or not result.report["grid"]:
        raise InputError(f"{result.folder}: holds no aligned scenes; assess the output of run or coregister.")
    if settings.checkpoints and result.report["settings"].get("keep_grid"):
        raise InputError(
            f"{result.folder}: its images each kept their own grid, and --checkpoints needs one; leave it out."
        )
    check_named_files(settings)
    warn_of(advice_on("assess", settings))
    with checked_session(result.folder, locations.join(result.folder, PRIVATE), settings, options):
        files = OutputFolder(result.folder)
        files.check_free(ASSESSMENTS)
        grid = grid_of(result.report)
        scenes = _scenes(files, result.report, grid)
        windows = {scene.name: scene.window for scene in scenes}
        names = list(windows)
        paths = {scene["name"]: scene["path"] for scene in result.report["scenes"] if scene["name"] in names}
        checked = (
            _checkpoints(settings.checkpoints, settings.gcps_crs, paths, grid, windows) if settings.checkpoints else []
        )
        pairs, matched = _compare(scenes, result.report["reference"])
        before_and_after = [(row["cc_before"], row["cc_after"]) for row in pairs]
        known = [both for both in before_and_after if None not in both]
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
