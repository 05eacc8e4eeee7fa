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

if TYPE_CHECKING:
    from distributed import Client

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
    """Return Python's major and minor version from Dask's description of a process."""
    return ".".join(versions["host"]["python"].split(".")[:2])


def require_release(sender: Release) -> None:
    """Refuse a task from another release, on a worker that may have joined after the cluster was checked."""
    if sender != OURS:
        raise InputError(f"This is {sender}, but a worker on {socket.gethostname()} has {OURS}; {REMEDY}.")


def _cause(error: Exception) -> str:
    """Return an error's message without its remedy, which is another one on a worker."""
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
    """Refuse a scheduler or worker of another release, without sending code. A leaving worker is passed over."""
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
    """Check that all have the same release, and that every worker sees the inputs and `marker`, and can write there."""
    from coreg_dask.parallel.late_workers import PythonWatch

    check_releases(client)
    client.register_plugin(PythonWatch())
    if not client.nthreads():
        _wait_for_a_worker(client)
        check_releases(client)
    answers = client.run(_ask_storage, inputs, output, marker, on_error="ignore")
    if problems := [f"worker {name} {problem}" for name, problem in answers.items() if problem]:
        remedy = "use storage that all workers reach, such as s3://, and give them its keys"
        raise InputError(f"{_listed(problems)}; {remedy}.")
