"""What a job's steps are doing. Any thread reports here, and only the caller's thread reads it or calls back."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue

from coreg_dask.settings import Progress


@dataclass(eq=False)
class RunningStep:
    """A step that has `done` of the `total` tasks of its present `stage`. `scene` is None if all scenes share it."""

    name: str
    scene: str | None
    stage: str
    done: int = 0
    total: int = 0
    seconds: Counter[str] = field(default_factory=Counter)


class Monitor:
    """Gathers the steps' progress. `callback` is the user's function; the `watchers` are called on every change."""

    def __init__(self, callback: Progress | None = None) -> None:
        self.callback = callback
        self.watchers: list[Callable[[], None]] = []
        self.running: list[RunningStep] = []
        self.finished: Counter[str] = Counter()  # steps, by their names
        self.seconds: Counter[str] = Counter()  # by stage
        self.stopped = threading.Event()
        self._caller = threading.current_thread()
        self._changes: SimpleQueue[Callable[[], None] | None] = SimpleQueue()

    @property
    def is_callers_thread(self) -> bool:
        return threading.current_thread() is self._caller

    def follow(self, patience: float) -> None:
        """Take in the changes until woken, or for at most so many seconds. With none, take those that are there."""
        deadline = time.monotonic() + patience
        with suppress(Empty):
            while (change := self._changes.get(timeout=max(deadline - time.monotonic(), 0))) or not patience:
                if change:
                    change()
                    for watcher in self.watchers:
                        watcher()

    def wake(self) -> None:
        self._changes.put(None)

    def _finish(self, step: RunningStep) -> None:
        self.running.remove(step)
        self.finished[step.name] += 1
        self.seconds.update(step.seconds)

    @contextmanager
    def running_step(self, name: str, scene: str | None) -> Iterator[RunningStep]:
        if self.stopped.is_set():
            raise CancelledError
        step = RunningStep(name, scene, name)
        self._changes.put(partial(self.running.append, step))
        try:
            yield step
        finally:
            self._changes.put(partial(self._finish, step))

    def advance(self, step: RunningStep, stage: str, done: int, total: int) -> threading.Event:
        """Report a step's progress. Returns an event that is set once the callback has seen it."""
        is_seen = threading.Event()

        def change() -> None:
            step.stage = stage
            step.done = done
            step.total = total
            if self.callback:
                self.callback(stage, done, total)
            is_seen.set()

        self._changes.put(change)
        return is_seen

    def advance_and_wait(self, step: RunningStep, stage: str, done: int, total: int) -> None:
        """Report a step's progress and wait for any callback, so that one which raises stops the work where it is."""
        is_seen = self.advance(step, stage, done, total)
        while self.callback and not self.stopped.is_set() and not is_seen.wait(0.1):
            pass
        if self.stopped.is_set():
            raise CancelledError
