"""A smooth surface through scattered heights, on a small lattice. Heights that it has not seen choose how smooth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, sparse

from coreg_dask.fitting.lattices import bilinear, smoothness
from coreg_dask.geometry.arrays import Array, Positions, Shape

_REACH = 8.0  # nodes; across a gap much wider than this, the surface returns to zero
_SPREAD_STEP = 2.0  # the error is flat near its least, so finer steps gain nothing
_LEAST_SPREAD, _MOST_SPREAD = 0.1, 200.0  # metres: from a laser survey to mountains with one height
_DRAWS = 12  # gives a standard deviation to a fifth


@lru_cache(maxsize=4)
def _prior(shape: Shape) -> Array:
    return _bands(smoothness(shape, _REACH), 2 * shape[1])


def _bands(matrix: sparse.csr_array, width: int) -> Array:
    """The lower half of a symmetric matrix, as LAPACK wants it."""
    entries, bands = sparse.tril(matrix, format="coo"), np.zeros((width + 1, matrix.shape[0]), order="F")
    bands[entries.row - entries.col, entries.col] = entries.data
    return bands


@dataclass(frozen=True, eq=False)
class Surface:
    values: Array  # (rows, cols)
    at_points: Array
    factor: Array  # of its precision

    def variance(self) -> Array:
        """Of each node, from surfaces that are drawn at random among those that fit as well."""
        white = np.random.default_rng(0).standard_normal((self.values.size, _DRAWS))
        draws = linalg.lapack.dtbtrs(self.factor, white, uplo="L", trans="T")[0]
        return np.square(draws).mean(axis=1).reshape(self.values.shape)


@dataclass(frozen=True, eq=False)
class Samples:
    """Heights at positions that count the nodes of a lattice of `shape`."""

    shape: Shape
    reading: sparse.csr_array
    heights: Array

    @classmethod
    def at(cls, positions: Positions, heights: Array, shape: Shape) -> Samples:
        return cls(shape, bilinear(positions, shape), heights)

    def surface(self, weights: Array, spread: float) -> Surface:
        """`spread` is the standard deviation that the surface is expected to have."""
        weighted = sparse.csr_array(self.reading.T * weights)
        normal = _bands(weighted @ self.reading, 2 * self.shape[1]) + _prior(self.shape) / spread**2
        factor = linalg.cholesky_banded(normal, overwrite_ab=True, lower=True, check_finite=False)
        values = linalg.cho_solve_banded((factor, True), weighted @ self.heights, check_finite=False)
        return Surface(values.reshape(self.shape), self.reading @ values, factor)


def best_spread(samples: Samples, weights: Array, hidden: Array, spread: float) -> float:
    """From a first guess, the spread under which the other samples foretell the `hidden` ones best."""

    def error(spread: float) -> float:
        left = samples.heights - samples.surface(weights * ~hidden, spread).at_points
        return float(np.sqrt(1 + weights * left**2)[hidden].sum())  # a wild one counts by its length, not its square

    least, first = error(spread), spread
    for factor in (_SPREAD_STEP, 1 / _SPREAD_STEP):
        while _LEAST_SPREAD <= spread * factor <= _MOST_SPREAD and (tried := error(spread * factor)) < least:
            spread, least = spread * factor, tried
        if spread != first:
            break
    return spread
