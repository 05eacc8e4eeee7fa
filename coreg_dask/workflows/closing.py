"""The end of a job: write the reports, publish, and say whether every date made it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import rasterio

from coreg_dask.errors import CoregError, DamagedError, InputError, RegistrationError
from coreg_dask.execution.nodes import Node
from coreg_dask.execution.results import Results
from coreg_dask.execution.runners import require_claim
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.grid import Grid
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import (
    IMAGE,
    REPORT,
    REPORT_PAGE,
    STACK,
    TERRAIN,
    TRUE_ORTHO_FILES,
    VISIBILITY,
    stac_item_of,
)
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.products.drafts import read_drafts
from coreg_dask.products.publishing import new_staging, plan_changes, publish
from coreg_dask.products.record import Record
from coreg_dask.products.report.drawings import Drawings
from coreg_dask.products.report.page import write_page
from coreg_dask.products.report.verdicts import verdict
from coreg_dask.products.stack import Description, Stack, is_slice
from coreg_dask.version import FORMAT_VERSION, __version__
from coreg_dask.workflows.fitting import ADJUSTMENT, CAMERA, warnings_of
from coreg_dask.workflows.job import Date, Job

_LIBRARIES = ("dask", "numpy", "scipy", "numba", "rasterio", "pyproj", "zarr")
_OF_RUN = (TERRAIN, *TRUE_ORTHO_FILES)  # files that no one date owns


def _grid_entry(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    placement = {"crs": grid.crs, "transform": list(grid.transform[:6]), "pixel_metres": grid.pixel_metres()}
    return {"height": grid.shape[0], "width": grid.shape[1]} | placement


def _scene_entry(job: Job, date: Date) -> dict[str, Any]:
    scene, receipts = date.scene, {name: job.graph.outcome(node) for name, node in date.reported.items()}
    incidence, azimuth = scene.view_angles if scene.parts else (None, None)
    return {
        "name": scene.name,
        "path": scene.path,
        "status": "failed" if date.failure else "reference" if date is job.reference else "registered",
        "reason": date.reason,
        "sensor": scene.sensor,
        "acquired": scene.acquired and scene.acquired.isoformat(),
        "incidence": incidence,
        "azimuth": azimuth,
        "rpc_source": scene.rpc_source,
        "origin_in_rpc": scene.origin_in_rpc,
        "by_world_file": date.by_world_file,
        "stages": {name: receipt.figures for name, receipt in receipts.items() if receipt},
        "warnings": warnings_of(job, date),
        "files": sorted(product.name for product in date.products if product.name.startswith(f"{date.name}/")),
    }


def _scene_entries(job: Job) -> list[dict[str, Any]]:
    entries = {date: _scene_entry(job, date) for date in job.dates}
    reference, metres = entries[job.reference] if job.reference else None, job.grid.pixel_metres() if job.grid else None
    return [entry | {"verdict": verdict(entry, reference, metres)} for entry in entries.values()]


def _files_of_the_job(job: Job) -> list[str]:
    files = [STACK] if job.stack else []
    return files + [product.name for date in job.dates for product in date.products if product.name in _OF_RUN]


def _report(job: Job) -> dict[str, Any]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "command": job.order.command,
        "versions": {"coreg-dask": __version__, "gdal": rasterio.__gdal_version__} | libraries,
        "settings": job.order.as_given.model_dump(),
        "reference": job.reference.name if job.reference else None,
        "grid": _grid_entry(job.grid),
        "scenes": _scene_entries(job),
        "warnings": job.warnings,
        "files": _files_of_the_job(job),
        "reused_stages": [label for label in job.graph.reused if label.startswith((CAMERA, ADJUSTMENT, "grid"))],
        "seconds": {"total": time.perf_counter() - job.started, "stages": dict(job.graph.seconds)},
    }


async def _write_reports(
    workspace: Workspace,
    folder: str,
    staging: str,
    report: dict[str, Any],
    results: Results,
    drawn: Mapping[tuple[str, str], str],
    stack: Stack | None,
) -> Description | None:
    """`drawn` has the fingerprint of the drawings of each scene and kind of result."""

    def drawings_of(scene: str, kind: str) -> Drawings:
        return results.load(Drawings, drawn[scene, kind]) if (scene, kind) in drawn else Drawings()

    write_page(locations.join(folder, staging, REPORT_PAGE), report, drawings_of)
    text = to_json(report) + "\n"
    store.write_bytes(locations.join(folder, staging, REPORT), text.encode())
    return stack.describe(folder, staging) if stack else None


def _superseded(job: Job) -> set[str]:
    """What an earlier run made of a date, and this one could not, must not pass for this run's."""
    names = {STACK} if job.settings.format in ("zarr", "both") else set()
    if job.order.command == "run":
        names.update(_OF_RUN)
    skipped = [IMAGE, stac_item_of(IMAGE)] if job.settings.format == "zarr" else []
    if skipped and job.settings.true_ortho:
        skipped.append(VISIBILITY)
    for date in job.dates:
        if date.failure:
            names |= {name for name in job.folder.own if name.partition("/")[0] == date.name}
        elif date.reported or any(not is_slice(product.name) for product in date.products):
            names |= {f"{date.name}/{file}" for file in job.order.files if file not in skipped}
    return names


def _record(job: Job) -> Record:
    """A failed date's keys go, so that the next run tries it afresh. Those of dates in no job stay with their files."""
    failed, present = {date.name for date in job.dates if date.failure}, {date.name for date in job.dates}
    absent = {
        label: key
        for label, key in job.folder.record.keys.items()
        if "/" in label and label.rpartition("/")[2] not in present
    }
    keys = {label: key for label, key in job.keys.items() if label.rpartition("/")[2] not in failed}
    delivered = [job.origin(date) for date in job.sound] if any(date.products for date in job.dates) else []
    reference = job.reference.name if job.reference else None
    return Record(reference, job.generation, delivered, absent | keys if delivered else absent)


def _error(failed: list[Date], sequel: str = "") -> CoregError:
    """Damage is bad input, and its message names the file already."""
    damaged = [date for date in failed if isinstance(date.failure, DamagedError)]
    refused = [f"{date.scene.path} was not registered: {date.reason}." for date in failed if date not in damaged]
    message = " ".join(dict.fromkeys([*(str(date.failure) for date in damaged), *refused])) + sequel
    return InputError(message) if damaged else RegistrationError(message)


def close_job(job: Job) -> None:
    failed, record = [date for date in job.dates if date.failure], _record(job)
    if not record.origins and job.folder.is_finished:
        raise _error(failed, f" The finished job in {job.folder.path} was left as it was.")
    job.folder.drafts = read_drafts(job.folder.path)  # now with those of this job
    products, staging = [product for date in job.dates for product in date.products], new_staging()
    changes = plan_changes(job.folder, products, record.origins, _superseded(job))
    job.warnings += changes.warnings({date.name for date in job.dates})
    drawings = {(date.name, name): node for date in job.dates for name, node in date.drawings.items()}
    drawn = {place: node.key.fingerprint for place, node in drawings.items() if node.key and job.graph.outcome(node)}
    arguments = job.folder.path, staging, _report(job), job.folder.results, drawn, job.stack
    stack = job.graph.value(Node("report", _write_reports, arguments))
    require_claim(job.graph.claim)
    publish(job.folder, record, products, changes, staging, stack)
    if failed:
        error = _error(failed)
        error.finished_folder = job.folder.path
        raise error
