"""What the default matcher observes: one match in every cell of a lattice, each with its 2 × 2 precision."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.kriging import Prior
from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Transform
from coreg_dask.matching.dense import CellMatches
from coreg_dask.tiepoints.cell_pass import match_cells, plan_pass, within
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair

# Scores are in standard deviations of chance. The best of a few dozen shifts is about 2 by luck alone.
CLEAR_SCORE = 5.0
_LEAST_SCORE = 2.2  # just above that luck
_LEAST_REGION_SCORE = 2.5  # a mean of 49 cells, which luck keeps near 2
_LEAST_COMPANY = 0.1  # islands of matches in changed ground are all edge, and must still count
# The variance of the decoys is 0.5 to 1.5 on most land, and 2 to 20 on swell. Its root would mend one cell's score; the
# rest of the power is for the neighbours, which a long swell makes lucky together.
_USUAL_LUCK, _LUCK_POWER = 1.2, 0.65


def least_clear_matches(usable: int) -> float:
    """How many of so many cells must match clearly for a pair to be more than luck."""
    # A cell is scored together with its eight neighbours, so luck comes in nines: more than two such patches.
    beyond_luck = min(19, 0.6 * usable)  # in a tiny image, most of its cells
    # Patches of luck grow in number with the image, yet an island in a full scene of sea must still count.
    not_vanishing = min(0.03 * usable, 300)
    return max(beyond_luck, not_vanishing, 4)  # three would fit any affine


@dataclass(frozen=True, eq=False)
class Cells:
    """`points` has every cell of the level, row by row, masked ones too."""

    level: Level
    points: TiePoints
    precision: Array  # (3, rows, cols), of rejected cells too
    guess: Array  # (2, rows, cols): the displacement around which each cell was searched
    priors: tuple[Prior, ...] = ()  # of each block, if an earlier fit on this level has learnt its smoothness
    is_rematched: bool = True  # since that fit; if not, the next one only goes on from there
    is_raised: Array | None = None  # (rows, cols): which lie on roofs or crowns, if heights were told apart
    is_spared: Array | None = None  # (rows, cols): which count as masked only because they were not needed

    @property
    def shape(self) -> Shape:
        """Of the lattice."""
        return self.guess.shape[1], self.guess.shape[2]

    @property
    def kept(self) -> Array:
        return self.points.kept.reshape(self.shape)

    @property
    def tried(self) -> Array:
        return np.ones(self.shape, bool) if self.is_spared is None else ~self.is_spared

    @property
    def clear(self) -> Array:
        return self.clearly(Status.KEPT)

    def clearly(self, status: Status) -> Array:
        """The cells that match clearly, and have this status."""
        return ((self.points.status == status) & (self.points.score >= CLEAR_SCORE)).reshape(self.shape)

    def on_the_ground(self) -> Cells:
        """Only the clear matches there are kept. A weak one was searched so near its guess that it proves little."""
        assert self.is_raised is not None
        points = self.points.rejecting(self.is_raised.ravel(), Status.RAISED)
        return replace(self, points=points.rejecting(points.score < CLEAR_SCORE, Status.WEAK_PEAK))

    def updated(self, fresh: Cells, chosen: Array) -> Cells:
        """With the `chosen` cells of a later pass over the same level."""
        columns = zip(vars(fresh.points).values(), vars(self.points).values(), strict=True)
        is_raised = self.is_raised
        if is_raised is not None and fresh.is_raised is not None:
            is_raised = np.where(chosen, fresh.is_raised, is_raised)
        return replace(
            fresh,
            points=TiePoints(*(np.where(chosen.ravel(), new, old) for new, old in columns)),
            precision=np.where(chosen, fresh.precision, self.precision),
            is_raised=is_raised,
            is_spared=None if self.is_spared is None else self.is_spared & ~chosen,
        )

    def convince(self, times_over: float = 1) -> bool:
        usable = int((self.points.status != Status.MASKED).sum())
        return bool(self.clear.sum() >= times_over * least_clear_matches(usable))


def _regional_mean(values: Array, seen: Array, side: int) -> Array:
    total, count = (ndimage.uniform_filter(v.astype(np.float32), side, mode="constant") for v in (values * seen, seen))
    return total / np.maximum(count, 1e-6)


def _scores_against_luck(matches: CellMatches) -> Array:
    """Lowered where the decoys show that chance gives more than usual, as on swell and rows of crops."""
    luck = _regional_mean(matches.luck, matches.status != Status.MASKED, 5)
    return matches.score / np.maximum(luck / _USUAL_LUCK, 1) ** _LUCK_POWER


def _after_peak_test(status: Array, scores: Array) -> Array:
    """A weak peak counts only where the cells around it also beat chance, so that water stays empty and changed
    ground does not."""
    seen = status != Status.MASKED
    is_barren = _regional_mean(np.minimum(scores, 6), seen, 7) < _LEAST_REGION_SCORE
    weak = (scores < _LEAST_SCORE) | is_barren & (scores < CLEAR_SCORE)
    return np.where(weak & seen, Status.WEAK_PEAK, status).astype(np.uint8)


def _credit(status: Array, scores: Array) -> Array:
    """The share of its precision that a cell keeps. A weak peak counts a little. So does one at the edge of what
    matches: its neighbours vouch for it, while its own pixels may be surf, a tide line or a cloud's fringe."""
    own = np.clip((scores - _LEAST_SCORE) / 3, 0.02, 1)
    company = _regional_mean(own * (status != Status.WEAK_PEAK), status != Status.MASKED, 3)
    # Along a straight shore two thirds of a cell's company match, which leaves it a fifth.
    return own * np.maximum(company**4, _LEAST_COMPANY)


def judged_cells(matches: CellMatches, level: Level, centres: Positions, transform: Transform) -> Cells:
    """Of matches that were searched for around `transform`."""
    scores = _scores_against_luck(matches)
    status = _after_peak_test(matches.status, scores)
    precision = matches.precision * _credit(status, scores)
    points = TiePoints.of(centres, transform(centres + matches.offset * level.factor), scores, level.side)
    return Cells(level, replace(points, status=status.ravel()), precision, transform(centres) - centres)


def measure(pair: Pair, level: Level, transform: Transform, wanted: Array | None = None) -> Cells:
    """Match the cells of one level around `transform`, or only the `wanted` ones."""
    work, tiles = plan_pass(pair, level, transform)
    tiles = tiles if wanted is None else within(tiles, wanted)
    matches = match_cells(pair, work, tiles, "match" if level.factor == pair.finest else "match overviews")
    if wanted is not None:
        matches.status[~wanted] = Status.MASKED
    return judged_cells(matches, level, level.centres(pair.shape), transform)
