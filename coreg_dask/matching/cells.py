"""Sums of products over square cells, once per shift. Any larger window is a sum of cells."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.jit import compiled


@compiled
def _accumulate(
    first: Array, second: Array, top: int, bottom: int, down: int, across: int, left: int, sums: Array
) -> None:
    """Add first(x) · second(x + shift), for two channels, over a run of rows to each column's sum."""
    width = sums.size
    for row in range(top, bottom):
        a, b = (first[0, row, left : left + width], second[0, row + down, left + across : left + across + width])
        c, d = (first[1, row, left : left + width], second[1, row + down, left + across : left + across + width])
        for col in range(width):
            sums[col] += a[col] * b[col] + c[col] * d[col]


@compiled
def _add_cells(sums: Array, start: int, cell: int, out: Array) -> None:
    for index in range(out.size):
        columns, total = sums[start + index * cell : start + (index + 1) * cell], np.float32(0)
        for col in range(cell):
            total += columns[col]
        out[index] = total


@compiled
def _cell_sums(first: Array, second: Array, margin: int, cell: int, shifts: Array, forward: Array, back: Array) -> None:
    _, rows, cols = forward.shape
    reach = np.abs(shifts).max()
    chunk = max(256 // cell, 1)  # keeps both images' rows in the cache across all shifts
    for row in range(rows):
        top, bottom = margin + row * cell, margin + (row + 1) * cell
        for begin in range(0, cols, chunk):
            end = min(begin + chunk, cols)
            ahead = np.empty((end - begin) * cell + reach, np.float32)
            behind = np.empty_like(ahead)
            for index in range(len(shifts)):
                down, across = shifts[index]
                left = margin + begin * cell - max(across, 0)
                # The two directions share all products but those of the first and last few rows.
                shared_top, shared_bottom = top + max(-down, 0), bottom - max(down, 0)
                ahead[:] = 0
                _accumulate(first, second, shared_top, shared_bottom, down, across, left, ahead)
                for col in range(ahead.size):
                    behind[col] = ahead[col]
                _accumulate(first, second, top, shared_top, down, across, left, ahead)
                _accumulate(first, second, shared_bottom, bottom, down, across, left, ahead)
                _accumulate(first, second, top - down, shared_top, down, across, left, behind)
                _accumulate(first, second, shared_bottom, bottom - down, down, across, left, behind)
                _add_cells(ahead, max(across, 0), cell, forward[index, row, begin:end])
                _add_cells(behind, max(-across, 0), cell, back[index, row, begin:end])


def cell_sums(first: Array, second: Array, margin: int, cell: int, shifts: Array) -> tuple[Array, Array]:
    """Correlations (shift, row, col) of two-channel images, in cells that start `margin` pixels in.

    The first result moves each cell of `first` over `second`; the other moves each cell of `second`
    back over `first`. `margin` is at least twice the largest shift.
    """
    shape = (len(shifts), *((size - 2 * margin) // cell for size in first.shape[1:]))
    forward, back = np.empty(shape, np.float32), np.empty(shape, np.float32)
    _cell_sums(first, second, margin, cell, np.ascontiguousarray(shifts, np.int64), forward, back)
    return forward, back


def square_of_shifts(radius: int) -> Array:
    """Every (row, col) shift up to `radius`, row by row."""
    return np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
