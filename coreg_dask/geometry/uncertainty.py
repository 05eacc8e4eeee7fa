"""How far off a field is expected to be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.transforms import interpolate

# Pixels per pixel of distance from the nearest match. Less than the usual drift of an RPC, 0.001 to 0.0015,
# would claim more of the open sea than the camera itself does.
UNSEEN_SLOPE = 0.001
LOW_SUPPORT = 0.5  # below it, most of the correction is a guess


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The expected length of the error, in pixels, for square cells of `side` pixels that start at pixel `origin`."""

    values: Array
    side: int
    origin: tuple[int, int] = (0, 0)

    def at(self, positions: Positions | Sequence[Array]) -> Array:
        """Bilinear between the cells' centres, and growing beyond them."""
        cells = [(along - start + 0.5) / self.side - 0.5 for along, start in zip(positions, self.origin, strict=True)]
        down, across = (axis - np.clip(axis, 0, size - 1) for axis, size in zip(cells, self.values.shape, strict=True))
        return np.hypot(interpolate(self.values, cells), UNSEEN_SLOPE * self.side * np.hypot(down, across))
