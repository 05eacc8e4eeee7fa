"""Deliver a job: write each product of `products/table.py` that is not there yet, and draw the report's pictures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from coreg_dask.block.placement import delivered_bands
from coreg_dask.errors import CoregError
from coreg_dask.geometry import Window
from coreg_dask.io.storage.own_files import IMAGE
from coreg_dask.job.block import BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.parallel.scheduling import each, submit
from coreg_dask.parallel.workspace import scratch
from coreg_dask.products.delivery import Delivery, Product, StackPlace
from coreg_dask.products.table import products_of
from coreg_dask.sensors.scene import Anchors
from coreg_dask.steps.drawings import draw_result
from coreg_dask.steps.pairs import MatchedPair
from coreg_dask.writers.stack import Stack, at_time, common_bands, is_slice

_UNDATED = "Not every scene has a date, so the stack's time coordinate only counts the scenes."


def _write(product: Product, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    with scratch() as workspace:
        return product.write(workspace, delivery, drafts)


def _write_product(product: Product, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    with (
        delivery.scene.pixels if product.reads_pixels else nullcontext(),
        delivery.reference.pixels if product.reads_reference and delivery.reference else nullcontext(),
    ):
        return submit(product.name, delivery.scene.name, partial(_write, product, delivery, drafts))


def _plan_product(job: Job, product: Product, delivery: Delivery) -> Callable[[], list[Delivered]] | None:
    """Note the product's files that are finished, and return a call that writes the others, if there are any."""
    scene = delivery.scene
    drafts = {}
    finished = {}
    for file, basis in product.plan(delivery).items():
        name = file if product.is_of_block else delivery.name_of(file)
        mark = job.key(scene.label(file), product.revision, basis).fingerprint
        if found := job.folder.find(name, mark, job.origin(scene)):
            job.delivered[scene].append(found)
            finished[file] = job.folder / found.location
        else:
            drafts[file] = job.folder.draft(name, mark, job.origin(scene))
    return partial(_write_product, product, replace(delivery, finished=finished), drafts) if drafts else None


def _write_each(job: Job, calls: Sequence[tuple[BlockScene | None, Callable[[], Any]]]) -> None:
    """Make the calls. A scene fault fails the scene that a call writes for, and only leaves out a drawing."""
    for (owner, _), outcome in zip(calls, each(lambda call: call[1](), calls), strict=True):
        if owner is None:
            continue
        if isinstance(outcome, CoregError):
            owner.failure = owner.failure or outcome
        else:
            job.delivered[owner] += outcome
    for scene in (scene for scene in job.scenes if scene.failure):
        job.delivered[scene] = []


def _planned(job: Job, delivery: Delivery, *, of_block: bool) -> list[tuple[BlockScene | None, Callable[[], Any]]]:
    products = (product for product in products_of(job.order.command) if product.is_of_block == of_block)
    writes = (_plan_product(job, product, delivery) for product in products)
    return [(delivery.scene, write) for write in writes if write]


def _write_all(job: Job, deliveries: Mapping[BlockScene, Delivery], pairs: Sequence[MatchedPair]) -> None:
    """Write the products and drawings of each scene, and then the block's products of the scenes that are left."""
    calls = []
    for scene in job.scenes:
        calls += _planned(job, deliveries[scene], of_block=False) if scene in deliveries else []
        calls += [(None, partial(draw_result, job, scene, result, pairs)) for result in scene.reported]
    _write_each(job, calls)
    if job.reference and job.reference in deliveries and not job.reference.failure:
        scenes = [scene for scene in deliveries if not scene.failure]
        files = ((scene, file) for scene in scenes for file in job.delivered[scene])
        images = {
            scene.name: job.folder / file.location for scene, file in files if file.name == f"{scene.name}/{IMAGE}"
        }
        _write_each(job, _planned(job, replace(deliveries[job.reference], scenes=scenes, images=images), of_block=True))


def _close_the_stack(job: Job, deliveries: Mapping[BlockScene, Delivery]) -> None:
    """Describe the finished stack, and renumber its slices. Publishing moves those that follow a failed scene."""
    places = {scene: own.stack_place for scene, own in deliveries.items() if own.stack_place and not scene.failure}
    for time, scene in enumerate(places):
        files = job.delivered[scene]
        files[:] = [replace(file, name=at_time(file.name, time)) if is_slice(file.name) else file for file in files]
    assert job.grid
    window = next(iter(places.values())).window
    job.stack = Stack(
        grid=job.grid if window == job.grid.window else job.grid.cropped(window),
        bands=next(iter(places.values())).bands,
        scenes=tuple(scene.name for scene in places),
        dates=tuple(scene.scene.acquired for scene in places),
        has_visibility=job.settings.true_ortho,
        own_bands=tuple(delivered_bands(scene.scene, scene.scene.parts) for scene in places),
        band_indexes=tuple(place.band_indexes for place in places.values()),
    )
    if not all(job.stack.dates):
        job.warn(_UNDATED)


def deliver(job: Job, pairs: Sequence[MatchedPair] = (), anchors: Anchors | None = None) -> None:
    """Write the products of the scenes that have not failed.

    `pairs` are those that the report shows. `anchors` are the reference's, if the scenes are delivered on its pixels.
    """
    command = job.order.command
    # Only `run` resamples its reference. That of `coregister` is in the stack, and that of `bands` is nowhere.
    uncopied = None if command == "run" else job.reference
    scenes = [scene for scene in job.sound if scene is not uncopied or command != "bands"]
    deliveries = {scene: Delivery(scene, job.reference, job.settings, anchors, scene is uncopied) for scene in scenes}

    def has_a_stack() -> bool:
        return job.settings.format in ("zarr", "both") and any(scene is not uncopied for scene in job.sound)

    if has_a_stack():
        bands, indexes = common_bands([delivered_bands(scene.scene, scene.scene.parts) for scene in scenes])
        window = Window.bounding([scene.extent for scene in scenes])
        for time, (scene, own) in enumerate(zip(scenes, indexes, strict=True)):
            deliveries[scene] = replace(deliveries[scene], stack_place=StackPlace(time, bands, own, window))
    _write_all(job, deliveries, pairs)
    if has_a_stack():
        _close_the_stack(job, deliveries)
    elif uncopied:
        job.delivered[uncopied] = []
