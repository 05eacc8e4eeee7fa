"""The nodes that apply what was fitted: each date's files, its slice of the stack, and its drawings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.plans import Work
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.georegistration.camera import Camera
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.true_ortho import VISIBILITY_BANDS
from coreg_dask.imaging.warp import steps_between
from coreg_dask.io.storage.own_files import (
    BUILDINGS,
    CORRECTION_FILES,
    DISPLACEMENT,
    IMAGE,
    MAP_MATCHES,
    MS_IMAGE,
    SURFACE,
    TERRAIN,
    UNCERTAINTY,
    VISIBILITY,
    stac_item_of,
)
from coreg_dask.products import buildings, evidence, images, terrain
from coreg_dask.products.drafts import Draft, Product
from coreg_dask.products.images import SliceDraft, delivered_bands
from coreg_dask.products.stack import (
    VISIBILITY_VARIABLE,
    Stack,
    at_time,
    common_bands,
    holds_bands,
    is_slice,
    slice_name,
)
from coreg_dask.site.own_grid import OwnGrid
from coreg_dask.site.placement import PlacedScene
from coreg_dask.workflows.fitting import CAMERA, OWN_ADJUSTMENT, TRUE_ORTHO, DateOnGrid, adjustments_of
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.true_ortho import TrueOrthos

_UNDATED = "Not every scene has a date, so the stack's time coordinate only counts the scenes."


def _draft_unless_made(job: Job, date: Date, name: str, fingerprint: str) -> Draft | None:
    if made := job.folder.find(name, fingerprint, job.origin(date)):
        date.products.append(made)
        return None
    return job.folder.draft(name, fingerprint, job.origin(date))


def _drafts(job: Job, date: Date, files: Iterable[str], revision: int, basis: Basis) -> dict[str, Draft]:
    """Of those of a date's files that are not made yet."""
    drafts, old = {}, job.folder.format_1 if job.is_in_format_1(basis) else None
    for file in files:
        name = f"{date.name}/{file}"
        key = job.key(f"{file}/{date.name}", revision, basis, old.fingerprint_of(name) if old else None)
        if draft := _draft_unless_made(job, date, name, key.fingerprint):
            drafts[file] = draft
    return drafts


def _add_writer(date: Date, name: str, function: Callable[..., Work[list[Product]]], *arguments: Any) -> None:
    date.writers.append(Node(name, function, arguments, date.name))


def plan_camera_files(job: Job, date: Date, *, with_displacement: bool = False) -> None:
    camera, files = date.reported[CAMERA], [*evidence.rpc_files(date.scene), MAP_MATCHES]
    if with_displacement:
        files.append(DISPLACEMENT)
    if drafts := _drafts(job, date, files, evidence.REVISION, Basis(results=[camera])):
        _add_writer(date, "camera files", evidence.write_camera_files, drafts, date.scene, camera)


