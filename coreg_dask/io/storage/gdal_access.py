"""How either copy of GDAL reaches a bucket or a web server, and what is done when that fails.

GDAL repeats a request that was refused, but takes an answer that breaks off for the end of the file. Pixels then fail
to decode. A header or a map just comes out short, with no error: without its nodata value, or without some features.
"""

from __future__ import annotations

import hashlib
import pickle
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from coreg_dask.errors import InputError, StoreError
from coreg_dask.io.storage import locations, parts, retries, s3, store, web

Value = TypeVar("Value")
_PROBE_BYTES = 2**16
_NETWORK_ERROR = re.compile(r"CURL error|HTTP (error|response) code|response_code=")


class UnreadableError(Exception):
    """An error of GDAL, which may be about the file or about the connection to it."""


@dataclass(frozen=True)
class Access:
    """How GDAL reaches a file and its side-cars. It holds no credentials, so it can travel in a task."""

    url: str = ""  # of a file that is read over the network; none if all are local
    stores: tuple[str, ...] = ()  # one file for each kind of URL
    endings: tuple[str, ...] = ()  # of the files that are there

    @classmethod
    def to(cls, path: str) -> Access:
        return cls.to_files(parts.files_of(path))

    @classmethod
    def to_files(cls, files: list[str]) -> Access:
        if not (remote := list(filter(locations.is_url, files))):
            return cls()
        # A mosaic's tiles have side-cars of one kind, so a few of them show which.
        samples = {(locations.parent(file), locations.suffix(file)): file for file in remote}.values()
        endings = {
            locations.name(name).removeprefix(locations.stem(file)) or "{noext}"
            for file in samples
            for name in parts.with_side_cars(file)
        }
        by_scheme = {file.partition(":")[0]: file for file in remote}
        return cls(remote[0], tuple(by_scheme.values()), tuple(sorted(endings)))

    def options(self) -> dict[str, str]:
        """Return GDAL's configuration options. They may hold credentials, so they must stay in this process."""
        if not self.url:
            return {}
        options = web.gdal_options() | {
            # Else GDAL lists the folder at every opening, or asks for twenty side-cars and lists each missing one.
            "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
            "CPL_VSIL_CURL_ALLOWED_EXTENSIONS": ",".join(self.endings),
            # A worker outlives its jobs, and an object may have been replaced.
            "CPL_VSIL_CURL_NON_CACHED": "/vsis3/:/vsicurl/",
            "GDAL_HTTP_MAX_RETRY": str(retries.attempts() - 1),
            "GDAL_HTTP_RETRY_DELAY": str(retries.FIRST_WAIT_SECONDS),
            "GDAL_HTTP_RETRY_CODES": ",".join(map(str, (0, *retries.BUSY_STATUSES))),  # 0 is no answer at all
            "GDAL_HTTP_CONNECTTIMEOUT": str(retries.stall_seconds()),
            "GDAL_HTTP_LOW_SPEED_TIME": str(retries.stall_seconds()),
            "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
        }
        for file in filter(s3.is_s3, self.stores):
            options |= s3.gdal_options(file)
        return options

    def retried(self, read: Callable[[], Value]) -> Value:
        """Return `read()`, retried over the network. It must raise UnreadableError on any fault."""
        waits = retries.waits()
        deadline = time.monotonic() + retries.attempts() * retries.stall_seconds()  # GDAL's attempts count too
        while True:
            try:
                return read()
            except UnreadableError as error:
                if not self.url:
                    raise
                self._ask_the_store()
                if (wait := next(waits, None)) is None or time.monotonic() > deadline:
                    if _NETWORK_ERROR.search(str(error)):
                        raise retries.gave_up(self.url, "the store", f"fails ({error})") from error
                    raise
            time.sleep(wait)

    def _ask_the_store(self) -> None:
        """Probe the file with our own client, which waits out a fault or else names it."""
        try:
            store.read_bytes(self.url, 0, _PROBE_BYTES)
        except FileNotFoundError as error:
            raise InputError(f"{self.url}: no such file; check the path.") from error

    def confirmed(self, read: Callable[[], Value]) -> Value:
        """Return `read()`, which a fault may spoil silently: over the network, two results in a row must agree."""
        if not self.url:
            return read()
        before = _digest(self.retried(read))
        for wait in (0, *retries.waits()):
            time.sleep(wait)
            if (digest := _digest(value := self.retried(read))) == before:
                return value
            before = digest
        raise StoreError(
            f"{self.url}: reads differently each time, so the store breaks off its answers or the file is being "
            "written; check the network, then run the same command again."
        )


LOCAL = Access()


def _digest(value: object) -> bytes:
    return hashlib.sha256(pickle.dumps(value)).digest()
