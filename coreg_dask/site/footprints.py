"""Where on the Earth a scene lies."""

from __future__ import annotations

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import wrap_longitude
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.sensors.scene import Scene


def camera_of(scene: Scene) -> Rpc:
    """The scene's sensor model, or for a map-projected scene one that restates its grid."""
    for part in scene.all_parts:
        if part.crop.is_unknown:
            raise InputError(part.crop.doubt)
    if scene.rpc:
        return scene.rpc
    if not scene.image.grid.crs:
        raise InputError(f"{scene.path}: has neither an RPC nor a CRS; put its RPC file beside it, or give --rpc.")
    return Rpc.of_grid(scene.image.grid)


def surroundings(scene: Scene, margin: int) -> Array:
    """(longitude, latitude) around all that the scene can show, at any height that its RPC allows."""
    rpc = camera_of(scene)
    heights = rpc.middle_height + np.array([-1, 1]) * np.clip(abs(rpc.ground_scale[2]), 300, 2000)
    heights = np.clip(heights, LOWEST_GROUND, HIGHEST_GROUND)[:, None, None]
    lonlat = rpc.locate(scene.image.grid.window.grown(margin).lattice()[:, None], heights).reshape(2, -1)
    lonlat = lonlat[:, np.isfinite(lonlat[0])]
    return np.stack([wrap_longitude(lonlat[0], lonlat[0, 0]), lonlat[1]])


def footprint(rpc: Rpc, window: Window, terrain: Terrain) -> Array:
    """(longitude, latitude) along the edge of a window of a scene, on the ground."""
    lattice = window.lattice(65)
    rim = np.hstack([lattice[:, 0], lattice[:, :, -1], lattice[:, -1, ::-1], lattice[:, ::-1, 0]])
    return terrain.intersect(rpc, rim)[0]


def share_within(scene: Scene, area: Array) -> float:
    """How much of the scene lies in the box around the (2, n) longitudes and latitudes."""
    rpc = camera_of(scene)
    lon, lat = rpc.locate(scene.image.grid.window.lattice(16), rpc.middle_height)
    lon, (west, south), (east, north) = wrap_longitude(lon, area[0, 0]), area.min(axis=1), area.max(axis=1)
    return float(np.mean((lon >= west) & (lon <= east) & (lat >= south) & (lat <= north)))
