"""Fit the attitude corrections of all scenes in one sparse least-squares adjustment.

It is solved by conjugate gradients, since scenes that scan in different directions would fill a factorisation. The
normal matrix is never formed: it would be several times larger than the equations themselves.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.attitude import (
    KNOT_ROWS,
    SHARED_PX,
    AttitudeCorrection,
    PairPatches,
    Patches,
    PriorSigmas,
    patch_places,
)
from coreg_dask.fitting.lattices import bilinear, in_rows
from coreg_dask.fitting.robust import robust_weight, variance_factor
from coreg_dask.geometry import Array, Positions, compiled, tensors

_NODES = 8  # along a side of the coarse space. The prior holds finer ripples: twenty save few more iterations.
_MEDIAN_CHI2 = 0.6  # most patches know only one direction
_LEAST_SCALE = 0.5  # no pair is taken as more than twice as good as usual
_MOST_ITERATIONS = 2000  # of conjugate gradients
_TOLERANCE = 0.05  # on the gradient; one pixel of jitter gives a larger one even under the weakest prior
_ROUGH_TOLERANCE = 1e-3  # of the first gradient. That settles each patch's residual, though not what no patch sees.
_PAIRS_AT_ONCE = 32
_RIDGE = 1e-8  # some motions of the datum defect are null or linearly dependent; this is still far above rounding


def _relief_shifts(pairs: Sequence[PairPatches], scenes: int) -> Array:
    """Return each scene's (scene, 2) relief displacement in pixels per metre, up to a part that all share."""
    incidence = np.zeros((len(pairs), scenes))
    parallaxes = np.zeros((len(pairs), 2))
    for row, pair in enumerate(pairs):
        if pair.first is not None:
            incidence[row, [pair.first, pair.second]] = -1, 1
            on_ground = pair.patches.parallax.any(axis=0).sum()  # the others have none
            parallaxes[row] = pair.patches.parallax.sum(axis=1) / max(on_ground, 1)
    return np.asarray(np.linalg.lstsq(incidence, parallaxes, rcond=None)[0])


def _with_ones(raw: Positions) -> Array:
    return np.vstack([raw, np.ones(raw.shape[1])])


def _to_patches(pairs: Sequence[PairPatches], scene: int) -> Array:
    """Return the (2, 3) affine map from a scene's raw positions to `patch_places`."""
    raw = [np.empty((2, 0))]
    places = [np.empty((2, 0))]
    for pair in (pair for pair in pairs if scene in (pair.first, pair.second)):
        raw.append(pair.patches.first if scene == pair.first else pair.patches.second)
        places.append(patch_places(pair.patches.number))
    return np.asarray(np.linalg.lstsq(_with_ones(np.hstack(raw)).T, np.hstack(places).T, rcond=None)[0].T)


