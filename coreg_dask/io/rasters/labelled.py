"""xarray objects, and the Zarr stores that hold them, as Rasters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coreg_dask.errors import DamagedError, InputError, suppress_input_error
from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands, Label
from coreg_dask.imaging.fill import without_fill
from coreg_dask.imaging.raster import Raster, blank, padded
from coreg_dask.io.rasters.array_layout import as_bands_rows_columns, grid_of, has_the_crs_of_its_rpc
from coreg_dask.io.rasters.band_metadata import bad_bands, carried_tags, find_flags, possible_nodata
from coreg_dask.io.rasters.limits import check_lengths, check_raster_size
from coreg_dask.io.rasters.raster_file import RasterFile, open_raster_file
from coreg_dask.io.storage import archives, locations, store

if TYPE_CHECKING:
    import xarray as xr

WIDER_TYPES = {"bool": "uint8", "float16": "float32"}  # for types that GDAL or Numba lacks
_READ_ATTRIBUTES = ("long_name", "units", "wavelength", "crs", "transform", "resolution", "res")
_CHUNK = 2048  # a default tile


@dataclass(frozen=True, eq=False)
class ArrayRaster:
    """A Raster over a (band, y, x) NumPy, Dask or lazily indexed array."""

    values: Any
    grid: Grid
    bands: Bands
    signature: str = ""
    store: str = ""  # the Zarr store that it lies in, if any
    has_mask: bool = False  # then the values are floats, whatever the bands' type
    source: str = ""  # the file or store that xarray says it has the values from

    @property
    def is_lazy(self) -> bool:
        return hasattr(self.values, "dask")

    def read(self, window: Window) -> Array:
        return without_fill(self._read, self.bands.undeclared, window)

    def read_each(self, windows: Sequence[Window]) -> list[Array]:
        """Read the windows in one Dask graph, so that a chunk under several of them is computed once."""
        if not self.is_lazy or self.bands.undeclared:
            return list(map(self.read, windows))
        import dask

        insides = [window & self.grid.window for window in windows]
        stored = dask.compute(*(self.values[:, *inside.slices] for inside in insides))
        return list(map(padded, map(self.bands.decode, stored), insides, windows))

    def _read(self, window: Window) -> Array:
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


def _per_band(array: xr.DataArray, *keys: str) -> list[Any]:
    """Return each band's value, or None, from a coordinate or attribute with one value for all or one for each."""
    for key in keys:
        stated = array.coords[key].values if key in array.coords else array.attrs.get(key)
        if stated is not None and np.size(stated) in (1, len(array)):
            return list(np.broadcast_to(np.ravel(stated), len(array)).tolist())
    return [None] * len(array)


def _band_names(array: xr.DataArray) -> tuple[str, ...]:
    labels = array.coords.get(array.dims[0])
    if labels is not None and labels.dtype.kind in "OUT":
        return tuple(str(label) for label in labels.values)
    if np.size(array.attrs.get("long_name", ())) == len(array):  # where rioxarray puts the descriptions
        return tuple(name or "" for name in _per_band(array, "long_name"))
    return ("",) * len(array)


def _labels(array: xr.DataArray) -> tuple[Label, ...]:
    wavelengths = _per_band(array, "wavelength", "center_wavelength")
    return tuple(
        Label(unit=str(unit or ""), tags=carried_tags({"wavelength": wavelength if wavelength == wavelength else None}))
        for unit, wavelength in zip(_per_band(array, "units"), wavelengths, strict=True)
    )


def _bands(array: xr.DataArray) -> Bands:
    scales = _per_band(array, "scales", "scale_factor")
    offsets = _per_band(array, "offsets", "add_offset")
    return Bands(
        names=_band_names(array),
        dtype=array.dtype.name,
        nodata=possible_nodata(array.rio.nodata, array.dtype),
        scaling=tuple((float(scale or 1), float(offset or 0)) for scale, offset in zip(scales, offsets, strict=True)),
        bad=bad_bands(find_flags(array.attrs | dict(array.coords)), len(array)),
        labelling=_labels(array),
        tags=carried_tags({key: value for key, value in array.attrs.items() if key not in _READ_ATTRIBUTES}),
    )


def source_file(array: xr.DataArray) -> RasterFile | None:
    """Return the file that rioxarray opened the array from, which has metadata that an array cannot hold."""
    if "rasterio_dtype" not in array.encoding or not isinstance(source := array.encoding.get("source"), str):
        return None
    with suppress_input_error():
        return open_raster_file(locations.resolve(source))
    return None


