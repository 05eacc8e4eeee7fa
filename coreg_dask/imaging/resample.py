"""The one resampler: sample an array at given positions.

Positions are fixed-point integers, so that a pixel gets the same value whichever tile computes it.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.jit import compiled
from coreg_dask.settings import Resampling

FRACTION_BITS = 10  # a thousandth of a pixel, which leaves 21 bits for a position
UNIT = 1 << FRACTION_BITS
NOWHERE = -(2**30)  # a fixed-point position outside every image
MARGIN = 6  # pixels to supply around the positions; nearer the array's edge, sampling is bilinear
_LANES = 8  # the taps, rounded up to a vector register
_TAPS, _BEFORE = 6, 2


@cache
def _weight_table(resampling: Resampling, dtype: np.dtype) -> Array:
    """One row of tap weights for each fractional position."""
    offsets = np.arange(_TAPS) - _BEFORE - np.arange(UNIT)[:, None] / UNIT
    x = np.abs(offsets)
    if resampling == "lanczos":
        weights: Array = np.sinc(x) * np.sinc(x / 3)
        weights /= weights.sum(axis=1, keepdims=True)
        # Plain Lanczos moves a ramp by up to 0.02 px. A small tilt of the taps cancels that moment.
        taper = np.sinc(x / 3) / np.sinc(x / 3).sum(axis=1, keepdims=True)
        tilt = taper * (offsets - (taper * offsets).sum(axis=1, keepdims=True))
        weights -= tilt * ((weights * offsets).sum(axis=1) / (tilt * offsets).sum(axis=1))[:, None]
    elif resampling == "cubic":  # the six-point kernel of Keys (1981); with four, sharp edges pull by 0.03 px
        pieces = ((16, -28, 0, 12), (-7, 36, -59, 30), (1, -8, 21, -18))
        weights = np.choose(np.minimum(x, 2).astype(int), [np.polyval(piece, x) / 12 for piece in pieces])
    elif resampling == "bilinear":
        weights = np.maximum(1 - x, 0)
    else:
        weights = 1.0 * ((offsets > -0.5) & (offsets <= 0.5))
    return np.pad(weights, ((0, 0), (0, _LANES - _TAPS))).astype(dtype)


@intrinsic
def _separable_sum(_: Any, pixels: Any, start: Any, stride: Any, table: Any, down: Any, across: Any) -> Any:
    """Weighted sum of the 6 × 6 pixels from flat index `start`, with one vector load per row.

    Numba does not vectorise so short a loop by itself, and this is most of the cost of a warp.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = context.get_value_type(pixels.dtype)
        vector, index = ir.VectorType(scalar, _LANES), ir.IntType(32)
        image = cgutils.create_struct_proxy(pixels)(context, builder, values[0]).data
        weights = cgutils.create_struct_proxy(table)(context, builder, values[3]).data
        fast = ("contract", "reassoc", "nsz")

        def load(pointer: Any) -> Any:
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        def shuffle(first: Any, lanes: list[int]) -> Any:  # lanes past the end are zero
            chosen = ir.Constant(ir.VectorType(index, _LANES), lanes)
            return builder.shuffle_vector(first, ir.Constant(vector, None), chosen)

        line, total = builder.gep(image, [values[1]]), ir.Constant(vector, None)
        for tap in range(_TAPS):
            weight = builder.load(builder.gep(builder.gep(weights, [values[4]]), [index(tap)]))
            spread = shuffle(builder.insert_element(ir.Constant(vector, None), weight, index(0)), [0] * _LANES)
            total = builder.fadd(total, builder.fmul(load(line), spread, flags=fast), flags=fast)
            line = builder.gep(line, [values[2]])
        total = shuffle(total, [lane if lane < _TAPS else _LANES for lane in range(_LANES)])
        total = builder.fmul(total, load(builder.gep(weights, [values[5]])))
        for half in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [(lane + half) % _LANES for lane in range(_LANES)]))
        return builder.extract_element(total, index(0))

    return pixels.dtype(pixels, start, stride, table, down, across), generate


@compiled
def _valid_bilinear(pixels: Array, row: int, col: int) -> float:
    """From valid neighbours only, so that nodata does not bleed."""
    height, width = pixels.shape
    total = weights = 0.0
    for r in range(row >> FRACTION_BITS, (row >> FRACTION_BITS) + 2):
        for c in range(col >> FRACTION_BITS, (col >> FRACTION_BITS) + 2):
            if 0 <= r < height and 0 <= c < width and not np.isnan(pixels[r, c]):
                weight = (UNIT - abs(r * UNIT - row)) * (UNIT - abs(c * UNIT - col))
                total += weight * np.float64(pixels[r, c])
                weights += weight
    return total / weights


@compiled
def _sample(pixels: Array, rows: Array, cols: Array, origin: Array, table: Array, nearest: bool, out: Array) -> None:
    height, width = pixels.shape
    row_origin, col_origin = origin[0] * UNIT, origin[1] * UNIT
    for i in range(out.size):
        row, col = rows[i] - row_origin, cols[i] - col_origin
        top, left = (row >> FRACTION_BITS) - _BEFORE, (col >> FRACTION_BITS) - _BEFORE
        out[i] = np.nan
        if (top >= 0) & (top <= height - _TAPS) & (left >= 0) & (left <= width - _LANES):
            down, across = (row & (UNIT - 1)) * _LANES, (col & (UNIT - 1)) * _LANES
            out[i] = _separable_sum(pixels, top * width + left, width, table, down, across)  # type: ignore[call-arg]
    # Beside nodata. This is a loop of its own so that the one above has no call in it.
    for i in range(out.size):
        if out[i] != out[i]:
            row, col = rows[i] - row_origin, cols[i] - col_origin
            near_row, near_col = (row + UNIT // 2) >> FRACTION_BITS, (col + UNIT // 2) >> FRACTION_BITS
            if 0 <= near_row < height and 0 <= near_col < width:
                out[i] = pixels[near_row, near_col]
                if out[i] == out[i] and not nearest:
                    out[i] = _valid_bilinear(pixels, row, col)


def sample_fixed(pixels: Array, fixed: Array, origin: Array, resampling: Resampling) -> Array:
    """Sample (band, row, col) floats, whose first pixel is at `origin`, at fixed-point positions.

    The result is NaN where the nearest pixel is.
    """
    table, out = _weight_table(resampling, pixels.dtype), np.empty((len(pixels), *fixed.shape[1:]), pixels.dtype)
    rows, cols = fixed.reshape(2, -1)
    for band, target in zip(np.ascontiguousarray(pixels), out, strict=True):
        _sample(band, rows, cols, origin.astype(np.int64), table, resampling == "nearest", target.reshape(-1))
    return out


def sample(pixels: Array, positions: Positions, resampling: Resampling = "lanczos") -> Array:
    """Sample a 2D float array at (2, ...) positions; NaN outside it and at nodata."""
    fixed = np.rint(np.clip(np.nan_to_num(positions * UNIT, nan=NOWHERE), NOWHERE, -NOWHERE)).astype(np.int32)
    return sample_fixed(pixels[None], fixed, np.zeros(2), resampling)[0]