def datum_defect(
    pairs: Sequence[PairPatches], attitudes: Sequence[AttitudeCorrection], free: Collection[int], numbers: Array
) -> sparse.csr_array:
    """Return the (unknown, motion) basis of the datum defect, which no pair can see.

    All scenes may move together, and each along its relief displacement as the ground rises. Only the priors and the
    control hold that, so conjugate gradients need it as a coarse space, or their steps grow with the scenes.

    The unknowns are each free scene's values, both axes in turn, and the heights of `numbers`. Each strip of patches
    and each node of a coarse lattice moves down, across and up. Each affine term moves alone.
    """
    places = patch_places(numbers)
    relief_shifts = _relief_shifts(pairs, len(attitudes))
    corner = places.min(axis=1, keepdims=True)
    extent = np.maximum(np.ptp(places, axis=1, keepdims=True), 1)

    def on_strips(at: Positions) -> sparse.csr_array:
        return bilinear(at - corner, (int(extent[0, 0]) + 1, 1))

    def on_nodes(at: Positions) -> sparse.csr_array:
        return bilinear((at - corner) / extent * (_NODES - 1), (_NODES, _NODES))

    shared = []
    own = []
    for scene in free:
        attitude = attitudes[scene]
        to_patches = _to_patches(pairs, scene)
        rows = np.arange(attitude.jitter.shape[1]) * KNOT_ROWS
        shape = attitude.residual_grid.shape[1:]
        knots = np.stack([rows, np.full(len(rows), attitude.raw_shape[1] / 2)])
        nodes = np.indices(shape).reshape(2, -1) * (attitude.raw_shape / np.subtract(shape, 1))[:, None]
        parts = on_strips(to_patches @ _with_ones(knots)), on_nodes(to_patches @ _with_ones(nodes))
        values = sparse.block_diag([sparse.csr_array((attitude.affine.shape[1], 0)), *parts])
        shared.append(sparse.kron(values, np.column_stack([np.eye(2), -relief_shifts[scene]]), format="csr"))
        own.append(sparse.eye_array(attitude.values.size, attitude.affine.size))
    shared.append(sparse.kron(sparse.hstack([on_strips(places), on_nodes(places)]), [[0, 0, 1]], format="csr"))
    own.append(sparse.csr_array(_with_ones((places - corner) / extent).T))  # the heights tilt against the affine terms
    return sparse.csr_array(sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)], format="csr"))


@compiled
def _add_gradients(
    columns: Array, shares: Array, heights: Array, parallax: Array, weights: Array, changes: Array, gradients: Array
) -> None:
    """Add Aᵀ W A times `changes` to the `gradients`. The other arguments are those of `_Equations`."""
    for patch in range(len(heights)):
        own = columns[patch]
        parts = shares[patch]
        height = heights[patch]
        down = parallax[0, patch] * changes[height]
        across = parallax[1, patch] * changes[height]
        for term in range(len(own)):
            down += parts[term] * changes[own[term]]
            across += parts[term] * changes[own[term] + np.uint32(1)]
        gradient_down = weights[0, patch] * down + weights[1, patch] * across
        gradient_across = weights[1, patch] * down + weights[2, patch] * across
        for term in range(len(own)):
            gradients[own[term]] += parts[term] * gradient_down
            gradients[own[term] + np.uint32(1)] += parts[term] * gradient_across
        gradients[height] += parallax[0, patch] * gradient_down + parallax[1, patch] * gradient_across


def _normal(down: sparse.csr_array, across: sparse.csr_array, weights: Array) -> sparse.csr_array:
    first, both, second = (weight[:, None] for weight in weights)
    return down.T @ (down * first + across * both) + across.T @ (down * both + across * second)


def _factorised(normal: sparse.csr_array) -> SuperLU:
    return splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", 0)


@dataclass(frozen=True, eq=False)
class _Equations:
    """The observation equations of one pair, two for each patch."""

    patches: Patches
    columns: Array  # (patch, term): the unknowns along the rows; each has its twin along the columns right after it
    shares: Array  # the Jacobian's entries at those columns
    heights: Array  # the unknown that is each patch's height
    terms: dict[int, slice]  # of each free scene

    def design(self, width: int) -> sparse.csr_array:
        """Return the Jacobian, with a row for each axis and patch, and `width` unknowns."""
        down, across = (
            in_rows(np.column_stack([self.columns + axis, self.heights]), np.column_stack([self.shares, slope]), width)
            for axis, slope in enumerate(self.patches.parallax)
        )
        return sparse.vstack([down, across], format="csr")

    def normal_of(self, scene: int, span: slice, weights: Array) -> sparse.csr_array:
        """Return the diagonal block of the normal matrix for one scene's unknowns."""
        columns, shares = (part[:, self.terms[scene]] for part in (self.columns, self.shares))
        down, across = (in_rows(columns - span.start + axis, shares, span.stop - span.start) for axis in range(2))
        return _normal(down, across, weights)

    def normal_among(self, motions: sparse.csr_array, weights: Array) -> sparse.csr_array:
        moved = self.design(motions.shape[0]) @ motions
        return _normal(moved[: len(self.heights)], moved[len(self.heights) :], weights)


