"""Which pixels have their centres in a polygon. OpenCV would add half a pixel all round, and GDAL is slow on many."""

from __future__ import annotations

import math

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.window import Window


@compiled
def _crossings(edges: Array, top: int, bottom: int, rows: Array, cols: Array, of_edge: Array) -> None:
    count = 0
    for edge in range(len(edges)):
        start_row, start_col, end_row, end_col = (
            edges[edge, 0, 0],
            edges[edge, 0, 1],
            edges[edge, 1, 0],
            edges[edge, 1, 1],
        )
        for row in range(max(math.ceil(min(start_row, end_row)), top), min(math.ceil(max(start_row, end_row)), bottom)):
            col = start_col + (end_col - start_col) * (row - start_row) / (end_row - start_row)
            rows[count], cols[count], of_edge[count] = row, math.ceil(col), edge
            count += 1


def runs(polygons: Polygons, window: Window) -> Array:
    """(4, n): the polygon, row, first column and column after the last, of each stretch of pixels within the window.

    They come polygon by polygon, and count from the window's corner.
    """
    spans = np.clip(np.ceil(polygons.edges[..., 0]), window.top, window.bottom)
    rows, cols, of_edge = np.empty((3, int(np.abs(spans[:, 1] - spans[:, 0]).sum())), np.int64)
    _crossings(polygons.edges, window.top, window.bottom, rows, cols, of_edge)
    owners, rows, cols = polygons.owners[of_edge], rows - window.top, np.clip(cols - window.left, 0, window.width)
    order = np.argsort((owners * window.height + rows) * (window.width + 1) + cols)
    entering, leaving = order[::2], order[1::2]
    return np.stack([owners[entering], rows[entering], cols[entering], cols[leaving]])


@compiled
def _raise_runs(stretches: Array, levels: Array, heights: Array, is_raised: Array) -> None:
    for run in range(stretches.shape[1]):
        level, row = levels[stretches[0, run]], stretches[1, run]
        for col in range(stretches[2, run], stretches[3, run]):
            # On a slope, the ground may stand higher than a low roof. The roof is what the images show.
            if level > heights[row, col] or not is_raised[row, col]:
                heights[row, col], is_raised[row, col] = level, True


def raise_polygons(polygons: Polygons, levels: Array, heights: Array, window: Window) -> Array:
    """Set the `heights` of the window to each polygon's level, the highest where they overlap. Returns where."""
    is_raised = np.zeros(window.shape, bool)
    _raise_runs(runs(polygons, window), levels.astype(np.float32), heights, is_raised)
    return is_raised


@compiled
def _raise_lines(lines: Array, levels: Array, heights: Array) -> None:
    for line in range(len(lines)):
        row, col = lines[line, 0, 0], lines[line, 0, 1]
        down, across = lines[line, 1, 0] - row, lines[line, 1, 1] - col
        steps = max(abs(down), abs(across), 1.0)
        for step in range(int(steps) + 1):
            y, x = int(np.rint(row + down * step / steps)), int(np.rint(col + across * step / steps))
            if 0 <= y < heights.shape[0] and 0 <= x < heights.shape[1]:
                heights[y, x] = max(heights[y, x], levels[line])


def raise_outlines(polygons: Polygons, levels: Array, heights: Array, window: Window) -> None:
    """To at least each polygon's level, along a line between the pixels that its corners lie in."""
    _raise_lines(np.rint(polygons.edges - window.origin), levels[polygons.owners], heights)
