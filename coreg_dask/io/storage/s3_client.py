"""s3fs with our retry policy, and with failures that cannot pass for a missing file. It needs the s3 extra."""

import asyncio
import errno
import ssl
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import aiohttp
from botocore import exceptions
from botocore.parsers import ResponseParserError
from fsspec.asyn import sync_wrapper
from fsspec.spec import AbstractBufferedFile
from s3fs import S3FileSystem

from coreg_dask.errors import InputError
from coreg_dask.io.storage import retries

Value = TypeVar("Value")
KEYS_REMEDY = (
    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; or AWS_NO_SIGN_REQUEST=YES for open data"
)
_STALLS = (TimeoutError, exceptions.ReadTimeoutError)
_DROPS = (exceptions.HTTPClientError, exceptions.IncompleteReadError, aiohttp.ClientError, ResponseParserError)
_READ_AHEAD = 2**20  # files are opened for zip directories and Parquet footers, which are small


class NoKeysError(InputError):
    """No usable S3 credentials were found."""


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def code_of(error: Exception) -> str | None:
    """Return the store's error code behind an OSError of s3fs."""
    return getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")


def _transient_fault(error: Exception) -> str | None:
    """Describe a fault that another attempt may overcome; None for any other."""
    if isinstance(answer := error.__cause__, exceptions.ClientError):
        status = answer.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        is_busy = status in retries.BUSY_STATUSES or code_of(error) == "RequestTimeout"
        return retries.busy(status) if is_busy else None
    if isinstance(error, _STALLS):
        return retries.stalled()
    if isinstance(error, exceptions.EndpointConnectionError | exceptions.ConnectTimeoutError):
        is_cut = any(isinstance(cause, ConnectionResetError | BrokenPipeError) for cause in _chain(error))
        return retries.DROPS if is_cut else retries.SILENT
    return retries.DROPS if isinstance(error, (*_DROPS, exceptions.ConnectionError, ConnectionError)) else None


def _explain(error: Exception, path: str) -> None:
    if isinstance(error, exceptions.ParamValidationError):
        raise InputError(f"{path}: is not a valid S3 address; write it as s3://BUCKET/KEY.") from error
    if isinstance(error, exceptions.BotoCoreError):
        cause = " ".join(str(error).split())
        raise NoKeysError(f"{path}: there are no usable S3 credentials ({cause}); {KEYS_REMEDY}.") from error
    if isinstance(error, PermissionError) and error.errno is None:  # s3fs names no file
        error.errno = errno.EACCES
        error.strerror = str(error)
        error.filename = path


class PatientS3(S3FileSystem):
    retries = 1  # s3fs and botocore each have loops of their own, which would multiply with ours

    async def _retried(self, path: str, request: Callable[[], Awaitable[Value]]) -> Value:
        path = f"s3://{self._strip_protocol(path)}"
        waits = retries.waits()
        while True:
            try:
                return await request()
            except InputError:
                raise
            except Exception as error:
                host = retries.host_of(self._s3.meta.endpoint_url if self._s3 else "")
                for cause in _chain(error):
                    if isinstance(cause, ssl.SSLCertVerificationError) and hasattr(cause, "verify_message"):
                        raise retries.untrusted(path, host, cause, "AWS_CA_BUNDLE") from error
                if not (fault := _transient_fault(error)):
                    _explain(error, path)
                    raise
                if (wait := next(waits, None)) is None:
                    raise retries.gave_up(path, host, fault) from error
            await asyncio.sleep(wait)

    async def _call_s3(self, method: str, *more: Any, **arguments: Any) -> Any:
        path = f"{arguments.get('Bucket', '')}/{arguments.get('Key') or arguments.get('Prefix') or ''}"
        return await self._retried(path, partial(super()._call_s3, method, *more, **arguments))

    call_s3 = sync_wrapper(_call_s3)

    async def _cat_file(self, path: str, *more: Any, **options: Any) -> bytes:
        """Retry the whole read, since the body can fail after the request has succeeded."""
        return await self._retried(path, partial(super()._cat_file, path, *more, **options))

    async def _lsdir(self, path: str, *more: Any, **options: Any) -> Any:
        """Retry listings too, which go through botocore's paginator and not through `_call_s3`."""
        return await self._retried(path, partial(super()._lsdir, path, *more, **options))

    async def _isfile(self, path: str) -> bool:
        """Let our own errors through; fsspec's version returns False on any error."""
        try:
            return bool((await self._info(path))["type"] == "file")
        except OSError:
            return False

    async def _isdir(self, path: str) -> bool:
        try:
            return bool(await super()._isdir(path))
        except PermissionError:  # some buckets let files be read, and nothing be listed
            if await self._isfile(path):
                return False
            raise

    isdir = sync_wrapper(_isdir)

    def _open(self, path: str, mode: str = "rb", *more: Any, **options: Any) -> Any:
        if mode != "rb":
            return super()._open(path, mode, *more, **options)
        return AbstractBufferedFile(self, path, block_size=_READ_AHEAD)  # which reads through `_cat_file`