class _System:
    """The normal equations. The unknowns are the changes to each free scene's values and to each patch's height."""

    def __init__(
        self,
        pairs: Sequence[PairPatches],
        attitudes: Sequence[AttitudeCorrection],
        prior_sigmas: Mapping[int, PriorSigmas],
        relief: float,
    ) -> None:
        self.numbers = numbers = np.unique(np.concatenate([pair.patches.number for pair in pairs]))
        ends = np.cumsum([attitudes[scene].values.size for scene in prior_sigmas]).tolist()
        self.spans = {scene: slice(*span) for scene, span in zip(prior_sigmas, pairwise([0, *ends]), strict=True)}
        self.heights = slice(ends[-1], None)
        self.size = ends[-1] + len(numbers)
        self.pairs = [self._equations(pair, attitudes, numbers) for pair in pairs]
        priors = [
            sparse.kron(sigmas.precision(attitudes[scene]), sparse.eye_array(2))
            for scene, sigmas in prior_sigmas.items()
        ]
        self.prior = sparse.block_diag([*priors, sparse.eye_array(len(numbers)) / relief**2], format="csr")
        strengths = [tensors.quadratic(pair.patches.precision, pair.patches.parallax) for pair in pairs]
        weighted = [pair.patches.dtm_correction * strength for pair, strength in zip(pairs, strengths, strict=True)]
        dtm_correction = self._by_height(weighted) / (self._by_height(strengths) + 1e-12)
        self.present = np.concatenate([*(attitudes[scene].values.T.ravel() for scene in prior_sigmas), dtm_correction])
        self.expected = np.zeros(self.size)
        for scene in (scene for scene, sigmas in prior_sigmas.items() if sigmas.is_datum):
            affine = attitudes[scene].affine.T.ravel()
            self.expected[self.spans[scene]][: len(affine)] = affine

    def _equations(self, pair: PairPatches, attitudes: Sequence[AttitudeCorrection], numbers: Array) -> _Equations:
        patches = pair.patches
        terms = {}
        columns, shares = np.empty((2, len(patches.number), 0))
        for scene, raw, sign in ((pair.first, patches.first, -1), (pair.second, patches.second, 1)):
            if scene in self.spans:
                values, parts = attitudes[scene].basis(raw)
                terms[scene] = slice(shares.shape[1], shares.shape[1] + parts.shape[1])
                columns = np.hstack([columns, self.spans[scene].start + 2 * values])
                shares = np.hstack([shares, sign * parts])
        heights = self.heights.start + np.searchsorted(numbers, patches.number)
        return _Equations(patches, columns.astype(np.uint32), shares.astype(np.float32), heights, terms)

    def _by_height(self, values: Sequence[Array]) -> Array:
        """Sum a value of each pair's patches for each unknown height."""
        totals = np.zeros(self.size)
        for pair, own in zip(self.pairs, values, strict=True):
            np.add.at(totals, pair.heights, own)
        return totals[self.heights]

    def block_jacobi(self, weights: Sequence[Array]) -> LinearOperator:
        """Return the block-Jacobi preconditioner: the answer if no scene depended on another or on the heights."""
        blocks = {scene: self.prior[span, span] for scene, span in self.spans.items()}
        for pair, own in zip(self.pairs, weights, strict=True):
            for scene in pair.terms:
                blocks[scene] += pair.normal_of(scene, self.spans[scene], own)
        factor = _factorised(sparse.block_diag(list(blocks.values())))
        strengths = [
            tensors.quadratic(own, pair.patches.parallax) for pair, own in zip(self.pairs, weights, strict=True)
        ]
        diagonal = self.prior.diagonal()[self.heights] + self._by_height(strengths)

        def precondition(vector: Array) -> Array:
            return np.concatenate([factor.solve(vector[: self.heights.start]), vector[self.heights] / diagonal])

        return LinearOperator(self.prior.shape, precondition, dtype=float)

    def coarse_correction(self, motions: sparse.csr_array, weights: Sequence[Array]) -> LinearOperator:
        """Return the coarse preconditioner: the answer if only the datum defect's `motions` were free."""
        normal = motions.T @ self.prior @ motions
        weighted = list(zip(self.pairs, weights, strict=True))
        for start in range(0, len(weighted), _PAIRS_AT_ONCE):  # each addition copies the whole sum
            normal += sum(pair.normal_among(motions, own) for pair, own in weighted[start : start + _PAIRS_AT_ONCE])
        factor = _factorised(normal + sparse.diags_array(_RIDGE * (normal.diagonal() + _RIDGE)))
        return LinearOperator(self.prior.shape, lambda vector: motions @ factor.solve(vector @ motions), dtype=float)

    def solve(self, weights: Sequence[Array], preconditioner: LinearOperator, start: Array | None = None) -> Array:
        """Return the changes under these `weights` of each pair's patches. The `preconditioner` may be for like ones.

        Without a `start`, the answer is only good enough to serve as one.
        """
        weighted = list(zip(self.pairs, weights, strict=True))
        right_side = self.prior @ (self.expected - self.present)
        for pair, own in weighted:
            right_side += pair.design(self.size).T @ tensors.times(own, pair.patches.residuals).ravel()

        def times_normal(changes: Array) -> Array:
            gradients = self.prior @ changes
            for pair, own in weighted:
                _add_gradients(pair.columns, pair.shares, pair.heights, pair.patches.parallax, own, changes, gradients)
            return gradients

        normal = LinearOperator(self.prior.shape, times_normal, dtype=float)
        rtol = _ROUGH_TOLERANCE if start is None else 0
        changes, unconverged = cg(
            normal, right_side, start, rtol=rtol, atol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=preconditioner
        )
        if unconverged and start is not None:
            raise RegistrationError("the block adjustment did not converge; check the RPCs and the heights")
        return changes


