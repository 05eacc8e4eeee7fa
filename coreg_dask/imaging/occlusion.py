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
def _over_walls(own: Array, behind: Array, drop: Single, out: Array) -> None:
    """The lowest that a line of sight can be, if it comes from `behind`. A wall stands halfway between two centres."""
    wall, half = _WALL * drop, np.float32(0.5) * drop
    for col in range(out.size):
        out[col] = behind[col] - half if behind[col] - own[col] > wall else own[col]


@compiled
def _down_the_rows(heights: Array, slips: Array, nearest: Array, side: int, drop: Single, lowest: Array) -> None:
    """Carry some lines of sight for each column from row to row.

    At a row where a line has a slip, it moves one column to that `side`. Its heights stay where they are in their
    array, and the columns move along that.
    """
    (height, width), lines = heights.shape, len(slips)
    sights, surface = np.full((lines, width + height), -np.inf, np.float32), np.full(width + 2, -np.inf, np.float32)
    starts, floors = np.full(lines, height if side > 0 else 0), np.empty((2, width), np.float32)
    for row in range(height):
        own, out = heights[row], lowest[row]
        _over_walls(own, surface[1:], drop, floors[0])
        _over_walls(own, surface[1 - side :], drop, floors[1])
        for col in range(width):
            surface[col + 1] = own[col]
        for line in range(lines):
            starts[line] -= side * slips[line, row]
            sight, floor = sights[line, starts[line] :], floors[slips[line, row]]
            for col in range(width):
                sight[col] = max(sight[col] - drop, floor[col])
        sight = sights[nearest[row], starts[nearest[row]] :]
        for col in range(width):
            out[col] = sight[col]


def lowest_seen(heights: Array, window: Window, lean: Array, lines: int = _LINES) -> Array:
    """The lowest height above each pixel that the camera sees, if a metre of height moves a point by `lean` pixels.

    It is the surface's own height wherever nothing else in the window hides that.
    """
    if abs(lean[1]) > abs(lean[0]):
        turned = Window(window.left, window.top, window.width, window.height)
        return cv2.transpose(lowest_seen(cv2.transpose(heights), turned, lean[::-1], lines))
    if not lean[0]:
        return heights
    down, across = np.where(lean < 0, -1, 1)
    # By the rows' own numbers, so that the lines of sight do not depend on the window.
    rows, slant = down * np.arange(window.top, window.bottom)[::down], abs(lean[1] / lean[0])
    here, before = (np.rint(own * slant * lines).astype(np.int64) for own in (rows, rows - 1))
    each, lowest = np.arange(lines)[:, None], np.empty(window.shape, np.float32)
    slips, nearest = (here + each) // lines - (before + each) // lines, (lines // 2 - here) % lines
    heights = np.ascontiguousarray(heights) if down > 0 else cv2.flip(heights, 0)
    _down_the_rows(heights, slips, nearest, int(across), np.float32(1 / abs(lean[0])), lowest)
    return lowest if down > 0 else cv2.flip(lowest, 0, lowest)


def are_seen(heights: Array, window: Window, leans: Array, pixels: Array, levels: Array) -> Array:
    """(camera, n): which of the (2, n) pixels are in sight at these levels, to within half a pixel sideways."""
    rows, cols = pixels - window.origin[:, None]
    turned = Window(window.left, window.top, window.width, window.height)
    ways = (heights, window, rows * window.width + cols), (cv2.transpose(heights), turned, cols * window.height + rows)
    seen = np.empty((len(leans), len(levels)), bool)
    for lean, own in zip(leans, seen, strict=True):
        is_sideways = abs(lean[1]) > abs(lean[0])
        surface, area, places = ways[int(is_sideways)]
        own[:] = lowest_seen(surface, area, lean[::-1] if is_sideways else lean, lines=1).take(places) <= levels
    return seen
