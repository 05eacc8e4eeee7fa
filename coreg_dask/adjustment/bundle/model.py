"""Where a piece of ground shows on each date, given the pointings and the terrain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.attitude import Pointing
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.view_geometry import Sight
from coreg_dask.imaging.terrain import Rise
from coreg_dask.imaging.warp import Warped
from coreg_dask.tiepoints.rays import GivenHeights

REFERENCE = 0  # its index among the dates
_UNKNOWN_METRES = 30.0  # how far a tie may lie from the terrain so far, before its own parallax is asked
_STEPS = 8  # across a scene; its scale changes by a thousandth from one to the next, and evenly


@dataclass(frozen=True, eq=False)
class Meetings:
    """Where the two rays of each tie meet. The last axis counts the ties."""

    places: Positions  # in the delivered images
    parallax: Array  # (2, n) pixels per metre
    offsets: Array  # (2, n) that the pointings leave, over the given heights there

    def misses(self, rise: Array) -> Array:
        return self.offsets - self.parallax * rise


@dataclass(frozen=True)
class PhysicalModel:
    """All but the terrain's rise, which goes in blocks. With `fixes_heights`, all that is found of it is applied."""

    sights: Sequence[Sight]
    pointings: Sequence[Pointing]
    given: GivenHeights
    fixes_heights: bool

    def meetings(self, ties: Array, first: int | None, second: int, rise: Rise) -> Meetings:
        """Of the ties between two dates. `first` is None for control, which is seen from straight above."""
        start = ties["first"].T.astype(float)
        offsets = ties["offset"].T - self.pointings[second](ties["second_raw"].T)
        parallax = self.sights[second].lean(start)
        if first is None:
            return Meetings(start, parallax if self.fixes_heights else np.zeros_like(parallax), offsets)
        own, lean = self.pointings[first](ties["first_raw"].T), self.sights[first].lean(start)
        offsets, parallax = offsets + own, parallax - lean
        # A link with little parallax knows less of a tie's height than the terrain so far does.
        above, pull = rise.at(start - own)[0], tensors.times(ties["weights"].T, parallax)
        above += (pull * (offsets - parallax * above)).sum(axis=0) / (
            (pull * parallax).sum(axis=0) + _UNKNOWN_METRES**-2
        )
        places = start - own - lean * above
        if not self.fixes_heights:
            places += self.sights[REFERENCE].lean(start) * (above - rise.at(places)[1])
        return Meetings(places, parallax, offsets + parallax * (ties["height"] - self.given(places)))

    def field(self, date: int, rise: Rise, step: int) -> Field:
        """From the delivered ground to the date's plain ortho on the given heights."""
        sight, nodes = self.sights[date], Field.nodes(self.given.grid.shape, step)
        (found, applied), lean, heights = rise.at(nodes), sight.lean(nodes), self.given(nodes)
        steady = rays = nodes + lean * found - self.sights[REFERENCE].lean(nodes) * (found - applied)
        for _ in range(2):  # the raw row depends on the pointing too
            rays = steady + self.pointings[date](sight.raw_positions(rays, heights))
        return Field((self.given.along_rays(rays, heights, lean) - nodes).astype(np.float32), step)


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
