"""How alike two images are in each small spot, at each of many shifts."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.vectors import Vectors

SPOT = 4  # pixels along the side of what gets one answer: an alley is two of them wide
_LANES = 2 * SPOT
_AT_ONCE = 4  # shifts, whose sums for two spots fill one vector
_RING_BYTES = 2**18  # half of a usual second cache
_LEAST_STRIP = 32  # spots; a narrower strip would be mostly margin


@compiled
def _halfway(a: Array, b: Array, c: Array, d: Array, out: Array) -> None:
    """Cubic, between the middle two."""
    for i in range(out.size):
        out[i] = np.float32(9 / 16) * (b[i] + c[i]) - np.float32(1 / 16) * (a[i] + d[i])


@compiled
def _add_phases(features: Array, row: int, left: int, lines: Array, phases: Array) -> None:
    """One row of (down, across, channel, col) from the column `left` on, moved by none or half a pixel.

    Beyond the image, the features are zero. `lines` must be so there too.
    """
    _, height, width = features.shape
    first, last = max(left - 1, 0), min(left - 1 + lines.shape[1], width)
    for channel in range(2):
        for step in range(4):
            line = lines[step, first - left + 1 : last - left + 1]
            if 0 <= row + step - 1 < height:
                own = features[channel, row + step - 1, first:]
                for i in range(line.size):
                    line[i] = own[i]
            else:
                line[:] = 0
        _halfway(lines[0], lines[1], lines[2], lines[3], lines[4])
        for down in range(2):
            line, plain = lines[4 if down else 1], phases[down, 0, channel]
            for i in range(plain.size):
                plain[i] = line[i + 1]
            _halfway(line, line[1:], line[2:], line[3:], phases[down, 1, channel])


@intrinsic
def _two_spots(_: Any, first: Any, ring: Any, starts: Any, out: Any, places: Any, strides: Any) -> Any:
    """The mean products of two spots side by side, for all shifts. Their pixels stay in registers throughout.

    `starts` has where each (shift, row of a spot) begins in the `ring`. `places` are the flat indexes of the spots in
    `first`, beyond those starts and in `out`. `strides` are of a row and a channel of `first`, of a channel of the
    ring, and of a spot in `out`, which is also the number of shifts.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        one, two, listed, target = (
            code.data(kind, array) for kind, array in zip(signature.args, values[:4], strict=False)
        )
        one, two, target = map(code.at, (one, two, target), cgutils.unpack_tuple(builder, values[4]))
        per_row, per_channel, per_ring_channel, shifts = cgutils.unpack_tuple(builder, values[5])
        parts = list(product(range(SPOT), range(2)))
        own = [code.load(code.at(code.at(one, per_row, row), per_channel, channel), _LANES) for row, channel in parts]

        def column_sums(shift: Any) -> Any:
            lines = [code.at(two, builder.load(code.at(shift, row))) for row in range(SPOT)]
            others = (code.load(code.at(lines[row], per_ring_channel, channel), _LANES) for row, channel in parts)
            return code.plus(*map(code.times, own, others))

        def pair_sums(a: Any, b: Any) -> Any:
            return code.plus(code.pick((0, 2, 8, 10, 4, 6, 12, 14), a, b), code.pick((1, 3, 9, 11, 5, 7, 13, 15), a, b))

        with cgutils.for_range_slice(builder, shifts.type(0), shifts, shifts.type(_AT_ONCE)) as (shift, _):
            a, b, c, d = (column_sums(code.at(code.at(listed, shift, SPOT), n, SPOT)) for n in range(_AT_ONCE))
            means = code.times(pair_sums(pair_sums(a, b), pair_sums(c, d)), code.constant(1 / SPOT**2, _LANES))
            for spot in range(2):
                lanes = range(spot * _AT_ONCE, (spot + 1) * _AT_ONCE)
                code.store(code.pick(lanes, means), code.at(code.at(target, shifts, spot), shift))
        return context.get_dummy_value()

    return types.none(first, ring, starts, out, places, strides), generate


@compiled
def _strip(
    first: Array, second: Array, halves: Array, reach: tuple[int, int, int], spots: tuple[int, int], out: Array
) -> None:
    """The columns of `spots` from one to before the other. The shifts `reach` so far up, down and sideways.

    Only the rows of `second` that a row of spots can reach are kept, in a ring that stays in the cache.
    """
    (rows, cols, shifts), (least, most, pad), (left, right), width = out.shape, reach, spots, first.shape[2]
    kept, wide, ready = most - least + SPOT, (right - left) * SPOT + 2 * pad, least
    ring, lines = np.empty((kept, 2, 2, 2, wide), np.float32), np.zeros((5, wide + 3), np.float32)
    starts, strides = np.empty((shifts, SPOT), np.int64), (width, first.size // 2, wide, shifts)
    for row in range(rows):
        for line in range(ready, (row + 1) * SPOT + most):
            _add_phases(second, line, left * SPOT - pad, lines, ring[line % kept])
        ready = (row + 1) * SPOT + most
        for shift in range(shifts):
            down, across = halves[shift, 0], halves[shift, 1]
            phase = (2 * (down & 1) + (across & 1)) * 2 * wide + pad + (across >> 1)
            for line in range(SPOT):
                starts[shift, line] = (row * SPOT + line + (down >> 1)) % kept * 8 * wide + phase
        for pair in range(left, right, 2):
            col = min(pair, right - 2)
            places = (row * width + col) * SPOT, (col - left) * SPOT, (row * cols + col) * shifts
            _two_spots(first, ring, starts, out, places, strides)  # type: ignore[call-arg]


def spot_likeness(first: Array, second: Array, halves: Array) -> Array:
    """(row, col, shift) mean products of two (2, row, col) images. `halves` are (shift, 2), in half pixels."""
    rows, cols = first.shape[1] // SPOT, first.shape[2] // SPOT
    if len(halves) % _AT_ONCE or cols < 2:
        raise ValueError(f"{len(halves)} shifts of {cols} columns of spots do not fill a vector")
    least, most, pad = int(halves[:, 0].min() >> 1), int(halves[:, 0].max() >> 1), int(abs(halves[:, 1]).max() // 2 + 1)
    column_bytes = (most - least + SPOT) * 8 * first.itemsize  # of four phases and two channels
    count = -(-cols // max((_RING_BYTES // column_bytes - 2 * pad) // SPOT, _LEAST_STRIP))
    out = np.empty((rows, cols, len(halves)), np.float32)
    for strip in range(count):
        _strip(first, second, halves, (least, most, pad), (strip * cols // count, (strip + 1) * cols // count), out)
    return out
