"""One job per output folder, on a disk or in a bucket."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from coreg_dask.errors import InputError
from coreg_dask.io import store

_BEAT_SECONDS = 15
_STALE_SECONDS = 90


def _machine() -> str:
    """Containers can share a host name without sharing their process numbers."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["machine"] != _machine():
        return bool(time.time() - holder["beat"] < _STALE_SECONDS)
    try:
        process = psutil.Process(holder["pid"])
        return bool(abs(process.create_time() - holder["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _live_rival(folder: str, own: str) -> dict[str, Any] | None:
    for name in store.filesystem(folder).ls(folder, detail=False):
        path = store.join(folder, os.path.basename(name))
        if path != own and path.endswith(".json"):
            with suppress(FileNotFoundError):
                holder = json.loads(store.read_bytes(path))
                if _is_alive(holder):
                    return dict(holder)
                store.remove(path)
    return None


@contextmanager
def locked(folder: str, output: str) -> Iterator[None]:
    """Announce first and look second, so two jobs that start together can never both go on.

    A dead job's announcement is ignored: at once on the same machine, otherwise once it stops being renewed.
    """
    own, done = store.join(folder, f"{uuid.uuid4().hex}.json"), threading.Event()
    holder = {"machine": _machine(), "pid": os.getpid(), "started": psutil.Process().create_time()}

    def announce() -> None:
        store.write_bytes(own, json.dumps(holder | {"beat": time.time()}).encode())

    def renew() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(InputError):  # a full disk is reported by the job itself
                announce()

    announce()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        if rival := _live_rival(folder, own):
            lapse = f" If it was killed, its claim lapses within {_STALE_SECONDS} s."
            raise InputError(
                f"{output}: another job (process {rival['pid']} on {rival['machine'].split()[0]}) is writing there; "
                f"wait for it, or choose another --out.{lapse * (rival['machine'] != _machine())}"
            )
        yield
    finally:
        done.set()
        renewer.join()
        with suppress(OSError, InputError):  # the claim lapses anyway, and the job's own error matters more
            store.remove(own)
