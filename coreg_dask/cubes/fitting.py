"""Fit a correction to each date of a cube. Its dates are a block of scenes, which needs only scratch files."""

import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Field, Grid
from coreg_dask.imaging.bands import Fill
from coreg_dask.imaging.content import surveyed_bands
from coreg_dask.imaging.fill import WithoutFill
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import spread_samples
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE
from coreg_dask.job.block import Block, BlockScene
from coreg_dask.job.fingerprints import resolved
from coreg_dask.job.lock import is_abandoned, lock_folder
from coreg_dask.job.outlook import steps_of_network
from coreg_dask.job.results import Ledger, Results
from coreg_dask.job.session import check_named_files, output_location, session
from coreg_dask.job.step import storing_for
from coreg_dask.parallel.connection import connected
from coreg_dask.parallel.decoding import stored_layers
from coreg_dask.parallel.passes import assemble, map_tiles
from coreg_dask.parallel.scheduling import each, required, submit
from coreg_dask.parallel.workspace import Workspace, new_workspace, scratch
from coreg_dask.products.motion import motion_between
from coreg_dask.sensors.acquisition import find_date
from coreg_dask.sensors.opening import with_unique_names
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Settings
from coreg_dask.steps.free_fields import align_images, place_by_georeferencing
from coreg_dask.steps.pairs import Pairing
from coreg_dask.tiepoints.flow_pass import TILE_NODES
from coreg_dask.tiepoints.motion import Motion

REFERENCE = "reference"
ALIGNED = "aligned"
FAILED = "failed"
_TEMPORARY_NAME = re.compile(r"coreg-dask-[0-9a-f]{12}")
_WELL_COVERED = 0.9  # of the best date's valid pixels; a reference leaves every date unmatched where it has none
_MOST_REFERENCES = 3  # that are tried; if three dates match next to nothing, the reference is not the cause


@dataclass(frozen=True, eq=False)
class MeasuredMotion:
    """The bands of motion.tif, in squares of `side` pixels of the fit's grid."""

    values: Array
    side: int


