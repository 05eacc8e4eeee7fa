"""How alike two images are in each small spot, at each of many shifts."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled, compiled_in_place
from coreg_dask.geometry.vectors import Vectors
from coreg_dask.matching.directions import UNIT_LENGTH

SPOT = 4  # pixels along the side of what gets one answer: an alley is two of them wide
_SPOTS, _SHIFTS = 4, 4  # at once; their sums fill one vector
_LANES = _SPOTS * SPOT
_RING_BYTES = 2**18  # half of a usual second cache
_LEAST_STRIP = 32  # spots; a narrower strip would be mostly margin


@compiled
def _halfway(a: int, b: int, c: int, d: int) -> int:
    """Cubic, between the middle two."""
    return (9 * (b + c) - a - d + 8) >> 4


@compiled_in_place
def _take_row(features: Array, row: int, left: int, line: Array) -> None:
    """From the column `left` on. Beyond the image, the features are zero."""
    line[:] = 0
    if 0 <= row < len(features):
        own, out = features[row, 2 * max(left, 0) :], line[2 * max(-left, 0) :]
        for i in range(min(own.size, out.size)):
            out[i] = own[i]


@compiled_in_place
def _fill_phases(latest: Array, row: int, phases: Array) -> None:
    """From a ring of four rows. Those that are moved across lack a pixel at the start, and two at the end."""
    a, b, c, d = latest[(row - 1) % 4], latest[row % 4], latest[(row + 1) % 4], latest[(row + 2) % 4]
    level, lower = phases[0], phases[2]
    for i in range(level.size):
        level[i], lower[i] = b[i], _halfway(a[i], b[i], c[i], d[i])
    for phase in (0, 2):
        own, moved = phases[phase], phases[phase + 1]
        for i in range(own.size - 6):
            moved[i + 2] = _halfway(own[i], own[i + 2], own[i + 4], own[i + 6])


@intrinsic
def _some_spots(_: Any, first: Any, ring: Any, starts: Any, out: Any, places: Any, strides: Any) -> Any:
    """The mean products of `_SPOTS` spots side by side, for all shifts. Their pixels stay in registers throughout.

    `starts` has where each (shift, row of a spot) begins in the `ring`. `places` are the flat indexes of the spots in
    `first`, beyond those starts and in `out`. `strides` are of a row of `first`, and of a spot in `out`, which is also
    the number of shifts.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        one, two, listed, target = (
            code.data(kind, array) for kind, array in zip(signature.args, values[:4], strict=False)
        )
        one, two, target = map(code.at, (one, two, target), cgutils.unpack_tuple(builder, values[4]))
        per_row, shifts = cgutils.unpack_tuple(builder, values[5])
        own = [code.load(code.at(one, per_row, row), 2 * _LANES) for row in range(SPOT)]

        def column_sums(shift: Any) -> Any:
            others = (code.load(code.at(two, builder.load(code.at(shift, row))), 2 * _LANES) for row in range(SPOT))
            return reduce(builder.add, map(code.pair_products, own, others))

        def pair_sums(a: Any, b: Any) -> Any:
            """In the lanes of each spot: two sums of `a`, and two of `b`."""
            evens = [SPOT * spot + lane for spot in range(_SPOTS) for lane in (0, 2, _LANES, _LANES + 2)]
            return builder.add(code.pick(evens, a, b), code.pick([lane + 1 for lane in evens], a, b))

        with cgutils.for_range_slice(builder, shifts.type(0), shifts, shifts.type(_SHIFTS)) as (shift, _):
            a, b, c, d = (column_sums(code.at(code.at(listed, shift, SPOT), n, SPOT)) for n in range(_SHIFTS))
            sums = code.as_floats(pair_sums(pair_sums(a, b), pair_sums(c, d)))
            means = code.times(sums, code.constant(1 / (SPOT * UNIT_LENGTH) ** 2, _LANES))
            for spot in range(_SPOTS):
                lanes = range(spot * _SHIFTS, (spot + 1) * _SHIFTS)
                code.store(code.pick(lanes, means), code.at(code.at(target, shifts, spot), shift))
        return context.get_dummy_value()

    return types.none(first, ring, starts, out, places, strides), generate


@compiled
def _strip(
    first: Array, second: Array, halves: Array, reach: tuple[int, int, int], spots: tuple[int, int], out: Array
) -> None:
    """The columns of `spots` from one to before the other. The shifts `reach` so far up, down and sideways.

    Only the rows of `second` that a row of spots can reach are kept, in a ring that stays in the cache. Each is there
    in four phases: moved by none or half a pixel, down and across.
    """
    (rows, cols, shifts), (least, most, pad), (left, right) = out.shape, reach, spots
    kept, wide, ready = most - least + SPOT, 2 * ((right - left) * SPOT + 2 * pad), least
    ring, latest = np.empty((kept, 4, wide), np.int16), np.empty((4, wide), np.int16)
    starts = np.empty((shifts, SPOT), np.int64)
    for line in range(least - 1, least + 2):
        _take_row(second, line, left * SPOT - pad, latest[line % 4])
    for row in range(rows):
        for line in range(ready, (row + 1) * SPOT + most):
            _take_row(second, line + 2, left * SPOT - pad, latest[(line + 2) % 4])
            _fill_phases(latest, line, ring[line % kept])
        ready = (row + 1) * SPOT + most
        for shift in range(shifts):
            down, across = halves[shift, 0], halves[shift, 1]
            phase, slot = (2 * (down & 1) + (across & 1)) * wide + 2 * (pad + (across >> 1)), row * SPOT + (down >> 1)
            slot %= kept
            for line in range(SPOT):
                starts[shift, line] = (slot + line - (kept if slot + line >= kept else 0)) * 4 * wide + phase
        for group in range(left, right, _SPOTS):
            col = min(group, right - _SPOTS)
            places = (row * first.shape[1] + 2 * col) * SPOT, 2 * (col - left) * SPOT, (row * cols + col) * shifts
            _some_spots(first, ring, starts, out, places, (first.shape[1], shifts))  # type: ignore[call-arg]


def spot_likeness(first: Array, second: Array, halves: Array) -> Array:
    """(row, col, shift) mean products of two images of `directions`. `halves` are (shift, 2), in half pixels."""
    rows, cols = first.shape[0] // SPOT, first.shape[1] // SPOT
    if len(halves) % _SHIFTS:
        raise ValueError(f"{len(halves)} shifts do not fill whole vectors")
    if cols < _SPOTS:
        return spot_likeness(np.pad(first, ((0, 0), (0, _LANES), (0, 0))), second, halves)[:, :cols].copy()
    least, most = int(halves[:, 0].min() >> 1), int(halves[:, 0].max() >> 1)
    pad = int(abs(halves[:, 1]).max() // 2 + 3)  # with the reach of the cubic
    column_bytes = (most - least + SPOT) * 8 * first.itemsize  # of four phases and two channels
    count = -(-cols // max((_RING_BYTES // column_bytes - 2 * pad) // SPOT, _LEAST_STRIP))
    one, two = first.reshape(len(first), -1), second.reshape(len(second), -1)
    out = np.empty((rows, cols, len(halves)), np.float32)
    for strip in range(count):
        _strip(one, two, halves, (least, most, pad), (strip * cols // count, (strip + 1) * cols // count), out)
    return out
