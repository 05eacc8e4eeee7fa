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

SPOT = 4  # pixels along the side of what gets one answer: an alley is two of them wide
_CONTRAST_SIDE = 5  # so small that a bright roof's edge does not mute the street beside it
_SCENE_SHARE = 0.05  # of the usual gradient power; below that, as on water, there is only noise
# What a step of one pixel between neighbouring spots costs, and any larger one, where a perfect match gains one.
_SLOPE_COST, _STEP_COST = np.float32(0.3), np.float32(1.3)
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


@compiled
def _halfway(a: Array, b: Array, c: Array, d: Array, out: Array) -> None:
    """Cubic, between the middle two."""
    for i in range(out.size):
        out[i] = np.float32(9 / 16) * (b[i] + c[i]) - np.float32(1 / 16) * (a[i] + d[i])


@compiled
def _add_phases(features: Array, row: int, pad: int, lines: Array, phases: Array) -> None:
    """One row of (down, across, channel, col), moved by none or half a pixel, with `pad` zeros on either side."""
    _, height, width = features.shape
    for channel in range(2):
        for step in range(4):
            line = lines[step, pad + 1 : pad + 1 + width]
            if 0 <= row + step - 1 < height:
                own = features[channel, row + step - 1]
                for i in range(width):
                    line[i] = own[i]
            else:
                line[:] = 0
        _halfway(lines[0], lines[1], lines[2], lines[3], lines[4])
        for down in range(2):
            line, plain = lines[4 if down else 1], phases[down, 0, channel]
            for i in range(plain.size):
                plain[i] = line[i + 1]
            _halfway(line, line[1:], line[2:], line[3:], phases[down, 1, channel])


@compiled
def _likeness(first: Array, second: Array, halves: Array, out: Array) -> None:
    """(step, row, col) mean products in each spot. `halves` are the steps' shifts, in half pixels.

    Only the rows of `second` that a row of spots can reach are kept, in a ring that stays in the cache.
    """
    (steps, rows, cols), pad, width = out.shape, np.abs(halves[:, 1]).max() // 2 + 1, first.shape[2]
    least, most = halves[:, 0].min() >> 1, halves[:, 0].max() >> 1
    kept, wide = most - least + SPOT, width + 2 * pad
    ring, lines = np.empty((kept, 2, 2, 2, wide), np.float32), np.zeros((5, wide + 3), np.float32)
    one, two, sums, ready = first.ravel(), ring.ravel(), np.empty(cols * SPOT, np.float32), least
    plane, channel = np.uintp(first.size // 2), np.uintp(wide)
    for row in range(rows):
        for line in range(ready, (row + 1) * SPOT + most):
            _add_phases(second, line, pad, lines, ring[line % kept])
        ready = (row + 1) * SPOT + most
        for step in range(steps):
            down, across = halves[step, 0], halves[step, 1]
            phase = (2 * (down & 1) + (across & 1)) * 2 * wide + pad + (across >> 1)
            sums[:] = 0
            for line in range(row * SPOT, (row + 1) * SPOT, 2):
                a, b = np.uintp(line * width), np.uintp((line + (down >> 1)) % kept * 8 * wide + phase)
                c, d = np.uintp((line + 1) * width), np.uintp((line + 1 + (down >> 1)) % kept * 8 * wide + phase)
                for col in range(np.uintp(sums.size)):
                    upper = one[a + col] * two[b + col] + one[a + col + plane] * two[b + col + channel]
                    sums[col] += upper + one[c + col] * two[d + col] + one[c + col + plane] * two[d + col + channel]
            totals = out[step, row]
            for col in range(cols):
                total = np.float32(0)
                for part in range(SPOT):
                    total += sums[np.uintp(col * SPOT + part)]
                totals[col] = total * np.float32(1 / SPOT**2)


@compiled
def _add_paths(likeness: Array, slope_cost: Single, step_cost: Single, total: Array) -> None:
    """The gain of the best way to each step of each spot, from above and from below. The last axis is the spots'."""
    steps, lines, spots = likeness.shape
    before, after = np.empty((steps + 2, spots), np.float32), np.empty((steps + 2, spots), np.float32)
    best, newest = np.empty(spots, np.float32), np.empty(spots, np.float32)
    for backward in range(2):
        before[:], after[:], best[:] = 0, 0, 0
        before[0], before[-1], after[0], after[-1] = -1e9, -1e9, -1e9, -1e9
        for turn in range(lines):
            line = lines - 1 - turn if backward else turn
            newest[:] = -1e9
            for step in range(steps):
                own, sums, gains = likeness[step, line], total[step, line], after[step + 1]
                below, level, above = before[step], before[step + 1], before[step + 2]
                for spot in range(spots):
                    sloping = max(below[spot], above[spot]) - slope_cost
                    gain = own[spot] + max(max(level[spot], sloping) - best[spot], -step_cost)
                    gains[spot], newest[spot] = gain, max(newest[spot], gain)
                    sums[spot] += gain
            before, after, best, newest = after, before, newest, best


def _aggregated(likeness: Array) -> Array:
    """Along the rows and along the columns."""
    steps, rows, cols = likeness.shape
    turned, across = np.empty((steps, cols, rows), np.float32), np.zeros((steps, cols, rows), np.float32)
    for step in range(steps):
        cv2.transpose(likeness[step], turned[step])
    _add_paths(turned, _SLOPE_COST, _STEP_COST, across)
    total = turned.reshape(likeness.shape)  # its memory is free again
    for step in range(steps):
        cv2.transpose(across[step], total[step])
    _add_paths(likeness, _SLOPE_COST, _STEP_COST, total)
    return total


@compiled
def _best_steps(total: Array) -> Array:
    """As argmax along the first axis, which would first copy the array."""
    steps, rows, cols = total.shape
    best, highest = np.zeros((rows, cols), np.int32), total[0].copy()
    for step in range(1, steps):
        for row in range(rows):
            gains, leader, lead = total[step, row], best[row], highest[row]
            for col in range(cols):
                leader[col] = max(leader[col], np.int32(step * (gains[col] > lead[col])))  # with no masked store
                lead[col] = max(gains[col], lead[col])
    return best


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
    halves = np.rint(2 * np.outer(steps, direction)).astype(np.int64)
    likeness = np.empty((len(steps), first.shape[0] // SPOT, first.shape[1] // SPOT), np.float32)
    _likeness(directions(first, powers[0]), directions(second, powers[1]), halves, likeness)
    total = _aggregated(likeness)
    best = _best_steps(total)
    low, gain, high = (
        np.take_along_axis(total, np.clip(best + side, 0, len(steps) - 1)[None], 0)[0] for side in (-1, 0, 1)
    )
    fraction = (high - low) / (2 * (2 * gain - low - high) + 1e-6)
    parallax = (steps.start + best + fraction).astype(np.float32)
    own, is_inside = np.take_along_axis(likeness, best[None], 0)[0], (best > 0) & (best < len(steps) - 1)
    return Swept(parallax, own, _patch_spots(parallax, _unique(parallax, gain, direction) & (own > 0) & is_inside))
