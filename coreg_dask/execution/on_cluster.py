"""The runner of a Dask cluster. Each coroutine is a task on some worker, and launches its plans from there."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import CoregError, InputError
from coreg_dask.execution.on_threads import ThreadRunner
from coreg_dask.execution.plans import Plan, as_task, task_keys
from coreg_dask.execution.preflight import check_releases
from coreg_dask.execution.releases import OTHER_PYTHONS, OURS, REMEDY
from coreg_dask.execution.runners import Advance, Driven, Report, Round, Start, drive, require_claim
from coreg_dask.io.storage import store

if TYPE_CHECKING:
    from distributed import Client

_LOOK_SECONDS = 2  # between looks at the claim during a long round; each is one request to the store
_LEAVE_SECONDS = 10  # for a cluster's tasks to notice that the job has ended, so that none writes after it
# With so many threads, the tasks that wait for others can never hold them all.
_AMPLE_THREADS = 128


@contextmanager
def _cluster_faults(stage: str, client: Client) -> Iterator[None]:
    """Dask reruns the tasks of a lost worker by itself. These are the faults that it gives up on."""
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        check_releases(client)
        raise InputError(
            f"One task of the stage '{stage}' ended {error.allowed_failures + 1} workers in turn, last "
            f"{error.last_worker.address}, most likely for lack of memory; give the workers more, or lower "
            f"--tile-size. If its log shows a failed import, install {OURS} there."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, futures.CancelledError):
            if not isinstance(error, CoregError):
                check_releases(client)  # one that joined later may not even have the package
            raise
        raise InputError(
            f"The scheduler went away, or cancelled the work, during the stage '{stage}'; "
            "once it is back, run the same command again to go on from the last stored result."
        ) from error


def _cancel(client: Client, tasks: list[Any]) -> None:
    if client.status == "running":
        with suppress(OSError):
            client.cancel(tasks)


def _compute_on_cluster(client: Client, claim: str | None, report: Report, plans: list[Plan]) -> Any:
    from distributed import as_completed

    round_, results = Round(plans, report), []
    if plans:
        with _cluster_faults(plans[0].stage, client):
            nested = client.get(round_.tasks, round_.keys, sync=False)
            tasks, looked = [task for own in nested for task in own], time.monotonic()
            try:
                for task in as_completed(tasks, loop=client.loop):
                    if task.status != "finished":
                        task.result()
                    round_.finished(task.key)
                    if time.monotonic() - looked > _LOOK_SECONDS:
                        require_claim(claim)
                        looked = time.monotonic()
                results = client.gather(nested)
            except BaseException:
                _cancel(client, tasks)
                raise
    require_claim(claim)
    return results


@contextmanager
def own_client(scheduler: str) -> Iterator[Client | None]:
    """For a task that launches tasks. It gives up its thread, or a worker that has only one would wait for itself.

    Under an executor of the user's own, Dask does not allow that. None then means that the task must work alone.
    """
    from distributed import Client, get_client, secede

    try:
        secede()
    except ValueError:
        with Client(scheduler, set_as_default=False) as client:
            yield client if sum(client.nthreads().values()) >= _AMPLE_THREADS else None
    else:
        yield get_client()


def _reporter(client: Client, topic: str, task: int) -> Report:
    from distributed import get_worker

    try:
        log_event = get_worker().log_event  # which, unlike a client's, does not wait for an answer
    except ValueError:
        log_event = client.log_event
    return lambda stage, done, total: log_event(topic, (task, stage, done, total))


def _drive_on_worker(scheduler: str, topic: str, claim: str | None, task: int, name: str, start: Start) -> Driven:
    """It keeps its thread until it has a plan, so that work without any counts against the worker's threads."""
    with ExitStack() as stack:

        @cache
        def computer() -> Callable[[list[Plan]], Any]:
            if client := stack.enter_context(own_client(scheduler)):
                return partial(_compute_on_cluster, client, claim, _reporter(client, topic, task))
            stack.callback((alone := ThreadRunner(1, claim)).stop, [])
            return partial(alone.compute, lambda *_: None)

        def compute(plans: list[Plan]) -> Any:
            if plans:
                return computer()(plans)
            require_claim(claim)
            return []

        require_claim(claim)
        return drive(name, start(), lambda resume: resume(), compute)


class ClusterRunner:
    def __init__(self, client: Client, claim: str | None = None) -> None:
        self.inbox: SimpleQueue[Advance | None] = SimpleQueue()
        self._client, self._claim, self._topic = client, claim, f"coreg-dask-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, lambda event: self.inbox.put(Advance(*event[1])))
        self._other_pythons: list[str] = []
        client.subscribe_topic(OTHER_PYTHONS, lambda event: self._other_pythons.append(event[1]))

    def _refuse_other_pythons(self) -> None:
        if self._other_pythons:
            raise InputError(f"This is {OURS}, but {self._other_pythons[0]}; {REMEDY}.")

    def threads(self) -> int:
        self._refuse_other_pythons()
        with _cluster_faults("planning", self._client):
            return max(sum(self._client.nthreads().values()), 1)

    def drive(self, name: str, start: Start, report: Report) -> Driven:
        compute = partial(_compute_on_cluster, self._client, self._claim, report)
        return drive(name, start(), lambda resume: resume(), compute)

    def submit(self, task: int, name: str, start: Start) -> Any:
        body = partial(_drive_on_worker, self._client.scheduler.address, self._topic, self._claim, task, name, start)
        with _cluster_faults(name, self._client):
            # Before the tiles of other dates, since it only plans more.
            future = self._client.submit(as_task, OURS, body, key=task_keys(name, 1)[0], priority=1)
        future.add_done_callback(lambda _: self.inbox.put(None))
        return future

    def result(self, future: Any, stage: str) -> Driven:
        self._refuse_other_pythons()
        with _cluster_faults(stage, self._client):
            return future.result()

    def stop(self, running: list[Any]) -> None:
        """Dask cannot interrupt a task. These end by themselves once the claim is gone."""
        deadline = time.monotonic() + _LEAVE_SECONDS
        if running and self._claim:
            with suppress(OSError, InputError):
                store.remove(self._claim)
        while not all(future.done() for future in running) and time.monotonic() < deadline:
            time.sleep(0.05)
        _cancel(self._client, running)
        with suppress(Exception):  # a client that has lost its scheduler refuses to send
            self._client.unsubscribe_topic(self._topic)
            self._client.unsubscribe_topic(OTHER_PYTHONS)
