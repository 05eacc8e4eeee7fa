"""The two-stage search of Han and Lee for the shift at which map objects overlap most image edges."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.matching import peaks

COARSE_STEP = 5  # shifts between the samples of the first stage; a peak is about as wide
_CANDIDATES = 5  # the coarse stage blurs, so its best need not hold the best shift


def two_stage_peak(counts: Array) -> Array:
    """The (row, col) shift from the centre of a surface of overlap counts: every 5 px, then every pixel.

    Edges are one pixel wide, so a search that only sampled every fifth shift would step over the peak.
    Each coarse step therefore takes the counts of its 5 × 5 shifts, and the best few are all refined.
    """
    radius = len(counts) // 2
    steps = np.arange(radius % COARSE_STEP, len(counts), COARSE_STEP)
    coarse = cv2.blur(np.maximum(counts, 0) ** 2, (COARSE_STEP, COARSE_STEP))[np.ix_(steps, steps)]
    searched = np.full_like(counts, -np.inf)
    for index in np.argsort(-coarse, axis=None)[:_CANDIDATES]:
        rows, cols = (
            slice(max(steps[i] - COARSE_STEP, 0), steps[i] + COARSE_STEP + 1) for i in divmod(index, len(steps))
        )
        searched[rows, cols] = counts[rows, cols]
    peak = peaks.highest(searched)
    return peak - radius + peaks.parabola_offset(peaks.around(counts, peak))
