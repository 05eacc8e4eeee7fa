"""The main job: raw scenes and a map in, an aligned stack out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import store
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Part, Scene
from coreg_dask.io.scenes import Image, with_unique_names
from coreg_dask.options import RunOptions, settings_for
from coreg_dask.pipeline import coregister, georegister
from coreg_dask.pipeline.closing import close_job
from coreg_dask.pipeline.fingerprints import GRID, HEIGHTS, fingerprint, of_settings
from coreg_dask.pipeline.images import Delivery, deliver
from coreg_dask.pipeline.job import Job, SceneState, open_job, open_scenes
from coreg_dask.pipeline.result import Result
from coreg_dask.settings import Settings
from coreg_dask.stages.orthos import common_grid, ortho_views, placed_scene
from coreg_dask.stages.terrain import camera_of

PRODUCTS = georegister.PRODUCTS + coregister.PRODUCTS
_UNCHECKED = "No control was given: the scenes are aligned to each other, but their absolute position is unchecked."


def _names_scene(text: str, scene: Scene) -> bool:
    return text == scene.name or store.resolve(text) == scene.path


def _with_reference_scene(settings: Settings, scenes: Sequence[Scene]) -> Settings:
    """`--reference` may name one of the job's own raw scenes, which cannot be control."""
    if settings.reference and any(scene.rpc and _names_scene(settings.reference, scene) for scene in scenes):
        settings = settings.model_copy(update={"reference": None, "reference_scene": settings.reference})
    if settings.reference_scene and not any(_names_scene(settings.reference_scene, scene) for scene in scenes):
        names = ", ".join(scene.name for scene in scenes)
        raise InputError(f"--reference-scene {settings.reference_scene} is not in this job; choose one of {names}.")
    return settings


def _choose_reference(job: Job) -> SceneState | None:
    """The user's choice; else the one that this folder already follows; else the most nadir."""
    if job.settings.reference_scene:
        return next((state for state in job.sound if _names_scene(job.settings.reference_scene, state.scene)), None)
    followed = job.folder.notes.get("reference")
    return min(job.sound, key=lambda s: (s.name != followed, s.scene.view_angles[0] or 0), default=None)


def _job_grid(job: Job, reference: SceneState, rpc: Rpc) -> Grid:
    """From the reference alone, so that adding a date changes nothing that is already delivered."""

    def compute() -> Outcome:
        grid = common_grid(reference.scene, rpc, job.terrain(reference), job.settings)
        return Outcome(
            {"crs": grid.crs}, arrays={"shape": np.array(grid.shape), "transform": np.array(grid.transform[:6])}
        )

    stored = job.folder.stage("grid", fingerprint(reference.fingerprint, of_settings(job.settings, GRID)), compute)
    rows, cols = stored.arrays["shape"].tolist()
    return Grid((rows, cols), Affine(*stored.arrays["transform"]), stored.figures["crs"])


def _align_and_deliver(job: Job, reference: SceneState, rpcs: dict[str, Rpc]) -> None:
    job.reference = job.folder.notes["reference"] = reference.name
    job.grid = grid = _job_grid(job, reference, rpcs[reference.name])

    def terrain(state: SceneState) -> Terrain:
        """One surface for all, or their differences would show as misalignment."""
        return job.terrain(reference if reference.scene.rpc and state.scene.rpc else state)

    def views(state: SceneState, field: Field | None, parts: Sequence[Part]) -> list[Warped]:
        orthos = ortho_views(job.readable(state), parts, rpcs[state.name], terrain(state), grid)
        return [ortho.through(field) for ortho in orthos] if field else orthos

    def match(state: SceneState) -> Outcome:
        return aligner().align(placed_scene(job.readable(state), rpcs[state.name], terrain(state), grid))

    aligner = coregister.lazy_aligner(job, lambda: views(reference, None, job.readable(reference).parts[:1])[0])
    deliveries = []
    for state in job.states:
        if state.failure:
            state.warnings.append(
                f"It could not be matched to the control, so it follows the reference only: {state.failure}."
            )
            state.failure = None
        with job.attempting(state):
            field = (
                None
                if state is reference
                else coregister.align_scene(job, state, reference, grid, partial(match, state))
            )
            deliveries.append(Delivery(state, partial(views, state, field)))
    deliver(job, deliveries, grid)


def run(scenes: Image | Sequence[Image], out: store.Location, **options: Unpack[RunOptions]) -> Result:
    """Georegister, orthorectify and co-register the scenes, resampling their raw pixels once.

    Raises RegistrationError, after the other scenes have finished, if any scene has no trustworthy answer.
    """
    settings = settings_for("run", {**options, "format": options.get("format") or "both"})
    opened = with_unique_names(open_scenes(scenes, settings))
    settings = _with_reference_scene(settings, opened)
    rpcs = {scene.name: camera_of(scene) for scene in opened}
    with open_job("run", opened, out, settings, options, PRODUCTS) as job:
        controlled = georegister.has_control(settings)
        job.warnings += [_UNCHECKED] * (not controlled)
        for state in job.states:
            with job.attempting(state):
                if controlled:
                    rpcs[state.name] = georegister.correct_rpc(job, state)
                else:
                    job.terrain(state)  # a scene outside the DEM cannot be the reference
            state.fingerprint = fingerprint(state.fingerprint, of_settings(settings, HEIGHTS))
        if reference := _choose_reference(job):
            _align_and_deliver(job, reference, rpcs)
        else:
            for state in job.sound:
                state.failure = "the reference scene could not be registered; choose another --reference-scene"
        return close_job(job, PRODUCTS)
