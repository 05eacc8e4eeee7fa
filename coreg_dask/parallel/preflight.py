"""Check a cluster before any work is sent, and say which of its members is at fault."""

from __future__ import annotations

import asyncio
import os
import socket
import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import store
from coreg_dask.version import __version__

REMEDY = "install the same versions there"
OTHER_PYTHONS = "coreg-dask-other-pythons"  # a topic of the scheduler's events
_DISTRIBUTION = "coreg-dask"
_WORKER_SECONDS = 600  # an autoscaler may have to start a node first
_MOST_NAMED = 3  # a message must stay readable with hundreds of workers


@dataclass(frozen=True)
class Release:
    python: str
    package: str | None

    def __str__(self) -> str:
        return f"{f'coreg-dask {self.package}' if self.package else 'no coreg-dask'} on Python {self.python}"


OURS = Release(f"{sys.version_info.major}.{sys.version_info.minor}", __version__)


def python_of(versions: dict[str, Any]) -> str:
    """From Dask's description of a process."""
    return ".".join(versions["host"]["python"].split(".")[:2])


def require_release(sender: Release) -> None:
    """For a worker that joined after the cluster was checked."""
    if sender != OURS:
        raise InputError(f"This is {sender}, but a worker on {socket.gethostname()} has {OURS}; {REMEDY}.")


if TYPE_CHECKING:
    from distributed import Client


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


def _release(answer: dict[str, Any]) -> Release:
    return Release(python_of(answer), answer["packages"].get(_DISTRIBUTION))


def check_releases(client: Client) -> None:
    """Asking so sends no code. A worker that is leaving gives no answer, and will get no work either."""
    answers: Any = client.get_versions(packages=[_DISTRIBUTION])
    members = {"the scheduler": answers["scheduler"]}  # it unpacks the task graph
    members |= {f"worker {address}": answer for address, answer in answers["workers"].items()}
    own = _release(answers["client"])
    if wrong := [f"{name} has {_release(answer)}" for name, answer in members.items() if _release(answer) != own]:
        raise InputError(f"This is {own}, but {_listed(wrong)}; {REMEDY}.")


def _wait_for_a_worker(client: Client) -> None:
    try:  # a waiting task gives an autoscaler a reason to start one
        client.submit(os.getpid, pure=False).result(timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(f"The cluster had no workers for {_WORKER_SECONDS} s; start some and run again.") from error


def check_cluster(client: Client, inputs: Sequence[str], output: str, marker: str) -> None:
    """All must have the same release, and every worker must see the inputs, and see and write beside `marker`."""
    from coreg_dask.parallel.late_workers import PythonWatch

    check_releases(client)
    client.register_plugin(PythonWatch())
    if not client.nthreads():
        _wait_for_a_worker(client)
        check_releases(client)
    answers = client.run(_ask_storage, inputs, output, marker, on_error="ignore")
    if problems := [f"worker {name} {problem}" for name, problem in answers.items() if problem]:
        raise InputError(
            f"{_listed(problems)}; use storage that all workers reach, such as s3://, and give them its keys."
        )
