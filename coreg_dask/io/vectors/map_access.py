"""Read a map file wherever it is, with one message for whatever goes wrong."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from coreg_dask.errors import InputError
from coreg_dask.io.storage import gdal, locations
from coreg_dask.io.storage.gdal_access import LOCAL, Access, UnreadableError

Value = TypeVar("Value")
_SETTINGS = threading.Lock()  # pyogrio's are the whole process's, and two buckets may need different ones


def is_parquet(path: str) -> bool:
    return locations.suffix(path).endswith("parquet")


@contextmanager
def _over_the_network(access: Access) -> Iterator[None]:
    # One reading opens a zip many times over. So GDAL may keep what it fetched, until the next reading.
    options = access.options() | {"CPL_VSIL_CURL_NON_CACHED": ""}
    with _SETTINGS:
        pyogrio.set_gdal_config_options(options)
        pyogrio.vsi_curl_clear_cache()
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options(dict.fromkeys(options))


def read_map_file(path: str, read: Callable[[], Iterator[Value]]) -> list[Value]:
    """All that `read` yields. It may be called several times."""
    access = LOCAL if is_parquet(path) else Access.to(path)  # Arrow reads Parquet, through our own client

    def once() -> list[Value]:
        pyogrio.set_gdal_config_options({"DXF_INLINE_BLOCKS": "FALSE"})
        try:
            with _over_the_network(access) if access.url else nullcontext():
                return list(read())
        except (DataSourceError, DataLayerError, ValueError, OSError) as error:
            raise UnreadableError(gdal.cause_of(error).partition(".; ")[0]) from error

    try:
        return access.confirmed(once)
    except UnreadableError as error:
        raise InputError(f"{path}: cannot be read as a map ({error}); check that it is whole.") from error
