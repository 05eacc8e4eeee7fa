"""The runner of this machine."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any

import cv2
from dask.local import get_async
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from coreg_dask.execution.memory import give_back_freed_memory
from coreg_dask.execution.plans import Plan, Value, Work
from coreg_dask.execution.runners import Advance, Driven, Report, Round, Start, drive, require_claim

_MOST_DRIVERS = 256  # threads that only wait; the graph sets the real bound
_TRIM_SECONDS = 5.0  # within a node; more often, and short rounds would spend their time fetching pages again


@contextmanager
def single_threaded() -> Iterator[None]:
    """Dask owns the parallelism; libraries that start their own threads only fight it."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)


class ThreadRunner:
    """Tiles and the steps between them share one pool, so `workers` bounds all work. It needs no socket."""

    def __init__(self, workers: int | None = None, claim: str | None = None) -> None:
        self.inbox: SimpleQueue[Advance | None] = SimpleQueue()
        self._workers, self._claim, self._stopped = workers or CPU_COUNT, claim, threading.Event()
        self._pool = futures.ThreadPoolExecutor(self._workers)
        self._drivers = futures.ThreadPoolExecutor(_MOST_DRIVERS)
        self._trimmed = time.monotonic()

    def threads(self) -> int:
        return self._workers

    def _report(self, task: int, stage: str, done: int, total: int) -> None:
        """Waits for the caller's thread, so that a `progress` that raises stops the work where it is."""
        self.inbox.put(advance := Advance(task, stage, done, total))
        while not (advance.seen.wait(0.1) or self._stopped.is_set()):
            pass
        if self._stopped.is_set():
            raise futures.CancelledError

    def _trim_now_and_then(self) -> None:
        """A long node's steps run on any thread, and each thread's heap would keep the largest step's memory."""
        if time.monotonic() - self._trimmed > _TRIM_SECONDS:
            self._trimmed = time.monotonic()
            give_back_freed_memory()

    def compute(self, report: Report, plans: list[Plan]) -> Any:
        self._trim_now_and_then()
        round_, started = Round(plans, report), []

        def submit(*arguments: Any) -> futures.Future[Any]:
            started.append(self._pool.submit(*arguments))
            return started[-1]

        callbacks = [(None, None, None, round_.finished, None)]
        in_flight = 2 * self._workers  # so that no thread waits while the last task's end is being reported
        try:
            results = get_async(submit, in_flight, round_.tasks, round_.keys, callbacks=callbacks) if plans else ()
        finally:
            # After an error, no task may still be writing while the job cleans up.
            futures.wait([future for future in started if not future.cancel()])
        if self._stopped.is_set():
            raise futures.CancelledError
        require_claim(self._claim)
        self._trim_now_and_then()
        return [list(values) for values in results]

    def drive(self, name: str, start: Start, report: Report) -> Driven:
        return drive(name, start(), lambda resume: self._pool.submit(resume).result(), partial(self.compute, report))

    def submit(self, task: int, name: str, start: Start) -> Any:
        future = self._drivers.submit(self.drive, name, start, partial(self._report, task))
        future.add_done_callback(lambda _: self.inbox.put(None))
        return future

    def result(self, future: Any, stage: str) -> Driven:
        give_back_freed_memory()
        return future.result()

    def stop(self, running: list[Any]) -> None:
        self._stopped.set()
        self._drivers.shutdown()
        self._pool.shutdown()


def run_here(work: Work[Value], workers: int | None = None) -> Value:
    """Outside any job."""
    runner = ThreadRunner(workers)
    try:
        return runner.drive("", lambda: work, lambda *_: None).value
    finally:
        runner.stop([])
