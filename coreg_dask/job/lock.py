"""One job per output folder, on a disk or in a bucket. No two clocks are ever compared."""

from __future__ import annotations

import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import psutil

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, store

logger = logging.getLogger(__name__)

BEAT_SECONDS = 2.0  # the longest that a second job, or `status`, waits to learn that a distant one lives
LAPSE_SECONDS = 45.0  # three heartbeats of format 1's releases, and longer than a throttled store takes for one


def _machine() -> str:
    """Return the host's name and PID namespace, since containers can share a name without their process numbers."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _read(claim: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads(store.read_bytes(claim)))
    except (FileNotFoundError, ValueError):
        return None


def _process_lives(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        return bool(abs(process.create_time() - holder["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def live_holder(claim: str) -> dict[str, Any] | None:
    """Return the claim's holder if it lives. A local process is looked up; a remote claim is watched for a renewal."""
    holder = _read(claim)
    if holder is None or holder["machine"] == _machine():
        return holder if holder and _process_lives(holder) else None
    logger.info("waiting up to %.0f s for a sign of the job on %s", LAPSE_SECONDS, holder["machine"].split()[0])
    deadline = time.monotonic() + LAPSE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        if (renewed := _read(claim)) != holder:
            return renewed
    return None


def lock_folder(private: str) -> str:
    return locations.join(private, "lock")


def claims_in(folder: str, job: str = "") -> list[str]:
    """Return the paths of all claims, or of those of one job."""
    names = store.names_in(folder)
    return [locations.join(folder, name) for name in names if name.startswith(job) and name.endswith(".json")]


def is_abandoned(folder: str) -> bool:
    """Return whether a lock folder has claims, all of them by processes that have ended on this machine."""
    holders = [_read(claim) for claim in claims_in(folder)]
    return bool(holders) and all(own and own["machine"] == _machine() and not _process_lives(own) for own in holders)


def _refuse_rivals(folder: str, own: str, output: str) -> None:
    for claim in claims_in(folder):
        if claim == own:
            continue
        if rival := live_holder(claim):
            raise InputError(
                f"{output}: another job (process {rival['pid']} on {rival['machine'].split()[0]}) is writing there; "
                "wait for it, or choose another --out."
            )
        store.remove(claim)  # which also stops any of its tasks that still run


@contextmanager
def locked(folder: str, output: str, job: str = "") -> Iterator[str]:
    """Lock an output. It claims first and looks second, so two jobs that start together can never both go on.

    Gives the path of the claim. Tasks go on only while that exists.
    """
    own = locations.join(folder, f"{job}{uuid.uuid4().hex}.json")
    done = threading.Event()
    holder = {"machine": _machine(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    beats = count()

    def announce() -> None:
        store.write_bytes(own, json.dumps(holder | {"beat": next(beats)}).encode())

    def renew() -> None:
        while not done.wait(BEAT_SECONDS):
            with suppress(InputError, OSError):  # a full disk is reported by the job itself
                if not store.exists(own):
                    return
                announce()

    announce()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        _refuse_rivals(folder, own, output)
        yield own
    finally:
        done.set()
        renewer.join()
        with suppress(OSError, InputError):  # the claim lapses anyway, and the job's own error matters more
            store.remove(own)
