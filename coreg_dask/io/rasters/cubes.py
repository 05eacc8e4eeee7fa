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
from coreg_dask.io.rasters.limits import check_lengths, check_output_grid, check_raster_size
from coreg_dask.io.storage import archives, locations, store

Labelled = xr.DataArray | xr.Dataset
_CHUNK = 2048  # a default tile, for a cube that has no chunks of its own
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


@dataclass(frozen=True, eq=False)
class Cube:
    """A time series of images. `images` are its variables and coordinates on all three axes, as (time, ..., y, x)."""

    data: Labelled
    label: str
    images: Mapping[Hashable, xr.DataArray]
    time: Hashable
    grid: Grid

    @classmethod
    def of(cls, data: Labelled, label: str) -> Cube:
        arrays = {data.name: data} if isinstance(data, xr.DataArray) else {name: data[name] for name in data.data_vars}
        arrays |= {name: data[name] for name in data.coords if name not in arrays}
        for array in arrays.values():
            check_lengths(label, array.shape if array.ndim >= 3 else ())
        first = next((array for array in arrays.values() if array.ndim >= 3 and time_dim(array) is not None), None)
        if first is None or not first.size:
            raise InputError(f"{label}: has no dates of an image; give one with the dimensions time, y and x.")
        time = time_dim(first)
        y, x = spatial_dims(first, label)
        shape = first.sizes[y], first.sizes[x]
        series = {name: array for name, array in arrays.items() if {time, y, x} <= set(array.dims)}
        band_counts = (array.size // np.prod([array.sizes[dim] for dim in (time, y, x)]) for array in series.values())
        check_raster_size(label, shape, int(max(band_counts)))
        check_output_grid(label, shape)
        images = {
            name: (array if array.chunks else array.chunk({time: 1, y: _CHUNK, x: _CHUNK})).transpose(time, ..., y, x)
            for name, array in series.items()
            if array.dtype.kind in "iufb"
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
        """Return the data with `images` in place of its own, each in the axis order of the one it replaces."""
        coords = {name: images[name].transpose(*self.data[name].dims) for name in images if name in self.data.coords}
        data = self.data.assign_coords(coords)
        if isinstance(data, xr.Dataset):
            variables = {name: images[name].transpose(*data[name].dims) for name in images if name not in coords}
            return data.assign(variables)
        own = images[data.name].transpose(*data.dims)
        return data.copy(data=own.data).drop_attrs(deep=False).assign_attrs(own.attrs)

    @cached_property
    def layers(self) -> dict[str, xr.DataArray]:
        """Each single band as (time, y, x), by the name of its variable or its band."""
        layers = {}
        for name, image in self.images.items():
            names = layer_names(image, name, is_alone=self.has_one_image)
            for index in np.ndindex(names.shape):
                layers[str(names[index])] = image[(slice(None), *index)]
        return layers


def layer_names(image: xr.DataArray, name: Hashable, *, is_alone: bool) -> np.ndarray:
    """Return the name of each band of an image, as an array over the axes between time and y."""
    others = image.dims[1:-2]
    names = np.empty(image.shape[1:-2], object)
    for index in np.ndindex(names.shape):
        labels = [
            str(image[dim].values[at]) if dim in image.coords else str(at + 1)
            for dim, at in zip(others, index, strict=True)
        ]
        names[index] = " ".join(labels if labels and is_alone else [str(name or "image"), *labels])
    return names


def declared_nodata(image: xr.DataArray) -> float | None:
    return None if image.dtype.kind == "b" else possible_nodata(image.rio.nodata, image.dtype)


def _grid(data: Labelled, image: xr.DataArray, label: str) -> Grid:
    """Return the grid of a cube's image. A Dataset may hold the CRS in an attribute or a variable of its own."""
    plane = image[(0,) * (image.ndim - 2)].assign_attrs({**data.attrs, **image.attrs})
    mapping = image.encoding.get("grid_mapping") or image.attrs.get("grid_mapping") or "spatial_ref"
    if isinstance(data, xr.Dataset) and mapping in data.data_vars:
        plane = plane.assign_coords({mapping: ((), 0, data[mapping].attrs)})
    return grid_of(plane.expand_dims("one band"), label)


def is_cube_file(path: str) -> bool:
    return locations.suffix(path) in (".zarr", *_NETCDF_SUFFIXES)


def open_cube(path: str) -> xr.Dataset:
    """Open a cube without masking or scaling its values. After a `#`, the path may name one variable."""
    file, variable = archives.split_layer(path)
    if not store.exists(file):
        raise InputError(f"{path}: no such file or folder; check the path.")
    options: dict[str, Any] = {"mask_and_scale": False, "decode_coords": "all"}
    try:
        if is_zarr(file):
            check_store_size(file)
            cube = xr.open_zarr(store.for_zarr(file), consolidated=False, **options)
        else:
            source = store.filesystem(file).open(file, "rb") if locations.is_url(file) else file
            cube = xr.open_dataset(source, **options)
    except (OSError, ValueError, KeyError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise DamagedError(f"{path}: cannot be read as a cube in Zarr or netCDF ({cause}); check the path.") from error
    if variable and variable not in cube.data_vars:
        raise InputError(f"{path}: has no such variable; name one of {', '.join(map(str, cube.data_vars))}.")
    return cube[[variable]] if variable else cube
