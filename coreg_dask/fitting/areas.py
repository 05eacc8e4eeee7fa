"""Areas that are displaced as a whole, for the report."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Positions

# A sharp edge; growth with time; a residual that no height explains; or none, so that it was corrected.
Evidence = Literal["edge", "growth", "residual", "none"]
_AGREEMENT = 0.85  # of the usual length, which the usual vector must have
_MOST_AREAS = 20  # the largest; more would no longer be a list to go through


@dataclass(frozen=True)
class Area:
    """An area's centre, the side of a square as large, and its usual displacement. All are in pixels of the grid."""

    col: float
    row: float
    width_px: float
    dx: float
    dy: float
    evidence: Evidence

    def moved(self, offset: Positions) -> Area:
        return replace(self, row=self.row + float(offset[0]), col=self.col + float(offset[1]))


def displaced_areas(
    is_off: Array, vectors: Array, places: Positions, side: float, least_cells: float, evidence: Evidence
) -> tuple[Array, list[Area]]:
    """Return which cells lie in an area whose (2, rows, cols) `vectors` agree, and the largest such areas."""
    labels = ndimage.label(is_off, np.ones((3, 3)))[0]
    counts = np.bincount(labels.ravel())
    is_member = np.zeros(is_off.shape, bool)
    areas = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if counts[label] < least_cells:
            continue
        own = labels[box] == label
        inside = vectors[:, *box][:, own]
        dy, dx = np.median(inside, axis=1).tolist()
        if np.hypot(dy, dx) > _AGREEMENT * np.median(np.hypot(*inside)):
            row, col = places[:, *box][:, own].mean(axis=1).tolist()
            areas.append(Area(col, row, float(side * np.sqrt(counts[label])), dx, dy, evidence))
            is_member[box] |= own
    return is_member, sorted(areas, key=lambda area: -area.width_px)[:_MOST_AREAS]
