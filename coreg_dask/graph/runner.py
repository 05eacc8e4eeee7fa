"""Every pass has one form: map a pure kernel over planned items, and gather the small results."""

from __future__ import annotations

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import cv2
import dask.threaded
from dask.base import tokenize
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import threadpool_limits

from coreg_dask.errors import CoregError, InputError
from coreg_dask.settings import Progress

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
Key = tuple[str, str]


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


@cache
def _prepare_worker() -> None:
    cv2.setNumThreads(1)
    threadpool_limits(1)


def _apply(kernel: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    if "Dask-Default-Threads" not in threading.current_thread().name:
        return kernel(shared, item)
    _prepare_worker()  # a cluster's worker, which is ours to set
    try:
        return kernel(shared, item)
    except CoregError as error:
        # Without its causes: GDAL's cannot be unpickled, and Dask would then deliver a bare Exception.
        bare = type(error)(*error.args)
    raise bare


def _invoke(functions: Sequence[Callable[[], Result]], index: int) -> Result:
    return functions[index]()


def pass_graph(
    name: str, kernel: Callable[[Shared, Item], Any], shared: Shared, items: Sequence[Item]
) -> tuple[dict[Any, Any], list[Key]]:
    """One task per item. What they share is one node, so it travels to each worker once."""
    token = tokenize(kernel, shared, items)
    inputs = f"inputs-{token}"
    # Dask orders independent tasks by their names as text, and neighbouring tiles should run together.
    keys = [(f"{name.replace(' ', '_')}-{token}", f"{index:06}") for index in range(len(items))]
    tasks = {key: Task(key, _apply, kernel, TaskRef(inputs), item) for key, item in zip(keys, items, strict=True)}
    return {inputs: DataNode(inputs, shared), **tasks}, keys


@contextmanager
def _cluster_faults(stage: str, client: Client) -> Iterator[None]:
    """Dask reruns the tasks of a lost worker by itself. These are the faults that it gives up on."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise InputError(
            f"One task of the stage '{stage}' ended {error.allowed_failures + 1} workers in turn, last "
            f"{error.last_worker.address}, most likely for lack of memory; give the workers more, or lower --tile-size."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise InputError(
            f"The scheduler went away, or cancelled the work, during the stage '{stage}'; "
            "once it is back, run the same command again to go on from the last finished stage."
        ) from error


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
        return self.compute(stage, *pass_graph(stage, kernel, shared, items))

    def compute(self, stage: str, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        report = partial(self.progress, stage) if self.progress else lambda done, total: None
        report(0, len(keys))
        with self.timing(stage):
            if self.client is None:
                return self._on_threads(graph, keys, report)
            with _cluster_faults(stage, self.client):
                return self._on_cluster(graph, keys, report)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - started

    def call(self, stage: str, function: Callable[..., Result], *arguments: Any) -> Result:
        """One task, for work that reads pixels and so belongs on a worker."""
        return self.each(stage, partial(function, *arguments))[0]

    def each(self, stage: str, *functions: Callable[[], Result]) -> list[Result]:
        """A task for each function. Arguments that they have in common travel once."""
        return self.map(stage, _invoke, functions, range(len(functions)))

    def _on_threads(self, graph: dict[Any, Any], keys: list[Key], report: Callable[[int, int], None]) -> list[Any]:
        waiting = set(keys)

        def finished(key: Key, *_: Any) -> None:
            waiting.discard(key)
            report(len(keys) - len(waiting), len(keys))

        callbacks = [(None, None, None, finished, None)]
        # A pool of its own, so that after an error no task is still writing while the job cleans up.
        with ThreadPoolExecutor(self.workers or CPU_COUNT) as pool:
            return list(dask.threaded.get(graph, keys, pool=pool, callbacks=callbacks))

    def _on_cluster(self, graph: dict[Any, Any], keys: list[Key], report: Callable[[int, int], None]) -> list[Any]:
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
            if self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel(futures)
            raise
