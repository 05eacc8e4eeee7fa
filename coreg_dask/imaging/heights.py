"""Elevation rasters made whole: tiles joined, voids filled, the geoid added."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster, blank

# Anything else is a void marker, declared or not.
LOWEST_GROUND, HIGHEST_GROUND = -500, 9000
_BLEND_SIGMAS = (8.0, 2.0, 0.7)  # in cells, from broad to fine, so that a filled void meets its rim without a step
_BLEND_HALO = 48  # four times their sum, and a little more


def stretched(values: Array, scale: Array | float, shift: float, window: Window) -> Array:
    """Bilinear samples of `values` at position × scale + shift, over a window."""
    for axis, (own, factor) in enumerate(zip(np.ogrid[window.slices], np.broadcast_to(scale, 2), strict=True)):
        along = np.clip(own * factor + shift, 0, values.shape[axis] - 1)  # one axis at a time is far less work
        low = np.floor(along).astype(np.intp)
        before, after = (values.take((low + side).ravel(), axis, mode="clip") for side in (0, 1))
        values = before + (after - before) * (along - low)
    return values


def fill_voids(heights: Array) -> Array:
    """A smooth membrane over the NaNs of a 2D array that has some data."""
    voids = np.isnan(heights)
    if not voids.any():
        return heights
    coarse = fill_voids(block_mean(heights[None], 2, least_share=0)[0])
    filled = np.where(voids, stretched(coarse, 0.5, -0.25, Window(0, 0, *heights.shape)), heights)
    for _ in range(8):
        filled = np.where(voids, cv2.blur(filled, (3, 3), borderType=cv2.BORDER_REPLICATE), heights)
    return filled


@dataclass(frozen=True)
class HeightTile:
    """A DEM file in metres, with its void markers removed."""

    source: Raster
    scale: float = 1.0
    offset: float = 0.0
    fill: float | None = None  # a stored value that stands for a void

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        stored = self.source.read(window)[:1]
        fill = np.nan if self.fill is None else self.fill
        with np.errstate(over="ignore"):
            heights = (stored * self.scale + self.offset).astype(np.float32)
        heights[(heights < LOWEST_GROUND) | (heights > HIGHEST_GROUND) | (stored == fill)] = np.nan
        return heights


@dataclass(frozen=True)
class Mosaic:
    """The first tile that has a value wins. All tiles show `grid`, each within its `extents` entry."""

    grid: Grid
    tiles: tuple[Raster, ...]
    extents: tuple[Window, ...]

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        heights = blank(self.bands, window)
        for tile, extent in zip(self.tiles, self.extents, strict=True):
            part = window & extent
            if part.area:
                target = heights[:, *part.slices_in(window)]
                np.copyto(target, tile.read(part), where=np.isnan(target))
        return heights


@dataclass(frozen=True, eq=False)
class Ground:
    """Ellipsoidal heights, finite everywhere.

    Voids take the `outline`, the DEM reduced `factor` times and filled, bent to meet their rims.
    `geoid` holds the undulation on an even lattice from corner to corner.
    """

    dem: Raster
    outline: Array
    factor: int
    geoid: Array

    @property
    def grid(self) -> Grid:
        return self.dem.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        heights = self.dem.read(window)[0]
        if np.isnan(heights).any():
            wide = window.grown(_BLEND_HALO)
            heights = np.where(np.isnan(heights), self._infill(wide)[window.slices_in(wide)], heights)
        scale = (np.array(self.geoid.shape) - 1) / self.grid.shape
        return (heights + stretched(self.geoid, scale, 0.5 * scale.mean(), window)).astype(np.float32)[None]

    def _infill(self, window: Window) -> Array:
        known = self.dem.read(window)[0]
        weight = np.isfinite(known).astype(np.float32)
        surface = stretched(self.outline, 1 / self.factor, 0.5 / self.factor - 0.5, window).astype(np.float32)
        for sigma in _BLEND_SIGMAS if weight.any() else ():
            miss, support = (cv2.GaussianBlur(a, (0, 0), sigma) for a in (np.nan_to_num(known - surface), weight))
            surface += miss / (support + 0.02)
        return surface
