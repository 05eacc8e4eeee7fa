"""What a job says while it runs: status.json for anybody who can read its folder, and its warnings in the log."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from types import TracebackType
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import CoregError, InputError
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE

if TYPE_CHECKING:
    from coreg_dask.workflows.job import Date, Job

logger = logging.getLogger(__name__)

_STATUS = f"{PRIVATE}/status.json"
_LEAST_SECONDS = 1.0  # between two writes; nobody reads faster, and in a bucket each is a request


def read_status(folder: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(store.read_bytes(locations.join(folder, _STATUS))))
    except (OSError, ValueError):
        return None


@contextmanager
def announcing_warnings(job: Job) -> Iterator[Callable[[], None]]:
    """Gives a function that logs the warnings that are new. It is called once more at the end."""
    from coreg_dask.workflows.fitting import warnings_of  # `status` needs none of what that imports

    said, looked = set[str](), 0.0

    def announce(least_seconds: float = _LEAST_SECONDS) -> None:
        nonlocal looked
        if time.monotonic() - looked >= least_seconds:
            of_dates = (f"{date.name}: {warning}" for date in job.dates for warning in warnings_of(job, date))
            for warning in (warning for warning in (*job.warnings, *of_dates) if warning not in said):
                logger.warning("%s", warning)
                said.add(warning)
            looked = time.monotonic()

    try:
        yield announce
    finally:
        announce(0)


class StatusFile:
    """An interrupted job leaves it at `running`, as a killed one does. Only the lock tells those from a live one."""

    def __init__(self, job: Job) -> None:
        self._job, self._started = job, datetime.now(UTC).isoformat(timespec="seconds")
        self._written, self._looked = "", time.monotonic()

    def _of_date(self, date: Date, is_published: bool) -> dict[str, Any]:
        graph = self._job.graph
        tasks = [task for task in graph.running.values() if task.node.date == date.name]
        steps = [*date.reported.values(), *date.writers]
        state = "failed" if date.failure else "finished" if is_published else "running" if tasks else "waiting"
        return {
            "name": date.name,
            "state": state,
            "finished_steps": [node.name for node in steps if graph.outcome(node) is not None],
            "running_steps": [
                {"step": task.node.name, "stage": task.stage, "done": task.done, "total": task.total} for task in tasks
            ],
            "reason": date.reason,
        }

    def _write(self, state: str, message: str | None = None, *, is_published: bool = False) -> None:
        order, dates = self._job.order, [self._of_date(date, is_published) for date in self._job.dates]
        status = {"job": order.id, "command": order.command, "state": state, "started": self._started}
        if (text := json.dumps(status | {"message": message, "dates": dates})) != self._written:
            store.write_bytes(locations.join(order.out, _STATUS), text.encode())
            self._written = text

    def update(self) -> None:
        if time.monotonic() - self._looked > _LEAST_SECONDS:
            self._looked = time.monotonic()
            with suppress(InputError):  # a full disk is reported by the work itself
                self._write("running")

    def __enter__(self) -> StatusFile:
        self._write("running")
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        with suppress(InputError, OSError):
            if error is None:
                self._write("finished", is_published=True)
            elif isinstance(error, Exception) and store.exists(self._job.graph.claim):  # else the file is another's
                is_published = isinstance(error, CoregError) and error.finished_folder is not None
                self._write("failed", str(error) or type(error).__name__, is_published=is_published)
