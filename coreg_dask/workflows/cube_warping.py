"""Move each date of a lazy array by its own field. A chunk of the result depends only on the chunks under it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from coreg_dask.execution.lazy import Blocks, chunks_under
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Regrid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.warp import Warped, pixels_around
from coreg_dask.io.rasters.labelled import WIDER_TYPES
from coreg_dask.workflows.cube_fitting import FAILED, DateFit


@dataclass(frozen=True, eq=False)
class Move:
    """Of one date, whose `fit` counts the pixels of `fitted_on`, on a cube's `grid`."""

    fit: DateFit
    fitted_on: Grid
    grid: Grid

    @cached_property
    def key(self) -> str:
        return f"move-{tokenize(self.fit.status, self.fit.field, self.fitted_on, self.grid)}"

    def _view(self, source: Blocks) -> Warped:
        assert self.fit.field
        if self.grid == self.fitted_on:
            return Warped(source, self.grid).through(self.fit.field)
        corrected = Warped(source, self.fitted_on, (Regrid(self.fitted_on, self.grid),)).through(self.fit.field)
        return corrected.seen_from(self.grid, [Regrid(self.grid, self.fitted_on)])

    def needs(self, tile: Window) -> Window:
        if self.fit.field is None:
            return Window(0, 0, 0, 0) if self.fit.status == FAILED else tile
        source = Blocks(self.grid, Bands())
        return pixels_around(self._view(source).sampling(tile).extremes, source)

    def moved(self, tile: Window, source: Blocks, kernel: Any) -> Array:
        """As stored values."""
        if self.fit.field:
            return source.bands.encode(replace(self._view(source), resampling=kernel).read(tile))
        if self.fit.status == FAILED:
            return np.full((len(source.bands), *tile.shape), source.bands.fill, source.bands.dtype)
        return source.values[source.windows.index(tile)]


@dataclass(frozen=True, eq=False)
class _Chunk:
    """`kernels` has one for each band, along the axes between time and y."""

    tile: Window
    windows: Sequence[Window]
    kernels: Array
    dtype: np.dtype
    nodata: float | None

    def moved(self, moves: Sequence[Move], blocks: Sequence[Array]) -> Array:
        usable, kernels = WIDER_TYPES.get(self.dtype.name, self.dtype.name), self.kernels.ravel()
        out = np.empty((len(moves), len(kernels), *self.tile.shape), self.dtype)
        for time, move in enumerate(moves):
            for kernel in np.unique(kernels).tolist():
                chosen = kernels == kernel
                values = [
                    block[time].reshape(-1, *block.shape[-2:])[chosen].astype(usable, copy=False) for block in blocks
                ]
                source = Blocks(move.grid, Bands(("",) * chosen.sum(), usable, self.nodata), self.windows, values)
                out[time, chosen] = move.moved(self.tile, source, kernel)
        return out.reshape(len(moves), *self.kernels.shape, *self.tile.shape)


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


def moved_lazily(
    array: dask.array.Array, moves: Sequence[Move], kernels: Array, nodata: float | None
) -> dask.array.Array:
    """Of a (time, ..., y, x) array, with the same chunks."""
    name = f"align-{tokenize(array.name, [move.key for move in moves], kernels.tolist(), nodata)}"
    layer: dict[Any, Any] = {move.key: DataNode(move.key, move) for move in moves}
    times, *others, rows, cols = map(_spans, array.chunks)
    for time, row, col in np.ndindex(len(times), len(rows), len(cols)):
        tile, own = Window.between(rows[row].start, cols[col].start, rows[row].stop, cols[col].stop), moves[times[time]]
        needed = [window for move in own if (window := move.needs(tile)).area]
        under = chunks_under(array, Window.bounding(needed)) if needed else {}
        for bands in np.ndindex(*map(len, others)):
            chosen = kernels[(*(spans[at] for spans, at in zip(others, bands, strict=True)), ...)]
            chunk, key = _Chunk(tile, list(under.values()), chosen, array.dtype, nodata), (name, time, *bands, row, col)
            blocks = List(*(TaskRef((array.name, time, *bands, *place)) for place in under))
            layer[key] = Task(key, _Chunk.moved, chunk, List(*(TaskRef(move.key) for move in own)), blocks)
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
    return dask.array.Array(graph, name, array.chunks, meta=np.empty((0,) * array.ndim, array.dtype))
