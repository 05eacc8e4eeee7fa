"""Ground filtering: tell the ground from what stands on it, in a lattice of measured heights.

A hill rises by its own slopes, and a roof or a crown by walls and hidden strips on every side. So the ground is
followed along lines in eight directions. It may rise as the measured surface does, but not at a step or across a gap.
Each line that passes a step below a block votes against it. Ground is what hardly any line votes against, and what goes
on from there without a step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import cv2
import numpy as np

from coreg_dask.geometry import Array, Single, compiled
from coreg_dask.imaging.patches import NEIGHBOURS, patch_labels
from coreg_dask.imaging.smoothing import find_dem_artefacts, gaussian, smooth_through

_LOWEST_ROOF_METRES = 2.0  # a car is lower
_LEAST_STEP_PX = 1.2  # a smaller step is lost in the noise of the disparities
_ROUGH_WEIGHT = 0.04  # of a crown's slope beside a plane's, so that a wooded hill is still a hill
_SLOPE_METRES = 20.0  # pitched roofs and crowns cancel over this
_COUNTRY_METRES = 100.0  # over which the steepness of a place is judged
_LEVEL = 0.04  # the noise of the heights gives such slopes on a plain
_HIDDEN_SHARE = 0.8  # of the usual slope; few lines run straight up a hill
_FULL_VOTE_METRES = 100.0  # a line that has seen less than this may have been on one roof all along
_DECAY_PER_BLOCK = 0.8  # votes are shared over some five blocks of a surface
_SAME_SURFACE = 0.4  # of a step
_ROUGH_PX = 0.25  # open ground strays less from its plane; roofs and crowns more
_ROUGH_SIDE = 7  # blocks along the side of that plane
# What the ground may rise by without any sign of it: a slope, and a share of the slope around. With the strict ones,
# low roofs stand out far from any street. With the lenient ones, the ridges of a hill do not.
_STRICT = (0.005, 0.15)
_LENIENT = (0.02, 1.0)
_SEED_VOTES = 0.25  # a false match far below lies on one or two lines
_ROOF_VOTES = 0.55  # the edge of a cliff or a terrace stands above fewer
# The votes of so wide a surface are sure, so it may have as many as the land above a cliff gets from one side.
_WIDE_M2 = 20_000
_CLIFF_VOTES = 0.45
_JOINED_PX = 0.6  # between neighbouring blocks of one surface, beyond its slope
_LEAST_SEEDS = 0.3  # of a surface; on a roof, fewer are taken for ground by mistake
_CLIMBS = 3  # passes that grow the ground; with more, it climbs onto low roofs
_CLIMB_SHARE = 0.7  # of a step, that one pass may climb; likewise
_SMOOTH_BLOCKS = 2.0
_SEEN_BLOCKS = 8.0
_LEAST_SEEN = 0.05  # the ground counts as seen where this share of the blocks around is clear


@dataclass(frozen=True, eq=False)
class Relief:
    """Measured heights in metres above the input `dem`, on a lattice of matching blocks `block_metres` wide."""

    heights: Array
    dem: Array
    is_clear: Array  # whether its height was measured
    is_sure: Array  # beyond any chance
    is_built: Array  # by the map
    block_metres: float
    pixel_metres: float  # of height, for one pixel of parallax

    @property
    def step(self) -> float:
        return max(_LOWEST_ROOF_METRES, _LEAST_STEP_PX * self.pixel_metres)

    @property
    def is_free(self) -> Array:
        """The blocks that could be ground."""
        return self.is_clear & ~self.is_built


@dataclass(frozen=True, eq=False)
class Slopes:
    """Metres by which the ground rises from each block to the next, as far as the measured surface shows."""

    rises: Array  # (2, rows, cols): down and across
    tilt: Array  # the length of their mean around
    hidden: Array  # what more it may rise by where the surface is not seen

    @classmethod
    def of(cls, relief: Relief, is_smooth: Array) -> Slopes:
        is_free = relief.is_free
        steepest = max(relief.pixel_metres, relief.block_metres)
        rises, dem, weights = np.zeros((3, 2, *is_free.shape), np.float32)
        for axis, (here, there) in enumerate(NEIGHBOURS):
            rises[axis][here] = relief.heights[there] - relief.heights[here]
            dem[axis][here] = relief.dem[there] - relief.dem[here]
            is_joined = is_free[here] & is_free[there] & (np.abs(rises[axis][here]) < steepest)
            weights[axis][here] = is_joined * np.where(is_smooth[here] & is_smooth[there], 1, _ROUGH_WEIGHT)

        def mean(values: Array, sigma: float) -> Array:
            pairs = zip(values, weights, strict=True)
            return np.stack([gaussian(own * weight, sigma) / (gaussian(weight, sigma) + 0.01) for own, weight in pairs])

        # A level roof over a sloping DEM does not show that the DEM is wrong.
        near = mean(rises, 1.0)
        is_telling = np.hypot(*(near + dem)) >= 0.5 * np.hypot(*near)
        blocks = max(_SLOPE_METRES / relief.block_metres, 2.0)
        wide = mean(rises * is_telling, blocks)
        tilt = np.hypot(*wide)
        # Hills that the input DEM lacks go on under woods and houses.
        known = weights.mean(axis=0)
        lacking = (tilt - np.hypot(*mean(dem, blocks))) * known
        country = _COUNTRY_METRES / relief.block_metres
        usual = gaussian(lacking, country) / (gaussian(known, country) + 0.01) - _LEVEL * relief.block_metres
        hidden = _HIDDEN_SHARE * np.maximum(usual, 0) * (1 - gaussian(known, 2.0))
        return cls(np.where(weights == 1, near * is_telling, wide), tilt, hidden)


@compiled
def _vote_down(layers: Array, down: int, across: int, step: Single, gain: Single, counts: Array) -> None:
    """Follow the ground from row to row, along every line of one direction.

    `layers` are the heights, the floors that the ground never lies above, its rises down and across, and what more it
    may rise by. `counts` are of the lines that pass a `step` below each block, and of all. Each floor that a line meets
    earns it `gain` of a vote.
    """
    rows, cols = layers.shape[1:]
    ground = np.full((2, cols + 2), np.float32(np.inf))
    earned = np.zeros((2, cols + 2), np.float32)
    one = np.float32(1)
    length = np.float32(np.hypot(down, across))
    for line in range(rows):
        row = line if down > 0 else rows - 1 - line
        heights = layers[0, row]
        floors = layers[1, row]
        rises_down = layers[2, row]
        rises_across = layers[3, row]
        unseen = layers[4, row]
        ground_before = ground[1 - line % 2, 1 - across :]
        ground_here = ground[line % 2, 1:]
        earned_before = earned[1 - line % 2, 1 - across :]
        earned_here = earned[line % 2, 1:]
        against = counts[0, row]
        voters = counts[1, row]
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
        means = np.zeros(cols, np.float32)
        levels = np.zeros(cols, np.float32)
        weights = np.zeros(cols, np.float32)
        for line in range(rows):
            row = rows - 1 - line if backward else line
            own = votes[row]
            here = heights[row]
            clear = is_clear[row]
            for col in range(cols):
                counts = np.float32(clear[col])
                goes_on = (abs(here[col] - levels[col]) < most) | ~clear[col]
                weight = weights[col] * np.float32(_DECAY_PER_BLOCK) * np.float32(goes_on) + counts
                means[col] += counts * (own[col] - means[col]) / max(weight, np.float32(1))
                own[col] += counts * (means[col] - own[col])
                levels[col] += counts * (here[col] - levels[col])
                weights[col] = weight


def _transposed(layers: Array) -> Array:
    """Return a contiguous transpose: lines along the rows then run down columns, and neighbours share a SIMD vector."""
    return np.ascontiguousarray(np.swapaxes(layers, -1, -2))


def votes_against(relief: Relief, slopes: Slopes, unseen: Array) -> Array:
    """Return the share of lines that pass a step below each block. The ground may rise `unseen` metres more a block."""
    floors = np.where(relief.is_sure & ~relief.is_built, relief.heights, np.float32(np.inf))
    floors = np.maximum(floors, cv2.medianBlur(floors, 3))  # not the lowest of the noise
    layers = np.stack([relief.heights, floors, *slopes.rises, unseen], dtype=np.float32)
    step = np.float32(relief.step)
    gain = np.float32(relief.block_metres / _FULL_VOTE_METRES)
    counts = np.zeros((2, *floors.shape), np.float32)
    for down, across in product((1, -1), (-1, 0, 1)):
        _vote_down(layers, down, across, step, gain, counts)
    transposed = _transposed(layers[[0, 1, 3, 2, 4]])
    counts = _transposed(counts)
    for down in (1, -1):
        _vote_down(transposed, down, 0, step, gain, counts)
    votes = counts[0] / (counts[1] + 1)  # one line alone never convinces
    most = np.float32(_SAME_SURFACE * relief.step)
    _share_down(votes, transposed[0], _transposed(relief.is_clear), most)
    votes = _transposed(votes)
    _share_down(votes, layers[0], relief.is_clear, most)
    return votes


@dataclass(frozen=True, eq=False)
class GroundClasses:
    """The ground filter's result for each block. One that is neither ground nor off-terrain has no clear height."""

    ground: Array  # smooth heights, carried on under off-terrain objects
    is_ground: Array
    is_off_terrain: Array