@dataclass(frozen=True, eq=False)
class DateFit:
    """The correction of one date. `shift` is down and across; it and `error` count the pixels of the fit's grid."""

    status: str
    field: Field | None = None
    shift: tuple[float, ...] = (0.0, 0.0)
    error: float = 0.0
    note: str = ""
    fills: tuple[Fill, ...] = ()  # that the matched layer has on this date, and does not declare
    motion: MeasuredMotion | None = None


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A lazy (time, y, x) array of floats, and what to call its dates."""

    values: Any
    grid: Grid
    times: Sequence[str]
    may_have_fill: bool = True


def _remove_abandoned(parent: str) -> None:
    """Remove the folders of fits that were killed on this machine. Those of other accounts cannot be read."""
    for name in filter(_TEMPORARY_NAME.fullmatch, store.names_in(parent)):
        folder = locations.join(parent, name)
        with suppress(OSError, InputError):
            if is_abandoned(lock_folder(locations.join(folder, PRIVATE))):
                store.remove(folder)


@contextmanager
def _temporary_folder(named: str | None) -> Iterator[str]:
    parent = output_location(named or tempfile.gettempdir())
    _remove_abandoned(parent)
    folder = locations.join(parent, f"coreg-dask-{uuid.uuid4().hex[:12]}")
    if not named:  # a place that the user names may have to serve workers of another account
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


def _stored_dates(workspace: Workspace, layers: TimeSeries) -> Sequence[tuple[Raster, float]]:
    stored = stored_layers(workspace, layers.values, layers.grid)
    return map_tiles("statistics", _without_fill, None, stored) if layers.may_have_fill else stored


def _stored_scenes(layers: TimeSeries) -> tuple[list[Scene], list[float]]:
    """Return the dates as scenes, and the share of each that is valid."""
    stored = submit("decode", None, partial(_stored_dates, new_workspace(), layers), in_client=True)
    scenes = [
        Scene(time.partition("T")[0], time, (Part(raster),), acquired=find_date(time))
        for time, (raster, _) in zip(layers.times, stored, strict=True)
    ]
    return scenes, [share for _, share in stored]


def _outcome(scene: BlockScene) -> DateFit:
    if scene.failure:
        return DateFit(FAILED, shift=(np.nan, np.nan), error=np.nan, note=str(scene.reason))
    fills = scene.scene.image.fills if isinstance(scene.scene.image, WithoutFill) else ()
    if scene.correction is None:
        return DateFit(REFERENCE, fills=fills)
    found = scene.correction.load()
    shift = found.metrics["displacement_px"]
    error = found.metrics["uncertainty_px"]["median"]
    return DateFit(ALIGNED, found.field, (shift["dy"], shift["dx"]), error, " ".join(found.warnings), fills)


def _measured_motion(scene: BlockScene, reference: BlockScene, settings: Settings) -> MeasuredMotion:
    with scratch() as workspace:
        motion = motion_between(workspace, reference, scene, settings)
        tiles = motion.grid.window.tiles(TILE_NODES)
        values = assemble(tiles, map_tiles("measure motion", Motion.read, motion, tiles))
    return MeasuredMotion(values, motion.work.level.side)


def _motion_of(scene: BlockScene, reference: BlockScene, settings: Settings) -> MeasuredMotion:
    with scene.pixels, reference.pixels:
        return submit("motion", scene.name, partial(_measured_motion, scene, reference, settings))


def _fitted_to(first: int, scenes: Sequence[Scene], grid: Grid, settings: Settings, ledger: Ledger) -> list[DateFit]:
    block = Block(settings, ledger)
    for scene in with_unique_names(scenes):
        block.add(scene, scene.name)
    block.reference = block.scenes[first]
    with storing_for(block), Pairing(block, place_by_georeferencing(block, grid)) as pairing:
        align_images(pairing)
    fits = {scene: _outcome(scene) for scene in block.scenes}
    aligned = [scene for scene in block.others if settings.motion and scene.correction]
    for date, motion in zip(aligned, each(_motion_of, aligned, block.reference, settings), strict=True):
        fits[date] = replace(fits[date], motion=required(motion))
    return list(fits.values())


def _aligned_count(fits: Sequence[DateFit]) -> int:
    return sum(fit.status == ALIGNED for fit in fits)


def _fitted_to_the_best(shares: Sequence[float], fit_to: Callable[[int], list[DateFit]]) -> list[DateFit]:
    """Fit to the first well-covered date. If most dates fail against it, as under cloud, try another."""
    best: list[DateFit] = []
    candidates = sorted(range(len(shares)), key=lambda date: shares[date] < _WELL_COVERED * max(shares))
    for _ in range(min(_MOST_REFERENCES, len(shares) - 1) or 1):
        untried = (date for date in candidates if not best or best[date].status == FAILED)
        candidates.remove(first := next(untried, candidates[0]))
        fits = fit_to(first)
        best = max(best or fits, fits, key=_aligned_count)
        if 2 * (_aligned_count(best) + 1) > sum(share > 0 for share in shares):
            break
    return best


def _grid_for(cube: Grid, reference: Grid) -> Grid:
    """Return the grid to fit on: the cube's, coarsened if the reference is coarser and so has no detail for it."""
    own = cube.pixel_metres()
    other = reference.pixel_metres()
    return cube.coarser(max(round(other / own), 1)) if own and other else cube


def fit_cube(
    cube: TimeSeries, reference: TimeSeries | Scene | int | None, settings: Settings, options: Mapping[str, Any]
) -> tuple[Grid, list[DateFit]]:
    """Return the fit's grid and each date's fit. `reference` is an image, a date's index, or None for the best date."""
    settings = resolved(settings)
    check_named_files(settings)
    with (
        _temporary_folder(settings.scratch) as folder,
        connected(settings, options.get("client")) as client,
        session(folder, locations.join(folder, PRIVATE), settings, client) as own,
    ):
        own.show(options.get("progress"), steps_of_network(len(cube.times) - 1))
        try:
            own.check_workers([reference.path] if isinstance(reference, Scene) else [])
        except InputError as error:
            remedy = " Name such a place as scratch." if folder in str(error) else ""
            raise InputError(f"{error}{remedy}") from error
        ledger = Ledger(Results(new_workspace().scratch))
        scenes, shares = _stored_scenes(cube)
        fit_to = partial(_fitted_to, scenes=scenes, grid=cube.grid, settings=settings, ledger=ledger)
        if reference is None:
            return cube.grid, _fitted_to_the_best(shares, fit_to)
        if isinstance(reference, int):
            return cube.grid, fit_to(reference)
        image = (
            _stored_scenes(reference)[0][0] if isinstance(reference, TimeSeries) else own.stored_for_workers(reference)
        )
        image.image.grid.check_transformation_to(cube.grid.crs, "The reference")
        grid = _grid_for(cube.grid, image.image.grid)
        return grid, _fitted_to(len(scenes), [*scenes, image], grid, settings, ledger)[:-1]
