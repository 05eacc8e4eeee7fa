"""The map grid that all scenes are delivered on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.block.footprints import check_placed, footprint
from coreg_dask.block.placement import PlacedScene
from coreg_dask.errors import InputError
from coreg_dask.geometry import (
    FEWEST_PIXELS,
    WGS84,
    Array,
    Chained,
    Field,
    Grid,
    InverseField,
    Linear,
    Rpc,
    Transform,
    Window,
    checked_crs,
    convert,
    grid_as_text,
    grid_from_text,
    is_grid_text,
    parse_crs,
    utm_zone,
    wrap_longitude,
)
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import steps_between
from coreg_dask.io.rasters.labelled import array_raster, open_raster
from coreg_dask.io.rasters.limits import check_output_grid, is_too_large_a_grid
from coreg_dask.io.storage import locations
from coreg_dask.sensors.opening import is_array
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings

_ARRAY = "The array given as like"
_RIM_POINTS = 129  # along each side, so that the waves of a field between them stay under a pixel
_SAME_GSD = 1.05  # the grid rounds its pixel size by as much
_NOTED_SHARE = 0.1  # less is a rim, over which a correction hardly changes


def with_lent_grid(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with an array given as `like` replaced by its grid."""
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
    like = settings.like or ""
    path = _name_of_like(settings)
    grid = grid_from_text(like) if is_grid_text(like) else open_raster(locations.resolve(like)).grid
    if not grid.crs:
        raise InputError(f"{path}: has no CRS, so it cannot lend its grid; give a georeferenced raster to --like.")
    check_output_grid(path, grid.shape)
    return grid


def crs_of_result(scene: Scene, settings: Settings) -> str | None:
    """Return the CRS that the options or a map-projected scene give the result. Control is converted straight to it."""
    if settings.like:
        return _lent_grid(settings).crs
    if settings.crs:
        return checked_crs(settings.crs, "--crs")
    return None if scene.rpc or settings.resolution else scene.image.grid.crs


def _outline(scene: Scene, rpc: Rpc | None, terrain: Terrain, margin: int, crs: str | None) -> Array:
    """Return (x, y) around the scene. Without an RPC, its whole grid is sampled, as is needed around a pole."""
    own = scene.image.grid
    if rpc:
        return convert(footprint(rpc, own.window.grown(margin), terrain), WGS84, crs)
    return own.to_world(own.window.grown(margin).lattice(65), crs).reshape(2, -1)


def gsd_of(scene: Scene, rpc: Rpc | None) -> float:
    """Return the size of a scene's pixels on the ground, in metres."""
    grid = scene.image.grid
    return rpc.pixel_metres(grid.window.centre) if rpc else grid.pixel_metres() or 1.0


def too_coarse(scenes: Sequence[Scene]) -> tuple[list[bool], float]:
    """Return which scenes are coarser than most, and the GSD that half of the scenes reach."""
    sizes = np.array([gsd_of(scene, scene.rpc) for scene in scenes])
    usual = float(np.quantile(sizes, 0.5, method="lower"))
    return (sizes > _SAME_GSD * usual).tolist(), usual


def common_grid(
    scene: Scene, rpc: Rpc | None, terrain: Terrain, settings: Settings, margin: int = 0, gsd: float | None = None
) -> Grid:
    """Return the user's grid, or else the scene's footprint in the local UTM zone at its own GSD, or at `gsd`.

    A map-projected scene has an `rpc` only if control has moved it.
    """
    own = scene.image.grid
    window = own.window
    if settings.like:
        grid = _lent_grid(settings)
        if not Window.around(grid.to_pixels(_outline(scene, rpc, terrain, margin, grid.crs))).meets(grid.window):
            raise InputError(
                f"{_name_of_like(settings)}: does not overlap {scene.name}; give a raster of the same place to --like."
            )
        return grid
    if not (scene.rpc or settings.crs or settings.resolution):
        check_output_grid(scene.path, window.shape)
        return own
    centre = rpc.locate(window.centre, rpc.middle_height) if rpc else own.to_world(window.centre, WGS84)
    crs = checked_crs(settings.crs, "--crs") if settings.crs else utm_zone(*centre)
    xy = _outline(scene, rpc, terrain, margin, crs)
    if not np.isfinite(xy).any():
        raise InputError(f"--crs {settings.crs} does not cover {scene.name}; choose one that does.")
    if parse_crs(crs).is_geographic:
        xy[0] = wrap_longitude(xy[0], np.nanmedian(xy[0]))
    probe = 1e-5 if parse_crs(crs).is_geographic else 1.0
    unit_metres = (Grid.covering(xy, crs, probe).pixel_metres() or probe) / probe
    pixel_metres = gsd or gsd_of(scene, rpc)
    grid = Grid.covering(xy, crs, settings.resolution or float(f"{pixel_metres / unit_metres:.2g}"))
    too_fine = is_too_large_a_grid(grid.shape)
    if too_fine or (settings.resolution and max(grid.shape) < FEWEST_PIXELS):
        raise InputError(
            f"{scene.name} would be {grid.shape[1]:,} × {grid.shape[0]:,} px; "
            f"{'raise' if too_fine else 'lower'} --resolution, which is in the units of the CRS."
        )
    return grid


def check_grid(scene: Scene, settings: Settings) -> None:
    """Refuse a grid past the limits before anything is read. Heights and the bias hardly change its size."""
    check_placed(scene)
    level = Terrain.level(scene.rpc.middle_height if scene.rpc else 0.0)
    grid = _lent_grid(settings) if settings.like else common_grid(scene, scene.rpc, level, settings)
    if scene.rpc:
        grid.check_transformation_to(WGS84, _name_of_like(settings) if settings.like else "--crs")
    else:
        scene.image.grid.check_transformation_to(grid.crs, scene.path)


@dataclass(frozen=True)
class OwnGrid:
    grid: Grid
    to_the_job: tuple[Transform, ...]

    @classmethod
    def of(cls, scene: Scene, job_grid: Grid, field: Field) -> OwnGrid:
        own = scene.image.grid
        corrected = Chained((*steps_between(own, job_grid), InverseField(field), *steps_between(job_grid, own)))
        places = corrected(own.window.lattice(_RIM_POINTS)).reshape(2, -1)
        # The input's own grid stays within it, so that the two still compare pixel by pixel.
        covered = Window.between(*np.ceil(np.nanmin(places, axis=1)), *(np.floor(np.nanmax(places, axis=1)) + 1))
        window = Window.bounding([own.window, covered]).coarser(scene.ms_factor).finer(scene.ms_factor)
        return cls(own.cropped(window), (Linear.shift(window.top, window.left), *steps_between(own, job_grid)))

    def placed(self, corrected: PlacedScene) -> PlacedScene:
        return corrected.on(self.grid, self.to_the_job)


def notes_on_the_rest(own: Grid, fitted_on: Grid, subject: str = "it") -> list[str]:
    places = Chained(steps_between(own, fitted_on))(own.window.lattice(_RIM_POINTS))
    beyond = 1 - fitted_on.window.grown(1).holds(places).mean()
    if beyond < _NOTED_SHARE:
        return []
    return [f"{beyond:.0%} of {subject} lies beyond the reference; there it has the correction of the nearest overlap."]
