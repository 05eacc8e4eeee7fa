"""The end of a job: remove what is stale, write the reports, and say whether every scene made it."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import rasterio

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry.grid import Grid
from coreg_dask.pipeline.folder import REPORTS
from coreg_dask.pipeline.images import IMAGE, MS_IMAGE, STACK
from coreg_dask.pipeline.job import Job, SceneState
from coreg_dask.pipeline.result import Result
from coreg_dask.report.page import draw_stage, render_page
from coreg_dask.report.verdicts import verdict
from coreg_dask.version import FORMAT_VERSION, __version__

_LIBRARIES = ("dask", "numpy", "scipy", "numba", "rasterio", "pyproj", "zarr")


def _grid_entry(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    placement = {"crs": grid.crs, "transform": list(grid.transform[:6]), "pixel_metres": grid.pixel_metres()}
    return {"height": grid.shape[0], "width": grid.shape[1]} | placement


def _scene_entry(job: Job, state: SceneState) -> dict[str, Any]:
    scene, (incidence, azimuth) = state.scene, state.scene.view_angles
    terrain_notes = job.folder.notes.get(f"terrain/{state.name}", []) if job.command in ("run", "georegister") else []
    entry = {
        "name": scene.name,
        "path": scene.path,
        "status": "failed" if state.failure else "reference" if scene.name == job.reference else "registered",
        "reason": state.failure,
        "sensor": scene.sensor,
        "acquired": scene.acquired and scene.acquired.isoformat(),
        "incidence": incidence,
        "azimuth": azimuth,
        "rpc_source": scene.rpc_source,
        "stages": {kind: outcome.figures for kind, outcome in state.outcomes.items()},
        "warnings": list(dict.fromkeys([*state.warnings, *terrain_notes])),
        "files": state.files,
    }
    return entry | {"verdict": verdict(entry, job.reference, job.grid.pixel_metres() if job.grid else None)}


def _tidy(job: Job, products: Sequence[str]) -> None:
    """What an earlier run made of a scene, and this one could not, must not pass for this run's."""
    made = {*REPORTS, *job.files, *(name for state in job.states for name in state.files)}
    doubtful = [state for state in job.states if state.failure or state.files]
    evidence = set(products) - {IMAGE, MS_IMAGE}  # images stay, since --format zarr merely skips them
    stale = {f"{state.name}/{name}" for state in doubtful for name in (products if state.failure else evidence)}
    for name in (stale | ({STACK} if job.settings.format in ("zarr", "both") else set())) - made:
        job.folder.discard(name)
    reported, old = {state.name for state in job.states}, set(job.folder.own_files()) - made
    if left := sorted({name if (scene := name.partition("/")[0]) in reported else scene for name in old}):
        job.warnings.append(
            f"Files from an earlier run were left as they were, and are not in this report: {', '.join(left)}."
        )


def close_job(job: Job, products: Sequence[str]) -> Result:
    _tidy(job, products)
    with job.workspace.runner.timing("draw the report"):
        drawings = {state.name: {kind: draw_stage(o) for kind, o in state.outcomes.items()} for state in job.states}
    report = {
        "format_version": FORMAT_VERSION,
        "command": job.command,
        "versions": {"coreg-dask": __version__, "gdal": rasterio.__gdal_version__}
        | {n: version(n) for n in _LIBRARIES},
        "settings": job.settings.model_dump(mode="json"),
        "reference": job.reference,
        "grid": _grid_entry(job.grid),
        "scenes": [_scene_entry(job, state) for state in job.states],
        "warnings": job.warnings,
        "files": job.files,
        "reused_stages": job.folder.reused,
        "seconds": {"total": time.perf_counter() - job.started, "stages": dict(job.workspace.runner.seconds)},
    }
    job.folder.write("report.html", render_page(report, drawings))
    job.folder.write("report.json", json.dumps(report, indent=1, ensure_ascii=False, allow_nan=False) + "\n")
    if failed := [state for state in job.states if state.failure]:
        raise RegistrationError(
            " ".join(f"{state.scene.path} was not registered: {state.failure}." for state in failed)
        )
    return Result(job.folder.path)
