"""Fit any model to any matcher's points, and test it on points that it has not seen."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy  # loads its subpackages on first use

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.delaunay import fit_mesh, fit_unfolded_mesh, reject_by_neighbours
from coreg_dask.fitting.polynomial import DEGREES, fit_polynomial, fit_without_outliers, term_count
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import Fit, HeldOut, Status, TiePoints
from coreg_dask.geometry.transforms import Field, Transform
from coreg_dask.settings import Model

_FOLDS = ((0, 0), (2, 2), (0, 2), (2, 0), (1, 1), (3, 3))
_FOLD_PERIOD = 4  # windows between the held-out points of one fold
_MOST_NODES = 1_000_000  # 8 MB, which travel with every tile that is resampled


def split_for_checking(points: TiePoints) -> list[tuple[Array, Array]]:
    """Per fold: the points that are held out, and those whose windows overlap none of theirs."""
    buckets = (points.reference // np.median(points.size)).astype(int)
    first_in_bucket = np.isin(np.arange(len(points)), np.unique(buckets, axis=1, return_index=True)[1])
    folds = []
    for phase in _FOLDS:
        held = first_in_bucket & (phase == buckets.T % _FOLD_PERIOD).all(axis=1)
        free = np.ones(len(points), bool)
        for size in np.unique(points.size[held]):
            distances = scipy.spatial.KDTree(points.reference.T[held & (points.size == size)]).query(
                points.reference.T, p=np.inf
            )[0]
            free &= distances >= (size + points.size) / 2 - 1e-6
        folds.append((held, free))
    return folds


def _held_out(points: TiePoints, fit: Callable[[Array], Transform], least: int) -> HeldOut:
    positions, misses = [np.empty((2, 0))], [np.empty((2, 0))]
    for held, free in split_for_checking(points):
        if held.any() and free.sum() >= least:
            positions.append(points.reference[:, held])
            misses.append(points.sensed[:, held] - fit(free)(positions[-1]))
    return HeldOut(np.hstack(positions), np.hstack(misses))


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
    kept, weights = points[points.kept], weights[points.kept]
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
