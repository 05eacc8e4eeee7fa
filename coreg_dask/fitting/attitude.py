"""The attitude correction of a scene: an affine bias, jitter along its raw rows, and a smooth residual grid.

It is observed in patches, each the mean of many tie points, so their number grows with the rows of a scene and not
with its area.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage, sparse

from coreg_dask.fitting.lattices import bilinear, corners, smoothness
from coreg_dask.geometry import Array, Positions, Shape, interpolate, tensors

KNOT_ROWS = 32  # six knots to the shortest jitter wave that platforms are known for
_JITTER_REACH = 2.0  # the correlation length in knots; a longer one would flatten those waves
_RESIDUAL_GRID_REACH = 1.0  # the same in nodes
# The residual grid cannot follow a landslide, which is smaller than two of its steps. More steps would slow the solve.
_RESIDUAL_GRID_PX = 192
_MOST_GRID_STEPS = 24
_PATCHES_ACROSS = 24  # gives each knot's jitter to a twentieth of a pixel
_NUMBERS_PER_STRIP = 2**20  # a strip runs on beside its scene, across the whole block
# The error that the ties of a patch share, as from shadows. With less, their errors overrule the priors wherever
# attitude and terrain are hard to tell apart.
SHARED_PX = 0.2
# Bounds on the relearnt prior sigmas. The lower ones let a later iteration still find more.
_LEAST_JITTER_PX = 0.03
_MOST_JITTER_PX = 1.0
_LEAST_GRID_PX = 0.01


@dataclass(frozen=True, eq=False)
class AttitudeCorrection:
    """An offset on the job's grid, as a function of raw positions. The first axis of each part is (row, col)."""

    raw_shape: Shape
    affine: Array  # (2, 3): at the centre, and from there to the last row and to the last column
    jitter: Array  # (2, knots, 1)
    residual_grid: Array  # (2, rows, cols), from corner to corner

    @classmethod
    def exact(cls, raw_shape: Shape) -> AttitudeCorrection:
        step = max(_RESIDUAL_GRID_PX, max(raw_shape) / _MOST_GRID_STEPS)
        rows, cols = (max(round(size / step), 1) + 1 for size in raw_shape)
        knots = raw_shape[0] // KNOT_ROWS + 2
        return cls(raw_shape, np.zeros((2, 3)), np.zeros((2, knots, 1)), np.zeros((2, rows, cols)))

    @property
    def values(self) -> Array:
        return np.hstack([part.reshape(2, -1) for part in (self.affine, self.jitter, self.residual_grid)])

    def with_values(self, values: Array) -> AttitudeCorrection:
        affine, jitter, grid = np.split(values, [3, 3 + self.jitter.shape[1]], axis=1)
        return AttitudeCorrection(self.raw_shape, affine, jitter[..., None], grid.reshape(self.residual_grid.shape))

    def basis(self, raw: Positions) -> tuple[Array, Array]:
        """Return one axis's Jacobian at (2, n) raw positions, as (point, term) indexes into `values` and entries."""
        unit = raw / np.array(self.raw_shape)[:, None]
        knots = self.jitter.shape[1]
        nodes = self.residual_grid.shape[1:]
        affine = np.column_stack([np.ones(raw.shape[1]), *(2 * unit - 1)])
        on_jitter, jitter = corners(raw / KNOT_ROWS, (knots, 1))
        on_grid, residual_grid = corners(unit * (np.array(nodes)[:, None] - 1), (nodes[0], nodes[1]))
        on_affine = np.broadcast_to(np.arange(3, dtype=np.int32), affine.shape)
        return np.hstack([on_affine, 3 + on_jitter, 3 + knots + on_grid]), np.hstack([affine, jitter, residual_grid])

    def __call__(self, raw: Positions) -> Array:
        rows, cols = (along / size for along, size in zip(raw, self.raw_shape, strict=True))
        _, node_rows, node_cols = self.residual_grid.shape
        return (
            np.stack([centre + down * (2 * rows - 1) + across * (2 * cols - 1) for centre, down, across in self.affine])
            + interpolate(self.jitter, (raw[0] / KNOT_ROWS, np.zeros(())))
            + interpolate(self.residual_grid, (rows * (node_rows - 1), cols * (node_cols - 1)))
        )


