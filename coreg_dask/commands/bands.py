"""The bands command: each MS band registered on its own to the PAN image (Kim and Choi 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
from affine import Affine

from coreg_dask.block.placement import Placed, PlacedScene, between_parts
from coreg_dask.commands.result import Result
from coreg_dask.errors import InputError
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, Grid, Linear
from coreg_dask.imaging.views import Selected
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.limits import check_output_grid
from coreg_dask.io.storage import locations
from coreg_dask.job.block import Placement
from coreg_dask.job.inputs import Input, named_apart, open_inputs, opened
from coreg_dask.job.job import Job
from coreg_dask.job.launch import launch
from coreg_dask.job.results import Basis
from coreg_dask.options import BandsOptions, settings_for, with_options_described
from coreg_dask.products.table import files_of
from coreg_dask.sensors.opening import Image
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Settings
from coreg_dask.steps.delivery import deliver
from coreg_dask.steps.pairs import Pairing, correct_pairs_independently


def _open(pan: Image, ms: Image | Sequence[Image] | None, settings: Settings) -> list[Input]:
    """Return the PAN input, then the MS inputs. A bundle stands for its PAN or its MS, by where it is named."""
    (bundle,) = opened(open_inputs(pan, settings))
    if ms is None and bundle.ms:
        others = [Input(bundle)]
    else:
        others = open_inputs([] if ms is None else ms, settings, whole_delivery=False)
    others = [
        replace(given, scene=replace(given.scene, parts=given.scene.ms or given.scene.parts, ms=())) for given in others
    ]
    alone = replace(bundle, name=f"{bundle.name}_P" if bundle.ms else bundle.name, ms=())
    *others, first = named_apart([*others, Input(alone)])  # PAN last, so that an MS scene of its name keeps that
    return [first, *others]


def _ms_grid(pan: Scene, ms: Scene) -> tuple[Grid, Linear]:
    """Return the grid of the PAN's extent at the MS pixel size, and the transform from it to PAN positions."""
    grid = pan.image.grid
    pan_to_ms = between_parts(pan.parts[0], ms.parts[0])
    corner, down, across = pan_to_ms(grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS).T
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


def _on_grid(views: Sequence[Warped]) -> PlacedScene:
    return PlacedScene(tuple(Placed(view, view.grid.window) for view in views), tuple(views))


def _placed_pan(grid: Grid, to_pan: Linear, pan: Scene) -> PlacedScene:
    return _on_grid([Warped(pan.image, grid, (to_pan,))])


def _placed_bands(grid: Grid, to_pan: Linear, pan: Part, ms: Scene) -> PlacedScene:
    return _on_grid([Warped(band.image, grid, (to_pan, between_parts(pan, band))) for band in _single_bands(ms.parts)])


def _recipe(grid: Grid, to_pan: Linear, job: Job) -> None:
    job.reference = pan = job.sound[0]
    job.grid = grid
    basis = Basis([pan], values=[grid.shape, grid.transform])
    pan.placement = Placement(grid, partial(_placed_pan, grid, to_pan), basis)
    for ms in job.others:
        ms.placement = Placement(grid, partial(_placed_bands, grid, to_pan, pan.scene.parts[0]), basis + Basis([ms]))
    with Pairing(job) as pairing:
        pairs = [
            pairing.pair(pan, ms, band=band, band_index=index)
            for ms in job.others
            for index, band in enumerate(_labels(ms.scene))
        ]
        matched = correct_pairs_independently(job, pairs)
    deliver(job, matched, pan.scene.parts[0].anchors)


@with_options_described
def bands(
    pan: Image, ms: Image | Sequence[Image] | None, out: locations.Location, **options: Unpack[BandsOptions]
) -> Result:
    """Register every MS band to the PAN image, at the MS resolution. `ms` is None for a bundle's own.

    Raises RegistrationError if a band has no trustworthy answer, or InputError if an image is damaged. The other
    images are finished first.
    """
    inputs = _open(pan, ms, settings_for("bands", options))  # only a kernel that the user names holds for flags
    settings = settings_for("bands", {**options, "resampling": options.get("resampling") or "cubic"})
    first, second, *_ = opened(inputs)
    grid, to_pan = _ms_grid(first, second)
    check_output_grid(first.path, grid.shape)
    recipe = partial(_recipe, grid, to_pan)
    return Result(launch("bands", recipe, inputs, out, files_of("bands", settings), settings, options))
