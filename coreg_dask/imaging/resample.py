"""The one resampler: sample an array at given positions.

Positions are fixed-point integers, so that a pixel gets the same value whichever tile computes it.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from coreg_dask.geometry import Array, Positions, compiled, compiled_in_place
from coreg_dask.geometry.vectors import Vectors
from coreg_dask.settings import Resampling

FRACTION_BITS = 10  # a thousandth of a pixel, which leaves 21 bits for a position
UNIT = 1 << FRACTION_BITS
NOWHERE = -(2**30)  # a fixed-point position outside every image
MARGIN = 6  # pixels to supply around the positions; nearer the array's edge, sampling is bilinear
_LANES = 8  # the taps, rounded up to a vector register
_TAPS = 6
_BEFORE = 2
_AT_ONCE = 4  # pixels. One alone is a chain of additions, in which each waits for the one before.
_AHEAD = 32  # pixels take as long as a fetch from memory
_BATCH = 512  # pixels whose places are worked out together, and stay in the nearest cache


@cache
def _weight_table(resampling: Resampling, dtype: np.dtype) -> Array:
    """Return one row of tap weights for each fractional position, and a last one that gives NaN."""
    offsets = np.arange(_TAPS) - _BEFORE - np.arange(UNIT)[:, None] / UNIT
    x = np.abs(offsets)
    if resampling == "lanczos":
        weights: Array = np.sinc(x) * np.sinc(x / 3)
        weights /= weights.sum(axis=1, keepdims=True)
        # Plain Lanczos moves a ramp by up to 0.02 px. A small tilt of the taps cancels that moment.
        taper = np.sinc(x / 3) / np.sinc(x / 3).sum(axis=1, keepdims=True)
        tilt = taper * (offsets - (taper * offsets).sum(axis=1, keepdims=True))
        weights -= tilt * ((weights * offsets).sum(axis=1) / (tilt * offsets).sum(axis=1))[:, None]
    elif resampling == "cubic":  # the six-point kernel of Keys (1981); with four, sharp edges shift by 0.03 px
        pieces = ((16, -28, 0, 12), (-7, 36, -59, 30), (1, -8, 21, -18))
        weights = np.choose(np.minimum(x, 2).astype(int), [np.polyval(piece, x) / 12 for piece in pieces])
    elif resampling == "bilinear":
        weights = np.maximum(1 - x, 0)
    else:
        weights = 1.0 * ((offsets > -0.5) & (offsets <= 0.5))
    return np.vstack([np.pad(weights, ((0, 0), (0, _LANES - _TAPS))), np.full(_LANES, np.nan)]).astype(dtype)


@intrinsic
def _separable_sums(_: Any, pixels: Any, stride: Any, table: Any, places: Any, first: Any, out: Any) -> Any:
    """Set `_AT_ONCE` values of `out` from the `first` on, each to a weighted sum of 6 × 6 pixels.

    `places` has three rows: the flat index of each one's first pixel, and those of its weights down and across.
    Numba does not vectorise so short a loop by itself, and this is most of the cost of a warp.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        image, weights, listed, target = (code.data(signature.args[n], values[n]) for n in (0, 2, 3, 5))

        def address(base: Any, entry: int) -> Any:
            offset = builder.load(code.at(code.at(listed, values[4]), entry))
            return code.at(base, builder.zext(offset, values[4].type))

        def row_sums(pixel: int) -> Any:
            line = address(image, pixel)
            down = address(weights, _BATCH + pixel)
            terms = []
            for tap in range(_TAPS):
                weight = code.of([builder.load(code.at(down, tap))] * _LANES)
                terms.append(code.times(code.load(code.at(line, values[1], tap), _LANES), weight))
            # The last two lanes may hold nodata, which a weight of zero would not remove.
            columns = code.pick([*range(_TAPS), *range(_LANES + _TAPS, 2 * _LANES)], code.plus(*terms))
            return code.folded(code.times(columns, code.load(address(weights, 2 * _BATCH + pixel), _LANES)))

        def pair_sums(one: Any, other: Any) -> Any:
            return code.plus(code.pick((0, 2, 4, 6), one, other), code.pick((1, 3, 5, 7), one, other))

        # The processor cannot foresee a slanting path. The next line needs one of these, whichever way the image lies.
        for row in (-1, _TAPS):
            code.prefetch(code.at(address(image, _AHEAD), values[1], row))
        fours = [row_sums(pixel) for pixel in range(_AT_ONCE)]
        code.store(pair_sums(pair_sums(*fours[:2]), pair_sums(*fours[2:])), code.at(target, values[4]))
        return context.get_dummy_value()

    return types.none(pixels, stride, table, places, first, out), generate


