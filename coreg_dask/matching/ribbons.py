"""Find roads of unknown width from their centrelines.

One kerb fits a centreline as well as the road does, half a road away. A road is a ribbon: two opposite
edges at equal distances, with calm ground between them. Each stretch of road may have its own width.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.orientation import SIGNED, orientation

_HALF_WIDTH_METRES = np.arange(2, 8.1, 0.5)
_CALM_METRES = np.linspace(-1.5, 1.5, 5)
_STRETCH_METRES = 50
_DIRECTIONS = 8
_LEAST_METRES = 15
_MOST_STRETCHES = 12  # in one window


def ribbon_reach(pixel_metres: float) -> int:
    """How far beside a centreline the image is looked at, in pixels."""
    return math.ceil(_HALF_WIDTH_METRES[-1] / pixel_metres) + 1


def _stretches(ends: Array, valid: Array, pixel_metres: float) -> Iterator[tuple[Array, Array]]:
    """The (n, 2) pixels, a metre apart, and the unit normal of the longest straight stretches."""
    steps = ends[:, 1] - ends[:, 0]
    counts = np.ceil(np.hypot(*steps.T) * pixel_metres).astype(int)
    owners = np.repeat(np.arange(len(ends)), counts)
    shares = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners] + 0.5) / counts[owners]
    pixels = np.rint(ends[owners, 0] + shares[:, None] * steps[owners]).astype(int)
    usable = np.all((pixels >= 0) & (pixels < valid.shape), axis=1)
    usable[usable] = valid[*pixels[usable].T]
    pixels, angles = pixels[usable], np.arctan2(*steps[owners[usable]].T)
    direction = np.rint(angles / np.pi * _DIRECTIONS).astype(int) % _DIRECTIONS
    cells = (pixels * pixel_metres // _STRETCH_METRES).astype(int)
    _, labels, metres = np.unique(np.column_stack([cells, direction]), axis=0, return_inverse=True, return_counts=True)
    for label in np.argsort(-metres, kind="stable")[:_MOST_STRETCHES]:
        if metres[label] >= _LEAST_METRES:
            angle = np.angle(np.exp(2j * angles[labels == label]).sum()) / 2
            yield pixels[labels == label], np.array([np.cos(angle), -np.sin(angle)])


def ribbon_scores(ends: Array, valid: Array, area: Array, pixel_metres: float) -> Array:
    """(dark, bright) × shifts: how much the ground under the (n, 2, 2) centrelines looks like a road.

    `ends` are positions in a window that has the mask `valid`; `area` is that window grown by the search
    radius and the ribbon's reach.
    """
    span, reach = len(area) - len(valid) + 1, ribbon_reach(pixel_metres)
    size = span - 2 * reach
    features, known = orientation(cv2.GaussianBlur(area, (0, 0), max(0.5 / pixel_metres, 0.5)))
    busy = np.hypot(*features[SIGNED])
    channels = np.stack([*features[SIGNED], (busy - busy.sum() / max(int(known.sum()), 1)) * known])

    def beside(surface: Array, normal: Array, metres: float) -> Array:
        top, left = reach + np.rint(normal * metres / pixel_metres).astype(int)
        return surface[top : top + size, left : left + size]

    total = np.zeros((2, size, size), np.float32)
    for pixels, normal in _stretches(ends, valid, pixel_metres):
        sums = np.zeros((3, span, span), np.float32)
        for row, col in pixels:
            sums += channels[:, row : row + span, col : col + span]
        rising = np.tensordot(normal.astype(np.float32), sums[:2], 1)
        before = np.array([beside(rising, normal, -half) for half in _HALF_WIDTH_METRES])
        after = np.array([beside(rising, normal, half) for half in _HALF_WIDTH_METRES])
        total[0] += np.minimum(-before, after).max(axis=0)
        total[1] += np.minimum(before, -after).max(axis=0)
        total -= np.mean([beside(sums[2], normal, metres) for metres in _CALM_METRES], axis=0)
    return total