def _is_smooth(relief: Relief) -> Array:
    heights = cv2.medianBlur(relief.heights + relief.dem, 3)
    clear = relief.is_clear.astype(np.float32)
    side = (_ROUGH_SIDE, _ROUGH_SIDE)
    # In a gap, take the neighbours' plane, or one side of a slope would pass for a bump.
    filled = np.where(relief.is_clear, heights, smooth_through(heights, clear, 1.0))
    bumps = np.minimum(np.abs(heights - cv2.blur(filled, side)) / relief.pixel_metres, 3)
    roughness = cv2.blur(bumps * clear, side) / (cv2.blur(clear, side) + 1e-6)
    return (roughness < _ROUGH_PX) & (cv2.blur(clear, (3, 3)) > 0.5) & ~relief.is_built


def _surfaces(relief: Relief, slopes: Slopes, is_usable: Array) -> Array:
    """Label each set of usable blocks that are connected without a step."""
    most = min(_JOINED_PX * relief.pixel_metres, relief.step) + slopes.tilt
    joints = [
        np.abs(relief.heights[there] - relief.heights[here] - slopes.rises[axis][here]) < most[here]
        for axis, (here, there) in enumerate(NEIGHBOURS)
    ]
    return patch_labels(is_usable, *joints)


def _climbed(relief: Relief, is_ground: Array, may_be: Array) -> Array:
    for _ in range(_CLIMBS):
        above = (relief.heights - smooth_through(relief.heights, is_ground, _SMOOTH_BLOCKS)) / relief.step
        is_near = cv2.dilate(is_ground.view(np.uint8), np.ones((5, 5), np.uint8)) > 0
        is_ground = may_be & is_near & (above < _CLIMB_SHARE) & (above > -2)
    return is_ground


