"""Paths and settings as GDAL wants them, from this process's own environment."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from coreg_dask.errors import DamagedError
from coreg_dask.io.storage import archives, s3, store
from coreg_dask.io.storage.aliases import alias

_SCHEMES = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_OPTIONS: dict[str, Any] = {
    "GDAL_CACHEMAX": 32 * 2**20,  # the default, a share of the machine's memory, would keep whole scenes
    "GTIFF_REPORT_COMPD_CS": "YES",
    "GDAL_NUM_THREADS": "1",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # a cut-off JPEG would otherwise read as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that shortcut reads a cut-off PNG without complaint
    "CPL_VSIL_CURL_NON_CACHED": "/vsis3/",  # a worker outlives its jobs, and an object may have been replaced
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def gdal_path(path: str) -> str:
    member = archives.split_member(path)
    if member:
        return f"/vsizip/{{{gdal_path(member[0])}}}/{member[1]}"
    scheme, separator, rest = path.partition("://")
    return _SCHEMES.get(scheme, f"/vsicurl/{scheme}://") + rest if separator else alias(path)


def access_options(path: str) -> dict[str, str]:
    """How GDAL reaches `path`. They may hold keys, so they must stay in this process."""
    if s3.is_s3(path):
        return s3.gdal_options(path)
    # A local VRT may still have its sources in a bucket.
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or ""
    return {} if "AWS_S3_ENDPOINT" in os.environ else s3.gdal_endpoint(endpoint)


class _Access(DummySession):
    """rasterio takes keys only from a session."""

    def __init__(self, path: str) -> None:
        self.credentials = access_options(path)

    def get_credential_options(self) -> dict[str, str]:
        return self.credentials


def cause_of(error: BaseException) -> str:
    """GDAL's own first complaint, on one line."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


@contextmanager
def environment(path: str = "") -> Iterator[None]:
    # Read only the wanted part of each uncompressed strip, unless that would be a request for every row.
    direct = "NO" if store.is_url(path) else "YES"
    with rasterio.Env(session=_Access(path), GTIFF_DIRECT_IO=direct, **_OPTIONS):
        yield


def variables_of(dataset: Any) -> dict[str, str]:
    """GDAL's name for each image of a file that has several, by the last part of that name."""
    names = (name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME"))
    return {name.rpartition(":")[2].lstrip("/"): name for name in names}


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """A dataset; whatever goes wrong in GDAL becomes one message that names the file."""
    file, layer = archives.split_layer(path)
    try:
        with environment(file), rasterio.open(gdal_path(file), sharing=False) as dataset:
            if layer and (name := variables_of(dataset).get(layer)):
                with rasterio.open(name, sharing=False) as variable:
                    yield variable
            else:
                yield dataset
    except RasterioError as error:
        raise DamagedError(
            f"{path}: cannot be read as a raster ({cause_of(error)}); check the path, or copy the file again."
        ) from error
