"""One estimate of quality for every model: the held-out error, the support, the uncertainty, and their warnings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.geometry import LOW_SUPPORT, UNSEEN_SLOPE, Array, HeldOut, Positions, Status, Uncertainty, tensors
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.pair import Overlap

FOLDS = 4  # squares of 2 × 2 cells are held out, one in four at a time; wider holes would test a far sparser fit
LEAST_PX = 0.015  # what the mesh and the resampler leave even between two copies of one image
_SUPPORT_CELLS = 2  # about the shortest wave that a fit follows
_VAGUE = 2.5  # times the typical square's variance; one on a straight road says little about the fit
_LOCAL_CELLS = 2.0  # a mean over some fifty cells is steady, and still shows a patch
# Of the matches' scatter, the part that neighbours share, so that no fit averages it out. On real pairs with exact
# truth it is 0.3 (red against blue) to 0.8 (red against infrared).
_SHARED_SCATTER = 0.8
_HIGH_ERROR_PX = 1.0  # from here on, every edge shows in a difference of two scenes
_MANY_BEYOND_SEARCH = 0.05  # half of what a CE90 leaves out


@dataclass(frozen=True)
class Quality:
    """How far the tie points of a pair vouch for a correction."""

    support: float  # the share of the overlap within two cells of a clear match that is kept, or known to be a roof
    beyond_search: float  # the share of the clear matches that lie on the rim of the search, which no error can count
    uncertainty: Uncertainty
    left: float = 0.0  # the median residual that the cells still show, in pixels


def _squares(places: Positions, side: int) -> Array:
    return (places // (2 * side)).astype(np.int32)


def fold_of(places: Positions, side: int) -> Array:
    """Return the fold in which each place is held out, for cells of this `side`."""
    down, across = _squares(places, side) % 2
    return 2 * down + across


def held_out_means(side: int, places: Positions, residuals: Array, weights: Array) -> HeldOut:
    """Return the weighted mean of the residuals in each square of 2 × 2 cells that fixes both directions."""
    corners, owners = np.unique(_squares(places, side), axis=1, return_inverse=True)

    def totals(rows: Array) -> Array:
        return np.stack([np.bincount(owners, row) for row in rows]).astype(float)

    covariance = tensors.inverse(totals(weights))
    variance = tensors.trace(covariance)
    is_precise = variance > 0
    is_precise &= variance <= _VAGUE * np.median(variance[is_precise].tolist() or 0)
    means = tensors.times(covariance, totals(tensors.times(weights, residuals)))
    return HeldOut((2 * corners[:, is_precise] + 1) * side - 0.5, means[:, is_precise])


def local_mean(values: Array, weights: Array) -> Array:
    """Return the weighted mean around each cell. Where there are no weights, it is the mean of all."""
    overall = np.sum(values * weights) / max(weights.sum(), 1e-12)
    total, mass = (ndimage.gaussian_filter(v, _LOCAL_CELLS, mode="constant") for v in (values * weights, weights))
    prior = 0.02 * weights.sum() / max(np.count_nonzero(weights), 1) + 1e-12
    return (total + prior * overall) / (mass + prior)


def scatter_around(chi2: Array, strength: Array) -> Array:
    """Return the mean squared residual around each cell, from the cells' sums of χ² and of half their weights' traces.

    So a match is only held to the direction that it knows.
    """
    return local_mean(chi2 / (strength + 1e-12), strength)


def uncertainty_of(variance: Array, scatter: Array, is_unchecked: Array, side: int) -> Uncertainty:
    """Return the uncertainty from a fit's `variance`, the matches' correlated error, and the distance to a match."""
    distance = ndimage.distance_transform_edt(is_unchecked) * side
    total = variance + _SHARED_SCATTER**2 * scatter + (UNSEEN_SLOPE * distance) ** 2 + LEAST_PX**2
    return Uncertainty(np.sqrt(total).astype(np.float32), side)


def supported_cells(cells: Cells, is_vouched: Array) -> Array:
    """Return which cells lie near a clear match, or near one that something else vouches for."""
    return ndimage.binary_dilation(cells.clear | is_vouched, np.ones((3, 3)), _SUPPORT_CELLS)


def quality_of(cells: Cells, overlap: Overlap, supported: Array, on_rim: Array, uncertainty: Uncertainty) -> Quality:
    """Return a pair's quality. `on_rim` are the supported cells whose clear peak lies on the rim of the search."""
    common = overlap(cells.points.reference).reshape(cells.shape)
    clear = on_rim | cells.clear | cells.clearly(Status.NEIGHBOURS)
    return Quality(
        support=float((supported & common).sum() / max(common.sum(), 1)),
        beyond_search=float(on_rim.sum() / max(clear.sum(), 1)),
        uncertainty=uncertainty,
    )


def warnings_of(rmse: float | None, check: Quality) -> list[str]:
    warnings = []
    if rmse is None:
        warnings.append("There were too few tie points to hold any out, so the error is unknown.")
    elif rmse > _HIGH_ERROR_PX:
        warnings.append(f"Held-out tie points miss by {rmse:.1f} px; the ground may differ too much for a finer fit.")
    if check.support < LOW_SUPPORT:
        warnings.append(
            f"Only {check.support:.0%} of the overlap has tie points; elsewhere the correction is interpolated."
        )
    if check.beyond_search > _MANY_BEYOND_SEARCH:
        warnings.append(
            f"{check.beyond_search:.0%} of the clear matches lie beyond the search, as on tall buildings or relief "
            "that the heights lack. The held-out error cannot count them; uncertainty.tif shows where they are."
        )
    if check.left > max(2 * (rmse or 0), _HIGH_ERROR_PX):
        warnings.append(
            f"A fresh match still finds offsets of about {check.left:.1f} px; try --method auto --model mesh."
        )
    return warnings
