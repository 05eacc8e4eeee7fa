"""Fit the pointings of all dates in one sparse least squares.

It is solved by conjugate gradients, since dates that scan in different directions would fill a factorisation. The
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
from coreg_dask.fitting.attitude import KNOT_ROWS, SHARED_PX, Freedom, Linked, Patches, Pointing, patch_places
from coreg_dask.fitting.lattices import bilinear, in_rows
from coreg_dask.fitting.robust import robust_weight, variance_factor
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.jit import compiled

_NODES = 8  # along a side of the remainder. Finer ripples are stiff enough by their prior: twenty save few more steps.
_MEDIAN_CHI2, _LEAST_SCALE = 0.6, 0.5  # most patches know one direction; and no link is taken as twice as good as usual
_MOST_STEPS, _SETTLED = 2000, 0.05  # of conjugate gradients; the weakest prior pulls harder on one pixel of jitter
_ROUGHLY = 1e-3  # of the first pull. That settles what each patch misses, though not what no patch sees.
_RIDGE = 1e-8  # some common motions move nothing, or just what others do; this much is still far above rounding


def _leans(links: Sequence[Linked], dates: int) -> Array:
    """(date, 2) pixels per metre, but for a part that all share."""
    ends, parallaxes = np.zeros((len(links), dates)), np.zeros((len(links), 2))
    for row, link in enumerate(links):
        if link.first is not None:
            ends[row, [link.first, link.second]] = -1, 1
            on_ground = link.patches.parallax.any(axis=0).sum()  # the others have none
            parallaxes[row] = link.patches.parallax.sum(axis=1) / max(on_ground, 1)
    return np.asarray(np.linalg.lstsq(ends, parallaxes, rcond=None)[0])


def _with_ones(raw: Positions) -> Array:
    return np.vstack([raw, np.ones(raw.shape[1])])


def _to_patches(links: Sequence[Linked], date: int) -> Array:
    """The (2, 3) affine map from a date's raw positions to `patch_places`."""
    raw, places = [np.empty((2, 0))], [np.empty((2, 0))]
    for link in (link for link in links if date in (link.first, link.second)):
        raw.append(link.patches.first if date == link.first else link.patches.second)
        places.append(patch_places(link.patches.number))
    return np.asarray(np.linalg.lstsq(_with_ones(np.hstack(raw)).T, np.hstack(places).T, rcond=None)[0].T)


def common_motions(
    links: Sequence[Linked], pointings: Sequence[Pointing], free: Collection[int], numbers: Array
) -> sparse.csr_array:
    """Return the (unknown, motion) basis of the datum defect, which no pair can see.

    All scenes may move together, and each along its relief displacement as the ground rises. Only the priors and the
    control hold that, so conjugate gradients need it as a coarse space, or their steps grow with the scenes.

    The unknowns are each free scene's values, both axes in turn, and the heights of `numbers`. Each strip of patches
    and each node of a coarse lattice moves down, across and up. Each affine term moves alone.
    """
    places, leans = patch_places(numbers), _leans(links, len(pointings))
    corner, extent = places.min(axis=1, keepdims=True), np.maximum(np.ptp(places, axis=1, keepdims=True), 1)

    def on_strips(at: Positions) -> sparse.csr_array:
        return bilinear(at - corner, (int(extent[0, 0]) + 1, 1))

    def on_nodes(at: Positions) -> sparse.csr_array:
        return bilinear((at - corner) / extent * (_NODES - 1), (_NODES, _NODES))

    shared, own = [], []
    for date in free:
        pointing, to_patches = pointings[date], _to_patches(links, date)
        rows, shape = np.arange(pointing.jitter.shape[1]) * KNOT_ROWS, pointing.remainder.shape[1:]
        knots = np.stack([rows, np.full(len(rows), pointing.raw_shape[1] / 2)])
        nodes = np.indices(shape).reshape(2, -1) * (pointing.raw_shape / np.subtract(shape, 1))[:, None]
        parts = on_strips(to_patches @ _with_ones(knots)), on_nodes(to_patches @ _with_ones(nodes))
        values = sparse.block_diag([sparse.csr_array((pointing.affine.shape[1], 0)), *parts])
        shared.append(sparse.kron(values, np.column_stack([np.eye(2), -leans[date]]), format="csr"))
        own.append(sparse.eye_array(pointing.values.size, pointing.affine.size))
    shared.append(sparse.kron(sparse.hstack([on_strips(places), on_nodes(places)]), [[0, 0, 1]], format="csr"))
    own.append(sparse.csr_array(_with_ones((places - corner) / extent).T))  # the heights tilt against the affine terms
    return sparse.csr_array(sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)], format="csr"))


