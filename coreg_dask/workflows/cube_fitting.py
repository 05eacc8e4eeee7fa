"""Fit a cube's dates as `coregister` does, in a folder that lasts only as long as the fit."""

from __future__ import annotations

import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.execution.cluster import connected
from coreg_dask.execution.decoding import decoded_scene, stored_layers
from coreg_dask.execution.fingerprints import of_option, resolved
from coreg_dask.execution.graph import Graph
from coreg_dask.execution.lock import is_abandoned, lock_folder
from coreg_dask.execution.plans import mapped
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.bands import Fill
from coreg_dask.imaging.content import surveyed_bands
from coreg_dask.imaging.fill import WithoutFill
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import spread_samples
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE
from coreg_dask.products.folder import OutputFolder
from coreg_dask.sensors.dates import find_date
from coreg_dask.sensors.opening import with_unique_names
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Settings
from coreg_dask.workflows.coregister import align_to_the_first
from coreg_dask.workflows.fitting import adjustments_of
from coreg_dask.workflows.job import Date, Job, Order
from coreg_dask.workflows.session import check_named_files, check_workers, output_location, session

REFERENCE, ALIGNED, FAILED = "reference", "aligned", "failed"
_PASSING_NAME = re.compile(r"coreg-dask-[0-9a-f]{12}")
_WELL_COVERED = 0.9  # of the best date's valid pixels; a reference leaves every date unmatched where it has none
_MOST_REFERENCES = 3  # that are tried; if three dates match next to nothing, the reference is not the cause


@dataclass(frozen=True, eq=False)
class DateFit:
    """`shift` is down and across. It and the `error` count the pixels of the fit's grid."""

    status: str
    field: Field | None = None
    shift: tuple[float, ...] = (0.0, 0.0)
    error: float = 0.0
    note: str = ""
    fills: tuple[Fill, ...] = ()  # that the matched layer has on this date, and does not declare


@dataclass(frozen=True, eq=False)
class Layers:
    """A lazy (time, y, x) array of floats, and what to call its dates."""

    values: Any
    grid: Grid
    times: Sequence[str]
    may_have_fill: bool = True


def _remove_abandoned(parent: str) -> None:
    """Remove the folders of fits that were killed on this machine. Those of other accounts cannot be read."""
    for name in filter(_PASSING_NAME.fullmatch, store.names_in(parent)):
        folder = locations.join(parent, name)
        with suppress(OSError, InputError):
            if is_abandoned(lock_folder(locations.join(folder, PRIVATE))):
                store.remove(folder)


@contextmanager
def _passing_folder(scratch: str | None) -> Iterator[str]:
    parent = output_location(scratch or tempfile.gettempdir())
    _remove_abandoned(parent)
    folder = locations.join(parent, f"coreg-dask-{uuid.uuid4().hex[:12]}")
    if not scratch:  # a place that the user names may have to serve workers of another account
        with store.writing(folder):
            os.mkdir(folder, 0o700)
    try:
        yield folder
    finally:
        with suppress(OSError, InputError):  # the fit's own error matters more
            store.remove(folder)


def _without_fill(_: None, stored: tuple[ScratchRaster, float]) -> tuple[Raster, float]:
    raster, share = stored
    bands = surveyed_bands(replace(raster, bands=replace(raster.bands, nodata=None)))
    fills = bands.undeclared if bands.nodata is None else (Fill((bands.nodata,)), *bands.undeclared)
    if not fills:
        return raster, share
    samples = spread_samples(raster)
    filled = np.isin(samples, [fill.values for fill in fills]).sum() / max(np.isfinite(samples).sum(), 1)
    return WithoutFill(raster, fills), share * (1 - filled)


async def _stored_dates(workspace: Workspace, layers: Layers) -> Sequence[tuple[Raster, float]]:
    stored = await stored_layers(workspace, layers.values, layers.grid)
    return await mapped("statistics", _without_fill, None, stored) if layers.may_have_fill else stored


def _stored_scenes(graph: Graph, layers: Layers) -> tuple[list[Scene], list[float]]:
    """With the share of each that is valid."""
    stored = graph.from_this_process("decode", partial(_stored_dates, graph.workspace, layers))
    scenes = [
        Scene(time.partition("T")[0], time, (Part(raster),), acquired=find_date(time))
        for time, (raster, _) in zip(layers.times, stored, strict=True)
    ]
    return scenes, [share for _, share in stored]


