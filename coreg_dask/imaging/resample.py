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
from coreg_dask.imaging.jit import compiled
from coreg_dask.settings import Resampling

FRACTION_BITS = 10
UNIT = 1 << FRACTION_BITS
NOWHERE = -(2**30)  # a fixed-point position outside every image
MARGIN = 6  # pixels to supply around the positions; nearer the array's edge, sampling is bilinear
_LANES = 8
_TAPS = {"nearest": 1, "bilinear": 2, "cubic": 4, "lanczos": 6}


@cache
def _weight_table(taps: int, dtype: np.dtype) -> Array:
    """One row of tap weights for each fractional position."""
    offsets = np.arange(taps) - (taps // 2 - 1) - np.arange(UNIT)[:, None] / UNIT
    x = np.abs(offsets)
    if taps == _TAPS["lanczos"]:
        weights = np.sinc(x) * np.sinc(x / 3)
        weights /= weights.sum(axis=1, keepdims=True)
        # Plain Lanczos moves a ramp by up to 0.02 px. A small tilt of the taps cancels that moment.
        taper = np.sinc(x / 3) / np.sinc(x / 3).sum(axis=1, keepdims=True)
        tilt = taper * (offsets - (taper * offsets).sum(axis=1, keepdims=True))
        weights -= tilt * ((weights * offsets).sum(axis=1) / (tilt * offsets).sum(axis=1))[:, None]
    else:  # Keys' cubic with a = -0.5, the only one that reproduces ramps
        weights = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((-0.5 * x + 2.5) * x - 4) * x + 2)
    return np.pad(weights, ((0, 0), (0, _LANES - taps))).astype(dtype)


@intrinsic(prefer_literal=True)
def _separable_sum(_: Any, pixels: Any, start: Any, stride: Any, table: Any, down: Any, across: Any, taps: Any) -> Any:
    """Weighted sum of the taps × taps pixels from flat index `start`, with one vector load per row.

    Numba does not vectorise so short a loop by itself, and this is most of the cost of a warp.
    """
    count = taps.literal_value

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
        for tap in range(count):
            weight = builder.load(builder.gep(builder.gep(weights, [values[4]]), [index(tap)]))
            spread = shuffle(builder.insert_element(ir.Constant(vector, None), weight, index(0)), [0] * _LANES)
            total = builder.fadd(total, builder.fmul(load(line), spread, flags=fast), flags=fast)
            line = builder.gep(line, [values[2]])
        total = shuffle(total, [lane if lane < count else _LANES for lane in range(_LANES)])
        total = builder.fmul(total, load(builder.gep(weights, [values[5]])))
        for half in (4, 2, 1):
            total = builder.fadd(total, shuffle(total, [(lane + half) % _LANES for lane in range(_LANES)]))
        return builder.extract_element(total, index(0))

    return pixels.dtype(pixels, start, stride, table, down, across, taps), generate


@compiled
def _valid_bilinear(pixels: Array, row: int, col: int, nearest: bool) -> float:
    """NaN if the nearest pixel is nodata; otherwise from valid neighbours only, so nothing bleeds."""
    height, width = pixels.shape
    near_row, near_col = (row + UNIT // 2) >> FRACTION_BITS, (col + UNIT // 2) >> FRACTION_BITS
    if not (0 <= near_row < height and 0 <= near_col < width):
        return np.nan
    if nearest or np.isnan(pixels[near_row, near_col]):
        return pixels[near_row, near_col]
    total = weights = 0.0
    for r in range(row >> FRACTION_BITS, (row >> FRACTION_BITS) + 2):
        for c in range(col >> FRACTION_BITS, (col >> FRACTION_BITS) + 2):
            if 0 <= r < height and 0 <= c < width and not np.isnan(pixels[r, c]):
                weight = (UNIT - abs(r * UNIT - row)) * (UNIT - abs(c * UNIT - col))
                total += weight * np.float64(pixels[r, c])
                weights += weight
    return total / weights


@compiled
def _sample(pixels: Array, rows: Array, cols: Array, origin: Array, table: Array, taps: int, out: Array) -> None:
    height, width = pixels.shape
    row_origin, col_origin, before = origin[0] * UNIT, origin[1] * UNIT, taps // 2 - 1
    # Nodata is mended in runs, so that the vector loop has no call in it.
    for run in range(0, out.size, 1024):
        stop, holes = min(run + 1024, out.size), taps < 4
        if taps >= 4:
            for i in range(np.uintp(run), np.uintp(stop)):
                row, col = rows[i] - row_origin, cols[i] - col_origin
                top, left = (row >> FRACTION_BITS) - before, (col >> FRACTION_BITS) - before
                value = out.dtype.type(np.nan)
                if (top >= 0) & (top <= height - taps) & (left >= 0) & (left <= width - _LANES):
                    start, down, across = top * width + left, row % UNIT * _LANES, col % UNIT * _LANES
                    if taps == 6:
                        value = _separable_sum(pixels, start, width, table, down, across, 6)  # type: ignore[call-arg]
                    else:
                        value = _separable_sum(pixels, start, width, table, down, across, 4)  # type: ignore[call-arg]
                out[i] = value
                holes |= value != value
        if holes:
            for i in range(run, stop):
                if taps < 4 or out[i] != out[i]:
                    out[i] = _valid_bilinear(pixels, rows[i] - row_origin, cols[i] - col_origin, taps == 1)


def sample_fixed(pixels: Array, fixed: Array, origin: Array, resampling: Resampling) -> Array:
    """Sample (band, row, col) floats, whose first pixel is at `origin`, at fixed-point positions."""
    taps = _TAPS[resampling]
    table = _weight_table(max(taps, _TAPS["cubic"]), pixels.dtype)
    out = np.empty((len(pixels), *fixed.shape[1:]), pixels.dtype)
    rows, cols = fixed.reshape(2, -1)
    for band, target in zip(np.ascontiguousarray(pixels), out, strict=True):
        _sample(band, rows, cols, origin.astype(np.int64), table, taps, target.reshape(-1))
    return out


def sample(pixels: Array, positions: Positions, resampling: Resampling = "lanczos") -> Array:
    """Sample a 2D float array at (2, ...) positions; NaN outside it and at nodata."""
    fixed = np.rint(np.clip(np.nan_to_num(positions * UNIT, nan=NOWHERE), NOWHERE, -NOWHERE)).astype(np.int32)
    return sample_fixed(pixels[None], fixed, np.zeros(2), resampling)[0]
