"""Compute the nodes of a job: only what is not stored yet, and as many dates at once as the cluster can use."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty
from typing import Any

from coreg_dask.errors import CoregError, CoverageError, DamagedError, RegistrationError
from coreg_dask.execution.nodes import IfFound, Loaded, Node, evaluated, needs_of, substituted
from coreg_dask.execution.plans import Work, carried_out
from coreg_dask.execution.results import Receipt, Results
from coreg_dask.execution.runners import Advance, Runner, Start
from coreg_dask.execution.workspace import Workspace
from coreg_dask.io.storage import store
from coreg_dask.settings import Progress

logger = logging.getLogger(__name__)

# These cost only the nodes that need the one at fault. Any other error ends the job.
FAULTS_OF_ONE_DATE = (RegistrationError, CoverageError, DamagedError)
_HERE = 0  # the number of a task that runs in the client; the others count from one
_RESIZE_SECONDS = 2.0  # between looks at the size of a cluster, which an autoscaler changes


def dates_at_once(threads: int) -> int:
    """Two, so that one's reducers run beside the other's tiles, and one more for every eight threads.

    A full scene keeps about that many busy, and each date in hand costs a few hundred megabytes.
    """
    return min(threads, 2 + threads // 8)


@dataclass
class Running:
    """A node's task, and where it was last seen."""

    node: Node
    future: Any
    scratch: str
    stage: str
    done: int = 0
    total: int = 0


async def _transient(function: Callable[..., Work[Any]], workspace: Workspace, arguments: tuple[Any, ...]) -> Any:
    # A folder for each attempt: a worker that Dask has given up on may still be writing to its own.
    return await function(replace(workspace, scratch=workspace.new_path("try")), *evaluated(arguments))


async def _stored(results: Results, fingerprint: str, start: Callable[[], Work[Any]]) -> Receipt:
    if receipt := results.receipt(fingerprint):  # its worker died before it could say so
        return receipt
    store.remove(results.folder_of(fingerprint))  # what an earlier attempt left
    value = await start()
    await carried_out([])  # an ended job stops here, since it may have read scratch files that were being deleted
    return results.put(fingerprint, value)


def _node_of(need: Node | IfFound) -> Node:
    return need.node if isinstance(need, IfFound) else need


