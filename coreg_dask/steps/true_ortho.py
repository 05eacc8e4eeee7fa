"""The steps of --true-ortho: the roofs that all scenes share, and which of them each scene shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from coreg_dask.adjustment.adjustment import Adjustment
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
from coreg_dask.surface.measuring import look_for_roofs, measure_roofs, with_occlusion
from coreg_dask.surface.oriented_views import OrientedView
from coreg_dask.surface.roofs import Roofs, SceneBuildings

_MOST_VIEWS = 5  # all are in memory at once, and with so many every roof is in sight of several
_PARTNERS = 2  # of a further scene: one of them may lack a building, or have it hidden


def check_footprints(block: Block, site: Stored[Site]) -> None:
    """Refuse --true-ortho without buildings, before any scene is matched."""
    settings = block.settings
    if settings.true_ortho and not settings.dem and not ((segments := site.load().map) and segments.footprints):
        raise InputError(
            f"{', '.join(settings.map)}: has no buildings under the scene, and --true-ortho needs them; "
            "name their layer with --map-layers buildings=NAME, or add a --dem that holds buildings."
        )


def _correction(scene: BlockScene) -> Stored[Adjustment]:
    assert scene.correction
    return scene.correction


def _oriented_views(scenes: Sequence[BlockScene]) -> list[OrientedView]:
    attitudes = [_correction(scene).load().attitude for scene in scenes]
    calls = (
        partial(OrientedView.of, scene.placed().matched[0], own)
        for scene, own in zip(scenes, attitudes, strict=True)
        if own
    )
    return together(*calls)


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
    fingerprints = {scene.name: _correction(scene).fingerprint for scene in scenes}
    roofs = measure_roofs(result_folder(), _oriented_views(scenes), fingerprints, buildings, ground)
    return roofs if roofs.entries else replace(roofs, warnings=list(coarse_dem_notes(site.heights)))


@stored(
    TRUE_ORTHO,
    lambda scene, reference, _: Basis(results=[reference.roofs, scene.correction]),
    reads=lambda scene, _, compared: [other.pixels for other in compared],
)
def _find_buildings(scene: BlockScene, reference: BlockScene, compared: Sequence[BlockScene]) -> SceneBuildings:
    """Return which buildings a scene shows. `compared` is it and its partners, or empty if it measured the roofs."""
    assert reference.roofs
    roofs = reference.roofs.load()
    surface = surface_under(reference)
    if compared:
        showing = look_for_roofs(reference.roofs.folder, roofs, _oriented_views(compared), surface)
    else:
        showing = roofs.showing[roofs.oriented_views.index(_correction(scene).fingerprint)]
    view_geometry = scene.geometry().view_geometry()
    return SceneBuildings.of(with_occlusion(reference.roofs.folder, roofs, showing, view_geometry, surface))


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
    measuring = [scenes[index] for index in furthest_apart(list(map(acquisition_of, scenes)), _MOST_VIEWS)]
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
