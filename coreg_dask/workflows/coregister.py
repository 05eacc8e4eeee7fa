"""The coregister command: images aligned to a reference, on its grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.transforms import Chained
from coreg_dask.imaging.warp import steps_between
from coreg_dask.io.rasters.limits import check_lent_grid
from coreg_dask.io.storage import locations
from coreg_dask.io.storage.own_files import CORRECTION_FILES, IMAGE_FILES
from coreg_dask.io.tables.control_points import read_point_pairs
from coreg_dask.options import CoregisterOptions, settings_for, with_options_described
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import FOOTPRINTS, Settings
from coreg_dask.site.map_reading import read_map
from coreg_dask.site.own_grid import notes_on_the_rest
from coreg_dask.site.placement import Placed, PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.site.terrain import Heights
from coreg_dask.workflows.aligning import Aligning
from coreg_dask.workflows.choices import without_static_bands
from coreg_dask.workflows.delivering import deliver
from coreg_dask.workflows.fitting import DateOnGrid
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.launching import launch, named_apart, open_inputs, opened
from coreg_dask.workflows.pairing import Pairing
from coreg_dask.workflows.result import Result


def _landmarks(path: str, pairs: Array, scene: Scene, grid: Grid) -> TiePoints:
    reference, sensed = pairs
    if reference.shape[1] < 3 or np.linalg.matrix_rank(reference - reference[:, :1], 1.0) < 2:
        raise InputError(f"{path}: has no three pairs for {scene.name} that are not on one line; add some.")
    placed = Chained(steps_between(scene.image.grid, grid))(sensed)
    return TiePoints.of(reference, placed, 1, 1)


def _placement_warnings(scene: Scene, reference: Scene) -> list[str]:
    warnings, grids = [], (scene.image.grid, reference.image.grid)
    if scene.rpc or reference.rpc:
        warnings.append("Raw scenes are matched without their RPCs; use run to orthorectify them first.")
    if not grids[0].shares_a_map_with(grids[1]) and len({(grid.crs, grid.transform) for grid in grids}) > 1:
        warnings.append("No georeferencing leads from one image to the other, so they were placed pixel on pixel.")
    return warnings


def _placement(date: Date, reference: Date, grid: Grid) -> DateOnGrid:
    own = date.scene.image.grid
    date.by_world_file = not (own.crs and grid.crs) and own.shares_a_map_with(grid) and own.transform != grid.transform
    basis = Basis([reference, date], values=["by its world file"] if date.by_world_file else [])
    return DateOnGrid(date, Derived(PlacedScene.by_georeferencing, (date.readable, grid)), basis)


async def _read_buildings(workspace: Workspace, home: str, grid: Grid, settings: Settings) -> Site:
    lonlat = grid.to_world(grid.window.lattice(), WGS84)
    segments = await read_map(Workspace(home, workspace.tile_size), settings, lonlat, via=grid.crs)
    if not segments.footprints:
        raise InputError(
            f"{', '.join(settings.map)}: has no buildings under the reference; "
            "name their layer with --map-layers, or leave out --map."
        )
    return Site(Heights(0, 0), segments)


def _plan_roofs(job: Job, reference: Date) -> Node:
    # It names its own files, so it is of no use in a folder that has been moved.
    key = job.key("buildings", Site.REVISION, Basis([reference], FOOTPRINTS, values=[job.order.out]))
    arguments = job.folder.results.folder_of(key.fingerprint), reference.scene.image.grid, job.settings
    return Node("site", _read_buildings, arguments, key=key, kind=Site)


def align_to_the_first(job: Job, grid: Grid, landmarks: Mapping[str, TiePoints] | None = None) -> list[DateOnGrid]:
    """Afterwards each date has its adjustment or its failure."""
    job.reference, *others = job.sound
    first, *placements = (_placement(date, job.reference, grid) for date in job.sound)
    footprints = [Placed.on(date.scene.all_bands, grid).footprint for date in others]
    pairing = Pairing(job, first, footprints, _plan_roofs(job, job.reference) if job.settings.map else None)
    aligning = Aligning.begin(pairing, placements, landmarks=landmarks)
    job.graph.compute(aligning.goals)
    aligning.finish()
    return [first, *placements]


def _recipe(landmarks: Mapping[str, TiePoints], job: Job) -> None:
    reference, *others = job.sound
    grid = reference.scene.image.grid
    for date in others:
        date.warnings += _placement_warnings(date.scene, reference.scene)
        if job.settings.keep_grid:
            date.warnings += notes_on_the_rest(date.scene.image.grid, grid)
    job.anchors = reference.scene.parts[0].anchors
    deliver(job, align_to_the_first(job, grid, landmarks), grid, only_in_stack=reference)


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
    check_lent_grid(first.scene.path, grid.shape)
    if settings.map and grid.pixel_metres() is None:
        raise InputError(f"{first.scene.path}: has no CRS, so a map cannot be placed on it; leave out --map.")
    for scene in opened(others):
        scene.image.grid.check_transformation_to(grid.crs, scene.path)
    landmarks, warnings = {}, list[str]()
    if table := settings.point_pairs:
        pairs, warnings = read_point_pairs(
            locations.resolve(table), {given.scene.name: given.scene.path for given in others}
        )
        landmarks = {scene.name: _landmarks(table, pairs[scene.name], scene, grid) for scene in opened(others)}
    files = (*IMAGE_FILES, *CORRECTION_FILES)
    return launch("coregister", partial(_recipe, landmarks), [first, *others], out, files, settings, options, warnings)
