"""Gradients of about unit length wherever there is texture, for comparing two views in small blocks.

They are pairs of short integers, (down, across), of which a vector holds twice as many as of floats.
"""

import numpy as np

from coreg_dask.geometry import Array, Single, compiled
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient_row

UNIT_LENGTH = 4096  # none is over 1.4 of it, so the products of sixteen pixels add up within 32 bits
_CONTRAST_SIDE = 5  # so small that a bright roof's edge does not mute the street beside it
_SCENE_SHARE = 0.05  # of the usual gradient power; below that, as on water, there is only noise
_HALO = GRADIENT_HALO + _CONTRAST_SIDE // 2
_RAW_ROWS = 2 * GRADIENT_HALO + 1
_ZERO = np.float32(0)
_HALF_MEAN = np.float32(0.5 / _CONTRAST_SIDE**2)


@compiled
def _mirrored(index: int, size: int) -> int:
    period = max(2 * size - 2, 1)
    return min(index % period, period - index % period)


@compiled
def _mirror_row(pixels: Array, row: int, out: Array) -> None:
    own = pixels[_mirrored(row, len(pixels))]
    inner = out[_HALO:]
    for i in range(own.size):
        inner[i] = own[i]
    for i in range(_HALO):
        out[i] = own[_mirrored(i - _HALO, own.size)]
        inner[own.size + i] = own[_mirrored(own.size + i, own.size)]


@compiled
def _fill(pixels: Array, floor: Single, out: Array, top: int, left: int) -> None:
    """Fill `out` row by row, keeping only the last few rows of the mirrored image and of its gradient."""
    height, width = pixels.shape
    wide = width + 2 * _HALO
    raw = np.empty((_RAW_ROWS, wide), np.float32)
    lines = np.empty((2, wide), np.float32)
    column = np.empty(wide, np.float32)
    raw_down = np.zeros(wide, np.float32)
    raw_across = np.zeros(wide, np.float32)
    ring = (_CONTRAST_SIDE, wide)
    downs = np.zeros(ring, np.float32)
    acrosses = np.zeros(ring, np.float32)
    powers = np.zeros(ring, np.float32)
    for row in range(_RAW_ROWS - 1):
        _mirror_row(pixels, row - _HALO, raw[row])
    for row in range(height + _CONTRAST_SIDE - 1):
        down = downs[row % _CONTRAST_SIDE]
        across = acrosses[row % _CONTRAST_SIDE]
        power = powers[row % _CONTRAST_SIDE]
        _mirror_row(pixels, row + _RAW_ROWS - 1 - _HALO, raw[(row + _RAW_ROWS - 1) % _RAW_ROWS])
        gradient_row(raw, row + GRADIENT_HALO, lines, raw_down, raw_across)
        for i in range(wide):
            y = raw_down[i]
            x = raw_across[i]
            y = y if y == y else _ZERO
            x = x if x == x else _ZERO
            down[i] = y
            across[i] = x
            power[i] = y * y + x * x
        if row < _CONTRAST_SIDE - 1:
            continue
        a = powers[0]
        b = powers[1]
        c = powers[2]
        d = powers[3]
        e = powers[4]
        for i in range(wide):
            column[i] = a[i] + b[i] + c[i] + d[i] + e[i]
        middle = (row - _CONTRAST_SIDE // 2) % _CONTRAST_SIDE
        pairs = out[top + row - _CONTRAST_SIDE + 1, 2 * left :]
        down = downs[middle, _HALO:]
        across = acrosses[middle, _HALO:]
        power = powers[middle, _HALO:]
        for i in range(width):
            total = _ZERO
            for step in range(_CONTRAST_SIDE):
                total += column[i + GRADIENT_HALO + step]
            gain = np.float32(UNIT_LENGTH) / np.sqrt(np.float32(0.5) * power[i] + _HALF_MEAN * total + floor)
            pairs[2 * i] = np.int32(np.rint(down[i] * gain))
            pairs[2 * i + 1] = np.int32(np.rint(across[i] * gain))


def put_directions(pixels: Array, scene_power: float, out: Array, corner: tuple[int, int]) -> None:
    """Write `directions` into a larger array, from `corner` on."""
    floor = np.float32(_SCENE_SHARE * scene_power + 1e-30)
    _fill(np.ascontiguousarray(pixels, np.float32), floor, out.reshape(len(out), -1), *corner)


def directions(pixels: Array, scene_power: float) -> Array:
    """Return the (row, col, 2) normalised gradients; zero at nodata."""
    out = np.empty((*pixels.shape, 2), np.int16)
    put_directions(pixels, scene_power, out, (0, 0))
    return out
