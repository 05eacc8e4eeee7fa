"""A dense search along one known direction, by semi-global matching.

Two views of one place differ only along the direction in which heights displace things. So a wide search is cheap,
and windows can be small enough to tell a street from the roofs beside it.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient_row
from coreg_dask.matching.paths import LANES, NEVER, aggregated
from coreg_dask.matching.spot_likeness import SPOT, spot_likeness

_CONTRAST_SIDE = 5  # so small that a bright roof's edge does not mute the street beside it
_SCENE_SHARE = 0.05  # of the usual gradient power; below that, as on water, there is only noise
_SAME_PATCH_PX = 1.0  # neighbouring spots of one surface differ by less
# Between unrelated images of town and of hills, patches so large cover at most 0.7% and 0.3% of the spots.
_CLEAR_SPOTS, _SURE_SPOTS = 20, 40
_HALO = GRADIENT_HALO + _CONTRAST_SIDE // 2
_ZERO, _HALF_MEAN = np.float32(0), np.float32(0.5 / _CONTRAST_SIDE**2)


@dataclass(frozen=True, eq=False)
class Swept:
    """For each spot of the first image."""

    parallax: Array  # in pixels along the direction
    likeness: Array  # of the two images there, from -1 to 1
    patch_spots: Array  # how many spots hang together with it, without a step

    @property
    def is_clear(self) -> Array:
        return self.patch_spots >= _CLEAR_SPOTS

    @property
    def is_sure(self) -> Array:
        return self.patch_spots >= _SURE_SPOTS


@compiled
def _directions(mirrored: Array, floor: Single, out: Array) -> None:
    """Row by row, with only the last few rows of the gradient kept."""
    (_, height, width), wide, rim = out.shape, mirrored.shape[1], _HALO
    lines, column = np.empty((2, wide), np.float32), np.empty(wide, np.float32)
    raw_down, raw_across, ring = np.zeros(wide, np.float32), np.zeros(wide, np.float32), (_CONTRAST_SIDE, wide)
    downs, acrosses, powers = np.zeros(ring, np.float32), np.zeros(ring, np.float32), np.zeros(ring, np.float32)
    for row in range(height + _CONTRAST_SIDE - 1):
        down, across, power = downs[row % _CONTRAST_SIDE], acrosses[row % _CONTRAST_SIDE], powers[row % _CONTRAST_SIDE]
        gradient_row(mirrored, row + GRADIENT_HALO, lines, raw_down, raw_across)
        for i in range(wide):
            y, x = raw_down[i], raw_across[i]
            y, x = (y if y == y else _ZERO), (x if x == x else _ZERO)
            down[i], across[i], power[i] = y, x, y * y + x * x
        if row < _CONTRAST_SIDE - 1:
            continue
        a, b, c, d, e = powers[0], powers[1], powers[2], powers[3], powers[4]
        for i in range(wide):
            column[i] = a[i] + b[i] + c[i] + d[i] + e[i]
        middle, done = (row - _CONTRAST_SIDE // 2) % _CONTRAST_SIDE, row - _CONTRAST_SIDE + 1
        down, across, power = downs[middle, rim:], acrosses[middle, rim:], powers[middle, rim:]
        out_down, out_across = out[0, done], out[1, done]
        for i in range(width):
            total = _ZERO
            for step in range(_CONTRAST_SIDE):
                total += column[i + GRADIENT_HALO + step]
            gain = np.float32(1) / np.sqrt(np.float32(0.5) * power[i] + _HALF_MEAN * total + floor)
            out_down[i], out_across[i] = down[i] * gain, across[i] * gain


def directions(pixels: Array, scene_power: float) -> Array:
    """(2, row, col) gradients of about unit length wherever there is texture; zero at nodata."""
    out, rim = np.empty((2, *pixels.shape), np.float32), _HALO
    mirrored = cv2.copyMakeBorder(pixels, rim, rim, rim, rim, cv2.BORDER_REFLECT_101)
    _directions(mirrored, np.float32(_SCENE_SHARE * scene_power + 1e-30), out)
    return out


def _unique(parallax: Array, gain: Array, direction: Array) -> Array:
    """Whether no other spot has a better claim to the same place in the second image."""
    ends = np.rint(np.indices(parallax.shape) + np.multiply.outer(direction, parallax) / SPOT).astype(np.intp)
    places = np.ravel_multi_index(tuple(ends), parallax.shape, mode="clip").ravel()
    strongest, winners = np.full(parallax.size, -np.inf, np.float32), np.zeros(parallax.size, np.float32)
    np.maximum.at(strongest, places, gain.ravel())
    wins = gain.ravel() == strongest[places]
    winners[places[wins]] = parallax.ravel()[wins]
    return np.abs(winners[places].reshape(parallax.shape) - parallax) < SPOT


def _patch_spots(parallax: Array, usable: Array) -> Array:
    joints = np.zeros(2 * np.array(parallax.shape) - 1, np.uint8)
    joints[::2, ::2] = usable
    joints[1::2, ::2] = np.abs(np.diff(parallax, axis=0)) < _SAME_PATCH_PX
    joints[::2, 1::2] = np.abs(np.diff(parallax, axis=1)) < _SAME_PATCH_PX
    patches = cv2.connectedComponents(joints, connectivity=4)[1][::2, ::2].astype(np.intp)
    return np.bincount(patches.ravel())[patches] * usable


def sweep(first: Array, second: Array, powers: tuple[float, float], direction: Array, steps: range) -> Swept:
    """Where each spot of `first` lies in `second`, among whole `steps` along the unit vector `direction`."""
    filled = np.pad(steps, (0, -len(steps) % LANES), mode="edge")
    halves = np.rint(2 * np.outer(filled, direction)).astype(np.int64)
    likeness = spot_likeness(directions(first, powers[0]), directions(second, powers[1]), halves)
    likeness[..., len(steps) :] = NEVER
    total = aggregated(likeness)
    best = total.argmax(axis=2)
    firsts = np.arange(0, total.size, len(filled)).reshape(best.shape)
    low, gain, high = (total.take(firsts + np.clip(best + side, 0, len(steps) - 1)) for side in (-1, 0, 1))
    fraction = (high - low) / (2 * (2 * gain - low - high) + 1e-6)
    parallax = (steps.start + best + fraction).astype(np.float32)
    own, is_inside = likeness.take(firsts + best), (best > 0) & (best < len(steps) - 1)
    return Swept(parallax, own, _patch_spots(parallax, _unique(parallax, gain, direction) & (own > 0) & is_inside))
