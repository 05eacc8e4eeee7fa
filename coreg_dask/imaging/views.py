"""Rasters computed from other rasters, one window at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Grid, Window, compiled
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster, RasterView, blank, padded, read_each

_READ_SIDE = 2048  # a default tile, so that a reduced view needs no more memory than any task
_BLOCK_SIGMAS = 0.45  # of a block's side, which leaves 2% of its pattern


@dataclass(frozen=True)
class Gray(RasterView):
    """The mean of the bands, or their sum under `weights`, as float32.

    If the source `repeats` its pixels down and across, their blocks are smoothed away, or matching would lock on them.
    """

    weights: tuple[float, ...] | None = None
    repeats: tuple[float, float] = (1.0, 1.0)

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        if self.repeats == (1, 1):
            return self._merged(window)
        down, across = _BLOCK_SIGMAS * np.array(self.repeats)
        reach = int(3 * max(down, across)) + 1
        wide = window.grown(reach)
        pixels = self._merged(wide)[0]
        is_known = np.isfinite(pixels)
        layers = np.nan_to_num(pixels), is_known.astype(np.float32)
        total, weight = (cv2.GaussianBlur(layer, (2 * reach + 1,) * 2, across, sigmaY=down) for layer in layers)
        return np.divide(total, weight, out=pixels, where=is_known)[None, *window.slices_in(wide)]

    def _merged(self, window: Window) -> Array:
        pixels = self.source.read(window).astype(np.float32, copy=False)
        if len(pixels) == 1:
            return pixels
        weights = np.array(self.weights or [1 / len(pixels)] * len(pixels), np.float32)
        valid = np.isfinite(pixels)
        pixels[~valid] = 0
        # One band at its nodata value, as in deep shadow, must not punch a hole in the others.
        shares = np.abs(weights)[:, None, None] * valid
        with np.errstate(invalid="ignore", divide="ignore"):
            total = (weights[:, None, None] * pixels).sum(axis=0, keepdims=True)
            return total * (np.abs(weights).sum() / shares.sum(axis=0, keepdims=True))


@dataclass(frozen=True)
class Selected(RasterView):
    """Some of the bands, by zero-based index."""

    indexes: tuple[int, ...]

    @property
    def bands(self) -> Bands:
        return self.source.bands.selected(self.indexes)

    def read(self, window: Window) -> Array:
        return self.source.read(window)[list(self.indexes)]


@dataclass(frozen=True)
class Stacked:
    """The bands of several rasters on one grid, in turn."""

    parts: tuple[Raster, ...]

    @property
    def grid(self) -> Grid:
        return self.parts[0].grid

    @property
    def bands(self) -> Bands:
        return Bands.joined([part.bands for part in self.parts])

    def read(self, window: Window) -> Array:
        layers = [part.read(window) for part in self.parts]
        return layers[0] if len(layers) == 1 else np.concatenate(layers)


@dataclass(frozen=True)
class Underlaid:
    """A raster that shows another wherever it has no data."""

    top: Raster
    bottom: Raster

    @property
    def grid(self) -> Grid:
        return self.top.grid

    @property
    def bands(self) -> Bands:
        return self.top.bands

    def read(self, window: Window) -> Array:
        pixels = self.top.read(window)
        is_gap = np.isnan(pixels)
        return np.where(is_gap, self.bottom.read(window), pixels) if is_gap.any() else pixels


@dataclass(frozen=True)
class Cropped(RasterView):
    """A window of the source, with nodata around it."""

    window: Window

    @property
    def grid(self) -> Grid:
        return self.source.grid.cropped(self.window)

    def read(self, window: Window) -> Array:
        inside = window & Window(0, 0, *self.window.shape)
        if not inside.area:
            return blank(self.bands, window)
        return padded(self.source.read(inside.moved(self.window.top, self.window.left)), inside, window)


@dataclass(frozen=True)
class Reduced(RasterView):
    """A pyramid level: block means, read in pieces so that memory does not grow with the factor."""

    factor: int

    @property
    def grid(self) -> Grid:
        return self.source.grid.coarser(self.factor)

    def read(self, window: Window) -> Array:
        if self.factor == 1:
            return self.source.read(window)
        pixels = blank(self.bands, window)
        for piece in (window & self.grid.window).tiles(max(_READ_SIDE // self.factor, 1)):
            means = block_mean(self.source.read(piece.finer(self.factor)), self.factor)
            pixels[:, *piece.slices_in(window)] = means
        return pixels


@compiled
def _continued_by_one(pixels: Array) -> Array:
    """Give each nodata pixel the mean of its valid neighbours. Beyond the rim, they are mirrored."""
    height, width = pixels.shape
    zero = np.float32(0)
    one = np.float32(1)
    out = np.empty(pixels.shape, pixels.dtype)
    totals = np.empty(width + 2, np.float32)
    counts = np.empty(width + 2, np.float32)
    for row in range(height):
        own = pixels[row]
        line = out[row]
        has_gaps = False
        for col in range(width):
            line[col] = own[col]
            has_gaps |= own[col] != own[col]
        if not has_gaps:
            continue
        above = pixels[min(abs(row - 1), height - 1)]
        below = pixels[row + 1 if row + 1 < height else max(row - 1, 0)]
        for col in range(width):
            a = above[col]
            b = own[col]
            c = below[col]
            totals[col + 1] = (a if a == a else zero) + (b if b == b else zero) + (c if c == c else zero)
            counts[col + 1] = (one if a == a else zero) + (one if b == b else zero) + (one if c == c else zero)
        for end, inner in ((0, min(2, width)), (width + 1, max(width - 1, 1))):
            totals[end] = totals[inner]
            counts[end] = counts[inner]
        for col in range(width):
            mean = (totals[col] + totals[col + 1] + totals[col + 2]) / (counts[col] + counts[col + 1] + counts[col + 2])
            line[col] = own[col] if own[col] == own[col] else mean
    return out


@dataclass(frozen=True)
class Continued(RasterView):
    """One band, continued `reach` pixels into its nodata by the mean of the nearest pixels.

    A filter of that reach then has a value on every pixel that has one, and narrow strips of data are not eaten up.
    """

    reach: int

    def _inner(self, pixels: Array) -> Array:
        """Return (row, col) pixels continued into their nodata, without their halo of `reach`."""
        if np.isnan(pixels.min()):
            for _ in range(self.reach):
                pixels = _continued_by_one(np.ascontiguousarray(pixels))
        return pixels[None, self.reach : len(pixels) - self.reach, self.reach : pixels.shape[1] - self.reach]

    def read(self, window: Window) -> Array:
        return self._inner(self.source.read(window.grown(self.reach))[0])

    def read_each(self, windows: Sequence[Window]) -> list[Array]:
        wide = [window.grown(self.reach) for window in windows]
        return [self._inner(pixels[0]) for pixels in read_each(self.source, wide)]


@dataclass(frozen=True)
class Masked(RasterView):
    """A raster with nodata wherever `mask` is positive. One mask pixel covers `factor` pixels of the source."""

    mask: Raster
    factor: int = 1

    def _hide(self, pixels: Array, window: Window) -> Array:
        blocks = window.coarser(self.factor)
        hidden = self.mask.read(blocks)[0] > 0
        if hidden.any():
            hidden = hidden.repeat(self.factor, axis=1).repeat(self.factor, axis=0)
            np.copyto(pixels, np.nan, where=hidden[window.slices_in(blocks.finer(self.factor))])
        return pixels

    def read(self, window: Window) -> Array:
        return self._hide(self.source.read(window), window)

    def read_each(self, windows: Sequence[Window]) -> list[Array]:
        found = zip(read_each(self.source, windows), windows, strict=True)
        return [self._hide(pixels.copy(), window) for pixels, window in found]
