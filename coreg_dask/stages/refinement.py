"""Coarse to fine: warp by the field so far, match every cell a few pixels around it, and refit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.blocks import Block, blended, fit_block, plan_blocks
from coreg_dask.fitting.kriging import Kriged, Prior
from coreg_dask.fitting.trend import fit_trend
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Field, Transform
from coreg_dask.matching.dense import CellMatches
from coreg_dask.stages.cell_pass import match_cells, plan_pass
from coreg_dask.stages.levels import Level, is_large
from coreg_dask.stages.pair import Pair

# Scores are in standard deviations of chance. The best of a few dozen shifts is about 2 by luck alone.
CLEAR_SCORE = 5.0
_LEAST_SCORE = 2.2
_LEAST_REGION_SCORE = 2.5
_LEAST_COMPANY = 0.1  # islands of matches in changed ground are all edge, and must still count
_SETTLED_PX = 0.6
# The variance of the decoys is 0.5 to 1.5 on most land, and 2 to 20 on swell. Its root would mend one cell's score; the
# rest of the power is for the neighbours, which a long swell makes lucky together.
_USUAL_LUCK, _LUCK_POWER = 1.2, 0.65


@dataclass(frozen=True, eq=False)
class Refined:
    """The state after one level. `points` has every cell, row by row, masked ones too."""

    level: Level
    field: Field
    points: TiePoints
    precision: Array  # of rejected cells too
    moved: Array  # how far this level moved the field at each cell, in its pixels
    trust: Array  # from 0 to 1: how well each cell agreed with the field before this level's fit
    blocks: tuple[Kriged, ...] = ()  # empty if nothing was fitted

    @property
    def shape(self) -> Shape:
        """Of the lattice of cells."""
        return self.moved.shape[0], self.moved.shape[1]

    @property
    def clear(self) -> Array:
        return self.points.kept & (self.points.score >= CLEAR_SCORE)

    @property
    def weights(self) -> Array:
        """The precision, as the fit has learnt to read it."""
        windows = plan_blocks(self.shape)
        parts = [b.prior.weights(self.precision[:, *w.slices]) for w, b in zip(windows, self.blocks, strict=True)]
        return blended(windows, parts)

    @property
    def is_convincing(self) -> bool:
        """More clear matches than two neighbourhoods of chance could give, and not a vanishing share."""
        usable = int((self.points.status != Status.MASKED).sum())
        return int(self.clear.sum()) >= max(min(19, 0.6 * usable), min(0.03 * usable, 300), 4)


@dataclass(frozen=True, eq=False)
class CellFit:
    values: Array  # (2, rows, cols) displacements at full resolution
    outvoted: Array
    blocks: tuple[Kriged, ...]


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


def _as_field(values: Array, level: Level, shape: Shape) -> Field:
    """Cubic interpolation from the cells' centres to a lattice twice as fine."""
    step, pad = level.side // 2, 3
    padded = np.pad(values, ((0, 0), (pad, pad), (pad, pad)), mode="reflect", reflect_type="odd")
    start, size = pad - (level.side - 1) / 2 / level.side, Field.nodes(shape, step).shape[1:]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], start, size, np.float32, mode="nearest") for axis in padded]
    return Field(np.stack(axes), step)


def fit_cells(
    pair: Pair, state: Refined, trusts: Sequence[Array], priors: Sequence[Prior], rounds: int
) -> list[CellFit]:
    """One fit for each of `trusts`, to the cells where it is above zero. `priors` is empty, or has one per block."""
    level, windows = state.level, plan_blocks(state.shape)
    values = state.points.displacement.reshape(2, *state.shape)
    trends, blocks = [fit_trend(values, state.precision, trust, level.side) for trust in trusts], []
    for trend, trust in zip(trends, trusts, strict=True):
        relative, precision = (values - trend) / level.factor, state.precision * (trust > 0)
        relative, precision, trust = (layer.astype(np.float32) for layer in (relative, precision, trust))
        for window, prior in zip(windows, priors or [Prior()] * len(windows), strict=True):
            blocks.append(Block(relative[:, *window.slices], precision[:, *window.slices], trust[window.slices], prior))
    kriged, fits = iter(pair.workspace.runner.map("fit the field", fit_block, rounds, blocks)), []
    for trend in trends:
        own = tuple(next(kriged) for _ in windows)
        whole = blended(windows, [np.stack([*block.values, tensors.trace(block.weights) <= 0]) for block in own])
        fits.append(CellFit(trend + whole[:2] * level.factor, whole[2] > 0.5, own))
    return fits


def _fit(pair: Pair, state: Refined, guess: Array, *, final: bool) -> Refined:
    level, points = state.level, state.points
    kept = points.kept.reshape(state.shape)
    miss = np.hypot(*(points.displacement.reshape(guess.shape) - guess)) / level.factor
    trust = kept / (1 + (miss / (2 * np.median(miss[kept]) + 0.3)) ** 2)
    (fit,) = fit_cells(pair, state, [trust], [block.prior for block in state.blocks], 4 if final else 2)
    return replace(
        state,
        field=_as_field(fit.values, level, pair.shape),
        points=points.rejecting(fit.outvoted.ravel(), Status.NEIGHBOURS),
        moved=np.hypot(*(fit.values - guess)) / level.factor,
        trust=trust,
        blocks=fit.blocks,
    )


def measure(pair: Pair, level: Level, transform: Transform, wanted: Array | None = None) -> Refined:
    """Match the cells of one level, or only the `wanted` ones, without fitting anything."""
    work, tiles = plan_pass(pair, level, transform)
    tiles = [tile for tile in tiles if wanted is None or wanted[tile.slices].any()]
    matches = match_cells(pair, work, tiles, "match" if level.factor == pair.finest else "match overviews")
    if wanted is not None:
        matches.status[~wanted] = Status.MASKED
    scores = _scores_against_luck(matches)
    status = _after_peak_test(matches.status, scores)
    precision = matches.precision * _credit(status, scores)
    centres = level.centres(pair.shape)
    points = TiePoints.of(centres, transform(centres + matches.offset * level.factor), scores, level.side)
    field = transform if isinstance(transform, Field) else Field.of(transform, pair.shape, level.side)
    return Refined(level, field, replace(points, status=status.ravel()), precision, *np.zeros((2, *status.shape)))


def refine(pair: Pair, level: Level, transform: Transform, *, final: bool = False) -> Refined:
    state = measure(pair, level, transform)
    if not state.clear.any():
        return state
    centres = level.centres(pair.shape)
    return _fit(pair, state, transform(centres) - centres, final=final)


def settle(pair: Pair, state: Refined) -> Refined:
    """Match the last level again, now near a zero offset, where a peak has no pull toward whole pixels.

    In a large scene that is only done where the field still moved.
    """
    unsettled = state.moved * state.points.kept.reshape(state.moved.shape) > _SETTLED_PX
    wanted = ndimage.binary_dilation(unsettled, iterations=2) if is_large(pair.shape) else np.ones_like(unsettled)
    if not wanted.any():
        return state
    fresh, chosen = measure(pair, state.level, state.field, wanted), wanted.ravel()
    columns = zip(vars(fresh.points).values(), vars(state.points).values(), strict=True)
    points = TiePoints(*(np.where(chosen, new, old) for new, old in columns))
    merged = replace(state, points=points, precision=np.where(wanted, fresh.precision, state.precision))
    if not merged.clear.any():
        return state
    return _fit(pair, merged, state.field.displacement(state.level.centres(pair.shape)), final=True)
