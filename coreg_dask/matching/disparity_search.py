"""A dense disparity search along the epipolar direction, by semi-global matching.

Two views of one place differ only along that direction. So a wide search is cheap,
and windows can be small enough to tell a street from the roofs beside it.
"""

from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array, compiled
from coreg_dask.imaging.patches import patch_labels
from coreg_dask.matching.directions import directions
from coreg_dask.matching.matching_scores import MATCH_BLOCK, matching_scores
from coreg_dask.matching.paths import LANES, NEVER, aggregated, best_disparities

_SAME_PATCH_PX = 1.0  # neighbouring blocks of one surface differ by less
# Between unrelated images of town and of hills, patches so large cover at most 0.7% and 0.3% of the blocks.
_CLEAR_PATCH = 20
_SURE_PATCH = 40


@dataclass(frozen=True, eq=False)
class Disparities:
    """The disparity of each match block of the first image."""

    parallax: Array  # in pixels along the epipolar direction
    scores: Array  # the matching score there, from -1 to 1
    patch_size: Array  # how many blocks are connected to it without a discontinuity

    @property
    def is_clear(self) -> Array:
        return self.patch_size >= _CLEAR_PATCH

    @property
    def is_sure(self) -> Array:
        return self.patch_size >= _SURE_PATCH


@compiled
def _unique(parallax: Array, gain: Array, down: float, across: float) -> Array:
    """Apply the uniqueness constraint: whether no other block matches the same place in the second image better."""
    rows, cols = parallax.shape
    places = np.empty(parallax.shape, np.int64)
    strongest = np.full(rows * cols, -np.inf, np.float32)
    winners = np.zeros(rows * cols, np.float32)
    for row in range(rows):
        for col in range(cols):
            blocks = parallax[row, col] / MATCH_BLOCK
            end_row = int(np.rint(row + down * blocks))
            end_col = int(np.rint(col + across * blocks))
            place = places[row, col] = min(max(end_row, 0), rows - 1) * cols + min(max(end_col, 0), cols - 1)
            if gain[row, col] >= strongest[place]:
                strongest[place] = gain[row, col]
                winners[place] = parallax[row, col]
    is_unique = np.empty(parallax.shape, np.bool_)
    for row in range(rows):
        for col in range(cols):
            is_unique[row, col] = abs(winners[places[row, col]] - parallax[row, col]) < MATCH_BLOCK
    return is_unique


def _patch_sizes(parallax: Array, usable: Array) -> Array:
    patches = patch_labels(usable, *(np.abs(np.diff(parallax, axis=axis)) < _SAME_PATCH_PX for axis in (0, 1)))
    return np.bincount(patches.ravel())[patches] * usable


def search_disparities(
    first: Array, second: Array, powers: tuple[float, float], direction: Array, steps: range
) -> Disparities:
    """Find each block of `first` in `second`, among whole `steps` along the unit vector `direction`."""
    filled = np.pad(steps, (0, -len(steps) % LANES), mode="edge")
    halves = np.rint(2 * np.outer(filled, direction)).astype(np.int64)
    scores = matching_scores(directions(first, powers[0]), directions(second, powers[1]), halves)
    scores[..., len(steps) :] = NEVER
    best, fraction, gain, own = best_disparities(aggregated(scores), scores, len(steps))
    parallax = steps.start + best + fraction
    is_inside = (best > 0) & (best < len(steps) - 1)
    is_usable = _unique(parallax, gain, float(direction[0]), float(direction[1])) & (own > 0) & is_inside
    return Disparities(parallax, own, _patch_sizes(parallax, is_usable))
