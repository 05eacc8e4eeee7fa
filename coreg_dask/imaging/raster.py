"""An image that is read window by window. Files, Zarr arrays and computed views all look like this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands


class Raster(Protocol):
    """A lazy image. It is small, immutable and picklable: making one reads no pixels, and it travels to workers."""

    @property
    def grid(self) -> Grid: ...

    @property
    def bands(self) -> Bands: ...

    def read(self, window: Window) -> Array:
        """Return a new (band, row, col) float array, NaN at nodata and outside the image."""


@dataclass(frozen=True, eq=False)
class RasterView:
    """A raster that is computed from another. It has that one's grid and bands, unless a subclass says otherwise."""

    source: Raster

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return self.source.bands


def read_each(raster: Raster, windows: Sequence[Window]) -> list[Array]:
    """Read windows that lie within a tile of each other. The arrays may share memory, so must not be changed.

    A raster with a method of this name does once what they have in common.
    """
    if at_once := getattr(raster, "read_each", None):
        return list(at_once(windows))
    return [raster.read(window) for window in windows]


def read_band(window: Window, raster: Raster) -> Array:
    """Return a window of the first band. The order of the arguments suits a pass over several rasters."""
    return raster.read(window)[0]


def blank(bands: Bands, window: Window) -> Array:
    return np.full((len(bands), *window.shape), np.nan, bands.working_dtype)


def with_blank_border(layers: int, dtype: np.dtype, inside: Window, window: Window) -> Array:
    """Return a float array for `window` that is NaN around `inside`, which is still to be filled."""
    pixels = np.empty((layers, *window.shape), dtype)
    rows, cols = inside.slices_in(window)
    if not inside.area:
        pixels[:] = np.nan
    elif inside != window:
        pixels[:, : rows.start] = pixels[:, rows.stop :] = np.nan
        pixels[:, rows, : cols.start] = pixels[:, rows, cols.stop :] = np.nan
    return pixels


def padded(pixels: Array, inside: Window, window: Window) -> Array:
    """Put the float pixels of `inside` into an array for `window`, NaN elsewhere."""
    if inside == window:
        return pixels
    whole = with_blank_border(len(pixels), pixels.dtype, inside, window)
    whole[:, *inside.slices_in(window)] = pixels
    return whole


@dataclass(frozen=True, eq=False)
class InMemory:
    """A raster of stored (band, row, col) values that are already in memory."""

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
