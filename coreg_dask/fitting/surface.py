"""A height grid through contours and spot heights: a thin plate under tension, solved coarse to fine.

A triangulation leaves flat steps wherever a triangle's corners lie on one contour. A plate carries its
slope across each contour instead, and the tension keeps it from swinging where they are far apart. The slope
of a wall must not be carried on, or it digs a pit at its foot. So the tension rises wherever the bend is sharp.
"""

import cv2
import numpy as np

from coreg_dask.geometry import Array, Positions, Shape, compiled

_STIFF_METRES = 30.0  # the plate is stiff over shorter distances and a membrane over longer ones
_SHARP_BEND = 0.03  # change of slope per metre; hills have under half of it, a retaining wall's foot ten times more
_SHARPEST = 30  # at so many times that, the plate is all membrane
_GHOST = 2  # cells beyond the rim, as far as the stencil reaches


@compiled
def _bin(positions: Array, heights: Array, factor: int, bins: Array) -> None:
    """Add up in each cell's bin: the count of points, their heights, and their offsets from its centre."""
    for i in range(heights.size):
        y = (positions[0, i] + 0.5) / factor
        x = (positions[1, i] + 0.5) / factor
        if 0 <= y < bins.shape[0] and 0 <= x < bins.shape[1]:
            cell = bins[int(y), int(x)]
            cell[0] += 1
            cell[1] += heights[i]
            cell[2] += y % 1 - 0.5
            cell[3] += x % 1 - 0.5


@compiled
def _relax(z: Array, bins: Array, tensions: Array, sweeps: int) -> None:
    rows, cols = bins.shape[:2]
    for _ in range(sweeps):
        for ghost in range(_GHOST):
            z[ghost], z[-1 - ghost] = z[2 * _GHOST - 1 - ghost], z[-2 * _GHOST + ghost]
            z[:, ghost], z[:, -1 - ghost] = z[:, 2 * _GHOST - 1 - ghost], z[:, -2 * _GHOST + ghost]
        for row in range(rows):
            far_up = z[row]
            up = z[row + 1]
            here = z[row + 2]
            down = z[row + 3]
            far_down = z[row + 4]
            data = bins[row]
            for col in range(cols):
                c = col + _GHOST
                if data[col, 0]:  # move the points' mean along the slope to the cell's centre
                    tilt = (down[c] - up[c]) * data[col, 2] + (here[c + 1] - here[c - 1]) * data[col, 3]
                    here[c] = (data[col, 1] - tilt / 2) / data[col, 0]
                    continue
                near = up[c] + down[c] + here[c - 1] + here[c + 1] - 4 * here[c]
                diagonal = up[c - 1] + up[c + 1] + down[c - 1] + down[c + 1] - 4 * here[c]
                far = far_up[c] + far_down[c] + here[c - 2] + here[c + 2] - 4 * here[c]
                tension = tensions[row, col]
                gain = np.float32(1.3) / (20 + 4 * tension)  # over-relaxed Gauss-Seidel
                here[c] += gain * ((8 + tension) * near - 2 * diagonal - far)


def _tensions(surface: Array, cell_metres: float, sharp_bend: float) -> Array:
    """Return each cell's tension, from the curvature of the coarser level's `surface`."""
    bend = cv2.dilate(np.abs(cv2.Laplacian(surface, -1)), np.ones((3, 3), np.uint8)) / cell_metres**2
    return np.float32((cell_metres / _STIFF_METRES) ** 2) * (1 + np.minimum(bend / sharp_bend, _SHARPEST) ** 4)


def fit_surface(
    positions: Positions, heights: Array, shape: Shape, cell_metres: float, *, minds_walls: bool = True
) -> Array:
    """Return a grid of heights through points at array positions. Release 0.1.0's grids are without `minds_walls`."""
    base = float(np.mean(heights))  # float32 keeps millimetres only near zero
    surface: Array = np.zeros((1, 1), np.float32)
    for level in range(int(np.ceil(np.log2(max(shape)))), -1, -1):
        factor = 2**level
        rows, cols = (-(-size // factor) for size in shape)
        bins = np.zeros((rows, cols, 4), np.float32)
        _bin(positions, heights - base, factor, bins)
        surface = cv2.resize(surface, None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)[:rows, :cols]
        padded = np.pad(surface, _GHOST, mode="edge")
        tensions = _tensions(surface, cell_metres * factor, _SHARP_BEND if minds_walls else np.inf)
        _relax(padded, bins, tensions, min(10 * factor, 80))
        surface = np.ascontiguousarray(padded[_GHOST:-_GHOST, _GHOST:-_GHOST])
    return surface + np.float32(base)
