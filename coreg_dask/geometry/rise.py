"""A correction to the terrain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.transforms import interpolate
from coreg_dask.geometry.window import Window


@dataclass(frozen=True, eq=False)
class Rise:
    """Metres above the given heights, at every `step`-th pixel of the job's grid, from the node `origin` on.

    The dates agree on the terrain that was `found`. Their place on the map follows the one that is `applied`. The two
    differ where the views are too alike to be trusted with heights, and where the reference was delivered earlier.
    """

    found: Array
    applied: Array
    step: int
    origin: tuple[int, int] = (0, 0)
    is_from_control: bool = False  # whether `applied` follows the control alone, and no two dates have measured it

    @property
    def window(self) -> Window:
        """In nodes."""
        return Window(*self.origin, *self.found.shape)

    def cropped(self, nodes: Window) -> Rise:
        own = nodes.slices_in(self.window)
        return Rise(self.found[own], self.applied[own], self.step, (nodes.top, nodes.left))

    def nodes_of(self, positions: Positions) -> Positions:
        return (positions.T / self.step - self.origin).T

    def at(self, positions: Positions) -> Array:
        """Found, then applied."""
        return interpolate(np.stack([self.found, self.applied]), self.nodes_of(positions))
