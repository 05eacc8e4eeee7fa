"""Sums of products over square cells, once per shift. Any larger window is a sum of cells.

The loops index flat arrays with unsigned integers: slices would cost a reference count each, and signed
indexes a test for wrapping, which together take longer than the arithmetic.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry import Array, Single, compiled, compiled_in_place
from coreg_dask.geometry.vectors import Vectors

# Floats in a vector register. With more than the processor has, the sums would not all stay in registers.
_LANES = 16 if "NUMBA_CPU_NAME" not in os.environ and binding.get_host_cpu_features().get("avx512f") else 8
_TURNED_LANES = 8  # the narrowest cell


def _corners(code: Vectors, kind: Any, images: Any, starts: Any) -> list[Any]:
    pairs = zip(*(cgutils.unpack_tuple(code.builder, values) for values in (images, starts)), strict=True)
    return [code.at(code.data(kind, image), start) for image, start in pairs]


@intrinsic
def _add_strip(_: Any, images: Any, starts: Any, stride: Any, rows: Any, downs: Any, sums: Any, at: Any) -> Any:
    """Add one(x) · two(x + down) over `rows` of a strip of columns, for each down, to a row of `sums` from `at`.

    Loading is the cost, so each row of `two` is loaded once and stays in a register for all the downs.
    Numba's own vectoriser is over three times slower.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        count = len(downs)
        one, two = _corners(code, images[0], *values[:2])
        pitch = builder.extract_value(cgutils.create_struct_proxy(sums)(context, builder, values[5]).shape, 1)
        targets = [code.at(code.at(code.data(sums, values[5]), values[6]), pitch, row) for row in range(count)]
        totals = [code.variable(code.load(target, _LANES)) for target in targets]
        held = [code.variable(code.load(code.at(two, values[2], row), _LANES)) for row in range(count - 1)]
        with cgutils.for_range(builder, values[3]) as loop:
            own = code.load(code.at(one, values[2], loop.index), _LANES)
            newest = code.at(code.at(two, values[2], loop.index), values[2], count - 1)
            others = [*map(builder.load, held), code.load(newest, _LANES)]
            for total, other in zip(totals, others, strict=True):
                code.add_product(total, own, other)
            for register, other in zip(held, others[1:], strict=True):
                builder.store(other, register)
        for total, target in zip(totals, targets, strict=True):
            code.store(builder.load(total), target)
        return context.get_dummy_value()

    return types.none(images, starts, stride, rows, downs, sums, at), generate


