"""Relative edge cross-correlation and its CV4 (Han and Oh 2018, equations 1 and 2)."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.matching.correlation import correlate, window_sums


def recc(map_edges: Array, image_edges: Array, *, directed: bool = False) -> Array:
    """RECC of a map window at every shift inside a larger edge image. It is at most 0.5.

    If `directed`, an overlap counts by the cosine of twice the angle between the two edges: in full
    when they are parallel, and against the match when they cross.
    """
    channels = slice(1, 3) if directed else slice(0, 1)
    total = map_edges[0].sum() + window_sums(image_edges[0], map_edges[0].shape)
    return (correlate(map_edges[channels], image_edges[channels]) / np.maximum(total, 1)).astype(np.float32)


def cv4(surface: Array) -> float:
    """Mean distance from the best shift to the four next best; 1 for a sharp, lone peak."""
    best = np.array(np.unravel_index(np.argsort(-surface, axis=None, kind="stable")[:5], surface.shape))
    return float(np.hypot(*(best[:, 1:] - best[:, :1])).mean())