@dataclass
class Graph:
    """The client's side of a job. For a stored node it holds only the receipt."""

    runner: Runner
    workspace: Workspace
    results: Results
    claim: str
    progress: Progress | None = None
    watchers: list[Callable[[], None]] = field(default_factory=list)  # called whenever something may have changed
    lasting: set[Node] = field(default_factory=set)  # whose scratch files a later `compute` will need again
    running: dict[int, Running] = field(default_factory=dict)
    waiting: list[Node] = field(default_factory=list)
    seconds: Counter[str] = field(default_factory=Counter)
    reused: list[str] = field(default_factory=list)
    _outcomes: dict[Any, Any] = field(default_factory=dict)  # a receipt, a value or an error
    _scratch: dict[Node, str] = field(default_factory=dict)
    _started: int = 0
    _width: int = 1
    _measured: float = -float("inf")

    @staticmethod
    def _identity(node: Node) -> Any:
        return node.key.fingerprint if node.key else node

    def _is_settled(self, node: Node) -> bool:
        return self._identity(node) in self._outcomes

    def outcome(self, node: Node) -> Any:
        """The receipt of a stored node, or the value of another; None if it failed or was not computed."""
        return None if self.failure(node) else self._outcomes.get(self._identity(node))

    def failure(self, node: Node) -> CoregError | None:
        outcome = self._outcomes.get(self._identity(node))
        if isinstance(outcome, Receipt) and outcome.refusal:
            return RegistrationError(outcome.refusal)
        return outcome if isinstance(outcome, CoregError) else None

    def value(self, node: Node) -> Any:
        """Computed if need be. Raises the node's failure."""
        self.compute([node])
        if failure := self.failure(node):
            raise failure
        return evaluated(self._stand_in(node))

    def _stand_in(self, need: Node | IfFound) -> Any:
        """What travels to a task: for a stored result, only the way to load it."""
        node = _node_of(need)
        if self.failure(node):
            return None
        return Loaded(self.results, node.kind, node.key.fingerprint) if node.key else self.outcome(node)

    def _missing(self, nodes: Iterable[Node], found: dict[Any, Node]) -> dict[Any, Node]:
        """Each after those that it needs, and one goal after another."""
        for node in nodes:
            if self._is_settled(node) or self._identity(node) in found:
                continue
            if node.key and (receipt := self.results.receipt(node.key.fingerprint)):
                logger.debug("%s is stored already", node.key.label)
                self._outcomes[node.key.fingerprint] = receipt
                self.reused.append(node.key.label)
                continue
            self._missing(map(_node_of, needs_of(node.arguments)), found)
            found[self._identity(node)] = node
        return found

    def _inherited_failure(self, node: Node) -> CoregError | None:
        for need in needs_of(node.arguments):
            failure = self.failure(_node_of(need))
            if failure and (isinstance(need, Node) or isinstance(failure, DamagedError)):
                return failure
        return None

    def width(self) -> int:
        if time.monotonic() - self._measured > _RESIZE_SECONDS:
            self._width, self._measured = dates_at_once(self.runner.threads()), time.monotonic()
        return self._width

    def _has_room_for(self, node: Node) -> bool:
        if node.date is None or not self.running:
            return True
        in_hand = {task.node.date for task in self.running.values()}
        if node.leaves_scratch:
            in_hand |= {held.date for held in self._scratch if held not in self.lasting}
        return node.date in in_hand or len(in_hand - {None}) < self.width()

    def _start(self, node: Node) -> None:
        workspace = replace(self.workspace, scratch=self.workspace.new_path("task"))
        start = partial(_transient, node.function, workspace, substituted(node.arguments, self._stand_in))
        if node.key:
            start = partial(_stored, self.results, node.key.fingerprint, start)
        logger.debug("starting %s of %s", node.name, node.date or "the job")
        self._started += 1
        future = self.runner.submit(self._started, node.name, start)
        self.running[self._started] = Running(node, future, workspace.scratch, node.name)

    def _fail(self, node: Node, failure: CoregError) -> None:
        """Damage may be mended, or be a passing fault of the store, so it is never stored."""
        self._outcomes[self._identity(node)] = failure
        if node.key and not isinstance(failure, DamagedError):
            self.results.refuse(node.key.fingerprint, str(failure))

    def _start_what_is_ready(self) -> None:
        for node in list(self.waiting):
            if failure := self._inherited_failure(node):
                self._fail(node, failure)
            elif all(self._is_settled(_node_of(need)) for need in needs_of(node.arguments)) and self._has_room_for(
                node
            ):
                self._start(node)
            else:
                continue
            self.waiting.remove(node)

    def _settle(self, task: Running) -> None:
        node = task.node
        try:
            driven = self.runner.result(task.future, task.stage)
        except FAULTS_OF_ONE_DATE as error:
            logger.debug("%s of %s failed: %s", node.name, node.date or "the job", error)
            self._fail(node, type(error)(*error.args))  # without the frames, which hold arrays
        else:
            self._outcomes[self._identity(node)] = driven.value
            self.seconds.update(driven.seconds)
        if node.leaves_scratch and not self.failure(node):
            self._scratch[node] = task.scratch
        else:
            store.remove(task.scratch)

    def _free_scratch(self) -> None:
        """A node whose files are gone counts as not computed."""
        unfinished = [*self.waiting, *(task.node for task in self.running.values()), *self._scratch]
        needed = {_node_of(need) for node in unfinished for need in needs_of(node.arguments)}
        if unneeded := self._scratch.keys() - needed - self.lasting:
            for node in unneeded:
                store.remove(self._scratch.pop(node))
                del self._outcomes[node]
            self._free_scratch()

    def _watch(self) -> None:
        for watcher in self.watchers:
            watcher()

    def _note(self, advance: Advance) -> None:
        if task := self.running.get(advance.task):
            task.stage, task.done, task.total = advance.stage, advance.done, advance.total
        if self.progress:
            self.progress(advance.stage, advance.done, advance.total)
        advance.seen.set()
        self._watch()

    def _wait_for_a_task(self) -> None:
        with suppress(Empty):
            while advance := self.runner.inbox.get(timeout=_RESIZE_SECONDS):
                self._note(advance)
        for number in [number for number, task in self.running.items() if task.future.done()]:
            self._settle(self.running.pop(number))

    def compute(self, goals: Sequence[Node]) -> None:
        """Afterwards each goal has an `outcome` or a `failure`."""
        self.waiting = list(self._missing(goals, {}).values())
        while self.waiting or self.running:
            self._start_what_is_ready()
            self._watch()
            if self.running:
                self._wait_for_a_task()
            self._free_scratch()

    def from_this_process(self, name: str, start: Start) -> Any:
        """For work whose plans hold what no worker has."""
        self.running[_HERE] = Running(Node(name, start, ()), None, "", name)
        try:
            driven = self.runner.drive(name, start, lambda *stage: self._note(Advance(_HERE, *stage)))
        finally:
            del self.running[_HERE]
        self.seconds.update(driven.seconds)
        return driven.value

    def close(self) -> None:
        self.runner.stop([task.future for task in self.running.values()])
