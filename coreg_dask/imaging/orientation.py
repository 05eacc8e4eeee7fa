"""Gradient directions, which survive changes of season, band and illumination.

With g the gradient as a complex number, the four features are the two parts of g / √(|g|² + e²), which
keep an edge's polarity, and the two parts of its square, which ignore reversed contrast. e² follows the
contrast around each pixel and in the scene, so that haze is lifted and flat ground is muted.
"""

import cv2
import numpy as np

from coreg_dask.geometry import Array, Single, compiled, compiled_in_place

SIGNED = slice(0, 2)
SQUARED = slice(2, 4)
GRADIENT_HALO = 2  # the reach of the gradient's filter
_REACH = 7  # of the neighbourhood whose contrast counts
HALO = GRADIENT_HALO + _REACH
# its 15 pixels are summed as five threes, of which a ring keeps the last few rows
_THREES = 5
_RING = 16
_LOCAL_GAIN = np.float32(0.6 / (2 * _REACH + 1) ** 2)
_SCENE_SHARE = 0.15
_SMOOTH = np.array([0.11, 0.78, 0.11], np.float32)  # a Gaussian of half a pixel
_DERIVE = np.convolve(_SMOOTH, [-0.5, 0, 0.5]).astype(np.float32)
_SIDE, _MIDDLE, _NEAR, _FAR = *_SMOOTH[:2], *_DERIVE[3:]
_ZERO = np.float32(0)


def gradient(pixels: Array) -> tuple[Array, Array]:
    """Return the derivatives down and across a float32 image; NaN beside nodata."""
    return cv2.sepFilter2D(pixels, -1, _SMOOTH, _DERIVE), cv2.sepFilter2D(pixels, -1, _DERIVE, _SMOOTH)


def typical_power(powers: Array) -> float:
    """Return the median of squared gradient magnitudes, leaving out nodata and saturation."""
    usable = powers[powers > 0]
    return float(np.median(usable)) if usable.size else 1.0


@compiled_in_place
def gradient_row(pixels: Array, row: int, lines: Array, down: Array, across: Array) -> None:
    """Compute one row of `gradient`, but for two columns at each end. `pixels` may be a ring of the latest rows."""
    smooth = lines[0]
    slope = lines[1]
    kept = len(pixels)
    a = pixels[(row - 2) % kept]
    b = pixels[(row - 1) % kept]
    c = pixels[row % kept]
    d = pixels[(row + 1) % kept]
    e = pixels[(row + 2) % kept]
    for i in range(smooth.size):
        smooth[i] = _SIDE * (b[i] + d[i]) + _MIDDLE * c[i]
        slope[i] = _FAR * (e[i] - a[i]) + _NEAR * (d[i] - b[i]) + _ZERO * c[i]  # NaN at nodata itself
    for i in range(smooth.size - 4):
        down[i + 2] = _SIDE * (slope[i + 1] + slope[i + 3]) + _MIDDLE * slope[i + 2]
        across[i + 2] = _FAR * (smooth[i + 4] - smooth[i]) + _NEAR * (smooth[i + 3] - smooth[i + 1])


@compiled_in_place
def _power_row(raw: Array, down: Array, across: Array, valid: Array, lines: Array, boxed: Array) -> None:
    """Clear the `raw` gradient beside nodata, and sum its power along the row.

    Not in place: that would become masked stores, which some processors take ten times as long for.
    """
    raw_down = raw[0]
    raw_across = raw[1]
    power = lines[0]
    threes = lines[1]
    for i in range(power.size):
        y = raw_down[i]
        x = raw_across[i]
        known = (y == y) & (x == x)
        y = y if known else _ZERO
        x = x if known else _ZERO
        down[i] = y
        across[i] = x
        valid[i] = known
        power[i] = y * y + x * x
    for i in range(power.size - 2):
        threes[i] = power[i] + power[i + 1] + power[i + 2]
    for i in range(power.size - 2 * _REACH):
        total = _ZERO
        for step in range(_THREES):
            total += threes[i + 3 * step]
        boxed[i + _REACH] = total


