"""What a second worker gains on a pair's tiled passes, beside what this machine's second core can give at all."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cluster import cluster

_TILED_PASSES = ("pyramid", "statistics", "match overviews", "match")  # writing shares its time with the report
_TURNS = 2  # one and two workers take turns, since a shared host's speed drifts


def _seconds(pair: Sequence[Path], out: Path, computing: Sequence[str], copies: int = 1) -> dict[str, float]:
    """Of so many copies of the job that run side by side, on average."""
    shutil.rmtree(out, ignore_errors=True)
    for path in pair:  # so that no run waits for the disk
        with path.open("rb") as file:
            while file.read(2**24):
                pass
    command = [sys.executable, "-m", "coreg_dask", "coregister", *map(str, pair), "--quiet", *computing]
    folders = [out / str(copy) for copy in range(copies)]
    jobs = [subprocess.Popen([*command, "--out", str(folder)], stdout=subprocess.DEVNULL) for folder in folders]
    seconds = {"passes": 0.0, "all": 0.0}
    for job, folder in zip(jobs, folders, strict=True):
        if job.wait():
            raise subprocess.CalledProcessError(job.returncode, command)
        stated = json.loads((folder / "report.json").read_text())["seconds"]
        seconds["passes"] += sum(stated["stages"][stage] for stage in _TILED_PASSES) / copies
        seconds["all"] += stated["total"] / copies
    return seconds


def _on_processes(pair: Sequence[Path], out: Path, workers: int) -> dict[str, float]:
    with cluster(workers, threads=1) as client:
        return _seconds(pair, out, ["--scheduler", client.scheduler.address])


def second_worker_gains(pair: Sequence[Path], out: Path) -> dict[str, list[float]]:
    """On the tiled passes, unless the name says otherwise."""
    gains = defaultdict(list)
    for _ in range(_TURNS):
        one, two = (_seconds(pair, out, ["--workers", str(count)]) for count in (1, 2))
        gains["as threads"].append(one["passes"] / two["passes"])
        gains["as threads, on the whole job"].append(one["all"] / two["all"])
        apart = _seconds(pair, out, ["--workers", "1"], copies=2)
        gains["as two jobs that share nothing"].append(2 * one["passes"] / apart["passes"])
        one, two = (_on_processes(pair, out, count) for count in (1, 2))
        gains["as dask worker processes"].append(one["passes"] / two["passes"])
    return gains
