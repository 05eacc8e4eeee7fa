"""A pass over an image: a pure kernel mapped over tiles, as a Dask graph.

Within a step, a pass is computed on the job's threads or cluster. Anywhere else it is computed on this machine.
"""

from __future__ import annotations

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import DataNode, TaskRef

from coreg_dask.geometry import Array, Window
from coreg_dask.parallel.schedulers import Cluster, Pass, Threads, require_claim
from coreg_dask.settings import Progress

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")

_FEW_TASKS = 4  # a copy for each of so few costs less than the round trip of a key that they all wait for
_BAND_TILES = 4  # rows of tiles whose shared blocks fit in the block cache


@dataclass(frozen=True)
class StepContext:
    """What the passes of one step run on and report to.

    `connect` returns the scheduler and a function of a stage's progress. On a worker it also frees the step's thread,
    so it is called only once the step has a pass. `seconds` gathers the time of each stage.
    """

    connect: Callable[[], tuple[Threads | Cluster, Progress]]
    claim: str | None = None
    seconds: Counter[str] = field(default_factory=Counter)


CURRENT_STEP: ContextVar[StepContext | None] = ContextVar("step", default=None)


def compute_pass(work: Pass) -> list[Any]:
    """Return the values of the tasks, in order."""
    context = CURRENT_STEP.get()
    if context is None:
        with closing(Threads()) as threads:
            return threads.compute(work, lambda: None)
    scheduler, report = context.connect()
    finished = count()
    in_order = threading.Lock()

    def report_next() -> None:
        with in_order:
            report(work.stage, next(finished), len(work.arguments))

    started = time.perf_counter()
    report_next()
    values = scheduler.compute(work, report_next)
    context.seconds.update({work.stage: time.perf_counter() - started})
    require_claim(context.claim)
    return values


def map_tiles(
    stage: str, kernel: Callable[[Shared, Item], Value], shared: Shared, items: Sequence[Item]
) -> list[Value]:
    """Return `kernel(shared, item)` for each item, from one Dask task each. Kernels read their own pixels.

    Parameters
    ----------
    stage
        The name of the pass in the progress and the timings.
    shared
        What all tasks need. It travels to each worker once.
    items
        Usually the windows of the tiles.
    """
    if not items:
        return []
    if len(items) <= _FEW_TASKS or isinstance(shared, int | None):
        return compute_pass(Pass(stage, kernel, [(shared, item) for item in items]))
    key = f"inputs-{uuid.uuid4().hex}"
    return compute_pass(Pass(stage, kernel, [(TaskRef(key), item) for item in items], {key: DataNode(key, shared)}))


def run_task(stage: str, function: Callable[..., Value], *arguments: Any) -> Value:
    """Return `function(*arguments)`, from a pass of one task."""
    return compute_pass(Pass(stage, partial(function, *arguments), [()]))[0]


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Return the values of independent calls. Their passes reach the scheduler at once, and so fill it better."""
    context = CURRENT_STEP.get()
    if context is None or len(calls) < 2:
        return [call() for call in calls]
    context.connect()  # only the step's own thread can leave its worker's pool
    with ThreadPoolExecutor(len(calls)) as pool:
        futures = [pool.submit(copy_context().run, call) for call in calls]
    return [future.result() for future in futures]


def neighbourhoods(windows: list[Window], tile_size: int) -> list[list[Window]]:
    """Group row-major windows into tasks, by the tile that each starts in."""
    groups: dict[tuple[int, int], list[Window]] = {}
    for window in windows:
        groups.setdefault((window.top // tile_size, window.left // tile_size), []).append(window)
    return list(groups.values())


def in_cache_order(tiles: list[Window]) -> list[Window]:
    """Sort tiles by column within bands of a few rows, so that neighbours' shared blocks stay cached at any width."""
    band = _BAND_TILES * max((tile.height for tile in tiles), default=1)
    return sorted(tiles, key=lambda tile: (tile.top // band, tile.left, tile.top))


def assemble(tiles: Sequence[Window], parts: Sequence[Array]) -> Array:
    """Join the (..., row, col) results of row-major tiles that start at (0, 0)."""
    whole = np.empty((*parts[0].shape[:-2], tiles[-1].bottom, tiles[-1].right), parts[0].dtype)
    for tile, part in zip(tiles, parts, strict=True):
        whole[..., *tile.slices] = part
    return whole
