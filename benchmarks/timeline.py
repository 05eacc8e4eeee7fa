"""Record a job on a cluster: which node waited for which, and how long each of its steps and tasks took."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

from distributed import Client, get_task_stream

from coreg_dask.execution.graph import Graph
from coreg_dask.execution.nodes import IfFound, Node, needs_of

_TOPIC = "benchmark-rounds"


@dataclass
class Round:
    """A node's own work, which nothing can share, and then the tasks that it hands out. All are seconds."""

    alone: float
    stage: str = ""
    tasks: list[float] = field(default_factory=list)


@dataclass
class TimedNode:
    name: str
    date: str | None
    needs: list[int]  # earlier nodes of its phase
    rounds: list[Round] = field(default_factory=list)


@dataclass
class Phase:
    """The client works alone for so many seconds, and then waits for all of these nodes."""

    client: float
    nodes: list[TimedNode] = field(default_factory=list)


def _log_rounds(topic: str) -> None:
    """Runs on each worker, and has it tell when each of a node's rounds began and ended."""
    from distributed import get_worker
    from distributed.worker import thread_state

    from coreg_dask.execution import on_cluster

    compute = on_cluster._compute_on_cluster

    def logged(client: Any, claim: Any, report: Any, plans: Any) -> Any:
        key, began = thread_state.key[0], time.time()
        results = compute(client, claim, report, plans)
        groups = [plan.keys[0][0] for plan in plans]
        get_worker().log_event(topic, (key, began, time.time(), plans[0].stage, groups))
        return results

    on_cluster._compute_on_cluster = logged


def _rounds(span: tuple[float, float], logged: Sequence[Any], seconds: dict[str, list[float]]) -> list[Round]:
    rounds, (free, end) = [], span
    for began, ended, stage, groups in sorted(logged):
        rounds.append(Round(max(began - free, 0), stage, [task for group in groups for task in seconds[group]]))
        free = ended
    return [*rounds, Round(max(end - free, 0))]


def record(client: Client, job: Callable[[], object]) -> list[Phase]:
    """The `job` must run on this client, from this process."""
    phases, timed, places, idle = list[Phase](), dict[str, TimedNode](), dict[Any, int](), [time.time()]
    compute, start = Graph.compute, Graph._start

    def computing(graph: Graph, goals: Sequence[Node]) -> None:
        phases.append(Phase(time.time() - idle.pop()))
        places.clear()
        compute(graph, goals)
        idle.append(time.time())

    def starting(graph: Graph, node: Node) -> None:
        start(graph, node)
        needed = (graph._identity(n.node if isinstance(n, IfFound) else n) for n in needs_of(node.arguments))
        own = TimedNode(node.name, node.date, [places[need] for need in needed if need in places])
        places[graph._identity(node)] = len(phases[-1].nodes)
        phases[-1].nodes.append(own)
        timed[graph.running[graph._started].future.key[0]] = own

    client.run(_log_rounds, _TOPIC)
    with (
        patch.object(Graph, "compute", computing),
        patch.object(Graph, "_start", starting),
        get_task_stream(client) as stream,
    ):
        job()
    phases.append(Phase(time.time() - idle.pop()))

    spans, seconds, logged = {}, defaultdict(list), defaultdict(list)
    for task in stream.data:
        for part in task["startstops"]:
            if part["action"] == "compute" and isinstance(task["key"], tuple):
                spans[task["key"][0]] = part["start"], part["stop"]
                seconds[task["key"][0]].append(part["stop"] - part["start"])
    for _, (key, *round_) in client.get_events(_TOPIC):
        logged[key].append(round_)
    for key, node in timed.items():
        node.rounds = _rounds(spans[key], logged[key], seconds)
    return phases
