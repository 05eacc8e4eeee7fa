"""What the layers of a cube are for: which one is matched, and what its masks hide."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from coreg_dask.cubes.samples import Sampled, read_samples
from coreg_dask.errors import InputError
from coreg_dask.imaging.band_weights import most_detailed
from coreg_dask.imaging.quality_layers import Hiding, hiding_of
from coreg_dask.io.rasters.cubes import Cube
from coreg_dask.io.tables.text import fold
from coreg_dask.job.inputs import band_index, nodata_value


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
    placed, name = _on_the_layer(mask, like, cube.label), str(mask.name)
    hiding = Hiding() if mask.dtype.kind == "b" else hiding_of(name, read_samples([placed])[0])
    return hiding(placed.data)


def unmasked_part(
    cube: Cube, sampled: Mapping[str, Sampled], name: str, masks: Sequence[str | xr.DataArray], nodata: str | None
) -> Any:
    """Return one layer as a lazy (time, y, x) array of floats, with NaN for nodata and under the masks."""
    layer, bands = cube.layers[name], sampled[name].bands
    values = layer.data
    value = bands.nodata if nodata is None else nodata_value(nodata, layer.dtype.name, cube.label)
    is_void = np.isin(values, [*bands.voids, np.nan if value is None else value])
    for mask in masks:
        is_void = is_void | _hidden(cube, sampled, mask, layer)
    return np.where(is_void, np.float32(np.nan), values.astype(np.float32))