@compiled
def _add_pulls(
    columns: Array, shares: Array, heights: Array, parallax: Array, weights: Array, changes: Array, pulls: Array
) -> None:
    """Aᵀ W A times `changes`. The arguments are those of `_Equations`."""
    for patch in range(len(heights)):
        own, parts, height = columns[patch], shares[patch], heights[patch]
        down, across = parallax[0, patch] * changes[height], parallax[1, patch] * changes[height]
        for term in range(len(own)):
            down += parts[term] * changes[own[term]]
            across += parts[term] * changes[own[term] + np.uint32(1)]
        pull_down = weights[0, patch] * down + weights[1, patch] * across
        pull_across = weights[1, patch] * down + weights[2, patch] * across
        for term in range(len(own)):
            pulls[own[term]] += parts[term] * pull_down
            pulls[own[term] + np.uint32(1)] += parts[term] * pull_across
        pulls[height] += parallax[0, patch] * pull_down + parallax[1, patch] * pull_across


def _normal(down: sparse.csr_array, across: sparse.csr_array, weights: Array) -> sparse.csr_array:
    first, both, second = (weight[:, None] for weight in weights)
    return down.T @ (down * first + across * both) + across.T @ (down * both + across * second)


def _factorised(normal: sparse.csr_array) -> SuperLU:
    return splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", 0)


@dataclass(frozen=True, eq=False)
class _Equations:
    """Two for each patch of a link."""

    patches: Patches
    columns: Array  # (patch, term): the unknowns along the rows; each has its twin along the columns right after it
    shares: Array
    heights: Array  # the unknown that is each patch's height
    terms: dict[int, slice]  # of each free date

    def design(self, width: int) -> sparse.csr_array:
        """(axis and patch, unknown)."""
        down, across = (
            in_rows(np.column_stack([self.columns + axis, self.heights]), np.column_stack([self.shares, slope]), width)
            for axis, slope in enumerate(self.patches.parallax)
        )
        return sparse.vstack([down, across], format="csr")

    def normal_of(self, date: int, span: slice, weights: Array) -> sparse.csr_array:
        """The part of the normal matrix that lies among one date's unknowns."""
        columns, shares = (part[:, self.terms[date]] for part in (self.columns, self.shares))
        down, across = (in_rows(columns - span.start + axis, shares, span.stop - span.start) for axis in range(2))
        return _normal(down, across, weights)

    def normal_among(self, motions: sparse.csr_array, weights: Array) -> sparse.csr_array:
        moved = self.design(motions.shape[0]) @ motions
        return _normal(moved[: len(self.heights)], moved[len(self.heights) :], weights)


