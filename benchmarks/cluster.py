"""A scheduler and workers as Compose starts them, on loopback, and the most memory that each has held."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client

_QUIET = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
_START_SECONDS = 120


@contextmanager
def _dask(*words: str) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([sys.executable, "-m", "dask", *words, *_QUIET], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def _address_in(file: Path, scheduler: subprocess.Popen[bytes]) -> str:
    while scheduler.poll() is None:
        try:
            return str(json.loads(file.read_text())["address"])
        except (FileNotFoundError, ValueError):
            time.sleep(0.1)
    raise subprocess.SubprocessError("The scheduler did not start.")


@contextmanager
def cluster(workers: int, threads: int = 2) -> Iterator[Client]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        file = Path(folder, "scheduler.json")
        address = _address_in(file, stack.enter_context(_dask("scheduler", "--port=0", f"--scheduler-file={file}")))
        for _ in range(workers):
            stack.enter_context(
                _dask("worker", address, f"--nthreads={threads}", "--memory-limit=4GiB", f"--local-directory={folder}")
            )
        client = stack.enter_context(Client(address))
        client.wait_for_workers(workers, timeout=_START_SECONDS)
        yield client


def peaks_gb(client: Client) -> tuple[float, list[float]]:
    """Of the scheduler and of each worker, by Linux's own record."""

    def peak() -> float:  # nested, so that it travels to processes that cannot import the benchmarks
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9

    return client.run_on_scheduler(peak), list(client.run(peak).values())
