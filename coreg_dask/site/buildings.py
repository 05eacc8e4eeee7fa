"""The map's buildings on a grid."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands
from coreg_dask.io.vectors.segment_store import SegmentFile, read_buckets

_USUAL_METRES = 6.0  # two floors, where the map gives no height
_FRACTION_BITS = 4  # of a pixel, in OpenCV's whole-number corners


@dataclass(frozen=True)
class Buildings:
    """A raster of the height that the map gives each footprint, and of zero between them."""

    files: tuple[SegmentFile, ...]
    grid: Grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        heights = np.zeros(window.shape, np.float32)
        walls = read_buckets(self.files, self.grid.to_world(window.lattice(3), WGS84))
        if len(walls):
            breaks = np.flatnonzero((walls["ends"][1:, 0] != walls["ends"][:-1, 1]).any(axis=1)) + 1
            starts, stops = np.append(0, breaks), np.append(breaks, len(walls))
            corners = self.grid.to_pixels(walls["ends"][:, 0].T, WGS84).T - window.origin
            is_near = (np.maximum.reduceat(corners, starts) > -1) & (
                np.minimum.reduceat(corners, starts) < window.shape
            )
            near, fixed = np.flatnonzero(is_near.all(axis=1)), np.rint(corners[:, ::-1] * 2**_FRACTION_BITS)
            metres = np.where(walls["metres"][starts] > 0, walls["metres"][starts], _USUAL_METRES)
            for index in near[np.argsort(metres[near], kind="stable")]:
                ring = fixed[starts[index] : stops[index]].astype(np.int32)
                cv2.fillPoly(heights, [ring], float(metres[index]), shift=_FRACTION_BITS)
        return heights[None]


def leaning(heights: Array, lean: Array) -> Array:
    """Which pixels buildings of these `heights` cover, walls and all, if they lean so many pixels a metre."""
    covered, length = heights > 0, float(np.hypot(*lean))
    for pixels in range(1, min(int(heights.max() * length) + 1, max(heights.shape))):
        move = np.column_stack([np.eye(2), np.rint(lean[::-1] * pixels / length)])
        tall = (heights * length >= pixels).view(np.uint8)
        covered |= cv2.warpAffine(tall, move, heights.shape[::-1], flags=cv2.INTER_NEAREST) > 0
    return covered
