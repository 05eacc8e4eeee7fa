"""How long the graphs of a job take to build, and how large they are."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle

from coreg_dask.execution import plans


def graph_totals(job: Callable[[Path], object], out: Path) -> Mapping[str, float]:
    """Run the job here, and add up all its passes."""
    totals, build = {"seconds": 0.0, "tasks": 0.0, "megabytes": 0.0, "largest_megabytes": 0.0}, plans.plan_map

    def counted(*arguments: Any) -> Any:
        started = time.perf_counter()
        plan = build(*arguments)
        totals["seconds"] += time.perf_counter() - started
        megabytes = len(cloudpickle.dumps(plan.tasks)) / 1e6
        totals["tasks"] += len(plan.tasks)
        totals["megabytes"] += megabytes
        totals["largest_megabytes"] = max(totals["largest_megabytes"], megabytes)
        return plan

    with patch.object(plans, "plan_map", counted):
        job(out)
    return totals