def _outcome(job: Job, date: Date) -> DateFit:
    if date.failure:
        return DateFit(FAILED, shift=(np.nan, np.nan), error=np.nan, note=str(date.reason))
    fills = date.scene.image.fills if isinstance(date.scene.image, WithoutFill) else ()
    if date is job.reference:
        return DateFit(REFERENCE, fills=fills)
    found = job.graph.value(adjustments_of(date)[""])
    shift, error = found.figures["displacement_px"], found.figures["uncertainty_px"]["median"]
    return DateFit(ALIGNED, found.field, (shift["dy"], shift["dx"]), error, " ".join(found.warnings), fills)


def _fitted_to(first: int, scenes: Sequence[Scene], grid: Grid, order: Order, graph: Graph) -> list[DateFit]:
    dates = [Date(scene, scene.name, scene) for scene in scenes]
    job = Job(order, OutputFolder(order.out), graph, [dates[first], *dates[:first], *dates[first + 1 :]])
    align_to_the_first(job, grid)
    return [_outcome(job, date) for date in dates]


def _aligned_count(fits: Sequence[DateFit]) -> int:
    return sum(fit.status == ALIGNED for fit in fits)


def _fitted_to_the_best(
    shares: Sequence[float], scenes: Sequence[Scene], grid: Grid, order: Order, graph: Graph
) -> list[DateFit]:
    """The first date that is well covered, unless most dates fail against it, as they do if it is under cloud."""
    best: list[DateFit] = []
    candidates = sorted(range(len(scenes)), key=lambda date: shares[date] < _WELL_COVERED * max(shares))
    for _ in range(min(_MOST_REFERENCES, len(scenes) - 1) or 1):
        untried = (date for date in candidates if not best or best[date].status == FAILED)
        candidates.remove(first := next(untried, candidates[0]))
        fits = _fitted_to(first, scenes, grid, order, graph)
        best = max(best or fits, fits, key=_aligned_count)
        if 2 * (_aligned_count(best) + 1) > sum(share > 0 for share in shares):
            break
    return best


def _grid_for(cube: Grid, reference: Grid) -> Grid:
    """The cube's, unless the reference is coarser and so has no detail for it."""
    own, other = cube.pixel_metres(), reference.pixel_metres()
    return cube.coarser(max(round(other / own), 1)) if own and other else cube


def fit_cube(
    cube: Layers, reference: Layers | Scene | int | None, settings: Settings, options: Mapping[str, Any]
) -> tuple[Grid, list[DateFit]]:
    """The reference is an image, the index of a date, or None for the best of those."""
    settings = resolved(settings)
    check_named_files(settings)
    marks = {name: of_option(settings, name) for name in Settings.model_fields}
    with (
        _passing_folder(settings.scratch) as folder,
        connected(settings, options.get("client")) as client,
        session(folder, locations.join(folder, PRIVATE), settings, client, options.get("progress")) as graph,
    ):
        try:
            check_workers(client, graph, folder, [reference.path] if isinstance(reference, Scene) else [], settings)
        except InputError as error:
            remedy = " Name such a place as scratch." if folder in str(error) else ""
            raise InputError(f"{error}{remedy}") from error
        order = Order(uuid.uuid4().hex, "align", lambda job: None, (), folder, settings, settings, marks, ())
        scenes, shares = _stored_scenes(graph, cube)
        if reference is None:
            return cube.grid, _fitted_to_the_best(shares, with_unique_names(scenes), cube.grid, order, graph)
        if isinstance(reference, int):
            return cube.grid, _fitted_to(reference, with_unique_names(scenes), cube.grid, order, graph)
        if isinstance(reference, Layers):
            first = _stored_scenes(graph, reference)[0][0]
        else:
            first = graph.from_this_process("decode", partial(decoded_scene, graph.workspace, reference, bool(client)))
        first.image.grid.check_transformation_to(cube.grid.crs, "The reference")
        grid = _grid_for(cube.grid, first.image.grid)
        return grid, _fitted_to(len(scenes), with_unique_names([*scenes, first]), grid, order, graph)[:-1]
