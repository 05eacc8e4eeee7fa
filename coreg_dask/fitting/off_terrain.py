"""How much of what surrounds each spot says that it stands above the ground.

A hill rises by its own slopes, which the views measure. A roof or a crown gets its height from walls and hidden strips,
on every side. So the ground is followed along lines in eight directions. It may rise as the measured surface does, but
not at a step or across a gap. Each line that passes a step below a spot is a vote against it, whatever its area.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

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
def _vote_down(layers: Array, down: int, across: int, step: Single, gain: Single, counts: Array) -> None:
    """Follow the ground from row to row, along every line of one direction.

    `layers` are the heights, the floors that the ground never lies above, its rises down and across, and what more it
    may rise by. `counts` are of the lines that pass a `step` below each spot, and of all. Each floor that a line meets
    earns it `gain` of a vote.
    """
    rows, cols = layers.shape[1:]
    ground = np.full((2, cols + 2), np.float32(np.inf))
    earned = np.zeros((2, cols + 2), np.float32)
    one, length = np.float32(1), np.float32(np.hypot(down, across))
    for line in range(rows):
        row = line if down > 0 else rows - 1 - line
        heights, floors = layers[0, row], layers[1, row]
        rises_down, rises_across, unseen = layers[2, row], layers[3, row], layers[4, row]
        ground_before, ground_here = ground[1 - line % 2, 1 - across :], ground[line % 2, 1:]
        earned_before, earned_here = earned[1 - line % 2, 1 - across :], earned[line % 2, 1:]
        against, voters = counts[0, row], counts[1, row]
        for col in range(cols):
            rise = np.float32(down) * rises_down[col] + np.float32(across) * rises_across[col] + length * unseen[col]
            ground_here[col] = ground_before[col] + rise
        for col in range(cols):
            stands = np.float32(heights[col] > ground_here[col] + step)
            against[col] += stands
            voters[col] += max(stands, min(earned_before[col], one))
        for col in range(cols):
            ground_here[col] = min(ground_here[col], floors[col])
            earned_here[col] = earned_before[col] + length * gain * np.float32(floors[col] < np.inf)


@compiled
def _share_down(votes: Array, heights: Array, is_clear: Array, most: Single) -> None:
    """Smooth the votes along the columns, as far as the heights go on without a step of `most`."""
    rows, cols = votes.shape
    for backward in range(2):
        means, levels, weights = np.zeros(cols, np.float32), np.zeros(cols, np.float32), np.zeros(cols, np.float32)
        for line in range(rows):
            row = rows - 1 - line if backward else line
            own, here, clear = votes[row], heights[row], is_clear[row]
            for col in range(cols):
                counts = np.float32(clear[col])
                goes_on = (abs(here[col] - levels[col]) < most) | ~clear[col]
                weight = weights[col] * np.float32(_KEPT_A_SPOT) * np.float32(goes_on) + counts
                means[col] += counts * (own[col] - means[col]) / max(weight, np.float32(1))
                own[col] += counts * (means[col] - own[col])
                levels[col] += counts * (here[col] - levels[col])
                weights[col] = weight


def _turned(layers: Array) -> Array:
    """Lines along the rows are followed down the columns of this, so that neighbouring ones share a vector."""
    return np.ascontiguousarray(np.swapaxes(layers, -1, -2))


def votes_against(relief: Relief, slopes: Slopes, unseen: Array) -> Array:
    """The share of the lines that pass a step below each spot, if the ground may rise `unseen` metres more a spot."""
    floors = np.where(relief.is_sure & ~relief.is_built, relief.heights, np.float32(np.inf))
    floors = np.maximum(floors, cv2.medianBlur(floors, 3))  # not the lowest of the noise
    layers = np.stack([relief.heights, floors, *slopes.rises, unseen], dtype=np.float32)
    step, gain = np.float32(relief.step), np.float32(relief.spot_metres / _FULL_VOTE_METRES)
    counts = np.zeros((2, *floors.shape), np.float32)
    for down, across in product((1, -1), (-1, 0, 1)):
        _vote_down(layers, down, across, step, gain, counts)
    turned, counts = _turned(layers[[0, 1, 3, 2, 4]]), _turned(counts)
    for down in (1, -1):
        _vote_down(turned, down, 0, step, gain, counts)
    votes = counts[0] / (counts[1] + 1)  # one line alone never convinces
    most = np.float32(_SAME_SURFACE * relief.step)
    _share_down(votes, turned[0], _turned(relief.is_clear), most)
    votes = _turned(votes)
    _share_down(votes, layers[0], relief.is_clear, most)
    return votes
