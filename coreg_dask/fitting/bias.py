"""The bias of an RPC: from where it puts ground points to where they are seen (Han and Oh 2018, eq. 3)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.special import fdtrc

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.polynomial import DEGREES, Polynomial, fit_polynomial, fit_without_outliers, term_count
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import Status, TiePoints

# Pixels per pixel. More than this is rarely the camera, and usually leaning roofs or the map's own errors.
_USUAL_DRIFT = 1.5e-3
_LEAST_SPREAD = 0.08  # of the scene's side; drift from a tighter cluster would be extrapolated


@dataclass(frozen=True)
class Bias:
    """`points.reference` are the RPC's positions, and `points.sensed` the observed ones."""

    model: Polynomial
    points: TiePoints
    figures: dict[str, Any]


def _supports_drift(points: TiePoints, weights: Array, shape: Shape) -> bool:
    """An F-test of the affine against the shift, on points that span the scene."""
    if len(points) < 7 or np.linalg.eigvalsh(np.cov((points.reference.T / shape).T))[0] < _LEAST_SPREAD**2:
        return False
    models = [fit_polynomial(points, degree, weights) for degree in (0, 1)]
    shift, affine = (tensors.quadratic(weights, model.misses(points)).sum() for model in models)
    usual = np.abs(models[1].coefficients[:, 1:]).max() / models[1].scale < _USUAL_DRIFT
    freedom = 2 * len(points) - 6
    return bool(fdtrc(4, freedom, (shift - affine) / 4 / (affine / freedom + 1e-12)) < (0.01 if usual else 1e-7))


def _precision(model: Polynomial, points: TiePoints) -> dict[str, float | None]:
    freedom = len(points) - term_count(model.degree)
    rows, cols = np.sqrt(np.square(model.misses(points)).sum(axis=1) / max(freedom, 1))
    return {"col": float(cols), "row": float(rows)} if freedom > 0 else {"col": None, "row": None}


def _spread(points: TiePoints, shape: Shape) -> float:
    """The share of the scene that lies among the points' windows."""
    corners = points.sensed.T[:, None] + points.size[:, None, None] * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2
    among = shapely.multipoints(corners.reshape(-1, 2)).convex_hull & shapely.box(0, 0, *shape)
    return float(among.area / (shape[0] * shape[1]))


def fit_bias(points: TiePoints, weights: Array | None, model_name: str, shape: Shape, least_sigma: float = 0.1) -> Bias:
    """Fit the kept points, which scatter by at least `least_sigma`. The figures are those of the paper's Table 2."""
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
    figures = {
        "model": model_name,
        "bias_px": {"col": float(cols), "row": float(rows)},
        "spread": _spread(matched[inliers], shape),
        "outliers": int((~inliers).sum()),
        "precision_before_px": _precision(fit_polynomial(matched, model.degree, weights), matched),
        "precision_after_px": _precision(model, matched[inliers]),
    }
    return Bias(model, points.rejecting(np.isin(np.arange(len(points)), kept[~inliers]), Status.OUTLIER), figures)


def scatter_of(figures: Mapping[str, Any]) -> float | None:
    """Of the kept points around a bias, in pixels; None if they are too few to tell."""
    axes = list(figures["precision_after_px"].values())
    return None if None in axes else math.hypot(*axes)
