"""The cloud mask of Kim and Choi (2009): Otsu's threshold, decided and grown by blocks."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, Raster

_GROWTH = 1  # blocks
_LEAST_CONTRAST = 4.0  # in standard deviations of the darker class; a cloudless town has about 3
_LEAST_SHARE = 0.005
# Soft cloud brightens the darker class too. Solidity is the share of a class that is not its rim.
_SOFT_CONTRAST, _SOFT_SOLIDITY, _THIN_SOLIDITY = 2.5, 0.6, 0.4
_LINE_SOLIDITY = 0.28


class Likeness(IntEnum):
    NONE = 0
    THIN = 1  # no different from many a cloudless scene
    SOFT = 2
    THICK = 3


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


def _inner_pixels(members: Array) -> int:
    return int(cv2.erode(members.astype(np.uint8), np.ones((3, 3), np.uint8)).sum())


def _solidity(samples: Array, threshold: float) -> float:
    """Of the bright class; none if the dark one is mere lines, as roads and shadows are and gaps in cloud are not."""
    bright, dark = (_inner_pixels(c) / max(int(c.sum()), 1) for c in (samples > threshold, samples <= threshold))
    return bright if dark > _LINE_SOLIDITY else 0.0


def has_wide_patches(samples: Array, threshold: float) -> bool:
    return _solidity(samples, threshold) > _SOFT_SOLIDITY


def cloud_likeness(samples: Array, threshold: float) -> Likeness:
    """Whether a thumbnail's bright class stands apart and forms patches. Otsu splits any image."""
    bright, dark = samples > threshold, samples <= threshold
    if not dark.any() or _inner_pixels(bright) < _LEAST_SHARE * (bright | dark).sum():
        return Likeness.NONE
    step, spread = samples[bright].mean() - samples[dark].mean(), samples[dark].std()
    if step > _LEAST_CONTRAST * spread:
        return Likeness.THICK
    if step <= _SOFT_CONTRAST * spread or _solidity(samples, threshold) <= _THIN_SOLIDITY:
        return Likeness.NONE
    return Likeness.SOFT if has_wide_patches(samples, threshold) else Likeness.THIN