@compiled_in_place
def _add_row(one: Array, two: Array, start: int, moved: int, sign: Single, sums: Array) -> None:
    plane = np.uintp(one.size // 2)
    a = np.uintp(start)
    b = np.uintp(start + moved)
    for col in range(np.uintp(sums.size)):
        sums[col] += sign * (one[a + col] * two[b + col] + one[a + col + plane] * two[b + col + plane])


@compiled_in_place
def run_sums(sums: Array, start: int, cell: int, out: Array) -> None:
    for n in range(out.size):
        total = np.float32(0)
        for col in range(np.uintp(start + n * cell), np.uintp(start + (n + 1) * cell)):
            total += sums[col]
        out[n] = total


def shifts_of(radius: int) -> tuple[int, ...]:
    """Return the shifts within `radius` as a tuple, whose length is known when a loop is compiled."""
    return tuple(range(-radius, radius + 1))


@compiled
def fill_cell_sums(first: Array, second: Array, margin: int, cell: int, downs: tuple[int, ...], out: Array) -> None:
    """Write `cell_sums` into `out`; other kernels can call this form."""
    _, side, _, rows, cols = out.shape
    one = first.ravel()
    two = second.ravel()
    stride = first.shape[2]
    radius = side // 2
    if margin < 2 * radius or (margin - radius) * stride < _LANES:
        raise ValueError("the margin is too narrow for the shifts")
    width = cols * cell + 2 * radius
    sums = np.empty((side, side * (width + _LANES)), np.float32)
    for row in range(rows):
        top = (margin + row * cell) * stride + margin - radius
        sums[:] = 0
        for col in range(0, width, _LANES):
            for start in (top + col, top + col + one.size // 2):
                for j in range(side):
                    starts = start, start - radius * stride + j - radius
                    _add_strip((one, two), starts, stride, cell, downs, sums, j * (width + _LANES) + col)  # type: ignore[call-arg]
        for i, j in np.ndindex(side, side):
            down = i - radius
            across = j - radius
            line = sums[i, j * (width + _LANES) :][:width]
            run_sums(line, radius, cell, out[0, i, j, row])
            # The other direction has the same products, but for the first and the last few rows.
            moved = down * stride + across
            sign = np.float32(np.sign(down))
            for rim in range(min(-down, 0), max(-down, 0)):
                _add_row(one, two, top + rim * stride, moved, sign, line)
                _add_row(one, two, top + (cell + rim) * stride, moved, -sign, line)
            run_sums(line, radius - across, cell, out[1, i, j, row])


def cell_sums(first: Array, second: Array, margin: int, cell: int, radius: int) -> Array:
    """Return the (2, shift, shift, row, col) correlations of two-channel images, in cells from `margin` pixels in.

    The first half moves each cell of `first` over `second`; the other moves each cell of `second` back
    over `first`.
    """
    downs = shifts_of(radius)
    cells = ((size - 2 * margin) // cell for size in first.shape[1:])
    out = np.empty((2, len(downs), len(downs), *cells), np.float32)
    fill_cell_sums(first, second, margin, cell, downs, out)
    return out


@compiled
def fill_self_sums(features: Array, margin: int, cell: int, out: Array) -> None:
    flat = features.ravel()
    stride = np.uintp(features.shape[2])
    width = out.shape[2] * cell
    one = np.uintp(1)
    for row in range(out.shape[1]):
        energy = np.zeros(width, np.float32)
        down = np.zeros(width, np.float32)
        twist = np.zeros(width, np.float32)
        across = np.zeros(width, np.float32)
        for channel in range(2):
            for line in range(margin + row * cell, margin + (row + 1) * cell, 2):
                start = np.uintp((channel * features.shape[1] + line) * features.shape[2] + margin)
                for col in range(np.uintp(width)):
                    i = start + col
                    a = flat[i]
                    b = flat[i + one]
                    c = flat[i + stride]
                    d = flat[i + stride + one]
                    energy[col] += a * a + c * c
                    down[col] += (c - a) * (c - a) + (d - b) * (d - b)
                    twist[col] += ((d - a) * (d - a) - (c - b) * (c - b)) * np.float32(0.5)
                    across[col] += (b - a) * (b - a) + (d - c) * (d - c)
        for index, sums in enumerate((energy, down, twist, across)):
            run_sums(sums, 0, cell, out[index, row])


def self_sums(features: Array, margin: int, cell: int) -> tuple[Array, Array]:
    """Return each cell's energy, and the curvature (3, row, col) of its autocorrelation at zero."""
    out = np.empty((4, *((size - 2 * margin) // cell for size in features.shape[1:])), np.float32)
    fill_self_sums(features, margin, cell, out)
    return out[0], out[1:]


@intrinsic
def _turned_products(_: Any, images: Any, starts: Any, stride: Any, rows: Any, steps: Any) -> Any:
    """For each step, sum one(turned x) · (two(x) − two(x + step)) over `rows` of a strip of columns.

    `one` is read upward from its start, and from right to left, which Numba would not vectorise.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        one, two = _corners(code, images[0], *values[:2])
        totals = [code.variable(code.constant(0, _TURNED_LANES)) for _ in steps]
        with cgutils.for_range(builder, values[3]) as loop:
            own = code.at(one, values[2], builder.neg(loop.index))
            place = code.at(two, values[2], loop.index)
            turned = code.pick(range(_TURNED_LANES)[::-1], code.load(own, _TURNED_LANES))
            for total, step in zip(totals, cgutils.unpack_tuple(builder, values[4]), strict=True):
                here, beside = (code.load(address, _TURNED_LANES) for address in (place, code.at(place, step)))
                code.add_product(total, turned, builder.fsub(here, beside))
        return context.make_tuple(builder, signature.return_type, [code.total(builder.load(own)) for own in totals])

    return types.UniTuple(types.float32, len(steps))(images, starts, stride, rows, steps), generate


@compiled
def add_null_sums(first: Array, second: Array, margin: int, cell: int, radius: int, out: Array) -> None:
    """Add to (2, row, col) `out` how much a correlation changes by chance over `radius` pixels, down and across.

    The cells are those of `cell_sums`, but each of `second` is turned by 180°. That ends any true match, and keeps
    the directions and wavelengths of its texture, which decide the width of the null distribution.
    """
    if cell % _TURNED_LANES:
        raise ValueError("a cell's side must be whole vectors")
    images = (first.ravel(), second.ravel())
    _, height, stride = first.shape
    steps = radius * stride, radius
    for channel in range(2):
        for row in range(out.shape[1]):
            for col in range(out.shape[2]):
                corner = (channel * height + margin + row * cell) * stride + margin + col * cell
                for left in range(0, cell, _TURNED_LANES):
                    starts = corner + (cell - 1) * stride + cell - _TURNED_LANES - left, corner + left
                    sums: Any = _turned_products(images, starts, stride, cell, steps)  # type: ignore[call-arg]
                    out[0, row, col] += sums[0]
                    out[1, row, col] += sums[1]
