"""Which ties may show where the ground is. Each link has told ground from roofs alone; here they vote."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.sharing import suits_best
from coreg_dask.adjustment.bundle.ties import BlockTies
from coreg_dask.fitting.ground import NEIGHBOURS
from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry import Array
from coreg_dask.imaging.smoothing import smooth_through

# of the ties around; a roof that is mistaken for ground stands more alone
_LEAST_COMPANY = 0.25
_COMPANY_NODES = 1.5
# A link that sees no street in a quarter takes its low roofs for ground, but seldom is ground taken for a roof. So a
# few votes against outweigh many in favour.
_LEAST_CONSENT = 0.85
_VOTING_NODES = 4.0
_TREND_NODES = 5.0
# heights count as level within one such bin; a tower beyond the last is no question
_STOREY_PX = 2.0
_STOREYS = 64
_LAG_NODES = 3.0  # on a slope, the trend lags by as much beside a gap
_TURNS = 3
_SIGMAS = 2.5  # of the ground's own scatter around that trend
_LEAST_PX = 0.8  # of parallax; less does no harm, and may be noise
_STEP_LIMITS = 2.0  # a bank rises by less from one node to the next
_GAP_WEIGHT = 0.25  # beside a step; a street on a hill has houses along it
_LEAST_CONTACT = 0.5  # of its rim


def _around(samples: Samples, values: Array, nodes: float) -> Array:
    return samples.read(ndimage.gaussian_filter(samples.totals(values), nodes))


def _telling(ties: BlockTies, pixel_metres: float) -> Array:
    telling = ~ties.is_control
    telling[telling] = suits_best(ties.pixels_per_metre[telling] * pixel_metres)
    return telling


def _has_consent(samples: Samples, ground: Array, raised: Array, pixel_metres: float) -> Array:
    """Ground nearby that lies as high as a tie, or higher, speaks for it. Roofs as low, or lower, speak against it."""
    voters = ground | raised
    trend = _around(samples, samples.heights * voters, _TREND_NODES) / (_around(samples, voters, _TREND_NODES) + 1e-9)
    storeys = np.rint((samples.heights - trend) / (_STOREY_PX * pixel_metres)) + _STOREYS // 2
    storeys = np.clip(storeys, 1, _STOREYS - 2).astype(int)
    places = samples.nearest_nodes() * _STOREYS + storeys

    def votes(flags: Array) -> Array:
        counts = np.bincount(places[flags], minlength=np.prod(samples.shape) * _STOREYS).astype(np.float32)
        return ndimage.gaussian_filter(counts.reshape(*samples.shape, _STOREYS), (_VOTING_NODES, _VOTING_NODES, 0))

    in_favour = votes(ground)[..., ::-1].cumsum(axis=2)[..., ::-1].ravel()[places - 1]
    against = votes(raised).cumsum(axis=2).ravel()[places + 1]
    return in_favour > _LEAST_CONSENT * (in_favour + against)


def ground_points(ties: BlockTies, samples: Samples, pixel_metres: float) -> Array:
    """`samples` are the heights of the ties. Other ties only count once they are seen to lie with the firm ones."""
    voters = _telling(ties, pixel_metres)
    ground = voters & ties.on_ground
    raised = voters & ~ties.on_ground
    has_company = _around(samples, ground, _COMPANY_NODES) > _LEAST_COMPANY * _around(samples, voters, _COMPANY_NODES)
    return ground & has_company & _has_consent(samples, ground, raised, pixel_metres)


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


def _weights(ties: BlockTies, samples: Samples, is_ground: Array) -> Array:
    """Of the ties that could move the terrain: the firm ones, and any that lie below those."""
    counts = samples.totals(is_ground)
    usual = smooth_through(samples.totals(samples.heights * is_ground) / (counts + 1e-9), np.minimum(counts, 1), 2.0)
    is_lower = ~ties.is_control & (samples.heights < samples.read(usual))
    return ties.strength * ties.robust_weights(ties.heights, False) * (is_ground | is_lower)


def on_islands(ties: BlockTies, samples: Samples, is_ground: Array) -> Array:
    """Return which ties lie on an island: a roof or a false match that one pair takes for ground.

    Its ties agree with each other, so no robust weight removes them, but a step or a gap parts them from the ground
    around. `samples` are their heights above the input DEM, and the `is_ground` ones pass for ground.
    """
    weights = _weights(ties, samples, is_ground)
    if not (is_ground.any() and weights.any()):
        return np.zeros_like(is_ground)
    least = _LEAST_PX / max(float(np.median(ties.pixels_per_metre[is_ground])), 1e-3)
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
