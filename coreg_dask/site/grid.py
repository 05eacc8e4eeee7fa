"""The map grid that all dates are delivered on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.crs import WGS84, checked_crs, convert, parse_crs, utm_zone, wrap_longitude
from coreg_dask.geometry.grid import FEWEST_PIXELS, Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.rasters.grid_text import grid_as_text, grid_from_text, is_grid_text
from coreg_dask.io.rasters.labelled import array_raster
from coreg_dask.io.rasters.limits import check_lent_grid, is_too_large_a_grid
from coreg_dask.io.rasters.opening import open_raster
from coreg_dask.io.storage import locations
from coreg_dask.sensors.opening import is_array
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.site.footprints import camera_of, footprint

REVISION = 1
_ARRAY = "The array given as like"


def with_lent_grid(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options in which an array given as `like` has become its grid."""
    like: Any = options.get("like")
    if not is_array(like):
        return dict(options)
    plane = like.isel(time=0) if "time" in like.dims else like
    return {**options, "like": grid_as_text(array_raster(plane, _ARRAY).grid)}


def _name_of_like(settings: Settings) -> str:
    return _ARRAY if is_grid_text(settings.like or "") else str(settings.like)


def _lent_grid(settings: Settings) -> Grid:
    if settings.crs or settings.resolution:
        raise InputError("--like sets the whole output grid; leave out --crs and --resolution.")
    like, path = settings.like or "", _name_of_like(settings)
    grid = grid_from_text(like) if is_grid_text(like) else open_raster(locations.resolve(like)).grid
    if not grid.crs:
        raise InputError(f"{path}: has no CRS, so it cannot lend its grid; give a georeferenced raster to --like.")
    check_lent_grid(path, grid.shape)
    return grid


def common_grid(scene: Scene, rpc: Rpc, terrain: Terrain, settings: Settings, margin: int = 0) -> Grid:
    """The user's grid, or else the scene's footprint in the local UTM zone at its own resolution."""
    window = scene.image.grid.window
    lonlat = footprint(rpc, window.grown(margin), terrain)
    if settings.like:
        grid = _lent_grid(settings)
        if not (Window.around(grid.to_pixels(lonlat, WGS84)) & grid.window).area:
            raise InputError(
                f"{_name_of_like(settings)}: does not overlap {scene.name}; give a raster of the same place to --like."
            )
        return grid
    if not (scene.rpc or settings.crs or settings.resolution):
        check_lent_grid(scene.path, window.shape)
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
    too_fine = is_too_large_a_grid(grid.shape)
    if too_fine or (settings.resolution and max(grid.shape) < FEWEST_PIXELS):
        raise InputError(
            f"{scene.name} would be {grid.shape[1]:,} × {grid.shape[0]:,} px; "
            f"{'raise' if too_fine else 'lower'} --resolution, which is in the units of the CRS."
        )
    return grid


def check_grid(scene: Scene, settings: Settings) -> None:
    """Refuse a grid past the limits before anything is read. Heights and the bias hardly change its size."""
    if settings.like:
        _lent_grid(settings)
    else:
        rpc = camera_of(scene)
        common_grid(scene, rpc, Terrain.level(rpc.middle_height), settings)
