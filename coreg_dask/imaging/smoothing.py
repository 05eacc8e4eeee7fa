"""Smooth surfaces through small arrays that have gaps."""

import cv2
import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array

_WIDER_SHARE = 0.02  # where less of the neighbourhood is known, the next wider one takes over
_WIDE_SIGMA = 4.0  # its half still leaves nothing to alias
_SMALLEST_SIDE = 8  # halving stops here
# Buildings make bumps of a block or two in a DSM. Whether those are ground is judged over a few of them.
_DETAIL_METRES = 80.0
_NEAR_METRES = 30.0
_DISTRICT_METRES = 100.0


def gaussian(values: Array, sigma: float) -> Array:
    """Blur with mirrored borders. A wide blur is done on the next pyramid level, which is right to a thousandth."""
    if sigma < _WIDE_SIGMA or min(values.shape) < _SMALLEST_SIDE:
        return cv2.GaussianBlur(values, (0, 0), sigma)
    # The way down and the way up each blur with a variance of one.
    return cv2.pyrUp(gaussian(cv2.pyrDown(values), np.sqrt(sigma**2 - 2) / 2), dstsize=values.shape[::-1])


def smooth_through(values: Array, known: Array, sigma: float) -> Array:
    """Return a local mean that widens until it has enough values, and ends at zero. `known` is from 0 to 1."""
    total, count = (gaussian(layer.astype(np.float32), sigma) for layer in (values * known, known))
    wider: Array | float = 0.0
    if max(values.shape) > _SMALLEST_SIDE:
        half = [(size + 1) // 2 for size in values.shape[::-1]]
        half_total, half_count = (cv2.resize(layer, half, interpolation=cv2.INTER_AREA) for layer in (total, count))
        wider = cv2.resize(smooth_through(half_total / (half_count + 1e-9), half_count, 1.0), values.shape[::-1])
    return (total + _WIDER_SHARE * wider) / (count + _WIDER_SHARE)


def local_median(values: Array, is_known: Array, side: int) -> Array:
    """Return the median of the known (layer, row, col) values in a square around each, from 25 samples of it."""
    nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    stride = max(side // 5, 1)
    layers = (cv2.medianBlur(layer[*nearest].astype(np.float32), 5 if stride > 3 else 3) for layer in values)
    sparse = (np.ascontiguousarray(layer[::stride, ::stride]) for layer in layers)
    return np.stack([cv2.resize(cv2.medianBlur(layer, 5), is_known.shape[::-1]) for layer in sparse])


def blurred(values: Array, sigma: float) -> Array:
    """Return a Gaussian blur that keeps slopes up to the border. A wide blur is done on fewer cells."""
    size = [max(round(side / max(sigma / 3, 1)), 2) for side in values.shape[::-1]]
    small = cv2.resize(values.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    sigma = min(sigma, 3.0)
    pad = int(3 * sigma) + 1
    smooth = cv2.GaussianBlur(np.pad(small, pad, mode="reflect", reflect_type="odd"), (0, 0), sigma)
    return cv2.resize(smooth[pad:-pad, pad:-pad], values.shape[::-1])


def find_dem_artefacts(correction: Array, known: Array, dem: Array, cell_metres: float) -> Array:
    """Return the bumps of the input `dem` that the ground lacks, judging by its DTM `correction` where that is known.

    A DSM has buildings and woods averaged into it. Where the correction is seen to undo those bumps, it will do
    so under the roofs nearby too. The detail of contours is real, so none of it is taken.
    """
    detail = dem - blurred(dem, _DETAIL_METRES / cell_metres)
    near_cells = max(_NEAR_METRES / cell_metres, 1)
    undone, bumps = (layer - smooth_through(layer, known, near_cells) for layer in (-correction, detail))
    covariance, variance = (
        np.maximum(blurred(product, _DISTRICT_METRES / cell_metres) + 0.1 * product.mean(), 0)
        for product in (undone * bumps * known, bumps * bumps * known)
    )
    return np.minimum(covariance / (variance + 1e-6), 1) * detail
