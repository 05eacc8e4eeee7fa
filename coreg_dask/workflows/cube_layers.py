"""What the layers of a cube are for: which one is matched, which flag clouds, and which hold classes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from coreg_dask.errors import InputError
from coreg_dask.io.rasters.cubes import Cube, declared_nodata
from coreg_dask.io.tables.text import fold
from coreg_dask.workflows.choices import band_index, nodata_value

# Red keeps roads and roofs sharp through the seasons, and nearly every sensor has it at its finest pixel size.
_LIKED = ("pan", "red", "b04", "sr_b4", "green", "nir")
_OF_CLASSES = re.compile(
    r"(^|[^a-z])(scl|qa|qc|lc|lulc|udm|clm)([^a-z]|$)|mask|cloud|class|cover|label|flag|quality|visib"
)
_OF_LIGHT = re.compile(r"(^|[^a-z])(pan|coastal|blue|green|red|nir|swir|b\d)[a-z]?\d*$")
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)  # Sentinel-2's nodata, defect, cloud shadow, two of cloud, and cirrus
_HIDING_BITS = {"qa_pixel": 0b11111, "fmask": 0b1110}  # Landsat's fill, cloud, cirrus and shadow; and those of HLS


def holds_classes(cube: Cube, name: str) -> bool:
    """From its name, type and attributes, since its pixels must stay unread."""
    layer = cube.layers[name]
    if layer.dtype.kind == "b" or {"flag_values", "flag_masks", "flag_meanings"} & layer.attrs.keys():
        return True
    if _OF_LIGHT.search(fold(name)):
        return False
    is_narrower = layer.dtype.itemsize == 1 and any(image.dtype.itemsize > 1 for image in cube.images.values())
    return bool(is_narrower or _OF_CLASSES.search(fold(name)))


def layer_named(cube: Cube, wanted: str) -> str | None:
    return next((name for name in cube.layers if fold(name) == fold(wanted)), None)


def layer_to_match(cube: Cube, wanted: str | None, masks: Sequence[str] = ()) -> str:
    names = list(cube.layers)
    if wanted is not None:
        return names[band_index([(name,) for name in names], wanted, cube.label)]
    images = [name for name in names if name not in masks and not holds_classes(cube, name)]
    liked = (name for liked in _LIKED for name in images if fold(name) == liked)
    return next(liked, (images or names)[0])


def nodata_of(layer: xr.DataArray, override: str | None, label: str) -> float | None:
    return declared_nodata(layer) if override is None else nodata_value(override, layer.dtype.name, label)


def _flagged(name: str, layer: xr.DataArray) -> Any:
    """The quality layers of Sentinel-2, Landsat and HLS are known by name. Any other hides what is above zero."""
    if fold(name) == "scl":
        return layer.isin(_SCL_HIDDEN).variable
    if bits := _HIDING_BITS.get(fold(name)):
        return (layer.fillna(0).astype(np.int64) & bits).variable > 0
    return layer.variable > 0


def _as_mask(mask: xr.DataArray, like: xr.DataArray, label: str) -> Any:
    mask = mask.squeeze([dim for dim in mask.dims if dim not in like.dims and mask.sizes[dim] == 1], drop=True)
    fits = set(mask.dims) <= set(like.dims) and all(
        mask.sizes[dim] == like.sizes[dim] and (dim not in mask.coords or np.array_equal(mask[dim], like[dim]))
        for dim in mask.dims
    )
    if not fits:
        raise InputError(f"The mask does not lie on the dates and pixels of {label}; make it from a layer of that.")
    return mask.variable > 0


def unmasked_part(cube: Cube, name: str, masks: Sequence[str | xr.DataArray], nodata: str | None) -> Any:
    """One layer as a lazy (time, y, x) array of floats, with NaN for nodata and under the masks."""
    layer = cube.layers[name]
    pixels = layer.variable.astype(np.float32)
    if (value := nodata_of(layer, nodata, cube.label)) is not None and not np.isnan(value):
        pixels = pixels.where(layer.variable != value)
    for mask in masks:
        hidden = _flagged(mask, cube.layers[mask]) if isinstance(mask, str) else _as_mask(mask, layer, cube.label)
        pixels = pixels.where(~hidden)
    return pixels.transpose(*layer.dims).data
