"""Write a cube to Zarr or netCDF. It is drafted beside its place, and opens there only once it is whole."""

from __future__ import annotations

import io
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import dask
import numpy as np
import xarray as xr
from affine import Affine
from dask.system import CPU_COUNT

from coreg_dask.errors import InputError
from coreg_dask.io.rasters.cubes import Labelled, is_cube_file
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import private_folder_beside
from coreg_dask.job.lock import lock_folder, locked

_KEPT_ENCODING = ("grid_mapping", "units", "calendar")  # the rest describes how the input was packed
_GROUP = ".zgroup"  # without it, no reader takes the other files for a store
_PUBLISHING = "publishing"  # while this file exists, whatever lies at the output is ours


def _check_free(path: str) -> None:
    if store.size_of(path) is not None:
        raise InputError(f"{path}: exists, and is not overwritten; delete it, or choose another --out.")


def _undo_what_was_cut_off(path: str) -> None:
    private = private_folder_beside(path)
    if store.exists(locations.join(private, _PUBLISHING)) and not store.exists(locations.join(path, _GROUP)):
        store.remove(path)
    store.remove(locations.join(private, _PUBLISHING))
    store.remove(locations.join(private, "drafts"))


@contextmanager
def reserved(path: str) -> Iterator[None]:
    """Keep other jobs off the output, which must not exist yet, and clear away what a killed one left."""
    if not is_cube_file(path):
        raise InputError(f"{path}: the output is a cube; give --out a name that ends in .zarr or .nc.")
    private = private_folder_beside(path)
    try:
        with locked(lock_folder(private), path):
            _undo_what_was_cut_off(path)
            _check_free(path)
            try:
                yield
            finally:
                with suppress(OSError, InputError):  # the job's own error matters more
                    _undo_what_was_cut_off(path)
    finally:
        with suppress(OSError, InputError):
            store.remove_if_without_files(private)


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes that a file can hold. Any but text and numbers, such as stackstac's `spec`, becomes text."""
    stored = {}
    for key, value in attributes.items():
        value = list(value[:6]) if isinstance(value, Affine) else value
        is_listed = isinstance(value, list | tuple) and all(isinstance(item, Real) for item in value)
        is_plain = isinstance(value, str | Real | np.ndarray) and not isinstance(value, bool)
        stored[str(key)] = value if is_listed or is_plain else str(value)
    return stored


def _storable(cube: Labelled, *, is_zarr: bool) -> xr.Dataset:
    dataset = (cube.to_dataset(name=cube.name or "image") if isinstance(cube, xr.DataArray) else cube).copy()
    as_text = np.vectorize(str, [object])
    objects = [name for name, own in dataset.coords.items() if own.dtype.kind == "O" and name not in dataset.indexes]
    texts = {name: dataset[name].copy(data=as_text(dataset[name].values)) for name in objects}
    dataset = dataset.assign_coords(texts)
    dataset.attrs = _storable_attributes(dataset.attrs)
    for variable in dataset.variables.values():
        variable.attrs = _storable_attributes(variable.attrs)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _KEPT_ENCODING}
        if variable.ndim >= 3 and not is_zarr:
            variable.encoding |= {"zlib": True, "complevel": 1}
    for variable in (variable for variable in dataset.variables.values() if variable.chunks):
        variable.data = variable.data.rechunk(variable.data.chunksize)  # Zarr needs chunks of one size
    return dataset


class _FileForHdf5(io.FileIO):
    """A file that hides write errors from HDF5, which would crash, and raises them when it is closed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.error:
            raise self.error


def _write_netcdf(cube: Labelled, draft: str, path: str, pool: ThreadPoolExecutor) -> None:
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="threads", pool=pool):
        local = os.path.join(folder, "cube.nc") if locations.is_url(draft) else draft
        os.makedirs(os.path.dirname(local), exist_ok=True)
        with _FileForHdf5(local, "w+") as file:
            _storable(cube, is_zarr=False).to_netcdf(file, engine="h5netcdf")
        _check_free(path)
        store.move_in(local, path)


def _publish_zarr(draft: str, path: str) -> None:
    _check_free(path)
    if not locations.is_url(path):
        store.remove_if_empty(path)
        store.replace(draft, path)
        return

    def copy(name: str) -> None:
        store.copy(locations.join(draft, name), locations.join(path, name))

    store.write_bytes(locations.join(private_folder_beside(path), _PUBLISHING), b"")
    names = list(store.sizes(draft))
    chunks = [name for name in names if not locations.name(name).startswith(".")]
    for step in (chunks, sorted({*names} - {*chunks, _GROUP}), [_GROUP]):
        list(store.for_each(path, copy, step))


def write_cube(cube: Labelled, path: str, client: Any = None, workers: int | None = None) -> None:
    """Write to a path that is `reserved`. A netCDF file is written by this process, even with a `client`."""
    # Tasks of a killed job may still be running, so each draft has a name of its own.
    draft = locations.join(private_folder_beside(path), "drafts", uuid.uuid4().hex[:8])
    # Dask raises a task's error while others still write. Leaving the pool waits for them, before the draft is deleted.
    with store.writing(path), ThreadPoolExecutor(workers or CPU_COUNT) as pool:
        if locations.suffix(path) != ".zarr":
            _write_netcdf(cube, draft, path, pool)
            return
        writes = _storable(cube, is_zarr=True).to_zarr(store.for_zarr(draft), zarr_format=2, compute=False)
        writes.compute(scheduler=client or pool)
        _publish_zarr(draft, path)
