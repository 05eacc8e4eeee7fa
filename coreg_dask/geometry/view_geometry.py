"""How one camera looks onto the job's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.window import Window

_STEPS = 8  # along the grid; the direction of view turns by a degree over a scene, and evenly
_RISE_METRES = 50.0  # a ray is straight over far more


@dataclass(frozen=True, eq=False)
class ViewGeometry:
    """`relief_shifts` is in pixels of the grid per metre. `to_raw` holds for ground at `height`."""

    relief_shifts: Field
    to_raw: Field
    height: float
    raw_shape: Shape

    @classmethod
    def of(cls, rpc: Rpc, raw_shape: Shape, grid: Grid, height: float) -> ViewGeometry:
        def to_raw(positions: Positions) -> Positions:
            return rpc.project(grid.to_world(positions, WGS84), height)

        def raised(positions: Positions) -> Positions:
            seen = rpc.project(grid.to_world(positions, WGS84), height + _RISE_METRES)
            moved = grid.to_pixels(rpc.locate(seen, height), WGS84) - positions
            return positions + np.nan_to_num(moved) / _RISE_METRES

        step = max(grid.shape) // _STEPS + 1
        return cls(Field.of(raised, grid.shape, step), Field.of(to_raw, grid.shape, step), height, raw_shape)

    def relief_displacement(self, positions: Positions) -> Array:
        """How far a point seems to move for each metre that it rises."""
        return self.relief_shifts.displacement(positions)

    def raw_positions(self, positions: Positions, heights: Array) -> Positions:
        return self.to_raw(positions + self.relief_displacement(positions) * (heights - self.height))

    def sees(self, positions: Positions) -> Array:
        """Roughly which of them lie in the scene."""
        return Window(0, 0, *self.raw_shape).holds(self.to_raw(positions))

    def from_above(self) -> ViewGeometry:
        """As a map sees the same place."""
        return replace(
            self, relief_shifts=replace(self.relief_shifts, offsets=np.zeros_like(self.relief_shifts.offsets))
        )
