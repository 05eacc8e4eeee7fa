"""How long the graphs of a job take to build, and how large they are."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle

from coreg_dask.graph import runner


def graph_totals(job: Callable[[Path], object], out: Path) -> Mapping[str, float]:
    """Run the job here, and add up all its passes."""
    totals, build = {"seconds": 0.0, "tasks": 0.0, "megabytes": 0.0, "largest_megabytes": 0.0}, runner.pass_graph

    def counted(*arguments: Any) -> Any:
        started = time.perf_counter()
        graph, keys = build(*arguments)
        totals["seconds"] += time.perf_counter() - started
        megabytes = len(cloudpickle.dumps(graph)) / 1e6
        totals["tasks"] += len(graph)
        totals["megabytes"] += megabytes
        totals["largest_megabytes"] = max(totals["largest_megabytes"], megabytes)
        return graph, keys

    with patch.object(runner, "pass_graph", counted):
        job(out)
    return totals
