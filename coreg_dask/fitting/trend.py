"""The trend to which a kriged field falls back far from any match. It extrapolates no more than the matches support.

A slope that was measured on a strip of coast is no guide to the open sea, so the trend levels off where the matches
end. Only a rotation or a scale that is too large to be a bend of the field goes on.
"""

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.polynomial import fit_polynomial
from coreg_dask.geometry import Array, TiePoints, tensors

_BLUR_CELLS = 8.0  # wide enough to leave the short waves to the kriging
_LEAST_DENSITY = 0.02  # of matches; below it, their local mean fades out
_USUAL_SLOPE = 0.005  # px per px; terrain and jitter bend a field by up to this, a rotated image by far more
_SHARED_CELLS = 9  # matches that share pixels, and so their errors
_RIM_CELLS = 1  # the plane goes on so far beyond the matches, or it would bend among them


def _scale_and_rotation(places: Array, values: Array, weights: Array, cell_px: float) -> complex:
    """Return scale and rotation as a complex slope in px per cell, shrunk toward zero, from complex values."""
    leverage = np.sum(weights * np.abs(places) ** 2)
    if leverage <= 0:
        return 0j
    values = values - np.average(values, weights=weights)
    slope = np.sum(weights * values * places.conj()) / leverage
    variance = _SHARED_CELLS * np.average(np.abs(values - slope * places) ** 2, weights=weights) / leverage
    return complex(slope * abs(slope) ** 2 / (abs(slope) ** 2 + (_USUAL_SLOPE * cell_px) ** 2 + variance))


def _within_matches(cells: Array, used: Array, weights: Array) -> Array:
    """Clamp the (2, n) centred cells to the oriented bounding box of all but the stray matches."""
    axes = np.linalg.eigh((cells[:, used] * weights) @ cells[:, used].T)[1]
    along = axes.T @ cells
    low, high = np.quantile(along[:, used], [0.005, 0.995], axis=1, weights=weights, method="inverted_cdf")
    return axes @ np.clip(along, low[:, None] - _RIM_CELLS, high[:, None] + _RIM_CELLS)


def fit_trend(values: Array, precision: Array, robust_weights: Array, cell_px: float) -> Array:
    """Return the trend of (2, rows, cols) displacements in cells of `cell_px`, from those with a robust weight."""
    used = robust_weights.ravel() > 0
    if not used.any():
        return np.zeros(values.shape)
    # By direction, since a shore says nothing along itself; but no one sharp match may rule.
    precision = precision.reshape(3, -1)[:, used]
    strength = tensors.trace(precision) + 1e-12
    capped = precision / np.maximum(strength, np.median(strength)) * robust_weights.ravel()[used]
    weights = tensors.trace(capped) + 1e-9
    cells = np.indices(robust_weights.shape, float).reshape(2, -1)
    cells -= np.average(cells[:, used], axis=1, weights=weights)[:, None]
    places = cells[0] + 1j * cells[1]
    found = values.reshape(2, -1)
    similarity = places * _scale_and_rotation(places[used], (found[0] + 1j * found[1])[used], weights, cell_px)
    trend = np.stack([similarity.real, similarity.imag])

    residuals = TiePoints.of(cells[:, used], (cells + found - trend)[:, used], 0, 1)
    degree = 1 if used.sum() > 3 * _SHARED_CELLS else 0
    plane = fit_polynomial(residuals, degree, capped + tensors.isotropic(0.02 * weights))
    trend = (trend + plane.displacement(_within_matches(cells, used, weights))).reshape(values.shape)

    density = np.zeros(robust_weights.shape)
    density.ravel()[used] = weights
    *rest, density = (
        ndimage.gaussian_filter(layer, _BLUR_CELLS, mode="constant") for layer in (*(values - trend) * density, density)
    )
    return trend + np.stack(rest) / (density + _LEAST_DENSITY)
