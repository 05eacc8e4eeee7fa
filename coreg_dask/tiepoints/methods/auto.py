"""The default method: gradient directions in a lattice of cells, coarse to fine."""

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


def match(pair: Pair, settings: Settings) -> Cells:
    """Match coarse to fine, and return the finest level that has enough clear matches once it has settled."""
    transform: Transform = coarse_alignment(pair)
    levels = plan_levels(pair.shape, pair.finest, is_large=pair.is_large)
    answers = list[Refined]()
    for level in levels:
        if level is levels[-1] and pair.is_large and answers:
            cells = measure_subsampled(pair, level, answers[-1])
        else:
            cells = measure(pair, level, transform)
        # In a large scene, the last guide only says where to match again, and a final fit would take seconds.
        if state := fit_field(cells, pair.shape, final=level is levels[-1] and not pair.is_large):
            transform = state.field
            if level.factor <= COARSEST_ANSWER * pair.finest:
                answers.append(state)
    for answer in reversed(answers):
        level = answer.cells.level
        state = answer if level is levels[-1] else refine(pair, level, answer.field, final=True)
        if state and (settled := _settled(pair, state)):
            return settled
    raise no_agreement(search_reach(pair.shape))
