"""The correlation of one small window of features at any shift, for searches that try a few shifts at many places."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from coreg_dask.geometry import Array, compiled, compiled_in_place
from coreg_dask.geometry.vectors import Vectors

SIDE = 16
_CHANNELS = 4
_UNIT = 45  # of a feature as a byte; the products down a column of the window then just fit 16 bits
_LEAST_ENERGY = np.float32(1e-3 * _UNIT**4)


@compiled
def _quantised(features: Array) -> tuple[Array, Array]:
    planes = features.reshape(_CHANNELS, -1)
    codes = np.empty(planes.size, np.int8)
    energy = np.empty(planes.shape[1], np.float32)
    for pixel in range(len(energy)):
        total = np.float32(0)
        for channel in range(_CHANNELS):
            code = np.rint(planes[channel, pixel] * np.float32(_UNIT))
            codes[_CHANNELS * pixel + channel] = np.int32(code)
            total += code * code
        energy[pixel] = total
    return codes, energy.reshape(features.shape[1:])


def packed(features: Array) -> tuple[Array, Array]:
    """Return (4, row, col) features as bytes, pixel by pixel, and the energy of the window that starts at each."""
    codes, energy = _quantised(features)
    return codes, cv2.boxFilter(energy, -1, (SIDE, SIDE), None, (0, 0), False)


_intrinsic: Any = intrinsic  # its stubs count the typing context as an argument


@_intrinsic
def _products(_: Any, one: Any, two: Any, here: Any, there: Any, stride: Any) -> Any:
    """Return the sums of the products of the signed and of the squared features. Numba would add up every row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        lanes = SIDE * _CHANNELS
        bytes_, shorts, words = (ir.VectorType(ir.IntType(bits), lanes) for bits in (8, 16, 32))
        rows = [builder.gep(code.data(signature.args[n], values[n]), [values[n + 2]]) for n in (0, 1)]
        columns = ir.Constant(shorts, None)
        for _ in range(SIDE):
            loaded = (builder.load(builder.bitcast(row, bytes_.as_pointer()), align=1) for row in rows)
            columns = builder.add(columns, builder.mul(*(builder.sext(row, shorts) for row in loaded)))
            rows = [builder.gep(row, [values[4]]) for row in rows]
        sums = builder.sext(columns, words)
        while (lanes := lanes // 2) >= _CHANNELS:
            halves = (ir.Constant(ir.VectorType(words.element, lanes), list(range(n, n + lanes))) for n in (0, lanes))
            sums = builder.add(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        channels = [builder.extract_element(sums, words.element(channel)) for channel in range(_CHANNELS)]
        pairs = builder.add(*channels[:2]), builder.add(*channels[2:])
        return context.make_tuple(builder, signature.return_type, pairs)

    return types.UniTuple(types.int32, 2)(one, two, types.intp, types.intp, types.intp), generate


@compiled_in_place
def window_score(images: tuple[Array, ...], top: int, left: int, down: int, across: int) -> float:
    """Return the correlation of two `packed` images in a window. The signed features count unless they are reversed."""
    one, first_energies, two, second_energies = images
    stride = _CHANNELS * first_energies.shape[1]
    here = top * stride + _CHANNELS * left
    signed, squared = _products(one, two, here, here + down * stride + _CHANNELS * across, stride)
    energy = first_energies[top, left] * second_energies[top + down, left + across]
    return np.float32(max(signed, 0) + squared) / np.sqrt(energy + _LEAST_ENERGY)
