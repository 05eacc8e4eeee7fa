"""Cubes: xarray objects with a time axis, and the Zarr stores and netCDF files that hold them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry import Grid
from coreg_dask.io.rasters.array_layout import grid_of, spatial_dims, time_dim
from coreg_dask.io.rasters.band_metadata import possible_nodata
from coreg_dask.io.rasters.labelled import check_store_size, is_zarr
from coreg_dask.io.rasters.limits import check_lengths, check_lent_grid, check_raster_size
from coreg_dask.io.storage import archives, locations, store

Labelled = xr.DataArray | xr.Dataset
_CHUNK = 2048  # a default tile, for a cube that has no chunks of its own
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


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
        for array in own.values():
            check_lengths(label, array.shape if array.ndim >= 3 else ())
        first = next((array for array in own.values() if array.ndim >= 3 and time_dim(array) is not None), None)
        if first is None or not first.size:
            raise InputError(f"{label}: has no dates of an image; give one with the dimensions time, y and x.")
        time = time_dim(first)
        y, x = spatial_dims(first, label)
        shape = first.sizes[y], first.sizes[x]
        counts = (
            array.size // np.prod([array.sizes[dim] for dim in (time, y, x)])
            for array in own.values()
            if {time, y, x} <= set(array.dims)
        )
        check_raster_size(label, shape, int(max(counts)))
        check_lent_grid(label, shape)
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
        data = self.data
        coordinates = self.data.coords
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
            check_store_size(file)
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
