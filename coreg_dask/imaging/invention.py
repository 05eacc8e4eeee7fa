"""How far off the heights that were filled into a DEM's voids are likely to be, judging by its own relief."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array

_LEAST_SLOPE = 0.01  # level ground ends somewhere
_QUANTILE, _ITS_SIGMAS = 0.75, 1.15  # walls would dominate a root mean square
_LEAST_PAIRS = 20


def _spread(differences: list[Array]) -> float:
    known = np.abs(np.concatenate([values[np.isfinite(values)] for values in differences]))
    return float(np.quantile(known, _QUANTILE) / _ITS_SIGMAS) if known.size >= _LEAST_PAIRS else np.inf


def _bridging_error(heights: Array, lag: int) -> float:
    """Of a straight line across twice that many cells."""
    return _spread([(lines[: -2 * lag] + lines[2 * lag :]) / 2 - lines[lag:-lag] for lines in (heights, heights.T)])


def expected_errors(heights: Array, cell_metres: float) -> Array:
    """Return metres for each cell of a 2D array with NaN in its voids. They are zero at and beside known cells.

    Beyond the DEM's edge, the error grows with its usual slope. In a hole, it is at most that of bridging the hole.
    """
    is_void = np.isnan(heights)
    cells = cv2.distanceTransform(is_void.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    step = np.sqrt(2) * _spread([np.diff(heights, axis=axis) for axis in (0, 1)])
    errors = max(step if np.isfinite(step) else 0.0, _LEAST_SLOPE * cell_metres) * np.where(cells > 1.5, cells, 0)
    count, labels = cv2.connectedComponents(is_void.view(np.uint8))
    holes = labels.astype(np.intp)
    radii = np.zeros(count, int)
    np.maximum.at(radii, holes, np.ceil(cells).astype(int))
    bridged = {radius: _bridging_error(heights, radius) for radius in np.unique(radii[1:]).tolist()}
    most = np.array([0.0, *(bridged[radius] for radius in radii[1:].tolist())])
    most[np.concatenate([holes[0], holes[-1], holes[:, 0], holes[:, -1]])] = np.inf
    return np.minimum(errors, most[holes]).astype(np.float32)