def _as_in_file(raster: ArrayRaster, array: xr.DataArray, file: RasterFile) -> ArrayRaster:
    """Return the raster with its file's colours and band tags, and with the alpha band as nodata."""
    numbers = _per_band(array, "band")
    if not set(numbers) <= {*file.indexes, file.alpha or 1} or numbers == [file.alpha]:
        return raster
    kept = [index for index, number in enumerate(numbers) if number != file.alpha]
    own = raster.bands.selected(kept)
    stated = file.bands.selected([file.indexes.index(numbers[i]) for i in kept])
    band_tags = {key for label in file.bands.labels for key, _ in label.tags}  # rioxarray adds the first band's
    tags = dict(stated.tags) | {key: value for key, value in own.tags if key not in band_tags}
    is_scaled = {"scale_factor", "scales"} & array.encoding.keys()
    scaling = () if is_scaled else stated.scaling
    bands = replace(stated, dtype=own.dtype, nodata=own.nodata, scaling=scaling, tags=tuple(tags.items()))
    if len(kept) == len(numbers):
        return replace(raster, bands=replace(bands, bad=own.bad or stated.bad))
    lazy = array if array.chunks else array.chunk(_CHUNK)
    opaque = lazy.variable[numbers.index(file.alpha)] > 0
    return ArrayRaster(lazy.variable[kept].where(opaque).data, raster.grid, bands, has_mask=True)


def _with_grid_mapping(array: xr.DataArray) -> xr.DataArray:
    """Reattach a netCDF file's CRS, which xarray opens as a variable and leaves behind when another is picked."""
    import xarray as xr

    name = array.attrs.get("grid_mapping")
    source = array.encoding.get("source")
    if not (isinstance(name, str) and isinstance(source, str)) or name in array.coords:
        return array
    try:
        with xr.open_dataset(source) as dataset:
            return array.assign_coords({name: ((), 0, dataset[name].attrs)})
    except (OSError, ValueError, KeyError):
        return array


def array_raster(array: xr.DataArray, label: str) -> ArrayRaster:
    """Wrap an array of y, x and at most one other dimension longer than one, in any order, as a Raster."""
    check_lengths(label, array.shape)
    image = as_bands_rows_columns(_with_grid_mapping(array), label)
    check_raster_size(label, (image.shape[1], image.shape[2]), len(image))
    grid = grid_of(image, label)
    file = source_file(array)
    if has_the_crs_of_its_rpc(image, grid):
        grid = replace(grid, crs=file.grid.crs if file else None)
    usable = np.dtype(WIDER_TYPES.get(image.dtype.name, image.dtype.name))  # and in this machine's byte order
    image = image if image.dtype == usable else image.astype(usable)
    raster = ArrayRaster(image.data if image.chunks else image.variable, grid, _bands(image))
    raster = _as_in_file(raster, image, file) if file else raster
    source = array.encoding.get("source")
    return replace(raster, source=source if isinstance(source, str) else "")


def is_zarr(path: str) -> bool:
    folder = archives.split_layer(path)[0]
    if suffix := locations.suffix(folder):  # asking a bucket about every file would cost two requests each
        return suffix == ".zarr"
    return any(store.exists(locations.join(folder, name)) for name in (".zgroup", "zarr.json"))


def check_store_size(path: str) -> None:
    """Refuse an oversized store by its metadata alone, since opening it with xarray reads every coordinate."""
    import zarr

    for name, array in zarr.open_group(store.for_zarr(path), mode="r", use_consolidated=False).arrays():
        check_lengths(f"{path}#{name}", array.shape if array.ndim > 1 else ())


def open_zarr_image(path: str) -> xr.DataArray:
    import xarray as xr

    file, layer = archives.split_layer(path)
    if not store.exists(file):
        raise InputError(f"{path}: no such file or folder; check the path.")
    try:
        check_store_size(file)
        source = store.for_zarr(file)
        dataset = xr.open_zarr(source, chunks=None, mask_and_scale=False, decode_coords="all", consolidated=False)
    except (OSError, ValueError, KeyError) as error:
        raise DamagedError(f"{path}: cannot be read as an xarray Zarr store ({error}); check the path.") from error
    names = sorted(str(name) for name, variable in dataset.data_vars.items() if variable.ndim >= 2)
    if not names:
        raise InputError(f"{path}: holds no image; check the path.")
    if layer not in names and (layer or len(names) > 1):
        raise InputError(f"{path}: holds the images {', '.join(names[:20])}; name one, as in {file}#{names[0]}.")
    image = dataset[layer or names[0]]
    return image.assign_coords(spatial_ref=dataset["spatial_ref"]) if "spatial_ref" in dataset.data_vars else image


def stored_raster(image: xr.DataArray, path: str, time: int | None = None) -> ArrayRaster:
    """Wrap an image of the Zarr store at `path`, or one time step of it, as a Raster."""
    # First, since the store of an oversized one takes long to list.
    raster = array_raster(image if time is None else image.isel(time=time), path)
    file, layer = archives.split_layer(path)
    return replace(raster, store=path, signature=str((time, layer, store.signature(file))))


def open_zarr_raster(path: str, time: int | None = None) -> ArrayRaster:
    return stored_raster(open_zarr_image(path), path, time)


def open_raster(path: str) -> Raster:
    """Open one raster file or Zarr store as it is, without looking for a delivery around it."""
    return open_zarr_raster(path) if is_zarr(path) else open_raster_file(path)
