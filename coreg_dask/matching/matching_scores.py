"""The matching score of two images in each small block, at each of many shifts."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry import Array, compiled, compiled_in_place
from coreg_dask.geometry.vectors import Vectors
from coreg_dask.matching.directions import UNIT_LENGTH

MATCH_BLOCK = 4  # side in pixels of what gets one disparity: an alley is two blocks wide
_BLOCKS_AT_ONCE = 4
_SHIFTS = 4  # at once; their sums for those blocks fill one vector
_LANES = _BLOCKS_AT_ONCE * MATCH_BLOCK
_RING_BYTES = 2**18  # half of a usual L2 cache
_LEAST_STRIP = 32  # blocks; a narrower strip would be mostly margin


@compiled
def _halfway(a: int, b: int, c: int, d: int) -> int:
    """Interpolate cubically, halfway between `b` and `c`."""
    return (9 * (b + c) - a - d + 8) >> 4


@compiled_in_place
def _take_row(features: Array, row: int, left: int, line: Array) -> None:
    """Copy a row of features into `line`, from the column `left` on. Beyond the image, they are zero."""
    line[:] = 0
    if 0 <= row < len(features):
        own = features[row, 2 * max(left, 0) :]
        out = line[2 * max(-left, 0) :]
        for i in range(min(own.size, out.size)):
            out[i] = own[i]


@compiled_in_place
def _fill_phases(latest: Array, row: int, phases: Array) -> None:
    """Fill a row's half-pixel phases from a ring of four rows. Those moved across lack 1 px before and 2 after."""
    a = latest[(row - 1) % 4]
    b = latest[row % 4]
    c = latest[(row + 1) % 4]
    d = latest[(row + 2) % 4]
    level = phases[0]
    lower = phases[2]
    for i in range(level.size):
        level[i] = b[i]
        lower[i] = _halfway(a[i], b[i], c[i], d[i])
    for phase in (0, 2):
        own = phases[phase]
        moved = phases[phase + 1]
        for i in range(own.size - 6):
            moved[i + 2] = _halfway(own[i], own[i + 2], own[i + 4], own[i + 6])


