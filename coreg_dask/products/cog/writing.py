"""Write a raster: each task resamples its tile once, for the COG, its overviews and the stack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coreg_dask.execution.plans import mapped
from coreg_dask.execution.tiles import in_cache_order
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage import store
from coreg_dask.products.cog import layout
from coreg_dask.products.cog.assembly import Assembly, Piece, assembling, plan_segments
from coreg_dask.products.stack import STACK_CHUNK, Slice

_MOST_TILE_VALUES = 4 * 2048**2  # four bands of a default tile; with more bands, the tile shrinks


@dataclass(frozen=True)
class _Sweep:
    """A tile holds whole blocks of only `levels` levels. The next level goes to `rest` for another sweep."""

    source: Raster
    bands: Bands
    folder: str
    levels: int
    rest: ScratchRaster | None
    stack_slice: Slice | None

    def part_path(self, tile: Window) -> str:
        return store.join(self.folder, f"{tile.top}-{tile.left}")


def _encode_tile(work: _Sweep, tile: Window) -> list[Array]:
    """Store the tile's compressed blocks in a part file, and return their sizes per level."""
    pixels, blocks, sizes = work.source.read(tile), [], []
    if work.stack_slice:
        # Rounded as in its own image, so that a date keeps its values when another makes the stack's type wider.
        is_widened = work.stack_slice.bands.dtype != work.bands.dtype
        work.stack_slice.write(tile, work.bands.decode(work.bands.encode(pixels)) if is_widened else pixels)
    for level in range(work.levels):
        stored, whole = work.bands.encode(pixels), Window(0, 0, *pixels.shape[1:])
        encoded = [layout.encode_block(stored[:, *block.slices], work.bands) for block in whole.tiles(layout.BLOCK)]
        sizes.append(np.reshape([len(block) for block in encoded], whole.coarser(layout.BLOCK).shape))
        blocks += encoded
        if work.rest or level + 1 < work.levels:
            pixels = block_mean(pixels, 2, least_share=0)
    if work.rest:
        work.rest.write(tile.coarser(2**work.levels), pixels)
    if blocks:
        store.write_bytes(work.part_path(tile), b"".join(blocks))
    return sizes


def _tile_side(workspace: Workspace, bands: Bands) -> int:
    side = STACK_CHUNK
    while 2 * side <= workspace.tile_size and len(bands) * (2 * side) ** 2 <= _MOST_TILE_VALUES:
        side *= 2
    return side


def _index(
    work: _Sweep, tiles: list[Window], results: list[list[Array]], shapes: list[Shape]
) -> list[tuple[Array, list[Piece]]]:
    """Per level: the size of every block, and the pieces of part files that hold them in row order."""
    levels, used = [], np.zeros(len(tiles), int)
    for level, shape in enumerate(shapes[: work.levels]):
        sizes, rows = np.zeros(Window(0, 0, *shape).coarser(layout.BLOCK).shape, int), []
        for number, (tile, result) in enumerate(zip(tiles, results, strict=True)):
            blocks = tile.coarser(layout.BLOCK * 2**level)
            sizes[blocks.slices] = result[level]
            for row, size in enumerate(result[level].sum(axis=1), blocks.top):
                rows.append(
                    (row, blocks.left, Piece(work.part_path(tile), int(used[number]), int(used[number] + size)))
                )
                used[number] += size
        levels.append((sizes, [piece for *_, piece in sorted(rows)]))
    return levels


async def write_raster(
    workspace: Workspace,
    raster: Raster,
    bands: Bands,
    path: str | None,
    *,
    stack_slice: Slice | None = None,
    metadata: Mapping[str, str] | None = None,
) -> None:
    """As a COG at `path`, as a slice of the stack, or both."""
    grid, side, folder = raster.grid, _tile_side(workspace, bands), workspace.new_path("blocks")
    shapes, stage = layout.level_shapes(grid.shape) if path else [], "write"
    levels: list[tuple[Array, list[Piece]]] = []
    while True:
        remaining, rest = shapes[len(levels) :], None
        count = min((side // layout.BLOCK).bit_length(), len(remaining))
        if count < len(remaining):
            floats = Bands(bands.names, bands.working_dtype.name)
            rest = ScratchRaster(
                store.join(folder, f"level-{len(levels) + count}.zarr"), Grid(remaining[count]), floats
            )
            rest.create(side >> count)
        work, tiles = (
            _Sweep(raster, bands, store.join(folder, str(len(levels))), count, rest, stack_slice),
            in_cache_order(raster.grid.window.tiles(side)),
        )
        levels += _index(work, tiles, await mapped(stage, _encode_tile, work, tiles), remaining)
        if rest is None:
            break
        raster, stack_slice, stage = rest, None, "write overviews"
    if path:
        head = layout.header(grid, bands, [sizes for sizes, _ in levels], metadata or {})
        store.write_bytes(store.join(folder, "header"), head)
        pieces = [
            Piece(store.join(folder, "header"), 0, len(head)),
            *(p for _, level in reversed(levels) for p in level),
        ]
        with assembling(path, store.join(folder, "draft")) as assembly:
            assembly.finish(await mapped("assemble", Assembly.write, assembly, plan_segments(pieces)))
    store.remove(folder)
