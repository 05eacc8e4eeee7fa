"""The stored blocks of the dense surface, and their heights at the pixels of a window."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import cv2
import numpy as np
from numcodecs import zstd

from coreg_dask.geometry import Array, Window
from coreg_dask.io.storage import locations, serialising, store
from coreg_dask.matching.height_scores import CELL

BLOCK = 1024  # pixels. It is fixed, since each block judges the map's outlines and the images' contrast for itself.
BUILT = -1  # the object of a cell that counts only within a standing footprint
ERROR_STEPS_A_METRE = 16
_STEPS_A_METRE = 64
_WALL_METRES = 1.5  # no height is interpolated across more
_SQUARE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True, eq=False)
class DenseCells:
    """The dense surface over some cells or pixels."""

    heights: Array  # NaN where the ground or a flat roof serves
    objects: Array  # a number for each thing that stands on the ground, within its block; or BUILT; or zero
    errors: Array  # bytes of ERROR_STEPS_A_METRE; zero where the height was only filled
    is_doubtful: Array  # it was filled, and a roof may lie there

    @classmethod
    def empty(cls, window: Window) -> DenseCells:
        layers = (np.zeros(window.shape, kind) for kind in (np.int32, np.uint8, bool))
        return cls(np.full(window.shape, np.nan, np.float32), *layers)

    def __getitem__(self, part: tuple[slice, ...] | Array) -> DenseCells:
        return DenseCells(*(layer[part] for layer in vars(self).values()))

    def __setitem__(self, part: tuple[slice, ...] | Array, other: DenseCells) -> None:
        for own, layer in zip(vars(self).values(), vars(other).values(), strict=True):
            own[part] = layer

    def write(self, folder: str, block: Window) -> None:
        rounded = replace(self, heights=np.rint(self.heights * _STEPS_A_METRE) / _STEPS_A_METRE)
        store.write_bytes(_path(folder, block), zstd.compress(serialising.to_bytes(rounded), 1))

    def on_pixels(self) -> DenseCells:
        """Return it with `CELL` times as many rows and columns. Heights are interpolated, but not across walls."""

        def repeated(layer: Array) -> Array:
            values = layer.view(np.uint8) if layer.dtype == bool else layer
            return cv2.resize(values, None, fx=CELL, fy=CELL, interpolation=cv2.INTER_NEAREST).view(layer.dtype)

        pixels = DenseCells(*map(repeated, vars(self).values()))
        known = cv2.patchNaNs(self.heights.copy(), -1e5)
        is_smooth = (cv2.morphologyEx(known, cv2.MORPH_GRADIENT, _SQUARE) < _WALL_METRES) & (known > -1e5)
        cv2.copyTo(cv2.resize(known, None, fx=CELL, fy=CELL), repeated(is_smooth).view(np.uint8), pixels.heights)
        return pixels


@dataclass(frozen=True)
class DenseEntry:
    block: Window
    levels: list[float]  # of its lowest cell and its highest, if any has a height of its own


def _path(folder: str, block: Window) -> str:
    return locations.join(folder, f"surface-{block.top}-{block.left}.npz.zst")


@lru_cache(maxsize=32)  # a default tile and the blocks around it, for two threads
def _recent_block(path: str, oriented_views: tuple[str, ...]) -> DenseCells:
    """Read a block through a cache. The views are in the key, as a killed job may have left others' at `path`."""
    return serialising.from_file(DenseCells, io.BytesIO(zstd.decompress(store.read_bytes(path))))


@dataclass(frozen=True, eq=False)
class DenseFiles:
    """The stored surface, without the objects that one scene is `lacking`: (2, n), an entry and an object each."""

    folder: str
    entries: Sequence[DenseEntry]
    oriented_views: tuple[str, ...]
    lacking: Array | None = None

    @cached_property
    def _numbers(self) -> dict[Window, int]:
        return {entry.block.coarser(BLOCK): number for number, entry in enumerate(self.entries)}

    def _near(self, window: Window) -> list[int]:
        return [self._numbers[block] for block in window.coarser(BLOCK).tiles(1) if block in self._numbers]

    def levels_near(self, window: Window | None = None) -> list[float]:
        entries = [self.entries[number] for number in self._near(window)] if window else self.entries
        return [level for entry in entries for level in entry.levels]

    def cells(self, cells: Window) -> DenseCells:
        found = DenseCells.empty(cells)
        for number in self._near(cells.finer(CELL)):
            block = self.entries[number].block
            common = block.coarser(CELL) & cells
            stored = _recent_block(_path(self.folder, block), self.oriented_views)
            found[common.slices_in(cells)] = stored[common.slices_in(block.coarser(CELL))]
            if self.lacking is not None and len(gone := self.lacking[1, self.lacking[0] == number]):
                own = found[common.slices_in(cells)]
                own.heights[np.isin(own.objects, gone)] = np.nan
        return found

    def read(self, window: Window, factor: int = 1) -> DenseCells:
        """Return the surface at each pixel of a window, on a level that is `factor` times coarser than the grid."""
        cells = window.finer(factor).coarser(CELL).grown(1)
        found = self.cells(cells)
        rows, cols = window.finer(factor).slices_in(cells.finer(CELL))
        return found.on_pixels()[rows, cols][factor // 2 :: factor, factor // 2 :: factor]
