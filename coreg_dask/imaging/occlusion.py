"""What a camera cannot see of a surface."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.window import Window

_LINES = 5  # of sight across a pixel, so that one passes within a tenth of its centre
_WALL = np.float32(1.5)  # times the fall of a line of sight: clearly steeper than a slope that is only just hidden


def toward_camera(window: Window, lean: Array, metres: float) -> Window:
    """The window and all from where something could hide it, if that stands up to so many metres higher."""
    return Window.bounding([window, window.moved(*np.rint(-lean * max(metres, 0)))]).grown(1)


@compiled
def _down_the_rows(heights: Array, slips: Array, is_nearest: Array, drop: Single, lowest: Array) -> None:
    """Carry a line of sight for each column from row to row. They move one column on at the rows that have a slip."""
    width = heights.shape[1]
    sight, earlier = np.full(width + 1, -np.inf, np.float32), np.full(width + 1, -np.inf, np.float32)
    surface, wall, half = np.full(width + 1, -np.inf, np.float32), _WALL * drop, np.float32(0.5) * drop
    for row in range(heights.shape[0]):
        own, arriving, behind, leaving = heights[row], earlier[1 - slips[row] :], surface[1 - slips[row] :], sight[1:]
        for col in range(width):
            # A wall stands halfway between two pixels' centres.
            over_wall = behind[col] - half if behind[col] - own[col] > wall else own[col]
            leaving[col] = max(arriving[col] - drop, over_wall)
        for col in range(width):
            surface[col + 1] = own[col]
        if is_nearest[row]:
            out = lowest[row]
            for col in range(width):
                out[col] = leaving[col]
        sight, earlier = earlier, sight


def lowest_seen(heights: Array, window: Window, lean: Array) -> Array:
    """The lowest height above each pixel that the camera sees, if a metre of height moves a point by `lean` pixels.

    It is the surface's own height wherever nothing else in the window hides that.
    """
    if abs(lean[1]) > abs(lean[0]):
        turned = Window(window.left, window.top, window.width, window.height)
        return cv2.transpose(lowest_seen(cv2.transpose(heights), turned, lean[::-1]))
    if not lean[0]:
        return heights
    down, across = np.where(lean < 0, -1, 1)
    # By the rows' own numbers, so that the lines of sight do not depend on the window.
    rows, slant = down * np.arange(window.top, window.bottom)[::down], abs(lean[1] / lean[0])
    here, before = (np.rint(own * slant * _LINES).astype(np.int64) for own in (rows, rows - 1))
    heights, lowest = np.ascontiguousarray(heights[::down, ::across]), np.empty(window.shape, np.float32)
    for line in range(_LINES):
        slips, is_nearest = (here + line) // _LINES - (before + line) // _LINES, (here + line) % _LINES == _LINES // 2
        _down_the_rows(heights, slips, is_nearest, np.float32(1 / abs(lean[0])), lowest)
    return lowest[::down, ::across]
