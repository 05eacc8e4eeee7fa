"""Free fields for a network of scenes: at each node, the displacements that agree best with the fields of all pairs."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from coreg_dask.adjustment.adjustment import Adjustment, meshed, typical_shift, uncertainty_quantiles
from coreg_dask.adjustment.motion_report import creeping_areas
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.affine_block import Offsets, fit_affines
from coreg_dask.fitting.areas import Area
from coreg_dask.fitting.polynomial import Polynomial
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import (
    Array,
    Field,
    InverseField,
    Positions,
    Status,
    Uncertainty,
    Window,
    interpolate,
    rms_length,
)
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.observations import Observations

Edge = tuple[int, int]  # the numbers of a pair's scenes
Pairs = Mapping[Edge, "LatticeField"]

_MOST_NODES = 150_000  # as many as a pair has cells at most
_FINEST_STEP = 8  # of a pair's own field on the smallest images
_COARSEST_FIELD_STEP = 32  # of a pair's own field on a full scene
_BLOCK_NODES = 128  # along a side; with a hundred pairs, a few megabytes
_ITERATIONS = 4
_HALF_WEIGHT_CHI2 = 1.0  # a pair's uncertainty is cautious, so one that lies out by as much has half its weight
# Dissimilar scenes have a systematic error, from their shadows, that no scatter shows. So a pair with half the matching
# score also gets a quarter of the weight, or the many poor pairs with the reference would outvote a few good ones.
_CLARITY_POWER = 2
_CHANGE_PX = 10.0  # the prior sigma of a change from the chain's field; it only decides where no pair does
# Beyond its overlap a pair fades by e in this distance, and so leaves no step in the scenes that go on.
_FADING_STEPS = 2
_LEAST_FADING_PX = 24
_REACH_FADINGS = 15  # its weight is then far below the prior's
_START_FADINGS = 4  # over which a scene's field goes from its main pair's to its affine
_WELL_MEASURED = 4.0  # times a pair's best variance
MEASURED_PX = 1.0  # the uncertainty up to which a field can show creep
_AFFINE_SAMPLES = 16  # of each pair; more would not be independent
_DRIFT = 1e-3  # the usual distortion of an orthoimage, in pixels per pixel
_TOLERANCE = 1e-5  # of the first residual; that leaves a thousandth of a pixel


def lattice_step(windows: Iterable[Window]) -> int:
    """Return the pixels between the nodes of a network whose scenes have these windows."""
    area = max(window.area for window in windows)
    step = _FINEST_STEP
    while area > _MOST_NODES * step**2:
        step *= 2
    return step


def _fading_px(step: int) -> int:
    return max(_FADING_STEPS * step, _LEAST_FADING_PX)


def reach_of_a_pair(step: int) -> int:
    """Return how far beyond its footprint a scene needs nodes."""
    return _REACH_FADINGS * _fading_px(step)


@dataclass(frozen=True, eq=False)
class LatticeField:
    """A field on one scene's part of the network's lattice, and the variance of its length."""

    field: Field
    variance: Array
    clarity: float = 1.0  # the median score of its tie points
    region: Window | None = None  # in which a pair was matched
    is_moved: Array | None = None  # where a pair has left out ground that moved
    moved_areas: tuple[Area, ...] = ()
    creep: Field | None = None  # the part of `field` that is no misalignment

    @classmethod
    def of(cls, adjustment: Adjustment | None, window: Window, step: int) -> LatticeField:
        """Sample an adjustment at the nodes over a window. Without one, the field is zero."""
        lattice = window.nodes(step)
        nodes = lattice.positions() * step
        corner = lattice.finer(step).corner
        if adjustment is None:
            return cls(Field(np.zeros(nodes.shape, np.float32), step, corner), np.zeros(lattice.shape, np.float32))
        offsets = sum(own.displacement(nodes) for own in (adjustment.field, adjustment.creep) if own)
        sigma = adjustment.uncertainty.at(nodes) if adjustment.uncertainty else np.zeros(lattice.shape)
        points = adjustment.points
        clarity = max(float(np.median(points.score[points.status != Status.MASKED].tolist() or 0)), 1)
        is_moved = None
        if len(moved := points[points.status == Status.MOVED]):
            is_moved = KDTree(moved.reference.T).query(np.moveaxis(nodes, 0, -1), p=np.inf)[0] <= moved.size[0]
        field = Field(np.asarray(offsets, np.float32), step, corner)
        variance = np.square(sigma, dtype=np.float32)
        return cls(field, variance, clarity, adjustment.region, is_moved, adjustment.moved_areas)

    @property
    def nodes(self) -> Window:
        return Window(*(start // self.field.step for start in self.field.origin), *self.variance.shape)

    @property
    def positions(self) -> Positions:
        return self.nodes.positions() * self.field.step

    @property
    def fadings(self) -> Array:
        """How far each node lies beyond the `region`, in the distances over which a pair fades."""
        if self.region is None:
            return np.zeros(self.variance.shape)
        beyond = np.abs(self.positions.T - self.region.centre) - np.array(self.region.shape) / 2
        return np.hypot(*np.maximum(beyond.T, 0)) / _fading_px(self.field.step)

    @property
    def is_well_measured(self) -> Array:
        return self.variance <= _WELL_MEASURED * np.quantile(self.variance, 0.01)

    def after(self, start: Field) -> Array:
        """Return the offsets at its nodes of `start`, and then this field."""
        first = start.displacement(self.positions)
        return (first + self.field.displacement(self.positions + first)).astype(np.float32)

    def with_offsets(self, offsets: Array) -> LatticeField:
        return replace(self, field=replace(self.field, offsets=offsets.astype(np.float32)))


@dataclass(frozen=True, eq=False)
class Network:
    """Each scene's adjusted field. `main_pairs` indexes the pair that best places each free one, in placing order."""

    REVISION: ClassVar[int] = 4

    scenes: list[LatticeField]
    main_pairs: list[int]
    misclosures: list[float]  # of each pair: the RMS by which the adjusted scenes leave its field


