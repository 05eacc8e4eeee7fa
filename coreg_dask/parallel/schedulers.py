"""The two Dask schedulers that compute a pass: this machine's threads, and a distributed cluster."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import cv2
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import Task
from threadpoolctl import threadpool_limits

from coreg_dask.errors import CoregError, InputError
from coreg_dask.io.storage import store
from coreg_dask.parallel.memory import give_back_freed_memory, keep_freed_memory
from coreg_dask.parallel.preflight import OURS, Release, check_releases, require_release

if TYPE_CHECKING:
    from distributed import Client

Value = TypeVar("Value")

_CLAIM_SECONDS = 2  # between looks at the claim during a long pass; each is one request to the store
_TRIM_SECONDS = 5.0  # more often, and short passes would spend their time fetching pages again
_AMPLE_THREADS = 128  # with so many, the tasks that wait for others can never hold them all


@dataclass(frozen=True, eq=False)
class Pass:
    """One task for each tuple of `arguments`, which may refer to the keys of the Dask graph `upstream`."""

    stage: str
    kernel: Callable[..., Any]
    arguments: Sequence[tuple[Any, ...]]
    upstream: Mapping[Any, Any] = field(default_factory=dict)

    def graph(self, wrapper: Callable[..., Any]) -> tuple[dict[Any, Any], list[Any]]:
        """Return the Dask graph and its output keys. Each task calls the kernel through `wrapper`."""
        keys = task_keys(self.stage, len(self.arguments))
        tasks = {key: Task(key, wrapper, self.kernel, *own) for key, own in zip(keys, self.arguments, strict=True)}
        return {**self.upstream, **tasks}, keys


def task_keys(name: str, count: int) -> list[tuple[str, str]]:
    """Return keys that are new for each use, so that Dask never takes a task for one that a killed job left."""
    group = f"{name.replace(' ', '_')}-{uuid.uuid4().hex}"
    # Dask orders independent tasks by their names as text, and neighbouring tiles should run together.
    return [(group, f"{index:06}") for index in range(count)]


def require_claim(claim: str | None) -> None:
    """Stop a job whose claim on its folder is gone: it was ended, and its scratch files may be gone too."""
    if claim and not store.exists(claim):
        raise InputError(f"{claim}: the job's claim on its folder is gone; see whether another job took it over.")


@contextmanager
def single_threaded() -> Iterator[None]:
    """Give OpenCV and BLAS one thread each. Dask owns the parallelism, and their threads would only fight it."""
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        cv2.setNumThreads(before)


class Threads:
    """Dask's threaded scheduler, on one pool that all passes share. It opens no socket."""

    def __init__(self, workers: int | None = None) -> None:
        self._workers = workers or CPU_COUNT
        self._pool = ThreadPoolExecutor(self._workers)
        self._trimmed = time.monotonic()

    def thread_count(self) -> int:
        return self._workers

    def _trim_now_and_then(self) -> None:
        """Give back freed memory, or each thread's heap would keep that of the largest thing that it has computed."""
        if time.monotonic() - self._trimmed > _TRIM_SECONDS:
            self._trimmed = time.monotonic()
            give_back_freed_memory()

    def compute(self, work: Pass, on_task_end: Callable[[], None]) -> list[Any]:
        errors: list[BaseException] = []

        def guarded(kernel: Callable[..., Any], *arguments: Any) -> Any:
            # Dask would raise at once, while other tasks still write to files that the job then deletes.
            try:
                if not errors:
                    value = kernel(*arguments)
                    on_task_end()
                    return value
            except BaseException as error:
                errors.append(error)
            return None

        self._trim_now_and_then()
        values = dask.threaded.get(*work.graph(guarded), pool=self._pool, callbacks=[])
        if errors:
            raise errors[0]
        self._trim_now_and_then()
        return list(values)

    def close(self) -> None:
        self._pool.shutdown()


@cache
def _prepare_worker() -> None:
    cv2.setNumThreads(1)
    threadpool_limits(1)
    keep_freed_memory()


def on_worker(sender: Release, function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function as a task of a cluster, if the worker has the release of the `sender`."""
    require_release(sender)
    _prepare_worker()
    try:
        return function(*arguments)
    except CoregError as error:
        # Without its causes: GDAL's cannot be unpickled, and Dask would then deliver a bare Exception.
        bare = type(error)(*error.args)
    raise bare


@contextmanager
def client_of_worker(address: str) -> Iterator[Client | None]:
    """Give a task a client to launch tasks with, and free its thread for them.

    Under a custom executor, Dask cannot free the thread. None then means that the task must work alone.
    """
    from distributed import Client, get_client, secede

    try:
        secede()
    except ValueError:
        with Client(address, set_as_default=False) as client:
            yield client if sum(client.nthreads().values()) >= _AMPLE_THREADS else None
    else:
        yield get_client()


@dataclass(frozen=True)
class Cluster:
    """Dask's distributed scheduler. Dask cannot interrupt a task, so a pass stops when the job's `claim` is gone."""

    client: Client
    claim: str | None = None

    @contextmanager
    def explaining_faults(self, stage: str) -> Iterator[None]:
        """Turn the faults that Dask gives up on into messages. It reruns a lost worker's tasks by itself."""
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            check_releases(self.client)
            raise InputError(
                f"One task of the stage '{stage}' ended {error.allowed_failures + 1} workers in turn, last "
                f"{error.last_worker.address}, most likely for lack of memory; give the workers more, or lower "
                f"--tile-size. If its log shows a failed import, install {OURS} there."
            ) from error
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, CancelledError):
                if not isinstance(error, CoregError):
                    check_releases(self.client)  # one that joined later may not even have the package
                raise
            raise InputError(
                f"The scheduler went away, or cancelled the work, during the stage '{stage}'; "
                "once it is back, run the same command again to go on from the last stored result."
            ) from error

    def thread_count(self) -> int:
        with self.explaining_faults("planning"):
            return max(sum(self.client.nthreads().values()), 1)

    def submit(self, name: str, function: Callable[[], Any], priority: int) -> Any:
        """Start one task, and return its future."""
        with self.explaining_faults(name):
            return self.client.submit(on_worker, OURS, function, key=task_keys(name, 1)[0], priority=priority)

    def cancel(self, futures: Sequence[Any]) -> None:
        if self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(futures)

    def compute(self, work: Pass, on_task_end: Callable[[], None]) -> list[Any]:
        from distributed import as_completed

        with self.explaining_faults(work.stage):
            futures = self.client.get(*work.graph(partial(on_worker, OURS)), sync=False)
            checked = time.monotonic()
            try:
                for future in as_completed(futures, loop=self.client.loop):
                    if future.status != "finished":
                        future.result()
                    on_task_end()
                    if time.monotonic() - checked > _CLAIM_SECONDS:
                        require_claim(self.claim)
                        checked = time.monotonic()
                return list(self.client.gather(futures))
            except BaseException:
                self.cancel(futures)
                raise
