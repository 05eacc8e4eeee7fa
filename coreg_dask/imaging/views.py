"""Rasters computed from other rasters, one window at a time."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster, blank, padded

_READ_SIDE = 2048  # a default tile, so that a reduced view needs no more memory than any task


@dataclass(frozen=True)
class Gray:
    """The mean of the bands, or their sum under `weights`, as float32."""

    source: Raster
    weights: tuple[float, ...] | None = None

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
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
class Selected:
    """Some of the bands, by zero-based index."""

    source: Raster
    indexes: tuple[int, ...]

    @property
    def grid(self) -> Grid:
        return self.source.grid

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
class Cropped:
    """A window of the source, with nodata around it."""

    source: Raster
    window: Window

    @property
    def grid(self) -> Grid:
        return self.source.grid.cropped(self.window)

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        inside = window & Window(0, 0, *self.window.shape)
        if not inside.area:
            return blank(self.bands, window)
        return padded(self.source.read(inside.moved(self.window.top, self.window.left)), inside, window)


@dataclass(frozen=True)
class Reduced:
    """A pyramid level: block means, read in pieces so that memory does not grow with the factor."""

    source: Raster
    factor: int

    @property
    def grid(self) -> Grid:
        return self.source.grid.coarser(self.factor)

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        if self.factor == 1:
            return self.source.read(window)
        pixels = blank(self.bands, window)
        for piece in (window & self.grid.window).tiles(max(_READ_SIDE // self.factor, 1)):
            means = block_mean(self.source.read(piece.finer(self.factor)), self.factor)
            pixels[:, *piece.slices_in(window)] = means
        return pixels


def _continue_by_one(pixels: Array) -> None:
    missing = np.isnan(pixels)
    total, count = (
        cv2.boxFilter(values, -1, (3, 3), normalize=False)
        for values in (np.where(missing, np.float32(0), pixels), (~missing).view(np.uint8))
    )
    np.divide(total, count, out=pixels, where=missing & (count > 0))


@dataclass(frozen=True)
class Continued:
    """One band, continued `reach` pixels into its nodata by the mean of the nearest pixels.

    A filter of that reach then has a value on every pixel that has one, and narrow strips of data are not eaten up.
    """

    source: Raster
    reach: int

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        wide = window.grown(self.reach)
        pixels = self.source.read(wide)[0]
        if np.isnan(pixels.min()):
            # Only around the nodata, which in most tiles is a strip along the image's edge.
            left, top, width, height = cv2.boundingRect(np.isnan(pixels).view(np.uint8))
            around = pixels[(Window(top, left, height, width).grown(1) & Window(0, 0, *pixels.shape)).slices]
            for _ in range(self.reach):
                _continue_by_one(around)
        return pixels[None, *window.slices_in(wide)]


@dataclass(frozen=True)
class Masked:
    """Nodata wherever `mask` is positive. One mask pixel covers `factor` pixels of the source."""

    source: Raster
    mask: Raster
    factor: int = 1

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def read(self, window: Window) -> Array:
        pixels, blocks = self.source.read(window), window.coarser(self.factor)
        hidden = self.mask.read(blocks)[0] > 0
        if hidden.any():
            hidden = hidden.repeat(self.factor, axis=0).repeat(self.factor, axis=1)
            np.copyto(pixels, np.nan, where=hidden[window.slices_in(blocks.finer(self.factor))])
        return pixels
