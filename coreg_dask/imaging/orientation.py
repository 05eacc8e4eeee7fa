"""Gradient directions, which survive changes of season, band and illumination.

With g the gradient as a complex number, the four features are the two parts of g / √(|g|² + e²), which
keep an edge's polarity, and the two parts of its square, which ignore reversed contrast. e² follows the
contrast around each pixel and in the scene, so that haze is lifted and flat ground is muted.
"""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.imaging.jit import compiled

SIGNED, SQUARED = slice(0, 2), slice(2, 4)
GRADIENT_HALO = 2
_NEIGHBOURHOOD = 15
HALO = GRADIENT_HALO + _NEIGHBOURHOOD // 2
_LOCAL_SHARE, _SCENE_SHARE = 0.6, 0.15
_SMOOTH = np.array([0.11, 0.78, 0.11], np.float32)  # a Gaussian of half a pixel
_DERIVE = np.convolve(_SMOOTH, [-0.5, 0, 0.5]).astype(np.float32)
_ZERO = np.float32(0)


def gradient(pixels: Array) -> tuple[Array, Array]:
    """Derivatives down and across a float32 image; NaN beside nodata."""
    return cv2.sepFilter2D(pixels, -1, _SMOOTH, _DERIVE), cv2.sepFilter2D(pixels, -1, _DERIVE, _SMOOTH)


def typical_power(powers: Array) -> float:
    """The median of squared gradient magnitudes, leaving out nodata and saturation."""
    usable = powers[powers > 0]
    return float(np.median(usable)) if usable.size else 1.0


@compiled
def _power(down: Array, across: Array, valid: Array, power: Array) -> None:
    for i in range(power.size):
        power[i] = down[i] * down[i] + across[i] * across[i] if valid[i] else _ZERO


@compiled
def _normalise(down: Array, across: Array, valid: Array, local: Array, floor: Single, features: Array) -> None:
    first, second, third, fourth = features[0], features[1], features[2], features[3]
    for i in range(down.size):
        y, x = (down[i] if valid[i] else _ZERO), (across[i] if valid[i] else _ZERO)
        scale = np.float32(1) / np.sqrt(x * x + y * y + floor + np.float32(_LOCAL_SHARE) * abs(local[i]))
        y, x = y * scale, x * scale
        first[i], second[i], third[i], fourth[i] = y, x, x * x - y * y, (x + x) * y


def _features(down: Array, across: Array, valid: Array, scene_power: float) -> Array:
    power, features = np.empty_like(down), np.empty((4, *down.shape), np.float32)
    flat = down.ravel(), across.ravel(), valid.ravel()
    _power(*flat, power.ravel())
    local = cv2.blur(power, (_NEIGHBOURHOOD, _NEIGHBOURHOOD))
    _normalise(*flat, local.ravel(), np.float32(_SCENE_SHARE * scene_power + 1e-30), features.reshape(4, -1))
    return features


def orientation(pixels: Array) -> tuple[Array, Array]:
    """Features (4, row, col) of a whole small image, zero at nodata, and where they are valid."""
    down, across = gradient(pixels)
    power = down * down + across * across
    valid = np.isfinite(power)
    return _features(down, across, valid, typical_power(power[::2, ::2])), valid


def orientation_pair(first: Array, second: Array, powers: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Features of two windows, zero wherever either has no data, and where both are valid."""
    one, two = gradient(first), gradient(second)
    valid = np.isfinite(one[0]) & np.isfinite(one[1]) & np.isfinite(two[0]) & np.isfinite(two[1])
    return _features(*one, valid, powers[0]), _features(*two, valid, powers[1]), valid
