"""The heights of one tile's cells, by semi-global matching of all views on the map.

The first search takes every view to see everything. What it finds tells the second which views are occluded, and where
nothing can stand without hiding a match.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.patches import NEIGHBOURS, patch_labels
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.matching.height_scores import CELL, HeightPriors, PlaneViews, agreements, height_scores
from coreg_dask.matching.paths import aggregated, best_disparities
from coreg_dask.surface.roof_heights import LOWEST_METRES
from coreg_dask.surface.surface import lowest_seen

_STEP_PX = 1.1  # of the widest pair's parallax
_PART_CELLS = 144
_PATH_CELLS = 8  # around a part, for its paths to settle
_MOST_STEPS = 800  # of a part, which bounds its memory; a tower on a cliff gets coarser ones
_NOISE_POWER = 0.3  # the scores' noise falls slowly with more pairs, since those share their views
_EVIDENCE_METRES = 20.0  # further up, chance has more heights to choose from, and true roofs are larger
_SAME_PATCH_STEPS = 2.4
_AT_A_WALL = 0.3  # of the cost of a step, along a footprint's outline
_FILL_CELLS = 6
_GROWN_CELLS = 2  # by which the first search may have let a roof grow
_SIGHT_STEPS = 3.0  # the error of that search, by which a cell may lie below a line of sight
_MATCH_CELLS = 1.2  # the sigma within which agreement is averaged
_CLEAR_MATCH = 0.5
_SMOOTH_STEPS = 4.0  # a clear match lies on no wall
_AGAIN_CELLS = 15  # a later search goes so many steps above the highest that was found in so wide a square
_AGAIN_STEPS = 5
_BELOW_STEPS = 3  # under the lowest there
_FIRST_STRIDE = 1.75  # steps, since the first search only guides the next
_MANY_VIEWS = 8  # some of which see the ground beside any wall, so that each search takes more off a roof's rim
_REFINEMENTS = 3
_FAR = 1e6
_SQUARE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True)
class Rigour:
    """What a search with three pairs asks of a surface."""

    slope_cost: float
    step_cost: float
    least_evidence: float  # the sum of the scores of a patch that lies `_EVIDENCE_METRES` above the ground
    rim_weight: float  # of its outermost cells in that. A line matches some other line at many heights.


_FINE = Rigour(slope_cost=0.35, step_cost=1.7, least_evidence=15.0, rim_weight=0.1)
_ROUGH = Rigour(slope_cost=0.4, step_cost=0.8, least_evidence=4.0, rim_weight=1.0)


@dataclass(frozen=True, eq=False)
class Tile:
    """Some `cells`, with the bounds of their search. `footprints` has each building's number, and zero between."""

    views: PlaneViews
    cells: Window
    ground: Array
    bottom: Array
    top: Array
    footprints: Array

    @property
    def noise(self) -> float:
        """That of the scores, against three pairs'."""
        return float((3 / len(self.views.pairs)) ** _NOISE_POWER)

    @property
    def step(self) -> float:
        """The metres between the heights that are tried."""
        shifts = self.views.relief_shifts[self.views.pairs]
        return _STEP_PX / float(np.hypot(*(shifts[:, 1] - shifts[:, 0]).T).max())

    def cropped(self, cells: Window) -> Tile:
        own = cells.slices_in(self.cells)
        return Tile(self.views, cells, self.ground[own], self.bottom[own], self.top[own], self.footprints[own])

    def lowest_seen(self, heights: Array) -> Array:
        return np.array([lowest_seen(heights, self.cells, shift / CELL, 1) for shift in self.views.relief_shifts])

    def in_sight(self, heights: Array) -> Array:
        """Return which (view, row, col) of a surface are not occluded."""
        return np.asarray(self.lowest_seen(heights) < heights + _SIGHT_STEPS * self.step)


@dataclass(frozen=True, eq=False)
class Matched:
    """A tile's `heights`. Those of speckles, whose `patches` are zero, are filled from the lowest around."""

    heights: Array
    patches: Array


def spread_lowest(heights: Array, is_known: Array, cells: int) -> Array:
    """Return the heights with gaps filled from their lowest neighbours, so many cells deep; further in, infinity."""
    filled = np.where(is_known, heights, np.float32(np.inf))
    for _ in range(cells):
        np.copyto(filled, cv2.erode(filled, _SQUARE), where=np.isinf(filled))
    return filled


def _without_speckles(tile: Tile, heights: Array, scores: Array, rigour: Rigour) -> Matched:
    joints = (
        (np.abs(heights[here] - heights[there]) < _SAME_PATCH_STEPS * tile.step)
        & (tile.footprints[here] == tile.footprints[there])
        for here, there in NEIGHBOURS
    )
    patches = patch_labels(np.ones(heights.shape, bool), *joints)
    is_inner = cv2.morphologyEx(patches.astype(np.float32), cv2.MORPH_GRADIENT, _SQUARE) == 0
    gains = np.maximum(scores, 0) * np.where(is_inner, 1, rigour.rim_weight)
    evidence = np.bincount(patches.ravel(), gains.ravel())[patches]
    rise = np.sqrt(np.maximum(heights - tile.ground, LOWEST_METRES) / _EVIDENCE_METRES)
    is_known = evidence >= rigour.least_evidence * tile.noise**2 * rise
    filled = spread_lowest(heights, is_known, _FILL_CELLS)
    filled = np.where(filled < _FAR, filled, tile.ground)
    return Matched(cv2.medianBlur(filled, 3) if rigour is _FINE else filled, patches * is_known)


