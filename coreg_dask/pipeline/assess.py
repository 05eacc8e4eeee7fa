"""The assess command: an independent look at a finished job."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Unpack

import numpy as np

from coreg_dask.errors import InputError, RegistrationError
from coreg_dask.geometry.arrays import Array, rms_length
from coreg_dask.geometry.crs import WGS84, convert, utm_zone
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.transforms import Field, Undone
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Gray
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import store
from coreg_dask.io.control_points import read_control_points
from coreg_dask.io.labelled import open_zarr_raster
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.raster_file import open_raster_file
from coreg_dask.io.scenes import open_scene
from coreg_dask.options import AssessOptions, settings_for
from coreg_dask.pipeline.folder import ASSESSMENTS, OutputFolder
from coreg_dask.pipeline.images import IMAGE, STACK
from coreg_dask.pipeline.result import Result
from coreg_dask.pipeline.session import PRIVATE, session
from coreg_dask.report.accuracy import checkpoint_accuracy, paired_t_test
from coreg_dask.report.tables import to_csv
from coreg_dask.settings import Settings
from coreg_dask.stages.alignment import Aligner
from coreg_dask.stages.comparison import correlations
from coreg_dask.stages.decoding import decoded
from coreg_dask.stages.placement import Placed
from coreg_dask.stages.statistics import signal_weights_of
from coreg_dask.stages.workspace import Workspace
from coreg_dask.version import FORMAT_VERSION

Pairs = dict[tuple[str, str], Outcome]


@dataclass(frozen=True)
class _Date:
    name: str
    after: Warped
    before: Warped


def _delivered(
    workspace: Workspace, folder: OutputFolder, report: dict[str, Any], scene: dict[str, Any], time: int
) -> Raster:
    if f"{scene['name']}/{IMAGE}" in scene["files"]:
        return open_raster_file(folder / f"{scene['name']}/{IMAGE}")
    if STACK in report["files"]:
        return open_zarr_raster(folder / STACK, time)
    return decoded(workspace, open_scene(scene["path"]).all_bands)  # the reference of coregister is not copied


def _dates(workspace: Workspace, folder: OutputFolder, report: dict[str, Any]) -> list[_Date]:
    dates = []
    for time, scene in enumerate(scene for scene in report["scenes"] if scene["status"] != "failed"):
        delivered = _delivered(workspace, folder, report, scene, time)
        image = Gray(delivered, signal_weights_of(workspace, delivered))
        before = after = Warped(image, image.grid)
        if "coregistration" in scene["stages"]:
            before = after.through(Undone(folder.stored(f"coregistration/{scene['name']}").get("field", Field)))
        dates.append(_Date(scene["name"], after, before))
    return dates


def _kept_positions(outcome: Outcome) -> Array:
    points = outcome.get("points", TiePoints)
    return points.reference[:, points.kept]


def _pair_row(workspace: Workspace, first: _Date, second: _Date, outcome: Outcome | None) -> dict[str, Any]:
    matrix = correlations(workspace, (first.before, second.before, first.after, second.after))
    before, after = (float(value) if np.isfinite(value) else None for value in (matrix[0, 1], matrix[2, 3]))
    positions = _kept_positions(outcome) if outcome else np.empty((2, 0))
    left = rms_length(outcome.get("field", Field).displacement(positions)) if outcome else None
    found = {"tie_points": positions.shape[1], "cc_before": before, "cc_after": after, "misalignment_left_px": left}
    return {"reference": first.name, "sensed": second.name} | found


def _compare(workspace: Workspace, dates: list[_Date]) -> tuple[list[dict[str, Any]], Pairs]:
    rows, matched = [], {}
    for index, first in enumerate(dates):
        aligner = Aligner(workspace, first.after, Settings())
        for second in dates[index + 1 :]:
            with suppress(RegistrationError):  # two dates can each resemble the reference and not each other
                matched[first.name, second.name] = aligner.align(Placed(second.after, second.after.grid.window))
            rows.append(_pair_row(workspace, first, second, matched.get((first.name, second.name))))
    return rows, matched


def _loops(dates: list[_Date], matched: Pairs) -> list[dict[str, Any]]:
    """From A to B to C should end where A to C does."""
    rows = []
    for a, b, c in combinations([date.name for date in dates], 3):
        if all(pair in matched for pair in ((a, b), (b, c), (a, c))):
            first, second, direct = (matched[pair].get("field", Field) for pair in ((a, b), (b, c), (a, c)))
            start = _kept_positions(matched[a, c])
            closure = rms_length(second(first(start)) - direct(start))
            rows.append({"first": a, "second": b, "third": c, "closure_rmse_px": closure})
    return rows


def _checkpoints(path: str, crs: str | None, names: list[str], grid: Grid) -> list[dict[str, Any]]:
    if grid.pixel_metres() is None:
        raise InputError(f"{path}: the delivered images have no CRS, so ground points cannot check them; leave it out.")
    points, rows = read_control_points(store.resolve(path), crs, default_crs=grid.crs), []
    for name in names:
        own = points.of_scene(name)
        if own.scenes:
            zone = utm_zone(*own.lonlat[:, 0])
            rows.append(
                {"scene": name}
                | checkpoint_accuracy(grid.to_world(own.positions, zone) - convert(own.lonlat, WGS84, zone))
            )
    if not rows:
        raise InputError(f"{path}: names none of the scenes {', '.join(names)}; check its scene column.")
    return rows


def assess(folder: store.Location, **options: Unpack[AssessOptions]) -> dict[str, Any]:
    """Match every pair of delivered dates afresh. Returns the tables, and writes them into the folder."""
    settings, result = settings_for("assess", options), Result(folder)
    if result.report["command"] not in ("run", "coregister") or not result.report["grid"]:
        raise InputError(f"{result.folder}: holds no aligned dates; assess the output of run or coregister.")
    with session(result.folder, store.join(result.folder, PRIVATE), settings, options, []) as workspace:
        files = OutputFolder(result.folder)
        files.claim(ASSESSMENTS.values())
        dates = _dates(workspace, files, result.report)
        names, grid = [date.name for date in dates], dates[0].after.grid
        checked = _checkpoints(settings.checkpoints, settings.gcps_crs, names, grid) if settings.checkpoints else []
        pairs, matched = _compare(workspace, dates)
        known = [
            (row["cc_before"], row["cc_after"]) for row in pairs if None not in (row["cc_before"], row["cc_after"])
        ]
        tables = {
            "pairs": pairs,
            "t_test": [paired_t_test(*zip(*known, strict=True))] if known else [],
            "loops": _loops(dates, matched),
            "checkpoints": checked,
        }
        for table, rows in tables.items():
            files.write(ASSESSMENTS[table], to_csv(rows)) if rows else files.discard(ASSESSMENTS[table])
        assessment = {"format_version": FORMAT_VERSION, **tables}
        files.write(ASSESSMENTS["all"], json.dumps(assessment, indent=1, ensure_ascii=False) + "\n")
    return assessment
