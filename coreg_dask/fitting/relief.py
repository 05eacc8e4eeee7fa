"""A smooth surface through scattered heights, on a small lattice. Cross-validation chooses how smooth it is."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba.extending import get_cython_function_address
from scipy import linalg, sparse

from coreg_dask.fitting.lattices import corners, smoothness
from coreg_dask.geometry import Array, Positions, Shape, compiled

_REACH = 8.0  # nodes; across a gap much wider than this, the surface returns to zero
_SPREAD_STEP = 2.0  # the error is flat near its least, so finer steps gain nothing
_LEAST_SPREAD = 0.1  # metres, as for a laser survey
_MOST_SPREAD = 200.0  # as for mountains that were given one height
# Cars, shrubs and shadows are shared by neighbouring samples, so a looser surface always predicts those a little
# better. Up to the spread that they can feign, it must gain more than that.
_CLUTTER_SPREAD = 3.0
_DRAWS = 12  # gives a standard deviation to a fifth
_DPBSV = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dpbsv")
)


@lru_cache(maxsize=4)
def _prior(shape: Shape) -> Array:
    """Return the lower bands of the prior's precision matrix, as LAPACK wants them."""
    entries = sparse.tril(smoothness(shape, _REACH), format="coo")
    bands = np.zeros((2 * shape[1] + 1, shape[0] * shape[1]), order="F")
    bands[entries.row - entries.col, entries.col] = entries.data
    return bands


def _solve_in_place(bands: Array, right_side: Array) -> None:
    """Turn a banded matrix into its Cholesky factor, and `right_side` into the solution. SciPy would hold the GIL."""
    rows, size = bands.shape
    status = ctypes.c_int()
    size_of, bandwidth, one, stride = (ctypes.byref(ctypes.c_int(value)) for value in (size, rows - 1, 1, rows))
    matrix = bands.ctypes.data, stride
    _DPBSV(b"L", size_of, bandwidth, one, *matrix, right_side.ctypes.data, size_of, ctypes.byref(status))
    if status.value:
        raise linalg.LinAlgError("the normal matrix of a surface is not positive definite")


@compiled
def _add_samples(nodes: Array, shares: Array, weights: Array, heights: Array, bands: Array, right_side: Array) -> None:
    """Add the samples to the banded normal equations. `nodes` and `shares` are (sample, corner)."""
    for sample in range(len(nodes)):
        for one in range(nodes.shape[1]):
            node = nodes[sample, one]
            weight = weights[sample] * shares[sample, one]
            right_side[node] += weight * heights[sample]
            for other in range(nodes.shape[1]):
                if nodes[sample, other] >= node:
                    bands[nodes[sample, other] - node, node] += weight * shares[sample, other]


@compiled
def _read_samples(nodes: Array, shares: Array, values: Array) -> Array:
    found = np.empty(len(nodes))
    for sample in range(len(nodes)):
        total = 0.0
        for corner in range(nodes.shape[1]):
            total += values[np.uintp(nodes[sample, corner])] * shares[sample, corner]
        found[sample] = total
    return found


@dataclass(frozen=True, eq=False)
class FittedSurface:
    values: Array  # (rows, cols)
    at_points: Array
    factor: Array  # the banded Cholesky factor of its normal matrix

    def variance(self) -> Array:
        """Return the variance of each node, from random draws of the posterior."""
        white = np.random.default_rng(0).standard_normal((self.values.size, _DRAWS))
        draws = linalg.lapack.dtbtrs(self.factor, white, uplo="L", trans="T")[0]
        return np.square(draws).mean(axis=1).reshape(self.values.shape)


@dataclass(frozen=True, eq=False)
class Samples:
    """Heights at positions that count the nodes of a lattice of `shape`."""

    shape: Shape
    nodes: Array  # (sample, corner)
    shares: Array
    heights: Array

    @classmethod
    def at(cls, positions: Positions, heights: Array, shape: Shape) -> Samples:
        return cls(shape, *corners(positions, shape), heights)

    def read(self, values: Array) -> Array:
        """Interpolate a lattice of values at the samples. Unlike `interpolate`, it finds the corners only once."""
        return _read_samples(self.nodes, self.shares, np.ascontiguousarray(values, float).ravel())

    def nearest_nodes(self) -> Array:
        return np.take_along_axis(self.nodes, self.shares.argmax(axis=1)[:, None], axis=1)[:, 0]

    def totals(self, values: Array) -> Array:
        """Return the sum at each node of the samples' values, shared out by their bilinear weights."""
        shared = (self.shares * values[:, None]).ravel()
        return np.bincount(self.nodes.ravel(), shared, self.shape[0] * self.shape[1]).reshape(self.shape)

    def surface(self, weights: Array, spread: float) -> FittedSurface:
        """Fit a surface to the weighted heights. `spread` is its prior sigma."""
        normal = np.multiply(_prior(self.shape), spread**-2, order="F")
        values = np.zeros(self.shape[0] * self.shape[1])
        _add_samples(self.nodes, self.shares, weights.astype(float), self.heights.astype(float), normal, values)
        _solve_in_place(normal, values)
        return FittedSurface(values.reshape(self.shape), self.read(values), normal)


def best_prior_sigma(samples: Samples, weights: Array, hidden: Array, spread: float, least_gain: float) -> float:
    """Return the prior sigma under which the other samples best predict the `hidden` ones, starting from `spread`.

    A small one is doubled only if that takes the share `least_gain` off their error.
    """

    def error(spread: float) -> float:
        residuals = samples.heights - samples.surface(weights * ~hidden, spread).at_points
        return float(np.sqrt(1 + weights * residuals**2)[hidden].sum())  # an outlier counts linearly, not squared

    least = error(spread)
    first = spread
    for factor in (_SPREAD_STEP, 1 / _SPREAD_STEP):
        while _LEAST_SPREAD <= spread * factor <= _MOST_SPREAD:
            tried = error(spread * factor)
            margin = least_gain if max(spread, spread * factor) <= _CLUTTER_SPREAD else 0
            if tried >= least * (1 - margin * np.sign(factor - 1)):
                break
            spread = spread * factor
            least = tried
        if spread != first:
            break
    return spread
