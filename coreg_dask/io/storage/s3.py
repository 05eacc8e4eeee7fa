"""S3 credentials for s3fs, Zarr and GDAL alike, and the requests that fsspec does not offer."""

import os
import re
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from fsspec.asyn import sync

from coreg_dask.errors import InputError
from coreg_dask.io.storage import retries

_BAD_KEYS = ("InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken")
_MAX_KEYS = 1000  # in one request to delete


def is_s3(path: str) -> bool:
    return path.startswith("s3://")


def _bucket(path: str) -> str:
    return path.removeprefix("s3://").partition("/")[0]


def _is_on(variable: str) -> bool:
    """Return whether an environment variable is on, as GDAL reads a switch."""
    return os.environ.get(variable, "").strip().upper() not in ("", "NO", "FALSE", "OFF", "0")


def _client(*, signed: bool, asynchronous: bool = False) -> Any:
    from coreg_dask.io.storage.s3_client import PatientS3

    if (bundle := os.environ.get("AWS_CA_BUNDLE")) and not os.path.isfile(bundle):
        raise InputError(f"{bundle}: no such file; correct AWS_CA_BUNDLE.")
    seconds = retries.stall_seconds()
    options: dict[str, Any] = {
        "config_kwargs": {"connect_timeout": seconds, "read_timeout": seconds, "retries": {"total_max_attempts": 1}},
        "use_listings_cache": False,  # other processes write to the same prefixes
        "max_concurrency": 1,  # with more, s3fs asks for each object's size before it reads it
    }
    if not signed:
        options["anon"] = True
    elif _is_on("AWS_REQUEST_PAYER"):
        options |= {"requester_pays": True, "s3_additional_kwargs": {"RequestPayer": "requester"}}
    # fsspec looks its own settings up by the protocol, so FSSPEC_S3 still applies.
    return PatientS3(asynchronous=asynchronous, **options)


def _refusal(bucket: str, *, signed: bool) -> str | None:
    """Return the store's error code if the bucket cannot be listed."""
    from coreg_dask.io.storage.s3_client import code_of

    try:
        _client(signed=signed).call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
    except OSError as error:
        if (code := code_of(error)) == "NoSuchBucket":
            raise InputError(
                f"s3://{bucket}: no such bucket; create it, or check its name and AWS_ENDPOINT_URL."
            ) from error
        return code or "refused"
    return None


@cache
def _check_keys(bucket: str) -> None:
    """Refuse a wrong key or bucket, once per process; fsspec would report either as a missing file."""
    from coreg_dask.io.storage.s3_client import KEYS_REMEDY

    # Any other refusal may be a policy that allows only some prefixes.
    if (code := _refusal(bucket, signed=True)) in _BAD_KEYS:
        raise InputError(f"s3://{bucket}: the store refuses these credentials ({code}); {KEYS_REMEDY}.")


@cache
def _is_open_to_all(bucket: str) -> bool:
    """Return whether to read unsigned: anyone may list the bucket, or our keys, if any, cannot list it either."""
    from coreg_dask.io.storage.s3_client import NoKeysError

    try:
        return not _refusal(bucket, signed=False) or bool(_refusal(bucket, signed=True))
    except NoKeysError:
        return True


def filesystem(path: str, *, to_write: bool = False, asynchronous: bool = False) -> Any:
    """Return an S3 client. With AWS_NO_SIGN_REQUEST, only private buckets and writing use credentials."""
    signed = to_write or not (_is_on("AWS_NO_SIGN_REQUEST") and _is_open_to_all(_bucket(path)))
    if signed:
        _check_keys(_bucket(path))
    return _client(signed=signed, asynchronous=asynchronous)


def call(path: str, operation: str, **arguments: Any) -> Any:
    """Send a request about the object at `path`, with the credentials for writing."""
    system = filesystem(path, to_write=True)
    return system.call_s3(operation, Bucket=_bucket(path), Key=system.split_path(path)[1], **arguments)


def starting_with(start: str) -> list[str]:
    """Return the files of one folder whose paths have this prefix, without listing all the others."""
    system = filesystem(start)
    request = {"Prefix": system.split_path(start)[1], "Delimiter": "/"}
    found: list[str] = []
    while True:
        page = system.call_s3("list_objects_v2", Bucket=_bucket(start), **request)
        found += [f"s3://{_bucket(start)}/{entry['Key']}" for entry in page.get("Contents", ())]
        if not page.get("NextContinuationToken"):
            return found
        request["ContinuationToken"] = page["NextContinuationToken"]


def remove(path: str) -> None:
    """Delete an object or a prefix. s3fs's `rm` takes `run[1]` for a pattern, and would delete `run1`."""
    system = filesystem(path, to_write=True)
    keys = [{"Key": name.partition("/")[2]} for name in system.find(path)]
    for first in range(0, len(keys), _MAX_KEYS):
        batch = {"Objects": keys[first : first + _MAX_KEYS], "Quiet": True}
        for refusal in system.call_s3("delete_objects", Bucket=_bucket(path), Delete=batch).get("Errors", ()):
            raise InputError(
                f"s3://{_bucket(path)}/{refusal['Key']}: cannot be deleted ({refusal['Code']}); "
                "allow s3:DeleteObject on the output folder."
            )


def unfinished_uploads(path: str) -> list[str]:
    system = filesystem(path, to_write=True)
    key = system.split_path(path)[1]
    uploads = system.call_s3("list_multipart_uploads", Bucket=_bucket(path), Prefix=key).get("Uploads", ())
    return [upload["UploadId"] for upload in uploads if upload["Key"] == key]


async def _keys(system: Any) -> tuple[str | None, ...]:
    """Return the current key, secret and token. botocore renews a role's before they expire, so none is cached."""
    if system.anon or system.key:
        return system.key, system.secret, system.token
    credentials = await system.session.get_credentials()
    return tuple(await credentials.get_frozen_credentials())[:3]


def _gdal_endpoint(url: str) -> dict[str, str]:
    parts = urlsplit(url)
    if not parts.netloc or re.fullmatch(r"s3(\.[a-z0-9-]+)?\.amazonaws\.com", parts.netloc):  # GDAL's default
        return {}
    secure = "YES" if parts.scheme == "https" else "NO"
    return {"AWS_S3_ENDPOINT": parts.netloc, "AWS_HTTPS": secure, "AWS_VIRTUAL_HOSTING": "FALSE"}


def gdal_options(path: str) -> dict[str, str]:
    """Return s3fs's endpoint and credentials as GDAL options. GDAL itself knows fewer kinds of profile and role."""
    system = filesystem(path)
    client = system.s3.meta
    key, secret, token = sync(system.loop, _keys, system)
    options = _gdal_endpoint(client.endpoint_url) | {
        "AWS_REGION": "us-east-1" if client.region_name in (None, "aws-global") else client.region_name,
        "AWS_NO_SIGN_REQUEST": "YES" if system.anon else "NO",
        "AWS_REQUEST_PAYER": "requester" if system.req_kw else "",
        "AWS_ACCESS_KEY_ID": key or "",
        "AWS_SECRET_ACCESS_KEY": secret or "",
        "AWS_SESSION_TOKEN": token or "",
    }
    if bundle := system.session.get_config_variable("ca_bundle"):
        options["GDAL_CURL_CA_BUNDLE"] = bundle
    return options
