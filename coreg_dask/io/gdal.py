"""Paths and settings as GDAL wants them, from this process's own environment."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from coreg_dask.errors import InputError
from coreg_dask.io import archives

_SCHEMES = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_OPTIONS: dict[str, Any] = {
    "GDAL_CACHEMAX": 32 * 2**20,  # the default, a share of the machine's memory, would keep whole scenes
    "GTIFF_DIRECT_IO": "YES",  # read only the wanted part of each uncompressed strip
    "GTIFF_REPORT_COMPD_CS": "YES",
    "GDAL_NUM_THREADS": "1",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # a cut-off JPEG would otherwise read as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that shortcut reads a cut-off PNG without complaint
    "CPL_VSIL_CURL_NON_CACHED": "/vsis3/",
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def gdal_path(path: str) -> str:
    member = archives.split_member(path)
    if member:
        return f"/vsizip/{{{gdal_path(member[0])}}}/{member[1]}"
    scheme, separator, rest = path.partition("://")
    return _SCHEMES.get(scheme, f"/vsicurl/{scheme}://") + rest if separator else path


def endpoint_options() -> dict[str, str]:
    """GDAL's spelling of the S3 endpoint that the AWS libraries take from AWS_ENDPOINT_URL."""
    url = urlsplit(os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or "")
    if not url.netloc or "AWS_S3_ENDPOINT" in os.environ:
        return {}
    secure = "YES" if url.scheme == "https" else "NO"
    return {"AWS_S3_ENDPOINT": url.netloc, "AWS_HTTPS": secure, "AWS_VIRTUAL_HOSTING": "FALSE"}


def cause_of(error: BaseException) -> str:
    """GDAL's own first complaint, on one line."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


@contextmanager
def environment() -> Iterator[None]:
    with rasterio.Env(session=DummySession(), **_OPTIONS, **endpoint_options()):
        yield


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """A dataset; whatever goes wrong in GDAL becomes one message that names the file."""
    try:
        with environment(), rasterio.open(gdal_path(path), sharing=False) as dataset:
            yield dataset
    except RasterioError as error:
        raise InputError(
            f"{path}: cannot be read as a raster ({cause_of(error)}); check the path, or copy the file again."
        ) from error