@dataclass(frozen=True)
class PriorSigmas:
    """The a priori standard deviations of a scene's attitude correction, in pixels."""

    bias_px: float
    drift_px_per_px: float
    jitter_px: float = 0.7
    residual_grid_px: float = 0.3
    is_datum: bool = False  # the prior of its bias and drift is then centred on their present values, not on zero

    def precision(self, attitude: AttitudeCorrection) -> sparse.csr_array:
        affine = np.array([self.bias_px, *(self.drift_px_per_px * size / 2 for size in attitude.raw_shape)])
        jitter = smoothness((attitude.jitter.shape[1], 1), _JITTER_REACH) / self.jitter_px**2
        residual_grid = smoothness(attitude.residual_grid.shape[1:], _RESIDUAL_GRID_REACH) / self.residual_grid_px**2
        return sparse.block_diag([sparse.diags_array(affine**-2.0), jitter, residual_grid], format="csr")


def patch_numbers(raw: Positions, raw_shape: Shape) -> Array:
    """Return the patch of each raw position. Patches lie in strips along one scene's rows; others scan much alike."""
    width = max(KNOT_ROWS, raw_shape[1] / _PATCHES_ACROSS)
    return (np.floor(raw[0] / KNOT_ROWS) * _NUMBERS_PER_STRIP + np.floor(raw[1] / width)).astype(np.int64)


def patch_places(numbers: Array) -> Positions:
    """Return the strip of each of the `patch_numbers`, and its place in that strip. Either may be negative."""
    strips = np.rint(numbers / _NUMBERS_PER_STRIP)
    return np.stack([strips, numbers - strips * _NUMBERS_PER_STRIP])


@dataclass(frozen=True, eq=False)
class Patches:
    """The observations of one pair in n patches, along the last axis."""

    number: Array  # the same for the same ground in every pair
    first: Positions  # raw positions in the pair's first scene
    second: Positions
    parallax: Array  # (2, n) pixels per metre; zero where the patch says nothing of the terrain
    dtm_correction: Array  # metres by which the terrain has been corrected there so far
    residuals: Array  # (2, n) under the current attitude corrections and DTM
    precision: Array  # (3, n)

    @classmethod
    def join(cls, parts: Sequence[Patches]) -> Patches:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(cls)))

    def merged(self) -> Patches:
        """Return one weighted mean for each patch number, or two if the patch has both ground and roofs."""
        keys, owners = np.unique(2 * self.number + self.parallax.any(axis=0), return_inverse=True)

        def total(values: Array) -> Array:
            return np.stack([np.bincount(owners, row, len(keys)) for row in np.atleast_2d(values)])

        strength = tensors.trace(self.precision) + 1e-12
        precision = total(self.precision)
        first, second, parallax, dtm_correction = (
            total(values * strength) / total(strength)
            for values in (self.first, self.second, self.parallax, self.dtm_correction)
        )
        covariance = tensors.inverse(precision + tensors.isotropic(1e-4 * tensors.trace(precision)))
        residuals = tensors.times(covariance, total(tensors.times(self.precision, self.residuals)))
        return Patches(keys // 2, first, second, parallax, dtm_correction[0], residuals, precision)


@dataclass(frozen=True, eq=False)
class PairPatches:
    """The patches between two scenes, by their indexes. `first` is None for control."""

    first: int | None
    second: int
    patches: Patches


def reestimated(
    prior_sigmas: Mapping[int, PriorSigmas], attitudes: Sequence[AttitudeCorrection]
) -> dict[int, PriorSigmas]:
    """Return prior sigmas that suit the fitted attitudes, with a margin for what a fit shrinks and the scenes share.

    The residual grid's sigma follows its typical node, so that one patch of moved ground does not set it free.
    """
    jitter = np.sqrt(np.mean([np.mean(attitudes[scene].jitter ** 2) for scene in prior_sigmas] or 0))
    jitter_px = float(np.clip(2 * jitter, _LEAST_JITTER_PX, _MOST_JITTER_PX))
    learnt = {}
    for scene, sigmas in prior_sigmas.items():
        typical = float(np.quantile(np.hypot(*attitudes[scene].residual_grid), 0.6))
        learnt[scene] = replace(sigmas, jitter_px=jitter_px, residual_grid_px=max(1.5 * typical, _LEAST_GRID_PX))
    return learnt


def jitter_variance(pairs: Sequence[PairPatches], scene: int, attitude: AttitudeCorrection, unseen: float) -> Array:
    """Return roughly the jitter's variance at each knot. It is `unseen` in rows where these pairs have no patch."""
    precision = np.zeros(attitude.jitter.shape[1])
    for pair in (pair for pair in pairs if scene in (pair.first, pair.second)):
        raw = pair.patches.second if scene == pair.second else pair.patches.first
        strength = tensors.trace(tensors.with_scatter(pair.patches.precision, SHARED_PX**2)) / 2
        precision += bilinear(raw / KNOT_ROWS, (len(precision), 1)).T @ strength
    return unseen / (1 + unseen * ndimage.gaussian_filter1d(precision, 1.0))
