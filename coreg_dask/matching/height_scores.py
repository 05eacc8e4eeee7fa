"""The matching score of many views in each cell of the map, at each of many heights.

The views are images of one level plane. What lies above that is moved in each by its relief displacement.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Single, Window, compiled, compiled_in_place
from coreg_dask.matching.directions import UNIT_LENGTH
from coreg_dask.matching.paths import LANES, NEVER

CELL = 2  # side in pixels of what gets one height
_VALUES = 2 * CELL * CELL  # of a cell's directions
_ONE = np.float32(1)
_ZERO = np.float32(0)
# A roof without texture is told from what lies beside it by its tone alone. Shadows move, so that counts little.
_TONE_WEIGHT = np.float32(0.15)
_TONE_GAIN = np.float32(0.5 * (5 / 255) ** 2)  # a third of the range apart, tones are as unlike as can be
_SAME_TONE = np.float32(0.4)
_MOST_UNLIKE = np.float32(2)
_TONE_QUANTILES = (0.015, 0.985)
_TONE_STRIDE = 7
# Where few pairs see a place, its score leans to this one, so that hidden ground need not rise to be seen.
_UNSEEN_SCORE = np.float32(0.15)
_UNSEEN_PAIRS = 0.2  # as a share of all
_ON_THE_GROUND = np.float32(0.02)
_NEAR_THE_GROUND_METRES = np.float32(1)
_BELOW_THE_GROUND_METRES = np.float32(-2.5)
_UNDERGROUND = np.float32(0.5)
_BURDEN = np.float32(0.05)  # of standing far above the ground: without evidence, the lower surface is likelier
_HALF_BURDEN_METRES = np.float32(14)
_OUT_OF_RANGE = np.float32(-2)
_IN_THE_WAY = 0.3  # the cost of blocking a match of every view
_MOST_BLOCKED = 6  # views that count as all


@dataclass(frozen=True, eq=False)
class PlaneViews:
    """Views of a `window` of the plane halfway between two `levels`, and the `pairs` of them that are compared.

    The window holds what they show of the cells that are asked for, at any height between those.
    """

    directions: Array  # (view, row, col, 2)
    tones: Array  # (view, CELL, row, col // CELL), by the column's remainder; zero is nodata
    window: Window
    levels: tuple[float, float]
    relief_shifts: Array  # (view, 2) pixels a metre
    pairs: Array  # (pair, 2)

    def rises(self, heights: Array) -> Array:
        return np.asarray(np.clip(heights, *self.levels) - np.mean(self.levels), np.float32)

    def corner_of(self, cells: Window) -> Array:
        return np.asarray(cells.finer(CELL).origin - self.window.origin, float)


@dataclass(frozen=True, eq=False)
class HeightPriors:
    """What is known of each cell before its views are compared."""

    ground: Array
    bottom: Array  # of the search
    top: Array
    lowest_seen: Array  # (view, ...)
    highest_free: Array  # (view, ...): anything higher would hide a match of that view

    def __getitem__(self, part: tuple[slice, ...]) -> HeightPriors:
        return HeightPriors(*(layer[..., *part] for layer in vars(self).values()))


def tones_of(pixels: Array) -> Array:
    """Return brightness from 1 to 255, halfway between its value and its rank; zero is nodata."""
    sample = pixels[::_TONE_STRIDE, ::_TONE_STRIDE]
    if not (sample := sample[np.isfinite(sample)]).size:
        return np.zeros(pixels.shape, np.uint8)
    low, high = np.quantile(sample, _TONE_QUANTILES)
    gain = 254 / max(float(high - low), 1e-30)
    counts = np.histogram(np.clip((sample - low) * gain + 1, 1, 255), 256, (0, 256))[0]
    table = (np.arange(256) + 255 * (np.cumsum(counts) - counts / 2) / counts.sum()) / 2
    table[1:] = np.maximum(table[1:], 1)
    table[0] = 0
    levels = np.clip((cv2.GaussianBlur(pixels, (3, 3), 0) - np.float32(low)) * np.float32(gain) + 1, 1, 255)
    return cv2.LUT(cv2.patchNaNs(levels, 0).astype(np.uint8), table.astype(np.uint8))


@compiled_in_place
def _blend_row(upper: Array, lower: Array, down: Single, across: Single, gains: Array, out: Array) -> None:
    """Interpolate between two rows of directions, which have their two channels side by side."""
    a = (_ONE - down) * (_ONE - across)
    b = (_ONE - down) * across
    c = down * (_ONE - across)
    d = down * across
    for i in range(out.size):
        above = a * np.float32(upper[i]) + b * np.float32(upper[i + 2])
        out[i] = gains[i] * (above + c * np.float32(lower[i]) + d * np.float32(lower[i + 2]))


@compiled_in_place
def _in_sight(tones: Array, lowest: Array, height: Single, own_tones: Array, is_seen: Array, gains: Array) -> None:
    for i in range(is_seen.size):
        own_tones[i] = np.float32(tones[i])
        is_seen[i] = _ONE if (height >= lowest[i]) & (tones[i] > 0) else _ZERO
    for i in range(is_seen.size):
        for j in range(2 * CELL):
            gains[2 * CELL * i + j] = is_seen[i]


@compiled_in_place
def _add_products(a: Array, b: Array, c: Array, d: Array, sums: Array) -> None:
    for i in range(sums.size):
        sums[i] += a[i] * b[i] + c[i] * d[i]


@compiled_in_place
def _add_tones(a: Array, b: Array, sees_a: Array, sees_b: Array, sums: Array, counts: Array) -> None:
    for i in range(sums.size):
        both = sees_a[i] * sees_b[i]
        sums[i] += both * (_SAME_TONE - min(_TONE_GAIN * (a[i] - b[i]) ** 2, _MOST_UNLIKE))
        counts[i] += both


@compiled_in_place
def _mean_scores(products: Array, tones: Array, counts: Array, unseen: Single, out: Array) -> None:
    scale = np.float32(1 / (CELL * UNIT_LENGTH) ** 2)
    gain = np.float32(1 + _UNSEEN_PAIRS)
    for i in range(out.size):
        total = products[4 * i] + products[4 * i + 1] + products[4 * i + 2] + products[4 * i + 3]
        out[i] = gain * (scale * total + _TONE_WEIGHT * tones[i] + unseen * _UNSEEN_SCORE) / (counts[i] + unseen)


@compiled_in_place
def _add_priors(height: Single, ground: Array, bottom: Array, top: Array, out: Array) -> None:
    for i in range(out.size):
        rise = height - ground[i]
        above = max(rise, _ZERO)
        score = out[i] - _BURDEN * above / (above + _HALF_BURDEN_METRES)
        score += _ON_THE_GROUND if abs(rise) < _NEAR_THE_GROUND_METRES else _ZERO
        score -= _UNDERGROUND if rise < _BELOW_THE_GROUND_METRES else _ZERO
        out[i] = score if (height >= bottom[i]) & (height <= top[i]) else _OUT_OF_RANGE


@compiled_in_place
def _charge_above(height: Single, free: Array, cost: Single, out: Array) -> None:
    for i in range(out.size):
        out[i] -= cost if height > free[i] else _ZERO


@compiled_in_place
def _span(height: Single, bottom: Array, top: Array) -> tuple[int, int]:
    """Return the first column of a row that is searched at this height, and that after the last."""
    first = 0
    end = bottom.size
    while first < end and not bottom[first] <= height <= top[first]:
        first += 1
    while first < end and not bottom[end - 1] <= height <= top[end - 1]:
        end -= 1
    return first, end


@compiled_in_place
def _score_row(
    row: int,
    images: tuple[Array, ...],
    moves: Array,
    heights: Array,
    pairs: Array,
    priors: tuple[Array, ...],
    work: tuple[Array, ...],
) -> None:
    directions, tones = images
    ground, bottom, top, lowest_seen, highest_free = priors
    sampled, own_tones, is_seen, gains, products, likeness, counts, scores = work
    unseen = np.float32(_UNSEEN_PAIRS * len(pairs))
    blocking = np.float32(_IN_THE_WAY / min(len(directions), _MOST_BLOCKED))
    for step in range(len(heights)):
        height = heights[step]
        scores[step] = _OUT_OF_RANGE
        first, end = _span(height, bottom[row], top[row])
        cells = end - first
        values = 2 * CELL * cells
        if not cells:
            continue
        for view in range(len(directions)):
            y = moves[step, view, 0] + CELL * row
            x = moves[step, view, 1] + CELL * first
            line = math.floor(y)
            col = math.floor(x)
            nearest = tones[view, (col + 1) % CELL, line + 1, (col + 1) // CELL :]
            _in_sight(nearest, lowest_seen[view, row, first:], height, own_tones[view], is_seen[view, :cells], gains)
            for part in range(CELL):
                upper = directions[view, line + part, 2 * col :]
                lower = directions[view, line + part + 1, 2 * col :]
                _blend_row(upper, lower, np.float32(y - line), np.float32(x - col), gains, sampled[view, part, :values])
        products[:values] = 0
        likeness[:cells] = 0
        counts[:cells] = 0
        for pair in range(len(pairs)):
            a = pairs[pair, 0]
            b = pairs[pair, 1]
            _add_products(sampled[a, 0], sampled[b, 0], sampled[a, 1], sampled[b, 1], products[:values])
            _add_tones(own_tones[a], own_tones[b], is_seen[a], is_seen[b], likeness[:cells], counts)
        out = scores[step, first:end]
        _mean_scores(products, likeness, counts, unseen, out)
        _add_priors(height, ground[row, first:], bottom[row, first:], top[row, first:], out)
        for view in range(len(highest_free)):
            _charge_above(height, highest_free[view, row, first:], blocking, out)


def height_scores(views: PlaneViews, cells: Window, heights: Array, priors: HeightPriors) -> Array:
    """Return the (row, col, step) scores of some cells at these heights. The steps are filled up to whole vectors."""
    count = len(views.directions)
    cols = cells.width
    steps = len(heights) + -len(heights) % LANES
    moves = views.corner_of(cells) + views.rises(heights)[:, None, None] * views.relief_shifts
    images = views.directions.reshape(count, views.window.height, -1), views.tones
    known = tuple(np.ascontiguousarray(own, np.float32) for own in vars(priors).values())
    wide = 2 * CELL * cols
    shapes = (count, CELL, wide), (count, cols), (count, cols), wide, wide, cols, cols, (steps, cols)
    work = tuple(np.full(shape, NEVER, np.float32) for shape in shapes)
    levels = heights.astype(np.float32)
    scores = np.empty((*cells.shape, steps), np.float32)
    for row in range(cells.height):
        _score_row(row, images, moves, levels, views.pairs, known, work)
        cv2.transpose(work[-1], scores[row])
    return scores


@compiled
def _agreements(images: tuple[Array, ...], corner: Array, shifts: Array, rises: Array, pairs: Array) -> Array:
    directions, tones = images
    rows, cols = rises.shape
    found = np.empty((len(pairs), rows, cols), np.float32)
    sampled = np.empty((len(directions), _VALUES, cols), np.float32)
    for row in range(rows):
        for view in range(len(directions)):
            image = directions[view]
            for cell in range(cols):
                y = corner[0] + CELL * row + shifts[view, 0] * rises[row, cell]
                x = corner[1] + CELL * cell + shifts[view, 1] * rises[row, cell]
                line = np.uintp(y)
                col = np.uintp(x)
                down = np.float32(y - line)
                across = np.float32(x - col)
                gain = np.float32(1 / (CELL * UNIT_LENGTH))
                if not tones[view, (int(col) + 1) % CELL, int(line) + 1, (int(col) + 1) // CELL]:
                    gain = np.float32(np.nan)
                for part in range(CELL):
                    for i in range(2 * CELL):
                        upper = line + np.uintp(part)
                        lower = upper + np.uintp(1)
                        left = col + col + np.uintp(i)
                        right = left + np.uintp(2)
                        above = (_ONE - across) * np.float32(image[upper, left]) + across * np.float32(
                            image[upper, right]
                        )
                        below = (_ONE - across) * np.float32(image[lower, left]) + across * np.float32(
                            image[lower, right]
                        )
                        sampled[view, 2 * CELL * part + i, cell] = gain * (above + down * (below - above))
        for pair in range(len(pairs)):
            a = sampled[pairs[pair, 0]]
            b = sampled[pairs[pair, 1]]
            out = found[pair, row]
            out[:] = 0
            for i in range(0, _VALUES, 2):
                _add_products(a[i], b[i], a[i + 1], b[i + 1], out)
    return found


def agreements(views: PlaneViews, cells: Window, heights: Array) -> Array:
    """Return the (pair, row, col) mean products of the directions on a surface; NaN where a view has no data."""
    images = views.directions.reshape(len(views.directions), views.window.height, -1), views.tones
    return _agreements(images, views.corner_of(cells), views.relief_shifts, views.rises(heights), views.pairs)
