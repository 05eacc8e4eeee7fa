"""Smooth maps from the positions of one image to those of another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.jit import compiled, compiled_in_place
from coreg_dask.geometry.window import Window

Transform = Callable[[Positions], Positions]
Lattice = tuple[float, float, float]  # the row and the column of its first node, and its step
_SLOPE_STEPS = 4.0  # covers a tile's halo, without letting a slope run on over empty ground
_BATCH = 256  # positions, whose cells stay in the nearest cache
_MOST_STEPS = 60  # a gentle map takes five; one over cliffs halves its step about twenty times
_SETTLED_PX = 1e-3


@compiled_in_place
def _find_cells(
    positions: Array, first: float, step: float, size: int, reach: float, lows: Array, shares: Array
) -> None:
    """Find the node before each position along one axis, and the weight of the next. NaN stays in that weight."""
    last = max(size - 2.0, 0.0)
    for i in range(positions.size):
        along = (positions[i] - first) / step
        low = np.floor(along if along < last else last) if along > 0 else 0.0
        share = along - low
        lows[i] = low
        shares[i] = -reach if share < -reach else 1 + reach if share > 1 + reach else share


@compiled
def _bilinear(values: Array, rows: Array, cols: Array, lattice: Lattice, reach: float, out: Array) -> None:
    """Interpolate in batches. The cells are found first, since only that part can use vector instructions."""
    _, height, width = values.shape
    first_row, first_col, step = lattice
    tops = np.empty(_BATCH)
    lefts = np.empty(_BATCH)
    downs = np.empty(_BATCH)
    acrosses = np.empty(_BATCH)
    below = np.uintp(width if height > 1 else 0)
    beside = np.uintp(width > 1)
    for start in range(0, rows.size, _BATCH):
        _find_cells(rows[start : start + _BATCH], first_row, step, height, reach, tops, downs)
        _find_cells(cols[start : start + _BATCH], first_col, step, width, reach, lefts, acrosses)
        for layer in range(len(values)):
            flat = values[layer].ravel()
            found = out[layer, start : start + _BATCH]
            for i in range(found.size):
                at = np.uintp(np.intp(tops[i] * width + lefts[i]))
                across = acrosses[i]
                upper = flat[at] * (1 - across) + flat[at + beside] * across
                lower = flat[at + below] * (1 - across) + flat[at + below + beside] * across
                found[i] = upper * (1 - downs[i]) + lower * downs[i]


def _sampled(values: Array, positions: Positions | Sequence[Array], lattice: Lattice, reach: float) -> Array:
    """Return bilinear samples of values on a lattice. The slope at the edge goes on for `reach` nodes."""
    rows, cols = positions
    if np.shape(rows) != np.shape(cols):
        rows, cols = (along.copy() for along in np.broadcast_arrays(rows, cols))
    shape = np.shape(rows)
    dtype = np.float32 if values.dtype == np.float32 else float
    rows, cols = (np.require(along, float, ["C", "W"]).reshape(-1) for along in (rows, cols))
    layers = np.require(values, dtype, ["C", "W"]).reshape(-1, *values.shape[-2:])
    out = np.empty((len(layers), rows.size))
    _bilinear(layers, rows, cols, lattice, reach, out)
    return out.reshape(values.shape[:-2] + shape)


def interpolate(values: Array, positions: Positions | Sequence[Array], *, extend: bool = False) -> Array:
    """Return bilinear samples of (..., rows, cols) values. Outside, hold the edge or `extend` its slope."""
    return _sampled(values, positions, (0.0, 0.0, 1.0), np.inf if extend else 0.0)


@dataclass(frozen=True, eq=False)
class Linear:
    """An affine map: `matrix` (2 × 2) times (row, col), plus `offset`."""

    matrix: Array
    offset: Array

    @classmethod
    def shift(cls, rows: float, cols: float) -> Linear:
        return cls(np.eye(2), np.array([rows, cols], float))

    @classmethod
    def from_level(cls, factor: float) -> Linear:
        """Return the map from a pyramid level, reduced `factor` times, to full resolution."""
        return cls(np.eye(2) * factor, np.full(2, (factor - 1) / 2))

    def __call__(self, positions: Positions) -> Positions:
        rows, cols = positions
        return np.stack([a * rows + b * cols + c for (a, b), c in zip(self.matrix, self.offset, strict=True)])

    def __matmul__(self, first: Linear) -> Linear:
        return Linear(self.matrix @ first.matrix, self.matrix @ first.offset + self.offset)

    def inverse(self) -> Linear:
        matrix = np.linalg.inv(self.matrix)
        return Linear(matrix, -matrix @ self.offset)


@dataclass(frozen=True)
class Chained:
    """A transform that applies each of its steps in turn."""

    steps: tuple[Transform, ...]

    def __call__(self, positions: Positions) -> Positions:
        for step in self.steps:
            positions = step(positions)
        return positions

    def merged(self) -> Chained:
        """Return the same map, with each run of affine steps as one, and without those that do nothing."""
        steps: list[Transform] = []
        for step in self.steps:
            if steps and isinstance(step, Linear) and isinstance(last := steps[-1], Linear):
                steps[-1] = step @ last
            else:
                steps.append(step)
        return Chained(tuple(step for step in steps if Chained((step,)).whole_shift() != (0, 0)))

    def whole_shift(self) -> tuple[int, int] | None:
        """Return the shift in rows and columns, if there is at most one step and it moves by whole pixels."""
        step, *others = self.steps or (Linear.shift(0, 0),)
        if others or not isinstance(step, Linear) or (step.matrix != np.eye(2)).any() or (step.offset % 1).any():
            return None
        return int(step.offset[0]), int(step.offset[1])


@dataclass(frozen=True)
class Regrid:
    """The transform from one grid's positions to the same ground on another."""

    start: Grid
    end: Grid
    via: str | None = None  # a CRS on the way, if the datums are to be related through that

    def __call__(self, positions: Positions) -> Positions:
        return self.end.to_pixels(self.start.to_world(positions, self.via), self.via or self.start.crs)


