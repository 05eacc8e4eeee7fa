"""Fields of symmetric 2 × 2 matrices, held as (row-row, row-col, col-col) along the first axis."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array


def isotropic(value: Array) -> Array:
    return np.stack([value, np.zeros_like(value), value])


def trace(tensor: Array) -> Array:
    return tensor[0] + tensor[2]


def times(tensor: Array, vector: Array) -> Array:
    return np.stack([tensor[0] * vector[0] + tensor[1] * vector[1], tensor[1] * vector[0] + tensor[2] * vector[1]])


def quadratic(tensor: Array, vector: Array) -> Array:
    """vᵀ T v."""
    return (times(tensor, vector) * vector).sum(axis=0)


def inverse(tensor: Array) -> Array:
    """Zero where the matrix is singular."""
    determinant = tensor[0] * tensor[2] - tensor[1] ** 2
    adjugate = np.stack([tensor[2], -tensor[1], tensor[0]])
    return np.divide(adjugate, determinant, out=np.zeros_like(adjugate), where=determinant > 0)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer · inner · outer."""
    first, second = outer[:2], outer[1:]
    return np.stack([quadratic(inner, first), (times(inner, first) * second).sum(axis=0), quadratic(inner, second)])


def eigenvalues(tensor: Array) -> tuple[Array, Array]:
    """The smaller and the larger."""
    mean, radius = trace(tensor) / 2, np.hypot((tensor[0] - tensor[2]) / 2, tensor[1])
    return mean - radius, mean + radius


def with_eigenvalues(tensor: Array, small: Array, large: Array) -> Array:
    """The same principal directions with other eigenvalues."""
    half = (tensor[0] - tensor[2]) / 2
    radius = np.hypot(half, tensor[1])
    gain = np.divide(large - small, 2 * radius, out=np.zeros_like(radius), where=radius > 0)
    mean = (small + large) / 2
    return np.stack([mean + gain * half, gain * tensor[1], mean - gain * half])


def positive(tensor: Array) -> Array:
    """Negative eigenvalues set to zero."""
    return with_eigenvalues(tensor, *(np.maximum(value, 0) for value in eigenvalues(tensor)))
