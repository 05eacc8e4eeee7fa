"""What is wrong with where each camera looks: an affine bias, jitter along its raw rows, and a smooth remainder.

All dates are fitted in one sparse least squares. Its observations are patches, each the mean of many tie points, so
their number grows with the rows of a scene and not with its area.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from coreg_dask.fitting.lattices import bilinear, smoothness
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions, Shape

KNOT_ROWS = 32  # six to the shortest waves that platforms are known for
_JITTER_REACH, _REMAINDER_REACH = 2.0, 1.0  # in knots and in nodes; longer would flatten those waves
# A landslide is smaller than two steps of the remainder, and so cannot be followed. More steps would slow the solve.
_REMAINDER_PX, _MOST_REMAINDER_STEPS = 192, 24
_PATCHES_ACROSS = 24  # gives each knot's jitter to a twentieth of a pixel
# What the ties of a patch share, such as the pull of shadows. With less, their errors overrule the priors wherever
# pointing and terrain are hard to tell apart.
_SHARED_PX = 0.2
_TAIL_CHI2 = 6.0  # a normal error passes it once in twenty, and has half its weight there
_MEDIAN_CHI2, _LEAST_SCALE = 0.6, 0.5  # most patches know one direction; and no link is taken as twice as good as usual
_MOST_STEPS, _SETTLED = 2000, 0.05  # of conjugate gradients; the weakest prior pulls harder on one pixel of jitter
_LEAST_JITTER_PX, _MOST_JITTER_PX, _LEAST_REMAINDER_PX = 0.03, 1.0, 0.01  # so that a later turn can still find more


@dataclass(frozen=True, eq=False)
class Pointing:
    """An offset on the job's grid, as a function of raw positions. The first axis of each part is (row, col)."""

    raw_shape: Shape
    affine: Array  # (2, 3): at the centre, and from there to the last row and to the last column
    jitter: Array  # (2, knots, 1)
    remainder: Array  # (2, rows, cols), from corner to corner

    @classmethod
    def exact(cls, raw_shape: Shape) -> Pointing:
        step = max(_REMAINDER_PX, max(raw_shape) / _MOST_REMAINDER_STEPS)
        rows, cols = (max(round(size / step), 1) + 1 for size in raw_shape)
        return cls(
            raw_shape, np.zeros((2, 3)), np.zeros((2, raw_shape[0] // KNOT_ROWS + 2, 1)), np.zeros((2, rows, cols))
        )

    @property
    def values(self) -> Array:
        return np.hstack([part.reshape(2, -1) for part in (self.affine, self.jitter, self.remainder)])

    def with_values(self, values: Array) -> Pointing:
        affine, jitter, remainder = np.split(values, [3, 3 + self.jitter.shape[1]], axis=1)
        return Pointing(self.raw_shape, affine, jitter[..., None], remainder.reshape(self.remainder.shape))

    def basis(self, raw: Positions) -> sparse.csr_array:
        """(point, value), for (2, n) raw positions."""
        unit, nodes = raw / np.array(self.raw_shape)[:, None], self.remainder.shape[1:]
        affine = sparse.csr_array(np.column_stack([np.ones(raw.shape[1]), *(2 * unit - 1)]))
        jitter = bilinear(raw / KNOT_ROWS, (self.jitter.shape[1], 1))
        remainder = bilinear(unit * (np.array(nodes)[:, None] - 1), (nodes[0], nodes[1]))
        return sparse.hstack([affine, jitter, remainder], format="csr")

    def __call__(self, raw: Positions) -> Array:
        return (self.basis(raw.reshape(2, -1)) @ self.values.T).T.reshape(raw.shape)


@dataclass(frozen=True)
class Freedom:
    """The standard deviations that are expected of a date before any tie point is seen, in pixels."""

    shift: float
    drift: float  # per pixel
    jitter: float = 0.7
    remainder: float = 0.3

    def precision(self, pointing: Pointing) -> sparse.csr_array:
        affine = np.array([self.shift, *(self.drift * size / 2 for size in pointing.raw_shape)])
        jitter = smoothness((pointing.jitter.shape[1], 1), _JITTER_REACH) / self.jitter**2
        remainder = smoothness(pointing.remainder.shape[1:], _REMAINDER_REACH) / self.remainder**2
        return sparse.block_diag([sparse.diags_array(affine**-2.0), jitter, remainder], format="csr")


def patch_numbers(raw: Positions, raw_shape: Shape) -> Array:
    """Patches are strips along the rows of one scene, which other dates scan in much the same direction."""
    width = max(KNOT_ROWS, raw_shape[1] / _PATCHES_ACROSS)
    return (np.floor(raw[0] / KNOT_ROWS) * 4096 + np.floor(raw[1] / width)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Patches:
    """What one link finds in each of n patches. The last axis counts them."""

    number: Array  # the same for the same ground in every link
    first: Positions  # raw positions in the link's first date
    second: Positions
    parallax: Array  # (2, n) pixels per metre; zero where the patch says nothing of the terrain
    rise: Array  # metres by which the terrain has been corrected there so far
    misses: Array  # (2, n) that the pointings and the terrain so far leave
    precision: Array  # (3, n)

    @classmethod
    def join(cls, parts: Sequence[Patches]) -> Patches:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(cls)))

    def merged(self) -> Patches:
        """One for each number, or two if it has both ground and roofs."""
        keys, owners = np.unique(2 * self.number + self.parallax.any(axis=0), return_inverse=True)

        def total(values: Array) -> Array:
            return np.stack([np.bincount(owners, row, len(keys)) for row in np.atleast_2d(values)])

        strength, precision = tensors.trace(self.precision) + 1e-12, total(self.precision)
        first, second, parallax, rise = (
            total(values * strength) / total(strength) for values in (self.first, self.second, self.parallax, self.rise)
        )
        covariance = tensors.inverse(precision + tensors.isotropic(1e-4 * tensors.trace(precision)))
        misses = tensors.times(covariance, total(tensors.times(self.precision, self.misses)))
        return Patches(keys // 2, first, second, parallax, rise[0], misses, precision)


@dataclass(frozen=True, eq=False)
class Linked:
    """The patches between two dates, by their indexes. `first` is None for control."""

    first: int | None
    second: int
    patches: Patches


class _System:
    """The unknowns are the changes to each free date's values, axis by axis, and to the height of each patch."""

    def __init__(
        self, links: Sequence[Linked], pointings: Sequence[Pointing], freedoms: Mapping[int, Freedom], relief: float
    ) -> None:
        self.patches = patches = Patches.join([link.patches for link in links])
        self.link = np.repeat(np.arange(len(links)), [len(link.patches.number) for link in links])
        numbers, owners = np.unique(patches.number, return_inverse=True)
        dates = [_columns_of(date, pointings[date], links) for date in freedoms]
        heights = sparse.csr_array(
            (np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (len(owners), len(numbers))
        )
        slopes = sparse.vstack([sparse.diags_array(axis) @ heights for axis in patches.parallax])
        self.design = sparse.hstack([*(sparse.block_diag([part, part]) for part in dates), slopes], format="csr")
        priors = [freedom.precision(pointings[date]) for date, freedom in freedoms.items()]
        twice = [sparse.block_diag([prior, prior]) for prior in priors]
        self.prior = sparse.block_diag([*twice, sparse.eye_array(len(numbers)) / relief**2], format="csr")
        strength = tensors.quadratic(patches.precision, patches.parallax)
        rise = np.bincount(owners, patches.rise * strength) / (np.bincount(owners, strength) + 1e-12)
        self.present = np.concatenate([*(pointings[date].values.ravel() for date in freedoms), rise])
        self.ends = np.cumsum([pointings[date].values.size for date in freedoms])

    def solve(self, weights: Array, start: Array | None) -> Array:
        """By conjugate gradients, since dates that scan in different directions would fill a factorisation."""
        down, both, across = map(sparse.diags_array, weights)
        weighted = sparse.csr_array(self.design.T @ sparse.block_array([[down, both], [both, across]]))
        normal = sparse.csr_array(weighted @ self.design + self.prior)
        spans = [slice(start, end) for start, end in zip([0, *self.ends], self.ends, strict=False)]
        factors = [splu(sparse.csc_array(normal[span, span]), "MMD_AT_PLUS_A", 0) for span in spans]
        diagonal = normal.diagonal()[self.ends[-1] :]

        def each_alone(vector: Array) -> Array:
            parts = [factor.solve(vector[span]) for factor, span in zip(factors, spans, strict=True)]
            return np.concatenate([*parts, vector[self.ends[-1] :] / diagonal])

        wanted = weighted @ self.patches.misses.ravel() - self.prior @ self.present
        guess = LinearOperator(normal.shape, each_alone)
        return cg(normal, wanted, start, rtol=0, atol=_SETTLED, maxiter=_MOST_STEPS, M=guess)[0]


def _columns_of(date: int, pointing: Pointing, links: Sequence[Linked]) -> sparse.csr_array:
    parts = []
    for link in links:
        if date == link.second:
            parts.append(pointing.basis(link.patches.second))
        elif date == link.first:
            parts.append(-pointing.basis(link.patches.first))
        else:
            parts.append(sparse.csr_array((len(link.patches.number), pointing.values.shape[1])))
    return sparse.vstack(parts, format="csr")


def _reweighted(weights: Array, misses: Array, link: Array) -> Array:
    """Each link counts by its own scatter, and a patch that lies far out counts less."""
    chi2 = tensors.quadratic(weights, misses)
    scales = np.array([np.median(chi2[link == index].tolist() or 0) for index in range(link.max() + 1)])
    scale = np.maximum(scales / _MEDIAN_CHI2, _LEAST_SCALE)[link]
    return weights / (scale + chi2 / _TAIL_CHI2)


def fit_pointings(
    links: Sequence[Linked], pointings: Sequence[Pointing], freedoms: Mapping[int, Freedom], relief: float
) -> list[Pointing]:
    """Improve those that have `freedoms`. The height of each patch is free by about `relief` metres."""
    if not freedoms or not sum(len(link.patches.number) for link in links):
        return list(pointings)
    system, changes = _System(links, pointings, freedoms, relief), None
    weights = plain = tensors.with_scatter(system.patches.precision, _SHARED_PX**2)
    for _ in range(2):  # plainly, and then robustly; each later turn of the adjustment goes on from there
        changes = system.solve(weights, changes)
        weights = _reweighted(plain, system.patches.misses - (system.design @ changes).reshape(2, -1), system.link)
    values = dict(zip(freedoms, np.split(system.present + changes, system.ends), strict=False))
    return [
        old.with_values(values[date].reshape(2, -1)) if date in values else old for date, old in enumerate(pointings)
    ]


def relearnt(freedoms: Mapping[int, Freedom], pointings: Sequence[Pointing]) -> dict[int, Freedom]:
    """As much jitter and remainder as were found, with a margin for what a fit shrinks and what the dates share.

    The remainder goes by its typical node, so that one patch of moved ground does not set it free.
    """
    jitter = np.sqrt(np.mean([np.mean(pointings[date].jitter ** 2) for date in freedoms] or 0))
    return {
        date: replace(
            freedom,
            jitter=float(np.clip(2 * jitter, _LEAST_JITTER_PX, _MOST_JITTER_PX)),
            remainder=max(1.5 * float(np.quantile(np.hypot(*pointings[date].remainder), 0.6)), _LEAST_REMAINDER_PX),
        )
        for date, freedom in freedoms.items()
    }


def jitter_variance(links: Sequence[Linked], date: int, pointing: Pointing, unseen: float) -> Array:
    """Roughly the mean squared error at each knot, which is `unseen` in rows without a patch of these links."""
    precision = np.zeros(pointing.jitter.shape[1])
    for link in (link for link in links if date in (link.first, link.second)):
        raw = link.patches.second if date == link.second else link.patches.first
        strength = tensors.trace(tensors.with_scatter(link.patches.precision, _SHARED_PX**2)) / 2
        precision += bilinear(raw / KNOT_ROWS, (len(precision), 1)).T @ strength
    return unseen / (1 + unseen * ndimage.gaussian_filter1d(precision, 1.0))
