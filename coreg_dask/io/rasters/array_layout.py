"""Which axis of an xarray object is which, and where its pixels lie."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Grid, checked_crs, same_crs

if TYPE_CHECKING:
    import xarray as xr

_NAMES = {
    "Y": ("y", "lat", "latitude", "rlat", "northing", "row", "rows", "line", "lines", "height", "downtrack"),
    "X": ("x", "lon", "longitude", "rlon", "easting", "col", "cols", "column", "sample", "width", "crosstrack"),
    "T": ("t", "time", "date", "dates", "datetime", "year", "month", "day"),
    "band": ("band", "bands", "channel", "channels", "rgb", "rgba", "wavelength", "variable"),
}
_STANDARD_NAMES = {"Y": ("projection_y_coordinate", "latitude"), "X": ("projection_x_coordinate", "longitude")}
DEGREES = re.compile(r"degrees?_?(?:(?P<north>north|N)|east|E)")  # the units of CF's latitude and longitude
_MAX_CHANNELS = 16  # an unnamed axis this short is not the side of an image
_MAX_PIXEL_DEGREES = 0.01  # a pixel of a kilometre, which no scene with an RPC has
_SPACING_TOLERANCE = 0.25  # of a pixel; coordinates in float32 are rounded by nearly that


def _is_axis(array: xr.DataArray, dim: Hashable, axis: str) -> bool:
    coordinate = array[dim]
    return (
        str(dim).lower() in _NAMES[axis]
        or coordinate.attrs.get("axis") == axis
        or coordinate.attrs.get("standard_name") in _STANDARD_NAMES.get(axis, ())
    )


def _is_time(array: xr.DataArray, dim: Hashable) -> bool:
    times = (coordinate for coordinate in array.coords.values() if coordinate.dtype.kind == "M")
    is_dated = any(coordinate.dims == (dim,) and len(np.unique(coordinate)) > 1 for coordinate in times)
    return is_dated or _is_axis(array, dim, "T")


def time_dim(array: xr.DataArray) -> Hashable | None:
    """Return the time dimension, if any. One that is named so precedes one that merely has dates along it."""
    dims = sorted(array.dims, key=lambda dim: not _is_axis(array, dim, "T"))
    return next((dim for dim in dims if _is_time(array, dim)), None)


def spatial_dims(array: xr.DataArray, label: str) -> tuple[Hashable, Hashable]:
    y, x = (next((dim for dim in array.dims if _is_axis(array, dim, axis)), None) for axis in "YX")
    if y is not None and x is not None:
        return y, x
    dims = [dim for dim in array.dims if not (_is_axis(array, dim, "band") or _is_time(array, dim))]
    if len(dims) > 2:
        dims = [dim for dim in dims if array.sizes[dim] > 1]
    if len(dims) == 3:
        first, middle, last = (array.sizes[dim] for dim in dims)
        if first <= min(middle, last):
            dims = dims[1:]
        elif last <= _MAX_CHANNELS:
            dims = dims[:2]
    if len(dims) != 2:
        raise InputError(f"{label}: has the dimensions {dict(array.sizes)}; name its rows y, and its columns x.")
    return dims[0], dims[1]


def as_bands_rows_columns(array: xr.DataArray, label: str) -> xr.DataArray:
    """Return the array with the dimensions (band, y, x); the first may have any name."""
    if array.ndim < 2 or array.dtype.kind not in "iufb" or not array.size:
        raise InputError(f"{label}: is not a numeric image with y and x dimensions; give one that is.")
    y, x = spatial_dims(array, label)
    others = [dim for dim in array.dims if dim not in (y, x)]
    for dim in others:
        if array.sizes[dim] > 1 and _is_time(array, dim):
            raise InputError(
                f"{label}: holds {array.sizes[dim]} dates, which are no bands of one image; "
                f"give each as a scene, as list(cube.transpose('{dim}', ...)) does in Python."
            )
    array = array.squeeze([dim for dim in others if array.sizes[dim] == 1 and dim != "band"])
    if array.ndim > 3 and array.sizes.get("band") == 1:
        array = array.squeeze("band", drop=True)
    if array.ndim > 3:
        raise InputError(f"{label}: has the dimensions {array.dims}; select one date, as (band, y, x).")
    return (array if array.ndim == 3 else array.expand_dims("band")).transpose(..., y, x)


def _is_in_degrees(array: xr.DataArray, axis: int, name: str, limit: float) -> bool:
    """Return whether an axis is latitude or longitude, which CF takes for WGS 84 if there is no grid mapping."""
    coordinate = array.coords.get(array.dims[axis])
    if coordinate is None or coordinate.dtype.kind != "f":
        return False
    names = str(coordinate.name).lower(), str(coordinate.attrs.get("standard_name"))
    is_named = any(own.startswith(name) for own in names) or DEGREES.fullmatch(str(coordinate.attrs.get("units")))
    return bool(is_named and np.abs(coordinate.values).max() <= limit)


def _crs(array: xr.DataArray, label: str) -> str | None:
    from rasterio.errors import CRSError

    try:
        if crs := array.rio.crs:
            return str(crs.to_wkt())
    except CRSError as error:
        raise InputError(f"{label}: its CRS is not a known one; set it with .rio.write_crs.") from error
    for name in ("epsg", "proj:epsg", "proj:code"):
        if name in array.coords and not array[name].ndim:
            return checked_crs(str(array[name].item()), label)
    return WGS84 if _is_in_degrees(array, -2, "lat", 90) and _is_in_degrees(array, -1, "lon", 360) else None


def _attribute_transform(array: xr.DataArray) -> Affine | None:
    stated = array.attrs.get("transform")
    if stated is None or isinstance(stated, str) or len(numbers := tuple(stated)) not in (6, 9):
        return None
    return Affine(*numbers[:6])


def _stored_transform(array: xr.DataArray) -> Affine | None:
    mapping = array.coords.get(array.rio.grid_mapping)
    if mapping is not None and (text := mapping.attrs.get("GeoTransform")):
        return Affine.from_gdal(*map(float, text.split()))
    return _attribute_transform(array)


def _start_and_step(array: xr.DataArray, axis: int, label: str) -> tuple[float, float] | None:
    dim = array.dims[axis]
    if dim not in array.coords or array[dim].dtype.kind not in "iuf" or array.sizes[dim] < 2:
        return None
    values = array[dim].values.astype(float)
    step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * float(np.spacing(np.abs(array[dim].values).max()))
    if (
        not step
        or not np.abs(values - values[0] - step * np.arange(len(values))).max()
        <= _SPACING_TOLERANCE * abs(step) + rounding
    ):
        raise InputError(f"{label}: its coordinate {dim} is not evenly spaced; resample it to a regular grid.")
    return values[0], step


def _to_centres(array: xr.DataArray, x: tuple[float, float], y: tuple[float, float]) -> tuple[float, float]:
    """Return the (x, y) shift from the coordinates to the pixel centres. stackstac labels pixels by their corner."""
    stated = _attribute_transform(array)
    if stated is None or not stated.determinant:
        return 0, 0
    pixel = np.array(~stated @ (x[0], y[0]))
    # The centres of a coarsened array lie on the former corners too.
    has_its_size = "spec" in array.attrs or np.allclose(np.abs([x[1], y[1]]), np.abs([stated.a, stated.e]))
    return (stated.a / 2, stated.e / 2) if has_its_size and np.abs(pixel - pixel.round()).max() < 1e-3 else (0, 0)


def has_the_crs_of_its_rpc(array: xr.DataArray, grid: Grid) -> bool:
    """Detect the WGS 84 that newer rioxarray gives any file with an RPC or GCPs, whatever its transform's units."""
    mapping = array.coords.get(array.rio.grid_mapping)
    if mapping is not None and "gcps" in mapping.attrs:
        return True
    has_rpc = mapping is not None and "rpcs" in mapping.attrs
    return has_rpc and same_crs(grid.crs, WGS84) and abs(grid.transform.determinant) > _MAX_PIXEL_DEGREES**2


