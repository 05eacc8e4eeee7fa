"""How good a fitted field is: its error at matches that it has not seen, and its uncertainty everywhere."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.blocks import blended, plan_blocks, spread_of_block
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import HeldOut, Status
from coreg_dask.geometry.uncertainty import UNSEEN_SLOPE, Uncertainty
from coreg_dask.stages.pair import Assurance, Pair
from coreg_dask.stages.refinement import CLEAR_SCORE, Refined, fit_cells

_SUPPORT_CELLS = 2
# Windows of 2 × 2 cells are held out, one in four at a time. Wider holes would test a far sparser fit.
_FOLDS = ((0, 0), (1, 1), (0, 1), (1, 0))
_ENOUGH_CELLS = 10_000  # with a match, for one fold to give a steady error
_FRESH_ROUNDS = 4  # of learning, from a prior that knows nothing of this pair
_VAGUE = 2.5  # times the typical window's variance; one on a straight road says little about the fit
_LOCAL_CELLS = 2.0
_LEAST_PX = 0.015  # what the mesh and the resampler leave even between two copies of one image
# Of the matches' scatter, the part that neighbours share, so that no fit averages it out. On real pairs with exact
# truth it is 0.3 (red against blue) to 0.8 (red against infrared).
_SHARED_SCATTER = 0.8


def _supported(state: Refined) -> Array:
    return ndimage.binary_dilation(state.clear.reshape(state.shape), np.ones((3, 3)), _SUPPORT_CELLS)


def _support(pair: Pair, state: Refined) -> float:
    """The share of the images' common area that lies within two cells of a clear, kept match."""
    common = pair.overlap(state.points.reference).reshape(state.shape)
    return float((_supported(state) & common).sum() / max(common.sum(), 1))


def _clearly(state: Refined, status: Status) -> Array:
    """The cells that match clearly, and have this status."""
    return ((state.points.status == status) & (state.points.score >= CLEAR_SCORE)).reshape(state.shape)


def _at_the_rim(state: Refined) -> Array:
    """Far from any support, a peak on the search's rim is only the slope of a smooth surface, such as the sea's."""
    return _clearly(state, Status.BORDER_PEAK) & _supported(state)


def _rim_share(state: Refined) -> float:
    """Of the clear matches, those that lie beyond the search. They have no position, so no error can count them."""
    beyond = _at_the_rim(state).sum()
    return float(beyond / max(beyond + state.clear.sum() + _clearly(state, Status.NEIGHBOURS).sum(), 1))


def _window_sums(values: Array) -> Array:
    """Over squares of 2 × 2 cells."""
    rows, cols = (size // 2 for size in values.shape[-2:])
    return values[..., : 2 * rows, : 2 * cols].reshape(*values.shape[:-2], rows, 2, cols, 2).sum(axis=(-3, -1))


def held_out_error(pair: Pair, state: Refined) -> HeldOut:
    """Everything is fitted afresh without the held-out cells: the trend, the smoothness, the noise and the field.

    Clear matches count even if their neighbours outvoted them, or the fit would choose its own judges.
    """
    kept = state.points.kept.reshape(state.shape)
    judged = kept | _clearly(state, Status.NEIGHBOURS)
    parities = np.indices(state.shape) // 2 % 2
    folds = _FOLDS[:1] if kept.sum() > _ENOUGH_CELLS else _FOLDS
    hidden = [(parities[0] == down) & (parities[1] == across) for down, across in folds]
    hidden = [held for held in hidden if (kept & ~held).any()]
    fits = fit_cells(pair, state, [state.trust * kept * ~held for held in hidden], (), _FRESH_ROUNDS)
    misses, tested = np.zeros((2, *state.shape)), np.zeros(state.shape, bool)
    for held, fit in zip(hidden, fits, strict=True):
        misses[:, held] = (state.points.displacement.reshape(misses.shape) - fit.values)[:, held]
        tested |= held & judged
    weights = state.weights * tested
    covariance = tensors.inverse(_window_sums(weights))
    variance = tensors.trace(covariance)
    telling = (_window_sums(tested) >= 3) & (variance > 0)
    telling &= variance <= _VAGUE * np.median(variance[telling].tolist() or 0)
    means = tensors.times(covariance, _window_sums(tensors.times(weights, misses)))
    return HeldOut((2 * np.array(np.nonzero(telling)) + 1) * state.level.side - 0.5, means[:, telling])


def _local_mean(values: Array, weights: Array) -> Array:
    """Where there are no weights, it is the mean of all."""
    overall = np.sum(values * weights) / max(weights.sum(), 1e-12)
    total, mass = (ndimage.gaussian_filter(v, _LOCAL_CELLS, mode="constant") for v in (values * weights, weights))
    prior = 0.02 * weights.sum() / max(np.count_nonzero(weights), 1) + 1e-12
    return (total + prior * overall) / (mass + prior)


def _uncertainty(pair: Pair, state: Refined) -> Uncertainty:
    """The root sum of squares of four errors: what the fit leaves open, what the matches around share, what those
    that it ignored would have it do, and what may happen far from any."""
    level, kept = state.level, state.points.kept.reshape(state.shape)
    spreads = pair.workspace.runner.map("fit the field", spread_of_block, None, state.blocks)
    open_variance = blended(plan_blocks(state.shape), [spread[None] for spread in spreads])[0] * level.factor**2
    centres = level.centres(pair.shape)
    misses = state.points.sensed.reshape(centres.shape) - state.field(centres)
    # A match is only held to the direction that it knows.
    strength = tensors.trace(state.weights) / 2
    squares = tensors.quadratic(state.weights, misses) / (strength + 1e-12)
    scatter = _local_mean(squares, strength * kept)
    dissenting = _clearly(state, Status.NEIGHBOURS) | _at_the_rim(state)
    dissent = _local_mean(squares * dissenting, (kept | dissenting).astype(float))
    distance = ndimage.distance_transform_edt(~state.clear.reshape(state.shape)) * level.side
    variance = open_variance + _SHARED_SCATTER**2 * scatter + dissent + (UNSEEN_SLOPE * distance) ** 2
    return Uncertainty(np.sqrt(variance + _LEAST_PX**2).astype(np.float32), level.side)


def assurance_of(pair: Pair, state: Refined) -> Assurance:
    return Assurance(_support(pair, state), _rim_share(state), _uncertainty(pair, state))
