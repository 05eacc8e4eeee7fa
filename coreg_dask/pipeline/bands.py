"""The bands command: each MS band registered on its own to the PAN image (Kim and Choi 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError, RegistrationError
from coreg_dask.geometry.grid import PIXEL_AND_NEIGHBOURS, Grid
from coreg_dask.geometry.transforms import Field, Linear
from coreg_dask.imaging.views import Selected
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import store
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Part, Scene
from coreg_dask.io.scenes import Image
from coreg_dask.options import BandsOptions, settings_for
from coreg_dask.pipeline import evidence
from coreg_dask.pipeline.closing import close_job
from coreg_dask.pipeline.coregister import PRODUCTS, lazy_aligner
from coreg_dask.pipeline.fingerprints import MATCHING, fingerprint, of_settings
from coreg_dask.pipeline.images import Delivery, deliver
from coreg_dask.pipeline.job import SceneState, open_job, open_scenes
from coreg_dask.pipeline.result import Result
from coreg_dask.settings import Settings
from coreg_dask.stages.placement import Placed, between_parts


def _open(pan: Image, ms: Image | Sequence[Image] | None, settings: Settings) -> list[Scene]:
    """The MS scenes, then PAN. A bundle stands for its PAN or its MS, by where it is named."""
    (first,) = open_scenes(pan, settings)
    others = (
        [first] if ms is None and first.ms else open_scenes([] if ms is None else ms, settings, whole_delivery=False)
    )
    others = [replace(scene, parts=scene.ms or scene.parts, ms=()) for scene in others]
    return [*others, replace(first, name=f"{first.name}_P" if first.ms else first.name, ms=())]


def _ms_grid(pan: Scene, ms: Scene) -> tuple[Grid, Linear]:
    """The PAN's extent at the MS pixel size, and the way from it to PAN positions."""
    grid = pan.image.grid
    corner, down, across = between_parts(pan.parts[0], ms.parts[0])(
        grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS
    ).T
    scale = 1 / np.array([np.hypot(*(down - corner)), np.hypot(*(across - corner))])
    if not (scale > 0.99).all():
        raise InputError(f"{ms.path}: has finer pixels than {pan.path}; give the PAN image first.")
    scale = np.where(np.abs(scale / scale.round() - 1) < 1e-3, scale.round(), scale) if pan.rpc else scale
    rows, cols = np.maximum(np.rint(np.array(grid.shape) / scale), 1).astype(int).tolist()
    coarse = Grid((rows, cols), grid.transform @ Affine.scale(scale[1], scale[0]), grid.crs)
    return coarse, Linear(np.diag(scale), (scale - 1) / 2)


def _single_bands(parts: Sequence[Part]) -> list[Part]:
    return [Part(Selected(part.image, (i,)), part.rpc) for part in parts for i in range(len(part.image.bands))]


def _labels(scene: Scene) -> list[str]:
    names = scene.all_bands.bands.names
    return [name if name and names.count(name) == 1 else f"band {i}" for i, name in enumerate(names, 1)]


def bands(
    pan: Image, ms: Image | Sequence[Image] | None, out: store.Location, **options: Unpack[BandsOptions]
) -> Result:
    """Register every MS band to the PAN image, at the MS resolution. `ms` is None for a bundle's own.

    Raises RegistrationError, after the other images have finished, if any band has no trustworthy answer.
    """
    settings = settings_for("bands", {**options, "resampling": options.get("resampling") or "cubic"})
    scenes = _open(pan, ms, settings)
    grid, to_pan = _ms_grid(scenes[-1], scenes[0])
    with open_job("bands", scenes, out, settings, options, PRODUCTS) as job:
        *others, first = job.states
        job.states, job.reference, job.grid = [first, *others], first.name, grid
        aligner = lazy_aligner(job, lambda: Warped(job.readable(first).image, grid, (to_pan,)))

        def placed(band: Part) -> Warped:
            return Warped(band.image, grid, (to_pan, between_parts(first.scene.parts[0], band)))

        def match(state: SceneState, index: int, label: str) -> Outcome:
            try:
                outcome = aligner().align(Placed(placed(_single_bands(job.readable(state).parts)[index]), grid.window))
            except RegistrationError as error:
                raise RegistrationError(f"in {label}, {error}") from error
            return replace(outcome, warnings=[f"{label}: {warning}" for warning in outcome.warnings])

        def views(fields: list[Field], parts: Sequence[Part]) -> list[Warped]:
            return [placed(band).through(field) for band, field in zip(_single_bands(parts), fields, strict=True)]

        deliveries = []
        for state in others:
            state.fingerprint = fingerprint(state.fingerprint, first.fingerprint, grid, of_settings(settings, MATCHING))
            with job.attempting(state):
                outcomes = {
                    label: job.stage(
                        state,
                        f"coregistration of {label}",
                        fingerprint(state.fingerprint, i),
                        partial(match, state, i, label),
                    )
                    for i, label in enumerate(_labels(state.scene))
                }
                evidence.write_coregistration(job, state, grid, outcomes)
                deliveries.append(Delivery(state, partial(views, [o.get("field", Field) for o in outcomes.values()])))
        deliver(job, deliveries, grid)
        return close_job(job, PRODUCTS)