@compiled
def _normalise_row(threes: Array, row: int, floor: Single, scale: Array, features: Array) -> None:
    """Turn one row's gradients into features. `threes` is a ring of power in three-row boxes, by their last row."""
    down = features[0, row]
    across = features[1, row]
    cosine = features[2, row]
    sine = features[3, row]
    flat = threes.ravel()
    width = np.uintp(scale.size)
    first = row - _REACH + 2
    a = (first % _RING) * scale.size
    b = (first + 3) % _RING * scale.size
    c = (first + 6) % _RING * scale.size
    d = (first + 9) % _RING * scale.size
    e = (first + 12) % _RING * scale.size
    for i in range(width):
        total = flat[np.uintp(a) + i] + flat[np.uintp(b) + i] + flat[np.uintp(c) + i]
        scale[i] = floor + _LOCAL_GAIN * (total + flat[np.uintp(d) + i] + flat[np.uintp(e) + i])
    for i in range(width):
        y = down[i]
        x = across[i]
        gain = np.float32(1) / np.sqrt(x * x + y * y + scale[i])
        y = y * gain
        x = x * gain
        down[i] = y
        across[i] = x
        cosine[i] = x * x - y * y
        sine[i] = (x + x) * y


@compiled
def orientation_with_halo(pixels: Array, scene_power: float) -> tuple[Array, Array]:
    """Return features and validity, right from `HALO` inward. Each row is finished while it is still in the cache."""
    height, width = pixels.shape
    floor = np.float32(_SCENE_SHARE * scene_power + 1e-30)
    features = np.empty((4, height, width), np.float32)
    valid = np.zeros((height, width), np.bool_)
    for channel in range(4):
        features[channel, :HALO] = 0
        features[channel, -HALO:] = 0
    lines = np.zeros((2, width), np.float32)
    raw = np.zeros((2, width), np.float32)
    boxed = np.zeros((3, width), np.float32)
    threes = np.zeros((_RING, width), np.float32)
    for row in range(GRADIENT_HALO, height - GRADIENT_HALO):
        gradient_row(pixels, row, lines, raw[0], raw[1])
        _power_row(raw, features[0, row], features[1, row], valid[row], lines, boxed[row % 3])
        a = boxed[(row + 1) % 3]
        b = boxed[(row + 2) % 3]
        c = boxed[row % 3]
        total = threes[row % _RING]
        for i in range(width):
            total[i] = a[i] + b[i] + c[i]
        if row - _REACH >= HALO:
            _normalise_row(threes, row - _REACH, floor, lines[0], features)
    return features, valid


def orientation(pixels: Array) -> tuple[Array, Array]:
    """Return the (4, row, col) features of a whole small image, zero at nodata, and where they are valid."""
    down, across = (derivative[::2, ::2] for derivative in gradient(pixels))
    mirrored = cv2.copyMakeBorder(pixels, HALO, HALO, HALO, HALO, cv2.BORDER_REFLECT_101)
    features, valid = orientation_with_halo(
        mirrored.astype(np.float32, copy=False), typical_power(down * down + across * across)
    )
    return features[:, HALO:-HALO, HALO:-HALO], valid[HALO:-HALO, HALO:-HALO]


@compiled
def _with_common_nodata(first: Array, second: Array) -> Array:
    both = np.empty((2, *first.shape), np.float32)
    for row in range(len(first)):
        a = first[row]
        b = second[row]
        one = both[0, row]
        two = both[1, row]
        for i in range(a.size):
            one[i] = a[i] + _ZERO * b[i]
            two[i] = b[i] + _ZERO * a[i]
    return both


def orientation_pair(first: Array, second: Array, powers: tuple[float, float]) -> tuple[Array, Array, Array]:
    """Return the features of two windows with a `HALO`, zero where either has no data, and where both are valid."""
    first, second = _with_common_nodata(*(np.ascontiguousarray(pixels, np.float32) for pixels in (first, second)))
    one, valid = orientation_with_halo(first, float(powers[0]))
    two, _ = orientation_with_halo(second, float(powers[1]))
    return one, two, valid