def _as_plain_ortho(camera: Camera, grid: Grid) -> Uncertainty:
    error = camera.ortho_error_px * camera.figures["pixel_metres"] / (grid.pixel_metres() or 1.0)
    side = max(grid.shape)
    # The cells' centres lie on the grid's corners, since an uncertainty grows beyond them.
    return Uncertainty(np.full((2, 2), error, np.float32), side + 2, (-side // 2 - 1,) * 2)


def _uncertainty_of_reference(job: Job, date: Date, grid: Grid) -> Derived | None:
    """On its control. Without control, the other dates are judged against it alone."""
    reference = job.reference
    if reference is None or date is reference or CAMERA not in reference.reported:
        return None
    if own := reference.reported.get(OWN_ADJUSTMENT):
        return Derived(attrgetter("uncertainty"), (own,))
    return Derived(_as_plain_ortho, (reference.reported[CAMERA], grid))


def _plan_correction_files(job: Job, date: Date, grid: Grid) -> None:
    adjustments = adjustments_of(date)
    nodes = tuple(adjustments.values())
    has_uncertainty = OWN_ADJUSTMENT in date.reported or all(
        "uncertainty_px" in job.graph.outcome(node).figures for node in nodes
    )
    files = [file for file in CORRECTION_FILES if has_uncertainty or file != UNCERTAINTY]
    if nodes and (drafts := _drafts(job, date, files, evidence.REVISION, Basis(results=nodes))):
        arguments = drafts, grid, tuple(adjustments), nodes, _uncertainty_of_reference(job, date, grid)
        _add_writer(date, "correction files", evidence.write_correction_files, *arguments)


def _plan_file_of_the_job(
    job: Job, name: str, revision: int, basis: Basis, function: Callable[..., Work[list[Product]]], *arguments: Any
) -> None:
    """It goes with the reference."""
    assert job.reference
    key = job.key(f"{name}/{job.reference.name}", revision, basis)
    if draft := _draft_unless_made(job, job.reference, name, key.fingerprint):
        _add_writer(job.reference, name.partition(".")[0], function, draft, *arguments)


def _plan_terrain(job: Job, reference: DateOnGrid) -> None:
    own = reference.date.reported[OWN_ADJUSTMENT]
    _plan_file_of_the_job(
        job, TERRAIN, terrain.REVISION, Basis(results=[own]), terrain.write_terrain, reference.unread, own
    )


def _plan_buildings(job: Job, dates: Sequence[Date], grid: Grid, true: TrueOrthos) -> None:
    basis = Basis(results=[true.roofs])
    _plan_file_of_the_job(job, SURFACE, buildings.REVISION, basis, buildings.write_surface, true.surface())
    if any(job.graph.outcome(true.roofs).figures["heights"].values()):
        names, standings = [date.name for date in dates], tuple(date.reported[TRUE_ORTHO] for date in dates)
        basis, arguments = Basis(results=standings, values=names), (true.folder, true.roofs, grid, names, standings)
        _plan_file_of_the_job(job, BUILDINGS, buildings.REVISION, basis, buildings.write_buildings, *arguments)


def _basis_of_pixels(placement: DateOnGrid) -> Basis:
    results = list(adjustments_of(placement.date).values())
    if standing := placement.date.reported.get(TRUE_ORTHO):
        results.append(standing)
    return placement.basis + Basis(options=["resampling", "keep_grid"], results=results)


def _plan_slices(
    job: Job, placements: Sequence[DateOnGrid], bands: Bands, indexes: list[tuple[int, ...]]
) -> dict[Date, dict[str, SliceDraft]]:
    """By the file that has the same pixels. Each goes where it belongs if no date fails; else publishing moves it."""
    slices: dict[Date, dict[str, SliceDraft]] = {placement.date: {} for placement in placements}
    for time, (placement, own) in enumerate(zip(placements, indexes, strict=True)):
        date, former = placement.date, None
        basis = _basis_of_pixels(placement) + Basis(values=[bands.dtype, repr(float(bands.fill)), own])
        old = job.folder.format_1 if job.is_in_format_1(basis) else None
        if old and old.stacked[: time + 1] == [other.date.name for other in placements[: time + 1]]:
            former = old.fingerprint_of_slice(time) if holds_bands(job.folder.path, bands) else None
        key = job.key(f"slice/{date.name}", images.REVISION, basis, former)
        if draft := _draft_unless_made(job, date, slice_name(time), key.fingerprint):
            slices[date][IMAGE] = SliceDraft(draft, bands, own)
        if TRUE_ORTHO in date.reported:
            key = job.key(f"slice of visibility/{date.name}", images.REVISION, _basis_of_pixels(placement))
            if draft := _draft_unless_made(job, date, slice_name(time, VISIBILITY_VARIABLE), key.fingerprint):
                slices[date][VISIBILITY] = SliceDraft(draft, VISIBILITY_BANDS, ())
    return slices


def plan_images(
    job: Job,
    placement: DateOnGrid,
    grid: Grid,
    slices: Mapping[str, SliceDraft] | None = None,
    true: TrueOrthos | None = None,
    *,
    files: bool = True,
) -> None:
    """Without `files`, only the slices."""
    date, basis, names, slices = placement.date, _basis_of_pixels(placement), [], dict(slices or {})
    if files and job.settings.format != "zarr":
        names.append(IMAGE)
    masks = [VISIBILITY] if true and names else []
    if files and date.scene.ms:
        names.append(MS_IMAGE)
    drafts = _drafts(job, date, [*names, *masks], images.REVISION, basis)
    for finished in date.products:
        if stack_slice := slices.pop(finished.name.removeprefix(f"{date.name}/"), None):
            _add_writer(date, "stack", images.copy_into_stack, job.folder / finished.location, stack_slice)
    fields = [Derived(attrgetter("field"), (node,)) for node in adjustments_of(date).values()]
    placed, view = Derived(PlacedScene.corrected, (placement.placed, *fields)), true and true.view(placement)
    if job.reference and (of_reference := job.reference.reported.get(OWN_ADJUSTMENT)):
        rise = Derived(attrgetter("rise"), (of_reference,))
        placed = Derived(PlacedScene.on_heights_corrected_by, (placed, rise, bool(job.settings.reference)))
    delivered: Grid | Derived = grid
    anchors = job.anchors
    if job.settings.keep_grid and files:
        own = Derived(OwnGrid.of, (date.scene, grid, *fields))
        placed, delivered = Derived(OwnGrid.placed, (own, placed)), Derived(attrgetter("grid"), (own,))
        is_pixel_on_pixel = not steps_between(date.scene.image.grid, grid)
        anchors = replace(anchors, grid=date.scene.image.grid) if anchors and is_pixel_on_pixel else None
    if drafts or slices:
        arguments = drafts, slices, date.scene, placed, job.settings.resampling, view, anchors
        _add_writer(date, "images", images.write_images, *arguments)
    if items := _drafts(job, date, map(stac_item_of, names), images.REVISION, basis):
        _add_writer(date, "STAC items", images.write_stac_items, items, date.scene, delivered)


def write_products(job: Job) -> None:
    """A date fails if a file of it does. A drawing that fails is only left out of the report."""
    goals = []
    for date in job.dates:
        goals += [
            *date.writers,
            *(node for name, node in date.drawings.items() if job.graph.outcome(date.reported[name])),
        ]
    job.graph.compute(goals)
    for date in job.dates:
        for node in date.writers:
            date.failure = date.failure or job.graph.failure(node)
            date.products += job.graph.outcome(node) or ()
        if date.failure:
            date.products = []


def _close_the_stack(job: Job, places: Mapping[Date, tuple[int, ...]], grid: Grid, bands: Bands) -> None:
    """`places` are of each date's bands among the stack's."""
    dates = [date for date in places if date.failure is None]
    for time, date in enumerate(dates):
        date.products = [replace(p, name=at_time(p.name, time)) if is_slice(p.name) else p for p in date.products]
    names, times = tuple(date.name for date in dates), tuple(date.scene.acquired for date in dates)
    own = tuple(delivered_bands(date.scene, date.scene.parts) for date in dates)
    job.stack = Stack(grid, bands, names, times, job.settings.true_ortho, own, tuple(places[date] for date in dates))
    if not all(job.stack.dates):
        job.warn(_UNDATED)


def deliver(
    job: Job,
    placements: Sequence[DateOnGrid],
    grid: Grid,
    only_in_stack: Date | None = None,
    true: TrueOrthos | None = None,
) -> None:
    """Of the dates that have not failed. `only_in_stack` is a reference that is not copied."""
    job.grid, sound = grid, [placement for placement in placements if placement.date.failure is None]
    dates = [placement.date for placement in sound]

    def has_a_stack() -> bool:
        delivered = (placement.date for placement in sound if placement.date.failure is None)
        return job.settings.format in ("zarr", "both") and any(date is not only_in_stack for date in delivered)

    slices, bands, indexes = {}, Bands(), list[tuple[int, ...]]()
    if has_a_stack():
        bands, indexes = common_bands([delivered_bands(date.scene, date.scene.parts) for date in dates])
        slices = _plan_slices(job, sound, bands, indexes)
    for placement in sound:
        date = placement.date
        plan_images(job, placement, grid, slices.get(date), true, files=date is not only_in_stack)
        _plan_correction_files(job, date, grid)
        if OWN_ADJUSTMENT in date.reported:
            _plan_terrain(job, placement)
        if CAMERA in date.reported and job.graph.outcome(date.reported[CAMERA]):
            plan_camera_files(job, date)
    if true:
        _plan_buildings(job, dates, grid, true)
    write_products(job)
    if has_a_stack():
        _close_the_stack(job, dict(zip(dates, indexes, strict=True)), grid, bands)
    elif only_in_stack:
        only_in_stack.products = []