def _reweighted(pair: _Equations, weights: Array, changes: Array) -> Array:
    """Return robust weights: a pair counts by its own variance factor, and a patch with a large residual less."""
    chi2 = tensors.quadratic(weights, pair.patches.residuals - (pair.design(len(changes)) @ changes).reshape(2, -1))
    return weights * robust_weight(chi2, variance_factor(chi2, _MEDIAN_CHI2, _LEAST_SCALE))


def fit_attitudes(
    pairs: Sequence[PairPatches],
    attitudes: Sequence[AttitudeCorrection],
    prior_sigmas: Mapping[int, PriorSigmas],
    relief: float,
) -> list[AttitudeCorrection]:
    """Return the attitudes, those with `prior_sigmas` refitted. A patch's height has a sigma of `relief` metres."""
    pairs = [pair for pair in pairs if len(pair.patches.number)]
    if not prior_sigmas or not pairs:
        return list(attitudes)
    system = _System(pairs, attitudes, prior_sigmas, relief)
    plain = [tensors.with_scatter(pair.patches.precision, SHARED_PX**2) for pair in pairs]
    preconditioner = system.block_jacobi(plain)
    if len(prior_sigmas) > 1:
        preconditioner += system.coarse_correction(datum_defect(pairs, attitudes, prior_sigmas, system.numbers), plain)
    changes = system.solve(plain, preconditioner)
    # Once more, robustly. Each later iteration of the adjustment goes on from there.
    robust = [_reweighted(pair, weights, changes) for pair, weights in zip(system.pairs, plain, strict=True)]
    values = system.present + system.solve(robust, preconditioner, changes)
    return [
        old.with_values(values[system.spans[scene]].reshape(-1, 2).T) if scene in prior_sigmas else old
        for scene, old in enumerate(attitudes)
    ]
