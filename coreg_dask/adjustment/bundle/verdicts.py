"""What the solution says of each tie of a link: on the ground, above it, wrong, or on ground that has moved."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.model import PhysicalModel
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.rise import Rise
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import ties_of, weights_of

_ON_GROUND_PX = 1.0  # less than any roof stands above it
_WRONG_CHI2 = 40.0  # over six standard deviations, as for the free field
# No height explains a miss across the parallax. Shadows give one of a pixel, but not over so many cells alike.
_MOVED_PX, _LEAST_MOVED_CELLS, _MOVED_AGREEMENT = 1.5, 12, 0.85
_MOST_MOVED = 20  # the largest; more would no longer be a list to go through


@dataclass(frozen=True, eq=False)
class Judged:
    """Every cell of a link, row by row. The points lead from the delivered ground to the link's second image."""

    points: TiePoints
    misses: Array  # (2, n)
    weights: Array  # (3, n)
    moved: list[dict[str, Any]]


def _moved_areas(points: TiePoints, misses: Array, is_off: Array, side: int) -> tuple[Array, list[dict[str, Any]]]:
    """Which cells lie in an area that is off as a whole, and a line for the report on each such area."""
    areas = ndimage.label(is_off, np.ones((3, 3)))[0].ravel()
    counts, is_moved = np.bincount(areas), np.zeros(len(areas), bool)
    found: list[dict[str, Any]] = []
    for area in sorted(np.flatnonzero(counts[1:] >= _LEAST_MOVED_CELLS) + 1, key=lambda area: -counts[area]):
        own = areas == area
        dy, dx = np.median(misses[:, own], axis=1).tolist()
        if np.hypot(dy, dx) > _MOVED_AGREEMENT * np.median(np.hypot(*misses[:, own])):
            row, col = points.reference[:, own].mean(axis=1).tolist()
            found.append({"col": col, "row": row, "width_px": float(side * np.sqrt(counts[area])), "dx": dx, "dy": dy})
            is_moved |= own
    return is_moved, found[:_MOST_MOVED]


def judge(observed: Observations, model: PhysicalModel, first: int, second: int, rise: Rise) -> Judged:
    cells, sights = observed.cells, (model.sights[first], model.sights[second])
    assert cells.is_raised is not None
    points, weights, is_raised = cells.points.moved(observed.region.origin), weights_of(cells), cells.is_raised.ravel()
    met = model.meetings(ties_of(points, weights, is_raised, sights, model.given), first, second, rise)
    misses, direction = met.misses(rise.at(met.places)[0]), met.parallax / (np.hypot(*met.parallax) + 1e-12)
    above = (misses * direction).sum(axis=0)
    is_raised = np.where(is_raised, above > -_ON_GROUND_PX, above > 2 * _ON_GROUND_PX)
    is_clear = np.isin(points.status, (Status.KEPT, Status.BORDER_PEAK)) & (points.score >= CLEAR_SCORE)
    is_off = is_clear & ~is_raised & (np.hypot(*(misses - above * direction)) > _MOVED_PX)
    points = replace(points, reference=met.places)
    is_moved, moved = _moved_areas(points, misses, is_off.reshape(cells.shape), cells.level.side)
    points = replace(points, status=np.where(is_moved, Status.MOVED, points.status).astype(np.uint8))
    points = points.rejecting(is_raised, Status.RAISED)
    return Judged(
        points.rejecting(tensors.quadratic(weights, misses) > _WRONG_CHI2, Status.OUTLIER), misses, weights, moved
    )
