"""How each layer of a cube is moved: its kernel, and the nodata value of the result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from coreg_dask.cubes.samples import Sampled
from coreg_dask.cubes.warping import Move, Treatment, moved_lazily
from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.io.rasters.cubes import Cube, declared_nodata, layer_names
from coreg_dask.job.advice import warn_of
from coreg_dask.options import settings_for
from coreg_dask.sensors.opening import fill_note
from coreg_dask.settings import Resampling

Kernels = Resampling | Mapping[str, Resampling] | None
_NEAR = 0.02  # of the range of a sample; the rest of the data may go so much further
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
        name: replace(layer, bands=replace(layer.bands, flags=(0,), undeclared=())) if name in masks else layer
        for name, layer in sampled.items()
    }


def _free_value(name: Hashable, samples: Array, dtype: np.dtype) -> float:
    """Return the end of an integer type that the data is least likely to reach."""
    least, greatest = np.iinfo(dtype).min, np.iinfo(dtype).max
    known = samples[np.isfinite(samples)]
    if not known.size or known.min() - least > _NEAR * np.ptp(known):
        return least
    value = min((greatest, least), key=lambda end: np.count_nonzero(known == end))
    if (known == value).any():
        warn_of([f"{name} uses both ends of {dtype}, so {value} is its nodata, and data of that value moves by one."])
    return value


def _nodata_of_result(
    image: xr.DataArray, layers: Sequence[Sampled], is_stated: bool, keeps_zero: bool
) -> float | None:
    """Gaps must never pass for a value, so an image of integers that declares no nodata value gets one."""
    images = [layer for layer in layers if not layer.holds_classes]
    if not images or image.dtype.kind == "f":
        return declared_nodata(image)
    if images[0].bands.nodata is not None or is_stated:
        return images[0].bands.nodata
    samples = np.concatenate([*(layer.windows.ravel() for layer in layers), [0] if keeps_zero else []])
    return _free_value(image.name or "The cube", samples, image.dtype)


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
    matched: str,
    is_nodata_stated: bool,
) -> xr.Variable:
    """Return one of the cube's images, moved lazily."""
    image = cube.images[name]
    names = layer_names(image, name, is_alone=cube.has_one_image)
    # Where the matched layer has no fill, patches of zero are a value, such as no trees in a map of their cover.
    is_unfilled = not any(move.fit.fills for move in moves)
    fills = {own: sampled[own].bands.undeclared for own in names.ravel()}
    keeping = {own for own, found in fills.items() if is_unfilled and len(found) == 1 and found[0].is_zero}
    nodata = _nodata_of_result(image, [sampled[own] for own in fills], is_nodata_stated, bool(keeping))
    treatments = np.empty(names.shape, object)
    for place, own in np.ndenumerate(names):
        bands = sampled[own].bands
        bands = bands.with_nodata(nodata) if bands.flags else bands  # a class must not step aside from that value
        may_have_fill = not (is_nodata_stated or bands.flags)
        treatments[place] = Treatment(bands, kernels[own], nodata, may_have_fill, own == matched, own in keeping)
    notes = (fill_note(fill) for own, found in fills.items() if own not in keeping for fill in found)
    warn_of(f"{name or 'The cube'}: {note}" for note in dict.fromkeys(notes))
    return xr.Variable(
        image.dims, moved_lazily(image.data, moves, treatments), _attributes(image, nodata), image.encoding
    )
