"""A sample of each layer of a cube, and what it tells: which layer to match, and what the masks hide."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import dask
import numpy as np
import xarray as xr

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Shape, Window
from coreg_dask.imaging.band_weights import most_detailed
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.classes import MaskRule, hiding_of
from coreg_dask.imaging.content import is_seldom_set, judged_bands
from coreg_dask.imaging.raster import padded
from coreg_dask.imaging.samples import is_constant, spread_windows
from coreg_dask.io.rasters.cubes import Cube, declared_nodata, layer_names
from coreg_dask.io.rasters.labelled import WIDER_TYPES
from coreg_dask.io.tables.text import fold
from coreg_dask.job.inputs import band_index, nodata_value

_DATES = 3
_IN_A_LARGE_FRAME = 3  # windows of a date, of which all dates share the first
_SMALL_PIXELS = 2048**2  # a usual chunk; in a larger frame, each window costs one
_CF_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


@dataclass(frozen=True, eq=False)
class Sampled:
    """One layer. `bands` has what it declares and what its (date, window, row, col) `samples` show."""

    bands: Bands
    samples: Array

    @property
    def holds_classes(self) -> bool:
        return bool(self.bands.flags)

    @property
    def windows(self) -> Array:
        """The samples of all dates as (window, row, col), with NaN at nodata and at any fill."""
        pixels = self.samples.reshape(-1, *self.samples.shape[2:])
        voids = [*(fill.values[0] for fill in self.bands.undeclared), *self.bands.voids]
        return np.where(np.isin(pixels, voids) | (pixels == self.bands.nodata), np.nan, pixels)

    @property
    def is_static(self) -> bool:
        """Whether the dates agree wherever they have data, as those of a DEM that was repeated along time do."""
        shared = self.samples[:, : 1 if self.samples.shape[1] == _IN_A_LARGE_FRAME else None]
        is_repeated = np.isfinite(shared).sum(axis=0) > 1
        return bool(is_repeated.any() and (np.fmax.reduce(shared) == np.fmin.reduce(shared))[is_repeated].all())


def _declared_bands(layer: xr.DataArray, nodata: str | None) -> Bands:
    """Return what a layer declares, with `nodata` if its type can hold that; if not, it is meant for other layers."""
    value = declared_nodata(layer)
    has_flags = layer.dtype.kind == "b" or bool(_CF_FLAGS & layer.attrs.keys())
    dtype = WIDER_TYPES.get(layer.dtype.name, layer.dtype.name)
    if nodata is not None and not has_flags:
        with suppress(InputError):
            value = nodata_value(nodata, dtype, "")
    return Bands(("",), dtype, value, flags=(0,) if has_flags else ())


def _windows(shape: Shape, turn: int) -> list[Window]:
    """Return the windows to sample, the middle one first. Each date of a large frame has only two of the others."""
    windows = spread_windows(shape, are_few=True)
    middle = windows.pop(len(windows) // 2)
    return [middle, *(windows if np.prod(shape) <= _SMALL_PIXELS else (windows[turn], windows[-1 - turn]))]


def _read(images: Sequence[xr.DataArray], dates: Sequence[int]) -> list[Array]:
    """Return the samples of each layer on these dates, from one Dask graph so that each chunk is computed once."""
    whole = Window(0, 0, *images[0].shape[-2:])
    places = [(date, window) for turn, date in enumerate(dates) for window in _windows(whole.shape, turn)]
    cuts = [[image.data[date, ..., *(window & whole).slices] for date, window in places] for image in images]
    found = []
    for image, stored in zip(images, dask.compute(*cuts), strict=True):
        bands = _declared_bands(image, None)
        decoded = (bands.decode(np.asarray(own, bands.dtype).reshape(-1, *own.shape[-2:])) for own in stored)
        windows = [padded(pixels, window & whole, window) for pixels, (_, window) in zip(decoded, places, strict=True)]
        found += list(np.stack(windows, axis=1).reshape(len(windows[0]), len(dates), -1, *windows[0].shape[1:]))
    return found


def read_samples(images: Sequence[xr.DataArray]) -> list[Array]:
    """Return (date, window, row, col) of each layer of the (time, ..., y, x) images. Blank dates are passed over."""
    count = len(images[0])
    stride = -(-count // _DATES)
    for first in range(stride):
        samples = _read(images, range(first, count, stride))
        if not all(is_constant(date) for layer in samples for date in layer):
            break
    return samples


def _judged(layer: xr.DataArray, samples: Array, nodata: str | None) -> Sampled:
    declared = _declared_bands(layer, nodata)
    windows = samples.reshape(1, -1, *samples.shape[2:])
    bands = judged_bands(declared, windows)
    if is_seldom_set(windows):
        bands = replace(bands, flags=(0,))
    if nodata is not None:  # that is for images; in a layer of classes, it may well be one
        bands = bands.with_nodata(_declared_bands(layer, None).nodata if bands.flags else declared.nodata)
    return Sampled(bands, samples)


def sample_layers(cube: Cube, nodata: str | None) -> dict[str, Sampled]:
    """Return a sample of each layer, by name. `nodata` takes the place of what the images declare."""
    names = (layer_names(image, name, is_alone=cube.has_one_image).ravel() for name, image in cube.images.items())
    samples = dict(zip(chain.from_iterable(names), read_samples(list(cube.images.values())), strict=True))
    return {name: _judged(layer, samples[name], nodata) for name, layer in cube.layers.items()}


def layer_named(cube: Cube, wanted: str) -> str | None:
    return next((name for name in cube.layers if fold(name) == fold(wanted)), None)


def layer_to_match(cube: Cube, sampled: Mapping[str, Sampled], wanted: str | None, masks: Sequence[Any] = ()) -> str:
    """Return the `wanted` layer, or else the image with the most detail. Names play no part in that."""
    names = list(cube.layers)
    if wanted is not None:
        return names[band_index([(name,) for name in names], wanted, cube.label)]
    names = [name for name in names if not any(mask == name for mask in masks if isinstance(mask, str))] or names
    names = [name for name in names if not sampled[name].is_static] or names
    names = [name for name in names if not sampled[name].holds_classes] or names
    return names[most_detailed([sampled[name].windows for name in names])]


def _on_the_layer(mask: xr.DataArray, like: xr.DataArray, label: str) -> xr.DataArray:
    mask = mask.squeeze([dim for dim in mask.dims if dim not in like.dims and mask.sizes[dim] == 1], drop=True)
    fits = set(mask.dims) <= set(like.dims) and all(
        mask.sizes[dim] == like.sizes[dim] and (dim not in mask.coords or np.array_equal(mask[dim], like[dim]))
        for dim in mask.dims
    )
    if not fits:
        raise InputError(f"The mask does not lie on the dates and pixels of {label}; make it from a layer of that.")
    return xr.DataArray(mask.variable.set_dims(dict(like.sizes)).transpose(*like.dims), name=mask.name)


def _hidden(cube: Cube, sampled: Mapping[str, Sampled], mask: str | xr.DataArray, like: xr.DataArray) -> Any:
    if isinstance(mask, str):
        return hiding_of(mask, sampled[mask].samples)(cube.layers[mask].data)
    placed = _on_the_layer(mask, like, cube.label)
    name = str(mask.name)
    hiding = MaskRule() if mask.dtype.kind == "b" else hiding_of(name, read_samples([placed])[0])
    return hiding(placed.data)


def unmasked_part(
    cube: Cube, sampled: Mapping[str, Sampled], name: str, masks: Sequence[str | xr.DataArray], nodata: str | None
) -> Any:
    """Return one layer as a lazy (time, y, x) array of floats, with NaN for nodata and under the masks."""
    layer = cube.layers[name]
    bands = sampled[name].bands
    values = layer.data
    value = bands.nodata if nodata is None else nodata_value(nodata, layer.dtype.name, cube.label)
    is_void = np.isin(values, [*bands.voids, np.nan if value is None else value])
    for mask in masks:
        is_void = is_void | _hidden(cube, sampled, mask, layer)
    return np.where(is_void, np.float32(np.nan), values.astype(np.float32))
