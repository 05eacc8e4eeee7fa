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
from coreg_dask.imaging.orientation import gradient

SPOT = 4  # pixels along the side of what gets one answer: an alley is two of them wide
_CONTRAST_SIDE = 5  # so small that a bright roof's edge does not mute the street beside it
_SCENE_SHARE = 0.05  # of the usual gradient power; below that, as on water, there is only noise
# What a step of one pixel between neighbouring spots costs, and any larger one, where a perfect match gains one.
_SLOPE_COST, _STEP_COST = np.float32(0.3), np.float32(1.3)
_SAME_PATCH_PX = 1.0  # neighbouring spots of one surface differ by less
# Between unrelated images of town and of hills, patches so large cover at most 0.7% and 0.3% of the spots.
_CLEAR_SPOTS, _SURE_SPOTS = 20, 40
_HALFWAY = np.array([-1, 9, 9, -1], np.float32) / 16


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


def directions(pixels: Array, scene_power: float) -> Array:
    """Gradients of about unit length wherever there is texture; zero at nodata."""
    parts = np.stack([cv2.patchNaNs(part, 0) for part in gradient(pixels)])
    power = cv2.accumulateSquare(parts[1], np.square(parts[0]))
    scale = cv2.addWeighted(power, 0.5, cv2.blur(power, (_CONTRAST_SIDE,) * 2), 0.5, _SCENE_SHARE * scene_power + 1e-30)
    return np.divide(parts, np.sqrt(scale, out=scale), out=parts)


def _half_pixel_phases(features: Array, pad: int) -> Array:
    """(down, across, channel, row, col): moved by none or half a pixel, with `pad` zeros around."""
    _, height, width = features.shape
    phases = np.empty((2, 2, 2, height + 2 * pad, width + 2 * pad), np.float32)
    for channel, plain in enumerate(features):
        cv2.copyMakeBorder(plain, pad, pad, pad, pad, cv2.BORDER_CONSTANT, phases[0, 0, channel], 0)
        cv2.filter2D(phases[0, 0, channel], -1, _HALFWAY[:, None], phases[1, 0, channel], (0, 1))
        for down in range(2):
            cv2.filter2D(phases[down, 0, channel], -1, _HALFWAY[None], phases[down, 1, channel], (1, 0))
    return phases


@compiled
def _likeness(first: Array, phases: Array, halves: Array, pad: int, out: Array) -> None:
    """(step, row, col) mean products in each spot. `halves` are the steps' shifts, in half pixels."""
    steps, rows, cols = out.shape
    sums = np.empty(cols * SPOT, np.float32)
    for row in range(rows):
        for step in range(steps):
            down, across = halves[step, 0], halves[step, 1]
            second, left = phases[down & 1, across & 1], pad + (across >> 1)
            sums[:] = 0
            for line in range(row * SPOT, (row + 1) * SPOT):
                other = pad + line + (down >> 1)
                a, b, c, d = first[0, line], second[0, other, left:], first[1, line], second[1, other, left:]
                for col in range(sums.size):
                    sums[col] += a[col] * b[col] + c[col] * d[col]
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
                leader[col] = step if gains[col] > lead[col] else leader[col]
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
    pad = int(np.abs(halves).max()) // 2 + 1
    likeness = np.empty((len(steps), first.shape[0] // SPOT, first.shape[1] // SPOT), np.float32)
    phases = _half_pixel_phases(directions(second, powers[1]), pad)
    _likeness(directions(first, powers[0]), phases, halves, pad, likeness)
    total = _aggregated(likeness)
    best = _best_steps(total)
    low, gain, high = (
        np.take_along_axis(total, np.clip(best + side, 0, len(steps) - 1)[None], 0)[0] for side in (-1, 0, 1)
    )
    fraction = (high - low) / (2 * (2 * gain - low - high) + 1e-6)
    parallax = (steps.start + best + fraction).astype(np.float32)
    own, is_inside = np.take_along_axis(likeness, best[None], 0)[0], (best > 0) & (best < len(steps) - 1)
    return Swept(parallax, own, _patch_spots(parallax, _unique(parallax, gain, direction) & (own > 0) & is_inside))
