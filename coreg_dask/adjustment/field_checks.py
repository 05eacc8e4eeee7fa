"""Check a displacement field: on held-out matches, on ground points, and for following roofs."""

import numpy as np

from coreg_dask.adjustment.quality import (
    FOLDS,
    LEAST_PX,
    Quality,
    fold_of,
    held_out_means,
    local_mean,
    quality_of,
    scatter_around,
    supported_cells,
    uncertainty_of,
)
from coreg_dask.fitting.kriging import blended, error_variance_of_block, plan_blocks
from coreg_dask.geometry import Array, Field, HeldOut, Status, Uncertainty, tensors
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import CLEAR_SCORE, Cells
from coreg_dask.tiepoints.pair import Overlap
from coreg_dask.tiepoints.rays import weights_of
from coreg_dask.tiepoints.refinement import Refined, fit_cells

_ENOUGH_CELLS = 10_000  # with so many matched cells, one fold gives a steady error
_FRESH_ITERATIONS = 4  # of learning the kriging's prior, from one that knows nothing of this pair
_LEAST_TESTED = 0.75  # of a square's cells
_JUMP_PX = 1.5  # between neighbouring cells: a house of two floors, and more than the noise of a clear match
_LEAST_SHARE = 0.1  # of neighbouring cells that jump; a few towers move no street
_LEAST_JUMPS = 20  # fewer may line up by chance
_LEAST_COLLINEARITY = 0.4  # of the jumps, 0 to 1: under 0.25 on changed ground, and from 0.5 among tall buildings
FOLLOWS_ROOFS = (
    "The correction seems to follow roofs or crowns, and so to drag the streets between them. "
    "Leave out --model and --method to align the ground alone."
)


def _cell_means(cells: Cells, residuals: Array, weights: Array, tested: Array) -> HeldOut:
    """Return the mean residuals of the `tested` cells, in the whole squares of 2 × 2 that have enough of them."""
    rows, cols = (size // 2 for size in cells.shape)
    whole = np.s_[: 2 * rows, : 2 * cols]
    tested_count, tried_count = (own[whole].reshape(rows, 2, cols, 2).sum(axis=(1, 3)) for own in (tested, cells.tried))
    chosen = np.zeros(cells.shape, bool)
    chosen[whole] = (tested_count >= _LEAST_TESTED * tried_count).repeat(2, axis=0).repeat(2, axis=1)
    places = np.array(np.nonzero(chosen)) * cells.level.side
    return held_out_means(cells.level.side, places, residuals[:, chosen], weights[:, chosen])


def held_out_error(state: Refined) -> HeldOut:
    """Return the residuals of held-out cells, with the trend, smoothness, noise and field all refitted without them.

    Clear matches count even if their neighbours outvoted them, or the fit would choose its own check points.
    """
    cells = state.cells
    kept = cells.kept
    counted = kept | cells.clearly(Status.NEIGHBOURS)
    folds = fold_of(np.indices(cells.shape), 1)
    hidden = [folds == fold for fold in range(1 if kept.sum() > _ENOUGH_CELLS else FOLDS)]
    hidden = [held for held in hidden if (kept & ~held).any()]
    robust_weights = state.robust_weights * cells.observations()[2]
    fits = fit_cells(cells, [robust_weights * ~held for held in hidden], (), _FRESH_ITERATIONS)
    residuals = np.zeros((2, *cells.shape))
    tested = np.zeros(cells.shape, bool)
    for held, fit in zip(hidden, fits, strict=True):
        residuals[:, held] = (cells.points.displacement.reshape(residuals.shape) - fit.values)[:, held]
        tested |= held & counted
    return _cell_means(cells, residuals, state.learnt_weights() * tested, tested)


def _uncertainty(state: Refined, on_rim: Array) -> Uncertainty:
    """Return the field's uncertainty: the kriging variance, plus the residuals of clear matches that it ignored."""
    cells = state.cells
    weights = state.learnt_weights()
    spreads = map_tiles("fit the field", error_variance_of_block, not cells.tried.all(), state.blocks)
    variance = blended(plan_blocks(cells.shape), [spread[None] for spread in spreads])[0] * cells.level.factor**2
    residuals = (cells.points.sensed - state.field(cells.points.reference)).reshape(2, *cells.shape)
    strength = tensors.trace(weights) / 2
    chi2 = tensors.quadratic(weights, residuals)
    ignored = cells.clearly(Status.NEIGHBOURS) | on_rim
    variance += local_mean(chi2 / (strength + 1e-12) * ignored, (cells.kept | ignored).astype(float))
    scatter = scatter_around(chi2 * cells.kept, strength * cells.kept)
    return uncertainty_of(variance, scatter, cells.tried & ~cells.clear, cells.level.side)


def quality_of_field(state: Refined, overlap: Overlap) -> Quality:
    cells = state.cells
    supported = supported_cells(cells, cells.clearly(Status.RAISED) | cells.clearly(Status.MOVED))
    # Far from any support, a peak on the search's rim is only the slope of a smooth surface, such as the sea's.
    on_rim = cells.clearly(Status.BORDER_PEAK) & supported
    return quality_of(cells, overlap, supported, on_rim, _uncertainty(state, on_rim))


def errors_on_the_ground(field: Field, cells: Cells) -> tuple[HeldOut, Uncertainty]:
    """Return a field's residuals at the ground points of two raw views: in squares of cells, and around each cell.

    Roofs keep their relief displacement under any model, so they count neither for it nor against it.
    """
    ground = cells.on_the_ground()
    residuals = np.nan_to_num(ground.points.sensed - field(ground.points.reference)).reshape(2, *cells.shape)
    weights = weights_of(cells).reshape(3, *cells.shape) * ground.kept
    scatter = scatter_around(tensors.quadratic(weights, residuals), tensors.trace(weights) / 2)
    around = Uncertainty(np.sqrt(scatter + LEAST_PX**2).astype(np.float32), cells.level.side)
    return _cell_means(cells, residuals, weights, ground.kept), around


def _neighbour_differences(cells: Cells) -> Array:
    """Return the differences in offset from each clear match to those below and beside it, as complex numbers."""
    points = cells.points
    is_clear = np.isin(points.status, (Status.KEPT, Status.NEIGHBOURS)) & (points.score >= CLEAR_SCORE)
    offsets = np.where(is_clear, points.displacement[0] + 1j * points.displacement[1], np.nan).reshape(cells.shape)
    differences = [along[np.isfinite(along)] for along in (np.diff(offsets, axis=0), np.diff(offsets, axis=1))]
    # A scale or a rotation adds the same to every difference.
    return np.concatenate([along - along.mean() for along in differences if along.size] or [np.zeros(0, complex)])


def follows_roofs(cells: Cells) -> bool:
    """Return whether the offsets jump along one line, as between streets and roofs. Jitter would be smooth."""
    differences = _neighbour_differences(cells) / cells.level.factor
    jumps = differences[np.abs(differences) > _JUMP_PX]
    if len(jumps) < max(_LEAST_SHARE * len(differences), _LEAST_JUMPS):
        return False
    return bool(np.abs(np.mean(np.square(jumps / np.abs(jumps)))) > _LEAST_COLLINEARITY)
