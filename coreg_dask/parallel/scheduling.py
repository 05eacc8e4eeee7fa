"""Steps side by side. A step is a plain function that runs as one Dask task and launches its own passes.

The recipe stays in the client. `each` gives every scene in hand a thread there, which only waits for its steps.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

from coreg_dask.errors import SCENE_FAULTS, CoregError, InputError
from coreg_dask.io.storage import store
from coreg_dask.parallel.memory import give_back_freed_memory
from coreg_dask.parallel.monitor import Monitor, RunningStep
from coreg_dask.parallel.passes import CURRENT_STEP, StepContext
from coreg_dask.parallel.preflight import OTHER_PYTHONS, OURS, REMEDY
from coreg_dask.parallel.schedulers import Cluster, Threads, client_of_worker, require_claim, single_threaded
from coreg_dask.parallel.workspace import SCRATCH, Workspace
from coreg_dask.settings import Progress

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_AT_ONCE = 256  # threads that only wait
_RESIZE_SECONDS = 2.0  # between looks at the size of a cluster, which an autoscaler changes
_LEAVE_SECONDS = 10  # for a cluster's tasks to notice that the job has ended, so that none writes after it


def steps_at_once(threads: int) -> int:
    """Return how many steps run at once: two, so that one reduces beside the other's tiles, and one per eight threads.

    A full scene keeps about that many busy, and each step in hand costs a few hundred megabytes.
    """
    return min(threads, 2 + threads // 8, _MOST_AT_ONCE)


def _timed(name: str, function: Callable[[], Value], context: StepContext, root: Workspace) -> tuple[Value, Counter]:
    """Return the step's value, and the seconds of each stage and of the step's own work between them."""
    CURRENT_STEP.set(context)
    SCRATCH.set(root)
    started = time.perf_counter()
    value = function()
    context.seconds.update({name: max(time.perf_counter() - started - context.seconds.total(), 0)})
    return value, context.seconds


def _step_on_worker(
    address: str, topic: str, number: int, claim: str | None, name: str, function: Callable[[], Any], root: Workspace
) -> Any:
    from distributed import get_worker

    with ExitStack() as stack:

        @cache
        def connect() -> tuple[Threads | Cluster, Progress]:
            client = stack.enter_context(client_of_worker(address))
            if client is None:
                return stack.enter_context(closing(Threads(1))), lambda *_: None
            log_event = client.log_event
            with suppress(ValueError):
                log_event = get_worker().log_event  # which does not wait for an answer
            return Cluster(client, claim), lambda *progress: log_event(topic, (number, *progress))

        require_claim(claim)
        return copy_context().run(_timed, name, function, StepContext(connect, claim), root)


class _Steps:
    """Runs the steps of one job in this process."""

    def __init__(self, scheduler: Threads | Cluster, root: Workspace, claim: str | None, monitor: Monitor) -> None:
        self.scheduler = scheduler
        self.root = root
        self.claim = claim
        self.monitor = monitor

    def at_once(self) -> int:
        return steps_at_once(self.scheduler.thread_count())

    def run_here(self, step: RunningStep, function: Callable[[], Any]) -> Any:
        report = partial(self.monitor.advance_and_wait, step)
        context = StepContext(lambda: (self.scheduler, report), self.claim)
        try:
            return copy_context().run(_timed, step.name, function, context, self.root)
        finally:
            give_back_freed_memory()

    def run(self, step: RunningStep, function: Callable[[], Any]) -> Any:
        return self.run_here(step, function)

    def stop(self) -> None:
        """Do nothing, since each step stops by itself at its next task."""


class _ClusterSteps(_Steps):
    """Runs the steps of one job on a cluster's workers, which send their progress as events."""

    def __init__(self, cluster: Cluster, root: Workspace, monitor: Monitor) -> None:
        super().__init__(cluster, root, cluster.claim, monitor)
        self._cluster = cluster
        self._topic = f"coreg-dask-{uuid.uuid4().hex}"
        self._steps: list[RunningStep] = []
        self._futures: set[Any] = set()
        self._other_pythons: list[str] = []
        self._numbering = threading.Lock()
        cluster.client.subscribe_topic(self._topic, lambda event: self._advance(*event[1]))
        cluster.client.subscribe_topic(OTHER_PYTHONS, lambda event: self._other_pythons.append(event[1]))

    def _advance(self, number: int, stage: str, done: int, total: int) -> None:
        self.monitor.advance(self._steps[number], stage, done, total)

    def run(self, step: RunningStep, function: Callable[[], Any]) -> Any:
        with self._numbering:
            number = len(self._steps)
            self._steps.append(step)
        address = self._cluster.client.scheduler.address
        task = partial(_step_on_worker, address, self._topic, number, self.claim, step.name, function, self.root)
        future = self._cluster.submit(step.name, task, priority=1)  # before tiles: it only launches more tasks
        has_ended = threading.Event()
        future.add_done_callback(lambda _: has_ended.set())
        self._futures.add(future)
        if self.monitor.stopped.is_set():  # `stop` may have looked before this future was listed
            self._cluster.cancel([future])
        has_ended.wait()
        self._futures.discard(future)
        if self._other_pythons:
            raise InputError(f"This is {OURS}, but {self._other_pythons[0]}; {REMEDY}.")
        with self._cluster.explaining_faults(step.stage):
            return future.result()

    def stop(self) -> None:
        """Delete the claim and wait for the tasks to notice, since Dask cannot interrupt them."""
        deadline = time.monotonic() + _LEAVE_SECONDS
        if self._futures and self.claim:
            with suppress(OSError, InputError):
                store.remove(self.claim)
        while self._futures and time.monotonic() < deadline:
            time.sleep(0.05)
        self._cluster.cancel(list(self._futures))
        with suppress(Exception):  # a client that has lost its scheduler refuses to send
            self._cluster.client.unsubscribe_topic(self._topic)
            self._cluster.client.unsubscribe_topic(OTHER_PYTHONS)


