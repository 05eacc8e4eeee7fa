"""The delivered images of a job: COGs with their STAC items, and the stack."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.imaging.views import Stacked
from coreg_dask.imaging.warp import Warped
from coreg_dask.io import store
from coreg_dask.io.raster_file import open_raster_file
from coreg_dask.io.scene import Part
from coreg_dask.io.stack import Stack, StackSlot, common_bands, with_nodata
from coreg_dask.pipeline.fingerprints import fingerprint
from coreg_dask.pipeline.job import Job, SceneState
from coreg_dask.report.stac import stac_item
from coreg_dask.stages.delivery import write_raster

IMAGE, MS_IMAGE, STACK = "coregistered.tif", "coregistered_ms.tif", "stack.zarr"
IMAGE_FILES = (IMAGE, "coregistered.json", MS_IMAGE, "coregistered_ms.json")


@dataclass(frozen=True)
class Delivery:
    """`views` places parts of the readable scene on the job's grid. It is only called if there is work."""

    state: SceneState
    views: Callable[[Sequence[Part]], Sequence[Warped]]
    stack_only: bool = False


def _bands(parts: Sequence[Part]) -> Bands:
    return with_nodata(Stacked(tuple(part.image for part in parts)).bands)


def _raster(job: Job, delivery: Delivery, parts: Sequence[Part], factor: int = 1) -> Raster:
    resampling = job.settings.resampling or "lanczos"
    return Stacked(tuple(replace(view, resampling=resampling).coarser(factor) for view in delivery.views(parts)))


def _describe(job: Job, state: SceneState, name: str, grid: Grid, bands: Bands, mark: str) -> None:
    item = json.dumps(stac_item(state.scene, name, grid, bands), indent=1).encode()
    job.produce(state, name.replace(".tif", ".json"), mark, partial(store.write_bytes, data=item))


def _deliver_ms(job: Job, delivery: Delivery, grid: Grid, mark: str) -> None:
    """MS keeps about its own resolution, on whole blocks of the job's grid."""
    state, bands = delivery.state, _bands(delivery.state.scene.ms)
    pan_to_ms = state.scene.image.grid.shape[1] / state.scene.ms[0].image.grid.shape[1]
    factor = max(round(pan_to_ms), 1)

    def write(path: str) -> None:
        write_raster(job.workspace, _raster(job, delivery, job.readable(state).ms, factor), bands, path)

    job.produce(state, MS_IMAGE, mark, write)
    _describe(job, state, MS_IMAGE, grid.coarser(factor), bands, mark)


def _deliver(job: Job, delivery: Delivery, grid: Grid, mark: str, slot: StackSlot | None) -> None:
    """`slot` is given if the stack lacks this scene."""
    state, bands = delivery.state, _bands(delivery.state.scene.parts)
    name, wants_cog = f"{state.name}/{IMAGE}", job.settings.format != "zarr" and not delivery.stack_only

    def write(path: str | None) -> None:
        write_raster(job.workspace, _raster(job, delivery, job.readable(state).parts), bands, path, slot=slot)

    if slot and wants_cog and job.folder.is_finished(name, mark):
        write_raster(job.workspace, open_raster_file(job.folder / name), bands, None, slot=slot)
    elif slot and not wants_cog:
        write(None)
    if wants_cog:
        job.produce(state, IMAGE, mark, write)
        _describe(job, state, IMAGE, grid, bands, mark)
    if state.scene.ms and not delivery.stack_only:
        _deliver_ms(job, delivery, grid, mark)


def _deliver_with_stack(job: Job, deliveries: Sequence[Delivery], grid: Grid, marks: list[str]) -> None:
    """A date that is already in its place in the stack is left alone, so adding one writes only that."""
    folder, scenes = job.folder, [delivery.state.scene for delivery in deliveries]
    bands, indexes = common_bands([_bands(scene.parts) for scene in scenes])
    stack = Stack(folder / STACK, grid, bands, tuple(s.name for s in scenes), tuple(s.acquired for s in scenes))
    if not all(stack.dates):
        job.warnings.append("Not every scene has a date, so the stack's time coordinate only counts the scenes.")
    wanted = [fingerprint(mark, grid, bands, index) for mark, index in zip(marks, indexes, strict=True)]
    finished = folder.is_finished(STACK, fingerprint(wanted))
    held: dict[str, str] = folder.notes.setdefault("stack", {})
    if not finished:
        if not store.exists(stack.path):
            held.clear()
        stale = [time for time, mark in held.items() if wanted[int(time) : int(time) + 1] != [mark]]
        for time in stale:
            del held[time]
        folder.begin(STACK)
        stack.begin()
        for time in stale:
            stack.clear(int(time))
    for number, (delivery, mark) in enumerate(zip(deliveries, marks, strict=True)):
        slot = None if held.get(str(number)) == wanted[number] else StackSlot(stack, number, indexes[number])
        if slot:
            stack.clear(number)
        _deliver(job, delivery, grid, mark, slot)
        held[str(number)] = wanted[number]
        folder.save()
    if not finished:
        stack.finish()
        folder.finish(STACK, fingerprint(wanted))
    job.files.append(STACK)


def deliver(job: Job, deliveries: Sequence[Delivery], grid: Grid) -> None:
    marks = [fingerprint(delivery.state.fingerprint, grid, job.settings.resampling) for delivery in deliveries]
    if job.settings.format in ("zarr", "both") and not all(delivery.stack_only for delivery in deliveries):
        _deliver_with_stack(job, deliveries, grid, marks)
        return
    for delivery, mark in zip(deliveries, marks, strict=True):
        _deliver(job, delivery, grid, mark, None)
