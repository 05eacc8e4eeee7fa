"""How each layer of a cube is moved: its kernel, and the nodata value of the result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from coreg_dask.errors import InputError
from coreg_dask.io.rasters.cubes import Cube, declared_nodata, layer_names
from coreg_dask.options import settings_for
from coreg_dask.sensors.opening import fill_note
from coreg_dask.settings import Resampling
from coreg_dask.workflows.advice import warn_of
from coreg_dask.workflows.cube_samples import Sampled
from coreg_dask.workflows.cube_warping import Move, Treatment, moved_lazily

Kernels = Resampling | Mapping[str, Resampling] | None
_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata")  # that rioxarray reads


def chosen_kernels(cube: Cube, resampling: Kernels) -> dict[str, Resampling | None]:
    """Return the user's kernels by layer or variable, and under `*` the one for all."""
    chosen: dict[str, Resampling | None] = dict(resampling) if isinstance(resampling, Mapping) else {"*": resampling}
    for name, kernel in chosen.items():
        settings_for("apply", {"resampling": kernel})
        if name != "*" and name not in cube.layers and name not in cube.images:
            raise InputError(f"resampling names '{name}', and the layers of the cube are {', '.join(cube.layers)}.")
    return chosen


def kernels_of(cube: Cube, sampled: Mapping[str, Sampled], resampling: Kernels) -> dict[str, Resampling]:
    """Return the kernel of each layer. Classes get nearest neighbour, unless there is nothing else to choose for."""
    chosen = chosen_kernels(cube, resampling)
    has_images = not all(layer.holds_classes for layer in sampled.values())
    usual: dict[bool, Resampling] = {
        False: chosen.get("*") or "lanczos",
        True: "nearest" if has_images else chosen.get("*") or "nearest",
    }
    return {
        name: chosen.get(name) or chosen.get(str(layer.name)) or usual[sampled[name].holds_classes]
        for name, layer in cube.layers.items()
    }


def with_masks_as_classes(sampled: Mapping[str, Sampled], masks: Sequence[str]) -> dict[str, Sampled]:
    return {
        name: replace(layer, bands=replace(layer.bands, flags=(0,), undeclared=None)) if name in masks else layer
        for name, layer in sampled.items()
    }


def _free_value(layers: Sequence[Sampled]) -> float:
    """Return an end of their integer type that no sample has as data, if there is one."""
    limits = np.iinfo(layers[0].bands.dtype)
    ends = (limits.min, limits.max)
    return next((end for end in ends if not any((layer.windows == end).any() for layer in layers)), limits.min)


def _nodata_of_result(image: xr.DataArray, layers: Sequence[Sampled], is_stated: bool) -> float | None:
    """Gaps must never pass for a value, so an image of integers that declares no nodata value gets one."""
    images = [layer for layer in layers if not layer.holds_classes]
    if not images or image.dtype.kind == "f":
        return declared_nodata(image)
    value = images[0].bands.nodata
    return _free_value(layers) if value is None and not is_stated else value


def _attributes(image: xr.DataArray, nodata: float | None) -> dict[Hashable, object]:
    if image.dtype.kind == "f" or nodata == declared_nodata(image):
        return image.attrs
    keys = [key for key in _NODATA_ATTRIBUTES if key in image.attrs] or ["nodata"]
    others = {key: stated for key, stated in image.attrs.items() if key not in keys}
    return others | ({} if nodata is None else dict.fromkeys(keys, nodata))


def moved_image(
    cube: Cube,
    name: Hashable,
    moves: Sequence[Move],
    sampled: Mapping[str, Sampled],
    kernels: Mapping[str, Resampling],
    *,
    is_nodata_stated: bool,
) -> xr.Variable:
    """Return one of the cube's images, moved lazily."""
    image = cube.images[name]
    names = layer_names(image, name, is_alone=cube.has_one_image)
    nodata = _nodata_of_result(image, [sampled[own] for own in names.ravel()], is_nodata_stated)
    treatments = np.empty(names.shape, object)
    for place, own in np.ndenumerate(names):
        bands = sampled[own].bands
        bands = bands.with_nodata(nodata) if bands.flags else bands  # a class must not step aside from that value
        treatments[place] = Treatment(bands, kernels[own], nodata, not (is_nodata_stated or bands.flags))
    fills = (layer.bands.undeclared for layer in treatments.ravel())
    warn_of(dict.fromkeys(f"{name or 'The cube'}: {fill_note(fill)}" for fill in fills if fill))
    return xr.Variable(
        image.dims, moved_lazily(image.data, moves, treatments), _attributes(image, nodata), image.encoding
    )
