"""Elevation rasters made whole: tiles joined, voids filled, the geoid added."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Grid, Regrid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster, RasterView, blank
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.imaging.warp import Warped
from coreg_dask.settings import Resampling

# Anything else is a void marker, declared or not.
LOWEST_GROUND = -500
HIGHEST_GROUND = 9000
_BLEND_SIGMAS = (8.0, 2.0, 0.7)  # in cells, from broad to fine, so that a filled void meets its rim without a step
_BLEND_HALO = 48  # four times their sum, and a little more
_LEAST_SLOPE = 0.01  # level ground ends somewhere
_QUANTILE = 0.75  # of absolute differences; walls would dominate a root mean square
_QUANTILE_SIGMAS = 1.15  # that quantile of a normal distribution
_LEAST_PAIRS = 20


def stretched(values: Array, scale: Array | float, shift: float, window: Window) -> Array:
    """Return bilinear samples of `values` at position × scale + shift, over a window."""
    for axis, (own, factor) in enumerate(zip(np.ogrid[window.slices], np.broadcast_to(scale, 2), strict=True)):
        along = np.clip(own * factor + shift, 0, values.shape[axis] - 1)  # one axis at a time is far less work
        low = np.floor(along).astype(np.intp)
        before, after = (values.take((low + side).ravel(), axis, mode="clip") for side in (0, 1))
        values = before + (after - before) * (along - low)
    return values


def fill_voids(heights: Array) -> Array:
    """Return a 2D array that has some data, with a smooth membrane over its NaNs."""
    voids = np.isnan(heights)
    if not voids.any():
        return heights
    coarse = fill_voids(block_mean(heights[None], 2, least_share=0)[0])
    filled = np.where(voids, stretched(coarse, 0.5, -0.25, Window(0, 0, *heights.shape)), heights)
    for _ in range(8):
        filled = np.where(voids, cv2.blur(filled, (3, 3), borderType=cv2.BORDER_REPLICATE), heights)
    return filled


@dataclass(frozen=True)
class HeightTile(RasterView):
    """A DEM file in metres, with its void markers removed."""

    scale: float = 1.0
    offset: float = 0.0
    fill: float | None = None  # a stored value that stands for a void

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
    """Tiles of one band joined on `grid`, each within its entry of `extents`. The first tile that has a value wins."""

    grid: Grid
    tiles: tuple[Raster, ...]
    extents: tuple[Window, ...]

    @classmethod
    def of(cls, tiles: Sequence[Raster], grid: Grid, resampling: Resampling) -> Mosaic:
        placed = tuple(Warped.onto(tile, grid, resampling) for tile in tiles)
        extents = tuple(Window.around(Regrid(tile.grid, grid)(tile.grid.window.lattice(33))).grown(2) for tile in tiles)
        return cls(grid, placed, extents)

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
            residual, support = (gaussian(layer, sigma) for layer in (np.nan_to_num(known - surface), weight))
            surface += residual / (support + 0.02)
        return surface


def _robust_sigma(differences: list[Array]) -> float:
    known = np.abs(np.concatenate([values[np.isfinite(values)] for values in differences]))
    return float(np.quantile(known, _QUANTILE) / _QUANTILE_SIGMAS) if known.size >= _LEAST_PAIRS else np.inf


def _bridging_error(heights: Array, lag: int) -> float:
    """Return the robust sigma of interpolating linearly across twice `lag` cells."""
    return _robust_sigma([(z[: -2 * lag] + z[2 * lag :]) / 2 - z[lag:-lag] for z in (heights, heights.T)])


def expected_errors(heights: Array, cell_metres: float) -> Array:
    """Return metres for each cell of a 2D array with NaN in its voids. They are zero at and beside known cells.

    Beyond the DEM's edge, the error grows with its usual slope. In a hole, it is at most that of bridging the hole.
    """
    is_void = np.isnan(heights)
    cells = cv2.distanceTransform(is_void.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    step = np.sqrt(2) * _robust_sigma([np.diff(heights, axis=axis) for axis in (0, 1)])
    errors = max(step if np.isfinite(step) else 0.0, _LEAST_SLOPE * cell_metres) * np.where(cells > 1.5, cells, 0)
    count, labels = cv2.connectedComponents(is_void.view(np.uint8))
    holes = labels.astype(np.intp)
    radii = np.zeros(count, int)
    np.maximum.at(radii, holes, np.ceil(cells).astype(int))
    bridged = {radius: _bridging_error(heights, radius) for radius in np.unique(radii[1:]).tolist()}
    most = np.array([0.0, *(bridged[radius] for radius in radii[1:].tolist())])
    most[np.concatenate([holes[0], holes[-1], holes[:, 0], holes[:, -1]])] = np.inf
    return np.minimum(errors, most[holes]).astype(np.float32)