def _affines(pairs: Pairs, held: Mapping[int, LatticeField]) -> dict[int, Polynomial]:
    offsets = []
    for (first, second), pair in pairs.items():
        good = np.flatnonzero(pair.is_well_measured)
        chosen = np.random.default_rng(0).choice(good, min(len(good), _AFFINE_SAMPLES), replace=False)
        values = pair.after(held[first].field) if first in held else pair.field.offsets
        offsets.append(Offsets(first, second, *(own.reshape(2, -1)[:, chosen] for own in (pair.positions, values))))
    return fit_affines(
        offsets, {second: pair.nodes.centre * pair.field.step for (_, second), pair in pairs.items()}, _DRIFT
    )


def _chained(pairs: Pairs, held: Mapping[int, LatticeField]) -> tuple[dict[int, LatticeField], list[int]]:
    """Return each scene's field along its chain of pairs with the least variance, and the last pair of each chain.

    Beyond the overlap of that pair, a scene has the affine that agrees best with all pairs.
    """
    affines = _affines(pairs, held)
    placed = {scene: replace(own, variance=np.zeros_like(own.variance)) for scene, own in held.items()}
    median_variance = {ends: float(np.median(pair.variance)) for ends, pair in pairs.items()}
    chain_variance = dict.fromkeys(held, 0.0)
    main_pairs = []
    while candidates := [ends for ends in pairs if ends[0] in placed and ends[1] not in placed]:
        first, second = ends = min(candidates, key=lambda ends: chain_variance[ends[0]] + median_variance[ends])
        pair = pairs[ends]
        partner = placed[first]
        affine = affines[second].displacement(pair.positions)
        offsets = affine + (pair.after(partner.field) - affine) * np.exp(-np.square(pair.fadings / _START_FADINGS))
        inherited = interpolate(partner.variance, pair.nodes.moved(*-partner.nodes.origin).positions())
        placed[second] = LatticeField(pair.field, (pair.variance + inherited).astype(np.float32)).with_offsets(offsets)
        chain_variance[second] = chain_variance[first] + median_variance[ends]
        main_pairs.append(list(pairs).index(ends))
    return placed, main_pairs


def _least_squares(incidence: sparse.csr_array, weights: Array, residuals: Array) -> Array:
    """Return the (scene, node) changes that best explain the (pair, node) residuals."""
    prior = _CHANGE_PX**-2
    scaling = 1 / np.sqrt(abs(incidence.T) @ weights + prior)  # Jacobi's, which also puts all nodes on one footing

    def times_normal(scaled: Array) -> Array:
        changes = scaling * scaled.reshape(scaling.shape)
        return (scaling * (incidence.T @ (weights * (incidence @ changes)) + prior * changes)).ravel()

    normal = LinearOperator((scaling.size,) * 2, times_normal, dtype=float)
    changes, unconverged = cg(normal, (scaling * (incidence.T @ (weights * residuals))).ravel(), rtol=_TOLERANCE)
    if unconverged:
        raise RegistrationError("the network of pairs did not converge; align fewer scenes at a time")
    return scaling * changes.reshape(scaling.shape)


@dataclass(frozen=True, eq=False)
class _Misclosure:
    """By how much the scenes' fields miss that of a pair, at some nodes. `strength` scales its weight at each."""

    nodes: Window
    residuals: Array
    variance: Array
    strength: Array

    def on(self, nodes: Window) -> Array:
        """Return its four layers over other nodes, with no strength where it has none."""
        layers = np.zeros((4, *nodes.shape), np.float32)
        layers[2] = 1
        common = self.nodes & nodes
        own = common.slices_in(self.nodes)
        layers[:, *common.slices_in(nodes)] = [*self.residuals[:, *own], self.variance[own], self.strength[own]]
        return layers.reshape(4, -1)


