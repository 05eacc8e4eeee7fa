"""How long the graphs of a job take to build, and how large they are."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle

from coreg_dask.parallel.schedulers import Pass


def graph_totals(job: Callable[[Path], object], out: Path) -> Mapping[str, float]:
    """Run the job here, and add up all its passes."""
    totals = {"seconds": 0.0, "tasks": 0.0, "megabytes": 0.0, "largest_megabytes": 0.0}
    build = Pass.graph

    def counted(work: Pass, wrapper: Any) -> Any:
        started = time.perf_counter()
        tasks, keys = build(work, wrapper)
        totals["seconds"] += time.perf_counter() - started
        megabytes = len(cloudpickle.dumps([work.kernel, work.arguments, work.upstream])) / 1e6
        totals["tasks"] += len(tasks)
        totals["megabytes"] += megabytes
        totals["largest_megabytes"] = max(totals["largest_megabytes"], megabytes)
        return tasks, keys

    with patch.object(Pass, "graph", counted):
        job(out)
    return totals