@intrinsic
def _bound_by_taps(_: Any, pixels: Any, stride: Any, places: Any, first: Any, out: Any) -> Any:
    """Clip what `_separable_sums` gave to the range of each one's 6 × 6 pixels. NaN stays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        image, listed, target = (code.data(signature.args[n], values[n]) for n in (0, 2, 4))
        offsets = (builder.load(code.at(code.at(listed, values[3]), pixel)) for pixel in range(_AT_ONCE))
        lines = [code.at(image, builder.zext(offset, values[3].type)) for offset in offsets]
        taps = [[code.load(code.at(line, values[1], tap), _LANES) for tap in range(_TAPS)] for line in lines]

        def extremes(of_two: Any) -> Any:
            def of_pairs(one: Any, other: Any) -> Any:
                return of_two(code.pick((0, 2, 4, 6), one, other), code.pick((1, 3, 5, 7), one, other))

            columns = (reduce(of_two, rows) for rows in taps)
            fours = [of_two(code.pick((0, 1, 2, 3), own), code.pick((4, 5, 4, 5), own)) for own in columns]
            return of_pairs(of_pairs(*fours[:2]), of_pairs(*fours[2:]))

        sums = code.at(target, values[3])
        raised = code.larger(extremes(code.smaller), code.load(sums, _AT_ONCE))
        code.store(code.smaller(extremes(code.larger), raised), sums)
        return context.get_dummy_value()

    return types.none(pixels, stride, places, first, out), generate


@compiled
def _valid_bilinear(pixels: Array, row: int, col: int) -> float:
    """Interpolate from valid neighbours only, so that nodata does not bleed."""
    height, width = pixels.shape
    total = weights = 0.0
    for r in range(row >> FRACTION_BITS, (row >> FRACTION_BITS) + 2):
        for c in range(col >> FRACTION_BITS, (col >> FRACTION_BITS) + 2):
            if 0 <= r < height and 0 <= c < width and not np.isnan(pixels[r, c]):
                weight = (UNIT - abs(r * UNIT - row)) * (UNIT - abs(c * UNIT - col))
                total += weight * np.float64(pixels[r, c])
                weights += weight
    return total / weights


@compiled_in_place
def _find_places(rows: Array, cols: Array, origin: Array, height: int, width: int, places: Array) -> None:
    """Fill `places` for `_separable_sums`. Where the taps would leave the pixels, the weights are NaN."""
    row_origin = np.int32(origin[0] * UNIT)
    col_origin = np.int32(origin[1] * UNIT)
    starts = places[0]
    downs = places[1]
    acrosses = places[2]
    for i in range(rows.size):
        row = np.int32(rows[i] - row_origin)
        col = np.int32(cols[i] - col_origin)
        top = np.int32((row >> FRACTION_BITS) - _BEFORE)
        left = np.int32((col >> FRACTION_BITS) - _BEFORE)
        fits = (top >= 0) & (top <= np.int32(height - _TAPS)) & (left >= 0) & (left <= np.int32(width - _LANES))
        starts[i] = np.uint32(top * width + left) if fits else np.uint32(0)
        downs[i] = np.uint32((row & (UNIT - 1)) * _LANES) if fits else np.uint32(UNIT * _LANES)
        acrosses[i] = (col & (UNIT - 1)) * _LANES


@compiled
def _beside_nodata(pixels: Array, rows: Array, cols: Array, origin: Array, nearest: bool, out: Array) -> None:
    height, width = pixels.shape
    for i in range(rows.size):
        if out[i] != out[i]:
            row = rows[i] - origin[0] * UNIT
            col = cols[i] - origin[1] * UNIT
            near_row = (row + UNIT // 2) >> FRACTION_BITS
            near_col = (col + UNIT // 2) >> FRACTION_BITS
            if 0 <= near_row < height and 0 <= near_col < width:
                out[i] = pixels[near_row, near_col]
                if out[i] == out[i] and not nearest:
                    out[i] = _valid_bilinear(pixels, row, col)


@compiled
def _sample(
    pixels: Array, rows: Array, cols: Array, origin: Array, table: Array, nearest: bool, bounded: bool, out: Array
) -> None:
    height, width = pixels.shape
    places = np.zeros((3, _BATCH), np.uint32)
    sums = np.empty(_BATCH, out.dtype)
    for start in range(0, out.size, _BATCH):
        own_rows = rows[start : start + _BATCH]
        own_cols = cols[start : start + _BATCH]
        own = out[start:]
        if height >= _TAPS and width >= _LANES:
            _find_places(own_rows, own_cols, origin, height, width, places)
            for first in range(0, own_rows.size, _AT_ONCE):
                _separable_sums(pixels, width, table, places, first, sums)  # type: ignore[call-arg]
                if bounded:
                    _bound_by_taps(pixels, width, places, first, sums)
        else:
            sums[:] = np.nan
        has_gaps = False
        for i in range(own_rows.size):
            own[i] = sums[i]
            has_gaps |= sums[i] != sums[i]
        if has_gaps:
            _beside_nodata(pixels, own_rows, own_cols, origin, nearest, own)


def sample_fixed(
    pixels: Array,
    fixed: Array,
    origin: Array,
    resampling: Resampling,
    out: Array | None = None,
    *,
    bounded: bool = False,
) -> Array:
    """Sample (band, row, col) floats, whose first pixel is at `origin`, at fixed-point positions.

    The result is NaN where the nearest pixel is. Each band of `out` must be contiguous. If `bounded`, no value
    leaves the range of the pixels that it is made of, so a probability stays one and backscatter stays positive.
    """
    table = _weight_table(resampling, pixels.dtype)
    out = np.empty((len(pixels), *fixed.shape[1:]), pixels.dtype) if out is None else out
    rows, cols = fixed.reshape(2, -1)
    nearest = resampling == "nearest"
    for band, target in zip(np.ascontiguousarray(pixels), out, strict=True):
        _sample(band, rows, cols, origin.astype(np.int64), table, nearest, bounded and not nearest, target.reshape(-1))
    return out


def sample(pixels: Array, positions: Positions, resampling: Resampling = "lanczos") -> Array:
    """Sample a 2D float array at (2, ...) positions; NaN outside it and at nodata."""
    fixed = np.rint(np.clip(np.nan_to_num(positions * UNIT, nan=NOWHERE), NOWHERE, -NOWHERE)).astype(np.int32)
    return sample_fixed(pixels[None], fixed, np.zeros(2), resampling)[0]
