"""An image that is read window by window. Files, Zarr arrays and computed views all look like this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands


class Raster(Protocol):
    """Small, immutable and picklable: making one reads no pixels, and it travels to the workers."""

    @property
    def grid(self) -> Grid: ...

    @property
    def bands(self) -> Bands: ...

    def read(self, window: Window) -> Array:
        """A new (band, row, col) float array, NaN at nodata and outside the image."""


def blank(bands: Bands, window: Window) -> Array:
    return np.full((len(bands), *window.shape), np.nan, bands.working_dtype)


def padded(pixels: Array, inside: Window, window: Window) -> Array:
    """Put the float pixels of `inside` into an array for `window`, NaN elsewhere."""
    if inside == window:
        return pixels
    whole = np.full((len(pixels), *window.shape), np.nan, pixels.dtype)
    whole[:, *inside.slices_in(window)] = pixels
    return whole


@dataclass(frozen=True, eq=False)
class InMemory:
    """Stored values (band, row, col) that are already at hand."""

    values: Array
    grid: Grid
    bands: Bands

    @classmethod
    def of(cls, values: Array, grid: Grid | None = None) -> InMemory:
        """Wrap a 2D or 3D array whose only nodata is NaN."""
        values = values.reshape(-1, *values.shape[-2:])
        bands = Bands(("",) * len(values), values.dtype.name, None)
        return cls(values, grid or Grid(values.shape[1:]), bands)

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        return padded(self.bands.decode(self.values[:, *inside.slices]), inside, window)
