"""Write a raster: each task resamples its tile once, for the COG, its overviews and the stack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from coreg_dask.geometry import Array, Grid, Shape, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import halved
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.store import Piece
from coreg_dask.parallel.passes import in_cache_order, map_tiles, together
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Anchors
from coreg_dask.writers.cog import layout
from coreg_dask.writers.cog.assembly import join_pieces
from coreg_dask.writers.cog.layout import image_tags
from coreg_dask.writers.stack import STACK_CHUNK, Slice

_MOST_TILE_VALUES = 4 * 2048**2  # four bands of a default tile; with more bands, the tile shrinks


@dataclass(frozen=True)
class Output:
    """Bands of a raster from the `first` on: as a COG at `path`, as a slice of the stack, or both."""

    bands: Bands
    path: str | None = None
    stack_slice: Slice | None = None
    first: int = 0
    metadata: Mapping[str, str] = field(default_factory=dict)
    anchors: Anchors | None = None


@dataclass(frozen=True)
class _Pass:
    """One pass over an output's tiles. A tile holds whole blocks of only `levels` levels; the next goes to `rest`."""

    output: Output
    folder: str
    shapes: list[Shape]  # of the levels that are still to be written
    levels: int
    rest: ScratchRaster | None

    @classmethod
    def plan(cls, output: Output, folder: str, side: int, shapes: list[Shape]) -> _Pass:
        count = min((side // layout.BLOCK).bit_length(), len(shapes))
        rest = None
        if count < len(shapes):
            path = locations.join(folder, "rest.zarr")
            rest = ScratchRaster(path, Grid(shapes[count]), output.bands.as_floats(), side >> count)
            rest.create()
        return cls(output, folder, shapes, count, rest)

    def part_path(self, tile: Window) -> str:
        return locations.join(self.folder, f"{tile.top}-{tile.left}")


@dataclass(frozen=True)
class _Encoded:
    sizes: list[Array]  # per level, as `layout.header` takes them
    holds_fill: bool  # as the value of a valid pixel


def _next_level(pixels: Array, window: Window, shape: Shape, bands: Bands) -> Array:
    if len(bands.flags) == len(bands):
        return pixels[:, ::2, ::2]
    means = halved(pixels, window, shape, layout.BLOCK)
    means[list(bands.flags)] = pixels[list(bands.flags), ::2, ::2]
    return means


def _encode_level(pixels: Array, stored: Array, bands: Bands) -> tuple[list[tuple[bytes, bytes]], bool]:
    """Return each compressed block with its mask, and whether the mask is needed."""
    blocks = Window(0, 0, *pixels.shape[1:]).tiles(layout.BLOCK)
    images = [layout.encode_block(stored[:, *block.slices], bands) for block in blocks]
    if not bands.may_hold_fill:
        return [(image, b"") for image in images], False
    if stored.min() > bands.fill:  # that is its type's least value, so every pixel is valid
        return [(image, layout.full_mask(block.shape)) for image, block in zip(images, blocks, strict=True)], False
    is_known = ~np.isnan(pixels)
    is_valid = np.logical_and.reduce(is_known)
    masks = [layout.encode_mask(is_valid[block.slices]) for block in blocks]
    return list(zip(images, masks, strict=True)), bool((is_known & (stored == bands.fill)).any())


def _encode(work: _Pass, tile: Window, pixels: Array) -> _Encoded:
    """Store the tile's compressed blocks in a part file."""
    bands = work.output.bands
    stack_slice = work.output.stack_slice
    blocks = []
    sizes = []
    holds_fill = False
    pixels = pixels[work.output.first :][: len(bands)]
    stored = bands.encode(pixels)
    if stack_slice and (stack_slice.bands.dtype, stack_slice.bands.nodata) == (bands.dtype, bands.nodata):
        stack_slice.write(tile, stored)
    elif stack_slice:
        # Rounded as in its own image, so that a scene keeps its values when another makes the stack's type wider.
        stack_slice.write(tile, stack_slice.bands.encode(np.where(np.isnan(pixels), np.nan, stored)))
    for level in range(work.levels):
        window = tile.coarser(2**level)
        encoded, needs_mask = _encode_level(pixels, bands.encode(pixels) if level else stored, bands)
        holds_fill |= needs_mask
        sizes.append(np.reshape([list(map(len, pair)) for pair in encoded], (*window.coarser(layout.BLOCK).shape, 2)))
        blocks += [block for pair in encoded for block in pair]
        if work.rest or level + 1 < work.levels:
            pixels = _next_level(pixels, window, work.shapes[level], bands)
    if work.rest:
        work.rest.write(tile.coarser(2**work.levels), pixels)
    if blocks:
        store.write_bytes(work.part_path(tile), b"".join(blocks))
    return _Encoded(sizes, holds_fill)


def _encode_tile(shared: tuple[Raster, Sequence[_Pass]], tile: Window) -> list[_Encoded]:
    raster, passes = shared
    pixels = raster.read(tile)
    return [_encode(work, tile, pixels) for work in passes]


def _tile_side(workspace: Workspace, bands: Bands) -> int:
    side = STACK_CHUNK
    while 2 * side <= workspace.tile_size and len(bands) * (2 * side) ** 2 <= _MOST_TILE_VALUES:
        side *= 2
    return side


def _index(work: _Pass, tiles: list[Window], results: list[_Encoded]) -> list[tuple[Array, list[Piece]]]:
    """Return for each level the size of every block, and the pieces of part files that hold them in row order."""
    levels = []
    used = np.zeros(len(tiles), int)
    for level, shape in enumerate(work.shapes[: work.levels]):
        sizes = np.zeros((*Window(0, 0, *shape).coarser(layout.BLOCK).shape, 2), int)
        rows = []
        for number, (tile, result) in enumerate(zip(tiles, results, strict=True)):
            blocks = tile.coarser(layout.BLOCK * 2**level)
            sizes[blocks.slices] = result.sizes[level]
            for row, size in enumerate(result.sizes[level].sum(axis=(1, 2)), blocks.top):
                piece = Piece(work.part_path(tile), int(used[number]), int(used[number] + size))
                rows.append((row, blocks.left, piece))
                used[number] += size
        levels.append((sizes, [piece for *_, piece in sorted(rows)]))
    return levels


def _finish(work: _Pass, grid: Grid, side: int, tiles: list[Window], results: list[_Encoded]) -> None:
    """Write the overviews that the first pass left, and assemble the file."""
    output = work.output
    folder = work.folder
    shapes = work.shapes
    levels = _index(work, tiles, results)
    has_mask = any(result.holds_fill for result in results)
    while rest := work.rest:
        remaining = shapes[len(levels) :]
        tiles = in_cache_order(rest.grid.window.tiles(side))
        overviews = replace(output, stack_slice=None, first=0)
        work = _Pass.plan(overviews, locations.join(folder, str(len(levels))), side, remaining)
        found = map_tiles("write overviews", _encode_tile, (rest, [work]), tiles)
        levels += _index(work, tiles, [result for (result,) in found])
    if output.path:
        # More programs know a nodata value than a mask, so one that no valid pixel has is declared.
        bands = output.bands if has_mask else replace(output.bands, nodata=output.bands.fill)
        tags = image_tags(grid, bands, output.metadata, output.anchors and output.anchors.on(grid))
        head = layout.header(grid, [sizes for sizes, _ in levels], tags, has_mask)
        head_path = locations.join(folder, "header")
        store.write_bytes(head_path, head)
        pieces = [Piece(head_path, 0, len(head)), *(piece for _, level in reversed(levels) for piece in level)]
        join_pieces(pieces, output.path, locations.join(folder, "draft"))
    store.remove(folder)


def write_outputs(workspace: Workspace, raster: Raster, outputs: Sequence[Output]) -> None:
    """Write all the outputs from one reading of the raster."""
    grid = raster.grid
    side = _tile_side(workspace, raster.bands)
    shapes = layout.level_shapes(grid.shape)
    tiles = in_cache_order(grid.window.tiles(side))
    passes = [_Pass.plan(own, workspace.new_path("blocks"), side, shapes if own.path else []) for own in outputs]
    found = zip(*map_tiles("write", _encode_tile, (raster, passes), tiles), strict=True)
    together(*(partial(_finish, work, grid, side, tiles, list(own)) for work, own in zip(passes, found, strict=True)))