_CURRENT: ContextVar[tuple[_Steps, ThreadPoolExecutor]] = ContextVar("steps")


@contextmanager
def computing(
    root: Workspace,
    monitor: Monitor,
    client: Client | None = None,
    workers: int | None = None,
    claim: str | None = None,
) -> Iterator[None]:
    """Within the `with` statement, run steps on the `client`'s cluster, or else on so many `workers` of this machine.

    Their scratch files go under `root`. They stop if the file `claim` is deleted, and none outlasts the statement.
    """
    with ExitStack() as stack:
        if client:
            steps: _Steps = _ClusterSteps(Cluster(client, claim), root, monitor)
        else:
            stack.enter_context(single_threaded())
            steps = _Steps(stack.enter_context(closing(Threads(workers))), root, claim, monitor)
        waiting = stack.enter_context(ThreadPoolExecutor(_MOST_AT_ONCE))
        stack.callback(steps.stop)
        stack.callback(monitor.stopped.set)
        stack.callback(_CURRENT.reset, _CURRENT.set((steps, waiting)))
        stack.callback(SCRATCH.reset, SCRATCH.set(root))
        yield


def _outcome(function: Callable[..., Value], *arguments: Any) -> Value | CoregError:
    try:
        return function(*arguments)
    except SCENE_FAULTS as error:
        logger.debug("a step failed: %s", error)
        return type(error)(*error.args)  # without the frames, which hold arrays


def each(function: Callable[..., Value], items: Iterable[Item], *shared: Any) -> list[Value | CoregError]:
    """Return `function(item, *shared)` for each item, with only as many in hand as the scheduler can use.

    The function calls steps. Where one of `SCENE_FAULTS` ends it, that error stands in the place of its value, so that
    one bad scene does not cost the others. Any other error ends the job.
    """
    steps, waiting = _CURRENT.get()
    assert steps.monitor.is_callers_thread, "each cannot be nested"
    futures: list[Future[Value | CoregError]] = []
    running: list[Future[Value | CoregError]] = []

    def wait_until_fewer_than(limit: Callable[[], int]) -> None:
        while running and len(running) >= limit():
            steps.monitor.follow(_RESIZE_SECONDS)
            for future in [future for future in running if future.done()]:
                future.result()
                running.remove(future)

    for item in items:
        wait_until_fewer_than(steps.at_once)
        future = waiting.submit(copy_context().run, _outcome, function, item, *shared)
        future.add_done_callback(lambda _: steps.monitor.wake())
        futures.append(future)
        running.append(future)
    wait_until_fewer_than(lambda: 1)
    steps.monitor.follow(0)
    return [future.result() for future in futures]


def required(outcome: Value | CoregError) -> Value:
    """Return a value of `each`, or raise the error that stands in its place."""
    if isinstance(outcome, CoregError):
        raise outcome
    return outcome


def submit(name: str, scene: str | None, function: Callable[[], Value], *, in_client: bool = False) -> Value:
    """Run a function as a step, and wait for its value, which must be small.

    `name` and `scene` are what the progress shows. A step stays `in_client` if it holds arrays that no worker has.
    """
    steps, _ = _CURRENT.get()
    if steps.monitor.is_callers_thread:  # that must stay free for the progress, and for Ctrl-C
        return required(each(lambda _: submit(name, scene, function, in_client=in_client), [None])[0])
    logger.debug("starting %s of %s", name, scene or "the job")
    with steps.monitor.running_step(name, scene) as step:
        value, step.seconds = (steps.run_here if in_client else steps.run)(step, function)
    return value
