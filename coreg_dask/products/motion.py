"""motion.tif: what is left between the reference and a delivered image."""

from collections.abc import Mapping
from dataclasses import replace

from coreg_dask.block.placement import Placed
from coreg_dask.io.storage.own_files import MOTION
from coreg_dask.job.block import BlockScene, parallax_between
from coreg_dask.job.record import Delivered, Draft
from coreg_dask.job.results import Basis
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.delivery import Delivery, Product, write_image
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.flow_pass import TILE_NODES
from coreg_dask.tiepoints.motion import Motion
from coreg_dask.tiepoints.observing import clear_pair

_SECONDS_A_YEAR = 365.25 * 86_400


def _corrected(scene: BlockScene) -> Placed:
    placed = scene.placed().matched[0]
    return replace(placed, image=placed.image.through(scene.correction.load().field)) if scene.correction else placed


def motion_between(workspace: Workspace, reference: BlockScene, scene: BlockScene, settings: Settings) -> Motion:
    """Return the motion over the reference's grid. A --mask does not count, since it often hides just what moves."""
    first = _corrected(reference)
    second = _corrected(scene)
    stated = parallax_between(reference, scene)
    is_raw = bool(first.image.drape and second.image.drape)
    pair = clear_pair(workspace, first.image, second, settings.clouds, stated if is_raw else None)
    start = reference.scene.acquired
    end = scene.scene.acquired
    years = (end - start).total_seconds() / _SECONDS_A_YEAR if start and end else None
    return Motion.of(pair, stated, years, is_raw=is_raw)


def _plan(delivery: Delivery) -> dict[str, Basis]:
    scene = delivery.scene
    reference = delivery.reference
    if not (delivery.settings.motion and reference and scene.correction) or scene is reference or scene.is_apart:
        return {}
    assert scene.placement and reference.placement
    if not scene.placement.footprint.intersection(reference.placement.footprint).area:
        return {}
    return {MOTION: Basis(options=["clouds"], results=[scene.correction, *reference.corrections.values()])}


def _write(workspace: Workspace, delivery: Delivery, drafts: Mapping[str, Draft]) -> list[Delivered]:
    assert delivery.reference
    motion = motion_between(workspace, delivery.reference, delivery.scene, delivery.settings)
    return [write_image(replace(workspace, tile_size=TILE_NODES), motion, drafts[MOTION])]


GROUND_MOTION = Product(
    "motion", 1, ("run", "coregister"), (MOTION,), _plan, _write, reads_pixels=True, reads_reference=True
)
