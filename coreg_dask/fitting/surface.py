"""A height grid through contours and spot heights: a thin plate under tension, solved coarse to fine.

A triangulation leaves flat steps wherever a triangle's corners lie on one contour. A plate carries its
slope across each contour instead, and the tension keeps it from swinging where they are far apart.
"""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape, Single
from coreg_dask.imaging.jit import compiled

_STIFF_METRES = 30.0  # the plate is stiff over shorter distances and a membrane over longer ones
_GHOST = 2  # cells beyond the rim, as far as the stencil reaches


@compiled
def _bin(positions: Array, heights: Array, factor: int, bins: Array) -> None:
    """Per cell: the count, and the sums of height and of the offsets from its centre."""
    for i in range(heights.size):
        y, x = (positions[0, i] + 0.5) / factor, (positions[1, i] + 0.5) / factor
        if 0 <= y < bins.shape[0] and 0 <= x < bins.shape[1]:
            cell = bins[int(y), int(x)]
            cell[0] += 1
            cell[1] += heights[i]
            cell[2] += y % 1 - 0.5
            cell[3] += x % 1 - 0.5


@compiled
def _relax(z: Array, bins: Array, tension: Single, sweeps: int) -> None:
    rows, cols = bins.shape[:2]
    gain = np.float32(1.3 / (20 + 4 * tension))  # over-relaxed Gauss-Seidel
    for _ in range(sweeps):
        for ghost in range(_GHOST):
            z[ghost], z[-1 - ghost] = z[2 * _GHOST - 1 - ghost], z[-2 * _GHOST + ghost]
            z[:, ghost], z[:, -1 - ghost] = z[:, 2 * _GHOST - 1 - ghost], z[:, -2 * _GHOST + ghost]
        for row in range(rows):
            far_up, up, here, down, far_down, data = (z[row], z[row + 1], z[row + 2], z[row + 3], z[row + 4], bins[row])
            for col in range(cols):
                c = col + _GHOST
                if data[col, 0]:  # move the points' mean along the slope to the cell's centre
                    tilt = (down[c] - up[c]) * data[col, 2] + (here[c + 1] - here[c - 1]) * data[col, 3]
                    here[c] = (data[col, 1] - tilt / 2) / data[col, 0]
                    continue
                near = up[c] + down[c] + here[c - 1] + here[c + 1] - 4 * here[c]
                diagonal = up[c - 1] + up[c + 1] + down[c - 1] + down[c + 1] - 4 * here[c]
                far = far_up[c] + far_down[c] + here[c - 2] + here[c + 2] - 4 * here[c]
                here[c] += gain * ((8 + tension) * near - 2 * diagonal - far)


def fit_surface(positions: Positions, heights: Array, shape: Shape, cell_metres: float) -> Array:
    """Heights on a grid of `shape`, from scattered points at array positions."""
    base = float(np.mean(heights))  # float32 keeps millimetres only near zero
    surface: Array = np.zeros((1, 1), np.float32)
    for level in range(int(np.ceil(np.log2(max(shape)))), -1, -1):
        factor = 2**level
        rows, cols = (-(-size // factor) for size in shape)
        bins = np.zeros((rows, cols, 4), np.float32)
        _bin(positions, heights - base, factor, bins)
        surface = cv2.resize(surface, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)[:rows, :cols]
        padded = np.pad(surface, _GHOST, mode="edge")
        _relax(padded, bins, np.float32((cell_metres * factor / _STIFF_METRES) ** 2), min(10 * factor, 80))
        surface = np.ascontiguousarray(padded[_GHOST:-_GHOST, _GHOST:-_GHOST])
    return surface + np.float32(base)
