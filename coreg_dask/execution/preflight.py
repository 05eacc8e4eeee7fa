"""Check a cluster before any work is sent, and say which of its members is at fault."""

from __future__ import annotations

import asyncio
import os
import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING

from coreg_dask.errors import InputError
from coreg_dask.io.storage import store
from coreg_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_WORKER_SECONDS = 600  # an autoscaler may have to start a node first
_MOST_NAMED = 3  # a message must stay readable with hundreds of workers


def _cause(error: Exception) -> str:
    """Without the remedy, which is another one on a worker."""
    return str(error).partition("; ")[0]


def _storage_problem(inputs: Sequence[str], output: str, marker: str) -> str | None:
    try:
        for path in inputs:
            if not store.exists(path):
                return f"cannot see {path}"
        if not store.exists(marker):
            return f"does not share the output {output} with this machine"
        store.write_bytes(f"{marker}-{uuid.uuid4().hex[:8]}", b"")
    except Exception as error:
        return f"cannot use {_cause(error)}"
    return None


async def _ask_storage(inputs: Sequence[str], output: str, marker: str) -> str | None:
    # A slow store must not hold up the worker's event loop, which also sends its heartbeat.
    return await asyncio.to_thread(_storage_problem, inputs, output, marker)


def _listed(problems: list[str]) -> str:
    if len(problems) > _MOST_NAMED:
        problems = [*problems[:_MOST_NAMED], f"and {len(problems) - _MOST_NAMED} more"]
    return "; ".join(problems)


def _check_versions(client: Client) -> None:
    def installed() -> str | None:  # nested, so that it travels by value to a process without the package
        try:
            return str(__import__("coreg_dask.version").version.__version__)
        except ImportError:
            return None

    versions = {"the scheduler": client.run_on_scheduler(installed)}  # it unpacks the task graph
    if not client.nthreads():
        try:  # a waiting task gives an autoscaler a reason to start a worker
            client.submit(os.getpid, pure=False).result(timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The cluster had no workers for {_WORKER_SECONDS} s; start some and run again."
            ) from error
    # A worker that is leaving gives no answer, and will get no work either.
    versions |= {f"worker {name}": found for name, found in client.run(installed, on_error="ignore").items()}
    if wrong := [f"{name} has {found or 'none'}" for name, found in versions.items() if found != __version__]:
        raise InputError(f"This is coreg-dask {__version__}, but {_listed(wrong)}; install the same version there.")


def check_cluster(client: Client, inputs: Sequence[str], output: str, marker: str) -> None:
    """All must have this version, and every worker must see the inputs, and see and write beside `marker`."""
    _check_versions(client)
    answers = client.run(_ask_storage, inputs, output, marker, on_error="ignore")
    if problems := [f"worker {name} {problem}" for name, problem in answers.items() if problem]:
        raise InputError(
            f"{_listed(problems)}; use storage that all workers reach, such as s3://, and give them its keys."
        )
