"""How good a fitted field is: its error at matches that it has not seen, and its uncertainty everywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.blocks import blended, plan_blocks, spread_of_block
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import HeldOut, Status
from coreg_dask.geometry.uncertainty import UNSEEN_SLOPE, Uncertainty
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.pair import Overlap
from coreg_dask.tiepoints.refinement import Refined, fit_cells

SUPPORT_CELLS = 2  # about the shortest wave that the fit follows
# Windows of 2 × 2 cells are held out, one in four at a time. Wider holes would test a far sparser fit.
_FOLDS = ((0, 0), (1, 1), (0, 1), (1, 0))
_ENOUGH_CELLS = 10_000  # with a match, for one fold to give a steady error
_FRESH_ROUNDS = 4  # of learning, from a prior that knows nothing of this pair
VAGUE = 2.5  # times the typical window's variance; one on a straight road says little about the fit
_LOCAL_CELLS = 2.0  # a mean over some fifty cells is steady, and still shows a patch
LEAST_PX = 0.015  # what the mesh and the resampler leave even between two copies of one image
# Of the matches' scatter, the part that neighbours share, so that no fit averages it out. On real pairs with exact
# truth it is 0.3 (red against blue) to 0.8 (red against infrared).
SHARED_SCATTER = 0.8


@dataclass(frozen=True)
class Assurance:
    """How far the cells of a pair vouch for a field."""

    support: float  # the share of the overlap within two cells of a clear match that is kept, or known to be a roof
    rim_share: float  # of the clear matches, those that lie beyond the search, so that no error can count them
    uncertainty: Uncertainty
    left: float = 0.0  # the typical offset that the cells still show, in pixels


def _window_sums(values: Array) -> Array:
    """Over squares of 2 × 2 cells."""
    rows, cols = (size // 2 for size in values.shape[-2:])
    return values[..., : 2 * rows, : 2 * cols].reshape(*values.shape[:-2], rows, 2, cols, 2).sum(axis=(-3, -1))


def held_out_error(state: Refined) -> HeldOut:
    """Everything is fitted afresh without the held-out cells: the trend, the smoothness, the noise and the field.

    Clear matches count even if their neighbours outvoted them, or the fit would choose its own judges.
    """
    cells, kept = state.cells, state.cells.kept
    judged = kept | cells.clearly(Status.NEIGHBOURS)
    parities = np.indices(cells.shape) // 2 % 2
    folds = _FOLDS[:1] if kept.sum() > _ENOUGH_CELLS else _FOLDS
    hidden = [(parities[0] == down) & (parities[1] == across) for down, across in folds]
    hidden = [held for held in hidden if (kept & ~held).any()]
    fits = fit_cells(cells, [state.trust * kept * ~held for held in hidden], (), _FRESH_ROUNDS)
    misses, tested = np.zeros((2, *cells.shape)), np.zeros(cells.shape, bool)
    for held, fit in zip(hidden, fits, strict=True):
        misses[:, held] = (cells.points.displacement.reshape(misses.shape) - fit.values)[:, held]
        tested |= held & judged
    return window_means(cells, misses, state.learnt_weights() * tested, tested)


def window_means(cells: Cells, misses: Array, weights: Array, tested: Array) -> HeldOut:
    """Of the `tested` cells' misses, in the windows of 2 × 2 cells that have enough of them to tell."""
    covariance = tensors.inverse(_window_sums(weights))
    variance = tensors.trace(covariance)
    telling = (_window_sums(tested) >= 0.75 * _window_sums(cells.tried)) & (variance > 0)
    telling &= variance <= VAGUE * np.median(variance[telling].tolist() or 0)
    means = tensors.times(covariance, _window_sums(tensors.times(weights, misses)))
    return HeldOut((2 * np.array(np.nonzero(telling)) + 1) * cells.level.side - 0.5, means[:, telling])


def local_mean(values: Array, weights: Array) -> Array:
    """Where there are no weights, it is the mean of all."""
    overall = np.sum(values * weights) / max(weights.sum(), 1e-12)
    total, mass = (ndimage.gaussian_filter(v, _LOCAL_CELLS, mode="constant") for v in (values * weights, weights))
    prior = 0.02 * weights.sum() / max(np.count_nonzero(weights), 1) + 1e-12
    return (total + prior * overall) / (mass + prior)


def _uncertainty(state: Refined, at_the_rim: Array) -> Uncertainty:
    """The root sum of squares of four errors: what the fit leaves open, what the matches around share, what those
    that it ignored would have it do, and what may happen far from any."""
    cells, level, kept, weights = state.cells, state.cells.level, state.cells.kept, state.learnt_weights()
    spreads = map_tiles("fit the field", spread_of_block, not cells.tried.all(), state.blocks)
    open_variance = blended(plan_blocks(cells.shape), [spread[None] for spread in spreads])[0] * level.factor**2
    misses = (cells.points.sensed - state.field(cells.points.reference)).reshape(2, *cells.shape)
    # A match is only held to the direction that it knows.
    strength = tensors.trace(weights) / 2
    squares = tensors.quadratic(weights, misses) / (strength + 1e-12)
    scatter = local_mean(squares, strength * kept)
    dissenting = cells.clearly(Status.NEIGHBOURS) | at_the_rim
    dissent = local_mean(squares * dissenting, (kept | dissenting).astype(float))
    distance = ndimage.distance_transform_edt(cells.tried & ~cells.clear) * level.side
    variance = open_variance + SHARED_SCATTER**2 * scatter + dissent + (UNSEEN_SLOPE * distance) ** 2
    return Uncertainty(np.sqrt(variance + LEAST_PX**2).astype(np.float32), level.side)


def assurance_of(state: Refined, overlap: Overlap) -> Assurance:
    cells = state.cells
    supported = ndimage.binary_dilation(cells.clear | cells.clearly(Status.RAISED), np.ones((3, 3)), SUPPORT_CELLS)
    common = overlap(cells.points.reference).reshape(cells.shape)
    # Far from any support, a peak on the search's rim is only the slope of a smooth surface, such as the sea's.
    at_the_rim = cells.clearly(Status.BORDER_PEAK) & supported
    all_clear = at_the_rim | cells.clear | cells.clearly(Status.NEIGHBOURS)
    return Assurance(
        support=float((supported & common).sum() / max(common.sum(), 1)),
        rim_share=float(at_the_rim.sum() / max(all_clear.sum(), 1)),
        uncertainty=_uncertainty(state, at_the_rim),
    )
