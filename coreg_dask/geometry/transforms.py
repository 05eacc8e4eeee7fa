"""Smooth maps from the positions of one image to those of another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.jit import compiled

Transform = Callable[[Positions], Positions]
_SLOPE_STEPS = 4  # covers a tile's halo, without letting a slope run on over empty ground


@compiled
def _cell(along: float, size: int, extend: bool) -> tuple[int, int, float]:
    """The two nodes to interpolate between, and the share of the second. NaN stays in the share."""
    low = int(min(along, max(size - 2.0, 0.0))) if along > 0 else 0
    share = along - low
    if not extend:
        share = 0.0 if share < 0 else 1.0 if share > 1 else share
    return low, min(low + 1, size - 1), share


@compiled
def _bilinear(values: Array, rows: Array, cols: Array, extend: bool, out: Array) -> None:
    for i in range(rows.size):
        top, bottom, down = _cell(rows[i], values.shape[1], extend)
        left, right, across = _cell(cols[i], values.shape[2], extend)
        for layer in range(len(values)):
            upper = values[layer, top, left] * (1 - across) + values[layer, top, right] * across
            lower = values[layer, bottom, left] * (1 - across) + values[layer, bottom, right] * across
            out[layer, i] = upper * (1 - down) + lower * down


def interpolate(values: Array, positions: Positions | Sequence[Array], *, extend: bool = False) -> Array:
    """Bilinear samples of (..., rows, cols) values. Outside, hold the edge or `extend` its slope."""
    shape = np.broadcast_shapes(*map(np.shape, positions))
    rows, cols = (np.array(np.broadcast_to(along, shape), float, order="C").reshape(-1) for along in positions)
    layers = np.require(values, np.float32 if values.dtype == np.float32 else float, ["C", "W"]).reshape(
        -1, *values.shape[-2:]
    )
    out = np.empty((len(layers), rows.size))
    _bilinear(layers, rows, cols, extend, out)
    return out.reshape(values.shape[:-2] + shape)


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
        """From a pyramid level, reduced `factor` times, to full resolution."""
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
    """Each step in turn."""

    steps: tuple[Transform, ...]

    def __call__(self, positions: Positions) -> Positions:
        for step in self.steps:
            positions = step(positions)
        return positions


@dataclass(frozen=True)
class Regrid:
    """From one grid's positions to the same ground on another."""

    start: Grid
    end: Grid

    def __call__(self, positions: Positions) -> Positions:
        return self.end.to_pixels(self.start.to_world(positions), self.start.crs)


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
        """Positions of the nodes that cover an image of `shape`."""
        return np.indices([max(-(-(size - 1) // step), 1) + 1 for size in shape], float) * step

    @classmethod
    def of(cls, transform: Transform, shape: Shape, step: int) -> Field:
        nodes = cls.nodes(shape, step)
        return cls((transform(nodes) - nodes).astype(np.float32), step)

    def displacement(self, positions: Positions | Sequence[Array]) -> Array:
        nodes = [
            np.clip((along - start) / self.step, -_SLOPE_STEPS, size - 1 + _SLOPE_STEPS)
            for along, start, size in zip(positions, self.origin, self.offsets.shape[1:], strict=True)
        ]
        return interpolate(self.offsets, nodes, extend=True)

    def __call__(self, positions: Positions) -> Positions:
        return positions + self.displacement(positions)


@dataclass(frozen=True)
class Undone:
    """The inverse of a field, by iteration: it takes a delivered image back to how it lay before."""

    field: Field

    def __call__(self, positions: Positions) -> Positions:
        start = positions
        for _ in range(12):
            start = positions - self.field.displacement(start)
        return start
