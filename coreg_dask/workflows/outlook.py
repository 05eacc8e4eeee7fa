"""How much of a job is done, and how long the rest will take.

A job is planned as it goes, so its size is never known. Each step has its usual cost, and the steps that a command
will come to are counted from the start.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from coreg_dask.display import Show, State, Step
from coreg_dask.execution.graph import Graph, Running
from coreg_dask.execution.nodes import Node
from coreg_dask.settings import Settings

# Seconds of one core for full scenes, from the benchmark. Only their ratios count.
_COSTS = {
    "site": 30.0,
    "decode": 15.0,
    "georegistration": 16.0,
    "pyramid": 5.0,
    "observations": 25.0,
    "observations of heights": 20.0,
    "observations of terrain": 20.0,
    "link": 8.0,
    "coregistration": 4.0,
    "adjust": 40.0,
    "roofs": 200.0,
    "image": 25.0,
    "images": 22.0,
    "surface": 25.0,
    "correction files": 3.0,
}
_SMALL_COST = 0.5
# Where within its step a stage runs, from 0 to 1
_SPANS = {
    "read the map": (0.0, 0.7),
    "read contours": (0.0, 0.7),
    "find the bias": (0.0, 0.35),
    "match the map": (0.35, 0.95),
    "match overviews": (0.15, 0.35),
    "match": (0.35, 1.0),
    "measure buildings": (0.0, 0.95),
    "write": (0.0, 0.9),
    "assemble": (0.9, 1.0),
}
_EARLY_SPAN = (0.0, 0.15)
_LEAST_SHARE, _LEAST_SECONDS = 0.03, 3.0  # before that, start-up is all that has been timed
_RECKON_SECONDS = 0.2  # a long series has thousands of steps to add up


@dataclass(frozen=True)
class Later:
    """The steps that will follow: for each date that has any work, and once."""

    of_a_date: Sequence[str] = ()
    once: Sequence[str] = ()

    @classmethod
    def in_a_job(cls, command: str, settings: Settings) -> Later:
        if command == "georegister":
            return cls()
        if command != "run":
            return cls(("images", "correction files"))
        return cls(
            ("observations of terrain", "images", "correction files"),
            ("adjust", "roofs", "surface") if settings.true_ortho else ("adjust",),
        )


def _cost(name: str) -> float:
    return _COSTS.get(name) or _COSTS.get(name.partition(" of ")[0], _SMALL_COST)


def _share_of(task: Running) -> float:
    start, end = _SPANS.get(task.stage) or ((0.0, 1.0) if task.stage == task.node.name else _EARLY_SPAN)
    return start + (end - start) * task.done / task.total if task.total else 0.0


@dataclass
class Outlook:
    graph: Graph
    show: Show
    later: Later
    _shares: dict[Node, float] = field(default_factory=dict)  # of every step that has been seen
    _share: float = 0.0
    _shown: float = 0.0
    _started: float = field(default_factory=time.monotonic)
    _reckoned: float = 0.0

    def _reckon(self) -> None:
        running = {task.node: task for task in self.graph.running.values()}
        unfinished = {*self.graph.waiting, *running}
        for node in unfinished | self._shares.keys():
            now = _share_of(running[node]) if node in running else float(node not in unfinished)
            self._shares[node] = max(self._shares.get(node, 0.0), now)
        dates = {node.date for node in self._shares} - {None}
        expected = Counter([*self.later.once, *list(self.later.of_a_date) * len(dates)])
        counts = Counter(node.name for node in self._shares) | expected
        done = sum(_cost(node.name) * share for node, share in self._shares.items())
        total = sum(_cost(name) * count for name, count in counts.items())
        self._share = done / (total + _SMALL_COST)  # the report is still to come

    def update(self) -> None:
        now = time.monotonic()
        if now - self._reckoned > _RECKON_SECONDS:
            self._reckoned = now
            self._reckon()
        spent = now - self._started
        left = spent * (1 / self._share - 1) if self._share >= _LEAST_SHARE and spent >= _LEAST_SECONDS else None
        steps = (Step(task.node.date, task.stage, task.done, task.total) for task in self.graph.running.values())
        self._shown = max(self._shown, self._share)  # further steps come to light, and a bar must not run backward
        self.show(State(self._shown, left, tuple(steps)))
