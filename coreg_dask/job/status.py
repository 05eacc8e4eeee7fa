"""What a job says while it runs: status.json for anybody who can read its folder, and its warnings in the log."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import CoregError, InputError
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE
from coreg_dask.parallel.monitor import Monitor

if TYPE_CHECKING:
    from coreg_dask.job.block import BlockScene
    from coreg_dask.job.job import Job
    from coreg_dask.job.session import Session

logger = logging.getLogger(__name__)

_STATUS = f"{PRIVATE}/status.json"
_LEAST_SECONDS = 1.0  # between two writes; nobody reads faster, and in a bucket each is a request


def read_status(folder: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(store.read_bytes(locations.join(folder, _STATUS))))
    except (OSError, ValueError):
        return None


@contextmanager
def announcing_warnings(job: Job, monitor: Monitor) -> Iterator[None]:
    """Log each warning of the job soon after it arises."""
    said: set[str] = set()
    looked = 0.0

    def announce(least_seconds: float = _LEAST_SECONDS) -> None:
        nonlocal looked
        if time.monotonic() - looked >= least_seconds:
            of_scenes = (f"{scene.name}: {warning}" for scene in job.scenes for warning in scene.all_warnings)
            for warning in (warning for warning in (*job.warnings, *of_scenes) if warning not in said):
                logger.warning("%s", warning)
                said.add(warning)
            looked = time.monotonic()

    monitor.watchers.append(announce)
    try:
        yield
    finally:
        announce(0)


class StatusFile:
    """Keeps status.json current. An interrupted or killed job leaves `running`; only the lock shows that it ended."""

    def __init__(self, job: Job, session: Session) -> None:
        self._job = job
        self._session = session
        self._started = datetime.now(UTC).isoformat(timespec="seconds")
        self._written = ""
        self._looked = time.monotonic()

    def _of_scene(self, scene: BlockScene, is_published: bool) -> dict[str, Any]:
        steps = [step for step in self._session.monitor.running if step.scene == scene.name]
        running = [{"step": step.name, "stage": step.stage, "done": step.done, "total": step.total} for step in steps]
        state = "failed" if scene.failure else "finished" if is_published else "running" if steps else "waiting"
        return {
            "name": scene.name,
            "state": state,
            "finished_steps": [result.name for result in scene.reported],
            "running_steps": running,
            "reason": scene.reason,
        }

    def _write(self, state: str, message: str | None = None, *, is_published: bool = False) -> None:
        order = self._job.order
        scenes = [self._of_scene(scene, is_published) for scene in self._job.scenes]
        status = {"job": order.id, "command": order.command, "state": state, "started": self._started}
        if (text := json.dumps(status | {"message": message, "dates": scenes})) != self._written:
            store.write_bytes(locations.join(order.out, _STATUS), text.encode())
            self._written = text

    def _update(self) -> None:
        if time.monotonic() - self._looked > _LEAST_SECONDS:
            self._looked = time.monotonic()
            with suppress(InputError):  # a full disk is reported by the work itself
                self._write("running")

    def __enter__(self) -> None:
        self._write("running")
        self._session.monitor.watchers.append(self._update)

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        with suppress(InputError, OSError):
            if error is None:
                self._write("finished", is_published=True)
            elif isinstance(error, Exception) and store.exists(self._session.claim):  # else the file is another's
                is_published = isinstance(error, CoregError) and error.finished_folder is not None
                self._write("failed", str(error) or type(error).__name__, is_published=is_published)
