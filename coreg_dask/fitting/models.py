"""Fit any model to any matcher's points, and test it on points that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # loads its subpackages on first use

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.polynomial import DEGREES, fit_polynomial, fit_without_outliers, term_count
from coreg_dask.geometry import (
    Array,
    Field,
    Fit,
    HeldOut,
    Mesh,
    Positions,
    Shape,
    Status,
    TiePoints,
    Transform,
    Window,
    tensors,
)
from coreg_dask.settings import Model

_NEIGHBOURS = 8  # the ring around a point of a lattice
_NEIGHBOUR_SIGMAS = 3.5  # a normal error exceeds it once in 450
_LEAST_RESIDUAL_PX = 1.5  # a smaller difference from the neighbours may be real
_USUAL_STRAIN = 0.01  # pixels per pixel; far neighbours may differ more
_RIM_PX = 32  # the mesh reaches past the image, to cover the last nodes of a field
_SUSPECT_AREA_RATIO = 0.2  # no terrain squeezes the ground so much, but a wrong point does
_FOLDS = ((0, 0), (2, 2), (0, 2), (2, 0), (1, 1), (3, 3))
_FOLD_PERIOD = 4  # windows between the held-out points of one fold
_MOST_NODES = 1_000_000  # 8 MB, which travel with every tile that is resampled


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
    residuals = fit_polynomial(kept, _trend_degree(kept)).residuals(kept)
    spacing, neighbours = (found[:, 1:] for found in _nearest(kept, kept.reference, _NEIGHBOURS + 1))
    allowed = np.maximum(_LEAST_RESIDUAL_PX, _USUAL_STRAIN * np.median(spacing, axis=1))
    distances = np.hypot(*(residuals - np.median(residuals[:, neighbours], axis=2)))
    strays = np.zeros(len(points), bool)
    strays[points.kept] = distances > np.maximum(_NEIGHBOUR_SIGMAS * np.median(distances) / 1.177, allowed)
    return points.rejecting(strays, Status.NEIGHBOURS)


def _rim(points: TiePoints, shape: Shape) -> tuple[Positions, Positions]:
    """Return vertices around the image that extrapolate the nearest points, so that the mesh has no edge inside it."""
    count = int(np.clip(np.sqrt(len(points)) + 2, 3, 200))
    lattice = Window(0, 0, *shape).grown(_RIM_PX + 1).lattice(count)
    inner = np.zeros((count, count), bool)
    inner[1:-1, 1:-1] = True
    rim = lattice[:, ~inner]
    trend = fit_polynomial(points, _trend_degree(points))
    distances, nearest = _nearest(points, rim, 4)
    weights = distances**-4.0 / (distances**-4.0).sum(axis=1, keepdims=True)
    return rim, trend(rim) + (trend.residuals(points)[:, nearest] * weights).sum(axis=2)


def fit_mesh(points: TiePoints, shape: Shape) -> PiecewiseLinear:
    """Return the Delaunay mesh through all the points, which are its first vertices."""
    rim_reference, rim_sensed = _rim(points, shape)
    reference = np.hstack([points.reference, rim_reference])
    sensed = np.hstack([points.sensed, rim_sensed])
    triangulation = scipy.spatial.Delaunay(reference.T)
    mesh = Mesh(reference, sensed, triangulation.simplices)
    return PiecewiseLinear(mesh, scipy.interpolate.LinearNDInterpolator(triangulation, sensed.T))


def fit_unfolded_mesh(points: TiePoints, shape: Shape) -> tuple[PiecewiseLinear, TiePoints]:
    """Fit a mesh through the kept points, rejecting the worst corner of each folded triangle until none is left."""
    while True:
        kept = np.flatnonzero(points.kept)
        model = fit_mesh(points[kept], shape)
        with np.errstate(invalid="ignore", divide="ignore"):
            folded = model.mesh.triangles[model.mesh.area_ratios() < _SUSPECT_AREA_RATIO]
        if not len(folded) or len(kept) == 1:
            return model, points
        residuals = np.hypot(*fit_polynomial(points[kept], _trend_degree(points[kept])).residuals(points[kept]))
        blame = np.pad(residuals, (0, model.mesh.reference.shape[1] - len(kept)), constant_values=-1)
        worst = np.unique(folded[np.arange(len(folded)), blame[folded].argmax(axis=1)])
        worst = worst[worst < len(kept)][: len(kept) - 1]
        rejected = kept[worst if len(worst) else residuals.argmax()]
        points = points.rejecting(np.isin(np.arange(len(points)), rejected), Status.FOLD)


def split_for_checking(points: TiePoints) -> list[tuple[Array, Array]]:
    """Return for each fold the points that are held out, and those whose windows overlap none of theirs."""
    buckets = (points.reference // np.median(points.size)).astype(int)
    first_in_bucket = np.isin(np.arange(len(points)), np.unique(buckets, axis=1, return_index=True)[1])
    folds = []
    for phase in _FOLDS:
        held = first_in_bucket & (phase == buckets.T % _FOLD_PERIOD).all(axis=1)
        free = np.ones(len(points), bool)
        for size in np.unique(points.size[held]):
            tree = scipy.spatial.KDTree(points.reference.T[held & (points.size == size)])
            distances = tree.query(points.reference.T, p=np.inf)[0]
            free &= distances >= (size + points.size) / 2 - 1e-6
        folds.append((held, free))
    return folds


def _held_out(points: TiePoints, fit: Callable[[Array], Transform], least: int) -> HeldOut:
    positions = [np.empty((2, 0))]
    residuals = [np.empty((2, 0))]
    for held, free in split_for_checking(points):
        if held.any() and free.sum() >= least:
            positions.append(points.reference[:, held])
            residuals.append(points.sensed[:, held] - fit(free)(positions[-1]))
    return HeldOut(np.hstack(positions), np.hstack(residuals))


def _fit_mesh(points: TiePoints, shape: Shape) -> Fit:
    model, points = fit_unfolded_mesh(reject_by_neighbours(points), shape)
    kept = points[points.kept]
    step = next((step for step in (8, 16) if shape[0] * shape[1] < _MOST_NODES * step**2), 32)
    held_out = _held_out(kept, lambda free: fit_mesh(kept[free], shape), 1)
    return Fit(points, Field.of(model, shape, step), held_out, model.mesh)


def _fit_polynomial(points: TiePoints, weights: Array, degree: int, shape: Shape) -> Fit:
    # The model may be too stiff for the truth, and its error must show that: so the points that it
    # drops are still held against it, unless their neighbours disown them too.
    points = reject_by_neighbours(points)
    kept = points[points.kept]
    weights = weights[points.kept]
    model, inliers = fit_without_outliers(kept, degree, tensors.isotropic(weights))
    least = term_count(degree) + int((~inliers).sum())
    held_out = _held_out(
        kept, lambda free: fit_polynomial(kept[free & inliers], degree, weights[free & inliers]), least
    )
    outliers = np.isin(np.arange(len(points)), np.flatnonzero(points.kept)[~inliers])
    return Fit(points.rejecting(outliers, Status.OUTLIER), Field.of(model, shape, 32), held_out)


def fit_model(points: TiePoints, weights: Array | None, model: Model, shape: Shape) -> Fit:
    needed = 1 if model == "mesh" else 2 * term_count(DEGREES[model]) - 1
    if points.kept.sum() < needed:
        raise RegistrationError(
            f"only {points.kept.sum()} tie points were found and the {model} model needs {needed}; "
            "check that both show the same ground, or try another --method or --model"
        )
    if model == "mesh":
        return _fit_mesh(points, shape)
    return _fit_polynomial(points, np.ones(len(points)) if weights is None else weights, DEGREES[model], shape)