@intrinsic
def _some_blocks(_: Any, first: Any, ring: Any, starts: Any, out: Any, places: Any, strides: Any) -> Any:
    """Store the mean products of `_BLOCKS_AT_ONCE` adjacent blocks, for all shifts. Their pixels stay in registers.

    `starts` has where each (shift, row of a block) begins in the `ring`. `places` are the flat indexes of the blocks in
    `first`, beyond those starts and in `out`. `strides` are of a row of `first`, and of a block in `out`, which is also
    the number of shifts.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        one, two, listed, target = map(code.data, signature.args[:4], values[:4])
        one, two, target = map(code.at, (one, two, target), cgutils.unpack_tuple(builder, values[4]))
        per_row, shifts = cgutils.unpack_tuple(builder, values[5])
        own = [code.load(code.at(one, per_row, row), 2 * _LANES) for row in range(MATCH_BLOCK)]

        def column_sums(shift: Any) -> Any:
            rows = (code.at(two, builder.load(code.at(shift, row))) for row in range(MATCH_BLOCK))
            others = (code.load(row, 2 * _LANES) for row in rows)
            return reduce(builder.add, map(code.pair_products, own, others))

        def pair_sums(a: Any, b: Any) -> Any:
            """Return, in the lanes of each block, two sums of `a` and two of `b`."""
            evens = [start + lane for start in range(0, _LANES, MATCH_BLOCK) for lane in (0, 2, _LANES, _LANES + 2)]
            return builder.add(code.pick(evens, a, b), code.pick([lane + 1 for lane in evens], a, b))

        with cgutils.for_range_slice(builder, shifts.type(0), shifts, shifts.type(_SHIFTS)) as (shift, _):
            shifted = (code.at(code.at(listed, shift, MATCH_BLOCK), n, MATCH_BLOCK) for n in range(_SHIFTS))
            a, b, c, d = map(column_sums, shifted)
            sums = code.as_floats(pair_sums(pair_sums(a, b), pair_sums(c, d)))
            means = code.times(sums, code.constant(1 / (MATCH_BLOCK * UNIT_LENGTH) ** 2, _LANES))
            for block in range(_BLOCKS_AT_ONCE):
                lanes = range(block * _SHIFTS, (block + 1) * _SHIFTS)
                code.store(code.pick(lanes, means), code.at(code.at(target, shifts, block), shift))
        return context.get_dummy_value()

    return types.none(first, ring, starts, out, places, strides), generate


@compiled
def _strip(
    first: Array, second: Array, halves: Array, reach: tuple[int, int, int], blocks: tuple[int, int], out: Array
) -> None:
    """Score the block columns in the half-open range `blocks`. The shifts `reach` so far up, down and sideways.

    Only the rows of `second` that a row of blocks can reach are kept, in a ring that stays in the cache. Each is there
    in four phases: moved by none or half a pixel, down and across.
    """
    rows, cols, shifts = out.shape
    least, most, pad = reach
    left, right = blocks
    kept = most - least + MATCH_BLOCK
    wide = 2 * ((right - left) * MATCH_BLOCK + 2 * pad)
    ready = least
    ring = np.empty((kept, 4, wide), np.int16)
    latest = np.empty((4, wide), np.int16)
    starts = np.empty((shifts, MATCH_BLOCK), np.int64)
    for line in range(least - 1, least + 2):
        _take_row(second, line, left * MATCH_BLOCK - pad, latest[line % 4])
    for row in range(rows):
        for line in range(ready, (row + 1) * MATCH_BLOCK + most):
            _take_row(second, line + 2, left * MATCH_BLOCK - pad, latest[(line + 2) % 4])
            _fill_phases(latest, line, ring[line % kept])
        ready = (row + 1) * MATCH_BLOCK + most
        for shift in range(shifts):
            down = halves[shift, 0]
            across = halves[shift, 1]
            phase = (2 * (down & 1) + (across & 1)) * wide + 2 * (pad + (across >> 1))
            slot = row * MATCH_BLOCK + (down >> 1)
            slot %= kept
            for line in range(MATCH_BLOCK):
                starts[shift, line] = (slot + line - (kept if slot + line >= kept else 0)) * 4 * wide + phase
        for group in range(left, right, _BLOCKS_AT_ONCE):
            col = min(group, right - _BLOCKS_AT_ONCE)
            in_first = (row * first.shape[1] + 2 * col) * MATCH_BLOCK
            in_ring = 2 * (col - left) * MATCH_BLOCK
            places = in_first, in_ring, (row * cols + col) * shifts
            _some_blocks(first, ring, starts, out, places, (first.shape[1], shifts))  # type: ignore[call-arg]


def matching_scores(first: Array, second: Array, halves: Array) -> Array:
    """Return (row, col, shift) mean products of two images of `directions`. `halves` are (shift, 2) half pixels."""
    rows = first.shape[0] // MATCH_BLOCK
    cols = first.shape[1] // MATCH_BLOCK
    if len(halves) % _SHIFTS:
        raise ValueError(f"{len(halves)} shifts do not fill whole vectors")
    if cols < _BLOCKS_AT_ONCE:
        return matching_scores(np.pad(first, ((0, 0), (0, _LANES), (0, 0))), second, halves)[:, :cols].copy()
    least = int(halves[:, 0].min() >> 1)
    most = int(halves[:, 0].max() >> 1)
    pad = int(abs(halves[:, 1]).max() // 2 + 3)  # with the reach of the cubic
    column_bytes = (most - least + MATCH_BLOCK) * 8 * first.itemsize  # of four phases and two channels
    count = -(-cols // max((_RING_BYTES // column_bytes - 2 * pad) // MATCH_BLOCK, _LEAST_STRIP))
    one = first.reshape(len(first), -1)
    two = second.reshape(len(second), -1)
    out = np.empty((rows, cols, len(halves)), np.float32)
    for strip in range(count):
        _strip(one, two, halves, (least, most, pad), (strip * cols // count, (strip + 1) * cols // count), out)
    return out
