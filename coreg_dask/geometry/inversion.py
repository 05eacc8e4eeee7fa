"""The inverse of a map that is nearly affine, such as a camera's view of the terrain."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.transforms import Transform
from coreg_dask.geometry.window import Window

_MOST_STEPS, _SETTLED_PX = 60, 1e-3  # a gentle map takes five; one over cliffs halves its step about twenty times


def positions_that_lead_to(targets: Positions, transform: Transform, window: Window) -> tuple[Positions, Array]:
    """For (2, n) targets of a transform that is at home on the `window`; and how far each still misses its target."""
    known = window.lattice().reshape(2, -1)
    ends = transform(known)
    is_sound = np.isfinite(ends).all(axis=0)
    design = np.vstack([ends - (middle := ends[:, is_sound].mean(axis=1, keepdims=True)), np.ones(ends.shape[1])])
    back = np.linalg.lstsq(design.T[is_sound], known.T[is_sound])[0].T
    found = back[:, :2] @ (targets - middle) + back[:, 2:]
    misses, shares = targets - transform(found), np.ones(targets.shape[1])
    for _ in range(_MOST_STEPS):
        if not (open_ := np.flatnonzero(np.hypot(*misses) > _SETTLED_PX)).size:
            break
        tried = found[:, open_] + shares[open_] * (back[:, :2] @ misses[:, open_])
        left = targets[:, open_] - transform(tried)
        is_nearer = np.hypot(*left) < np.hypot(*misses[:, open_])
        found[:, open_[is_nearer]], misses[:, open_[is_nearer]] = tried[:, is_nearer], left[:, is_nearer]
        shares[open_[~is_nearer]] /= 2  # on a steep slope, a whole step overshoots
    return found, np.hypot(*misses)
