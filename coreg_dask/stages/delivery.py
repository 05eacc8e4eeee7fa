"""Write a raster: each task resamples its tile once, for the COG, its overviews and the stack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.graph.tiles import in_cache_order
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.io import cog, store
from coreg_dask.io.assembly import Assembly, Piece, assembling, plan_segments
from coreg_dask.io.scratch import ScratchRaster
from coreg_dask.io.stack import CHUNK, StackSlot
from coreg_dask.stages.workspace import Workspace

_MOST_TILE_VALUES = 4 * 2048**2


@dataclass(frozen=True)
class _Round:
    """A tile holds whole blocks of only `levels` levels. The next level goes to `rest` for another round."""

    source: Raster
    bands: Bands
    folder: str
    levels: int
    rest: ScratchRaster | None
    slot: StackSlot | None

    def part_path(self, tile: Window) -> str:
        return store.join(self.folder, f"{tile.top}-{tile.left}")


def _encode_tile(work: _Round, tile: Window) -> list[Array]:
    """Store the tile's compressed blocks in a part file, and return their sizes per level."""
    pixels, blocks, sizes = work.source.read(tile), [], []
    if work.slot:
        work.slot.write(tile, pixels)
    for level in range(work.levels):
        stored, whole = work.bands.encode(pixels), Window(0, 0, *pixels.shape[1:])
        encoded = [cog.encode_block(stored[:, *block.slices], work.bands) for block in whole.tiles(cog.BLOCK)]
        sizes.append(np.reshape([len(block) for block in encoded], whole.coarser(cog.BLOCK).shape))
        blocks += encoded
        if work.rest or level + 1 < work.levels:
            pixels = block_mean(pixels, 2, least_share=0)
    if work.rest:
        work.rest.write(tile.coarser(2**work.levels), pixels)
    if blocks:
        store.write_bytes(work.part_path(tile), b"".join(blocks))
    return sizes


def _tile_side(workspace: Workspace, bands: Bands) -> int:
    side = CHUNK
    while 2 * side <= workspace.runner.tile_size and len(bands) * (2 * side) ** 2 <= _MOST_TILE_VALUES:
        side *= 2
    return side


def _index(
    work: _Round, tiles: list[Window], results: list[list[Array]], shapes: list[Shape]
) -> list[tuple[Array, list[Piece]]]:
    """Per level: the size of every block, and the pieces of part files that hold them in row order."""
    levels, used = [], np.zeros(len(tiles), int)
    for level, shape in enumerate(shapes[: work.levels]):
        sizes, rows = np.zeros(Window(0, 0, *shape).coarser(cog.BLOCK).shape, int), []
        for number, (tile, result) in enumerate(zip(tiles, results, strict=True)):
            blocks = tile.coarser(cog.BLOCK * 2**level)
            sizes[blocks.slices] = result[level]
            for row, size in enumerate(result[level].sum(axis=1), blocks.top):
                rows.append((row, blocks.left, (work.part_path(tile), int(used[number]), int(used[number] + size))))
                used[number] += size
        levels.append((sizes, [piece for *_, piece in sorted(rows)]))
    return levels


def write_raster(
    workspace: Workspace,
    raster: Raster,
    bands: Bands,
    path: str | None,
    *,
    slot: StackSlot | None = None,
    metadata: Mapping[str, str] | None = None,
) -> None:
    """As a COG at `path`, into the stack's `slot`, or both."""
    grid, side, folder = raster.grid, _tile_side(workspace, bands), workspace.new_path("blocks")
    shapes, stage = cog.level_shapes(grid.shape) if path else [], "write"
    levels: list[tuple[Array, list[Piece]]] = []
    while True:
        remaining, rest = shapes[len(levels) :], None
        count = min((side // cog.BLOCK).bit_length(), len(remaining))
        if count < len(remaining):
            floats = Bands(bands.names, bands.working_dtype.name)
            rest = ScratchRaster(
                store.join(folder, f"level-{len(levels) + count}.zarr"), Grid(remaining[count]), floats
            )
            rest.create((side >> count, side >> count))
        work, tiles = (
            _Round(raster, bands, store.join(folder, str(len(levels))), count, rest, slot),
            in_cache_order(raster.grid.window.tiles(side)),
        )
        levels += _index(work, tiles, workspace.runner.map(stage, _encode_tile, work, tiles), remaining)
        if rest is None:
            break
        raster, slot, stage = rest, None, "write overviews"
    if path:
        head = cog.header(grid, bands, [sizes for sizes, _ in levels], metadata or {})
        store.write_bytes(store.join(folder, "header"), head)
        pieces = [(store.join(folder, "header"), 0, len(head)), *(p for _, level in reversed(levels) for p in level)]
        with assembling(path, store.join(folder, "draft")) as assembly:
            assembly.finish(workspace.runner.map("assemble", Assembly.write, assembly, plan_segments(pieces)))
    store.remove(folder)