@dataclass(frozen=True, eq=False)
class Field:
    """Displacements (2, rows, cols) at every `step`-th reference pixel, starting at pixel `origin`.

    The ground at reference position p lies at p + displacement(p) in the sensed image. Every model
    ends as one of these. It is bilinear between its nodes and levels off a few steps beyond them.
    """

    offsets: Array
    step: int
    origin: tuple[int, int] = (0, 0)

    @staticmethod
    def nodes(shape: Shape, step: int) -> Positions:
        """Return the positions of the nodes that cover an image of `shape`."""
        return Window(0, 0, *shape).nodes(step).positions() * step

    @classmethod
    def of(cls, transform: Transform, shape: Shape, step: int) -> Field:
        nodes = cls.nodes(shape, step)
        return cls((transform(nodes) - nodes).astype(np.float32), step)

    @classmethod
    def over(cls, window: Window, transform: Transform, step: int) -> Field:
        """Return a costly transform as a field, evaluated only at the nodes around a window."""
        nodes = window.nodes(step)
        positions = nodes.positions() * step
        return cls(transform(positions) - positions, step, nodes.finer(step).corner)

    def moved(self, offset: Positions) -> Field:
        """Return the same displacements, in positions that are greater by a whole `offset`."""
        return replace(self, origin=(self.origin[0] + int(offset[0]), self.origin[1] + int(offset[1])))

    @property
    def lattice(self) -> Lattice:
        return float(self.origin[0]), float(self.origin[1]), float(self.step)

    def displacement(self, positions: Positions | Sequence[Array]) -> Array:
        return _sampled(self.offsets, positions, self.lattice, _SLOPE_STEPS)

    def __call__(self, positions: Positions) -> Positions:
        return positions + self.displacement(positions)


@dataclass(frozen=True)
class InverseField:
    """The inverse of a field, by iteration: it takes a delivered image back to how it lay before."""

    field: Field

    def __call__(self, positions: Positions) -> Positions:
        start = positions
        for _ in range(12):
            start = positions - self.field.displacement(start)
        return start


def inverse_positions(targets: Positions, transform: Transform, window: Window) -> tuple[Positions, Array]:
    """Invert a transform that is valid on `window` at (2, n) targets; return positions and residual lengths."""
    known = window.lattice().reshape(2, -1)
    ends = transform(known)
    is_finite = np.isfinite(ends).all(axis=0)
    middle = ends[:, is_finite].mean(axis=1, keepdims=True)
    design = np.vstack([ends - middle, np.ones(ends.shape[1])])
    back = np.linalg.lstsq(design.T[is_finite], known.T[is_finite])[0].T
    found = back[:, :2] @ (targets - middle) + back[:, 2:]
    residuals = targets - transform(found)
    damping = np.ones(targets.shape[1])
    for _ in range(_MOST_STEPS):
        if not (active := np.flatnonzero(np.hypot(*residuals) > _SETTLED_PX)).size:
            break
        tried = found[:, active] + damping[active] * (back[:, :2] @ residuals[:, active])
        tried_residuals = targets[:, active] - transform(tried)
        is_nearer = np.hypot(*tried_residuals) < np.hypot(*residuals[:, active])
        found[:, active[is_nearer]] = tried[:, is_nearer]
        residuals[:, active[is_nearer]] = tried_residuals[:, is_nearer]
        damping[active[~is_nearer]] /= 2  # on a steep slope, a whole step overshoots
    return found, np.hypot(*residuals)
