"""Thin edges of an image, and of a map drawn into it.

An edge image has three channels: 1 on an edge, and there the cosine and sine of twice its normal's angle.
"""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Shape, Single
from coreg_dask.geometry.jit import compiled

CANNY_HALO = 5  # the reach of its blur, its gradient and its thinning
_STRONG_QUANTILE = 0.75  # thresholds follow each window's own contrast, so haze costs no edges
_STRONG = 400  # the strong threshold after scaling to int16; leaves room for edges 80 times stronger


def canny(pixels: Array, least_length: int = 0) -> Array:
    """Canny edges of a 2D float array, with thresholds from its own gradients; none beside nodata."""
    smooth = cv2.GaussianBlur(pixels, (7, 7), 1.0)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, *order) for order in ((1, 0), (0, 1)))
    sample = np.hypot(across[::5, ::5], down[::5, ::5])
    sample = sample[sample > 0]
    if not sample.size:
        return np.zeros((3, *pixels.shape), np.float32)
    gain = np.float32(_STRONG / np.quantile(sample, _STRONG_QUANTILE))
    steps = np.empty((2, *pixels.shape), np.int16)
    _to_int16(across.ravel(), down.ravel(), gain, steps.reshape(2, -1))
    found = cv2.Canny(steps[0], steps[1], _STRONG / 2, _STRONG, L2gradient=True)
    if least_length:
        _, labels, statistics, _ = cv2.connectedComponentsWithStats(found, connectivity=8)
        found[(statistics[:, cv2.CC_STAT_AREA] < least_length)[labels]] = 0
    edges = np.empty((3, *pixels.shape), np.float32)
    _with_directions(found.ravel(), steps.reshape(2, -1), edges.reshape(3, -1))
    return edges


@compiled
def _to_int16(across: Array, down: Array, gain: Single, steps: Array) -> None:
    limit = np.float32(23_000)  # the squares of both must fit in 32 bits
    for i in range(across.size):
        x, y = across[i] * gain, down[i] * gain
        valid = (x == x) & (y == y)
        steps[0, i] = np.rint(min(max(x, -limit), limit)) if valid else 0
        steps[1, i] = np.rint(min(max(y, -limit), limit)) if valid else 0


@compiled
def _with_directions(found: Array, steps: Array, edges: Array) -> None:
    for i in range(found.size):
        x, y = np.float32(steps[0, i]), np.float32(steps[1, i])
        on = np.float32(1 if found[i] else 0)
        scale = on / (x * x + y * y + np.float32(1e-6))
        edges[0, i], edges[1, i], edges[2, i] = on, (x * x - y * y) * scale, np.float32(2) * x * y * scale


@compiled
def _draw(ends: Array, edges: Array) -> None:
    _, height, width = edges.shape
    for segment in ends:
        row, col = segment[0, 0], segment[0, 1]
        down, across = segment[1, 0] - row, segment[1, 1] - col
        length = max(abs(down), abs(across))
        if not 0 < length < 1e5:
            continue
        steps, norm = int(np.ceil(length)), down * down + across * across
        values = (1.0, (down * down - across * across) / norm, -2 * down * across / norm)
        for step in range(steps):
            y, x = row + down * (step + 0.5) / steps, col + across * (step + 0.5) / steps
            if 0 <= y < height - 1 and 0 <= x < width - 1:
                for r in range(int(y), int(y) + 2):
                    for c in range(int(x), int(x) + 2):
                        weight = (1 - abs(y - r)) * (1 - abs(x - c)) * length / steps
                        for channel in range(3):
                            edges[channel, r, c] += weight * values[channel]


def draw_segments(ends: Array, shape: Shape) -> Array:
    """(n, 2, 2) segments of (row, col), anti-aliased so that rounding adds no bias."""
    edges = np.zeros((3, *shape), np.float32)
    _draw(np.ascontiguousarray(ends, float), edges)
    edges /= np.maximum(edges[0], 1)  # a wall that two buildings share is still one edge
    return edges
