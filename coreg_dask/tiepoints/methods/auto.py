"""The default method: gradient directions in a lattice of cells, coarse to fine."""

from __future__ import annotations

from dataclasses import dataclass

from coreg_dask.geometry import Transform
from coreg_dask.settings import Settings
from coreg_dask.tiepoints.cells import Cells, measure
from coreg_dask.tiepoints.coarse_search import coarse_alignment, no_agreement
from coreg_dask.tiepoints.levels import COARSEST_ANSWER, plan_levels, search_reach
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.refinement import Refined, fit_field, refine, settle
from coreg_dask.tiepoints.subsampling import measure_subsampled

_BEYOND_DOUBT = 3  # times the least number of clear matches; no fit outvotes two thirds of a level that has settled


def _settled(pair: Pair, state: Refined) -> Cells | None:
    cells = settle(pair, state)
    return cells if cells.has_enough_matches(_BEYOND_DOUBT) or fit_field(cells, pair.shape) else None


@dataclass(frozen=True, eq=False)
class Progress:
    """The `transform` that the levels so far have found, and those of them that are fine enough to be an answer."""

    transform: Transform
    answers: tuple[Refined, ...] = ()

    def after(self, pair: Pair, cells: Cells, *, final: bool) -> Progress:
        if (state := fit_field(cells, pair.shape, final=final)) is None:
            return self
        is_an_answer = cells.level.factor <= COARSEST_ANSWER * pair.finest
        return Progress(state.field, (*self.answers, state) if is_an_answer else ())


def match_overviews(pair: Pair) -> Progress:
    """Match coarse to fine, but for the finest level."""
    progress = Progress(coarse_alignment(pair))
    for level in plan_levels(pair.shape, pair.finest, is_large=pair.is_large)[:-1]:
        progress = progress.after(pair, measure(pair, level, progress.transform), final=False)
    return progress


def match_finest(pair: Pair, overviews: Progress) -> Cells:
    """Return the finest level that has enough clear matches once it has settled."""
    finest = plan_levels(pair.shape, pair.finest, is_large=pair.is_large)[-1]
    if pair.is_large and overviews.answers:
        cells = measure_subsampled(pair, finest, overviews.answers[-1])
    else:
        cells = measure(pair, finest, overviews.transform)
    # In a large scene, the last guide only says where to match again, and a final fit would take seconds.
    answers = overviews.after(pair, cells, final=not pair.is_large).answers
    for answer in reversed(answers):
        level = answer.cells.level
        state = answer if level is finest else refine(pair, level, answer.field, final=True)
        if state and (settled := _settled(pair, state)):
            return settled
    raise no_agreement(search_reach(pair.shape))


def match(pair: Pair, settings: Settings) -> Cells:
    return match_finest(pair, match_overviews(pair))
