"""The georegister command: each scene's RPC, corrected against control."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.execution.nodes import Derived
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.control_files import Control, has_control, open_control
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.rasters.limits import check_lent_grid
from coreg_dask.io.storage import locations
from coreg_dask.io.storage.own_files import CAMERA_FILES, DISPLACEMENT, IMAGE_FILES
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.options import GeoregisterOptions, settings_for, with_options_described
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.site.footprints import camera_of
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.terrain import check_heights, unused_dem_notes
from coreg_dask.workflows.delivering import plan_camera_files, plan_images, write_products
from coreg_dask.workflows.fitting import CAMERA, DateOnGrid, plan_cameras, plan_sites
from coreg_dask.workflows.job import Basis, Job
from coreg_dask.workflows.launching import launch, open_inputs, opened
from coreg_dask.workflows.result import Result


def _needs_a_site(scene: Scene, control: Control, settings: Settings) -> bool:
    """Points that all have heights need no terrain."""
    if settings.dem or settings.height is not None or not isinstance(control, ControlPoints):
        return True
    return bool(np.isnan(control.of_scene(scene.name).heights).any())


def _moved_grid(scene: Scene, camera: Camera) -> Grid:
    """The pixels of a map-projected scene's own grid that it covers once it is corrected."""
    grid = scene.image.grid
    rim = grid.to_pixels(camera.rpc.locate(grid.window.lattice(33), 0.0), WGS84).reshape(2, -1)
    first, last = np.ceil(np.nanmin(rim, axis=1)), np.floor(np.nanmax(rim, axis=1))
    return grid.cropped(Window.between(*first, *(last + 1)))


def _on_grid(scene: Scene, camera: Camera, grid: Grid) -> PlacedScene:
    return PlacedScene.by_camera(scene, camera.rpc, Terrain.level(0), grid)


def _recipe(control: Control, job: Job) -> None:
    dates = job.sound
    plan_sites(job, [date for date in dates if _needs_a_site(date.scene, control, job.settings)])
    cameras = plan_cameras(job, dates, control)
    job.graph.compute([*(date.site for date in dates if date.site), *cameras])
    for date, camera in zip(dates, cameras, strict=True):
        date.warnings += unused_dem_notes(date.scene, job.settings)
        date.failure = job.graph.failure(camera)

    for date in job.sound:
        is_projected, camera = not date.scene.rpc, date.reported[CAMERA]
        plan_camera_files(job, date, with_displacement=is_projected)
        if is_projected:  # no tool reads an RPC of such a scene, so the corrected image itself is delivered
            grid = _moved_grid(date.scene, job.graph.value(camera))
            placed = Derived(_on_grid, (date.readable, camera, grid))
            plan_images(job, DateOnGrid(date, placed, Basis(results=[camera])), grid)
    write_products(job)


@with_options_described
def georegister(
    scenes: Image | Sequence[Image], out: locations.Location, **options: Unpack[GeoregisterOptions]
) -> Result:
    """Correct each scene's RPC against a `map`, a `reference` orthoimage or `gcps`.

    Raises RegistrationError if a scene has no trustworthy answer, or InputError if one is damaged. The other scenes
    are finished first.
    """
    settings = settings_for("georegister", options)
    if not has_control(settings):
        raise InputError("georegister needs control; give --map, --reference or --gcps.")
    inputs = open_inputs(scenes, settings)
    control, warnings = open_control(settings, [given.scene for given in inputs], opened(inputs)[0])
    files = list(CAMERA_FILES)
    for scene in opened(inputs):
        camera_of(scene)
        if _needs_a_site(scene, control, settings):
            check_heights(scene, settings)
        if not scene.rpc:
            check_lent_grid(scene.path, scene.image.grid.shape)
            files = [*CAMERA_FILES, *IMAGE_FILES, DISPLACEMENT]
    return launch("georegister", partial(_recipe, control), inputs, out, files, settings, options, warnings)
