"""Dense optical flow with sharp edges, from the correlation of gradient directions.

Each node finds a whole shift by trying its neighbours' and climbing from there (PatchMatch, Barnes et al. 2009). A full
search on a coarser level seeds what lies too far to climb to. Nodes with like shifts then share one sub-pixel peak.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Shape, compiled, compiled_in_place, tensors
from coreg_dask.imaging.orientation import orientation, orientation_with_halo
from coreg_dask.imaging.patches import patch_labels
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.smoothing import gaussian, local_median
from coreg_dask.matching import peaks
from coreg_dask.matching.window_scores import SIDE, packed, window_score

NODE_PX = 8
REACH_PX = 32
MARGIN_PX = 48  # the reach, half a window and the features' halo
_CORNER = MARGIN_PX - (SIDE - NODE_PX) // 2  # of the first window
_SEED_FACTOR = 4
_SEED_REACH = REACH_PX // _SEED_FACTOR
_AT_REST = 0.6  # the score of a coarse window at no shift, above which nothing in it has moved far
_SEED_CLIMBS = 3  # a seed is rounded to its level's pixels
_SWEEPS = 4
_WORTH_A_CLIMB = 0.3  # a score that chance seldom gives
# What a node's score must gain to part from one neighbour. Chance gains less than four times this.
_PARTING = 0.04
_SLIGHT_PARTING = 0.01  # by one pixel, as on any slope
_NARROW_NODES = 1.1  # the sigma within which windows share a peak
_WIDE_NODES = 3.0  # the same, where that is not clear
_ABUTTING = SIDE // NODE_PX  # windows so many nodes apart hold every pixel once
_WIDE_CLIMBS = 2
_WIDE_SEED_NODES = 9
_SEED_ERRORS = 1.3  # a seed may be less clear, since the wide windows test it
_MOST_BORROWED = 2.0  # times its own score; else water would have the flow of its shore
_TRUSTED_STEP_PX = 0.8  # from a whole shift to the peak
_LEAST_UNCLEAR = 0.03  # of the nodes; so few lie along edges
_MOST_ERROR_PX = 0.5  # unrelated images stay under this at one node in a thousand
_SAME_SURFACE_PX = 1.0
_LINE_NODES = 4
_TINY = np.float32(1e-3)
_ERROR_GAIN = 0.0058  # from mismatch over curvature to a variance, on real images with known shifts
_LEAST_ERROR_PX = 0.08  # pixel locking


@dataclass(frozen=True, eq=False)
class Flow:
    """Where the second image shows what the first shows in each square of `NODE_PX`. The last two axes are those."""

    offsets: Array  # (2, ...)
    errors: Array  # the expected length of the offset's error

    @property
    def is_clear(self) -> Array:
        return self.errors < _MOST_ERROR_PX

    def filled(self, is_known: Array) -> tuple[Flow, Array]:
        """Return the flow with the nearest known node in each gap, and the distance to that."""
        gaps, nearest = ndimage.distance_transform_edt(~is_known, return_indices=True)
        return Flow(self.offsets[:, *nearest], self.errors[*nearest]), gaps

    def joints(self, most_px: float = _SAME_SURFACE_PX) -> list[Array]:
        """Return which nodes lie on one surface with the next, down and across."""
        return [np.hypot(*np.diff(self.offsets, axis=axis)) < most_px for axis in (1, 2)]

    def patch_sizes(self, among: Array) -> Array:
        """Return the number of nodes in the surface that each belongs to, of those `among` them."""
        labels = patch_labels(among, *self.joints())
        return np.bincount(labels.ravel())[labels] * among

    def is_broad(self, among: Array) -> Array:
        """Return those `among` the nodes whose surface is wider than the windows that see one line.

        A line matches itself whatever lies beside it, as the dark rim of a swath does.
        """
        labels = patch_labels(among, *self.joints())
        is_inner = ndimage.minimum_filter(labels, _LINE_NODES + 1) == ndimage.maximum_filter(labels, _LINE_NODES + 1)
        return among & np.isin(labels, labels[is_inner])


@compiled
def _searched_seeds(images: tuple[Array, ...], rows: int, cols: int) -> Array:
    """Return the (row, col, 2) best shift of each node of a coarse level."""
    seeds = np.zeros((rows, cols, 2), np.int64)
    for row in range(rows):
        for col in range(cols):
            top = _CORNER + row * NODE_PX
            left = _CORNER + col * NODE_PX
            best = window_score(images, top, left, 0, 0)
            if best > _AT_REST or best == 0:
                continue
            for down in range(-_SEED_REACH, _SEED_REACH + 1):
                for across in range(-_SEED_REACH, _SEED_REACH + 1):
                    score = window_score(images, top, left, down, across)
                    if score > best:
                        best = score
                        seeds[row, col, 0] = down
                        seeds[row, col, 1] = across
    return seeds


@compiled_in_place
def _parting(shifts: Array, row: int, col: int, down: int, across: int) -> float:
    """Return what a shift costs a node, for differing from those of its four neighbours."""
    cost = 0.0
    for other_row, other_col in ((row - 1, col), (row + 1, col), (row, col - 1), (row, col + 1)):
        if 0 <= other_row < shifts.shape[0] and 0 <= other_col < shifts.shape[1]:
            apart = max(abs(shifts[other_row, other_col, 0] - down), abs(shifts[other_row, other_col, 1] - across))
            cost += _PARTING if apart > 1 else _SLIGHT_PARTING * apart
    return cost


@compiled_in_place
def _climb(
    images: tuple[Array, ...], top: int, left: int, down: int, across: int, steps: int
) -> tuple[int, int, float]:
    """Return the shift and the score that up to so many steps uphill lead to."""
    best = window_score(images, top, left, down, across)
    for _ in range(steps):
        start = down, across
        for step_down, step_across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            to_down = start[0] + step_down
            to_across = start[1] + step_across
            if max(abs(to_down), abs(to_across)) <= REACH_PX:
                score = window_score(images, top, left, to_down, to_across)
                if score > best:
                    best = score
                    down = to_down
                    across = to_across
        if (down, across) == start:
            break
    return down, across, best


@compiled_in_place
def _try(
    images: tuple[Array, ...], shifts: Array, scores: Array, row: int, col: int, down: int, across: int, steps: int
) -> None:
    """Give a node the shift that it climbs to from this one, if that is better than its own."""
    down, across, score = _climb(images, _CORNER + row * NODE_PX, _CORNER + col * NODE_PX, down, across, steps)
    own = scores[row, col] - _parting(shifts, row, col, shifts[row, col, 0], shifts[row, col, 1])
    if score - _parting(shifts, row, col, down, across) > own:
        shifts[row, col, 0] = down
        shifts[row, col, 1] = across
        scores[row, col] = score


@compiled
def _whole_shifts(images: tuple[Array, ...], seeds: Array) -> Array:
    rows, cols = seeds.shape[:2]
    shifts = np.zeros((rows, cols, 2), np.int64)
    scores = np.full((rows, cols), -1.0)
    for row in range(rows):
        for col in range(cols):
            _try(images, shifts, scores, row, col, 0, 0, 0)
            _try(images, shifts, scores, row, col, 0, 0, _SEED_CLIMBS)
            if seeds[row, col, 0] or seeds[row, col, 1]:
                _try(images, shifts, scores, row, col, seeds[row, col, 0], seeds[row, col, 1], _SEED_CLIMBS)
    for sweep in range(_SWEEPS):
        ahead = 1 - 2 * (sweep % 2)
        for row in range(rows) if ahead > 0 else range(rows - 1, -1, -1):
            for col in range(cols) if ahead > 0 else range(cols - 1, -1, -1):
                for other_row, other_col in ((row - ahead, col), (row, col - ahead)):
                    if 0 <= other_row < rows and 0 <= other_col < cols:
                        down = shifts[other_row, other_col, 0]
                        across = shifts[other_row, other_col, 1]
                        apart = max(abs(down - shifts[row, col, 0]), abs(across - shifts[row, col, 1]))
                        if apart > 0:
                            _try(images, shifts, scores, row, col, down, across, 0)
                        if apart > 1 and scores[other_row, other_col] > _WORTH_A_CLIMB:  # on a slope, it lies beside
                            _try(images, shifts, scores, row, col, down, across, 1)
    return shifts


@compiled
def _score_patches(images: tuple[Array, ...], shifts: Array, step: int) -> Array:
    """Return the (3, 3, row, col) scores around each node's shift."""
    rows, cols = shifts.shape[:2]
    patches = np.empty((3, 3, rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            for i in range(3):
                for j in range(3):
                    down = shifts[row, col, 0] + i - 1
                    across = shifts[row, col, 1] + j - 1
                    patches[i, j, row, col] = window_score(
                        images, _CORNER + row * step, _CORNER + col * step, down, across
                    )
    return patches


@compiled
def _shared_means(layers: Array, shifts: Array, bell: Array) -> Array:
    """Return weighted sums of (row, col, layer) values, over the neighbours whose shift is within a pixel."""
    rows, cols = shifts.shape[:2]
    reach = len(bell) // 2
    means = np.zeros(layers.shape, np.float32)
    for row in range(rows):
        for col in range(cols):
            for i in range(max(row - reach, 0), min(row + reach + 1, rows)):
                for j in range(max(col - reach, 0), min(col + reach + 1, cols)):
                    if max(abs(shifts[i, j, 0] - shifts[row, col, 0]), abs(shifts[i, j, 1] - shifts[row, col, 1])) < 2:
                        weight = np.float32(bell[i - row + reach] * bell[j - col + reach])
                        for layer in range(layers.shape[2]):
                            means[row, col, layer] += weight * layers[i, j, layer]
    return means


def _peaks(images: tuple[Array, ...], shifts: Array, sigma: float = _NARROW_NODES, every: int = 1) -> Flow:
    """Return the flow around the whole shifts of `every` so many nodes. Those within `sigma` share their peak."""
    patches = _score_patches(images, shifts, every * NODE_PX)
    whole = np.moveaxis(shifts, -1, 0)
    curvature = peaks.curvature(patches)
    pull = tensors.times(curvature, whole) + peaks.slope(patches)
    layers = np.stack([*curvature, *pull, patches[1, 1], np.ones(shifts.shape[:2])], axis=-1, dtype=np.float32)
    bell = cv2.getGaussianKernel(2 * round(1.7 * sigma / every) + 1, sigma / every).ravel()
    curvature, pull, (scores, share) = np.split(np.moveaxis(_shared_means(layers, shifts, bell), -1, 0), [3, 5])
    covariance = tensors.inverse(tensors.positive(curvature) + tensors.isotropic(np.full_like(share, _TINY)))
    steps = tensors.times(covariance, pull - tensors.times(curvature, whole))
    own = _MOST_BORROWED * gaussian(patches[1, 1], _NARROW_NODES / every)
    likeness = np.clip(np.minimum(scores / share, own), 1e-3, 0.95)
    variance = _ERROR_GAIN * tensors.trace(covariance) * (1 - likeness**2) / likeness / sigma**2
    variance += np.square(np.maximum(np.hypot(*steps) - _TRUSTED_STEP_PX, 0)) + _LEAST_ERROR_PX**2
    variance[np.abs(whole).max(axis=0) >= REACH_PX] = np.inf  # the peak may lie further out
    return Flow((whole + np.clip(steps, -1, 1)).astype(np.float32), np.sqrt(variance))


def _rounded(offsets: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(np.clip(np.rint(offsets), -REACH_PX, REACH_PX), 0, -1), np.int64)


def _repeated(flow: Flow, times: int, nodes: Shape) -> Flow:
    down, across = np.indices(nodes, sparse=True)
    return Flow(flow.offsets[:, down // times, across // times], flow.errors[down // times, across // times])


def _coarse_flow(first: Array, second: Array, nodes: Shape) -> Flow:
    """Return the flow of a coarser level at each node."""
    rows, cols = (-(-size // _SEED_FACTOR) for size in nodes)
    before = MARGIN_PX - MARGIN_PX // _SEED_FACTOR
    padding = ((0, 0), *[(before, before + NODE_PX)] * 2)
    levels = block_mean(np.stack([first, second]), _SEED_FACTOR)
    one, two = (packed(np.pad(orientation(level)[0], padding)) for level in levels)
    images = *one, *two
    flow = _peaks(images, _whole_shifts(images, _searched_seeds(images, rows, cols)))
    return _repeated(Flow(flow.offsets * _SEED_FACTOR, flow.errors), _SEED_FACTOR, nodes)


def _wide_flow(images: tuple[Array, ...], fine: Flow, coarse: Flow) -> Flow:
    """Return the flow of wider windows, which start from the nearest clear match of either level."""
    offsets = np.where(fine.is_clear, fine.offsets, coarse.offsets)
    is_known = fine.is_clear | (coarse.errors < _SEED_ERRORS * _MOST_ERROR_PX)
    offsets = local_median(offsets, is_known, _WIDE_SEED_NODES)[:, ::_ABUTTING, ::_ABUTTING]
    for _ in range(_WIDE_CLIMBS):
        flow = _peaks(images, _rounded(offsets), _WIDE_NODES, _ABUTTING)
        offsets = flow.offsets
    return _repeated(flow, _ABUTTING, fine.errors.shape)


def dense_flow(first: Array, second: Array, powers: tuple[float, float]) -> Flow:
    """Return the flow between two windows that hold whole nodes, and `MARGIN_PX` around them."""
    rows, cols = ((size - 2 * MARGIN_PX) // NODE_PX for size in first.shape)
    one = packed(orientation_with_halo(first, powers[0])[0])
    two = packed(orientation_with_halo(second, powers[1])[0])
    images = *one, *two
    coarse = _coarse_flow(first, second, (rows, cols))
    fine = _peaks(images, _whole_shifts(images, _rounded(coarse.offsets)))
    is_clear = fine.is_clear
    if (~is_clear).mean() >= _LEAST_UNCLEAR and (is_clear | coarse.is_clear).any():
        wide = _wide_flow(images, fine, coarse)
        fine = Flow(np.where(is_clear, fine.offsets, wide.offsets), np.where(is_clear, fine.errors, wide.errors))
    centres = first[MARGIN_PX + NODE_PX // 2 :: NODE_PX, MARGIN_PX + NODE_PX // 2 :: NODE_PX][:rows, :cols]
    fine.errors[np.isnan(centres)] = np.inf  # its window reaches the data beside it
    return fine
