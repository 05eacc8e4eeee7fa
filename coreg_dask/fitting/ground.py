"""Tell the ground from what stands on it, in a lattice of measured heights.

A hill rises without a step, and a roof or a crown does not. So ground is what lies about as low as the feet of the
steps around it, and what is smooth over a wide area. It is then followed upward for as long as no step comes.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled
from coreg_dask.imaging.smoothing import blurred, false_detail, gaussian, smooth_through

_LOWEST_ROOF_METRES, _LEAST_STEP_PX = 2.0, 1.2  # a car is lower, and a smaller step is lost in the sweep's noise
_LEVEL, _GENTLE, _STEEP, _SHEER = 0.02, 0.2, 0.4, 1.0  # slopes: of a plain, a street on a hill, a hillside and a wall
_ROUGH_PX, _ROUGH_SIDE = 0.25, 7  # open ground strays less from its plane over so many spots; roofs and crowns more
_CLEARING_M2, _LARGEST_ROOF_M2 = 2000, 12_000  # few roofs in a block are over the first, and few anywhere the second
_FINEST_SPOT_METRES = 3.0  # coarser spots blur steps away, so they earn no more area than these
_TREND_METRES, _BLOCK_SPOTS = 60.0, 4  # the trend's nodes, and the spots that it and the floors take as one
# The trend is stiff where the given heights fit, and bends more the more relief it finds in half a kilometre.
_LEAST_SPREAD, _FIRST_SPREAD, _MOST_SPREAD, _SPREAD_GAIN = 3.0, 8.0, 300.0, 0.8 * 500**2
_ABOVE_WEIGHT = 0.1  # so that a tenth of the heights lie under the trend
_WINDOW_METRES = (40.0, 100.0, 200.0, 400.0)  # from a yard to the largest blocks between wide streets
_FOOT_SHARE = 0.02  # of a window. Shadows that match by mistake cover less, and the streets of a dense city more.
_BINS = 64  # of half a step each; further from the trend, one foot is as low as another
_CLIMBS, _CLIMB_SHARE = 3, 0.7  # of a step; more of either, and the ground climbs onto low roofs
_SMOOTH_SPOTS, _SEEN_SPOTS, _LEAST_SEEN = 2.0, 8.0, 0.05  # the ground is seen where a twentieth of the spots are clear


@dataclass(frozen=True, eq=False)
class Relief:
    """Heights are in metres above the `given` ones, and a spot is `spot_metres` wide."""

    heights: Array
    given: Array
    is_clear: Array  # whether its height was measured
    is_sure: Array  # beyond any chance
    is_built: Array  # by the map
    spot_metres: float
    pixel_metres: float  # of height, for one pixel of parallax

    @property
    def step(self) -> float:
        return max(_LOWEST_ROOF_METRES, _LEAST_STEP_PX * self.pixel_metres)


@dataclass(frozen=True, eq=False)
class Parted:
    """For each spot. One that is neither ground nor raised has no clear height of its own."""

    ground: Array  # smooth heights, carried on under what is raised
    is_ground: Array
    is_raised: Array


@compiled
def _spread_cones(lowest: Array, slope: Single) -> None:
    """Lower each value to the least of all others plus `slope` times their distance."""
    rows, cols = lowest.shape
    diagonal = slope * np.float32(1.414)
    for backward in range(2):
        view = lowest[::-1, ::-1] if backward else lowest[::1, ::1]
        for row in range(rows):
            here, above, before = view[row], view[max(row - 1, 0)], view[row, 0]
            for col in range(cols):
                slanting = min(above[max(col - 1, 0)], above[min(col + 1, cols - 1)])
                here[col] = before = min(min(here[col], above[col] + slope, slanting + diagonal), before + slope)


def _stands_above(heights: Array, others: Array, slope: float, relief: Relief) -> Array:
    """Whether a spot is a step higher than ground of this slope could rise from any of the `others`."""
    lowest = np.where(others, heights, 1e9).astype(np.float32)
    _spread_cones(lowest, np.float32(slope * relief.spot_metres))
    return heights > lowest + relief.step


def _low_trend(heights: Array, known: Array, relief: Relief) -> Array:
    """A stiff surface under nine tenths of the heights, which takes the slope out of a hillside."""
    node = max(_TREND_METRES / relief.spot_metres, 2 * _BLOCK_SPOTS)
    chosen = np.array(np.nonzero(known[::_BLOCK_SPOTS, ::_BLOCK_SPOTS])) * _BLOCK_SPOTS
    if not chosen.size:
        return np.zeros_like(heights)
    values, shape = heights[*chosen], (int(heights.shape[0] / node) + 2, int(heights.shape[1] / node) + 2)
    middle = np.median(values)
    samples, weights = Samples.at(chosen / node, values - middle, shape), np.ones(len(values))
    spread, square_metres = _FIRST_SPREAD, heights.size * relief.spot_metres**2
    for turn in range(8):
        surface = samples.surface(weights * (_BLOCK_SPOTS / node) ** 2, spread)
        above = samples.heights - surface.at_points
        weights = np.where(above > 0, _ABOVE_WEIGHT, 1) / np.maximum(np.abs(above), relief.step)
        if turn > 1:  # by now it has sunk under the roofs
            spread = float(np.clip(_SPREAD_GAIN * surface.at_points.var() / square_metres, _LEAST_SPREAD, _MOST_SPREAD))
    back = np.eye(2, 3) / node
    return middle + cv2.warpAffine(
        surface.values.astype(np.float32), back, heights.shape[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    )


def _smooth_areas(heights: Array, relief: Relief) -> Array:
    """A number for each connected one, and zero between them."""
    clear, side = relief.is_clear.astype(np.float32), (_ROUGH_SIDE, _ROUGH_SIDE)
    count = cv2.blur(clear, side) + 1e-6
    # In a gap, take the neighbours' plane, or one side of a slope would pass for a bump.
    filled = np.where(relief.is_clear, heights, smooth_through(heights, clear, 1.0))
    bumps = np.minimum(np.abs(heights - cv2.blur(filled, side)) / relief.pixel_metres, 3)
    is_smooth = (cv2.blur(bumps * clear, side) / count < _ROUGH_PX) & (cv2.blur(clear, (3, 3)) > 0.5) & ~relief.is_built
    return cv2.connectedComponents(is_smooth.view(np.uint8), connectivity=4)[1]


def _floors(level: Array, feet: Array, relief: Relief) -> list[tuple[float, Array]]:
    """For each window: its reach, and the height under which so many feet lie that they are no mismatch."""
    size, shape = relief.step / 2, tuple(-(-side // _BLOCK_SPOTS) for side in level.shape)
    bins = np.clip(np.rint(level[feet] / size) + _BINS // 2, 0, _BINS - 1).astype(int)
    places = np.ravel_multi_index((*(axis // _BLOCK_SPOTS for axis in np.nonzero(feet)), bins), (*shape, _BINS))
    counts = np.bincount(places, minlength=np.prod(shape) * _BINS).reshape(*shape, _BINS).astype(np.float32)
    # Only between the lowest foot and the highest: the bins below are empty, and those above add nothing.
    lowest, highest = bins.min(initial=_BINS - 1), bins.max(initial=0)
    below, floors = counts[..., lowest : max(highest, lowest) + 1].cumsum(axis=2), []
    for metres in _WINDOW_METRES:
        side = max(round(metres / relief.spot_metres / _BLOCK_SPOTS), 3)
        is_lacking = cv2.blur(below, (side, side)).reshape(below.shape) < _FOOT_SHARE * _BLOCK_SPOTS**2
        lacking = np.where(is_lacking[..., -1], _BINS, lowest + is_lacking.argmin(axis=2))
        floor = np.where(lacking < _BINS, (lacking - _BINS // 2) * size, 1e4).astype(np.float32)
        floors.append((metres / 2, cv2.resize(floor, level.shape[::-1], interpolation=cv2.INTER_NEAREST)))
    return floors


def _low_spots(heights: Array, areas: Array, relief: Relief) -> Array:
    """Those as low as the feet around them, and the smooth `areas` that are low, a clearing or larger than a roof."""
    free = relief.is_clear & ~relief.is_built
    trend = _low_trend(heights, free, relief)
    level, tilt = (
        heights - trend,
        blurred(np.hypot(*np.gradient(trend)), _TREND_METRES / relief.spot_metres) / relief.spot_metres,
    )
    feet = free & relief.is_sure & _stands_above(-heights, relief.is_clear, _SHEER, relief)
    floors = _floors(level, feet, relief)

    def is_under(slope: Array | float) -> Array:
        return level < np.min([floor + slope * reach for reach, floor in floors], axis=0) + relief.step

    is_low = free & is_under(np.maximum(tilt - _LEVEL, 0))
    spots = np.bincount(areas.ravel())

    def share(flags: Array) -> Array:
        return np.bincount(areas.ravel(), flags.ravel()) / np.maximum(spots, 1)

    square_metres = spots * min(relief.spot_metres, _FINEST_SPOT_METRES) ** 2
    is_clearing = (
        (square_metres > _CLEARING_M2)
        & (share(is_under(_GENTLE)) > 0.5)
        & (share(_stands_above(level, relief.is_clear, _STEEP, relief)) < 0.1)
    )
    is_ground = (share(is_low) > 0.3) | is_clearing | (square_metres > _LARGEST_ROOF_M2)
    return is_low | (is_ground[areas] & (areas > 0) & free)


def _climbed(heights: Array, is_ground: Array, relief: Relief) -> Array:
    for _ in range(_CLIMBS):
        above = (heights - smooth_through(heights, is_ground, _SMOOTH_SPOTS)) / relief.step
        is_near = cv2.dilate(is_ground.view(np.uint8), np.ones((5, 5), np.uint8)) > 0
        is_ground = relief.is_clear & ~relief.is_built & is_near & (above < _CLIMB_SHARE) & (above > -2)
    return is_ground


def part_ground(relief: Relief, guess: Array) -> Parted:
    """`guess` is the ground as it was known before, which stays where nothing is seen."""
    measured = relief.heights.astype(np.float32)
    areas, false = (
        _smooth_areas(cv2.medianBlur(measured + relief.given.astype(np.float32), 3), relief),
        np.zeros_like(measured),
    )
    for _ in range(2):  # the second time without the bumps that the first has shown to be false
        is_ground = _climbed(measured + false, _low_spots(measured + false, areas, relief), relief)
        false = false_detail(measured, is_ground, relief.given, relief.spot_metres)
        if np.abs(false).max() < relief.step:  # none of them can have passed for a roof
            break
    ground = smooth_through(measured + false, is_ground, _SMOOTH_SPOTS) - false
    seen = np.minimum(gaussian(relief.is_clear.astype(np.float32), _SEEN_SPOTS) / _LEAST_SEEN, 1) * is_ground.any()
    ground = guess + seen * (ground - guess)
    return Parted(
        ground, is_ground, relief.is_clear & ~is_ground & (relief.is_built | (measured > ground + relief.step))
    )
