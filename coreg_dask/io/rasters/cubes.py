"""Cubes: xarray objects with a time axis, and the Zarr stores and netCDF files that hold them."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import dask
import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry.grid import Grid
from coreg_dask.io.rasters.array_layout import grid_of, spatial_dims, time_dim
from coreg_dask.io.rasters.band_metadata import possible_nodata
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.rasters.limits import check_raster_size
from coreg_dask.io.storage import archives, locations, store

Labelled = xr.DataArray | xr.Dataset
_CHUNK = 2048  # a default tile, for a cube that has no chunks of its own
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_KEPT_ENCODING = ("grid_mapping", "units", "calendar")  # the rest describes how the input was packed


@dataclass(frozen=True, eq=False)
class Cube:
    """`images` are its variables and coordinates that have all three axes, each with time first and y and x last."""

    data: Labelled
    label: str
    images: Mapping[Hashable, xr.DataArray]
    time: Hashable
    grid: Grid

    @classmethod
    def of(cls, data: Labelled, label: str) -> Cube:
        own = {data.name: data} if isinstance(data, xr.DataArray) else {name: data[name] for name in data.data_vars}
        own |= {name: data[name] for name in data.coords if name not in own}
        first = next((array for array in own.values() if array.ndim >= 3 and time_dim(array) is not None), None)
        if first is None or not first.size:
            raise InputError(f"{label}: has no dates of an image; give one with the dimensions time, y and x.")
        time, (y, x) = time_dim(first), spatial_dims(first, label)
        check_raster_size(label, (first.sizes[y], first.sizes[x]), 1)
        images = {
            name: (array if array.chunks else array.chunk({time: 1, y: _CHUNK, x: _CHUNK})).transpose(time, ..., y, x)
            for name, array in own.items()
            if {time, y, x} <= set(array.dims) and array.dtype.kind in "iufb"
        }
        if not images:
            raise InputError(f"{label}: holds no real numbers; convert it to amplitude first.")
        return cls(data, label, images, time, _grid(data, next(iter(images.values())), label))

    @property
    def times(self) -> np.ndarray:
        return np.asarray(self.data[self.time].values)

    @property
    def has_one_image(self) -> bool:
        return len(self.images.keys() - set(self.data.coords)) == 1

    def with_images(self, images: Mapping[Hashable, xr.Variable]) -> Labelled:
        """In place of its own, and with their axes in the order that those had."""
        data, coordinates = self.data, self.data.coords
        data = data.assign_coords(
            {name: images[name].transpose(*data[name].dims) for name in images if name in coordinates}
        )
        if isinstance(data, xr.Dataset):
            return data.assign(
                {name: images[name].transpose(*data[name].dims) for name in images if name not in coordinates}
            )
        own = images[data.name].transpose(*data.dims)
        return data.copy(data=own.data).drop_attrs(deep=False).assign_attrs(own.attrs)

    @cached_property
    def layers(self) -> dict[str, xr.DataArray]:
        """Each single band as (time, y, x), by the name of its variable or its band."""
        layers = {}
        for name, image in self.images.items():
            names = layer_names(image, name, is_alone=self.has_one_image)
            for place in np.ndindex(names.shape):
                layers[str(names[place])] = image[(slice(None), *place)]
        return layers


def layer_names(image: xr.DataArray, name: Hashable, *, is_alone: bool) -> np.ndarray:
    """Along the axes between time and y."""
    others = image.dims[1:-2]
    names = np.empty(image.shape[1:-2], object)
    for place in np.ndindex(names.shape):
        labels = [
            str(image[dim].values[at]) if dim in image.coords else str(at + 1)
            for dim, at in zip(others, place, strict=True)
        ]
        names[place] = " ".join(labels if labels and is_alone else [str(name or "image"), *labels])
    return names


def declared_nodata(image: xr.DataArray) -> float | None:
    return None if image.dtype.kind == "b" else possible_nodata(image.rio.nodata, image.dtype)


def _grid(data: Labelled, image: xr.DataArray, label: str) -> Grid:
    """A Dataset may hold the CRS in an attribute or a variable of its own."""
    plane = image[(0,) * (image.ndim - 2)].assign_attrs({**data.attrs, **image.attrs})
    mapping = image.encoding.get("grid_mapping") or image.attrs.get("grid_mapping") or "spatial_ref"
    if isinstance(data, xr.Dataset) and mapping in data.data_vars:
        plane = plane.assign_coords({mapping: ((), 0, data[mapping].attrs)})
    return grid_of(plane.expand_dims("one band"), label)


def is_cube_file(path: str) -> bool:
    return locations.suffix(path) in (".zarr", *_NETCDF_SUFFIXES)


def open_cube(path: str) -> xr.Dataset:
    """With the numbers as they are stored. After a `#`, the path may name one variable."""
    file, variable = archives.split_layer(path)
    if not store.exists(file):
        raise InputError(f"{path}: no such file or folder; check the path.")
    options: dict[str, Any] = {"mask_and_scale": False, "decode_coords": "all"}
    try:
        if is_zarr(file):
            cube = xr.open_zarr(store.for_zarr(file), consolidated=False, **options)
        else:
            cube = xr.open_dataset(
                store.filesystem(file).open(file, "rb") if locations.is_url(file) else file, **options
            )
    except (OSError, ValueError, KeyError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise DamagedError(f"{path}: cannot be read as a cube in Zarr or netCDF ({cause}); check the path.") from error
    if variable and variable not in cube.data_vars:
        raise InputError(f"{path}: has no such variable; name one of {', '.join(map(str, cube.data_vars))}.")
    return cube[[variable]] if variable else cube


def check_free_for_a_cube(path: str) -> None:
    if not is_cube_file(path):
        raise InputError(f"{path}: the output is a cube; give --out a name that ends in .zarr or .nc.")
    if store.size_of(path) is not None:
        raise InputError(f"{path}: exists, and is not overwritten; delete it, or choose another --out.")


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Any that is neither text nor numbers becomes text, as stackstac's `spec` does."""
    stored = {}
    for key, value in attributes.items():
        value = list(value[:6]) if isinstance(value, Affine) else value
        is_listed = isinstance(value, list | tuple) and all(isinstance(item, Real) for item in value)
        is_plain = isinstance(value, str | Real | np.ndarray) and not isinstance(value, bool)
        stored[str(key)] = value if is_listed or is_plain else str(value)
    return stored