class _System:
    """The unknowns are the changes to each free date's values, and to the height of each patch."""

    def __init__(
        self, links: Sequence[Linked], pointings: Sequence[Pointing], freedoms: Mapping[int, Freedom], relief: float
    ) -> None:
        self.numbers = numbers = np.unique(np.concatenate([link.patches.number for link in links]))
        ends = np.cumsum([pointings[date].values.size for date in freedoms]).tolist()
        self.spans = {date: slice(*span) for date, span in zip(freedoms, pairwise([0, *ends]), strict=True)}
        self.heights, self.size = slice(ends[-1], None), ends[-1] + len(numbers)
        self.links = [self._equations(link, pointings, numbers) for link in links]
        priors = [sparse.kron(free.precision(pointings[date]), sparse.eye_array(2)) for date, free in freedoms.items()]
        self.prior = sparse.block_diag([*priors, sparse.eye_array(len(numbers)) / relief**2], format="csr")
        strengths = [tensors.quadratic(link.patches.precision, link.patches.parallax) for link in links]
        rises = [link.patches.rise * strength for link, strength in zip(links, strengths, strict=True)]
        rise = self._by_height(rises) / (self._by_height(strengths) + 1e-12)
        self.present = np.concatenate([*(pointings[date].values.T.ravel() for date in freedoms), rise])
        self.expected = np.zeros(self.size)
        for date in (date for date, free in freedoms.items() if free.is_datum):
            affine = pointings[date].affine.T.ravel()
            self.expected[self.spans[date]][: len(affine)] = affine

    def _equations(self, link: Linked, pointings: Sequence[Pointing], numbers: Array) -> _Equations:
        patches, terms = link.patches, {}
        columns, shares = np.empty((2, len(patches.number), 0))
        for date, raw, sign in ((link.first, patches.first, -1), (link.second, patches.second, 1)):
            if date in self.spans:
                values, parts = pointings[date].basis(raw)
                terms[date] = slice(shares.shape[1], shares.shape[1] + parts.shape[1])
                columns = np.hstack([columns, self.spans[date].start + 2 * values])
                shares = np.hstack([shares, sign * parts])
        heights = self.heights.start + np.searchsorted(numbers, patches.number)
        return _Equations(patches, columns.astype(np.uint32), shares.astype(np.float32), heights, terms)

    def _by_height(self, values: Sequence[Array]) -> Array:
        """The totals of a value of each link's patches."""
        totals = np.zeros(self.size)
        for link, own in zip(self.links, values, strict=True):
            np.add.at(totals, link.heights, own)
        return totals[self.heights]

    def _factor(self, date: int, weights: Sequence[Array]) -> SuperLU:
        span = self.spans[date]
        normal = self.prior[span, span]
        for link, own in zip(self.links, weights, strict=True):
            if date in link.terms:
                normal += link.normal_of(date, span, own)
        return _factorised(normal)

    def block_jacobi(self, weights: Sequence[Array]) -> LinearOperator:
        """Return the block-Jacobi preconditioner: the answer if no scene depended on another or on the heights."""
        factors = [(self._factor(date, weights), span) for date, span in self.spans.items()]
        pulls = [tensors.quadratic(own, link.patches.parallax) for link, own in zip(self.links, weights, strict=True)]
        diagonal = self.prior.diagonal()[self.heights] + self._by_height(pulls)

        def guess(vector: Array) -> Array:
            parts = [factor.solve(vector[span]) for factor, span in factors]
            return np.concatenate([*parts, vector[self.heights] / diagonal])

        return LinearOperator(self.prior.shape, guess, dtype=float)

    def coarse_correction(self, motions: sparse.csr_array, weights: Sequence[Array]) -> LinearOperator:
        """Return the coarse preconditioner: the answer if only the datum defect's `motions` were free."""
        normal = motions.T @ self.prior @ motions
        for link, own in zip(self.links, weights, strict=True):
            normal += link.normal_among(motions, own)
        factor = _factorised(normal + sparse.diags_array(_RIDGE * (normal.diagonal() + _RIDGE)))
        return LinearOperator(self.prior.shape, lambda vector: motions @ factor.solve(vector @ motions), dtype=float)

    def solve(self, weights: Sequence[Array], guess: LinearOperator, start: Array | None = None) -> Array:
        """`weights` are those of each link's patches. The `guess` may be for other weights that are much like them.

        Without a `start`, the answer is only good enough to be one.
        """
        weighted, wanted = list(zip(self.links, weights, strict=True)), self.prior @ (self.expected - self.present)
        for link, own in weighted:
            wanted += link.design(self.size).T @ tensors.times(own, link.patches.misses).ravel()

        def times_normal(changes: Array) -> Array:
            pulls = self.prior @ changes
            for link, own in weighted:
                _add_pulls(link.columns, link.shares, link.heights, link.patches.parallax, own, changes, pulls)
            return pulls

        normal = LinearOperator(self.prior.shape, times_normal, dtype=float)
        share = _ROUGHLY if start is None else 0
        changes, unconverged = cg(normal, wanted, start, rtol=share, atol=_SETTLED, maxiter=_MOST_STEPS, M=guess)
        if unconverged and start is not None:
            raise RegistrationError("the block adjustment did not converge; check the RPCs and the heights")
        return changes


def _reweighted(link: _Equations, weights: Array, changes: Array) -> Array:
    """A link counts by its own scatter, and a patch that lies far out counts less."""
    chi2 = tensors.quadratic(weights, link.patches.misses - (link.design(len(changes)) @ changes).reshape(2, -1))
    return weights * robust_weight(chi2, variance_factor(chi2, _MEDIAN_CHI2, _LEAST_SCALE))


def fit_pointings(
    links: Sequence[Linked], pointings: Sequence[Pointing], freedoms: Mapping[int, Freedom], relief: float
) -> list[Pointing]:
    """Improve those that have `freedoms`. The height of each patch is free by about `relief` metres."""
    links = [link for link in links if len(link.patches.number)]
    if not freedoms or not links:
        return list(pointings)
    system = _System(links, pointings, freedoms, relief)
    plain = [tensors.with_scatter(link.patches.precision, SHARED_PX**2) for link in links]
    guess = system.block_jacobi(plain)
    if len(freedoms) > 1:
        guess += system.coarse_correction(common_motions(links, pointings, freedoms, system.numbers), plain)
    changes = system.solve(plain, guess)
    # Once more, robustly. Each later turn of the adjustment goes on from there.
    robust = [_reweighted(link, weights, changes) for link, weights in zip(system.links, plain, strict=True)]
    values = system.present + system.solve(robust, guess, changes)
    return [
        old.with_values(values[system.spans[date]].reshape(-1, 2).T) if date in freedoms else old
        for date, old in enumerate(pointings)
    ]
