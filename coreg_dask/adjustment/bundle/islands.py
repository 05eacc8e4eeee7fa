"""A departure from the given heights must be earned: the ground has to lead up or down to it.

A roof or a false match that one link takes for ground is an island. Its tie points agree with each other, so no robust
weight removes them, but a step or a gap parts them from the ground around.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.block_ties import BlockTies
from coreg_dask.fitting.off_terrain import NEIGHBOURS
from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.smoothing import smooth_through

_TREND_NODES = 5.0  # wider than an island, which is a roof or two
_LAG_NODES = 3.0  # on a slope, the trend lags by as much beside a gap
_TURNS = 3
_SIGMAS = 2.5  # of the ground's own scatter around that trend
_LEAST_PX = 0.8  # of parallax; less does no harm, and may be noise
_STEP_LIMITS = 2.0  # a bank rises by less from one node to the next
_GAP_WEIGHT = 0.25  # beside a step; a street on a hill has houses along it
_LEAST_CONTACT = 0.5  # of its rim


def _departures(heights: Array, known: Array, least: float) -> tuple[Array, Array]:
    """Of each node from a robust trend, and how large one must be to stand out."""
    usual = np.median(heights[known > 0])
    left = heights - usual
    for _ in range(_TURNS):
        limit = _SIGMAS * 1.4826 * float(np.median(np.abs(left[known > 0]))) + least
        weights = known / (1 + (2 * left / limit) ** 4)
        trend = smooth_through(heights - usual, weights, _TREND_NODES)
        left = heights - usual - trend
    return left, limit + _LAG_NODES * np.hypot(*np.gradient(trend))


def _weights(ties: BlockTies, samples: Samples, firm: Array) -> Array:
    """Of the ties that could move the terrain: the firm ones, and any that lie below those."""
    counts = samples.totals(firm)
    usual = smooth_through(samples.totals(samples.heights * firm) / (counts + 1e-9), np.minimum(counts, 1), 2.0)
    is_lower = ~ties.is_control & (samples.heights < samples.read(usual))
    return ties.strength * ties.robust_weights(ties.heights, False) * (firm | is_lower)


def on_islands(ties: BlockTies, samples: Samples, firm: Array) -> Array:
    """Which ties lie on one. `samples` are their heights above the given ones, and the `firm` ones pass for ground."""
    weights = _weights(ties, samples, firm)
    if not (firm.any() and weights.any()):
        return np.zeros_like(firm)
    least = _LEAST_PX / max(float(np.median(ties.pixels_per_metre[firm])), 1e-3)
    nodes = samples.nearest_nodes()
    totals, sums = (
        np.bincount(nodes, values, np.prod(samples.shape)).reshape(samples.shape)
        for values in (weights, weights * samples.heights)
    )
    known = np.minimum(totals / np.median(totals[totals > 0]), 1)
    left, limit = _departures(sums / (totals + 1e-12), known, least)
    found = np.zeros(samples.shape, bool)
    for sign in (1, -1):
        parts, count = ndimage.label((sign * left > limit) & (known > 0), np.ones((3, 3)))
        contact, rim = np.zeros((2, count + 1))
        for pair in NEIGHBOURS:
            for inner, outer in (pair, pair[::-1]):
                is_rim = (parts[inner] > 0) & (parts[outer] == 0)
                is_joined = np.abs(left[inner] - left[outer]) < _STEP_LIMITS * limit[inner]
                both = np.minimum(known[inner], known[outer])
                contact += np.bincount(parts[inner][is_rim], (both * is_joined)[is_rim], count + 1)
                rim += np.bincount(parts[inner][is_rim], (both + _GAP_WEIGHT * (1 - both))[is_rim], count + 1)
        found |= (parts > 0) & (contact < _LEAST_CONTACT * rim)[parts]
    return found.ravel()[nodes]
