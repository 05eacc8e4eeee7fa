"""Move each date of a lazy array by its own field. A chunk of the result depends only on the chunks under it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import dask.array
import numpy as np
from dask.base import tokenize

from coreg_dask.cubes.fitting import FAILED, REFERENCE, DateFit
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Regrid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands, Fill
from coreg_dask.imaging.fill import needed_for
from coreg_dask.imaging.raster import blank
from coreg_dask.imaging.views import Underlaid
from coreg_dask.imaging.warp import Warped, pixels_around
from coreg_dask.parallel.lazy import Blocks, Chunk, lazy_array
from coreg_dask.settings import Resampling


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
        """Classes without a nodata value keep what they had where nothing moves in, since any value means something."""
        return bool(self.bands.flags) and self.bands.is_integer and self.nodata is None


@dataclass(frozen=True, eq=False)
class Move:
    """Of one date, whose `fit` counts the pixels of `fitted_on`, on a cube's `grid`."""

    fit: DateFit
    fitted_on: Grid
    grid: Grid

    @cached_property
    def key(self) -> str:
        return f"move-{tokenize(self.fit.status, self.fit.field, self.fit.fills, self.fitted_on, self.grid)}"

    def _view(self, source: Blocks) -> Warped:
        assert self.fit.field
        if self.grid == self.fitted_on:
            return Warped(source, self.grid).through(self.fit.field)
        corrected = Warped(source, self.fitted_on, (Regrid(self.fitted_on, self.grid),)).through(self.fit.field)
        return corrected.seen_from(self.grid, [Regrid(self.grid, self.fitted_on)])

    def _fills_of(self, layer: Treatment) -> tuple[Fill, ...]:
        """Its sample may have missed what the fit found on this date. In other layers, the patches must show it too."""
        found = self.fit.fills if layer.may_have_fill else ()
        hinted = (fill if layer.is_matched else replace(fill, is_also_data=True) for fill in found)
        return tuple(dict.fromkeys((*layer.bands.undeclared, *hinted)))

    def needs(self, tile: Window, layer: Treatment) -> list[Window]:
        windows = [tile] if self.fit.status == REFERENCE or layer.has_no_gaps else []
        if self.fit.field:
            source = Blocks(self.grid, Bands())
            windows.append(pixels_around(self._view(source).sampling(tile).extremes, source))
        return [needed_for(self._fills_of(layer), window) for window in windows if window.area]

    def moved(self, tile: Window, source: Blocks, layer: Treatment) -> Array:
        """Return the stored values of one band, from the chunks that it `needs`."""
        whole = replace(source, bands=replace(layer.bands, flags=(), undeclared=()))
        source = replace(whole, bands=replace(whole.bands, undeclared=self._fills_of(layer)))
        delivered = layer.bands.with_nodata(layer.nodata)
        if self.fit.field:
            view = self._view(source).as_delivered(layer.kernel)
            pixels = (Underlaid(view, self._view(whole).as_delivered("nearest")) if layer.keeps_zero else view).read(
                tile
            )
        elif self.fit.status == FAILED:
            pixels = blank(delivered, tile)
        else:
            pixels = (whole if layer.keeps_zero else source).read(tile)
        if self.fit.status != REFERENCE and not layer.has_no_gaps:
            return delivered.encode(pixels)
        own, stored = source.values[source.windows.index(tile)], delivered.encode(pixels)
        if layer.has_no_gaps:
            return np.where(np.isnan(pixels), own, stored) if self.fit.field else own
        return np.where(np.isnan(pixels) | (own == layer.nodata), stored, own)  # floats round the largest integers


def _moved(layers: Array, dtype: np.dtype, moves: Sequence[Move], chunk: Chunk, blocks: Sequence[Array]) -> Array:
    layers = layers[chunk.spans] if chunk.spans else layers
    out = np.empty((len(moves), *layers.shape, *chunk.tile.shape), dtype)
    for time, move in enumerate(moves):
        for place, layer in np.ndenumerate(layers):
            values = [block[time, *place, None].astype(layer.bands.dtype, copy=False) for block in blocks]
            source = Blocks(move.grid, layer.bands, chunk.windows, values)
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
