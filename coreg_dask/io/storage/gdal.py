"""Paths and settings as GDAL wants them, from this process's own environment."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from coreg_dask.errors import DamagedError
from coreg_dask.geometry import Window
from coreg_dask.io.storage import archives, locations, web
from coreg_dask.io.storage.aliases import alias
from coreg_dask.io.storage.gdal_access import LOCAL, Access, UnreadableError

Value = TypeVar("Value")
_SCHEMES = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_OPTIONS: dict[str, Any] = {
    "GDAL_CACHEMAX": 32 * 2**20,  # the default, a share of the machine's memory, would keep whole scenes
    "GTIFF_REPORT_COMPD_CS": "YES",
    "GDAL_NUM_THREADS": "1",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # a cut-off JPEG would otherwise read as grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that shortcut reads a cut-off PNG without complaint
}

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def gdal_path(path: str) -> str:
    member = archives.split_member(path)
    if member:
        return f"/vsizip/{{{gdal_path(member[0])}}}/{member[1]}"
    if not locations.is_url(path):
        return alias(path)
    scheme, _, rest = path.partition("://")
    return _SCHEMES[scheme] + rest if scheme in _SCHEMES else f"/vsicurl/{web.quoted(path)}"


class _Session(DummySession):
    """Our GDAL options as a session, since rasterio takes credentials in no other way."""

    def __init__(self, access: Access) -> None:
        self.credentials = access.options()

    def get_credential_options(self) -> dict[str, str]:
        return self.credentials


def cause_of(error: BaseException) -> str:
    """Return GDAL's first error message, on one line."""
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


@contextmanager
def environment(access: Access = LOCAL) -> Iterator[None]:
    # Read only the wanted part of each uncompressed strip, unless that would be a request for every row.
    with rasterio.Env(session=_Session(access), GTIFF_DIRECT_IO="NO" if access.url else "YES", **_OPTIONS):
        yield


def variables_of(dataset: Any) -> dict[str, str]:
    """Return GDAL's name for each subdataset, keyed by the last part of that name."""
    names = (name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME"))
    return {name.rpartition(":")[2].lstrip("/"): name for name in names}


@contextmanager
def _opened(path: str, access: Access) -> Iterator[Any]:
    file, layer = archives.split_layer(path)
    try:
        with environment(access), rasterio.open(gdal_path(file), sharing=False) as dataset:
            if layer and (name := variables_of(dataset).get(layer)):
                with rasterio.open(name, sharing=False) as variable:
                    yield variable
            else:
                yield dataset
    except RasterioError as error:
        raise UnreadableError(cause_of(error)) from error


@contextmanager
def _naming_errors(path: str) -> Iterator[None]:
    """Turn any failure of GDAL into one message that names the file."""
    try:
        yield
    except UnreadableError as error:
        raise DamagedError(
            f"{path}: cannot be read as a raster ({error}); check the path, or copy the file again."
        ) from error


def read_header(path: str, read: Callable[[Any], Value], access: Access | None = None) -> Value:
    """Return `read(dataset)`. Over the network, `read` is called several times."""
    access = access or Access.to(path)

    def once() -> Value:
        with _opened(path, access) as dataset:
            return read(dataset)

    with _naming_errors(path):
        return access.confirmed(once)


def read_windows(
    path: str, access: Access, read: Callable[[Any, Window], Value], windows: Sequence[Window]
) -> Iterator[Value]:
    """Yield `read(dataset, window)` for each window; from a disk one by one, as other threads may be waiting."""

    def in_turn() -> Iterator[Value]:
        with _opened(path, access) as dataset:
            yield from (read(dataset, window) for window in windows)

    with _naming_errors(path):
        yield from access.retried(lambda: list(in_turn())) if access.url else in_turn()
