"""The steps of --true-ortho: the roofs that all scenes share, and which of them each scene shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.bundle.solver import LEAST_BASE
from coreg_dask.adjustment.pair_selection import furthest_apart
from coreg_dask.block.buildings import Buildings
from coreg_dask.block.site import Site
from coreg_dask.block.terrain import coarse_dem_notes
from coreg_dask.errors import CoregError, InputError
from coreg_dask.job.block import ROOFS, TRUE_ORTHO, Block, BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.passes import together
from coreg_dask.parallel.scheduling import each
from coreg_dask.products.heights import ground_under, surface_under
from coreg_dask.steps.block_adjustment import by_block_adjustment
from coreg_dask.steps.network import acquisition_of
from coreg_dask.surface.dense_blocks import DenseInputs
from coreg_dask.surface.dense_passes import look_for_objects, measure_surface
from coreg_dask.surface.measuring import look_for_roofs, measure_roofs, with_occlusion
from coreg_dask.surface.oriented_views import OrientedView
from coreg_dask.surface.roofs import Roofs, SceneBuildings
from coreg_dask.tiepoints.observations import CloudCover

_MOST_VIEWS = 5  # that measure flat roofs: with so many, every roof is in sight of several
_MOST_DENSE_VIEWS = 20  # all are in memory at once
_PARTNERS = 2  # of a further scene: one of them may lack a building, or have it hidden


def _holds_buildings(site: Site) -> bool:
    return bool(site.map and site.map.footprints) or not coarse_dem_notes(site.heights)


def check_sources(block: Block, site: Stored[Site]) -> None:
    """Refuse --true-ortho if nothing can tell the heights of buildings, before any scene is matched."""
    settings = block.settings
    if not settings.true_ortho or settings.dem or _holds_buildings(site.load()):
        return
    shifts = np.array([acquisition_of(scene).relief_shift for scene in block.sound])
    if np.abs(shifts[:, None] - shifts).max() < LEAST_BASE:
        raise InputError(
            f"{block.sound[0].scene.path}: --true-ortho needs the heights of buildings; add a scene from another "
            "direction, a --map with their footprints (--map-layers buildings=NAME), or a --dem that holds them."
        )


def _correction(scene: BlockScene) -> Stored[Adjustment]:
    assert scene.correction
    return scene.correction


def _clouds_of(scene: BlockScene, scenes: Sequence[BlockScene]) -> list[CloudCover]:
    """Return the clouds that were masked on a scene, in its own main pair and in those of the other `scenes`."""
    covers = list(_correction(scene).load().clouds[1:])
    for other in (_correction(other).load() for other in scenes):
        if other.metrics.get("main_link") == scene.name:
            covers += other.clouds[:1]
    return [cover for cover in covers if cover.centres.size]


def _oriented_view(scene: BlockScene, scenes: Sequence[BlockScene]) -> OrientedView:
    attitude = _correction(scene).load().attitude
    assert attitude
    return OrientedView.of(scene.placed().matched[0], attitude, _clouds_of(scene, scenes))


def _oriented_views(scenes: Sequence[BlockScene]) -> list[OrientedView]:
    return together(*(partial(_oriented_view, scene, scenes) for scene in scenes))


# The roofs are known by the reference's correction alone, so they stay as they are when a scene is added.
@stored(
    ROOFS,
    lambda reference, _: Basis(results=[reference.correction]),
    reads=lambda _, scenes: [scene.pixels for scene in scenes],
)
def _measure_roofs(reference: BlockScene, scenes: Sequence[BlockScene]) -> Roofs:
    assert reference.site
    site = reference.site.load()
    ground = ground_under(reference)
    buildings = Buildings(site.map.footprints if site.map else (), ground.grid)
    views = _oriented_views(scenes)
    fingerprints = {scene.name: _correction(scene).fingerprint for scene in scenes}
    folder = result_folder()
    dense = None
    if not ground.terrain.has_walls:  # a surface model that the user gave is used as it is
        days = np.array([acquisition_of(scene).day for scene in scenes])
        dense = measure_surface(folder, DenseInputs(views, days, buildings, ground), list(fingerprints.values()))
    if dense:
        ground = replace(ground, dense=dense.index.files(folder))
    first = dict(islice(fingerprints.items(), _MOST_VIEWS))
    roofs = measure_roofs(folder, views[:_MOST_VIEWS], first, buildings, ground)
    if dense:
        showcase = roofs.showcase if roofs.entries else dense.showcase
        return replace(roofs, dense=dense.index, showcase=showcase, metrics=roofs.metrics | {"surface": dense.metrics})
    return roofs if roofs.entries else replace(roofs, warnings=list(coarse_dem_notes(site.heights)))


@stored(
    TRUE_ORTHO,
    lambda scene, reference, _: Basis(results=[reference.roofs, scene.correction]),
    reads=lambda scene, _, compared: [other.pixels for other in compared],
)
def _find_buildings(scene: BlockScene, reference: BlockScene, compared: Sequence[BlockScene]) -> SceneBuildings:
    """Return which buildings a scene shows. `compared` is it and its partners, or empty if it measured them all."""
    assert reference.roofs
    roofs = reference.roofs.load()
    folder = reference.roofs.folder
    surface = surface_under(reference)
    views = _oriented_views(compared)
    own = _correction(scene).fingerprint
    if own in roofs.oriented_views:
        showing = roofs.showing[roofs.oriented_views.index(own)]
    else:
        showing = look_for_roofs(folder, roofs, views, surface)
    lacking = np.empty((2, 0), np.int32)
    if dense := roofs.dense:
        lacking = dense.lacking_in(own) if own in dense.oriented_views else look_for_objects(dense, views, surface)
    showing = with_occlusion(folder, roofs, showing, scene.geometry().view_geometry(), surface)
    return SceneBuildings.of(showing, lacking)


def measure_buildings(job: Job) -> None:
    """Give the reference the `roofs`, and each scene its `standing`, or else its failure."""
    reference = job.reference
    if reference is None or reference.failure:
        return
    scenes = [reference, *job.others]
    adjusted = by_block_adjustment(scenes)
    for scene in (scene for scene in scenes if scene not in adjusted):
        raise InputError(
            f"{job.folder.path}: {scene.name} was delivered without the block adjustment, "
            "which --true-ortho needs; add --redo."
        )
    measuring = [scenes[index] for index in furthest_apart(list(map(acquisition_of, scenes)), _MOST_DENSE_VIEWS)]
    reference.roofs = _measure_roofs(reference, measuring)
    measured_on = reference.roofs.load().oriented_views

    def find(scene: BlockScene) -> Stored[SceneBuildings]:
        partners = [other for other in measuring if other is not scene][:_PARTNERS]
        was_measured_on = _correction(scene).fingerprint in measured_on
        return _find_buildings(scene, reference, [] if was_measured_on else [scene, *partners])

    for scene, standing in zip(scenes, each(find, scenes), strict=True):
        if isinstance(standing, CoregError):
            scene.failure = standing
        else:
            scene.standing = standing
