"""Select the ground points among the ties. Each pair has told ground from roofs on its own; here the pairs vote."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.sharing import suits_best
from coreg_dask.adjustment.bundle.ties import BlockTies
from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry import Array
from coreg_dask.imaging.patches import NEIGHBOURS
from coreg_dask.imaging.smoothing import smooth_through

_LEAST_COMPANY = 0.25  # the share of ground among the ties around; a roof that is mistaken for it stands more alone
_COMPANY_NODES = 1.5
# A pair that sees no street in a district takes its low roofs for ground, but seldom is ground taken for a roof. So a
# few votes against outweigh many in favour.
_LEAST_CONSENT = 0.85
_VOTING_NODES = 4.0
_TREND_NODES = 5.0
_STOREY_PX = 2.0  # heights count as level within one such bin
_STOREYS = 64  # a tower beyond the last bin leaves no doubt
_LAG_NODES = 3.0  # on a slope, the trend lags by as much beside a gap
_ITERATIONS = 3
_SIGMAS = 2.5  # of the ground's own scatter around that trend
_LEAST_PX = 0.8  # of parallax; less does no harm, and may be noise
_STEP_LIMITS = 2.0  # a bank rises by less from one node to the next
_GAP_WEIGHT = 0.25  # beside a step; a street on a hill has houses along it
_LEAST_CONTACT = 0.5  # of a region's rim; with less of it joined to the ground around, the region is an island


def _around(samples: Samples, values: Array, nodes: float) -> Array:
    return samples.read(ndimage.gaussian_filter(samples.totals(values), nodes))


def _voters(ties: BlockTies, pixel_metres: float) -> Array:
    is_voter = ~ties.is_control
    is_voter[is_voter] = suits_best(ties.pixels_per_metre[is_voter] * pixel_metres)
    return is_voter


def _has_consent(samples: Samples, ground: Array, off_terrain: Array, pixel_metres: float) -> Array:
    """Return which ties win the vote: ground nearby at least as high is in favour, roofs at most as high against."""
    voters = ground | off_terrain
    trend = _around(samples, samples.heights * voters, _TREND_NODES) / (_around(samples, voters, _TREND_NODES) + 1e-9)
    storeys = np.rint((samples.heights - trend) / (_STOREY_PX * pixel_metres)) + _STOREYS // 2
    storeys = np.clip(storeys, 1, _STOREYS - 2).astype(int)
    storeys -= storeys.min(initial=_STOREYS // 2) - 1
    count = storeys.max(initial=1) + 2
    places = samples.nearest_nodes() * count + storeys

    def votes(flags: Array) -> Array:
        counts = np.bincount(places[flags], minlength=np.prod(samples.shape) * count).astype(np.float32)
        return ndimage.gaussian_filter(counts.reshape(*samples.shape, count), (_VOTING_NODES, _VOTING_NODES, 0))

    in_favour = votes(ground)[..., ::-1].cumsum(axis=2)[..., ::-1].ravel()[places - 1]
    against = votes(off_terrain).cumsum(axis=2).ravel()[places + 1]
    return in_favour > _LEAST_CONSENT * (in_favour + against)


def ground_points(ties: BlockTies, samples: Samples, pixel_metres: float) -> Array:
    """Return which ties are ground points, given their heights as `samples`. Others count once they lie with these."""
    voters = _voters(ties, pixel_metres)
    ground = voters & ties.on_ground
    off_terrain = voters & ~ties.on_ground
    has_company = _around(samples, ground, _COMPANY_NODES) > _LEAST_COMPANY * _around(samples, voters, _COMPANY_NODES)
    return ground & has_company & _has_consent(samples, ground, off_terrain, pixel_metres)


def _departures(heights: Array, known: Array, least: float) -> tuple[Array, Array]:
    """Return each node's residual from a robust trend, and how large one must be to stand out."""
    median = np.median(heights[known > 0])
    residuals = heights - median
    for _ in range(_ITERATIONS):
        limit = _SIGMAS * 1.4826 * float(np.median(np.abs(residuals[known > 0]))) + least
        weights = known / (1 + (2 * residuals / limit) ** 4)
        trend = smooth_through(heights - median, weights, _TREND_NODES)
        residuals = heights - median - trend
    return residuals, limit + _LAG_NODES * np.hypot(*np.gradient(trend))


def _weights(ties: BlockTies, samples: Samples, is_ground: Array) -> Array:
    """Return the weights of the ties that could move the DTM: the ground points, and any that lie below those."""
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
    residuals, limit = _departures(sums / (totals + 1e-12), known, least)
    found = np.zeros(samples.shape, bool)
    for sign in (1, -1):
        parts, count = ndimage.label((sign * residuals > limit) & (known > 0), np.ones((3, 3)))
        contact, rim = np.zeros((2, count + 1))
        for pair in NEIGHBOURS:
            for inner, outer in (pair, pair[::-1]):
                is_rim = (parts[inner] > 0) & (parts[outer] == 0)
                is_joined = np.abs(residuals[inner] - residuals[outer]) < _STEP_LIMITS * limit[inner]
                both = np.minimum(known[inner], known[outer])
                contact += np.bincount(parts[inner][is_rim], (both * is_joined)[is_rim], count + 1)
                rim += np.bincount(parts[inner][is_rim], (both + _GAP_WEIGHT * (1 - both))[is_rim], count + 1)
        found |= (parts > 0) & (contact < _LEAST_CONTACT * rim)[parts]
    return found.ravel()[nodes]
