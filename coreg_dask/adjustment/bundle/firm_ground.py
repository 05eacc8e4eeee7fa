"""Which ties may show where the ground is. Each link has told ground from roofs alone; here they vote."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.block_ties import BlockTies
from coreg_dask.adjustment.bundle.sharing import suits_best
from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry.arrays import Array

_LEAST_COMPANY, _COMPANY_NODES = 0.25, 1.5  # of the ties around; a roof that is mistaken for ground stands more alone
# A link that sees no street in a quarter takes its low roofs for ground, but seldom is ground taken for a roof. So a
# few votes against outweigh many in favour.
_LEAST_CONSENT, _VOTING_NODES, _TREND_NODES = 0.85, 4.0, 5.0
_STOREY_PX, _STOREYS = 2.0, 64  # heights count as level within one such bin; a tower beyond the last is no question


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


def firm_ground(ties: BlockTies, samples: Samples, pixel_metres: float) -> Array:
    """`samples` are the heights of the ties. Other ties only count once they are seen to lie with the firm ones."""
    voters = _telling(ties, pixel_metres)
    ground, raised = voters & ties.on_ground, voters & ~ties.on_ground
    has_company = _around(samples, ground, _COMPANY_NODES) > _LEAST_COMPANY * _around(samples, voters, _COMPANY_NODES)
    return ground & has_company & _has_consent(samples, ground, raised, pixel_metres)
