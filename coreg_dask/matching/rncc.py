"""The quadtree and the registration-noise cross-correlation (Han and Oh 2018, equations 7 and 8)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Single, Status, Window, compiled
from coreg_dask.imaging.edges import NoiseThresholds
from coreg_dask.imaging.resample import MARGIN, sample
from coreg_dask.matching import peaks

FACTOR = 4  # of the pyramid level
SEARCH = 12  # full-resolution pixels
# sides of a segment at full resolution
SMALLEST = 256
LARGEST = 1024
CELL = SMALLEST // FACTOR
REACH = SEARCH // FACTOR + MARGIN  # level pixels of the sensed image that are needed around the cells
_EVEN_PX = 0.4  # parts whose shifts differ by less gain nothing from being split
_SMOOTHING_PX = 2.0  # counts of pixels are rough from one shift to the next
_LEAST_DEPTH = 5.0  # of a minimum, in standard deviations of a count


@compiled
def _count(reference: Array, sensed: Array, top: int, left: int, t1: Single, t2: Single, counts: Array) -> None:
    for row in range(reference.shape[0]):
        for cell in range(counts.shape[2]):
            first = reference[row, cell * CELL :]
            second = sensed[row + top, left + cell * CELL :]
            noisy = strong = np.int32(0)
            for col in range(CELL):
                a = first[col]
                b = second[col]
                both = (abs(a) >= t1) & (abs(b) >= t1)
                strong += np.int32(both)
                noisy += np.int32(both & (abs(a - b) >= t2))
            counts[0, row // CELL, cell] += noisy
            counts[1, row // CELL, cell] += strong


def noise_counts(reference: Array, sensed: Array, thresholds: NoiseThresholds) -> tuple[Array, Array]:
    """Count each cell's registration-noise (RN) pixels, and its edges in both images, at every full-resolution shift.

    Return those (shift, shift, 2, row, col) counts, and the number of pixels looked at. The arguments are edge
    magnitudes: of whole cells, and of those grown by `REACH`. Each of the sixteen phases of the level is searched,
    because whole level pixels would be steps of 4 px.
    """
    core = np.s_[REACH:-REACH, REACH:-REACH]
    whole = SEARCH // FACTOR
    # The same pixels at every shift, or the count would fall wherever the overlap does.
    seen = ndimage.minimum_filter(np.isfinite(sensed), 2 * whole + 1)[core] & np.isfinite(reference)
    reference = np.where(seen, reference, np.float32(0))
    rows, cols = (size // CELL for size in reference.shape)
    counts = np.zeros((2 * SEARCH + 1, 2 * SEARCH + 1, 2, rows, cols), np.uint16)
    t1 = np.float32(thresholds.t1)
    t2 = np.float32(thresholds.t2)
    for phase in np.ndindex(FACTOR, FACTOR):
        positions = np.indices(sensed.shape) + np.reshape(phase, (2, 1, 1)) / FACTOR
        moved = sample(sensed * np.float32(thresholds.alpha), positions)
        for down in range(phase[0], 2 * SEARCH + 1, FACTOR):
            for across in range(phase[1], 2 * SEARCH + 1, FACTOR):
                top, left = (REACH - whole + shift // FACTOR for shift in (down, across))
                _count(reference, moved, top, left, t1, t2, counts[down, across])
    return counts, seen.reshape(rows, CELL, cols, CELL).sum(axis=(1, 3))


def quadtree(noise: Array, pixels: Array, also_split: Callable[[Window], bool] = lambda _: False) -> list[Window]:
    """Return the segments, as windows of cells. One is split while its share of RN pixels is at least the scene's."""
    scene = Window(0, 0, *noise.shape)
    density = noise.sum() / max(pixels.sum(), 1)

    def divide(square: Window) -> list[Window]:
        inside = square & scene
        if not pixels[inside.slices].any():
            return []
        noisy = noise[inside.slices].sum() >= density * pixels[inside.slices].sum() * (1 - 1e-9)
        if square.height == 1 or not (noisy or also_split(inside)):
            return [inside]
        return [leaf for quarter in square.tiles(square.height // 2) for leaf in divide(quarter)]

    side = LARGEST // SMALLEST
    return [leaf for root in scene.coarser(side).finer(side).tiles(side) for leaf in divide(root)]


def varies_within(counts: Array, segment: Window) -> bool:
    """Return whether the shifts of a segment's cells differ.

    Equation 7 compares with the scene's mean, so alone it leaves half of any scene undivided, however badly aligned.
    """
    cells = [least_noise(counts[..., cell.top, cell.left]) for cell in segment.tiles(1)]
    shifts = np.array([shift for shift, _, status in cells if status == Status.KEPT])
    return len(shifts) > 1 and bool(np.hypot(*shifts.std(axis=0)) > _EVEN_PX)


def least_noise(counts: Array) -> tuple[Array, float, Status]:
    """Return the sub-pixel shift at a segment's minimum, its depth, and whether it is a match at all.

    The count also falls where edges stop overlapping at all, which makes false minima. So it is taken
    as a share of the pixels that are edges in both, and a flat minimum, as over water, is no match.
    """
    noisy = ndimage.gaussian_filter(counts[..., 0].astype(float), _SMOOTHING_PX, mode="nearest")
    strong = ndimage.gaussian_filter(counts[..., 1].astype(float), _SMOOTHING_PX, mode="nearest")
    usual = noisy.sum() / max(strong.sum(), 1)
    surface = (usual * strong - noisy) / np.sqrt(strong * usual * (1 - usual) + 1)  # standard deviations below it
    status = Status.BORDER_PEAK if peaks.on_border(surface, peaks.highest(surface)) else Status.KEPT
    depth = float(surface.max())
    return peaks.subpixel_peak(surface), depth, status if depth >= _LEAST_DEPTH else Status.WEAK_PEAK
