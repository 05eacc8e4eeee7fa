"""The retry policy of every reader and writer, for a store that throttles, stalls or drops connections."""

import math
import os
import random
import ssl
from collections.abc import Iterator
from urllib.parse import urlsplit

from coreg_dask.errors import InputError, StoreError

BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
FIRST_WAIT_SECONDS = 0.1
_ATTEMPTS = 8  # with waits that double, about 13 s: S3 sheds a burst of load within seconds
_LONGEST_WAIT_SECONDS = 10
_STALL_SECONDS = 15  # a claim's renewal can stall twice before the claim lapses


def _count(variable: str, default: int) -> int:
    text = os.environ.get(variable, "").strip()
    if text and not (text.isdecimal() and int(text) > 0):
        raise InputError(f"{variable} is '{text}'; set it to a whole number above 0, or unset it.")
    return int(text or default)


def attempts() -> int:
    return _count("AWS_MAX_ATTEMPTS", _ATTEMPTS)


def stall_seconds() -> int:
    """Return the seconds after which a connection that carries nothing is given up."""
    return _count("COREG_DASK_STALL_SECONDS", _STALL_SECONDS)


def waits() -> Iterator[float]:
    """Yield the seconds between attempts, randomised so that workers throttled together do not return together."""
    for failures in range(attempts() - 1):
        yield min(math.ldexp(FIRST_WAIT_SECONDS, failures), _LONGEST_WAIT_SECONDS) * random.uniform(0.8, 1.2)


def host_of(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2] or "the store"


def gave_up(path: str, host: str, fault: str) -> StoreError:
    setting = "AWS_ENDPOINT_URL" if path.startswith("s3://") else "the address"
    return StoreError(
        f"{path}: {host} {fault}, in {attempts()} attempts; check {setting} and the network, then run the same "
        "command again, which goes on where it stopped."
    )


def busy(status: int) -> str:
    return f"is overloaded or failing (HTTP {status})"


def stalled() -> str:
    return f"stalls for over {stall_seconds()} s"


DROPS = "drops the connection"
SILENT = "does not answer"


def untrusted(path: str, host: str, fault: ssl.SSLCertVerificationError, variable: str) -> StoreError:
    return StoreError(
        f"{path}: the certificate of {host} is not trusted ({fault.verify_message.rstrip('.')}); check the address, "
        f"or set {variable} to the file of its certificate authority."
    )
