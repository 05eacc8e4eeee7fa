"""An image that is read window by window. Files, Zarr arrays and computed views all look like this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.window import Window

_HUGE = np.float32(1e30)  # such as ±3.4e38, a common fill that is not always declared


@dataclass(frozen=True)
class Bands:
    """How the pixels are stored. A name is empty where the band has none."""

    names: tuple[str, ...] = ("",)
    dtype: str = "float32"
    nodata: float | None = float("nan")
    scaling: tuple[tuple[float, float], ...] = ()  # each band's scale and offset, if any; carried, never applied
    bad: tuple[int, ...] = ()  # those that the file says are unusable: delivered, but never matched

    def __len__(self) -> int:
        return len(self.names)

    @property
    def scalings(self) -> tuple[tuple[float, float], ...]:
        return self.scaling or ((1.0, 0.0),) * len(self)

    @property
    def working_dtype(self) -> np.dtype:
        """The smallest float that holds every stored value exactly."""
        return np.result_type(self.dtype, np.float32)

    @property
    def fill(self) -> float:
        """The value written where there is no data."""
        if self.nodata is not None:
            return self.nodata
        return float("nan") if np.dtype(self.dtype).kind == "f" else 0

    def decode(self, stored: Array) -> Array:
        """Stored values as floats, with NaN for nodata, infinities and the like."""
        pixels = np.empty(stored.shape, self.working_dtype)
        nodata = pixels.dtype.type(np.nan if self.nodata is None else self.nodata)
        _decode(np.ascontiguousarray(stored).reshape(-1), nodata, pixels.reshape(-1))
        return pixels

    def encode(self, pixels: Array) -> Array:
        """Round and clip to the stored type. A valid pixel never takes the value of `fill`."""
        if np.dtype(self.dtype).kind == "f":
            return np.where(np.isnan(pixels), self.fill, pixels).astype(self.dtype)
        limits, stored = np.iinfo(self.dtype), np.empty(pixels.shape, self.dtype)
        flat = np.ascontiguousarray(pixels, self.working_dtype).reshape(-1)
        beside = self.fill + (1 if self.fill < limits.max else -1)
        low, high, fill, beside = np.array([limits.min, limits.max, self.fill, beside], flat.dtype)
        _encode(flat, low, high, fill, beside, stored.reshape(-1))
        return stored


@compiled
def _decode(stored: Array, nodata: float, pixels: Array) -> None:
    for i in range(stored.size):
        value = pixels.dtype.type(stored[i])
        pixels[i] = pixels.dtype.type(np.nan) if (value == nodata) | (abs(value) >= _HUGE) else value


@compiled
def _encode(pixels: Array, low: float, high: float, fill: float, beside: float, stored: Array) -> None:
    for i in range(pixels.size):
        value = np.rint(pixels[i])
        value = low if value < low else value
        value = high if value > high else value
        value = beside if value == fill else value
        stored[i] = value if value == value else fill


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
