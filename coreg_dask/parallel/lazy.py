"""The one builder of lazy arrays: a task for each chunk, which depends only on the source's chunks that it needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.fill import without_fill
from coreg_dask.imaging.raster import Raster, blank

View = Callable[[Raster], Raster]


@dataclass(frozen=True)
class ChunkRaster:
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


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


def _chunks_under(array: dask.array.Array, window: Window) -> dict[tuple[int, int], Window]:
    """Return the windows of the chunks that meet `window`, by their row and column along the last two axes."""
    rows, cols = (
        [(at, span) for at, span in enumerate(_spans(sizes)) if span.stop > wanted.start and span.start < wanted.stop]
        for sizes, wanted in zip(array.chunks[-2:], window.slices, strict=True)
    )
    return {(row, col): _window(down, across) for row, down in rows for col, across in cols}


def _window(rows: slice, cols: slice) -> Window:
    return Window.between(rows.start, cols.start, rows.stop, cols.stop)


@dataclass(frozen=True)
class Chunk:
    """A lazy array's chunk: its `spans` on the axes between the first and y, its `tile`, and its source `windows`."""

    spans: tuple[slice, ...]
    tile: Window
    windows: Sequence[Window]


def lazy_array(
    name: str,
    kernel: Callable[[Any, Chunk, Sequence[Array]], Array],
    shared: Sequence[Any],
    chunks: tuple[tuple[int, ...], ...],
    dtype: Any,
    source: dask.array.Array | None,
    needs: Callable[[Any, Window], Window | None],
) -> dask.array.Array:
    """Return a (..., y, x) Dask array whose chunks are `kernel(own, chunk, values of the source's chunks)`.

    Parameters
    ----------
    name
        Must differ whenever the values do.
    shared
        What the kernel gets as `own`, for each chunk along the first axis. Each travels to a worker once.
    source
        With as many chunks along the leading axes. None if the kernel reads its own pixels.
    needs
        Gives the part of the source that a tile is made from, or None, from `own` and that tile.
    """
    layer: dict[Any, Any] = {}
    _, *others, rows, cols = map(_spans, chunks)
    origin = "" if source is None else source.name
    for first, own in enumerate(shared):
        key = f"inputs-{first}-{name}"
        layer[key] = DataNode(key, own)
        for row, col in np.ndindex(len(rows), len(cols)):
            tile = _window(rows[row], cols[col])
            under = _chunks_under(source, needed) if source is not None and (needed := needs(own, tile)) else {}
            for between in np.ndindex(*map(len, others)):
                spans = tuple(axis[at] for axis, at in zip(others, between, strict=True))
                values = List(*(TaskRef((origin, first, *between, *place)) for place in under))
                index = name, first, *between, row, col
                layer[index] = Task(index, kernel, TaskRef(key), Chunk(spans, tile, list(under.values())), values)
    graph = HighLevelGraph.from_collections(name, layer, [] if source is None else [source])  # type: ignore[list-item]
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _read_view(view: Raster, chunk: Chunk, _: Sequence[Array]) -> Array:
    return view.read(chunk.tile)


def _read_from_blocks(shared: tuple[View, ChunkRaster], chunk: Chunk, values: Sequence[Array]) -> Array:
    view, empty = shared
    return view(replace(empty, windows=chunk.windows, values=values)).read(chunk.tile)


def lazy_view(
    name: str, view: View, source: Raster, array: dask.array.Array | None, needs: Callable[[Window], Window], side: int
) -> dask.array.Array:
    """Return `view(source)` in tiles of `side`.

    If the source's pixels are the Dask `array`, each tile depends on just the chunks under `needs(tile)`.
    """
    array = None if array is None else array.rechunk({0: -1})
    described = ChunkRaster(source.grid, source.bands)
    result = view(source if array is None else described)
    shared = result if array is None else (view, described)
    name = f"{name}-{tokenize(shared, None if array is None else array.name, side)}"
    chunks = dask.array.core.normalize_chunks((-1, side, side), (len(result.bands), *result.grid.shape))
    kernel: Any = _read_view if array is None else _read_from_blocks
    return lazy_array(name, kernel, [shared], chunks, result.bands.working_dtype, array, lambda _, tile: needs(tile))
