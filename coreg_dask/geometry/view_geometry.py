"""The view geometry of one camera over the job's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.window import Window

_STEPS = 8  # along a scene; the direction of view turns by a degree over a scene, and evenly
_HEIGHT_STEP_METRES = 50.0  # a ray is straight over far more


@dataclass(frozen=True, eq=False)
class ViewGeometry:
    """A camera's relief displacement in grid pixels per metre, and its projection `to_raw` of ground at `height`."""

    relief_shifts: Field
    to_raw: Field
    height: float
    raw_shape: Shape

    @classmethod
    def of(cls, rpc: Rpc, raw_shape: Shape, grid: Grid, height: float, window: Window) -> ViewGeometry:
        """Return the geometry over a `window` of the grid. An RPC means nothing far from its scene."""

        def to_raw(positions: Positions) -> Positions:
            return rpc.project(grid.to_world(positions, WGS84), height)

        def displaced(positions: Positions) -> Positions:
            seen = rpc.project(grid.to_world(positions, WGS84), height + _HEIGHT_STEP_METRES)
            moved = grid.to_pixels(rpc.locate(seen, height), WGS84) - positions
            return positions + np.nan_to_num(moved) / _HEIGHT_STEP_METRES

        step = max(window.shape) // _STEPS + 1
        return cls(Field.over(window, displaced, step), Field.over(window, to_raw, step), height, raw_shape)

    @property
    def window(self) -> Window:
        """The part of the grid over which it was evaluated."""
        rows, cols = (np.array(self.to_raw.offsets.shape[1:]) - 1) * self.to_raw.step + 1
        return Window(*self.to_raw.origin, int(rows), int(cols))

    def relief_displacement(self, positions: Positions) -> Array:
        """Return how many pixels a point is displaced for each metre of height."""
        return self.relief_shifts.displacement(positions)

    def raw_positions(self, positions: Positions, heights: Array) -> Positions:
        return self.to_raw(positions + self.relief_displacement(positions) * (heights - self.height))

    def sees(self, positions: Positions) -> Array:
        """Return roughly which of the positions lie in the scene."""
        return Window(0, 0, *self.raw_shape).holds(self.to_raw(positions)) & self.window.holds(positions)

    def from_above(self) -> ViewGeometry:
        """Return the geometry of a map of the same place, which has no relief displacement."""
        vertical = replace(self.relief_shifts, offsets=np.zeros_like(self.relief_shifts.offsets))
        return replace(self, relief_shifts=vertical)
