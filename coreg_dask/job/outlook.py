"""How much of a job is done, and how long the rest will take.

A recipe decides its steps as it goes, so their number is never known. Each step has its usual cost, and the
steps that a command will come to are counted from the start.
"""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from coreg_dask.display import Show, State, StepProgress
from coreg_dask.parallel.monitor import Monitor, RunningStep

if TYPE_CHECKING:
    from coreg_dask.job.job import Job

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
    "roofs": 800.0,
    "motion": 60.0,
    "image": 25.0,
    "images": 22.0,
    "surface": 50.0,
    "correction files": 3.0,
}
_SMALL_COST = 0.5
# Where within its step a stage runs, from 0 to 1
_SPANS = {
    "read the map": (0.0, 0.7),
    "read contours": (0.0, 0.7),
    "find the bias": (0.0, 0.35),
    "match the map": (0.35, 0.95),
    "match overviews": (0.15, 0.3),
    "look for motion": (0.3, 0.35),
    "match": (0.35, 1.0),
    "measure the surface": (0.0, 0.85),
    "measure buildings": (0.85, 0.95),
    "write": (0.0, 0.9),
    "assemble": (0.9, 1.0),
}
_EARLY_SPAN = (0.0, 0.15)
# No time left is shown before this share and these seconds, since only the start-up has been timed.
_LEAST_SHARE = 0.03
_LEAST_SECONDS = 3.0
_NETWORK_PAIRS = 6  # of each scene of a long series


def steps_of_network(scenes: int) -> Counter[str]:
    """Return how many steps of each name it takes to align so many orthoimages to a reference."""
    pairs = scenes * min((scenes + 1) // 2, _NETWORK_PAIRS)
    return Counter({"observations": pairs, "link": pairs})


def expected_steps(job: Job) -> Counter[str]:
    """Return how many steps of each name the job will come to, for the scenes that it has not delivered yet."""
    command = job.order.command
    delivered = {label.rpartition("/")[2] for label in job.ledger.delivered}
    new = sum(given.scene.name not in delivered for given in job.order.inputs)
    cameras = new * bool(job.settings.map or job.settings.reference)
    if command == "georegister":
        return Counter({"georegistration": cameras})
    if command != "run":
        new -= not delivered  # the reference
        return steps_of_network(new) + Counter({"images": new, "correction files": new})
    expected = Counter(dict.fromkeys(("observations of terrain", "images", "correction files"), new))
    expected.update({"georegistration": cameras, "observations of heights": max(2 * new - 3, 1), "adjust": 1})
    expected.update(dict.fromkeys(("roofs", "surface"), int(job.settings.true_ortho)))
    return expected


def _cost(name: str) -> float:
    return _COSTS.get(name) or _COSTS.get(name.partition(" of ")[0], _SMALL_COST)


def _share_of(step: RunningStep) -> float:
    start, end = _SPANS.get(step.stage) or ((0.0, 1.0) if step.stage == step.name else _EARLY_SPAN)
    return start + (end - start) * step.done / step.total if step.total else 0.0


@dataclass
class ProgressEstimate:
    """Shows the share of the job that is done, and the time left. `expected` counts all its steps by name."""

    monitor: Monitor
    show: Show
    expected: Counter[str]
    _shown: float = 0.0
    _started: float = field(default_factory=time.monotonic)

    def _share(self) -> float:
        finished = self.monitor.finished
        counts = (finished + Counter(step.name for step in self.monitor.running)) | self.expected
        done = sum(_cost(name) * count for name, count in finished.items())
        done += sum(_cost(step.name) * _share_of(step) for step in self.monitor.running)
        total = sum(_cost(name) * count for name, count in counts.items())
        return done / (total + _SMALL_COST)  # the report is still to come

    def update(self) -> None:
        share = self._share()
        spent = time.monotonic() - self._started
        left = spent * (1 / share - 1) if share >= _LEAST_SHARE and spent >= _LEAST_SECONDS else None
        steps = (StepProgress(step.scene, step.stage, step.done, step.total) for step in self.monitor.running)
        self._shown = max(self._shown, share)  # further steps come to light, and a bar must not run backward
        self.show(State(self._shown, left, tuple(steps)))
