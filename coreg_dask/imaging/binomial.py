"""The 5 × 5 pyramid of Zu (2015, equation 1). Pixel (i, j) of a level lies on (2i, 2j) of the one below."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from affine import Affine

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster, blank

KERNEL = np.array([1, 4, 6, 4, 1], np.float32) / 16
_PIECE = 1024  # it reads twice that side, which is a default tile


@dataclass(frozen=True)
class Halved:
    """Of a one-band raster; NaN wherever the kernel touches nodata."""

    source: Raster

    @property
    def grid(self) -> Grid:
        halved = self.source.grid.coarser(2)
        return Grid(halved.shape, halved.transform @ Affine.translation(-0.25, -0.25), halved.crs)

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        pixels = blank(self.bands, window)
        for piece in window.tiles(_PIECE):
            blurred = cv2.sepFilter2D(self.source.read(piece.finer(2).grown(2))[0], -1, KERNEL, KERNEL)
            pixels[0, *piece.slices_in(window)] = blurred[2:-2:2, 2:-2:2]
        return pixels
