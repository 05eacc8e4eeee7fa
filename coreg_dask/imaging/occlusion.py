"""What a camera cannot see of a surface."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.jit import compiled


def toward_camera(window: Window, lean: Array, metres: float) -> Window:
    """The window and all from where something could hide it, if that stands up to so many metres higher."""
    return Window.bounding([window, window.moved(*np.rint(-lean * max(metres, 0)))]).grown(1)


@compiled
def _down_the_rows(heights: Array, slips: Array, drop: Single, lines: Array) -> None:
    """Carry each column's line of sight from row to row. It moves one column on at the rows that have a slip."""
    width = heights.shape[1]
    sight, earlier = np.full(width + 1, -np.inf, np.float32), np.full(width + 1, -np.inf, np.float32)
    for row in range(heights.shape[0]):
        own, arriving, out, leaving = heights[row], earlier[1 - slips[row] :], lines[row], sight[1:]
        for col in range(width):
            out[col] = leaving[col] = max(arriving[col] - drop, own[col])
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
    slips = (np.floor(rows * slant) - np.floor((rows - 1) * slant)).astype(np.int64).clip(0, 1)
    lines = np.empty(window.shape, np.float32)
    _down_the_rows(np.ascontiguousarray(heights[::down, ::across]), slips, np.float32(1 / abs(lean[0])), lines)
    return lines[::down, ::across]
