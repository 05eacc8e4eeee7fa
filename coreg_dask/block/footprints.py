"""Where on the Earth a scene lies."""

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Rpc, Window, wrap_longitude
from coreg_dask.geometry.arrays import Positions
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Chained
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import steps_between
from coreg_dask.sensors.scene import Scene

_RESTATED_PX = 0.1  # how closely an RPC must restate a map grid
_RIM_POINTS = 9  # along each side, which is nearly straight


def check_placed(scene: Scene) -> None:
    """Refuse a scene that neither an RPC nor a CRS puts on the ground."""
    for part in scene.all_parts:
        if part.crop.is_unknown:
            raise InputError(part.crop.doubt)
    if not (scene.rpc or scene.image.grid.crs):
        remedy = "put its RPC file beside it, or give --rpc"
        if scene.image.grid.is_on_a_map:
            remedy = "its world file has none, so put a .prj beside it, or run rio edit-info --crs"
        raise InputError(f"{scene.path}: has neither an RPC nor a CRS; {remedy}.")


def camera_of(scene: Scene) -> Rpc:
    """Return the scene's RPC, or for a map-projected scene one that restates its grid."""
    check_placed(scene)
    if scene.rpc:
        return scene.rpc
    grid = scene.image.grid
    rpc = Rpc.of_grid(grid)
    positions = grid.window.lattice(9)
    if not np.abs(rpc.project(grid.to_world(positions, WGS84), 0.0) - positions).max() < _RESTATED_PX:
        raise InputError(
            f"{scene.path}: spans too many meridians to be fitted to control, as near a pole; "
            "align it to an orthoimage with coregister."
        )
    return rpc


def _ground_of(scene: Scene, positions: Array, above: Array | float = 0.0) -> Array:
    """Return the (longitude, latitude) of positions, so many metres `above` the RPC's middle height."""
    if not scene.rpc:
        return scene.image.grid.to_world(positions, WGS84)
    return camera_of(scene).locate(positions, np.clip(scene.rpc.middle_height + above, LOWEST_GROUND, HIGHEST_GROUND))


def surroundings(scene: Scene, margin: int) -> Array:
    """Return (longitude, latitude) around all that the scene can show, at any height that its RPC allows."""
    reach = np.clip(abs(scene.rpc.ground_scale[2]), 300, 2000) if scene.rpc else 0.0
    above = reach * np.array([-1, 1])[:, None, None]
    lonlat = _ground_of(scene, scene.image.grid.window.grown(margin).lattice()[:, None], above).reshape(2, -1)
    lonlat = lonlat[:, np.isfinite(lonlat[0])]
    return np.stack([wrap_longitude(lonlat[0], lonlat[0, 0]), lonlat[1]])


def footprint(rpc: Rpc, window: Window, terrain: Terrain) -> Array:
    """Return (longitude, latitude) along the edge of a window of a scene, on the ground."""
    return terrain.intersect(rpc, window.rim(65))[0]


def rough_outline(scene: Scene, rpc: Rpc | None, height: float, grid: Grid) -> Positions:
    """Return the scene's rim on a grid, as if its ground were level at `height`."""
    own = scene.image.grid
    rim = own.window.rim(_RIM_POINTS)
    outline = grid.to_pixels(rpc.locate(rim, height), WGS84) if rpc else Chained(steps_between(own, grid))(rim)
    return outline[:, np.isfinite(outline).all(axis=0)]


def share_in_box(lonlat: Array, area: Array) -> float:
    """Return the share of the points that lie in the box around the (2, n) longitudes and latitudes of `area`."""
    lon = wrap_longitude(lonlat[0], area[0, 0])
    lat = lonlat[1]
    west, south = area.min(axis=1)
    east, north = area.max(axis=1)
    return float(np.mean((lon >= west) & (lon <= east) & (lat >= south) & (lat <= north)))


def share_within(scene: Scene, area: Array) -> float:
    """Return the share of the scene that lies in the box around an `area`."""
    return share_in_box(_ground_of(scene, scene.image.grid.window.lattice(16)), area)
