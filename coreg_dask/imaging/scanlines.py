"""Which pixels have their centres in a polygon. OpenCV would add half a pixel all round, and GDAL is slow on many."""

import math

import numpy as np

from coreg_dask.geometry import Array, Polygons, Window, compiled


@compiled
def _crossings(edges: Array, top: int, bottom: int, rows: Array, cols: Array, of_edge: Array) -> None:
    count = 0
    for edge in range(len(edges)):
        start_row = edges[edge, 0, 0]
        start_col = edges[edge, 0, 1]
        end_row = edges[edge, 1, 0]
        end_col = edges[edge, 1, 1]
        for row in range(max(math.ceil(min(start_row, end_row)), top), min(math.ceil(max(start_row, end_row)), bottom)):
            col = start_col + (end_col - start_col) * (row - start_row) / (end_row - start_row)
            rows[count] = row
            cols[count] = math.ceil(col)
            of_edge[count] = edge
            count += 1


def runs(polygons: Polygons, window: Window) -> Array:
    """Return the runs of pixels within the window as (4, n): polygon, row, first column and column after the last.

    They come polygon by polygon, and count from the window's corner.
    """
    spans = np.clip(np.ceil(polygons.edges[..., 0]), window.top, window.bottom)
    rows, cols, of_edge = np.empty((3, int(np.abs(spans[:, 1] - spans[:, 0]).sum())), np.int64)
    _crossings(polygons.edges, window.top, window.bottom, rows, cols, of_edge)
    owners = polygons.owners[of_edge]
    rows = rows - window.top
    cols = np.clip(cols - window.left, 0, window.width)
    order = np.argsort((owners * window.height + rows) * (window.width + 1) + cols)
    entering = order[::2]
    leaving = order[1::2]
    return np.stack([owners[entering], rows[entering], cols[entering], cols[leaving]])


@compiled
def _raise_runs(stretches: Array, levels: Array, heights: Array, is_off_terrain: Array) -> None:
    for run in range(stretches.shape[1]):
        level = levels[stretches[0, run]]
        row = stretches[1, run]
        for col in range(stretches[2, run], stretches[3, run]):
            # On a slope, the ground may stand higher than a low roof. The roof is what the images show.
            if level > heights[row, col] or not is_off_terrain[row, col]:
                heights[row, col] = level
                is_off_terrain[row, col] = True


def raise_polygons(polygons: Polygons, levels: Array, heights: Array, window: Window) -> Array:
    """Set the window's `heights` to each polygon's level, the highest where they overlap; return the pixels set."""
    is_off_terrain = np.zeros(window.shape, bool)
    _raise_runs(runs(polygons, window), levels.astype(np.float32), heights, is_off_terrain)
    return is_off_terrain


@compiled
def _raise_lines(lines: Array, levels: Array, heights: Array) -> None:
    for line in range(len(lines)):
        row = lines[line, 0, 0]
        col = lines[line, 0, 1]
        down = lines[line, 1, 0] - row
        across = lines[line, 1, 1] - col
        steps = max(abs(down), abs(across), 1.0)
        for step in range(int(steps) + 1):
            y = int(np.rint(row + down * step / steps))
            x = int(np.rint(col + across * step / steps))
            if 0 <= y < heights.shape[0] and 0 <= x < heights.shape[1]:
                heights[y, x] = max(heights[y, x], levels[line])


def raise_outlines(polygons: Polygons, levels: Array, heights: Array, window: Window) -> None:
    """Raise `heights` to at least each polygon's level, along lines between the pixels that its corners lie in."""
    _raise_lines(np.rint(polygons.edges - window.origin), levels[polygons.owners], heights)
