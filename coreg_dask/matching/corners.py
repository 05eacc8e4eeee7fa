"""The operators of Zu (2015): band merge, XOR shift, F-test corners and window correlation."""

import cv2
import numpy as np

from coreg_dask.geometry import Array, Positions, Status
from coreg_dask.imaging.thresholds import otsu
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import correlate

F_THRESHOLD = 2.0  # it only rules out flat ground, since each bucket gives just its strongest corner
_MASK = 5  # side of the F-test's mask: two areas of 2 × 5 pixels, either side of the centre line
# 11 × 11 in 31 × 31, the odd size nearest the paper's 30 × 30
HALF_WINDOW = 5
HALF_SEARCH = 15
_LEAST_CORRELATION = 0.6  # below it, the windows share less than a third of their variance


def principal_weights(samples: Array) -> tuple[float, ...]:
    """Return the band weights of the first principal component of (band, ...) samples, signed to keep bright bright."""
    pixels = samples.reshape(len(samples), -1)
    pixels = pixels[:, np.isfinite(pixels).all(axis=0)]
    if len(pixels) == 1 or pixels.shape[1] < 2:
        return (1 / len(pixels),) * len(pixels)
    weights = np.linalg.eigh(np.cov(pixels))[1][:, -1]
    return tuple(float(w) for w in weights * (1 if weights.sum() >= 0 else -1))


def foreground(pixels: Array, threshold: float) -> Array:
    return cv2.dilate((pixels > threshold).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0


def xor_shift(reference: Array, sensed: Array) -> Array:
    """Return the shift at which the dilated Otsu masks differ least; `sensed` is larger by the reach all round.

    Zero if that is on the border of the search, as it is when the masks have nothing in common.
    """
    valid = [np.isfinite(image).astype(np.float32)[None] for image in (reference, sensed)]
    images = zip((reference, sensed), valid, strict=True)
    signs = [(2 * foreground(image, otsu(image)) - 1) * seen for image, seen in images]
    # With the masks as ±1, their mean product is 1 − 2 × the share of pixels where XOR is set.
    agreement = correlate(*signs) / np.maximum(correlate(*valid), 1)
    best = peaks.highest(agreement)
    return np.zeros(2) if peaks.on_border(agreement, best) else best - len(agreement) // 2


def f_test(pixels: Array) -> Array:
    """Return the smaller of F = N (μ1 − μ2)² / (v1 + v2) across a horizontal and across a vertical edge."""
    pixels = pixels.astype(float)
    along = np.full(_MASK, 1 / _MASK)
    before = np.r_[np.full(_MASK // 2, 1 / (_MASK // 2)), np.zeros(_MASK // 2 + 1)]
    values = []
    for turned in (False, True):
        kernels = [(side, along) if turned else (along, side) for side in (before, before[::-1].copy())]
        means = [cv2.sepFilter2D(pixels, -1, *kernel) for kernel in kernels]
        variances = sum(cv2.sepFilter2D(pixels**2, -1, *k) - mean**2 for k, mean in zip(kernels, means, strict=True))
        floor = 1e-9 * (means[0] ** 2 + means[1] ** 2) + 1e-30  # rounding, where both areas are flat
        values.append(2 * _MASK * (_MASK // 2) * (means[0] - means[1]) ** 2 / (np.abs(variances) + floor))
    return np.nan_to_num(np.minimum(*values))


def thinned_corners(strength: Array, bucket: int) -> Positions:
    """Return the strongest corner in each bucket that has one, so that they spread evenly."""
    rows, cols = (size // bucket for size in strength.shape)
    buckets = strength.reshape(rows, bucket, cols, bucket).transpose(1, 3, 0, 2)
    return (peaks.highest(buckets) + bucket * np.indices((rows, cols)))[:, buckets.max(axis=(0, 1)) > F_THRESHOLD]


def correlate_corner(reference: Array, sensed: Array, corner: Positions) -> tuple[Array, float, Status]:
    """Return the offset, correlation coefficient and status of a corner's best match near its position in `sensed`."""
    window, area = (
        image[corner[0] - half : corner[0] + half + 1, corner[1] - half : corner[1] + half + 1]
        for image, half in ((reference, HALF_WINDOW), (sensed, HALF_SEARCH))
    )
    if not (np.isfinite(window).all() and np.isfinite(area).all()):
        return np.zeros(2), 0.0, Status.MASKED
    surface = cv2.matchTemplate(area - area.mean(), window - window.mean(), cv2.TM_CCOEFF_NORMED)
    status = Status.BORDER_PEAK if peaks.on_border(surface, peaks.highest(surface)) else Status.KEPT
    best = float(surface.max())
    return peaks.subpixel_peak(surface), best, status if best >= _LEAST_CORRELATION else Status.WEAK_PEAK
