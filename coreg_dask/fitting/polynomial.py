"""Shifts, affines and polynomials by weighted least squares with outlier removal, and an RPC's bias from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from scipy.special import fdtrc

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Array, Positions, Shape, Status, TiePoints, tensors

DEGREES = {"shift": 0, "affine": 1, "poly2": 2, "poly3": 3}
_OUTLIER_SIGMAS = 3.4  # of a two-dimensional residual; as rare as three sigmas in one dimension
_SAMPLES = 200  # finds three good points all but surely, even where a third are good
_RCOND = 1e-9  # of normal equations; a direction that is weaker than this holds only rounding
_MOST_VOTERS = 2000  # they give a sample's share of inliers to a hundredth
# Pixels per pixel. More is rarely the camera, and usually the roofs' relief displacement or the map's own errors.
_USUAL_DRIFT = 1.5e-3
_LEAST_SPREAD = 0.08  # of the scene's side; drift from a tighter cluster would be extrapolated


def term_count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Displacement as a polynomial of (position − centre) / scale."""

    degree: int
    centre: Array
    scale: float
    coefficients: Array  # (2, terms)

    def terms(self, positions: Positions) -> Array:
        rows, cols = ((axis - middle) / self.scale for axis, middle in zip(positions, self.centre, strict=True))
        return np.stack([rows ** (n - k) * cols**k for n in range(self.degree + 1) for k in range(n + 1)])

    def displacement(self, positions: Positions) -> Array:
        return np.tensordot(self.coefficients, self.terms(positions), 1)

    def __call__(self, positions: Positions) -> Positions:
        return positions + self.displacement(positions)

    def residuals(self, points: TiePoints) -> Array:
        return points.sensed - self(points.reference)


def _unfitted(points: TiePoints, degree: int) -> Polynomial:
    centre = points.reference.mean(axis=1)
    scale = max(float(np.ptp(points.reference, axis=1).max()) / 2, 1.0)
    return Polynomial(degree, centre, scale, np.empty(0))


def fit_polynomial(points: TiePoints, degree: int, weights: Array | None = None) -> Polynomial:
    """Fit a polynomial to all the points. `weights` is one number or one 2 × 2 precision tensor per point."""
    weights = np.ones(len(points)) if weights is None else weights
    weights = tensors.isotropic(weights) if weights.ndim == 1 else weights
    frame = _unfitted(points, degree)
    terms = frame.terms(points.reference)
    down, both, across = ((terms * weight) @ terms.T for weight in weights)
    moments = tensors.times(weights, points.displacement) @ terms.T
    # Least norm, so that points on one line leave the other direction at zero instead of at noise.
    solution = np.linalg.lstsq(np.block([[down, both], [both, across]]), moments.ravel(), rcond=_RCOND)[0]
    return replace(frame, coefficients=solution.reshape(2, -1))


def _costs(voters: TiePoints, samples: Array, degree: int, tolerance: float) -> Array:
    """Return the MSAC cost of the polynomial through each row of `samples`: the voters' capped squared residuals."""
    terms = _unfitted(voters, degree).terms(voters.reference).T
    moves = voters.displacement.T
    coefficients = np.linalg.pinv(terms[samples], rcond=_RCOND**0.5) @ moves[samples]
    return np.minimum(np.square(terms @ coefficients - moves).sum(axis=2), tolerance**2).sum(axis=1)


def ransac(points: TiePoints, degree: int, tolerance: float, seed: int = 0) -> Array:
    """Return which points lie within `tolerance` pixels of the model that most of them agree with."""
    generator = np.random.default_rng(seed)
    needed = term_count(degree)
    if len(points) <= needed:
        return np.ones(len(points), bool)
    voters = points[generator.permutation(len(points))[:_MOST_VOTERS]]
    samples = np.array([generator.choice(len(voters), needed, replace=False) for _ in range(_SAMPLES)])
    best = fit_polynomial(voters[samples[np.argmin(_costs(voters, samples, degree, tolerance))]], degree)
    inliers = np.hypot(*best.residuals(points)) <= tolerance
    for _ in range(3):
        if inliers.sum() >= needed:
            inliers = np.hypot(*fit_polynomial(points[inliers], degree).residuals(points)) <= tolerance
    return inliers


def affine_consensus(points: TiePoints, tolerance: float) -> TiePoints:
    """Mark the kept points that RANSAC finds outside the common affine."""
    agrees = np.zeros(len(points), bool)
    agrees[points.kept] = ransac(points[points.kept], 1, tolerance)
    return points.rejecting(~agrees, Status.OUTLIER)


