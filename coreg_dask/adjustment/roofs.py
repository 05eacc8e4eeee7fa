"""Whether a free field has been fitted to roofs, judging by its matches alone.

Jitter and a poor DEM change the offset smoothly. Between a street and a roof it jumps, and always along one line: that
in which heights displace things between the two views.
"""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import Status
from coreg_dask.tiepoints.cells import CLEAR_SCORE, Cells

_JUMP_PX = 1.5  # between neighbouring cells: a house of two floors, and more than the noise of a clear match
_LEAST_SHARE, _LEAST_JUMPS = 0.1, 20  # a few towers move no street; and fewer jumps may line up by chance
_ONE_LINE = 0.4  # how well they line up, from 0 to 1: under 0.25 on changed ground, and from 0.5 among tall buildings
FOLLOWS_ROOFS = (
    "The correction seems to follow roofs or crowns, and so to drag the streets between them. "
    "For orthoimages, give coregister a --map of the buildings; for raw scenes, use run with its default model."
)


def _steps(cells: Cells) -> Array:
    """From each clear match to those below and beside it, as complex numbers."""
    points = cells.points
    is_clear = np.isin(points.status, (Status.KEPT, Status.NEIGHBOURS)) & (points.score >= CLEAR_SCORE)
    offsets = np.where(is_clear, points.displacement[0] + 1j * points.displacement[1], np.nan).reshape(cells.shape)
    steps = [along[np.isfinite(along)] for along in (np.diff(offsets, axis=0), np.diff(offsets, axis=1))]
    # A difference of scale or a turn adds the same to every step.
    return np.concatenate([along - along.mean() for along in steps if along.size] or [np.zeros(0, complex)])


def follows_roofs(cells: Cells) -> bool:
    steps = _steps(cells) / cells.level.factor
    jumps = steps[np.abs(steps) > _JUMP_PX]
    if len(jumps) < max(_LEAST_SHARE * len(steps), _LEAST_JUMPS):
        return False
    return bool(np.abs(np.mean(np.square(jumps / np.abs(jumps)))) > _ONE_LINE)
