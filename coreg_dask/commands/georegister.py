"""The georegister command: each scene's RPC, corrected against control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from coreg_dask.block.footprints import camera_of
from coreg_dask.block.placement import PlacedScene
from coreg_dask.block.terrain import check_heights, unused_dem_notes
from coreg_dask.commands.result import Result
from coreg_dask.control.camera import Camera
from coreg_dask.control.control_files import Control, has_control, open_control
from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Grid, Window
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.rasters.limits import check_output_grid
from coreg_dask.io.storage import locations
from coreg_dask.io.storage.own_files import CAMERA_FILES
from coreg_dask.job.block import Placement
from coreg_dask.job.inputs import open_inputs, opened
from coreg_dask.job.job import Job
from coreg_dask.job.launch import launch
from coreg_dask.job.results import Basis
from coreg_dask.options import GeoregisterOptions, settings_for, with_options_described
from coreg_dask.products.table import files_of
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.steps.cameras import read_sites, ready, refine_cameras
from coreg_dask.steps.delivery import deliver


def _needs_a_site(scene: Scene, control: Control, settings: Settings) -> bool:
    """Return whether the scene needs a terrain: always, unless no heights are given and its GCPs all have their own."""
    if settings.dem or settings.height is not None or control.points is None:
        return True
    return bool(np.isnan(control.points.of_scene(scene.name).heights).any())


def _moved_grid(scene: Scene, camera: Camera) -> Grid:
    """Return the part of a map-projected scene's own grid, extended if need be, that it covers once corrected."""
    grid = scene.image.grid
    lattice = grid.to_pixels(camera.rpc.locate(grid.window.lattice(33), 0.0), WGS84).reshape(2, -1)
    first = np.ceil(np.nanmin(lattice, axis=1))
    last = np.floor(np.nanmax(lattice, axis=1))
    return grid.cropped(Window.between(*first, *(last + 1)))


def _recipe(control: Control, job: Job) -> None:
    scenes = job.sound
    read_sites(job, [scene for scene in scenes if _needs_a_site(scene.scene, control, job.settings)])
    refine_cameras(job, scenes, ready(job, control))
    for scene in scenes:
        scene.warnings += unused_dem_notes(scene.scene, job.settings)
        scene.failure = scene.control_failure
        if scene.camera and not scene.scene.rpc:  # no tool reads an RPC of such a scene, so its image is delivered
            camera = scene.camera.load()
            grid = _moved_grid(scene.scene, camera)
            place = partial(PlacedScene.by_camera, rpc=camera.rpc, terrain=Terrain.level(0), grid=grid)
            scene.placement = Placement(grid, place, Basis(results=[scene.camera]))
    deliver(job)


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
    files = files_of("georegister", settings)
    if all(scene.rpc for scene in opened(inputs)):
        files = replace(files, of_a_scene=CAMERA_FILES)
    for scene in opened(inputs):
        camera_of(scene)
        if _needs_a_site(scene, control, settings):
            check_heights(scene, settings, may_find=True)
        if not scene.rpc:
            check_output_grid(scene.path, scene.image.grid.shape)
    return Result(launch("georegister", partial(_recipe, control), inputs, out, files, settings, options, warnings))
