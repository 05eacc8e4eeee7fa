"""Write a raster: each task resamples its tile once, for the COG, its overviews and the stack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coreg_dask.execution.plans import mapped, together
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
class Output:
    """Bands of a raster from the `first` on: as a COG at `path`, as a slice of the stack, or both."""

    bands: Bands
    path: str | None = None
    stack_slice: Slice | None = None
    first: int = 0
    has_classes: bool = False  # whose overviews must not be averaged
    metadata: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sweep:
    """A tile holds whole blocks of only `levels` levels. The next level goes to `rest` for another sweep."""

    output: Output
    folder: str
    levels: int
    rest: ScratchRaster | None

    @classmethod
    def plan(cls, output: Output, folder: str, side: int, shapes: list[Shape]) -> _Sweep:
        """`shapes` are those of the levels that are still to be written."""
        count, rest = min((side // layout.BLOCK).bit_length(), len(shapes)), None
        if count < len(shapes):
            floats = Bands(output.bands.names, output.bands.working_dtype.name)
            rest = ScratchRaster(store.join(folder, "rest.zarr"), Grid(shapes[count]), floats)
            rest.create(side >> count)
        return cls(output, folder, count, rest)

    def part_path(self, tile: Window) -> str:
        return store.join(self.folder, f"{tile.top}-{tile.left}")


def _encode(work: _Sweep, tile: Window, pixels: Array) -> list[Array]:
    """Store the tile's compressed blocks in a part file, and return their sizes per level."""
    bands, stack_slice, blocks, sizes = work.output.bands, work.output.stack_slice, [], []
    pixels = pixels[work.output.first :][: len(bands)]
    if stack_slice:
        # Rounded as in its own image, so that a date keeps its values when another makes the stack's type wider.
        is_widened = stack_slice.bands.dtype != bands.dtype
        stack_slice.write(tile, bands.decode(bands.encode(pixels)) if is_widened else pixels)
    for level in range(work.levels):
        stored, whole = bands.encode(pixels), Window(0, 0, *pixels.shape[1:])
        encoded = [layout.encode_block(stored[:, *block.slices], bands) for block in whole.tiles(layout.BLOCK)]
        sizes.append(np.reshape([len(block) for block in encoded], whole.coarser(layout.BLOCK).shape))
        blocks += encoded
        if work.rest or level + 1 < work.levels:
            pixels = pixels[:, ::2, ::2] if work.output.has_classes else block_mean(pixels, 2, least_share=0)
    if work.rest:
        work.rest.write(tile.coarser(2**work.levels), pixels)
    if blocks:
        store.write_bytes(work.part_path(tile), b"".join(blocks))
    return sizes


def _encode_tile(shared: tuple[Raster, Sequence[_Sweep]], tile: Window) -> list[list[Array]]:
    raster, sweeps = shared
    pixels = raster.read(tile)
    return [_encode(work, tile, pixels) for work in sweeps]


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


async def _finish(
    work: _Sweep, grid: Grid, side: int, tiles: list[Window], results: list[list[Array]], shapes: list[Shape]
) -> None:
    """After the first sweep: the remaining overviews, and the file."""
    output, folder, levels = work.output, work.folder, _index(work, tiles, results, shapes)
    while rest := work.rest:
        remaining, tiles = shapes[len(levels) :], in_cache_order(rest.grid.window.tiles(side))
        overviews = replace(output, stack_slice=None, first=0)
        work = _Sweep.plan(overviews, store.join(folder, str(len(levels))), side, remaining)
        found = await mapped("write overviews", _encode_tile, (rest, [work]), tiles)
        levels += _index(work, tiles, [sizes for (sizes,) in found], remaining)
    if output.path:
        head = layout.header(grid, output.bands, [sizes for sizes, _ in levels], output.metadata)
        store.write_bytes(store.join(folder, "header"), head)
        pieces = [
            Piece(store.join(folder, "header"), 0, len(head)),
            *(p for _, level in reversed(levels) for p in level),
        ]
        with assembling(output.path, store.join(folder, "draft")) as assembly:
            assembly.finish(await mapped("assemble", Assembly.write, assembly, plan_segments(pieces)))
    store.remove(folder)


async def write_outputs(workspace: Workspace, raster: Raster, outputs: Sequence[Output]) -> None:
    """From one reading of the raster."""
    grid, side = raster.grid, _tile_side(workspace, raster.bands)
    shapes, tiles = layout.level_shapes(grid.shape), in_cache_order(grid.window.tiles(side))
    sweeps = [_Sweep.plan(own, workspace.new_path("blocks"), side, shapes if own.path else []) for own in outputs]
    found = zip(*await mapped("write", _encode_tile, (raster, sweeps), tiles), strict=True)
    await together(
        *(_finish(work, grid, side, tiles, list(own), shapes) for work, own in zip(sweeps, found, strict=True))
    )


async def write_raster(
    workspace: Workspace, raster: Raster, bands: Bands, path: str | None, *, stack_slice: Slice | None = None
) -> None:
    await write_outputs(workspace, raster, [Output(bands, path, stack_slice)])
