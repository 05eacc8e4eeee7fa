"""Move each date of a lazy array by its own field. A chunk of the result depends only on the chunks under it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from coreg_dask.cubes.fitting import FAILED, REFERENCE, DateFit
from coreg_dask.cubes.samples import Sampled
from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Grid, Regrid, Window
from coreg_dask.imaging.bands import Bands, Fill
from coreg_dask.imaging.fill import needed_for
from coreg_dask.imaging.raster import blank
from coreg_dask.imaging.views import Underlaid
from coreg_dask.imaging.warp import Warped, pixels_around
from coreg_dask.io.rasters.cubes import Cube, declared_nodata, layer_names
from coreg_dask.job.advice import warn_of
from coreg_dask.options import settings_for
from coreg_dask.parallel.lazy import Chunk, ChunkRaster, lazy_array
from coreg_dask.sensors.opening import fill_note
from coreg_dask.settings import Resampling

Kernels = Resampling | Mapping[str, Resampling] | None
_NEAR = 0.02  # of the range of a sample; the rest of the data may go so much further
_NODATA_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata")  # that rioxarray reads


@dataclass(frozen=True)
class Treatment:
    """How one layer is moved. `bands` describes its stored values, and `nodata` is that of the result."""

    bands: Bands
    kernel: Resampling
    nodata: float | None
    may_have_fill: bool = False
    is_matched: bool = False
    keeps_zero: bool = False  # its patches are not blended, and yet they are data

    @property
    def has_no_gaps(self) -> bool:
        """Whether old values stay where nothing moves in: in classes without nodata, every value means something."""
        return bool(self.bands.flags) and self.bands.is_integer and self.nodata is None


@dataclass(frozen=True, eq=False)
class Move:
    """The warp of one date on a cube's `grid`. Its `fit` counts the pixels of `fitted_on`."""

    fit: DateFit
    fitted_on: Grid
    grid: Grid

    @cached_property
    def key(self) -> str:
        return f"move-{tokenize(self.fit.status, self.fit.field, self.fit.fills, self.fitted_on, self.grid)}"

    def _view(self, source: ChunkRaster) -> Warped:
        assert self.fit.field
        if self.grid == self.fitted_on:
            return Warped(source, self.grid).through(self.fit.field)
        corrected = Warped(source, self.fitted_on, (Regrid(self.fitted_on, self.grid),)).through(self.fit.field)
        return corrected.seen_from(self.grid, [Regrid(self.grid, self.fitted_on)])

    def _fills_of(self, layer: Treatment) -> tuple[Fill, ...]:
        """Return a layer's fills and those that the fit found on this date, which in other layers may also be data."""
        found = self.fit.fills if layer.may_have_fill else ()
        hinted = (fill if layer.is_matched else replace(fill, is_also_data=True) for fill in found)
        return tuple(dict.fromkeys((*layer.bands.undeclared, *hinted)))

    def needs(self, tile: Window, layer: Treatment) -> list[Window]:
        windows = [tile] if self.fit.status == REFERENCE or layer.has_no_gaps else []
        if self.fit.field:
            source = ChunkRaster(self.grid, Bands())
            windows.append(pixels_around(self._view(source).sampling(tile).extremes, source))
        return [needed_for(self._fills_of(layer), window) for window in windows if window.area]

    def moved(self, tile: Window, source: ChunkRaster, layer: Treatment) -> Array:
        """Return the stored values of one band, from the chunks that it `needs`."""
        whole = replace(source, bands=replace(layer.bands, flags=(), undeclared=()))
        source = replace(whole, bands=replace(whole.bands, undeclared=self._fills_of(layer)))
        delivered = layer.bands.with_nodata(layer.nodata)
        if self.fit.field:
            view = self._view(source).as_delivered(layer.kernel)
            raster = Underlaid(view, self._view(whole).as_delivered("nearest")) if layer.keeps_zero else view
            pixels = raster.read(tile)
        elif self.fit.status == FAILED:
            pixels = blank(delivered, tile)
        else:
            pixels = (whole if layer.keeps_zero else source).read(tile)
        if self.fit.status != REFERENCE and not layer.has_no_gaps:
            return delivered.encode(pixels)
        own = source.values[source.windows.index(tile)]
        stored = delivered.encode(pixels)
        if layer.has_no_gaps:
            return np.where(np.isnan(pixels), own, stored) if self.fit.field else own
        return np.where(np.isnan(pixels) | (own == layer.nodata), stored, own)  # floats round the largest integers


def _moved(layers: Array, dtype: np.dtype, moves: Sequence[Move], chunk: Chunk, blocks: Sequence[Array]) -> Array:
    layers = layers[chunk.spans] if chunk.spans else layers
    out = np.empty((len(moves), *layers.shape, *chunk.tile.shape), dtype)
    for time, move in enumerate(moves):
        for place, layer in np.ndenumerate(layers):
            values = [block[time, *place, None].astype(layer.bands.dtype, copy=False) for block in blocks]
            source = ChunkRaster(move.grid, layer.bands, chunk.windows, values)
            out[time, *place] = move.moved(chunk.tile, source, layer)[0]
    return out


def moved_lazily(array: dask.array.Array, moves: Sequence[Move], layers: Array) -> dask.array.Array:
    """Move a (time, ..., y, x) array, and keep its chunks. `layers` has a Treatment along the axes in between."""
    name = f"align-{tokenize(array.name, [move.key for move in moves], repr(layers.tolist()))}"
    kinds = {
        (layer.bands.undeclared, layer.may_have_fill, layer.is_matched, layer.has_no_gaps): layer
        for layer in layers.ravel()
    }

    def needs(own: Sequence[Move], tile: Window) -> Window | None:
        windows = [window for move in own for kind in kinds.values() for window in move.needs(tile, kind)]
        return Window.bounding(windows) if windows else None

    in_chunks = [moves[start:stop] for start, stop in pairwise(accumulate(array.chunks[0], initial=0))]
    return lazy_array(name, partial(_moved, layers, array.dtype), in_chunks, array.chunks, array.dtype, array, needs)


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
    least = np.iinfo(dtype).min
    greatest = np.iinfo(dtype).max
    known = samples[np.isfinite(samples)]
    if not known.size or known.min() - least > _NEAR * np.ptp(known):
        return least
    value = min((greatest, least), key=lambda end: np.count_nonzero(known == end))
    if (known == value).any():
        warn_of([f"{name} uses both ends of {dtype}, so {value} is its nodata, and data of that value moves by one."])
    return value


def _output_nodata(image: xr.DataArray, layers: Sequence[Sampled], is_stated: bool, keeps_zero: bool) -> float | None:
    """Return the result's nodata value. Integer images that declare none get one, or gaps would pass for data."""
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
    nodata = _output_nodata(image, [sampled[own] for own in fills], is_nodata_stated, bool(keeping))
    treatments = np.empty(names.shape, object)
    for place, own in np.ndenumerate(names):
        bands = sampled[own].bands
        bands = bands.with_nodata(nodata) if bands.flags else bands  # a class must not step aside from that value
        may_have_fill = not (is_nodata_stated or bands.flags)
        treatments[place] = Treatment(bands, kernels[own], nodata, may_have_fill, own == matched, own in keeping)
    notes = (fill_note(fill) for own, found in fills.items() if own not in keeping for fill in found)
    warn_of(f"{name or 'The cube'}: {note}" for note in dict.fromkeys(notes))
    values = moved_lazily(image.data, moves, treatments)
    return xr.Variable(image.dims, values, _attributes(image, nodata), image.encoding)
