"""Wall time and peak memory of a command, and the copy floor that times are counted in."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

import psutil
import rasterio
from rasterio.windows import Window

_LOOKS_A_SEARCH = 10  # searching for children at every look would take a twentieth of a core from the job


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float
    scratch_gb: float = 0.0


def _bytes_under(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.path.getsize(os.path.join(parent, name))
    return total


def measure(words: Sequence[object], scratch: Path | None = None, folder: Path | None = None) -> Cost:
    """Peaks of the resident sets of the process and all its children together, and of the size of `scratch`.

    It is started in the `folder`.
    """
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        peak = 0
        disk = 0
        children = list[psutil.Process]()
        process = psutil.Popen([str(word) for word in words], stdout=log, stderr=log, cwd=folder)
        for look in takewhile(lambda _: process.poll() is None, count()):
            with suppress(psutil.Error):
                children = children if look % _LOOKS_A_SEARCH else process.children(recursive=True)
                peak = max(peak, sum(p.memory_info().rss for p in (process, *children)))
            disk = max(disk, _bytes_under(scratch)) if scratch else 0
            time.sleep(0.05)
        if process.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(f"{words[0]} failed: {log.read()[-2000:]}")
    return Cost(time.perf_counter() - started, peak / 1e9, disk / 1e9)


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as that commit has it. `python -m` finds it there before the installed one."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        packed = subprocess.run(["git", "archive", commit, "coreg_dask"], cwd=root, check=True, capture_output=True)
        subprocess.run(["tar", "--extract"], cwd=folder, input=packed.stdout, check=True)
        yield Path(folder)


def copy_floor(inputs: Sequence[Path | str], folder: Path) -> float:
    """Seconds that GDAL takes, on every core, to read the inputs and write one compressed scene."""
    timings = []
    target = folder / "floor.tif"
    packing = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd", "zstd_level": 1, "predictor": 2}
    for _ in range(2):
        started = time.perf_counter()
        with ExitStack() as stack:
            files = [stack.enter_context(rasterio.open(path, num_threads="all_cpus")) for path in inputs]
            copy = stack.enter_context(rasterio.open(target, "w", **files[0].profile | packing, num_threads="all_cpus"))
            for top in range(0, copy.height, 512):
                rows = Window(0, top, copy.width, min(512, copy.height - top))
                strips = [file.read(window=rows) for file in files]
                copy.write(strips[0], window=rows)
        timings.append(time.perf_counter() - started)
        target.unlink()
    return min(timings)
