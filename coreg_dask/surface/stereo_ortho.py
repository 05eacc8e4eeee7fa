"""A quick true orthoimage of one date, on the heights that a second one measures. It is for matching to a map."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank
from coreg_dask.matching.spot_likeness import SPOT
from coreg_dask.matching.sweep import sweep
from coreg_dask.surface.surface import Surface
from coreg_dask.surface.witnesses import Witness, usual_power

_BLOCK = 640  # along a side at most: a map's window and its search
_DEEPEST_METRES, _TALLEST_METRES = 5.0, 50.0  # around the ground. Taller roofs are few, and are left without data.
_MOST_STEPS = 80  # either way; on a mountainside the highest and lowest parts are then left out
_LEAST_SPOTS = 6  # a small house; a false patch of that size only adds an edge that fits nowhere
_GROWTH = 5  # spots along a side: a roof takes its rim along, or its outline would lie on the edge of the data


def _on_the_map(heights: Array, lean: Array) -> Array:
    """The heights of spots, moved back by their relief displacement. Where two meet, the higher one counts."""
    places = np.array(np.nonzero(np.isfinite(heights)))
    values = heights[*places]
    places = np.rint(places - np.outer(lean, values) / SPOT).astype(int)
    is_inside = Window(0, 0, *heights.shape).holds(places)
    moved = np.full(heights.shape, -np.inf, np.float32)
    np.maximum.at(moved, tuple(places[:, is_inside]), values[is_inside])
    return np.where(np.isfinite(moved), moved, cv2.morphologyEx(moved, cv2.MORPH_CLOSE, np.ones((2, 2), np.uint8)))


@dataclass(frozen=True)
class StereoOrtho:
    """A raster of the `first` date, with no data where the two do not agree on a height."""

    first: Witness
    second: Witness
    ground: Surface

    @property
    def grid(self) -> Grid:
        return self.ground.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def _block(self, block: Window) -> Array:
        lean = self.first.sight.lean(block.centre)
        parallax = self.second.sight.lean(block.centre) - lean
        length, ground = float(np.hypot(*parallax)), self.ground.ground(block)
        low, high = float(ground.min()) - _DEEPEST_METRES, float(ground.max()) + _TALLEST_METRES
        steps = min(int((high - low) / 2 * length) + 2, _MOST_STEPS)
        window = block.grown(steps + int(steps / length * np.hypot(*lean)) + SPOT).coarser(SPOT).finer(SPOT)
        first, second = (witness.on_plane((low + high) / 2, window)[0] for witness in (self.first, self.second))
        swept = sweep(first, second, (usual_power(first), usual_power(second)), parallax / length, range(-steps, steps))
        heights = np.where(swept.patch_spots >= _LEAST_SPOTS, swept.parallax / length, -np.inf).astype(np.float32)
        heights = _on_the_map(cv2.dilate(heights, np.ones((_GROWTH, _GROWTH), np.uint8)), lean)
        heights = heights.repeat(SPOT, axis=0).repeat(SPOT, axis=1)
        is_known = np.isfinite(heights)
        moves = np.multiply.outer(lean, np.where(is_known, heights, 0))
        rows, cols = (np.indices(heights.shape) + moves).astype(np.float32)
        pixels = cv2.remap(first, cols, rows, cv2.INTER_CUBIC, borderValue=(np.nan,))
        return np.where(is_known, pixels, np.nan)[block.slices_in(window)]

    def read(self, window: Window) -> Array:
        pixels, inside = blank(self.bands, window), window & self.grid.window
        if inside.area:
            for block in inside.tiles(*(-(-side // -(-side // _BLOCK)) for side in inside.shape)):
                pixels[0, *block.slices_in(window)] = self._block(block)
        return pixels
