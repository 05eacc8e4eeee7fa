"""From a tile's matched heights to its surface: errors, planes, and the walls that the map gives."""

from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.matching.height_scores import agreements
from coreg_dask.surface.agreement import Agreement
from coreg_dask.surface.dense_files import BUILT, ERROR_STEPS_A_METRE, DenseCells
from coreg_dask.surface.dense_matching import Matched, Tile
from coreg_dask.surface.roof_heights import LOWEST_METRES

LEAST_COVERED = 0.3  # of a footprint, by measured roof. With less, its flat roof serves.
_NEAR_CELLS = 1.5
_WIDE_CELLS = 3.9
_LEAST_AGREEMENT = 0.08  # over the wide area; chance gives less
# In steps of the search: the error of a perfect match, and what noise adds to it. Both are fitted to lidar.
_LEAST_ERROR = 0.25
_NOISE_ERROR = 0.8
_WALL_SHARE = 0.25  # of the range of the heights around a cell, since a wall may stand on either side of it
_SAME_AS_THE_GROUND = 3.5  # steps, with three pairs. The adjustment's ground is smoother than a match.
_ON_A_PLANE = 1.5  # standard deviations
_PLANAR_MISFIT = 1.08  # times that of the matched heights, which follow the noise too
_RIM_CELLS = 3  # by which a roof may have grown beyond its footprint
_WIDE_SIDE = 7  # cells. Only so wide a courtyard, crown or wing overrules the map's outline.
_LARGE_SIDE = 19
_OFF_THE_MAP_GAIN = 0.15  # of agreement, over that on the ground
_GAIN_CELLS = 2.0
_SQUARE = np.ones((3, 3), np.uint8)


def _errors(tile: Tile, matched: Matched, agreed: Agreement) -> tuple[Array, Array]:
    """Return the standard deviation of each height, NaN where it was only filled; and where no match was found."""
    sums = agreed.scores.sum(axis=0)
    counts = agreed.is_seen.sum(axis=0, dtype=np.float32)
    near, wide = (gaussian(sums, sigma) / (gaussian(counts, sigma) + 1e-3) for sigma in (_NEAR_CELLS, _WIDE_CELLS))
    near = near.clip(_LEAST_AGREEMENT, 0.9)
    steps = np.hypot(_LEAST_ERROR, _NOISE_ERROR * np.sqrt((1 - near) / near / np.sqrt(np.maximum(counts, 1))))
    errors = np.hypot(tile.step * steps, _WALL_SHARE * cv2.morphologyEx(matched.heights, cv2.MORPH_GRADIENT, _SQUARE))
    is_blank = wide < _LEAST_AGREEMENT
    is_matched = cv2.morphologyEx(((matched.patches > 0) & (counts > 0)).view(np.uint8), cv2.MORPH_CLOSE, _SQUARE) > 0
    return np.where(is_matched & ~is_blank, errors, np.nan), is_blank & (counts > 0)


def _planes(heights: Array, owners: Array, places: Array, weights: Array) -> Array:
    """Return, at each of some cells, the height of the least-squares plane through those of its owner."""

    def means(values: Array) -> Array:
        return (np.bincount(owners, values * weights) / (np.bincount(owners, weights) + 1e-9))[owners]

    level = means(heights)
    y, x = (axis - means(axis) for axis in places)
    yy, xx, xy, yz, xz = map(means, (y * y + 1e-3, x * x + 1e-3, x * y, y * (heights - level), x * (heights - level)))
    return np.asarray(level + (y * (xx * yz - xy * xz) + x * (yy * xz - xy * yz)) / (yy * xx - xy * xy + 1e-9))


def _on_planes(heights: Array, patches: Array, tolerances: Array) -> Array:
    """Return the heights, with those of each patch on its plane. What stands on that is left as it is."""
    places = np.array(np.nonzero(patches))
    owners = patches[*places]
    own = heights[*places]
    tolerance = tolerances[*places]
    rough = _planes(own, owners, places, np.ones(len(own)))
    fitted = _planes(own, owners, places, np.abs(own - rough) < 2 * tolerance)
    planar = heights.copy()
    planar[*places] = np.where(np.abs(own - fitted) < tolerance, fitted, own)
    return planar


