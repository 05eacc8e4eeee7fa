"""The coregister command: images aligned to a reference, on its grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Unpack

import numpy as np

from coreg_dask.block.grid import notes_on_the_rest
from coreg_dask.block.map_reading import read_map
from coreg_dask.block.site import Site
from coreg_dask.block.terrain import Heights
from coreg_dask.commands.result import Result
from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Chained, Grid, TiePoints, Window
from coreg_dask.imaging.warp import steps_between
from coreg_dask.io.rasters.limits import check_output_grid
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.control_points import read_point_pairs
from coreg_dask.job.block import BlockScene
from coreg_dask.job.inputs import named_apart, open_inputs, opened, without_static_bands
from coreg_dask.job.job import Job
from coreg_dask.job.launch import launch
from coreg_dask.job.results import Basis
from coreg_dask.job.step import result_folder, stored
from coreg_dask.options import CoregisterOptions, settings_for, with_options_described
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.mosaic import mosaic_bands
from coreg_dask.products.table import files_of
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import FOOTPRINTS, Settings
from coreg_dask.steps.delivery import deliver
from coreg_dask.steps.extents import describe_scenes
from coreg_dask.steps.free_fields import align_images, place_by_georeferencing
from coreg_dask.steps.pairs import Pairing, retry_as_wholes


def _landmarks(path: str, pairs: Array, scene: Scene, grid: Grid) -> TiePoints:
    reference, sensed = pairs
    if reference.shape[1] < 3 or np.linalg.matrix_rank(reference - reference[:, :1], 1.0) < 2:
        raise InputError(f"{path}: has no three pairs for {scene.name} that are not on one line; add some.")
    placed = Chained(steps_between(scene.image.grid, grid))(sensed)
    return TiePoints.of(reference, placed, 1, 1)


def _placement_warnings(scene: Scene, reference: Scene) -> list[str]:
    warnings = []
    grids = (scene.image.grid, reference.image.grid)
    if scene.rpc or reference.rpc:
        warnings.append("Raw scenes are matched without their RPCs; use run to orthorectify them first.")
    if not grids[0].shares_a_map_with(grids[1]) and len({(grid.crs, grid.transform) for grid in grids}) > 1:
        warnings.append("No georeferencing leads from one image to the other, so they were placed pixel on pixel.")
    return warnings


# A site names its own files, so it is of no use in a folder that has been moved.
@stored("site", lambda first, _, out, window: Basis([first], FOOTPRINTS, values=[out, window]), label="buildings")
def _read_buildings(reference: BlockScene, settings: Settings, out: str, window: Window) -> Site:
    grid = reference.scene.image.grid
    lonlat = grid.to_world(window.lattice(), WGS84)
    segments = read_map(Workspace(result_folder(), settings.tile_size), settings, lonlat, via=grid.crs)
    if not segments.footprints:
        raise InputError(
            f"{', '.join(settings.map)}: has no buildings under the reference; "
            "name their layer with --map-layers, or leave out --map."
        )
    return Site(Heights(0, 0), segments)  # orthoimages need no heights


def _recipe(landmarks: Mapping[str, TiePoints], job: Job) -> None:
    job.reference = reference = job.sound[0]
    job.grid = reference.scene.image.grid
    for scene in job.others:
        scene.warnings += _placement_warnings(scene.scene, reference.scene)
        if job.settings.keep_grid:
            scene.warnings += notes_on_the_rest(scene.scene.image.grid, job.grid)
    extents = place_by_georeferencing(job, job.grid)
    window = Window.bounding([job.grid.window, *compress(extents, (scene.is_whole for scene in job.others))])
    buildings = _read_buildings(reference, job.settings, job.order.out, window) if job.settings.map else None
    for scene in job.sound:
        scene.site = buildings
    with Pairing(job, extents, buildings) as pairing:
        pairs = align_images(pairing, landmarks)
        if job.settings.method == "auto":
            pairs += retry_as_wholes(pairing)
    describe_scenes(job)
    deliver(job, pairs, reference.scene.parts[0].anchors)


@with_options_described
def coregister(
    reference: Image, sensed: Image | Sequence[Image], out: locations.Location, **options: Unpack[CoregisterOptions]
) -> Result:
    """Align each sensed image to the reference, and deliver it on the reference's grid, or with `keep_grid` its own.

    Raises RegistrationError if an image has no trustworthy answer, or InputError if one is damaged. The other images
    are finished first.
    """
    settings = settings_for("coregister", options)
    # The reference is named last, so that a sensed image with the same file name keeps it.
    *others, first = named_apart([*open_inputs(sensed, settings), *open_inputs(reference, settings)])
    first, *others = without_static_bands([first, *others])
    grid = first.scene.image.grid
    check_output_grid(first.scene.path, grid.shape)
    if settings.map and grid.pixel_metres() is None:
        raise InputError(f"{first.scene.path}: has no CRS, so a map cannot be placed on it; leave out --map.")
    for scene in opened(others):
        scene.image.grid.check_transformation_to(grid.crs, scene.path)
    if settings.mosaic:
        mosaic_bands(opened([first, *others]))
    landmarks = {}
    warnings = list[str]()
    if table := settings.point_pairs:
        paths = {given.scene.name: given.scene.path for given in others}
        pairs, warnings = read_point_pairs(locations.resolve(table), paths)
        landmarks = {scene.name: _landmarks(table, pairs[scene.name], scene, grid) for scene in opened(others)}
    recipe = partial(_recipe, landmarks)
    files = files_of("coregister", settings)
    return Result(launch("coregister", recipe, [first, *others], out, files, settings, options, warnings))
