"""xarray objects, and the Zarr stores that hold them, as Rasters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import IDENTITY, Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, blank, padded
from coreg_dask.io.rasters.bad_bands import bad_bands, find_flags
from coreg_dask.io.rasters.limits import check_raster_size
from coreg_dask.io.storage import store

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class ArrayRaster:
    """A (band, y, x) NumPy, Dask or lazily indexed array."""

    values: Any
    grid: Grid
    bands: Bands
    signature: str = ""
    store: str = ""  # the Zarr store that it lies in, if any

    @property
    def is_lazy(self) -> bool:
        return hasattr(self.values, "dask")

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        try:
            stored = np.asarray(self.values[:, *inside.slices])
        except (RuntimeError, ValueError) as error:  # what Zarr's codecs raise
            if not self.store:
                raise
            raise DamagedError(f"{self.store}: has a chunk that cannot be read ({error}); copy it again.") from error
        return padded(self.bands.decode(stored), inside, window)


def _spatial_dims(array: xr.DataArray) -> tuple[Any, Any]:
    from rioxarray.exceptions import MissingSpatialDimensionError

    try:
        return array.rio.y_dim, array.rio.x_dim
    except MissingSpatialDimensionError:
        return array.dims[-2], array.dims[-1]


def _grid(array: xr.DataArray, y: Any, x: Any) -> Grid:
    shape, array = (array.sizes[y], array.sizes[x]), array.rio.set_spatial_dims(x, y)
    if array.rio.crs is None:
        return Grid(shape, IDENTITY)
    transform = array.rio.transform()
    if transform.is_rectilinear and x in array.coords and y in array.coords and min(shape) > 1:
        # Slicing changes the coordinates but not the stored transform, so they have the last word.
        (x0, dx), (y0, dy) = ((float(c[0]), float(c[-1] - c[0]) / (len(c) - 1)) for c in (array[x], array[y]))
        from_coordinates = Affine(dx, 0, x0 - dx / 2, 0, dy, y0 - dy / 2)
        if not from_coordinates.almost_equals(transform, abs(dx) * 1e-6):
            transform = from_coordinates
    return Grid(shape, transform, array.rio.crs.to_wkt())


def _band_names(array: xr.DataArray) -> tuple[str, ...]:
    labels = array.coords.get(array.dims[0])
    if labels is not None and labels.dtype.kind in "OUT":
        return tuple(str(label) for label in labels.values)
    return ("",) * len(array)


def array_raster(array: xr.DataArray, label: str) -> ArrayRaster:
    """Accepts (y, x) with at most one other dimension longer than one, in any order."""
    import rioxarray  # noqa: F401  (registers .rio)

    if array.ndim < 2 or array.dtype.kind not in "iufb":
        raise InputError(f"{label}: is not a numeric image with y and x dimensions; give one that is.")
    y, x = _spatial_dims(array)
    grid, nodata = _grid(array, y, x), array.rio.nodata
    others = [dim for dim in array.dims if dim not in (y, x)]
    array = array.squeeze([dim for dim in others if array.sizes[dim] == 1 and dim != "band"], drop=True)
    if array.ndim > 3:
        raise InputError(f"{label}: has the dimensions {array.dims}; select one date, as (band, y, x).")
    array = (array if array.ndim == 3 else array.expand_dims("band")).transpose(..., y, x)
    check_raster_size(label, grid.shape, len(array))
    array = array.astype("uint8") if array.dtype.kind == "b" else array
    bad = bad_bands(find_flags(array.attrs | dict(array.coords)), len(array))
    bands = Bands(_band_names(array), array.dtype.name, None if nodata is None else float(nodata), bad=bad)
    return ArrayRaster(array.data if array.chunks else array.variable, grid, bands)


def is_zarr(path: str) -> bool:
    return path.lower().endswith(".zarr")


def open_zarr_raster(path: str, time: int | None = None) -> ArrayRaster:
    import xarray as xr

    if not store.exists(path):
        raise InputError(f"{path}: no such file or folder; check the path.")
    try:
        dataset = xr.open_zarr(path, chunks=None, mask_and_scale=False, decode_coords="all", consolidated=False)
    except (OSError, ValueError, KeyError) as error:
        raise DamagedError(f"{path}: cannot be read as an xarray Zarr store ({error}); check the path.") from error
    images = [variable for variable in dataset.data_vars.values() if variable.ndim >= 2]
    if len(images) != 1:
        raise InputError(f"{path}: holds {len(images)} images instead of one; pass the DataArray from Python.")
    image = images[0] if time is None else images[0].isel(time=time)
    if "spatial_ref" in dataset.data_vars:
        image = image.assign_coords(spatial_ref=dataset["spatial_ref"])
    raster = array_raster(image, path)  # first, since the store of an oversized one takes long to list
    return replace(raster, store=path, signature=str((time, store.signature(path))))