def _heights_to_try(priors: HeightPriors, step: float) -> Array:
    low = float(priors.bottom.min())
    high = float(priors.top.max())
    step = max(step, (high - low) / _MOST_STEPS)
    return step * np.arange(np.floor(low / step), high / step + 1)


def _search(tile: Tile, priors: HeightPriors, rigour: Rigour, stride: float = 1.0) -> Matched:
    """Search in parts, each through its own range of heights."""
    numbers = tile.footprints.astype(np.float32)
    is_wall = cv2.dilate(numbers, _SQUARE) != cv2.erode(numbers, _SQUARE)
    step_costs = rigour.step_cost * tile.noise * np.where(is_wall, _AT_A_WALL, 1)
    found, own_scores = np.empty((2, *tile.cells.shape), np.float32)
    for core in tile.cells.tiles(*(-(-side // -(-side // _PART_CELLS)) for side in tile.cells.shape)):
        cells = core.grown(_PATH_CELLS) & tile.cells
        part = cells.slices_in(tile.cells)
        heights = _heights_to_try(priors[part], stride * tile.step)
        scores = height_scores(tile.views, cells, heights, priors[part])
        total = aggregated(scores, stride * rigour.slope_cost * tile.noise, step_costs[part])
        best, fraction, _, own = best_disparities(total, scores, len(heights))[:, *core.slices_in(cells)]
        found[core.slices_in(tile.cells)] = heights[0] + (best + fraction) * (heights[1] - heights[0])
        own_scores[core.slices_in(tile.cells)] = own
    return _without_speckles(tile, found, own_scores, rigour)


def _priors(tile: Tile) -> HeightPriors:
    all_seen = np.full((len(tile.views.directions), *tile.cells.shape), -_FAR, np.float32)
    return HeightPriors(tile.ground, tile.bottom, tile.top, all_seen, all_seen[:0])


def _highest_free(tile: Tile, first: Matched) -> Array:
    """Return, for each view, the lowest line of sight over each cell that ends on a clear match."""
    views = tile.views
    heights = first.heights
    best = np.zeros((len(views.directions), *heights.shape), np.float32)
    for pair, own in zip(views.pairs, agreements(views, tile.cells, heights), strict=True):
        smooth = gaussian(cv2.patchNaNs(own, 0), _MATCH_CELLS)
        for view in pair:
            np.maximum(best[view], smooth, out=best[view])
    is_smooth = cv2.morphologyEx(heights, cv2.MORPH_GRADIENT, _SQUARE) < _SMOOTH_STEPS * tile.step
    depths = np.where((best > _CLEAR_MATCH) & is_smooth & (first.patches > 0), -heights, np.float32(-_FAR))
    rays = (
        lowest_seen(own, tile.cells, -shift / CELL, 1) for own, shift in zip(depths, views.relief_shifts, strict=True)
    )
    return 2 * tile.step - np.array(list(rays))


def match_roughly(tile: Tile) -> Matched:
    """Search once, and keep whatever may be a roof."""
    return _search(tile, _priors(tile), _ROUGH)


def _knowing(tile: Tile, priors: HeightPriors, earlier: Matched) -> HeightPriors:
    cores = cv2.erode(earlier.heights, _SQUARE, iterations=_GROWN_CELLS)
    lowest = tile.lowest_seen(cores)
    lowest = np.where(lowest > cores, lowest - _SIGHT_STEPS * tile.step, -_FAR)
    top = cv2.dilate(earlier.heights, np.ones((_AGAIN_CELLS,) * 2, np.uint8)) + _AGAIN_STEPS * tile.step
    lows = cv2.erode(earlier.heights, np.ones((_AGAIN_CELLS,) * 2, np.uint8))
    return replace(
        priors,
        bottom=np.maximum(np.minimum(lows, tile.ground) - _BELOW_STEPS * tile.step, tile.bottom),
        top=np.minimum(np.maximum(top, tile.ground), tile.top),
        lowest_seen=lowest,
        highest_free=_highest_free(tile, earlier),
    )


def match_tile(tile: Tile) -> Matched:
    priors = _priors(tile)
    matched = _search(tile, priors, _FINE, _FIRST_STRIDE)
    if (matched.heights - tile.ground).max() < LOWEST_METRES:
        return matched
    for _ in range(_REFINEMENTS if len(tile.views.directions) >= _MANY_VIEWS else 1):
        matched = _search(tile, _knowing(tile, priors, matched), _FINE)
    return matched
