"""Replay a recorded job on any number of workers of one thread. Neither the store nor the network ever fills up."""

from __future__ import annotations

import heapq
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from benchmarks.timeline import Phase, TimedNode
from coreg_dask.execution.graph import dates_at_once

_SCHEDULER_SECONDS = 0.001  # for each task, in turn; Dask's manual gives that as its overhead


@dataclass
class _Replay:
    """Of one phase. An event is the end of a node's own step or of one of its tasks."""

    nodes: Sequence[TimedNode]
    workers: int
    now: float = 0.0
    events: list[tuple[float, int, bool]] = field(default_factory=list)  # the time, the node, and whether it is a task
    queued: deque[tuple[int, float]] = field(default_factory=deque)
    busy: int = 0
    scheduler_free: float = 0.0
    at_round: dict[int, int] = field(default_factory=dict)  # of the nodes that have started
    tasks_left: Counter[int] = field(default_factory=Counter)
    finished: set[int] = field(default_factory=set)

    def _next_round(self, node: int) -> None:
        self.at_round[node] = self.at_round.get(node, -1) + 1
        if self.at_round[node] == len(self.nodes[node].rounds):
            self.finished.add(node)
        else:
            heapq.heappush(self.events, (self.now + self.nodes[node].rounds[self.at_round[node]].alone, node, False))

    def _start_what_is_ready(self) -> None:
        for index, node in enumerate(self.nodes):
            if index not in self.at_round and self.finished.issuperset(node.needs):
                in_hand = {self.nodes[other].date for other in self.at_round.keys() - self.finished} - {None}
                if node.date in {*in_hand, None} or len(in_hand) < dates_at_once(self.workers):
                    self._next_round(index)
        while self.queued and self.busy < self.workers:
            index, seconds = self.queued.popleft()
            self.busy, self.scheduler_free = self.busy + 1, max(self.scheduler_free, self.now) + _SCHEDULER_SECONDS
            heapq.heappush(self.events, (self.scheduler_free + seconds, index, True))

    def seconds(self) -> float:
        self._start_what_is_ready()
        while self.events:
            self.now, node, is_task = heapq.heappop(self.events)
            if is_task:
                self.busy -= 1
                self.tasks_left[node] -= 1
            else:
                tasks = self.nodes[node].rounds[self.at_round[node]].tasks
                self.queued += [(node, seconds) for seconds in tasks]
                self.tasks_left[node] = len(tasks)
            if not self.tasks_left[node]:
                self._next_round(node)
            self._start_what_is_ready()
        return self.now


def simulated_seconds(phases: Sequence[Phase], workers: int) -> float:
    return sum(phase.client + _Replay(phase.nodes, workers).seconds() for phase in phases)


def _longest(ways: Sequence[Counter[str]]) -> Counter[str]:
    return max([Counter[str](), *ways], key=lambda way: way.total())


def serial_stretches(phases: Sequence[Phase]) -> Counter[str]:
    """The seconds of each step and stage on the longest way through the job, which no more workers could shorten."""
    whole: Counter[str] = Counter()
    for phase in phases:
        ways: list[Counter[str]] = []
        for node in phase.nodes:
            way = _longest([ways[need] for need in node.needs]).copy()
            for round_ in node.rounds:
                way.update({f"{node.name}, alone": round_.alone})
                if round_.tasks:
                    way.update({f"{round_.stage}, its longest tasks": max(round_.tasks)})
            ways.append(way)
        whole.update(_longest(ways))
        whole.update({"the client": phase.client})
    return whole
