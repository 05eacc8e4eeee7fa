"""Find the cluster that a job should run on, and check it before any work is sent."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import InputError
from coreg_dask.io import store
from coreg_dask.io.text import read_text
from coreg_dask.settings import Settings
from coreg_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 600  # an autoscaler may have to start a node first


def _active_client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _address(settings: Settings) -> str | None:
    if settings.scheduler_file:
        try:
            return str(json.loads(read_text(store.resolve(settings.scheduler_file)))["address"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{settings.scheduler_file}: is not a scheduler file; give the one that Dask wrote."
            ) from error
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
    return Security(require_encryption=True, **files) if any(files.values()) else None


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


def _connect(stack: ExitStack, address: str, settings: Settings) -> Client:
    from distributed import Client

    shown = store.resolve(address) if store.is_url(address) else address
    try:
        if address.partition(":")[0] == "gateway" and not address.partition(":")[2].isdigit():
            return _gateway_client(stack, address.partition(":")[2], settings.workers)
        return stack.enter_context(
            Client(address, timeout=_CONNECT_SECONDS, security=_security(settings), set_as_default=False)
        )
    except InputError:
        raise
    except Exception as error:  # sockets, TLS and Gateway each have their own families
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{shown}: the scheduler cannot be reached ({cause}); check its address and the --tls options."
        ) from error


@contextmanager
def connected(settings: Settings, client: Client | None) -> Iterator[Client | None]:
    """The caller's client; else the scheduler that is named; else an active client; else none."""
    explicit = settings.scheduler or settings.scheduler_file
    if (client is not None and explicit) or (settings.scheduler and settings.scheduler_file):
        raise InputError("Several clusters are named; give only one of a client, --scheduler and --scheduler-file.")
    client = client or (None if explicit else _active_client())
    with ExitStack() as stack:
        address = None if client else _address(settings)
        yield _connect(stack, address, settings) if address else client


def _worker_problem(inputs: Sequence[str], marker: str) -> str | None:
    for path in inputs:
        try:
            if not store.exists(path):
                return f"cannot see {path}"
        except Exception as error:
            return f"cannot read {path} ({error})"
    try:
        if not store.exists(marker):
            return f"does not share {os.path.dirname(marker)} with this machine"
        store.write_bytes(f"{marker}-{os.getpid()}", b"")
    except Exception as error:
        return f"cannot write to {os.path.dirname(marker)} ({error})"
    return None


def check_workers(client: Client, inputs: Sequence[str], marker: str) -> None:
    """Every worker must have this version, see the inputs, and see and write beside the file `marker`."""

    def installed_version() -> str:  # nested, so that it travels by value to a worker without the package
        try:
            return str(__import__("coreg_dask.version").version.__version__)
        except ImportError:
            return "none"

    try:
        if not client.nthreads():
            waiting = client.submit(installed_version, pure=False)  # gives an autoscaler a reason to start one
            waiting.result(timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(f"The cluster had no workers for {_WORKER_SECONDS} s; start some and run again.") from error
    for worker, version in client.run(installed_version).items():
        if version != __version__:
            raise InputError(
                f"Worker {worker} has coreg-dask version {version}; install {__version__} on every worker."
            )
    problems = [
        f"worker {name} {problem}" for name, problem in client.run(_worker_problem, inputs, marker).items() if problem
    ]
    if problems:
        raise InputError(
            f"{'; '.join(problems[:3])}: use storage that all workers reach, such as s3://, and give them its keys."
        )
