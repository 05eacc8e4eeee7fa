"""What a second worker gains on a pair's tiled passes, beside what this machine's second core can give at all."""

from __future__ import annotations

import json
import shutil
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

_TILED_PASSES = ("pyramid", "statistics", "match overviews", "match")  # writing shares its time with the report
_TURNS = 3  # one and two workers take turns, since a shared host's speed drifts


def _seconds(pair: Sequence[Path], out: Path, workers: int, copies: int = 1) -> Counter[str]:
    """Of so many copies of the job that run side by side, on average."""
    shutil.rmtree(out, ignore_errors=True)
    for path in pair:  # so that no run waits for the disk
        with path.open("rb") as file:
            while file.read(2**24):
                pass
    command = [sys.executable, "-m", "coreg_dask", "coregister", *map(str, pair), "--quiet", "--workers", str(workers)]
    folders = [out / str(copy) for copy in range(copies)]
    jobs = [subprocess.Popen([*command, "--out", str(folder)], stdout=subprocess.DEVNULL) for folder in folders]
    seconds = Counter[str]()
    for job, folder in zip(jobs, folders, strict=True):
        if job.wait():
            raise subprocess.CalledProcessError(job.returncode, command)
        stated = json.loads((folder / "report.json").read_text())["seconds"]
        seconds["passes"] += sum(stated["stages"][stage] for stage in _TILED_PASSES) / copies
        seconds["all"] += stated["total"] / copies
    return seconds


def second_worker_gains(pair: Sequence[Path], out: Path) -> dict[str, list[float]]:
    gains = defaultdict(list)
    for _ in range(_TURNS):
        one, two, apart = _seconds(pair, out, 1), _seconds(pair, out, 2), _seconds(pair, out, 1, copies=2)
        gains["on the tiled passes"].append(one["passes"] / two["passes"])
        gains["on the whole job"].append(one["all"] / two["all"])
        gains["as two processes that share nothing, on those passes"].append(2 * one["passes"] / apart["passes"])
    return gains
