"""A date's pointing as a correction of its raw positions, which holds at any height."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.pointing import Pointing
from coreg_dask.geometry.arrays import Positions
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.sight import Sight
from coreg_dask.geometry.transforms import Field
from coreg_dask.imaging.warp import Warped

_STEPS = 8  # across a scene; its scale changes by a thousandth from one to the next, and evenly


@dataclass(frozen=True)
class Aim:
    """From where the RPC of one part of a scene has a point to where that part shows it."""

    pointing: Pointing
    matched: Sight  # of the part whose raw rows the pointing counts
    to_grid: Field
    per_row: Field  # how far a raw position moves for a row of the grid
    per_col: Field

    @classmethod
    def of(cls, pointing: Pointing, matched: Sight, view: Warped) -> Aim:
        drape, shape = view.drape, view.source.grid.shape
        assert drape
        step = max(shape) // _STEPS + 1
        raw = Field.nodes(shape, step)
        on_grid = drape.grid.to_pixels(drape.rpc.locate(raw, matched.height), WGS84)
        here, below, beside = (
            drape.at_height(on_grid + np.reshape(move, (2, 1, 1)), matched.height) for move in ((0, 0), (1, 0), (0, 1))
        )
        return cls(
            pointing,
            matched,
            *(Field(np.nan_to_num(part), step) for part in (on_grid - raw, below - here, beside - here)),
        )

    def __call__(self, raw: Positions) -> Positions:
        steady = rays = self.to_grid(raw)
        for _ in range(2):  # the raw row depends on the pointing too
            rays = steady + self.pointing(self.matched.to_raw(rays))
        down, across = rays - steady
        return raw + self.per_row.displacement(raw) * down + self.per_col.displacement(raw) * across
