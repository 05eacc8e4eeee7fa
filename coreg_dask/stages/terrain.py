"""The terrain under a scene: from DEM files, a constant, or the map's contours."""

from __future__ import annotations

import numpy as np

from coreg_dask.errors import CoverageError, InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84, wrap_longitude
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND, Ground, Mosaic, fill_voids
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.dem import Dem, open_dem
from coreg_dask.io.geoid import EGM96, ELLIPSOID, undulation
from coreg_dask.io.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.stages.workspace import Workspace

_OUTLINE_SIDE = 384
_PIECE = 2048


def camera_of(scene: Scene) -> Rpc:
    """The scene's sensor model, or for a map-projected scene one that restates its grid."""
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


def _summarise(shared: tuple[Raster, int], piece: Window) -> tuple[Array, float, float]:
    dem, factor = shared
    heights = dem.read(piece.finer(factor))
    return (block_mean(heights, factor, least_share=0)[0], np.fmin.reduce(heights, None), np.fmax.reduce(heights, None))


def _terrain_of(workspace: Workspace | None, dem: Dem, scene: Scene, name: str) -> tuple[Terrain, list[str]]:
    grid = dem.heights.grid
    factor = -(-max(grid.shape) // _OUTLINE_SIDE)
    outline = np.full(grid.coarser(factor).shape, np.nan, np.float32)
    pieces = grid.coarser(factor).window.tiles(max(_PIECE // factor, 1))
    pieces = [p for p in pieces if any((p.finer(factor) & extent).area for extent in dem.heights.extents)]
    shared = (dem.heights, factor)
    if workspace:
        summaries = workspace.runner.map("read heights", _summarise, shared, pieces)
    else:
        summaries = [_summarise(shared, piece) for piece in pieces]
    for piece, (means, _, _) in zip(pieces, summaries, strict=True):
        outline[piece.slices] = means
    if np.isnan(outline).all():
        raise CoverageError(f"{name}: has only voids under the scene; give a DEM of this place, or --height.")
    geoid = undulation(dem.datum, grid.to_world(grid.window.lattice(49), WGS84))
    low, high = (np.nanmin([s[1] for s in summaries]) + geoid.min(), np.nanmax([s[2] for s in summaries]) + geoid.max())
    terrain = Terrain(Ground(dem.heights, fill_voids(outline), factor, geoid), float(low), float(high))
    lonlat = camera_of(scene).locate(scene.image.grid.window.lattice(48), float(np.nanmean(outline) + geoid.mean()))
    cells = np.nan_to_num(grid.coarser(factor).to_pixels(lonlat, WGS84)).round().astype(int)
    missing = np.isnan(outline.take(np.ravel_multi_index(tuple(cells), outline.shape, mode="clip"))).mean()
    if missing == 1:
        raise CoverageError(f"{name}: has no heights under {scene.name}; give a DEM of this place, or --height.")
    filled = f"{name} has no heights under {missing:.1%} of {scene.name}; they were filled in from around."
    return terrain, [*dem.notes, *[filled] * bool(missing > 0.002)]


def _level_terrain(height: float, datum: str | None, lonlat: Array) -> tuple[Terrain, list[str]]:
    notes = (
        [] if datum else ["--height is taken as above the ellipsoid; add --dem-datum egm96 if it is above sea level."]
    )
    return Terrain.level(height + float(undulation(datum or ELLIPSOID, lonlat).mean())), notes


def _map_dem(workspace: Workspace, settings: Settings, lonlat: Array) -> Dem | None:
    from coreg_dask.stages.contour_dem import contour_dem

    heights = contour_dem(workspace, settings, lonlat)
    if heights is None:
        return None
    grid = heights.grid.cropped(heights.grid.window.grown(8))  # a rim of voids marks where the map ends
    mosaic = Mosaic(grid, (Warped.onto(heights, grid, "bilinear"),), (grid.window,))
    return Dem(mosaic, settings.dem_datum or EGM96, ())


def build_terrain(workspace: Workspace | None, scene: Scene, settings: Settings) -> tuple[Terrain, list[str]]:
    """The terrain, and what was assumed or filled. Without a workspace the DEM's outline is read here."""
    if settings.dem and settings.height is not None:
        raise InputError("--dem and --height both give the terrain; use one of them.")
    if not scene.rpc:
        return Terrain.level(0), [f"{scene.name} is map-projected, so the DEM is not used for it."] * bool(settings.dem)
    lonlat = surroundings(scene, settings.max_bias)
    if settings.height is not None:
        return _level_terrain(settings.height, settings.dem_datum, lonlat)
    if settings.dem:
        return _terrain_of(
            workspace, open_dem(settings.dem, settings.dem_datum, lonlat), scene, ", ".join(settings.dem)
        )
    if workspace and settings.map and (dem := _map_dem(workspace, settings, lonlat)):
        return _terrain_of(workspace, dem, scene, ", ".join(settings.map))
    cause = f"{', '.join(settings.map)} has no contours under it" if settings.map else "none were given"
    raise InputError(f"{scene.path}: a raw scene needs heights, and {cause}; add --dem or --height.")
