"""Fields of symmetric 2 × 2 matrices, held as (row-row, row-col, col-col) along the first axis."""

import numpy as np

from coreg_dask.geometry.arrays import Array


def isotropic(value: Array) -> Array:
    return np.stack([value, np.zeros_like(value), value])


def trace(tensor: Array) -> Array:
    return tensor[0] + tensor[2]


def times(tensor: Array, vector: Array) -> Array:
    return np.stack([tensor[0] * vector[0] + tensor[1] * vector[1], tensor[1] * vector[0] + tensor[2] * vector[1]])


def quadratic(tensor: Array, vector: Array) -> Array:
    """Return the quadratic form vᵀ T v."""
    return (times(tensor, vector) * vector).sum(axis=0)


def across(precision: Array, direction: Array, variance: float = 1e30) -> Array:
    """Marginalise out a shift along `direction` with this prior variance, by default unbounded (Schur complement)."""
    gradient = times(precision, direction)
    outer = np.stack([gradient[0] ** 2, gradient[0] * gradient[1], gradient[1] ** 2])
    return precision - outer / (quadratic(precision, direction) + 1 / variance)


def inverse(tensor: Array) -> Array:
    """Return the inverse, or zero where the matrix is singular."""
    determinant = tensor[0] * tensor[2] - tensor[1] ** 2
    adjugate = np.stack([tensor[2], -tensor[1], tensor[0]])
    return np.divide(adjugate, determinant, out=np.zeros_like(adjugate), where=determinant > 0)


def sandwich(outer: Array, inner: Array) -> Array:
    """Return outer · inner · outer."""
    first = outer[:2]
    second = outer[1:]
    return np.stack([quadratic(inner, first), (times(inner, first) * second).sum(axis=0), quadratic(inner, second)])


def transformed(precision: Array, matrix: Array) -> Array:
    """Return Mᵀ T M: the precision of x, given that of `matrix` times x."""
    first, second = (column.reshape(2, *[1] * (precision.ndim - 1)) for column in matrix.T)
    mixed = (times(precision, first) * second).sum(axis=0)
    return np.stack([quadratic(precision, first), mixed, quadratic(precision, second)])


def eigenvalues(tensor: Array) -> tuple[Array, Array]:
    """Return the smaller and the larger eigenvalue."""
    mean = trace(tensor) / 2
    radius = np.hypot((tensor[0] - tensor[2]) / 2, tensor[1])
    return mean - radius, mean + radius


def with_eigenvalues(tensor: Array, small: Array, large: Array) -> Array:
    """Return the tensor with the same principal directions and other eigenvalues."""
    half = (tensor[0] - tensor[2]) / 2
    radius = np.hypot(half, tensor[1])
    gain = np.divide(large - small, 2 * radius, out=np.zeros_like(radius), where=radius > 0)
    mean = (small + large) / 2
    return np.stack([mean + gain * half, gain * tensor[1], mean - gain * half])


def positive(tensor: Array) -> Array:
    """Return the tensor with its negative eigenvalues set to zero."""
    return with_eigenvalues(tensor, *(np.maximum(value, 0) for value in eigenvalues(tensor)))


def with_scatter(precision: Array, variance: Array | float) -> Array:
    """Return the precision once an error of this variance has been added in every direction."""
    small, large = (np.maximum(value, 0) for value in eigenvalues(precision))
    return with_eigenvalues(precision, small / (1 + variance * small), large / (1 + variance * large))