def _storable(cube: Labelled, *, is_zarr: bool) -> xr.Dataset:
    dataset = (cube.to_dataset(name=cube.name or "image") if isinstance(cube, xr.DataArray) else cube).copy()
    objects = {
        name: own for name, own in dataset.coords.items() if own.dtype.kind == "O" and name not in dataset.indexes
    }
    dataset = dataset.assign_coords(
        {name: own.copy(data=np.vectorize(str, [object])(own.values)) for name, own in objects.items()}
    )
    dataset.attrs = _storable_attributes(dataset.attrs)
    for variable in dataset.variables.values():
        variable.attrs = _storable_attributes(variable.attrs)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _KEPT_ENCODING}
        if variable.ndim >= 3 and not is_zarr:
            variable.encoding |= {"zlib": True, "complevel": 1}
    for variable in (variable for variable in dataset.variables.values() if variable.chunks):
        variable.data = variable.data.rechunk(variable.data.chunksize)  # Zarr's are all of one size
    return dataset


def write_cube(cube: Labelled, path: str, **computing: Any) -> None:
    """Whole or not at all. `computing` is for `dask.compute`, and counts for Zarr; netCDF is written from here."""
    if locations.suffix(path) != ".zarr":
        with tempfile.TemporaryDirectory() as folder, store.writing(path), dask.config.set(scheduler="threads"):
            local = os.path.join(folder, "cube.nc")
            _storable(cube, is_zarr=False).to_netcdf(local, engine="h5netcdf")
            store.move_in(local, path)
        return
    draft = path if locations.is_url(path) else f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with store.writing(path):
            _storable(cube, is_zarr=True).to_zarr(store.for_zarr(draft), zarr_format=2, compute=False).compute(
                **computing
            )
            if draft != path:
                store.remove_if_empty(path)
                store.replace(draft, path)
    except BaseException:
        store.remove(draft)
        raise
