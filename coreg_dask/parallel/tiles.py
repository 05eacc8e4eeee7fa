"""Plans of tasks, and the joining of their results. Geometry only: no pixel is read."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window

_BAND_TILES = 4  # rows of tiles whose shared blocks fit in the block cache


def neighbourhoods(windows: list[Window], tile_size: int) -> list[list[Window]]:
    """Row-major windows, grouped into tasks by the tile that each starts in."""
    groups: dict[tuple[int, int], list[Window]] = {}
    for window in windows:
        groups.setdefault((window.top // tile_size, window.left // tile_size), []).append(window)
    return list(groups.values())


def in_cache_order(tiles: list[Window]) -> list[Window]:
    """Row-major tiles, column by column within bands of a few rows, so that the blocks which neighbours
    share are still in memory however wide the scene is."""
    band = _BAND_TILES * max((tile.height for tile in tiles), default=1)
    return sorted(tiles, key=lambda tile: (tile.top // band, tile.left, tile.top))


def assemble(tiles: Sequence[Window], parts: Sequence[Array]) -> Array:
    """Join the (..., row, col) results of row-major tiles that start at (0, 0)."""
    whole = np.empty((*parts[0].shape[:-2], tiles[-1].bottom, tiles[-1].right), parts[0].dtype)
    for tile, part in zip(tiles, parts, strict=True):
        whole[..., *tile.slices] = part
    return whole
