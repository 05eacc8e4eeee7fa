"""The common map grid, and scenes as views on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.crs import WGS84, convert, parse_crs, utm_zone, wrap_longitude
from coreg_dask.geometry.grid import FEWEST_PIXELS, Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.terrain import Drape, Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import store
from coreg_dask.io.control_points import checked_crs
from coreg_dask.io.raster_file import MAX_SIDE
from coreg_dask.io.scene import Part, Scene
from coreg_dask.io.scenes import open_raster
from coreg_dask.settings import Settings
from coreg_dask.stages.placement import Placed
from coreg_dask.stages.terrain import camera_of, footprint

_MOST_PIXELS = 20e9


def _like(path: str, scene: Scene, lonlat: np.ndarray) -> Grid:
    grid = open_raster(store.resolve(path)).grid
    if not grid.crs:
        raise InputError(f"{path}: has no CRS, so it cannot lend its grid; give a georeferenced raster to --like.")
    if not (Window.around(grid.to_pixels(lonlat, WGS84)) & grid.window).area:
        raise InputError(f"{path}: does not overlap {scene.name}; give a raster of the same place to --like.")
    return grid


def common_grid(scene: Scene, rpc: Rpc, terrain: Terrain, settings: Settings, margin: int = 0) -> Grid:
    """The user's grid, or else the scene's footprint in the local UTM zone at its own resolution."""
    window = scene.image.grid.window
    lonlat = footprint(rpc, window.grown(margin), terrain)
    if settings.like:
        if settings.crs or settings.resolution:
            raise InputError("--like sets the whole output grid; leave out --crs and --resolution.")
        return _like(settings.like, scene, lonlat)
    if not (scene.rpc or settings.crs or settings.resolution):
        return scene.image.grid
    centre = rpc.locate(window.centre, rpc.middle_height)
    crs = checked_crs(settings.crs, "--crs") if settings.crs else utm_zone(*centre)
    xy = convert(lonlat, WGS84, crs)
    if not np.isfinite(xy).any():
        raise InputError(f"--crs {settings.crs} does not cover {scene.name}; choose one that does.")
    if parse_crs(crs).is_geographic:
        xy[0] = wrap_longitude(xy[0], np.nanmedian(xy[0]))
    probe = 1e-5 if parse_crs(crs).is_geographic else 1.0
    unit_metres = (Grid.covering(xy, crs, probe).pixel_metres() or probe) / probe
    grid = Grid.covering(xy, crs, settings.resolution or float(f"{rpc.pixel_metres(window.centre) / unit_metres:.2g}"))
    too_fine = max(grid.shape) > MAX_SIDE or grid.window.area > _MOST_PIXELS
    if too_fine or (settings.resolution and max(grid.shape) < FEWEST_PIXELS):
        raise InputError(
            f"{scene.name} would be {grid.shape[1]:,} × {grid.shape[0]:,} px; "
            f"{'raise' if too_fine else 'lower'} --resolution, which is in the units of the CRS."
        )
    return grid


def carried_rpc(part: Part, scene: Scene, refined: Rpc) -> Rpc:
    """Another band's camera under the correction that was found on the scene's first.

    A ground point is looked up where the first band's uncorrected camera believes that pixel to be.
    """
    original, own = camera_of(scene), part.rpc or Rpc.of_grid(part.image.grid)
    if part is scene.parts[0]:
        return refined

    def camera(lonlat: np.ndarray, heights: np.ndarray) -> np.ndarray:
        return own.project(original.locate(refined.project(lonlat, heights), heights), heights)

    return own.refitted(camera, part.image.grid.window)


def ortho_views(scene: Scene, parts: Sequence[Part], rpc: Rpc, terrain: Terrain, grid: Grid) -> list[Warped]:
    """Each part over the terrain on `grid`; `rpc` is the camera of the scene's first part."""
    return [Warped(part.image, grid, drape=Drape(grid, carried_rpc(part, scene, rpc), terrain)) for part in parts]


def placed_scene(scene: Scene, rpc: Rpc, terrain: Terrain, grid: Grid) -> Placed:
    rim = grid.to_pixels(footprint(rpc, scene.image.grid.window, terrain), WGS84)
    return Placed(ortho_views(scene, scene.parts[:1], rpc, terrain, grid)[0], Window.around(rim))
