"""Sparse matrices over a lattice of nodes: bilinear interpolation at scattered places, and a smoothness prior."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from coreg_dask.geometry import Array, Shape


def corners(positions: Array, shape: Shape) -> tuple[Array, Array]:
    """Return the (point, corner) nodes and bilinear weights of (2, n) positions in nodes, clamped to the lattice."""
    nodes = np.zeros((positions.shape[1], 1), np.int32)
    shares = np.ones((positions.shape[1], 1))
    for along, size in zip(positions, shape, strict=True):
        if size > 1:
            low = np.clip(np.floor(along), 0, size - 2).astype(np.int32)[:, None]
            fraction = np.clip(along[:, None] - low, 0, 1)
            nodes = np.hstack([nodes * size + low, nodes * size + low + 1])
            shares = np.hstack([shares * (1 - fraction), shares * fraction])
    return nodes, shares


def in_rows(columns: Array, values: Array, width: int) -> sparse.csr_array:
    """Return the sparse matrix that has equally many `values` in each row, at these `columns`."""
    starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel().astype(np.int32), starts), (len(columns), width))


def bilinear(positions: Array, shape: Shape) -> sparse.csr_array:
    """Return the (point, node) matrix of bilinear interpolation."""
    return in_rows(*corners(positions, shape), shape[0] * shape[1])


def _differences(size: int, order: int) -> sparse.csr_array:
    matrix = sparse.eye_array(size, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def _energy(shape: Shape, down: int, across: int) -> sparse.csr_array:
    differences = sparse.kron(_differences(shape[0], down), _differences(shape[1], across), format="csr")
    return differences.T @ differences


@lru_cache(maxsize=8)
def _smoothness(shape: Shape, reach: float) -> sparse.csr_array:
    slope = _energy(shape, 1, 0) + _energy(shape, 0, 1)
    bend = _energy(shape, 2, 0) + 2 * _energy(shape, 1, 1) + _energy(shape, 0, 2)
    extent = 4 * reach if min(shape) == 1 else 4 * np.pi * reach**2
    return sparse.csr_array((_energy(shape, 0, 0) + 2 * reach**2 * slope + reach**4 * bend) / extent)


def smoothness(shape: Shape, reach: float) -> sparse.csr_array:
    """Return the precision matrix of a smooth field, with a variance of about one and correlated over `reach` nodes."""
    return _smoothness(shape, reach).copy()  # SciPy sorts a matrix in place, so threads cannot share one
