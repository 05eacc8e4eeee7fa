"""How an algorithm asks for tiled work without running any.

An algorithm is a coroutine. At each `await` it hands out plans, which are Dask graphs, and is resumed with their
results. Whoever drives it decides where they run.
"""

from __future__ import annotations

import threading
import types
import uuid
from collections.abc import Callable, Coroutine, Generator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import cv2
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from coreg_dask.errors import CoregError
from coreg_dask.execution import releases
from coreg_dask.execution.memory import keep_freed_memory
from coreg_dask.execution.releases import OURS, Release

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")
Work = Coroutine[Any, Any, Value]

_FEW_TASKS = 4  # a copy for each of so few costs less than the round trip of a node that they all wait for


@dataclass(frozen=True, eq=False)
class Plan:
    """A Dask graph and the keys that are wanted of it. `stage` is its name in progress and timings."""

    stage: str
    tasks: dict[Any, Any]
    keys: list[Any]


@types.coroutine
def carried_out(plans: list[Plan]) -> Generator[list[Plan], list[list[Any]], list[list[Any]]]:
    """One round. With no plans, it only gives the driver a chance to stop the work."""
    return (yield plans)


@cache
def _prepare_worker() -> None:
    """Dask owns the parallelism; libraries that start their own threads only fight it."""
    cv2.setNumThreads(1)
    threadpool_limits(1)
    keep_freed_memory()


def as_task(sender: Release, function: Callable[..., Value], *arguments: Any) -> Value:
    releases.require(sender)
    if "Dask-Default-Threads" not in threading.current_thread().name:
        return function(*arguments)
    _prepare_worker()  # a cluster's worker, which is ours to set
    try:
        return function(*arguments)
    except CoregError as error:
        # Without its causes: GDAL's cannot be unpickled, and Dask would then deliver a bare Exception.
        bare = type(error)(*error.args)
    raise bare


def task_keys(name: str, count: int) -> list[tuple[str, str]]:
    """New for each use, so that Dask never takes a task for one that a killed job left running."""
    group = f"{name.replace(' ', '_')}-{uuid.uuid4().hex}"
    # Dask orders independent tasks by their names as text, and neighbouring tiles should run together.
    return [(group, f"{index:06}") for index in range(count)]


def plan_map(stage: str, kernel: Callable[[Shared, Item], Any], shared: Shared, items: Sequence[Item]) -> Plan:
    """One task per item. What many share is a node of its own, so that it travels to each worker once."""
    keys, tasks = task_keys(stage, len(items)), dict[Any, Any]()
    common: Any = shared
    if len(items) > _FEW_TASKS and not isinstance(shared, int | None):
        inputs = f"inputs-{uuid.uuid4().hex}"
        tasks[inputs], common = DataNode(inputs, shared), TaskRef(inputs)
    tasks |= {key: Task(key, as_task, OURS, kernel, common, item) for key, item in zip(keys, items, strict=True)}
    return Plan(stage, tasks, keys)


async def mapped(
    stage: str, kernel: Callable[[Shared, Item], Value], shared: Shared, items: Sequence[Item]
) -> list[Value]:
    """`kernel(shared, item)` for each item, in order. Kernels read their own pixels."""
    if not items:
        return []
    (results,) = await carried_out([plan_map(stage, kernel, shared, items)])
    return results


def _invoke(function: Callable[[], Value], _: None) -> Value:
    return function()


async def called(stage: str, function: Callable[..., Value], *arguments: Any) -> Value:
    """A plan of one task."""
    return (await mapped(stage, _invoke, partial(function, *arguments), [None]))[0]


async def together(*works: Work[Any]) -> list[Any]:
    """Independent works in step with each other, so that their plans share rounds."""
    values: list[Any] = [None] * len(works)
    replies: dict[int, list[list[Any]] | None] = dict.fromkeys(range(len(works)))
    try:
        while replies:
            asked: dict[int, list[Plan]] = {}
            for index, reply in replies.items():
                try:
                    asked[index] = works[index].send(reply)
                except StopIteration as end:
                    values[index] = end.value
            results = iter(await carried_out([plan for plans in asked.values() for plan in plans]))
            replies = {index: [next(results) for _ in plans] for index, plans in asked.items()}
    finally:
        for work in works:
            work.close()
    return values
