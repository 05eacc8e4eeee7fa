"""The first alignment of a pair, from overviews small enough for one task."""

from functools import partial

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Linear, Status, Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.matching.coarse import find_similarities
from coreg_dask.parallel.passes import run_task, together
from coreg_dask.tiepoints.cells import CLEAR_SCORE, Cells, measure
from coreg_dask.tiepoints.levels import Level, level_for, search_reach
from coreg_dask.tiepoints.pair import Pair

_AREA = 450**2  # small enough for one task to try every shift
_LEAST_LEAD = 2.2  # over the best rival; the repeats of a pattern score about alike
_FAINT = 0.2  # evidence that is little more than chance
_RIVAL_PX = 600  # beyond this from the best, a look-alike is outvoted by the georeferencing
RIVALS = (
    "several offsets fit it about equally, as in a repeating pattern or under moving cloud; "
    "check that both show the same ground, or try --clouds on"
)


def no_agreement(reach: int, tried: str = "") -> RegistrationError:
    return RegistrationError(
        f"too little of it resembles the reference{tried}; check that both show the same ground, "
        f"within {reach} px and not all cloud or water"
    )


def _search(reference: Raster, sensed: Raster, extent: Window, reach: int, may_turn: bool) -> list[Linear]:
    images = reference.read(reference.grid.window)[0], sensed.read(extent)[0]
    return find_similarities(*images, extent.origin, reach, may_turn=may_turn)


def _evidence(cells: Cells) -> float:
    """Return by how much the cells' peaks beat chance, in a measure that hardly favours a large overlap."""
    points = cells.points
    excess = np.maximum(points.score[points.kept] - (CLEAR_SCORE - 1), 0).sum()
    return float(excess / (np.count_nonzero(points.status != Status.MASKED) + 20))


def _best_of(pair: Pair, candidates: list[Linear], factor: int) -> Linear:
    """Choose among candidates on a finer level, since street grids and fields match at many shifts on a coarse one."""
    level = Level(max(factor // 2, pair.finest), 16, 3)
    centre = pair.grid.window.centre
    ends = np.array([candidate(centre) for candidate in candidates])
    measured = together(*(partial(measure, pair, level, candidate) for candidate in candidates))
    evidence = np.array([_evidence(cells) for cells in measured])
    best = int(np.argmax(evidence * (1 - 0.2 * np.hypot(*(ends - centre).T) / search_reach(pair.shape))))
    apart = np.hypot(*(ends - ends[best]).T)
    rivals = (apart > 2 * level.radius * level.factor) & (apart < _RIVAL_PX)
    if evidence[best] < _LEAST_LEAD * evidence[rivals].max(initial=0):
        if evidence[best] < _FAINT:
            raise no_agreement(search_reach(pair.shape))
        raise RegistrationError(RIVALS)
    return candidates[best]


def coarse_alignment(pair: Pair, *, may_turn: bool = True) -> Linear:
    if isinstance(pair.coarse, RegistrationError):
        raise pair.coarse
    if pair.coarse:
        return pair.coarse
    factor = max(level_for(pair.shape, _AREA), pair.finest)
    reach = max(min(search_reach(pair.shape), max(pair.shape)) // factor, 16)
    found = run_task(
        "coarse search", _search, *pair.gradient_views(factor), pair.sensed.extent.coarser(factor), reach, may_turn
    )
    up = Linear.from_level(factor)
    candidates = [up @ transform @ up.inverse() for transform in found]
    return candidates[0] if len(candidates) == 1 else _best_of(pair, candidates, factor)
