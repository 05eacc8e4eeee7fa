"""Sums of products over square cells, once per shift. Any larger window is a sum of cells.

The loops index flat arrays with unsigned integers: slices would cost a reference count each, and signed
indexes a test for wrapping, which together take longer than the arithmetic.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.jit import compiled

_CHUNK_PIXELS = 512  # keeps both images' rows in the cache across all shifts


@compiled
def _accumulate(one: Array, two: Array, start: int, moved: int, rows: int, stride: int, sums: Array) -> None:
    """Add one(x) · two(x + moved), for both channels, over a run of rows to each column's sum."""
    plane, line, width = np.uintp(one.size // 2), np.uintp(stride), np.uintp(sums.size)
    for row in range(0, rows - 1, 2):  # two at a time halve the traffic to the sums
        a, b = np.uintp(start + row * stride), np.uintp(start + row * stride + moved)
        for col in range(width):
            i, j = a + col, b + col
            upper = one[i] * two[j] + one[i + plane] * two[j + plane]
            sums[col] += upper + one[i + line] * two[j + line] + one[i + line + plane] * two[j + line + plane]
    if rows % 2:
        a, b = np.uintp(start + (rows - 1) * stride), np.uintp(start + (rows - 1) * stride + moved)
        for col in range(width):
            sums[col] += one[a + col] * two[b + col] + one[a + col + plane] * two[b + col + plane]


@compiled
def _run_sum(sums: Array, start: int, count: int) -> float:
    total = np.float32(0)
    for col in range(np.uintp(start), np.uintp(start + count)):
        total += sums[col]
    return total  # type: ignore[return-value]


@compiled
def _cell_sums(first: Array, second: Array, margin: int, cell: int, shifts: Array, out: Array) -> None:
    _, _, rows, cols = out.shape
    one, two, stride = first.ravel(), second.ravel(), first.shape[2]
    chunk, reach = max(_CHUNK_PIXELS // cell, 1), np.abs(shifts).max()
    for begin in range(0, cols, chunk):
        count = min(chunk, cols - begin)
        ahead, behind = np.empty(count * cell + reach, np.float32), np.empty(count * cell + reach, np.float32)
        for row in range(rows):
            for index in range(len(shifts)):
                down, across = shifts[index, 0], shifts[index, 1]
                top = (margin + row * cell) * stride + margin + begin * cell - max(across, 0)
                moved, rim = down * stride + across, abs(down)
                # The two directions share all products but those of the first or the last few rows.
                ahead[:] = 0
                _accumulate(one, two, top + max(-down, 0) * stride, moved, cell - rim, stride, ahead)
                for col in range(ahead.size):
                    behind[col] = ahead[col]
                _accumulate(one, two, top + (cell - rim if down > 0 else 0) * stride, moved, rim, stride, ahead)
                _accumulate(one, two, top + (-rim if down > 0 else cell) * stride, moved, rim, stride, behind)
                for n in range(count):
                    out[0, index, row, begin + n] = _run_sum(ahead, n * cell + max(across, 0), cell)
                    out[1, index, row, begin + n] = _run_sum(behind, n * cell + max(-across, 0), cell)


def cell_sums(first: Array, second: Array, margin: int, cell: int, shifts: Array) -> Array:
    """Correlations (2, shift, row, col) of two-channel images, in cells that start `margin` pixels in.

    The first half moves each cell of `first` over `second`; the other moves each cell of `second` back
    over `first`. `margin` is at least twice the largest shift.
    """
    out = np.empty((2, len(shifts), *((size - 2 * margin) // cell for size in first.shape[1:])), np.float32)
    _cell_sums(first, second, margin, cell, np.ascontiguousarray(shifts, np.int64), out)
    return out


@compiled
def _self_sums(features: Array, margin: int, cell: int, out: Array) -> None:
    flat, stride, one = features.ravel(), features.shape[2], np.uintp(1)
    for row, col in np.ndindex(out.shape[1:]):
        energy = down = twist = across = np.float32(0)
        for channel in range(2):
            for line in range(margin + row * cell, margin + (row + 1) * cell, 2):
                start = np.uintp((channel * features.shape[1] + line) * stride + margin + col * cell)
                for i in range(start, start + np.uintp(cell)):
                    a, b, c, d = flat[i], flat[i + one], flat[i + np.uintp(stride)], flat[i + np.uintp(stride) + one]
                    energy += a * a + c * c
                    down += (c - a) * (c - a) + (d - b) * (d - b)
                    across += (b - a) * (b - a) + (d - c) * (d - c)
                    twist += (d - a) * (d - a) - (c - b) * (c - b)
        out[0, row, col], out[1, row, col], out[2, row, col], out[3, row, col] = energy, down, twist / 2, across


def self_sums(features: Array, margin: int, cell: int) -> tuple[Array, Array]:
    """Each cell's energy, and the curvature (3, row, col) of its autocorrelation at zero."""
    out = np.empty((4, *((size - 2 * margin) // cell for size in features.shape[1:])), np.float32)
    _self_sums(features, margin, cell, out)
    return out[0], out[1:]


@cache
def square_of_shifts(radius: int) -> Array:
    """Every (row, col) shift up to `radius`, row by row."""
    return np.ascontiguousarray(np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T)
