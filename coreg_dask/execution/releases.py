"""Which Python and which coreg-dask a process runs. Tasks hold bytecode, which can crash any other Python."""

from __future__ import annotations

import socket
import sys
from dataclasses import dataclass
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.version import __version__

REMEDY = "install the same versions there"
OTHER_PYTHONS = "coreg-dask-other-pythons"  # a topic of the scheduler's events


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


def require(sender: Release) -> None:
    """For a worker that joined after the cluster was checked."""
    if sender != OURS:
        raise InputError(f"This is {sender}, but a worker on {socket.gethostname()} has {OURS}; {REMEDY}.")
