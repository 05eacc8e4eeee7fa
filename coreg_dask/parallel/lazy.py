"""A view of a raster as a Dask array: one task per tile, each reading its own overlapping window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.fill import without_fill
from coreg_dask.imaging.raster import Raster, blank

View = Callable[[Raster], Raster]


@dataclass(frozen=True)
class Blocks:
    """The chunks of a Dask array that one task was handed, as the raster that they are part of."""

    grid: Grid
    bands: Bands
    windows: Sequence[Window] = ()
    values: Sequence[Array] = ()

    def read(self, window: Window) -> Array:
        return without_fill(self._read, self.bands.undeclared, window)

    def _read(self, window: Window) -> Array:
        pixels = blank(self.bands, window)
        for block, values in zip(self.windows, self.values, strict=True):
            if (part := block & window).area:
                pixels[:, *part.slices_in(window)] = self.bands.decode(np.asarray(values)[:, *part.slices_in(block)])
        return pixels


def _read(view: Raster, tile: Window) -> Array:
    return view.read(tile)


def _read_from_blocks(shared: tuple[View, Blocks], tile: Window, windows: list[Window], values: list[Array]) -> Array:
    view, empty = shared
    return view(Blocks(empty.grid, empty.bands, windows, values)).read(tile)


def chunks_under(array: dask.array.Array, window: Window) -> dict[tuple[int, int], Window]:
    """By their row and column among those of the last two axes."""
    edges = [np.cumsum([0, *sizes]) for sizes in array.chunks[-2:]]
    rows, cols = (
        np.flatnonzero((edge[1:] > start) & (edge[:-1] < stop)).tolist()
        for edge, start, stop in zip(edges, (window.top, window.left), (window.bottom, window.right), strict=True)
    )
    return {
        (r, c): Window.between(edges[0][r], edges[1][c], edges[0][r + 1], edges[1][c + 1]) for r in rows for c in cols
    }


def lazy_view(
    name: str, view: View, source: Raster, array: dask.array.Array | None, needs: Callable[[Window], Window], side: int
) -> dask.array.Array:
    """`view(source)` in tiles of `side`. If the source's pixels are the Dask `array`, each tile depends on
    just the chunks under `needs(tile)`; otherwise it reads the source itself."""
    array = None if array is None else array.rechunk({0: -1})
    described = Blocks(source.grid, source.bands)
    result = view(source if array is None else described)
    shared = result if array is None else (view, described)
    token = tokenize(shared, None if array is None else array.name, side)
    name, inputs = f"{name}-{token}", f"inputs-{token}"
    layer: dict[Any, Any] = {inputs: DataNode(inputs, shared)}
    for tile in result.grid.window.tiles(side):
        key = (name, 0, tile.top // side, tile.left // side)
        if array is None:
            layer[key] = Task(key, _read, TaskRef(inputs), tile)
        else:
            chunks = chunks_under(array, needs(tile))
            values = List(*(TaskRef((array.name, 0, *place)) for place in chunks))
            layer[key] = Task(key, _read_from_blocks, TaskRef(inputs), tile, list(chunks.values()), values)
    graph = HighLevelGraph.from_collections(name, layer, [] if array is None else [array])
    chunks_shape = dask.array.core.normalize_chunks((-1, side, side), (len(result.bands), *result.grid.shape))
    return dask.array.Array(graph, name, chunks_shape, meta=np.empty((0, 0, 0), result.bands.working_dtype))
