"""What is particular to S3: whether a bucket answers, bulk deletion, and s3fs's identity in GDAL's words."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import fsspec
from fsspec.asyn import sync

from coreg_dask.errors import InputError

_BAD_KEYS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken")
_KEYS_REMEDY = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_MOST_KEYS = 1000  # in one request to delete


def is_s3(path: str) -> bool:
    return path.startswith("s3://")


def _bucket(path: str) -> str:
    return path.removeprefix("s3://").partition("/")[0]


@contextmanager
def reaching(path: str) -> Iterator[None]:
    """s3fs turns the store's answers into OSError, but lets through the failures to get an answer at all."""
    if not is_s3(path):
        yield
        return
    from botocore import exceptions

    try:
        yield
    except (exceptions.ConnectionError, exceptions.HTTPClientError) as error:
        host = urlsplit(error.kwargs.get("endpoint_url", "")).netloc.rpartition("@")[2] or "the object store"
        raise InputError(f"{path}: {host} does not answer; check AWS_ENDPOINT_URL and the network.") from error
    except exceptions.ParamValidationError as error:
        raise InputError(f"{path}: is not a valid S3 address; write it as s3://BUCKET/KEY.") from error
    except exceptions.BotoCoreError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: there are no usable S3 credentials ({cause}); {_KEYS_REMEDY}.") from error


def _filesystem() -> Any:
    # Other processes write to the same prefixes, so listings must not be remembered.
    return fsspec.filesystem("s3", use_listings_cache=False)


@cache
def _check_bucket(bucket: str) -> None:
    """Once per process, because fsspec would report a wrong key or a wrong bucket as a missing file."""
    system, url = _filesystem(), f"s3://{bucket}"
    try:
        with reaching(url):
            system.call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
    except OSError as error:
        code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
        if code == "NoSuchBucket":
            raise InputError(f"{url}: no such bucket; create it, or check its name and AWS_ENDPOINT_URL.") from error
        if code in _BAD_KEYS:
            raise InputError(f"{url}: the store refuses these credentials ({code}); {_KEYS_REMEDY}.") from error
        # Anything else may be a policy that allows only some prefixes.


def filesystem(path: str) -> Any:
    _check_bucket(_bucket(path))
    return _filesystem()


def call(path: str, operation: str, **arguments: Any) -> Any:
    """A request about the object at `path`."""
    system = filesystem(path)
    return system.call_s3(operation, Bucket=_bucket(path), Key=system.split_path(path)[1], **arguments)


def remove(path: str) -> None:
    """Not s3fs's `rm`, which takes `run[1]` for a pattern and would delete `run1`."""
    system = filesystem(path)
    keys = [{"Key": name.partition("/")[2]} for name in system.find(path)]
    for first in range(0, len(keys), _MOST_KEYS):
        batch = {"Objects": keys[first : first + _MOST_KEYS], "Quiet": True}
        for refusal in system.call_s3("delete_objects", Bucket=_bucket(path), Delete=batch).get("Errors", ()):
            raise InputError(
                f"s3://{_bucket(path)}/{refusal['Key']}: cannot be deleted ({refusal['Code']}); "
                "allow s3:DeleteObject on the output folder."
            )


def unfinished_uploads(path: str) -> list[str]:
    system = filesystem(path)
    key = system.split_path(path)[1]
    uploads = system.call_s3("list_multipart_uploads", Bucket=_bucket(path), Prefix=key).get("Uploads", ())
    return [upload["UploadId"] for upload in uploads if upload["Key"] == key]


async def _keys(system: Any) -> tuple[str | None, ...]:
    """Asked for each time: botocore renews a role's keys before they expire."""
    if system.anon or system.key:
        return system.key, system.secret, system.token
    credentials = await system.session.get_credentials()
    return tuple(await credentials.get_frozen_credentials())[:3]


def gdal_endpoint(url: str) -> dict[str, str]:
    parts = urlsplit(url)
    if not parts.netloc or re.fullmatch(r"s3(\.[a-z0-9-]+)?\.amazonaws\.com", parts.netloc):  # GDAL's default
        return {}
    secure = "YES" if parts.scheme == "https" else "NO"
    return {"AWS_S3_ENDPOINT": parts.netloc, "AWS_HTTPS": secure, "AWS_VIRTUAL_HOSTING": "FALSE"}


def gdal_options(path: str) -> dict[str, str]:
    """The endpoint and keys that s3fs found. GDAL's own search knows fewer kinds of profile and role."""
    system = filesystem(path)
    with reaching(path):
        client = system.s3.meta
        key, secret, token = sync(system.loop, _keys, system)
    return gdal_endpoint(client.endpoint_url) | {
        "AWS_REGION": "us-east-1" if client.region_name in (None, "aws-global") else client.region_name,
        "AWS_NO_SIGN_REQUEST": "YES" if system.anon else "NO",
        "AWS_ACCESS_KEY_ID": key or "",
        "AWS_SECRET_ACCESS_KEY": secret or "",
        "AWS_SESSION_TOKEN": token or "",
    }
