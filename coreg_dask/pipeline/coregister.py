"""The coregister command, and the step of it that `run` and `bands` share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Unpack

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.transforms import Field, Regrid
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import archives, store
from coreg_dask.io.control_points import read_point_pairs
from coreg_dask.io.masks import open_mask
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Part, Scene
from coreg_dask.io.scenes import Image
from coreg_dask.options import CoregisterOptions, settings_for
from coreg_dask.pipeline import evidence
from coreg_dask.pipeline.closing import close_job
from coreg_dask.pipeline.fingerprints import MATCHING, fingerprint, of_settings
from coreg_dask.pipeline.images import IMAGE_FILES, Delivery, deliver
from coreg_dask.pipeline.job import Job, SceneState, open_job, open_scenes
from coreg_dask.pipeline.result import Result
from coreg_dask.stages.alignment import Aligner
from coreg_dask.stages.placement import Placed, place_part

PRODUCTS = (*IMAGE_FILES, evidence.DISPLACEMENT, evidence.UNCERTAINTY, evidence.TIE_POINTS)


def lazy_aligner(job: Job, reference: Callable[[], Warped]) -> Callable[[], Aligner]:
    """Made on first use, since a resumed job may have nothing left to align."""

    @cache
    def aligner() -> Aligner:
        image = reference()
        masks = tuple(open_mask(path, image.grid) for path in job.settings.mask)
        return Aligner(job.workspace, image, job.settings, masks)

    return aligner


def align_scene(
    job: Job, state: SceneState, reference: SceneState, grid: Grid, compute: Callable[[], Outcome]
) -> Field:
    mark = fingerprint(state.fingerprint, reference.fingerprint, grid, of_settings(job.settings, MATCHING))
    outcome = job.stage(state, "coregistration", mark, compute)
    state.fingerprint = mark
    evidence.write_coregistration(job, state, grid, {"": outcome})
    return outcome.get("field", Field)


def _landmarks(path: str | None, scene: Scene, grid: Grid) -> TiePoints | None:
    if path is None:
        return None
    reference, sensed = read_point_pairs(store.resolve(path), scene.name, archives.stem(scene.path))
    if reference.shape[1] < 3 or np.linalg.matrix_rank(reference - reference[:, :1], 1.0) < 2:
        raise InputError(f"{path}: has no three pairs for {scene.name} that are not on one line; add some.")
    placed = Regrid(scene.image.grid, grid)(sensed) if grid.crs and scene.image.grid.crs else sensed
    return TiePoints.of(reference, placed, 1, 1)


def _placement_warnings(scene: Scene, reference: Scene) -> list[str]:
    raw = "Raw scenes are matched without their RPCs; use run to orthorectify them first."
    unplaced = "The two images do not both have a CRS, so they were placed pixel on pixel."
    grids = scene.image.grid, reference.image.grid
    ignored = not all(grid.crs for grid in grids) and len({(grid.crs, grid.transform) for grid in grids}) > 1
    return [raw] * bool(scene.rpc or reference.rpc) + [unplaced] * ignored


def coregister(
    reference: Image, sensed: Image | Sequence[Image], out: store.Location, **options: Unpack[CoregisterOptions]
) -> Result:
    """Align each sensed image to the reference, and deliver it on the reference's grid.

    Raises RegistrationError, after the other images have finished, if any has no trustworthy answer.
    """
    settings = settings_for("coregister", options)
    # The reference is named last, so that a sensed image with the same file name keeps it.
    scenes = [*open_scenes(sensed, settings), *open_scenes(reference, settings)]
    with open_job("coregister", scenes, out, settings, options, PRODUCTS) as job:
        *others, first = job.states
        job.states, job.reference = [first, *others], first.name
        job.grid = grid = first.scene.image.grid
        aligner = lazy_aligner(job, lambda: Warped(job.readable(first).all_bands, grid))

        def match(state: SceneState) -> Outcome:
            landmarks = _landmarks(settings.point_pairs, state.scene, grid)
            return aligner().align(Placed.on(job.readable(state).all_bands, grid), landmarks)

        def views(state: SceneState, field: Field | None, parts: Sequence[Part]) -> list[Warped]:
            placed = [place_part(part, job.readable(state), grid) for part in parts]
            return [view.through(field) for view in placed] if field else placed

        deliveries = [Delivery(first, partial(views, first, None), stack_only=True)]
        for state in others:
            state.warnings += _placement_warnings(state.scene, first.scene)
            with job.attempting(state):
                field = align_scene(job, state, first, grid, partial(match, state))
                deliveries.append(Delivery(state, partial(views, state, field)))
        deliver(job, deliveries, grid)
        return close_job(job, PRODUCTS)
