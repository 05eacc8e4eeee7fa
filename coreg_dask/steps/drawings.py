"""The report's pictures of each result. They are stored, so a delivered scene is drawn once."""

from collections.abc import Sequence
from dataclasses import replace

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.job.block import PREVIEWS, TRUE_ORTHO, Block, BlockScene
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import stored
from coreg_dask.products.images import true_view_of
from coreg_dask.report.page import Drawings, draw_all
from coreg_dask.report.previews import Aligned, Previews, TruePreview, make_previews
from coreg_dask.steps.pairs import MatchedPair, ScenePair
from coreg_dask.tiepoints.observations import Observations


@stored(PREVIEWS, lambda pair, _: Basis(results=[pair.second.corrections[pair.band]]), reads=ScenePair.pixels)
def _preview_pair(pair: ScenePair, observed: Stored[Observations]) -> Previews:
    of_first = pair.first.correction.load().field if pair.first.correction else None
    return make_previews(*pair.images(), observed.load(), pair.second.corrections[pair.band].load(), of_first)


@stored(
    f"{PREVIEWS} of {TRUE_ORTHO}",
    lambda scene, _: Basis(results=[scene.standing]),
    reads=lambda scene, _: [scene.pixels],
)
def _preview_true_ortho(scene: BlockScene, reference: BlockScene) -> TruePreview:
    assert scene.correction and reference.roofs
    plain = scene.placed().corrected(scene.correction.load().field).views[0]
    true = true_view_of(scene, reference).resampled([plain], None)
    return TruePreview.of(plain, true, reference.roofs.load().showcase.centre)


@stored("drawings", lambda *_: Basis())
def _draw(scene: BlockScene, shown: Stored, adjustment: Stored[Adjustment] | None) -> Drawings:
    return draw_all(Aligned(adjustment.load(), shown.load()) if adjustment else shown.load())


def _previews_of(block: Block, matched: MatchedPair) -> Stored[Previews] | None:
    pair = matched.pair
    # They are labelled as the correction is, whichever scene the pair's first is.
    label = replace(pair, first=pair.reference).label(PREVIEWS)
    key = block.key(label, Previews.REVISION, _preview_pair.known_by(pair, None))
    if matched.observations is None:
        return _preview_pair.find(key)
    return _preview_pair.stored_as(key, pair, matched.observations)


def draw_result(job: Job, scene: BlockScene, result: Stored, pairs: Sequence[MatchedPair]) -> None:
    """Draw one of the scene's reported results. `pairs` are the main pairs of all scenes."""
    shown: Stored | None = result
    adjustment = None
    if result is scene.standing and job.reference:
        shown = _preview_true_ortho(scene, job.reference)
    for matched in pairs:
        if matched.pair.second is scene and scene.corrections[matched.pair.band] is result:
            shown = _previews_of(job, matched)
            adjustment = result
    if shown:
        key = job.key(scene.label(f"drawings of {result.name}"), Drawings.REVISION, Basis(results=[shown]))
        job.drawings[scene.name, result.name] = _draw.stored_as(key, scene, shown, adjustment)
