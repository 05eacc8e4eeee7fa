"""The user's own masks, raster or vector, and the map's buildings, on the reference's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from coreg_dask.block.buildings import Buildings
from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Grid, Linear, Window, check_transformation
from coreg_dask.geometry.outlines import Kind
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.mask_files import open_mask_raster
from coreg_dask.io.storage import locations
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import MAP_SUFFIXES, MapQuery, find_sheets, read_sheet
from coreg_dask.sensors.crops import step_between
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR

_USUAL_RELIEF_SHIFT = 0.25  # metres a metre of height, as at 14° off nadir; more would leave no street in a city
_TALLEST_METRES = 100.0  # taller roofs lie too far from their place to be matched


@dataclass(frozen=True, eq=False)
class Polygons:
    """A raster of 1 on every pixel that the polygons touch. Their coordinates are (col, row) array positions."""

    grid: Grid
    geometries: Array

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        west, north, east, south = shapely.bounds(self.geometries).T
        near = (east >= window.left - 1) & (west <= window.right) & (south >= window.top - 1) & (north <= window.bottom)
        pixels = np.zeros(window.shape, np.float32)
        if near.any():
            corner = Affine.translation(window.left - 0.5, window.top - 0.5)
            rasterize(self.geometries[near], out=pixels, transform=corner, all_touched=True)
        return pixels[None]


def _polygons(path: str, grid: Grid, window: Window) -> Warped:
    if not grid.crs:
        raise InputError(f"{path}: polygons cannot be placed on a picture without a CRS; give the mask as a raster.")
    query = MapQuery(Legend(((Kind.OUTLINES, "*"),)), None, grid.to_world(window.lattice(), WGS84))
    blocks = grid.coarser(OVERVIEW_FACTOR)
    placed = [np.empty(0, object)]
    for sheet in find_sheets([path]):
        for features in read_sheet(sheet, query, {Kind.OUTLINES}):
            check_transformation(shapely.get_coordinates(features.geometries[0]).T, features.crs, grid.crs, path)
            placed.append(
                shapely.transform(features.geometries, lambda xy, crs=features.crs: blocks.to_pixels(xy.T, crs)[::-1].T)
            )
    return Warped.onto(Polygons(blocks, np.concatenate(placed)), grid, "nearest")


@dataclass(frozen=True)
class Roofs:
    """A raster of 1 wherever a building may show, whatever the direction of its relief displacement."""

    buildings: Buildings

    @property
    def grid(self) -> Grid:
        return self.buildings.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        relief_shift = _USUAL_RELIEF_SHIFT / (self.grid.pixel_metres() or 1.0)
        wide = window.grown(int(_TALLEST_METRES * relief_shift) + 1)
        heights = self.buildings.read(wide)[0]
        covered = heights > 0
        for reach in range(1, int(min(heights.max(), _TALLEST_METRES) * relief_shift) + 1):
            covered |= cv2.distanceTransform((heights * relief_shift < reach).view(np.uint8), cv2.DIST_L2, 3) <= reach
        return covered[None, *window.slices_in(wide)].astype(np.float32)


def roof_mask(buildings: Buildings) -> Warped:
    blocks = replace(buildings, grid=buildings.grid.coarser(OVERVIEW_FACTOR))
    return Warped.onto(Roofs(blocks), buildings.grid, "nearest")


def masked_share(shared: tuple[Sequence[Raster], int], cells: Window) -> Array:
    """Return the share of each cell that lies under any mask. `shared` is the masks and a cell's side in pixels."""
    masks, cell = shared
    hidden = np.logical_or.reduce([mask.read(cells.finer(cell)) > 0 for mask in masks])
    return block_mean(hidden.astype(np.float32), cell)[0]


def is_polygons(path: str) -> bool:
    return locations.suffix(path) in (*MAP_SUFFIXES, ".zip")


def _on_the_map(mask: Raster, grid: Grid, path: str) -> Warped:
    mask.grid.check_transformation_to(grid.crs, path)
    return Warped.onto(mask, grid, "nearest")


def open_own_mask(path: str, grid: Grid, scene: str) -> Warped:
    """Open one scene's mask on that scene's `grid`, which may be raw."""
    if is_polygons(path):
        return _polygons(path, grid, grid.window)
    mask = open_mask_raster(path)
    if mask.grid.shares_a_map_with(grid):
        return _on_the_map(mask, grid, path)
    step = step_between(grid.shape, mask.grid.shape)
    if step is None or (mask.grid.crs and step != 1):
        raise InputError(
            f"{path}: does not cover {scene}, which is {grid.shape[1]:,} × {grid.shape[0]:,} px; "
            "give a mask in its own pixels, or use --mask for one on a map grid."
        )
    return Warped(mask, grid, (Linear.from_level(step).inverse(),), resampling="nearest")


def open_mask(path: str, grid: Grid, window: Window | None = None) -> Warped:
    """Open a mask on all or a window of the reference's `grid`. It is positive where matching must not look."""
    path = locations.resolve(path)
    if is_polygons(path):
        return _polygons(path, grid, window or grid.window)
    mask = open_mask_raster(path)
    if not mask.grid.shares_a_map_with(grid) and mask.grid.shape != grid.shape:
        raise InputError(f"{path}: a mask without a CRS must have the reference's size; resize or georeference it.")
    return _on_the_map(mask, grid, path)
