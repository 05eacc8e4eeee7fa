"""How a map's edges overlap an image's: RECC and CV4 (Han and Oh 2018), and the count of Han and Lee."""

import cv2
import numpy as np

from coreg_dask.geometry import Array
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import correlate, window_sums

COARSE_STEP = 5  # shifts between the samples of the first stage; a peak is about as wide
_CANDIDATES = 5  # the coarse stage blurs, so its best need not hold the best shift


def recc(map_edges: Array, image_edges: Array, *, directed: bool = False) -> Array:
    """Return the RECC of a map window at every shift inside a larger edge image. It is at most 0.5.

    If `directed`, an overlap counts by the cosine of twice the angle between the two edges: in full
    when they are parallel, and against the match when they cross.
    """
    channels = slice(1, 3) if directed else slice(0, 1)
    total = map_edges[0].sum() + window_sums(image_edges[0], map_edges[0].shape)
    return (correlate(map_edges[channels], image_edges[channels]) / np.maximum(total, 1)).astype(np.float32)


def cv4(surface: Array) -> float:
    """Return the mean distance from the best shift to the four next best; 1 for a sharp, lone peak."""
    best = np.array(np.unravel_index(np.argsort(-surface, axis=None, kind="stable")[:5], surface.shape))
    return float(np.hypot(*(best[:, 1:] - best[:, :1])).mean())


def two_stage_peak(counts: Array) -> Array:
    """Return the peak's (row, col) shift from the centre of a surface of counts, searched every 5 px and then 1 px.

    Edges are one pixel wide, so a search that only sampled every fifth shift would step over the peak.
    Each coarse step therefore takes the counts of its 5 × 5 shifts, and the best few are all refined.
    """
    radius = len(counts) // 2
    steps = np.arange(radius % COARSE_STEP, len(counts), COARSE_STEP)
    coarse = cv2.blur(np.maximum(counts, 0) ** 2, (COARSE_STEP, COARSE_STEP))[np.ix_(steps, steps)]
    searched = np.full_like(counts, -np.inf)
    for index in np.argsort(-coarse, axis=None)[:_CANDIDATES]:
        centre = (steps[i] for i in divmod(index, len(steps)))
        rows, cols = (slice(max(middle - COARSE_STEP, 0), middle + COARSE_STEP + 1) for middle in centre)
        searched[rows, cols] = counts[rows, cols]
    peak = peaks.highest(searched)
    return peak - radius + peaks.parabola_offset(peaks.around(counts, peak))
