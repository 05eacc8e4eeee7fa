"""Robust weights for every iteratively reweighted fit of the adjustment."""

import numpy as np

from coreg_dask.geometry import Array

HALF_WEIGHT_CHI2 = 6.0  # a normal error in two dimensions passes it once in twenty


def variance_factor(chi2: Array, usual_median: float, least: float) -> float:
    """Return by how much residuals scatter more than their precisions say, judging by the median of their χ².

    `usual_median` is that of normal errors: 0.45 for a residual that is known in one direction, and 1.4 in two.
    """
    return max(float(np.median(chi2)) / usual_median, least) if np.size(chi2) else least


def robust_weight(chi2: Array, factor: Array | float = 1.0, half_at: float = HALF_WEIGHT_CHI2) -> Array:
    """Return Cauchy's weight over the variance `factor`. It is halved where χ² reaches `half_at` times that factor."""
    return 1 / (factor + chi2 / half_at)