def check_place_is_known(array: xr.DataArray, grid: Grid, of_its_file: Grid, label: str) -> None:
    """Refuse a slice without coordinates: it keeps its file's transform. rioxarray gives none with an RPC."""
    has_coordinates = all(dim in array.coords for dim in spatial_dims(array, label))
    if not has_coordinates and grid.shape != of_its_file.shape and grid.transform.almost_equals(of_its_file.transform):
        raise InputError(
            f"{label}: was cut from its file, and has no coordinates that say where; cut it with .rio.isel_window, "
            "or first assign it those of rioxarray.rioxarray.affine_to_coords."
        )


def grid_of(array: xr.DataArray, label: str) -> Grid:
    """Return the grid of a (band, y, x) array. Coordinates precede a stored transform, which slicing leaves stale."""
    import rioxarray  # noqa: F401  (registers .rio)

    shape = (array.shape[1], array.shape[2])
    crs = _crs(array, label)
    stored = _stored_transform(array)
    if stored is not None and (stored.b or stored.d):
        return Grid(shape, stored, crs)
    y, x = (_start_and_step(array, axis, label) for axis in (1, 2))
    if x is None or y is None:
        return Grid(shape, stored, crs) if stored is not None and stored.determinant else Grid(shape)
    right, down = _to_centres(array, x, y)
    if crs is None and stored is None and not (x[0] % 1 or y[0] % 1):  # they count a raw scene's columns and rows
        right = down = 0.5
    transform = Affine(x[1], 0, x[0] + right - x[1] / 2, 0, y[1], y[0] + down - y[1] / 2)
    if stored is not None and transform.almost_equals(stored, abs(x[1]) * 1e-6):
        return Grid(shape, stored, crs)
    return Grid(shape, transform, crs)