def _clean_roofs(tile: Tile, matched: Matched, agreed: Agreement, errors: Array) -> Array:
    """Return the heights, with each patch on its plane if the views agree on that about as well. A gable fails."""
    tolerances = _ON_A_PLANE * np.where(np.isfinite(errors), errors, tile.step)
    planar = _on_planes(matched.heights, matched.patches, tolerances)
    on_planes = np.nansum(agreements(tile.views, tile.cells, planar), axis=0, where=agreed.is_seen)
    counts = agreed.is_seen.sum(axis=0)
    losses = (counts - on_planes) - _PLANAR_MISFIT * (counts - agreed.scores.sum(axis=0))
    return np.where(np.bincount(matched.patches.ravel(), losses.ravel())[matched.patches] > 0, matched.heights, planar)


def _wide(flags: Array, side: int = _WIDE_SIDE) -> Array:
    return cv2.morphologyEx(flags.view(np.uint8), cv2.MORPH_OPEN, np.ones((side, side), np.uint8)) > 0


def _is_credible(tile: Tile, matched: Matched, agreed: Agreement, is_off: Array) -> Array:
    """Return which cells may lie off the ground, given the map: footprints, large things, and what clearly matches.

    Anything else is mostly the edge of a shadow, or the rim by which a crown has grown.
    """
    is_outside = tile.footprints == 0
    on_ground = Agreement.on(tile, np.where(is_outside, tile.ground, matched.heights))
    gains = agreed.scores.mean(axis=0) - on_ground.scores.mean(axis=0) - _OFF_THE_MAP_GAIN
    is_clear = gaussian(gains * is_outside, _GAIN_CELLS) > 0
    return np.asarray(~is_outside | _wide(is_off & is_outside, _LARGE_SIDE) | is_clear)


def _with_walls(tile: Tile, matched: Matched, agreed: Agreement, heights: Array, errors: Array) -> tuple[Array, Array]:
    """Return the heights with each measured roof spread to its footprint and a rim, and which cells those are."""
    is_measured = np.isfinite(errors)
    footprints = tile.footprints
    is_inside = footprints > 0
    is_roof = is_inside & (matched.patches > 0) & (matched.heights - tile.ground >= LOWEST_METRES)
    numbers = footprints.ravel()
    is_covered = np.bincount(numbers, (is_roof & is_measured).ravel()) >= LEAST_COVERED * np.bincount(numbers)
    is_courtyard = _wide(is_inside & is_measured & ~is_roof)
    is_inner = cv2.morphologyEx(footprints.astype(np.float32), cv2.MORPH_GRADIENT, _SQUARE) == 0
    is_known = is_covered[footprints] & is_inner & (is_roof | is_courtyard)
    roofs = _clean_roofs(tile, replace(matched, patches=matched.patches * (is_known & is_roof)), agreed, errors)
    known = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    to_inside, inside = ndimage.distance_transform_edt(~is_inside, return_indices=True)
    is_annex = _wide(np.isfinite(heights) & ~is_inside)
    is_built = (to_inside <= _RIM_CELLS) & ~is_annex
    is_own = is_known[*known] & (footprints[*known] == footprints[*inside])
    return np.where(is_built, np.where(is_own, roofs[*known], np.nan), heights), is_built


def cleaned(tile: Tile, matched: Matched, agreed: Agreement) -> DenseCells:
    """Return a tile's surface. Its objects have no numbers yet."""
    errors, is_blank = _errors(tile, matched, agreed)
    is_measured = np.isfinite(errors)
    is_off = np.abs(matched.heights - tile.ground) > min(_SAME_AS_THE_GROUND * tile.step * tile.noise, LOWEST_METRES)
    if tile.footprints.any():
        is_off &= _is_credible(tile, matched, agreed, is_off)
    is_off = _wide(is_off, 3)
    heights = np.where(is_off, matched.heights, np.nan)
    is_built = np.zeros(heights.shape, bool)
    if tile.footprints.any():
        heights, is_built = _with_walls(tile, matched, agreed, heights, errors)
    errors = np.hypot(errors, (matched.heights - tile.ground) * ~is_off)
    steps = np.nan_to_num(np.ceil(errors * ERROR_STEPS_A_METRE).clip(1, 255)).astype(np.uint8)
    is_doubtful = ~is_measured & (np.isfinite(heights) | is_blank & ~is_built)
    return DenseCells(heights.astype(np.float32), np.where(is_built, BUILT, 0).astype(np.int32), steps, is_doubtful)