def _residuals(pair: LatticeField, first: LatticeField, second: LatticeField) -> Array:
    return pair.after(first.field) - second.field.offsets


def _misclosures(pairs: Pairs, placed: Mapping[int, LatticeField], held: Collection[int]) -> dict[Edge, _Misclosure]:
    usual_clarity = np.median([pair.clarity for pair in pairs.values()])
    found = {}
    for (first, second), pair in pairs.items():
        strength = (pair.clarity / usual_clarity) ** _CLARITY_POWER * np.exp(-pair.fadings)
        nodes = pair.nodes if first in held else pair.nodes & placed[first].nodes
        own = nodes.slices_in(pair.nodes)
        residuals = _residuals(pair, placed[first], placed[second])
        found[first, second] = _Misclosure(nodes, residuals[:, *own], pair.variance[own], strength[own])
    return found


def _solve_block(_: None, block: tuple[sparse.csr_array, Array]) -> Array:
    """Return (axis, scene, node) changes, from the (pair, scene) incidence and the pairs' layers."""
    incidence, layers = block
    *residuals, variances, strengths = layers.astype(float).swapaxes(0, 1)
    weights = strengths / variances
    for _iteration in range(_ITERATIONS):
        changes = np.stack([_least_squares(incidence, weights, axis) for axis in residuals])
        squared_residuals = np.square(residuals - np.stack([incidence @ change for change in changes])).sum(axis=0)
        weights = strengths * robust_weight(squared_residuals, variances, _HALF_WEIGHT_CHI2)
    return changes.astype(np.float32)


def solve_network(pairs: Pairs, held: Mapping[int, LatticeField]) -> Network:
    """Adjust all scenes' fields. The scenes count from zero, and a chain of pairs leads to each from a `held` one.

    Each pair has the nodes of its second scene.
    """
    placed, main_pairs = _chained(pairs, held)
    misclosures = _misclosures(pairs, placed, held)
    blocks = []
    places = []
    for nodes in Window.bounding([own.nodes for own in misclosures.values()]).tiles(_BLOCK_NODES):
        if near := [ends for ends, own in misclosures.items() if own.nodes.meets(nodes)]:
            free = sorted({scene for ends in near for scene in ends} - held.keys())
            incidence = [[float(scene == second) - float(scene == first) for scene in free] for first, second in near]
            blocks.append((sparse.csr_array(incidence), np.array([misclosures[ends].on(nodes) for ends in near])))
            places.append((nodes, free))
    for (nodes, free), changes in zip(places, map_tiles("adjust", _solve_block, None, blocks), strict=True):
        for scene, change in zip(free, changes.swapaxes(0, 1).reshape(-1, 2, *nodes.shape), strict=True):
            common = nodes & placed[scene].nodes
            placed[scene].field.offsets[:, *common.slices_in(placed[scene].nodes)] += change[
                :, *common.slices_in(nodes)
            ]
    left = [
        rms_length(_residuals(pair, placed[first], placed[second])[:, pair.is_well_measured])
        for (first, second), pair in pairs.items()
    ]
    return Network([placed[scene] for scene in sorted(placed)], main_pairs, left)


def _finer(field: Field) -> Field:
    """Return a coarse field at half its step, by cubic interpolation as a pair's own field has between its cells."""
    if field.step <= _COARSEST_FIELD_STEP:
        return field
    shape = [2 * size - 1 for size in field.offsets.shape[1:]]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], 0, shape, mode="nearest") for axis in field.offsets]
    return Field(np.stack(axes), field.step // 2, field.origin)


def placed_by_network(network: Network, ends: Edge, pair: Adjustment, observed: Observations) -> Adjustment:
    """Return the adjustment of the second scene of its main `pair`, which gives the held-out error."""
    partner, own = (network.scenes[scene] for scene in ends)
    points = replace(pair.points, reference=InverseField(partner.field)(pair.points.reference))
    areas = own.moved_areas
    if creep := own.creep:
        own = own.with_offsets(own.field.offsets - creep.offsets)
        areas += tuple(creeping_areas(creep, pair.region))
        points = points.rejecting(np.hypot(*creep.displacement(points.reference)) > MEASURED_PX / 2, Status.MOVED)
    mesh, field = meshed(_finer(own.field), pair.held_out)
    uncertainty = Uncertainty(np.sqrt(own.variance), own.field.step, (-own.field.step // 2,) * 2)
    uncertainty = uncertainty.moved(np.array(own.field.origin))
    metrics = {"displacement_px": typical_shift(points), "uncertainty_px": uncertainty_quantiles(uncertainty, observed)}
    placed = replace(pair, field=field, points=points, mesh=mesh, uncertainty=uncertainty)
    return replace(placed, metrics=pair.metrics | metrics, moved_areas=areas, creep=own.creep)
