"""The end of a job: write the reports, publish, and say whether every scene made it."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

import rasterio
import shapely

from coreg_dask.block.overlaps import polygon_of, share_beyond
from coreg_dask.errors import CoregError, DamagedError, InputError, RegistrationError
from coreg_dask.geometry import Grid
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import IMAGE, REPORT, REPORT_PAGE, STACK, VISIBILITY, stac_item_of
from coreg_dask.io.tables.strict_json import to_json
from coreg_dask.job.block import CAMERA, CORRECTION, BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.publishing import new_staging, plan_changes, publish
from coreg_dask.job.record import Delivered, Record, read_drafts
from coreg_dask.job.results import Stored
from coreg_dask.job.session import Session
from coreg_dask.parallel.schedulers import require_claim
from coreg_dask.parallel.scheduling import submit
from coreg_dask.report.page import Drawings, write_page
from coreg_dask.report.verdicts import seam_errors, verdict
from coreg_dask.version import FORMAT_VERSION, __version__
from coreg_dask.writers.stack import Description, Stack, is_slice

_LIBRARIES = ("dask", "numpy", "scipy", "numba", "rasterio", "pyproj", "zarr")
_OUTLINE_TOLERANCE = 0.002  # of its length, which leaves a scene its four corners or a few more
_MOST_CONTROL_PLACES = 25  # of a scene, for the map of the block


def _grid_entry(grid: Grid | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    placement = {"crs": grid.crs, "transform": list(grid.transform[:6]), "pixel_metres": grid.pixel_metres()}
    return {"height": grid.shape[0], "width": grid.shape[1]} | placement


def _placement_entry(member: BlockScene) -> dict[str, Any]:
    """Return where a scene lies on the job's grid. Positions are [column, row]."""
    if member.placement is None or member.placement.outline is None:
        return {}
    geometry = member.delivered.load() if member.delivered and not member.failure else None
    outline = polygon_of(geometry.outline if geometry else member.placement.outline)
    corners = shapely.get_coordinates(outline.simplify(_OUTLINE_TOLERANCE * outline.length))
    entry: dict[str, Any] = {"footprint": corners[:, ::-1].round().tolist()}
    if geometry is None:
        return entry
    extent = member.extent
    control = geometry.control[::-1, :: geometry.control.shape[1] // _MOST_CONTROL_PLACES + 1]
    return entry | {
        "window": {"col": extent.left, "row": extent.top, "width": extent.width, "height": extent.height},
        "cut_off": share_beyond(geometry.outline, extent),
        "control_places": control.T.round().tolist(),
        "inherited_error_px": geometry.inherited_px,
        "heights_of": member.placement.site_owner,
        "beyond_rpc_px": geometry.beyond_rpc_px if member.scene.rpc else None,
    }


def _scene_entry(job: Job, member: BlockScene) -> dict[str, Any]:
    scene = member.scene
    incidence, azimuth = scene.view_angles if scene.parts else (None, None)
    is_a_reference = member is job.reference or member.is_apart
    return {
        "name": scene.name,
        "path": scene.path,
        "status": "failed" if member.failure else "reference" if is_a_reference else "registered",
        "reason": member.reason,
        "sensor": scene.sensor,
        "acquired": scene.acquired and scene.acquired.isoformat(),
        "incidence": incidence,
        "azimuth": azimuth,
        "rpc_source": scene.rpc_source,
        "origin_in_rpc": scene.origin_in_rpc,
        "by_world_file": member.by_world_file,
        **_placement_entry(member),
        "stages": {result.name: result.receipt.metrics for result in member.reported},
        "warnings": member.all_warnings,
        "files": sorted(file.name for file in job.delivered[member] if file.name.startswith(f"{scene.name}/")),
    }


def _scene_entries(job: Job) -> list[dict[str, Any]]:
    entries = {scene: _scene_entry(job, scene) for scene in job.scenes}
    reference = entries[job.reference] if job.reference else None
    metres = job.grid.pixel_metres() if job.grid else None
    errors = seam_errors(entries.values())
    found = []
    for entry in entries.values():
        stated = verdict(entry, reference, metres, errors[entry["name"]], is_cut=not job.settings.keep_grid)
        found.append(entry | {"verdict": stated})
    return found


def _report(job: Job, files: Sequence[Delivered], seconds: Mapping[str, float]) -> dict[str, Any]:
    libraries = {name: version(name) for name in _LIBRARIES}
    of_the_block = [file.name for file in files if file.name in job.order.files.of_the_block]
    return {
        "format_version": FORMAT_VERSION,
        "command": job.order.command,
        "versions": {"coreg-dask": __version__, "gdal": rasterio.__gdal_version__} | libraries,
        "settings": job.order.as_given.model_dump(),
        "reference": job.reference.name if job.reference else None,
        "grid": _grid_entry(job.grid),
        "scenes": _scene_entries(job),
        "warnings": job.warnings,
        "files": [STACK, *of_the_block] if job.stack else of_the_block,
        "reused_stages": [label for label in job.ledger.reused if label.startswith((CAMERA, CORRECTION, "grid"))],
        "seconds": {"total": time.perf_counter() - job.started, "stages": dict(seconds)},
    }


def _write_reports(
    folder: str,
    staging: str,
    report: dict[str, Any],
    drawings: Mapping[tuple[str, str], Stored[Drawings]],
    stack: Stack | None,
) -> Description | None:
    def drawings_of(scene: str, kind: str) -> Drawings:
        return drawings[scene, kind].load() if (scene, kind) in drawings else Drawings()

    write_page(locations.join(folder, staging, REPORT_PAGE), report, drawings_of)
    store.write_bytes(locations.join(folder, staging, REPORT), (to_json(report) + "\n").encode())
    return stack.describe(folder, staging) if stack else None


def _superseded(job: Job) -> set[str]:
    """Return what an earlier job made and this one may not have. It must not pass for this job's."""
    names = set(job.order.files.superseded)
    if job.settings.format in ("zarr", "both"):
        names.add(STACK)
    skipped = [IMAGE, stac_item_of(IMAGE)] if job.settings.format == "zarr" else []
    if skipped and job.settings.true_ortho:
        skipped.append(VISIBILITY)
    for scene in job.scenes:
        if scene.failure:
            names |= {name for name in job.folder.own if name.partition("/")[0] == scene.name}
        elif scene.reported or any(not is_slice(file.name) for file in job.delivered[scene]):
            names |= {f"{scene.name}/{file}" for file in job.order.files.of_a_scene if file not in skipped}
    return names


def _record(job: Job) -> Record:
    """Return the new record. Failed scenes lose their keys, to be tried afresh; absent scenes keep theirs."""
    present = {scene.name for scene in job.scenes}
    failed = present - {scene.name for scene in job.sound}
    earlier = job.folder.record.keys
    absent = {label: key for label, key in earlier.items() if "/" in label and label.rpartition("/")[2] not in present}
    keys = {label: key for label, key in job.ledger.keys.items() if label.rpartition("/")[2] not in failed}
    origins = [job.origin(scene) for scene in job.sound] if any(job.delivered.values()) else []
    reference = job.reference.name if job.reference else None
    return Record(reference, job.ledger.generation, origins, absent | keys if origins else absent)


def _error(failed: list[BlockScene], sequel: str = "") -> CoregError:
    """Return one error for all failed scenes. Damage makes it an InputError, whose message names the file already."""
    damaged = [scene for scene in failed if isinstance(scene.failure, DamagedError)]
    refused = [f"{scene.scene.path} was not registered: {scene.reason}." for scene in failed if scene not in damaged]
    message = " ".join(dict.fromkeys([*(str(scene.failure) for scene in damaged), *refused])) + sequel
    return InputError(message) if damaged else RegistrationError(message)


def close_job(job: Job, session: Session) -> None:
    failed = [scene for scene in job.scenes if scene.failure]
    record = _record(job)
    if not record.origins and job.folder.is_finished:
        raise _error(failed, f" The finished job in {job.folder.path} was left as it was.")
    job.folder.drafts = read_drafts(job.folder.path)  # with those that this job has added
    files = [file for scene in job.scenes for file in job.delivered[scene]]
    changes = plan_changes(job.folder, files, record.origins, _superseded(job))
    job.warnings += changes.warnings({scene.name for scene in job.scenes})
    staging = new_staging()
    report = _report(job, files, session.monitor.seconds)
    stack = submit("report", None, partial(_write_reports, job.folder.path, staging, report, job.drawings, job.stack))
    require_claim(session.claim)
    publish(job.folder, record, files, changes, staging, stack)
    if failed:
        error = _error(failed)
        error.finished_folder = job.folder.path
        raise error
