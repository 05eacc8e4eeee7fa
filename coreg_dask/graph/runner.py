"""Every pass has one form: map a pure kernel over planned items, and gather the small results."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import cv2
import dask.threaded
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from coreg_dask.settings import Progress

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Key = tuple[str, int]


@cache
def limit_threads() -> None:
    """Dask owns the parallelism; libraries that start their own threads only fight it."""
    cv2.setNumThreads(1)
    threadpool_limits(1)


def _apply(kernel: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    limit_threads()
    return kernel(shared, item)


def _invoke(function: Callable[[], Result], _: None) -> Result:
    return function()


def pass_graph(
    name: str, kernel: Callable[[Shared, Item], Any], shared: Shared, items: Sequence[Item]
) -> tuple[dict[Any, Any], list[Key]]:
    """One task per item. What they share is one node, so it travels to each worker once."""
    token = tokenize(kernel, shared, items)
    inputs = f"inputs-{token}"
    keys = [(f"{name.replace(' ', '_')}-{token}", index) for index in range(len(items))]
    tasks = {
        key: Task(key, _apply, kernel, TaskRef(inputs), item) for key, item in zip(keys, items, strict=True)
    }
    return {inputs: DataNode(inputs, shared), **tasks}, keys


@dataclass
class Runner:
    """Runs passes on a cluster's `client`, or else on this machine's threads, which need no socket."""

    client: Client | None = None
    workers: int | None = None
    tile_size: int = 2048
    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    def map(
        self, stage: str, kernel: Callable[[Shared, Item], Result], shared: Shared, items: Sequence[Item]
    ) -> list[Result]:
        """`kernel(shared, item)` for each item, in order. Kernels read their own pixels."""
        if not items:
            return []
        started = time.perf_counter()
        graph, keys = pass_graph(stage, kernel, shared, items)
        report = partial(self.progress, stage) if self.progress else lambda done, total: None
        report(0, len(keys))
        results = (
            self._on_cluster(graph, keys, report) if self.client else self._on_threads(graph, keys, report)
        )
        self.seconds[stage] += time.perf_counter() - started
        return results

    def call(self, stage: str, function: Callable[..., Result], *arguments: Any) -> Result:
        """One task, for work that reads pixels and so belongs on a worker."""
        return self.map(stage, _invoke, partial(function, *arguments), [None])[0]

    def _on_threads(
        self, graph: dict[Any, Any], keys: list[Key], report: Callable[[int, int], None]
    ) -> list[Any]:
        waiting = set(keys)

        def finished(key: Key, *_: Any) -> None:
            waiting.discard(key)
            report(len(keys) - len(waiting), len(keys))

        callbacks = [(None, None, None, finished, None)]
        return list(dask.threaded.get(graph, keys, num_workers=self.workers, callbacks=callbacks))

    def _on_cluster(
        self, graph: dict[Any, Any], keys: list[Key], report: Callable[[int, int], None]
    ) -> list[Any]:
        from distributed import as_completed

        assert self.client is not None
        futures = self.client.get(graph, keys, sync=False)
        try:
            for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
                if future.status != "finished":
                    future.result()
                report(done, len(keys))
            return list(self.client.gather(futures))
        except BaseException:
            self.client.cancel(futures)
            raise
