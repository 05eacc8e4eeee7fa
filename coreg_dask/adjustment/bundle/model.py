"""Where a piece of ground shows on each date, given the pointings and the terrain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.geometry import WGS84, Array, Field, Positions, ViewGeometry, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.imaging.warp import Warped
from coreg_dask.tiepoints.rays import InputDem

REFERENCE = 0  # its index among the dates
_UNKNOWN_METRES = 30.0  # how far a tie may lie from the terrain so far, before its own parallax is asked
_STEPS = 8  # across a scene; its scale changes by a thousandth from one to the next, and evenly


@dataclass(frozen=True, eq=False)
class RayIntersections:
    """Where the two rays of each tie meet. The last axis counts the ties."""

    places: Positions  # in the delivered images
    parallax: Array  # (2, n) pixels per metre
    offsets: Array  # (2, n) that the pointings leave, over the given heights there

    def residuals(self, dtm_correction: Array) -> Array:
        return self.offsets - self.parallax * dtm_correction


@dataclass(frozen=True)
class BundleModel:
    """All but the terrain's rise, which goes in blocks. With `fixes_heights`, all that is found of it is applied."""

    view_geometries: Sequence[ViewGeometry]
    attitudes: Sequence[AttitudeCorrection]
    dem: InputDem
    fixes_heights: bool

    def intersections(
        self, ties: Array, first: int | None, second: int, dtm_correction: DtmCorrection
    ) -> RayIntersections:
        """Of the ties between two dates. `first` is None for control, which is seen from straight above."""
        start = ties["first"].T.astype(float)
        offsets = ties["offset"].T - self.attitudes[second](ties["second_raw"].T)
        parallax = self.view_geometries[second].relief_displacement(start)
        if first is None:
            return RayIntersections(start, parallax if self.fixes_heights else np.zeros_like(parallax), offsets)
        own = self.attitudes[first](ties["first_raw"].T)
        relief_shift = self.view_geometries[first].relief_displacement(start)
        offsets = offsets + own
        parallax = parallax - relief_shift
        # A link with little parallax knows less of a tie's height than the terrain so far does.
        above = dtm_correction.at(start - own)[0]
        gradient = tensors.times(ties["weights"].T, parallax)
        above += (gradient * (offsets - parallax * above)).sum(axis=0) / (
            (gradient * parallax).sum(axis=0) + _UNKNOWN_METRES**-2
        )
        places = start - own - relief_shift * above
        if not self.fixes_heights:
            places += self.view_geometries[REFERENCE].relief_displacement(start) * (
                above - dtm_correction.at(places)[1]
            )
        return RayIntersections(places, parallax, offsets + parallax * (ties["height"] - self.dem(places)))

    def field(self, scene: int, dtm_correction: DtmCorrection, step: int) -> Field:
        """From the delivered ground to the date's plain ortho on the given heights."""
        view_geometry = self.view_geometries[scene]
        nodes = Field.nodes(self.dem.grid.shape, step)
        found, applied = dtm_correction.at(nodes)
        relief_shift = view_geometry.relief_displacement(nodes)
        heights = self.dem(nodes)
        steady = rays = (
            nodes
            + relief_shift * found
            - self.view_geometries[REFERENCE].relief_displacement(nodes) * (found - applied)
        )
        for _ in range(2):  # the raw row depends on the pointing too
            rays = steady + self.attitudes[scene](view_geometry.raw_positions(rays, heights))
        return Field((self.dem.along_rays(rays, heights, relief_shift) - nodes).astype(np.float32), step)


@dataclass(frozen=True)
class RawCorrection:
    """From where the RPC of one part of a scene has a point to where that part shows it."""

    attitude: AttitudeCorrection
    matched: ViewGeometry  # of the part whose raw rows the pointing counts
    to_grid: Field
    per_row: Field  # how far a raw position moves for a row of the grid
    per_col: Field

    @classmethod
    def of(cls, attitude: AttitudeCorrection, matched: ViewGeometry, view: Warped) -> RawCorrection:
        drape = view.drape
        shape = view.source.grid.shape
        assert drape
        step = max(shape) // _STEPS + 1
        raw = Field.nodes(shape, step)
        on_grid = drape.grid.to_pixels(drape.rpc.locate(raw, matched.height), WGS84)
        here, below, beside = (
            drape.at_height(on_grid + np.reshape(move, (2, 1, 1)), matched.height) for move in ((0, 0), (1, 0), (0, 1))
        )
        return cls(
            attitude,
            matched,
            *(Field(np.nan_to_num(part), step) for part in (on_grid - raw, below - here, beside - here)),
        )

    def __call__(self, raw: Positions) -> Positions:
        steady = rays = self.to_grid(raw)
        for _ in range(2):  # the raw row depends on the pointing too
            rays = steady + self.attitude(self.matched.to_raw(rays))
        down, across = rays - steady
        return raw + self.per_row.displacement(raw) * down + self.per_col.displacement(raw) * across
