"""Find the cluster that a job should run on."""

from __future__ import annotations

import asyncio
import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.text import read_text
from coreg_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 5  # a scheduler that is there answers in milliseconds


def _current(getter: str) -> Any:
    """Return what that function of `distributed` finds, or None. The slow import is skipped: it would find nothing."""
    if "distributed" not in sys.modules:
        return None
    try:
        return getattr(sys.modules["distributed"], getter)()
    except ValueError:
        return None


def _address(settings: Settings) -> str | None:
    if path := settings.scheduler_file:
        try:
            return str(json.loads(read_text(locations.resolve(path)))["address"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: is not a scheduler file; give the one that Dask wrote.") from error
    return settings.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")


def _security(settings: Settings) -> Any:
    from distributed import Security

    files = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert,
        "tls_client_key": settings.tls_key,
    }
    for path in filter(None, files.values()):
        if not os.path.isfile(path):
            raise InputError(f"{path}: no such certificate or key file; check the --tls options.")
    return Security(require_encryption=True, **files) if any(files.values()) else Security()


async def _check_reachable(address: str, security: Any) -> None:
    """Check that a scheduler answers. A Client would wait for ever on a silent port, and 30 s on a closed one."""
    from distributed.comm import connect

    try:
        async with asyncio.timeout(_CONNECT_SECONDS + 1):
            comm = await connect(address, timeout=_CONNECT_SECONDS, **security.get_connection_args("client"))
            await comm.close()
    except TimeoutError as error:
        raise OSError(f"no answer from Dask after {_CONNECT_SECONDS} s") from error


def _gateway_client(stack: ExitStack, name: str, workers: int | None) -> Client:
    try:
        from dask_gateway import Gateway
    except ImportError as error:
        raise InputError("--scheduler gateway needs the dask-gateway package; install the 'gateway' extra.") from error
    gateway = stack.enter_context(Gateway())
    cluster = stack.enter_context(gateway.connect(name) if name else gateway.new_cluster())
    if not name:
        cluster.scale(workers or 2)
    return stack.enter_context(cluster.get_client(set_as_default=False))


def names_a_scheduler(settings: Settings) -> bool:
    return bool(settings.scheduler_file) or _address(settings) is not None


def is_own_gateway_cluster(settings: Settings) -> bool:
    """Return whether the cluster is started for the job, and ends with its client."""
    return not settings.scheduler_file and (_address(settings) or "").rstrip(":") == "gateway"


def _connect(stack: ExitStack, address: str, settings: Settings) -> Client:
    from distributed import Client

    if "@" in address:
        host = address.rpartition("@")[2]
        raise InputError(f"{host}: a scheduler's address takes no user or password; use the --tls options.")
    kind, _, name = address.partition(":")
    on_gateway = kind == "gateway" and not name.isdigit()  # gateway:8786 is a host of that name
    try:
        if on_gateway:
            return _gateway_client(stack, name, settings.workers)
        security = _security(settings)
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
            thread.submit(asyncio.run, _check_reachable(address, security)).result()
        return stack.enter_context(Client(address, security=security, set_as_default=False))
    except InputError:
        raise
    except Exception as error:  # sockets, TLS and Gateway each have their own families
        cause = " ".join(str(error).split()) or type(error).__name__
        if on_gateway:
            raise InputError(
                f"{address}: Dask Gateway gave no cluster ({cause}); "
                "check the name, DASK_GATEWAY__ADDRESS and DASK_GATEWAY__AUTH__TYPE."
            ) from error
        raise InputError(
            f"{address}: the scheduler cannot be reached ({cause}); check its address and the --tls options."
        ) from error


@contextmanager
def connected(settings: Settings, client: Client | None) -> Iterator[Client | None]:
    """Give the caller's client; else one for the scheduler that is named; else an active client; else None.

    A command that is itself a task works where it is, since it would wait for threads that such tasks may all hold.
    """
    explicit = settings.scheduler or settings.scheduler_file
    if (client is not None and explicit) or (settings.scheduler and settings.scheduler_file):
        raise InputError("Several clusters are named; give only one of a client, --scheduler and --scheduler-file.")
    if client is None and not explicit and _current("get_worker") is not None:
        yield None
        return
    client = client or (None if explicit else _current("default_client"))
    with ExitStack() as stack:
        address = None if client else _address(settings)
        yield _connect(stack, address, settings) if address else client