def _classified(relief: Relief, is_smooth: Array) -> tuple[Array, Array]:
    """Return which blocks are ground, and which are off-terrain beyond doubt."""
    slopes = Slopes.of(relief, is_smooth)
    strict, lenient = (
        votes_against(relief, slopes, slope * relief.block_metres + share * slopes.tilt + slopes.hidden)
        for slope, share in (_STRICT, _LENIENT)
    )
    may_be = relief.is_free & (lenient < _ROOF_VOTES)
    surfaces = _surfaces(relief, slopes, may_be)
    blocks = np.bincount(surfaces.ravel())
    seeds, votes = (np.bincount(surfaces.ravel(), values.ravel()) for values in (strict < _SEED_VOTES, strict))
    is_wide = blocks * relief.block_metres**2 > _WIDE_M2
    is_seeded = (seeds > _LEAST_SEEDS * blocks) | is_wide & (votes < _CLIFF_VOTES * blocks)
    is_ground = _climbed(relief, may_be & is_seeded[surfaces], may_be)
    return is_ground, ~may_be


def filter_ground(relief: Relief, guess: Array) -> GroundClasses:
    """Classify the blocks and interpolate the ground. The prior ground, `guess`, stays where nothing is seen."""
    measured = relief.heights.astype(np.float32)
    dem = relief.dem.astype(np.float32)
    is_smooth = _is_smooth(replace(relief, heights=measured, dem=dem))
    dem_artefacts = np.zeros_like(measured)
    for _ in range(2):  # the second time without the bumps that the first has shown to be false
        cleaned = replace(relief, heights=measured + dem_artefacts, dem=dem - dem_artefacts)
        is_ground, stands = _classified(cleaned, is_smooth)
        dem_artefacts = find_dem_artefacts(measured, is_ground, dem, relief.block_metres).astype(np.float32)
        if np.abs(dem_artefacts).max() < relief.step:  # none of them can have passed for a roof
            break
    ground = smooth_through(measured + dem_artefacts, is_ground, _SMOOTH_BLOCKS) - dem_artefacts
    seen = np.minimum(gaussian(relief.is_clear.astype(np.float32), _SEEN_BLOCKS) / _LEAST_SEEN, 1) * is_ground.any()
    ground = guess + seen * (ground - guess)
    return GroundClasses(ground, is_ground, relief.is_clear & ~is_ground & (stands | (measured > ground + relief.step)))