def fit_without_outliers(
    points: TiePoints, degree: int, weights: Array | None = None, *, least_sigma: float = 0.1
) -> tuple[Polynomial, Array]:
    """Return the fitted model and its inliers. The scatter is estimated robustly, so no fixed share is removed."""
    weights = tensors.isotropic(np.ones(len(points))) if weights is None else weights
    weights = weights / np.median(tensors.trace(weights) / 2)
    inliers = np.ones(len(points), bool)
    if len(points) < term_count(degree) + 3:
        return fit_polynomial(points, degree, weights), inliers
    spread = np.median(np.hypot(*(points.displacement.T - np.median(points.displacement, axis=1)).T))
    start = ransac(points, min(degree, 1), max(2 * spread, 1.0))
    inliers = start if start.sum() > term_count(degree) else inliers
    for _ in range(10):
        model = fit_polynomial(points[inliers], degree, weights[:, inliers])
        distances = np.sqrt(np.maximum(tensors.quadratic(weights, model.residuals(points)), 0))
        inflation = np.sqrt(inliers.sum() / max(inliers.sum() - term_count(degree), 1))
        sigma = max(np.median(distances[inliers]) / 1.177 * inflation, least_sigma)  # the median of a Rayleigh law
        previous = inliers
        inliers = distances <= _OUTLIER_SIGMAS * sigma
        if (previous == inliers).all():
            break
    return fit_polynomial(points[inliers], degree, weights[:, inliers]), inliers


@dataclass(frozen=True)
class Bias:
    """An RPC's fitted bias. `points.reference` are the RPC's positions, and `points.sensed` the observed ones."""

    model: Polynomial
    points: TiePoints
    metrics: dict[str, Any]


def _supports_drift(points: TiePoints, weights: Array, shape: Shape) -> bool:
    """Return whether the points span the scene, and an F-test prefers the affine to the shift."""
    if len(points) < 7 or np.linalg.eigvalsh(np.cov((points.reference.T / shape).T))[0] < _LEAST_SPREAD**2:
        return False
    models = [fit_polynomial(points, degree, weights) for degree in (0, 1)]
    shift, affine = (tensors.quadratic(weights, model.residuals(points)).sum() for model in models)
    usual = np.abs(models[1].coefficients[:, 1:]).max() / models[1].scale < _USUAL_DRIFT
    redundancy = 2 * len(points) - 6
    return bool(fdtrc(4, redundancy, (shift - affine) / 4 / (affine / redundancy + 1e-12)) < (0.01 if usual else 1e-7))


def _precision(model: Polynomial, points: TiePoints) -> dict[str, float | None]:
    redundancy = len(points) - term_count(model.degree)
    rows, cols = np.sqrt(np.square(model.residuals(points)).sum(axis=1) / max(redundancy, 1))
    return {"col": float(cols), "row": float(rows)} if redundancy > 0 else {"col": None, "row": None}


def _spread(points: TiePoints, shape: Shape) -> float:
    """Return the share of the scene that lies in the convex hull of the points' windows."""
    corners = points.sensed.T[:, None] + points.size[:, None, None] * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2
    among = shapely.multipoints(corners.reshape(-1, 2)).convex_hull & shapely.box(0, 0, *shape)
    return float(among.area / (shape[0] * shape[1]))


def fit_bias(points: TiePoints, weights: Array | None, model_name: str, shape: Shape, least_sigma: float = 0.1) -> Bias:
    """Fit the bias to the kept points, which scatter by at least `least_sigma`. The metrics are the paper's Table 2."""
    kept = np.flatnonzero(points.kept)
    if len(kept) < term_count(DEGREES.get(model_name, 0)):
        raise RegistrationError(
            f"{len(kept)} points cannot fix the {model_name} model; give more, or a simpler --model"
        )
    matched = points[kept]
    weights = tensors.isotropic(np.ones(len(kept))) if weights is None else weights[:, kept]
    if model_name == "auto":
        _, inliers = fit_without_outliers(matched, 1, weights, least_sigma=least_sigma)
        model_name = "affine" if _supports_drift(matched[inliers], weights[:, inliers], shape) else "shift"
    model, inliers = fit_without_outliers(matched, DEGREES[model_name], weights, least_sigma=least_sigma)
    rows, cols = model.displacement((np.array(shape) - 1) / 2)
    metrics = {
        "model": model_name,
        "bias_px": {"col": float(cols), "row": float(rows)},
        "spread": _spread(matched[inliers], shape),
        "outliers": int((~inliers).sum()),
        "precision_before_px": _precision(fit_polynomial(matched, model.degree, weights), matched),
        "precision_after_px": _precision(model, matched[inliers]),
    }
    return Bias(model, points.rejecting(np.isin(np.arange(len(points)), kept[~inliers]), Status.OUTLIER), metrics)


def scatter_of(metrics: Mapping[str, Any]) -> float | None:
    """Return the scatter of the kept points around a bias, in pixels; None if they are too few to tell."""
    axes = list(metrics["precision_after_px"].values())
    return None if None in axes else math.hypot(*axes)
