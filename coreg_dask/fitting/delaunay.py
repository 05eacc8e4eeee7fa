"""The piecewise-linear model: a Delaunay mesh through the tie points (Han and Oh 2018, section 2.2.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy  # loads its subpackages on first use

from coreg_dask.fitting.polynomial import fit_polynomial
from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.tiepoints import Mesh, Status, TiePoints
from coreg_dask.geometry.window import Window

_NEIGHBOURS = 8  # the ring around a point of a lattice
_NEIGHBOUR_SIGMAS, _LEAST_MISS_PX = 3.5, 1.5  # chance passes the first once in 450; less than the second may be real
_USUAL_STRAIN = 0.01  # pixels per pixel; far neighbours may differ more
_RIM_PX = 32  # the mesh reaches past the image, to cover the last nodes of a field
_SUSPECT_AREA_RATIO = 0.2  # no terrain squeezes the ground so much, but a wrong point does


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    mesh: Mesh
    interpolator: scipy.interpolate.LinearNDInterpolator

    def __call__(self, positions: Positions) -> Positions:
        return np.moveaxis(self.interpolator(*positions), -1, 0)


def _trend_degree(points: TiePoints) -> int:
    return int(len(points) >= 6)


def _nearest(points: TiePoints, positions: Positions, count: int) -> tuple[Array, Array]:
    return scipy.spatial.KDTree(points.reference.T).query(positions.T, list(range(1, min(count, len(points)) + 1)))


def reject_by_neighbours(points: TiePoints) -> TiePoints:
    """Mark the kept points that stray from the median of their nearest neighbours."""
    kept = points[points.kept]
    if len(kept) < 5:
        return points
    misses = fit_polynomial(kept, _trend_degree(kept)).misses(kept)
    apart, neighbours = (found[:, 1:] for found in _nearest(kept, kept.reference, _NEIGHBOURS + 1))
    allowed = np.maximum(_LEAST_MISS_PX, _USUAL_STRAIN * np.median(apart, axis=1))
    distances = np.hypot(*(misses - np.median(misses[:, neighbours], axis=2)))
    strays = np.zeros(len(points), bool)
    strays[points.kept] = distances > np.maximum(_NEIGHBOUR_SIGMAS * np.median(distances) / 1.177, allowed)
    return points.rejecting(strays, Status.NEIGHBOURS)


def _rim(points: TiePoints, shape: Shape) -> tuple[Positions, Positions]:
    """Vertices around the image that continue the nearest points, so that the mesh has no edge in it."""
    count = int(np.clip(np.sqrt(len(points)) + 2, 3, 200))
    lattice = Window(0, 0, *shape).grown(_RIM_PX + 1).lattice(count)
    inner = np.zeros((count, count), bool)
    inner[1:-1, 1:-1] = True
    rim, trend = lattice[:, ~inner], fit_polynomial(points, _trend_degree(points))
    distances, nearest = _nearest(points, rim, 4)
    weights = distances**-4.0 / (distances**-4.0).sum(axis=1, keepdims=True)
    return rim, trend(rim) + (trend.misses(points)[:, nearest] * weights).sum(axis=2)


def fit_mesh(points: TiePoints, shape: Shape) -> PiecewiseLinear:
    """Through all the given points, which are its first vertices."""
    reference, sensed = (
        np.hstack(both) for both in zip((points.reference, points.sensed), _rim(points, shape), strict=True)
    )
    triangulation = scipy.spatial.Delaunay(reference.T)
    return PiecewiseLinear(
        Mesh(reference, sensed, triangulation.simplices),
        scipy.interpolate.LinearNDInterpolator(triangulation, sensed.T),
    )


def fit_unfolded_mesh(points: TiePoints, shape: Shape) -> tuple[PiecewiseLinear, TiePoints]:
    """Through the kept points, dropping the worst corner of any triangle that folds until none does."""
    while True:
        kept = np.flatnonzero(points.kept)
        model = fit_mesh(points[kept], shape)
        with np.errstate(invalid="ignore", divide="ignore"):
            folded = model.mesh.triangles[model.mesh.area_ratios() < _SUSPECT_AREA_RATIO]
        if not len(folded) or len(kept) == 1:
            return model, points
        misses = np.hypot(*fit_polynomial(points[kept], _trend_degree(points[kept])).misses(points[kept]))
        blame = np.pad(misses, (0, model.mesh.reference.shape[1] - len(kept)), constant_values=-1)
        worst = np.unique(folded[np.arange(len(folded)), blame[folded].argmax(axis=1)])
        worst = worst[worst < len(kept)][: len(kept) - 1]
        points = points.rejecting(
            np.isin(np.arange(len(points)), kept[worst if len(worst) else misses.argmax()]), Status.FOLD
        )
