"""One tiled pass of the cell matcher over one pyramid level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.transforms import Transform
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster, read_each
from coreg_dask.matching.dense import CellMatches, CellSums, correlate_cells, judge_cells, margin
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import in_cache_order
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level
from coreg_dask.tiepoints.pair import Pair

_STRIP_PIXELS = 128  # rows per call, so that the eight feature planes stay in the cache


class _OfCells(Protocol):
    def arrays(self) -> tuple[Array, ...]:
        """The last two axes of each are the cells."""


Pass = TypeVar("Pass")
Found = TypeVar("Found", bound=_OfCells)


def _is_empty(pixels: Array) -> bool:
    return bool(np.isnan(pixels[0, 0]) and np.isnan(pixels[::4, ::4]).all())


@dataclass(frozen=True)
class CellPass:
    reference: Raster
    sensed: Raster
    powers: tuple[float, float]
    level: Level
    judge: Callable[[CellSums, int], CellMatches] = judge_cells

    def read(self, window: Window) -> tuple[Array, Array] | None:
        """None where either image is empty."""
        if _is_empty(first := self.reference.read(window)[0]) or _is_empty(second := self.sensed.read(window)[0]):
            return None
        return first, second

    def _pixels_of(self, cells: Window) -> Window:
        return cells.finer(self.level.cell).grown(margin(self.level.radius))

    def _correlated(self, first: Array, second: Array) -> CellSums:
        cell, edge = self.level.cell, margin(self.level.radius)
        rows = max(_STRIP_PIXELS // cell, 1) * cell
        strips = [slice(top, top + rows + 2 * edge) for top in range(0, len(first) - 2 * edge, rows)]
        parts = [correlate_cells(first[s], second[s], self.powers, cell, self.level.radius) for s in strips]
        if len(parts) == 1:
            return parts[0]
        return CellSums(*(np.concatenate(arrays, axis=-2) for arrays in zip(*(p.arrays() for p in parts), strict=True)))

    def sums(self, cells: Window) -> CellSums | None:
        pixels = self.read(self._pixels_of(cells))
        return self._correlated(*pixels) if pixels else None

    def match(self, cells: Window) -> CellMatches | None:
        if (sums := self.sums(cells.grown(1))) is None:
            return None
        return CellMatches(*(values[..., 1:-1, 1:-1] for values in self.judge(sums, self.level.cell).arrays()))

    def match_apart(self, windows: Sequence[Window]) -> list[CellMatches | None]:
        """Each without the cells around it. They must be of one shape and in one tile, since they are read and judged
        at once."""
        wide = [self._pixels_of(window) for window in windows]
        images = zip(windows, read_each(self.reference, wide), read_each(self.sensed, wide), strict=True)
        found = {
            window: self._correlated(first, second)
            for window, (first,), (second,) in images
            if not (_is_empty(first) or _is_empty(second))
        }
        if not found:
            return [None] * len(windows)
        stacked = CellSums(
            *(np.stack(arrays, axis=-3) for arrays in zip(*(s.arrays() for s in found.values()), strict=True))
        )
        judged = self.judge(stacked, self.level.cell).arrays()
        matches = {window: CellMatches(*(values[..., n, :, :] for values in judged)) for n, window in enumerate(found)}
        return [matches.get(window) for window in windows]


def plan_pass(pair: Pair, level: Level, transform: Transform) -> tuple[CellPass, list[Window]]:
    """The pass, and its tiles as windows of the cell lattice."""
    powers = pair.reference.gradient_power, pair.sensed.gradient_power
    cost, cells = level.factor // OVERVIEW_FACTOR or level.factor, level.cells(pair.shape)
    side = max(pair.workspace.tile_size // (level.cell * cost), 4)
    # Equal tiles, and an even number of them, so that no worker is left alone with the last one.
    rows, cols = (-(-size // side) for size in cells.shape)
    tiles = cells.tiles(-(-cells.height // (rows + rows * cols % 2)), -(-cells.width // cols))
    return CellPass(*pair.gradient_views(level.factor, transform), powers, level), tiles


def within(tiles: list[Window], wanted: Array) -> list[Window]:
    """Of each tile, the part that holds its `wanted` cells."""
    parts = []
    for tile in tiles:
        rows, cols = np.nonzero(wanted[tile.slices])
        if rows.size:
            parts.append(Window.between(rows.min(), cols.min(), rows.max() + 1, cols.max() + 1).moved(*tile.origin))
    return parts


def fill_in(whole: Found, windows: Sequence[Window], parts: Sequence[Found | None]) -> None:
    for window, found in zip(windows, parts, strict=True):
        for values, part in zip(whole.arrays(), found.arrays() if found else (), strict=False):
            values[..., *window.slices] = part


def match_tiles(
    stage: str, match: Callable[[Pass, Window], Found | None], work: Pass, tiles: list[Window], whole: Found
) -> Found:
    """Fill in what each tile finds."""
    tiles = in_cache_order(tiles)
    fill_in(whole, tiles, map_tiles(stage, match, work, tiles))
    return whole


def match_cells(pair: Pair, work: CellPass, tiles: list[Window], stage: str) -> CellMatches:
    """Cells in no tile count as masked."""
    return match_tiles(stage, CellPass.match, work, tiles, CellMatches.empty(work.level.cells(pair.shape).shape))
