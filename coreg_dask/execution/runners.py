"""Drive a coroutine of plans to its end. A runner does that on threads, or as a task of a cluster."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol

from coreg_dask.errors import InputError
from coreg_dask.execution.plans import Plan, Work
from coreg_dask.io.storage import store

Start = Callable[[], Work[Any]]
Report = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Advance:
    """A task has `done` of the `total` tasks of a stage behind it. It may wait until that is `seen`."""

    task: int
    stage: str
    done: int
    total: int
    seen: threading.Event = field(default_factory=threading.Event)


@dataclass(frozen=True)
class Driven:
    value: Any
    seconds: Counter[str]


class Runner(Protocol):
    """`inbox` gets each Advance, and None when a task ends."""

    inbox: SimpleQueue[Advance | None]

    def threads(self) -> int: ...

    def drive(self, name: str, start: Start, report: Report) -> Driven:
        """In this process, and to its end."""

    def submit(self, task: int, name: str, start: Start) -> Any:
        """Returns a future."""

    def result(self, future: Any, stage: str) -> Driven:
        """`stage` is where the task was last seen."""

    def stop(self, running: list[Any]) -> None: ...


def require_claim(claim: str | None) -> None:
    """A job whose claim is gone was ended, or taken for dead. Its scratch files may be gone too."""
    if claim and not store.exists(claim):
        raise InputError(f"{claim}: the job's claim on its folder is gone; see whether another job took it over.")


def drive(name: str, work: Work[Any], step: Callable[..., Any], compute: Callable[[list[Plan]], Any]) -> Driven:
    seconds: Counter[str] = Counter()

    @contextmanager
    def timing(stages: set[str]) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            seconds.update(dict.fromkeys(stages, (time.perf_counter() - started) / max(len(stages), 1)))

    resume: Callable[[], list[Plan]] = partial(work.send, None)
    while True:
        try:
            with timing({name}):
                plans = step(resume)
        except StopIteration as end:
            return Driven(end.value, seconds)
        try:
            with timing({plan.stage for plan in plans}):
                resume = partial(work.send, compute(plans))
        except Exception as error:  # the algorithm may have something to undo, or another way
            resume = partial(work.throw, error)


class Round:
    """Plans that run at once, as one graph."""

    def __init__(self, plans: list[Plan], report: Report) -> None:
        self.tasks = {key: task for plan in plans for key, task in plan.tasks.items()}
        self.keys = [plan.keys for plan in plans]
        self._stages = {key: plan.stage for plan in plans for key in plan.keys}
        self._totals, self._done, self._report = Counter(self._stages.values()), Counter[str](), report
        for stage, total in self._totals.items():
            report(stage, 0, total)

    def finished(self, key: Any, *_: Any) -> None:
        if stage := self._stages.get(key):
            self._done[stage] += 1
            self._report(stage, self._done[stage], self._totals[stage])
