"""Free fields for a network of scenes: at each node, the displacements that agree best with the fields of all pairs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg

from coreg_dask.adjustment.adjustment import Adjustment, meshed, typical_shift, uncertainty_quantiles
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array, Field, InverseField, Shape, Status, Uncertainty
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.observations import Observations

_MOST_NODES = 150_000  # as many as a pair has cells at most
_FINEST_STEP = 8  # of a pair's own field on the smallest images
_COARSEST_FIELD_STEP = 32  # of a pair's own field on a full scene
_BLOCK_NODES = 16_384  # with a hundred pairs, a few megabytes
_ITERATIONS = 4
_HALF_WEIGHT_CHI2 = 1.0  # a pair's uncertainty is cautious, so one that lies out by as much has half its weight
# Dissimilar scenes have a systematic error, from their shadows, that no scatter shows. So a pair with half the matching
# score also gets a quarter of the weight, or the many poor pairs with the reference would outvote a few good ones.
_CLARITY_POWER = 2
_TOLERANCE = 1e-5  # of the first residual; that leaves a thousandth of a pixel


@dataclass(frozen=True, eq=False)
class LatticeField:
    """A field on the network's lattice, and the variance of its length."""

    field: Field
    variance: Array
    clarity: float = 1.0  # the median score of its tie points

    @classmethod
    def of(cls, adjustment: Adjustment | None, shape: Shape) -> LatticeField:
        """Sample an adjustment on the lattice. Without one, the field is zero."""
        step = _FINEST_STEP
        while shape[0] * shape[1] > _MOST_NODES * step**2:
            step *= 2
        nodes = Field.nodes(shape, step)
        offsets = adjustment.field.displacement(nodes) if adjustment else np.zeros(nodes.shape)
        uncertainty = adjustment.uncertainty if adjustment else None
        sigma = uncertainty.at(nodes) if uncertainty else np.zeros(nodes.shape[1:])
        scores = adjustment.points.score[adjustment.points.status != Status.MASKED].tolist() if adjustment else []
        clarity = max(float(np.median(scores or 0)), 1)
        return cls(Field(offsets.astype(np.float32), step), np.square(sigma, dtype=np.float32), clarity)

    def after(self, start: Field) -> Field:
        """Return the composition of `start`, which is on the same lattice, and then this field."""
        onward = self.field.displacement(np.indices(self.variance.shape) * start.step + start.offsets)
        return replace(start, offsets=start.offsets + onward.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Network:
    """Each scene's adjusted field. `main_pairs` indexes the pair that best places each free one, in placing order."""

    REVISION: ClassVar[int] = 2

    scenes: list[LatticeField]
    main_pairs: list[int]


def _chained(
    pairs: Mapping[tuple[int, int], LatticeField], held: Mapping[int, LatticeField]
) -> tuple[dict[int, LatticeField], list[int]]:
    """Return each scene's field along its chain of pairs with the least variance, and the last pair of each chain."""
    placed = {scene: replace(own, variance=np.zeros_like(own.variance)) for scene, own in held.items()}
    median_variance = {ends: float(np.median(pair.variance)) for ends, pair in pairs.items()}
    chain_variance = dict.fromkeys(held, 0.0)
    main_pairs = []
    while candidates := [ends for ends in pairs if ends[0] in placed and ends[1] not in placed]:
        first, second = ends = min(candidates, key=lambda ends: chain_variance[ends[0]] + median_variance[ends])
        pair = pairs[ends]
        placed[second] = LatticeField(pair.after(placed[first].field), placed[first].variance + pair.variance)
        chain_variance[second] = chain_variance[first] + median_variance[ends]
        main_pairs.append(list(pairs).index(ends))
    return placed, main_pairs


def _least_squares(incidence: sparse.csr_array, weights: Array, residuals: Array) -> Array:
    """Return the (scene, node) changes that best explain the (pair, node) residuals."""
    scaling = 1 / np.sqrt(abs(incidence.T) @ weights)  # Jacobi's, which also puts all nodes on one footing

    def times_normal(changes: Array) -> Array:
        return (scaling * (incidence.T @ (weights * (incidence @ (scaling * changes.reshape(scaling.shape)))))).ravel()

    normal = LinearOperator((scaling.size,) * 2, times_normal, dtype=float)
    changes, unconverged = cg(normal, (scaling * (incidence.T @ (weights * residuals))).ravel(), rtol=_TOLERANCE)
    if unconverged:
        raise RegistrationError("the network of pairs did not converge; align fewer scenes at a time")
    return scaling * changes.reshape(scaling.shape)


def _solve_block(shared: tuple[sparse.csr_array, Array], block: tuple[Array, Array]) -> Array:
    """Return (axis, scene, node) changes, from (axis, pair, node) residuals and their (pair, node) variances."""
    incidence, clarity = shared
    residuals, variances = (part.astype(float) for part in block)
    clarity_weights = (clarity[:, None] / np.median(clarity)) ** _CLARITY_POWER
    weights = clarity_weights / variances
    for _ in range(_ITERATIONS):
        changes = np.stack([_least_squares(incidence, weights, axis) for axis in residuals])
        squared_residuals = np.square(residuals - np.stack([incidence @ change for change in changes])).sum(axis=0)
        weights = clarity_weights * robust_weight(squared_residuals, variances, _HALF_WEIGHT_CHI2)
    return changes.astype(np.float32)


def solve_network(pairs: Mapping[tuple[int, int], LatticeField], held: Mapping[int, LatticeField]) -> Network:
    """Adjust all scenes' fields. The scenes count from zero, and a chain of pairs leads to each from a `held` one."""
    placed, main_pairs = _chained(pairs, held)
    free = sorted(placed.keys() - held.keys())
    residuals = []
    for (first, second), pair in pairs.items():
        residuals.append((pair.after(placed[first].field).offsets - placed[second].field.offsets).reshape(2, -1))
    incidence = sparse.csr_array(
        [[float(scene == second) - float(scene == first) for scene in free] for first, second in pairs]
    )
    spans = [slice(start, start + _BLOCK_NODES) for start in range(0, residuals[0].shape[1], _BLOCK_NODES)]
    blocks = [
        (
            np.stack([residual[:, span] for residual in residuals], axis=1),
            np.stack([pair.variance.ravel()[span] for pair in pairs.values()]),
        )
        for span in spans
    ]
    clarity = np.array([pair.clarity for pair in pairs.values()])
    changes = np.concatenate(map_tiles("adjust", _solve_block, (incidence, clarity), blocks), axis=2)
    for scene, change in zip(free, changes.swapaxes(0, 1), strict=True):
        field = placed[scene].field
        offsets = field.offsets + change.reshape(field.offsets.shape)
        placed[scene] = replace(placed[scene], field=replace(field, offsets=offsets))
    return Network([placed[scene] for scene in sorted(placed)], main_pairs)


def _finer(field: Field) -> Field:
    """Return a coarse field at half its step, by cubic interpolation as a pair's own field has between its cells."""
    if field.step <= _COARSEST_FIELD_STEP:
        return field
    shape = [2 * size - 1 for size in field.offsets.shape[1:]]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], 0, shape, mode="nearest") for axis in field.offsets]
    return Field(np.stack(axes), field.step // 2)


def placed_by_network(own: LatticeField, partner: LatticeField, pair: Adjustment, observed: Observations) -> Adjustment:
    """Return a scene's adjustment from its `own` field, with the held-out error of its main `pair` with `partner`."""
    mesh, field = meshed(_finer(own.field), pair.held_out)
    points = replace(pair.points, reference=InverseField(partner.field)(pair.points.reference))
    uncertainty = Uncertainty(np.sqrt(own.variance), own.field.step, (-own.field.step // 2,) * 2)
    metrics = {"displacement_px": typical_shift(points), "uncertainty_px": uncertainty_quantiles(uncertainty, observed)}
    return replace(pair, field=field, points=points, mesh=mesh, uncertainty=uncertainty, metrics=pair.metrics | metrics)
