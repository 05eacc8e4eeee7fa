"""Tell the ground from what stands on it, in a lattice of measured heights.

Ground is what hardly anything around lies below, and what goes on from there without a step or a gap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.fitting.off_terrain import NEIGHBOURS, Relief, Slopes, votes_against
from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.patches import patch_labels
from coreg_dask.imaging.smoothing import false_detail, gaussian, smooth_through

_ROUGH_PX, _ROUGH_SIDE = 0.25, 7  # open ground strays less from its plane over so many spots; roofs and crowns more
# What the ground may rise by without any sign of it: a slope, and a share of the slope around. With the strict ones,
# low roofs stand out far from any street. With the lenient ones, the ridges of a hill do not.
_STRICT, _LENIENT = (0.005, 0.15), (0.02, 1.0)
_SEED_VOTES = 0.25  # a false match far below lies on one or two lines
_ROOF_VOTES = 0.55  # the edge of a cliff or a terrace stands above fewer
# The votes of so wide a surface are sure, so it may have as many as the land above a cliff gets from one side.
_WIDE_M2, _CLIFF_VOTES = 20_000, 0.45
_JOINED_PX = 0.6  # between neighbouring spots of one surface, beyond its slope
_LEAST_SEEDS = 0.3  # of a surface; on a roof, fewer are taken for ground by mistake
_CLIMBS, _CLIMB_SHARE = 3, 0.7  # of a step; more of either, and the ground climbs onto low roofs
_SMOOTH_SPOTS, _SEEN_SPOTS, _LEAST_SEEN = 2.0, 8.0, 0.05  # the ground is seen where a twentieth of the spots are clear


@dataclass(frozen=True, eq=False)
class Parted:
    """For each spot. One that is neither ground nor raised has no clear height of its own."""

    ground: Array  # smooth heights, carried on under what is raised
    is_ground: Array
    is_raised: Array


def _is_smooth(relief: Relief) -> Array:
    heights = cv2.medianBlur(relief.heights + relief.given, 3)
    clear = relief.is_clear.astype(np.float32)
    side = (_ROUGH_SIDE, _ROUGH_SIDE)
    # In a gap, take the neighbours' plane, or one side of a slope would pass for a bump.
    filled = np.where(relief.is_clear, heights, smooth_through(heights, clear, 1.0))
    bumps = np.minimum(np.abs(heights - cv2.blur(filled, side)) / relief.pixel_metres, 3)
    roughness = cv2.blur(bumps * clear, side) / (cv2.blur(clear, side) + 1e-6)
    return (roughness < _ROUGH_PX) & (cv2.blur(clear, (3, 3)) > 0.5) & ~relief.is_built


def _surfaces(relief: Relief, slopes: Slopes, is_usable: Array) -> Array:
    """A number for each set of usable spots that hang together without a step."""
    most = min(_JOINED_PX * relief.pixel_metres, relief.step) + slopes.tilt
    joints = [
        np.abs(relief.heights[there] - relief.heights[here] - slopes.rises[axis][here]) < most[here]
        for axis, (here, there) in enumerate(NEIGHBOURS)
    ]
    return patch_labels(is_usable, *joints)


def _climbed(relief: Relief, is_ground: Array, may_be: Array) -> Array:
    for _ in range(_CLIMBS):
        above = (relief.heights - smooth_through(relief.heights, is_ground, _SMOOTH_SPOTS)) / relief.step
        is_near = cv2.dilate(is_ground.view(np.uint8), np.ones((5, 5), np.uint8)) > 0
        is_ground = may_be & is_near & (above < _CLIMB_SHARE) & (above > -2)
    return is_ground


def _classified(relief: Relief, is_smooth: Array) -> tuple[Array, Array]:
    """Which spots are ground, and which stand above it beyond doubt."""
    slopes = Slopes.of(relief, is_smooth)
    strict, lenient = (
        votes_against(relief, slopes, slope * relief.spot_metres + share * slopes.tilt + slopes.hidden)
        for slope, share in (_STRICT, _LENIENT)
    )
    may_be = relief.is_free & (lenient < _ROOF_VOTES)
    surfaces = _surfaces(relief, slopes, may_be)
    spots = np.bincount(surfaces.ravel())
    seeds, votes = (np.bincount(surfaces.ravel(), values.ravel()) for values in (strict < _SEED_VOTES, strict))
    is_wide = spots * relief.spot_metres**2 > _WIDE_M2
    is_seeded = (seeds > _LEAST_SEEDS * spots) | is_wide & (votes < _CLIFF_VOTES * spots)
    is_ground = _climbed(relief, may_be & is_seeded[surfaces], may_be)
    return is_ground, ~may_be


def part_ground(relief: Relief, guess: Array) -> Parted:
    """`guess` is the ground as it was known before, which stays where nothing is seen."""
    measured = relief.heights.astype(np.float32)
    given = relief.given.astype(np.float32)
    is_smooth = _is_smooth(replace(relief, heights=measured, given=given))
    false = np.zeros_like(measured)
    for _ in range(2):  # the second time without the bumps that the first has shown to be false
        is_ground, stands = _classified(replace(relief, heights=measured + false, given=given - false), is_smooth)
        false = false_detail(measured, is_ground, given, relief.spot_metres).astype(np.float32)
        if np.abs(false).max() < relief.step:  # none of them can have passed for a roof
            break
    ground = smooth_through(measured + false, is_ground, _SMOOTH_SPOTS) - false
    seen = np.minimum(gaussian(relief.is_clear.astype(np.float32), _SEEN_SPOTS) / _LEAST_SEEN, 1) * is_ground.any()
    ground = guess + seen * (ground - guess)
    return Parted(ground, is_ground, relief.is_clear & ~is_ground & (stands | (measured > ground + relief.step)))
