"""Measure where the town's ground targets lie in a delivered image."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.synthetic.town import CRS

_HALF_CHIP = 6


def mark_offsets(image: Raster, marks: Array) -> Array:
    """(2, n) found minus true position in pixels; NaN for a mark that is not in the image."""
    offsets = []
    for true in image.grid.to_pixels(marks, CRS).T:
        window = Window.square(true, _HALF_CHIP)
        chip = image.read(window)[0]
        weights = np.maximum(chip - (chip.min() + chip.max()) / 2, 0)
        offsets.append((window.positions() * weights).sum(axis=(1, 2)) / weights.sum() - true)
    return np.transpose(offsets)
