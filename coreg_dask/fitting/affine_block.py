"""One affine for each scene of a block, from the offsets in their overlaps. Finer models start from these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from coreg_dask.fitting.polynomial import Polynomial
from coreg_dask.fitting.robust import robust_weight, variance_factor
from coreg_dask.geometry import Array, Positions

_OFFSET_PX = 0.5  # what an affine leaves of a good pair
_SHIFT_PX = 1e4  # a prior that only keeps the equations regular
_MEDIAN_CHI2 = 1.4
_ITERATIONS = 6
# A scene's unknowns are its shift, then its scale, its rotation and two shears. The last four have these matrices.
_DISTORTIONS = np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
_UNKNOWNS = 2 + len(_DISTORTIONS)
_SIMILARITY = slice(2, 4)


@dataclass(frozen=True, eq=False)
class Offsets:
    """By how much the displacement of the `second` scene exceeds that of the `first`, at some places."""

    first: int
    second: int
    places: Positions
    offsets: Array


def _design(pairs: Sequence[Offsets], centres: Mapping[int, Positions]) -> sparse.csr_array:
    """Return the Jacobian. Its rows are the first axis of all places, and then the second."""
    columns = {scene: _UNKNOWNS * number for number, scene in enumerate(centres)}
    starts = np.cumsum([0, *(pair.places.shape[1] for pair in pairs)])
    entries = []
    for pair, start in zip(pairs, starts, strict=False):
        for scene, sign in ((pair.first, -1), (pair.second, 1)):
            if scene in centres:
                shifts = np.eye(2)[..., None].repeat(pair.places.shape[1], axis=2)
                terms = np.concatenate([shifts, _DISTORTIONS @ (pair.places - centres[scene][:, None])])
                unknown, axis, place = np.indices(terms.shape).reshape(3, -1)
                entries.append((sign * terms.ravel(), axis * starts[-1] + start + place, columns[scene] + unknown))
    values, rows, cols = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, cols)), (2 * starts[-1], _UNKNOWNS * len(centres)))


def fit_affines(pairs: Sequence[Offsets], centres: Mapping[int, Positions], drift: float) -> dict[int, Polynomial]:
    """Return the displacement of each scene that has a centre. Any other is held at zero.

    `drift` is the prior sigma of a distortion, in pixels per pixel. A scene that shows a larger scale or rotation along
    a narrow overlap gets it across that overlap too.
    """
    design = _design(pairs, centres)
    observed = np.hstack([pair.offsets for pair in pairs])
    weights = np.ones(observed.shape[1])
    sigmas = np.tile([_SHIFT_PX] * 2 + [drift] * len(_DISTORTIONS), (len(centres), 1))
    for _ in range(_ITERATIONS):
        weighted = design.T * (np.tile(weights, 2) / _OFFSET_PX**2)
        normal = sparse.csc_array(weighted @ design + sparse.diags_array(sigmas.ravel() ** -2))
        values = spsolve(normal, weighted @ observed.ravel())
        chi2 = np.square(observed - (design @ values).reshape(2, -1)).sum(axis=0) / _OFFSET_PX**2
        weights = robust_weight(chi2 / variance_factor(chi2, _MEDIAN_CHI2, 1.0))
        values = values.reshape(sigmas.shape)
        sigmas[:, _SIMILARITY] = np.maximum(np.abs(values[:, _SIMILARITY]), drift)
    return {
        scene: Polynomial(1, centre, 1.0, np.column_stack([own[:2], np.tensordot(own[2:], _DISTORTIONS, 1)]))
        for (scene, centre), own in zip(centres.items(), values, strict=True)
    }
