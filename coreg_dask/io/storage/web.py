"""Files on a web server. fsspec's own class takes every failure for a missing file, and every page for a folder."""

import os
import ssl
import time
from email.message import Message
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import quote
from urllib.request import Request, urlopen

from fsspec import AbstractFileSystem

from coreg_dask.errors import InputError
from coreg_dask.io.storage import retries

_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)
_DENIED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


def is_web(path: str) -> bool:
    return path.startswith(("https://", "http://"))


def quoted(url: str) -> str:
    """Percent-encode a URL, leaving what is already encoded as it is."""
    return quote(url, safe="%/:=&~+!$,;'@()*[]")


def gdal_options() -> dict[str, str]:
    """Pass SSL_CERT_FILE on to GDAL. Python trusts it by itself, while rasterio's wheel names its own bundle."""
    return {"GDAL_CURL_CA_BUNDLE": bundle} if (bundle := os.environ.get("SSL_CERT_FILE")) else {}


def _transient_fault(url: str, error: Exception) -> str:
    """Describe a fault that another attempt may overcome, and raise for any other."""
    if isinstance(error, HTTPError):
        if error.code in retries.BUSY_STATUSES:
            return retries.busy(error.code)
        if error.code in (*_ABSENT, *_DENIED):
            raise (FileNotFoundError if error.code in _ABSENT else PermissionError)(url) from error
        raise InputError(f"{url}: the server refuses the request (HTTP {error.code}); check the address.") from error
    cause = error.reason if isinstance(error, URLError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        raise retries.untrusted(url, retries.host_of(url), cause, "SSL_CERT_FILE") from error
    if isinstance(cause, TimeoutError):
        return retries.stalled()
    return retries.DROPS if isinstance(cause, ConnectionResetError | HTTPException) else retries.SILENT


def _get(url: str, first: int, last: int | None) -> tuple[Message, bytes]:
    request = Request(quoted(url), headers={"Range": f"bytes={first}-{'' if last is None else last}"})
    waits = retries.waits()
    while True:
        try:
            with urlopen(request, timeout=retries.stall_seconds()) as answer:
                if answer.status != HTTPStatus.PARTIAL_CONTENT and answer.length != 0:
                    raise InputError(f"{url}: the server does not send parts of files; download the file first.")
                return answer.headers, answer.read()
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError) and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return error.headers, b""
            fault = _transient_fault(url, error)
            if (wait := next(waits, None)) is None:
                raise retries.gave_up(url, retries.host_of(url), fault) from error
        time.sleep(wait)


class WebFiles(AbstractFileSystem):
    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        """Return a file's size and change marks from a range request, since HEAD says nothing of ranges."""
        headers, _body = _get(path, 0, 0)
        size = int(headers.get("Content-Range", "/0").rpartition("/")[2])
        return {"name": path, "size": size, "type": "file", "ETag": headers["ETag"], "mtime": headers["Last-Modified"]}

    def exists(self, path: str, **_: Any) -> bool:
        try:
            return bool(self.info(path))
        except FileNotFoundError:
            return False

    def isfile(self, path: str) -> bool:
        try:
            return self.exists(path)
        except PermissionError:  # as a bucket that nobody may list says of a missing file
            return False

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        raise NotADirectoryError(path)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        if end is not None and end <= (start or 0):
            return b""
        return _get(path, start or 0, None if end is None else end - 1)[1]
