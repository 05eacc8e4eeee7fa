"""Coarse to fine: warp by the field so far, match every cell a few pixels around it, and refit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.blocks import Block, feather, fit_block, fold_count, plan_blocks
from coreg_dask.fitting.kriging import Prior
from coreg_dask.fitting.polynomial import fit_polynomial
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import HeldOut, Status, TiePoints
from coreg_dask.geometry.transforms import Field, Transform
from coreg_dask.matching.dense import CellMatches
from coreg_dask.stages.cell_pass import match_cells, plan_pass
from coreg_dask.stages.levels import Level, is_large
from coreg_dask.stages.pair import Pair

# Scores are in standard deviations of chance. The best of a few dozen shifts is about 2 by luck alone.
CLEAR_SCORE = 5.0
_LEAST_SCORE = 2.2
_LEAST_REGION_SCORE = 2.5
_SETTLED_PX = 0.6
_TREND_CELLS = 8.0


@dataclass(frozen=True, eq=False)
class Refined:
    """The state after one level. `points` has every cell, row by row, masked ones too."""

    level: Level
    field: Field
    points: TiePoints
    precision: Array
    moved: Array  # how far this level moved the field at each cell, in its pixels
    priors: tuple[Prior, ...] = ()
    held_out: HeldOut | None = None

    @property
    def clear(self) -> Array:
        return self.points.kept & (self.points.score >= CLEAR_SCORE)

    @property
    def is_convincing(self) -> bool:
        """More clear matches than two neighbourhoods of chance could give, and not a vanishing share."""
        usable = int((self.points.status != Status.MASKED).sum())
        return int(self.clear.sum()) >= max(min(19, 0.6 * usable), min(0.03 * usable, 300), 4)


def _weigh(matches: CellMatches) -> tuple[Array, Array]:
    """Status and precision after the peak test. A weak peak counts a little, and only where the cells
    around it also beat chance, so that water stays empty and changed ground does not."""
    seen = (matches.status != Status.MASKED).astype(np.float32)
    total, count = (ndimage.uniform_filter(v, 7, mode="constant") for v in (np.minimum(matches.score, 6) * seen, seen))
    weak = (matches.score < _LEAST_SCORE) | (total < _LEAST_REGION_SCORE * count) & (matches.score < CLEAR_SCORE)
    status = np.where(weak & (seen > 0), Status.WEAK_PEAK, matches.status).astype(np.uint8)
    return status, matches.precision * np.clip((matches.score - _LEAST_SCORE) / 3, 0.02, 1) * (status == Status.KEPT)


def _trend(points: TiePoints, guess: Array, trust: Array) -> Array:
    """What the field falls back to far from any match: a blur of the field so far, re-centred."""
    flat = guess.reshape(2, -1)
    plane = fit_polynomial(replace(points, sensed=points.reference + flat), 1).displacement(points.reference)
    rest = ndimage.gaussian_filter((flat - plane).reshape(guess.shape), (0, _TREND_CELLS, _TREND_CELLS), mode="nearest")
    trend = plane + rest.reshape(2, -1)
    spread = fit_polynomial(replace(points, sensed=points.sensed - trend), 1, trust.ravel())
    return (trend + spread.displacement(points.reference) * (np.count_nonzero(trust) > 30)).reshape(guess.shape)


def _as_field(values: Array, level: Level, shape: Shape) -> Field:
    """Cubic interpolation from the cells' centres to a lattice twice as fine."""
    step, pad = level.side // 2, 3
    padded = np.pad(values, ((0, 0), (pad, pad), (pad, pad)), mode="reflect", reflect_type="odd")
    start, size = pad - (level.side - 1) / 2 / level.side, Field.nodes(shape, step).shape[1:]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], start, size, np.float32, mode="nearest") for axis in padded]
    return Field(np.stack(axes), step)


def _fit(pair: Pair, state: Refined, guess: Array, *, final: bool) -> Refined:
    level, points, shape = state.level, state.points, guess.shape[1:]
    kept, values = points.kept.reshape(shape), points.displacement.reshape(guess.shape)
    miss = np.hypot(*(values - guess)) / level.factor
    trust = kept / (1 + (miss / (2 * np.median(miss[kept]) + 0.3)) ** 2)
    trend, windows = _trend(points, guess, trust), plan_blocks(shape)
    relative, precision, trust = (
        array.astype(np.float32) for array in ((values - trend) / level.factor, state.precision * kept, trust)
    )
    blocks = [
        Block(window, relative[:, *window.slices], precision[:, *window.slices], trust[window.slices], prior)
        for window, prior in zip(windows, state.priors or [Prior()] * len(windows), strict=True)
    ]
    effort = (4 if final else 2, fold_count(shape) if final else 0)
    fits = pair.workspace.runner.map("fit the field", fit_block, effort, blocks)
    blend, checks = np.zeros((4, *shape)), []
    for window, block in zip(windows, fits, strict=True):
        outvoted = tensors.trace(block.fit.weights) <= 0
        blend[:, *window.slices] += feather(window) * np.stack([*block.fit.values, outvoted, np.ones(window.shape)])
        checks.append(block.checks)
    fitted = trend + blend[:2] / blend[3] * level.factor
    return replace(
        state,
        field=_as_field(fitted, level, pair.shape),
        points=points.rejecting((blend[2] > blend[3] / 2).ravel(), Status.NEIGHBOURS),
        moved=np.hypot(*(fitted - guess)) / level.factor,
        priors=tuple(block.fit.prior for block in fits),
        held_out=_held_out(np.hstack(checks), level) if final else None,
    )


def _held_out(checks: Array, level: Level) -> HeldOut:
    checks = checks[:, np.unique(checks[:2], axis=1, return_index=True)[1]]  # blocks overlap
    if checks.size:  # a window that is vague itself, like one on a straight road, says little about the fit
        checks = checks[:, checks[4] <= 2.5 * np.median(checks[4])]
    return HeldOut(checks[:2] * level.side + (level.side - 1) / 2, checks[2:4] * level.factor)


def measure(pair: Pair, level: Level, transform: Transform, wanted: Array | None = None) -> Refined:
    """Match the cells of one level, or only the `wanted` ones, without fitting anything."""
    work, tiles = plan_pass(pair, level, transform)
    tiles = [tile for tile in tiles if wanted is None or wanted[tile.slices].any()]
    matches = match_cells(pair, work, tiles, "match" if level.factor == pair.finest else "match overviews")
    if wanted is not None:
        matches.status[~wanted] = Status.MASKED
    status, precision = _weigh(matches)
    centres = level.centres(pair.shape)
    points = TiePoints.of(centres, transform(centres + matches.offset * level.factor), matches.score, level.side)
    field = transform if isinstance(transform, Field) else Field.of(transform, pair.shape, level.side)
    return Refined(level, field, replace(points, status=status.ravel()), precision, np.zeros(status.shape))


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
