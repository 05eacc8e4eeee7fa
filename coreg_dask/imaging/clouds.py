"""The cloud mask of Kim and Choi (2009): Otsu's threshold, decided and grown by blocks."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, Raster

_GROWTH = 1  # blocks
_LEAST_CONTRAST = 4.0  # in standard deviations of the darker class; a cloudless town has about 3
_LEAST_SHARE = 0.005


@dataclass(frozen=True)
class CloudBlocks:
    """1 on and beside the blocks whose mean, a pixel of `blocks`, is above the threshold."""

    blocks: Raster
    threshold: float

    @property
    def grid(self) -> Grid:
        return self.blocks.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        wide = window.grown(_GROWTH)
        bright = (self.blocks.read(wide)[0] > self.threshold).astype(np.uint8)
        grown = cv2.dilate(bright, np.ones((2 * _GROWTH + 1,) * 2, np.uint8))
        return grown[window.slices_in(wide)].astype(np.float32)[None]


def could_be_cloud(samples: Array, threshold: float) -> bool:
    """Whether a thumbnail's bright class stands apart and forms patches. Otsu splits any image."""
    bright, dark = samples > threshold, samples <= threshold
    patches = cv2.erode(bright.astype(np.uint8), np.ones((3, 3), np.uint8))
    if not dark.any() or patches.sum() < _LEAST_SHARE * (bright | dark).sum():
        return False
    return bool(samples[bright].mean() - samples[dark].mean() > _LEAST_CONTRAST * samples[dark].std())
