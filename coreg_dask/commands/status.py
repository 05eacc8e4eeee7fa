"""The status command: whether the job in a folder is running, and how far each scene has come."""

from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE, REPORT
from coreg_dask.job.lock import claims_in, live_holder, lock_folder
from coreg_dask.job.status import read_status


def _from_report(folder: str) -> dict[str, Any]:
    """Return the status from report.json, for a folder of format 1 or a copy without the hidden part."""
    from coreg_dask.job.record import read_versioned

    report = read_versioned(locations.join(folder, REPORT))
    scenes = [
        {
            "name": scene["name"],
            "state": "failed" if scene["status"] == "failed" else "finished",
            "finished_steps": list(scene["stages"]),
            "running_steps": [],
            "reason": scene["reason"],
        }
        for scene in report["scenes"]
    ]
    state = "failed" if any(scene["state"] == "failed" for scene in scenes) else "finished"
    return {"command": report["command"], "state": state, "started": None, "message": None, "dates": scenes}


def _is_alive(folder: str, job: str = "") -> bool:
    return any(map(live_holder, claims_in(lock_folder(locations.join(folder, PRIVATE)), job)))


def _without_status_file(folder: str) -> dict[str, Any]:
    if store.exists(locations.join(folder, REPORT)):
        return _from_report(folder)
    if not store.sizes(locations.join(folder, PRIVATE)):
        raise InputError(f"{folder}: holds no job; give the --out of run, georegister, coregister or bands.")
    state = "running" if _is_alive(folder) else "abandoned"
    return {"command": None, "state": state, "started": None, "message": None, "dates": []}


def _abandoned(found: dict[str, Any]) -> dict[str, Any]:
    scenes = [
        scene | {"state": "waiting", "running_steps": []} if scene["state"] == "running" else scene
        for scene in found["dates"]
    ]
    message = "Its process is gone; run the same command again to go on from the last stored result."
    return found | {"state": "abandoned", "message": message, "dates": scenes}


def status(folder: locations.Location) -> dict[str, Any]:
    """Describe the latest job in an output folder, local or `s3://`. Nothing is written.

    Returns its `state` (running, finished, failed or abandoned), any `message`, each scene's progress under `dates`,
    and `has_report`: whether the folder holds a finished job, which may be an earlier one.
    """
    path = locations.resolve(folder)
    found = read_status(path) if store.exists(path) else None
    if found and found["state"] == "running":
        is_alive = _is_alive(path, found["job"])
        job = found["job"]
        found = read_status(path) or found  # it may have ended, or another begun, while the lock was watched
        if not is_alive and (found["job"], found["state"]) == (job, "running"):
            found = _abandoned(found)
    described = {key: value for key, value in (found or _without_status_file(path)).items() if key != "job"}
    return {"folder": path, **described, "has_report": store.exists(locations.join(path, REPORT))}
