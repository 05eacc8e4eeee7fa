"""How much of what surrounds each spot says that it stands above the ground.

A hill rises by its own slopes, which the views measure. A roof or a crown gets its height from walls and hidden strips,
on every side. So the ground is followed along lines in eight directions. It may rise as the measured surface does, but
not at a step or across a gap. Each line that passes a step below a spot is a vote against it, whatever its area.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled
from coreg_dask.imaging.smoothing import gaussian

_LOWEST_ROOF_METRES = 2.0  # a car is lower
_LEAST_STEP_PX = 1.2  # a smaller step is lost in the noise of the disparities
_ROUGH_WEIGHT = 0.04  # of a crown's slope beside a plane's, so that a wooded hill is still a hill
_SLOPE_METRES = 20.0  # pitched roofs and crowns cancel over this
_COUNTRY_METRES = 100.0  # over which the steepness of a place is judged
_LEVEL = 0.04  # the noise of the heights gives such slopes on a plain
_HIDDEN_SHARE = 0.8  # of the usual slope; few lines run straight up a hill
_FULL_VOTE_METRES = 100.0  # a line that has seen less than this may have been on one roof all along
_KEPT_A_SPOT = 0.8  # votes are shared over some five spots of a surface
_SAME_SURFACE = 0.4  # of a step
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
# Each spot and the next, down and across.
NEIGHBOURS = ((np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:]))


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

    @property
    def is_free(self) -> Array:
        """The spots that could be ground."""
        return self.is_clear & ~self.is_built


@dataclass(frozen=True, eq=False)
class Slopes:
    """Metres by which the ground rises from each spot to the next, as far as the measured surface shows."""

    rises: Array  # (2, rows, cols): down and across
    tilt: Array  # the length of their mean around
    hidden: Array  # what more it may rise by where the surface is not seen

    @classmethod
    def of(cls, relief: Relief, is_smooth: Array) -> Slopes:
        is_free = relief.is_free
        steepest = max(relief.pixel_metres, relief.spot_metres)
        rises, given, weights = np.zeros((3, 2, *is_free.shape), np.float32)
        for axis, (here, there) in enumerate(NEIGHBOURS):
            rises[axis][here] = relief.heights[there] - relief.heights[here]
            given[axis][here] = relief.given[there] - relief.given[here]
            is_joined = is_free[here] & is_free[there] & (np.abs(rises[axis][here]) < steepest)
            weights[axis][here] = is_joined * np.where(is_smooth[here] & is_smooth[there], 1, _ROUGH_WEIGHT)

        def mean(values: Array, sigma: float) -> Array:
            pairs = zip(values, weights, strict=True)
            return np.stack([gaussian(own * weight, sigma) / (gaussian(weight, sigma) + 0.01) for own, weight in pairs])

        # A level roof over a sloping DEM does not show that the DEM is wrong.
        near = mean(rises, 1.0)
        is_telling = np.hypot(*(near + given)) >= 0.5 * np.hypot(*near)
        spots = max(_SLOPE_METRES / relief.spot_metres, 2.0)
        wide = mean(rises * is_telling, spots)
        tilt = np.hypot(*wide)
        # Hills that the given heights lack go on under woods and houses.
        known = weights.mean(axis=0)
        lacking = (tilt - np.hypot(*mean(given, spots))) * known
        country = _COUNTRY_METRES / relief.spot_metres
        usual = gaussian(lacking, country) / (gaussian(known, country) + 0.01) - _LEVEL * relief.spot_metres
        hidden = _HIDDEN_SHARE * np.maximum(usual, 0) * (1 - gaussian(known, 2.0))
        return cls(np.where(weights == 1, near * is_telling, wide), tilt, hidden)


@compiled
def _vote_along(
    heights: Array, floors: Array, rises: Array, down: int, across: int, step: Single, gain: Single, votes: Array
) -> None:
    """Follow the ground along every line of one direction. `votes` count the lines that pass a `step` below, and all.

    The ground goes up by `rises` to each spot, but never above `floors`. Each floor earns a line `gain` of a vote.
    """
    rows, cols = heights.shape
    ground = np.full((2, cols + 2), np.float32(np.inf))
    earned = np.zeros((2, cols + 2), np.float32)
    for line in range(rows):
        row = line if down >= 0 else rows - 1 - line
        now = line % 2
        before = 1 - now if down else now
        for place in range(cols):
            col = place if across >= 0 else cols - 1 - place
            carried = ground[before, col + 1 - across] + rises[row, col]
            weight = earned[before, col + 1 - across]
            stands = heights[row, col] > carried + step
            votes[0, row, col] += stands
            votes[1, row, col] += max(np.float32(stands), min(weight, np.float32(1)))
            ground[now, col + 1] = min(carried, floors[row, col])
            earned[now, col + 1] = weight + gain * np.isfinite(floors[row, col])


@compiled
def _share_along_rows(votes: Array, heights: Array, is_clear: Array, most: Single) -> None:
    """Smooth the votes, as far as the heights go on without a step of `most`."""
    rows, cols = votes.shape
    for row in range(rows):
        for backward in range(2):
            mean = height = weight = np.float32(0)
            for place in range(cols):
                col = cols - 1 - place if backward else place
                weight *= np.float32(_KEPT_A_SPOT)
                if is_clear[row, col]:
                    weight *= np.float32(abs(heights[row, col] - height) < most)
                    mean = (mean * weight + votes[row, col]) / (weight + np.float32(1))
                    votes[row, col] = mean
                    height = heights[row, col]
                    weight += np.float32(1)


def votes_against(relief: Relief, slopes: Slopes, unseen: Array) -> Array:
    """The share of the lines that pass a step below each spot, if the ground may rise `unseen` metres more a spot."""
    heights = relief.heights
    floors = np.where(relief.is_sure & ~relief.is_built, heights, np.float32(np.inf))
    floors = np.maximum(floors, cv2.medianBlur(floors, 3))  # not the lowest of the noise
    counts = np.zeros((2, *heights.shape), np.float32)
    for down, across in _DIRECTIONS:
        length = float(np.hypot(down, across))
        rises = down * slopes.rises[0] + across * slopes.rises[1] + length * unseen
        gain = np.float32(length * relief.spot_metres / _FULL_VOTE_METRES)
        _vote_along(heights, floors, rises, down, across, np.float32(relief.step), gain, counts)
    votes = counts[0] / (counts[1] + 1)  # one line alone never convinces
    most = np.float32(_SAME_SURFACE * relief.step)
    _share_along_rows(votes, heights, relief.is_clear, most)
    turned = [np.ascontiguousarray(layer.T) for layer in (votes, heights, relief.is_clear)]
    _share_along_rows(turned[0], turned[1], turned[2], most)
    return turned[0].T
