"""What a camera cannot see of a surface."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled, compiled_in_place
from coreg_dask.geometry.window import Window

_LINES = 5  # of sight across a pixel, so that one passes within a tenth of its centre
_WALL = np.float32(1.5)  # times the fall of a line of sight: clearly steeper than a slope that is only just hidden

Way = tuple[int, int]  # the signs of a lean


def _turned(window: Window) -> Window:
    return Window(window.left, window.top, window.width, window.height)


def toward_camera(window: Window, lean: Array, metres: float) -> Window:
    """The window and all from where something could hide it, if that stands up to so many metres higher."""
    return Window.bounding([window, window.moved(*np.rint(-lean * max(metres, 0)))]).grown(1)


@compiled_in_place
def _over_walls(own: Array, behind: Array, drop: Single, out: Array) -> None:
    """The lowest that a line of sight can be, if it comes from `behind`. A wall stands halfway between two centres."""
    wall, half = _WALL * drop, np.float32(0.5) * drop
    for col in range(out.size):
        out[col] = behind[col] - half if behind[col] - own[col] > wall else own[col]


@compiled
def _along_the_rows(heights: Array, slips: Array, nearest: Array, way: Way, drop: Single, lowest: Array) -> None:
    """Carry some lines of sight for each column from row to row, which may be upward.

    At a row where a line has a slip, it moves one column sideways. Its heights stay where they are in their
    array, and the columns move along that.
    """
    (height, width), lines, (down, side) = heights.shape, len(slips), way
    sights, surface = np.full((lines, width + height), -np.inf, np.float32), np.full(width + 2, -np.inf, np.float32)
    starts, floors = np.full(lines, height if side > 0 else 0), np.empty((2, width), np.float32)
    for row in range(height):
        at = row if down > 0 else height - 1 - row
        own, out = heights[at], lowest[at]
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
        return cv2.transpose(lowest_seen(cv2.transpose(heights), _turned(window), lean[::-1], lines))
    if not lean[0]:
        return heights
    down, across = np.where(lean < 0, -1, 1)
    # By the rows' own numbers, so that the lines of sight do not depend on the window.
    rows, slant = down * np.arange(window.top, window.bottom)[::down], abs(lean[1] / lean[0])
    here, before = (np.rint(own * slant * lines).astype(np.int64) for own in (rows, rows - 1))
    each, lowest = np.arange(lines)[:, None], np.empty(window.shape, np.float32)
    slips, nearest = (here + each) // lines - (before + each) // lines, (lines // 2 - here) % lines
    way, drop = (int(down), int(across)), np.float32(1 / abs(lean[0]))
    _along_the_rows(np.ascontiguousarray(heights), slips, nearest, way, drop, lowest)
    return lowest


@compiled_in_place
def _lie_deeper(heights: Array, lowest: Array, metres: Single, out: Array) -> None:
    for i in range(out.size):
        out[i] = lowest[i] - heights[i] > metres


def hidden_pixels(heights: Array, window: Window, lean: Array, metres: float) -> Array:
    """Those that lie so far below their `lowest_seen`."""
    if abs(lean[1]) > abs(lean[0]):  # flags are quicker to turn back than heights
        turned = hidden_pixels(cv2.transpose(heights), _turned(window), lean[::-1], metres)
        return cv2.transpose(turned.view(np.uint8)).view(bool)
    heights, hidden = np.ascontiguousarray(heights), np.empty(window.shape, bool)
    _lie_deeper(heights.ravel(), lowest_seen(heights, window, lean).ravel(), np.float32(metres), hidden.ravel())
    return hidden


def are_seen(heights: Array, window: Window, leans: Array, pixels: Array, levels: Array) -> Array:
    """(camera, n): which of the (2, n) pixels are in sight at these levels, to within half a pixel sideways."""
    rows, cols = pixels - window.origin[:, None]
    turned = _turned(window)
    ways = (heights, window, rows * window.width + cols), (cv2.transpose(heights), turned, cols * window.height + rows)
    seen = np.empty((len(leans), len(levels)), bool)
    for lean, own in zip(leans, seen, strict=True):
        is_sideways = abs(lean[1]) > abs(lean[0])
        surface, area, places = ways[int(is_sideways)]
        own[:] = lowest_seen(surface, area, lean[::-1] if is_sideways else lean, lines=1).take(places) <= levels
    return seen
