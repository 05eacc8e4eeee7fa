"""How much of each scene is delivered, and where it lies once it is corrected."""

from collections.abc import Mapping

import numpy as np

from coreg_dask.adjustment.delivered import Corrected, DeliveredGeometry, delivered_geometry
from coreg_dask.block.overlaps import Overlaps, share_beyond
from coreg_dask.errors import CoregError, RegistrationError
from coreg_dask.geometry import Positions, Window
from coreg_dask.io.rasters.limits import is_too_large_a_grid
from coreg_dask.job.block import (
    CORRECTION,
    PLAIN_ORTHO,
    REFERENCE_CORRECTION,
    WHOLE,
    Block,
    BlockScene,
    dtm_correction_under,
    overlaps_of,
)
from coreg_dask.job.results import Basis
from coreg_dask.job.step import stored
from coreg_dask.parallel.scheduling import each

_WARNED_SHARE = 0.25  # the dates of one order differ by less
_APART = (
    "No pair joins it to {reference}, so it and any scenes that follow it were adjusted apart. "
    "Only their own control or georeferencing places them against the others."
)
_TOO_FAR = "it lies too far from the reference to share its grid; give it a job of its own"


def _within_the_limits(block: Block, outlines: Mapping[BlockScene, Positions]) -> dict[BlockScene, Positions]:
    """Return the outlines that fit on one grid with the reference's, the nearest first. Any other scene fails."""
    assert block.reference
    windows = {scene: Window.around(outline) for scene, outline in outlines.items()}
    covered = windows[block.reference]
    for scene in sorted(windows, key=lambda scene: Window.bounding([covered, windows[scene]]).area):
        wider = Window.bounding([covered, windows[scene]])
        if is_too_large_a_grid(wider.shape) or not windows[scene].area:
            scene.failure = RegistrationError(_TOO_FAR)
        else:
            covered = wider
    return {scene: outline for scene, outline in outlines.items() if not scene.failure}


def _was_delivered(block: Block, scene: BlockScene) -> bool:
    """Return whether the folder has this scene from a job with the same reference."""
    results = (CORRECTION, REFERENCE_CORRECTION, PLAIN_ORTHO)
    return any(scene.label(name) in block.ledger.delivered for name in results)


def whole_scenes(
    block: Block, outlines: Mapping[BlockScene, Positions], *, counts_lone_scenes: bool
) -> set[BlockScene]:
    """Return the scenes that are delivered whole, given their rough outlines on the grid.

    By default all are, if one belongs to the block and hardly overlaps the reference. One that was delivered stays as
    it is.
    """
    assert block.reference
    settings = block.settings
    extent = "all" if settings.mosaic and not settings.true_ortho else settings.extent
    if extent == "reference" or (extent is None and (settings.like or settings.true_ortho)):
        return set()
    outlines = _within_the_limits(block, outlines)
    whole = set(outlines)
    if extent is None:
        were_whole = {scene for scene in outlines if block.has_mark(scene.label(WHOLE), Basis())}
        reference = list(outlines).index(block.reference)
        overlaps = Overlaps.of(list(outlines.values()))
        is_a_block = were_whole or overlaps.needs_more_than(reference, counts_lone_scenes=counts_lone_scenes)
        whole = were_whole | {scene for scene in outlines if is_a_block and not _was_delivered(block, scene)}
    for scene in whole:
        block.mark(scene.label(WHOLE), Basis())
    return whole


def _basis_of_geometry(scene: BlockScene, reference: BlockScene, tied: BlockScene | None) -> Basis:
    corrections = [own.correction for own in (scene, reference, tied) if own and own.correction]
    return scene.basis + Basis(results=corrections)


@stored("geometry", _basis_of_geometry)
def _describe(scene: BlockScene, reference: BlockScene, tied: BlockScene | None) -> DeliveredGeometry:
    """Describe a scene. `tied` has its tie points: it is the scene, or for a reference the first that overlaps it."""
    placed = scene.geometry()
    assert placed.outline is not None
    field = scene.correction.load().field if scene.correction else None
    corrected = Corrected(placed, field, dtm_correction_under(scene, reference))
    ties = tied.correction.load().points if tied and tied.correction else None
    camera = scene.camera.load() if scene.camera else None
    is_inherited = scene.is_whole and not (scene is reference or scene.is_apart)
    on_the_map = reference.correction.load().uncertainty if is_inherited and reference.correction else None
    return delivered_geometry(corrected, placed.outline, scene.scene.ms_factor, camera, ties, on_the_map)


def describe_scenes(block: Block) -> None:
    """Give each sound scene its `delivered` geometry, and warn of any that loses much to the reference's extent."""
    reference = block.reference
    scenes = block.sound
    if reference is None:
        return
    shares = overlaps_of(scenes).shares

    def tied_to(number: int) -> BlockScene | None:
        if not (scenes[number] is reference or scenes[number].is_apart):
            return scenes[number]
        return scenes[np.flatnonzero(shares[number])[0]] if shares[number].any() and scenes[number].scene.rpc else None

    described = each(lambda number: _describe(scenes[number], reference, tied_to(number)), range(len(scenes)))
    for scene, geometry in zip(scenes, described, strict=True):
        if isinstance(geometry, CoregError):
            scene.failure = geometry
            continue
        scene.delivered = geometry
        if scene.is_apart:
            scene.warnings.append(_APART.format(reference=reference.name))
        is_chosen = block.settings.like or block.settings.keep_grid
        if not is_chosen and (share := share_beyond(geometry.load().outline, scene.extent)) >= _WARNED_SHARE:
            remedy = "" if block.settings.true_ortho else "; --extent all delivers it whole"
            scene.warnings.append(f"{share:.0%} of it lies beyond the reference, and was cut off{remedy}.")
