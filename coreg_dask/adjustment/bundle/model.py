"""The functional model: where each scene shows a point of the ground, given the attitude corrections and the DTM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.attitude import AttitudeCorrection, patch_numbers
from coreg_dask.geometry import WGS84, Array, Field, Positions, ViewGeometry, Window, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.imaging.warp import Warped
from coreg_dask.tiepoints.rays import InputDem

REFERENCE = 0  # its index among the scenes
_UNKNOWN_METRES = 30.0  # the prior sigma of a tie's height around the current DTM
_STEPS = 8  # across a scene; its scale changes by a thousandth from one to the next, and evenly


@dataclass(frozen=True, eq=False)
class RayIntersections:
    """Where the two rays of each tie meet. The last axis counts the ties."""

    places: Positions  # in the delivered images
    parallax: Array  # (2, n) pixels per metre
    offsets: Array  # (2, n) left after the attitude corrections, at the height of the input DEM

    def residuals(self, dtm_correction: Array) -> Array:
        return self.offsets - self.parallax * dtm_correction


@dataclass(frozen=True)
class BundleModel:
    """The model but for its DTM correction, which goes by blocks.

    Where the views fix the heights, all of that is applied. Otherwise every scene keeps the relief displacement that
    the heights leave in the scenes that it follows, which is `followed` for each metre.
    """

    view_geometries: Sequence[ViewGeometry]
    attitudes: Sequence[AttitudeCorrection]
    dem: InputDem
    followed: Field | None

    @property
    def fixes_heights(self) -> bool:
        return self.followed is None

    def patch_numbers(self, places: Positions, heights: Array) -> Array:
        """Return the patch of each place. Their strips follow the reference's raw rows, and run on across the block."""
        reference = self.view_geometries[REFERENCE]
        centre = reference.window.centre[:, None]
        reach = min(reference.window.shape) / 4
        ahead, behind = (reference.to_raw(centre + side * reach * np.eye(2)) for side in (1, -1))
        level = places - centre + reference.relief_displacement(centre) * (heights - reference.height)
        return patch_numbers(reference.to_raw(centre) + (ahead - behind) / (2 * reach) @ level, reference.raw_shape)

    def intersections(
        self, ties: Array, first: int | None, second: int, dtm_correction: DtmCorrection
    ) -> RayIntersections:
        """Intersect the rays of two scenes' ties. `first` is None for control, which is seen from straight above."""
        start = ties["first"].T.astype(float)
        offsets = ties["offset"].T - self.attitudes[second](ties["second_raw"].T)
        parallax = self.view_geometries[second].relief_displacement(start)
        if first is None:
            return RayIntersections(start, parallax if self.fixes_heights else np.zeros_like(parallax), offsets)
        first_attitude = self.attitudes[first](ties["first_raw"].T)
        relief_shift = self.view_geometries[first].relief_displacement(start)
        offsets = offsets + first_attitude
        parallax = parallax - relief_shift
        # A pair with little parallax knows less of a tie's height than the current DTM does.
        above = dtm_correction.at(start - first_attitude)[0]
        gradient = tensors.times(ties["weights"].T, parallax)
        precision = (gradient * parallax).sum(axis=0) + _UNKNOWN_METRES**-2
        above += (gradient * (offsets - parallax * above)).sum(axis=0) / precision
        places = start - first_attitude - relief_shift * above
        if self.followed:
            unapplied = above - dtm_correction.at(places)[1]
            places += self.followed.displacement(start) * unapplied
        return RayIntersections(places, parallax, offsets + parallax * (ties["height"] - self.dem(places)))

    def field(self, scene: int, own_dem: InputDem, dtm_correction: DtmCorrection, window: Window, step: int) -> Field:
        """Return the field from the delivered ground in a window to the scene's plain orthoimage on `own_dem`."""
        view_geometry = self.view_geometries[scene]
        lattice = window.nodes(step)
        nodes = lattice.positions() * step
        found, applied = dtm_correction.at(nodes)
        relief_shift = view_geometry.relief_displacement(nodes)
        heights = self.dem(nodes)
        uncorrected = nodes + relief_shift * found
        if self.followed:
            uncorrected -= self.followed.displacement(nodes) * (found - applied)
        rays = uncorrected
        for _ in range(2):  # the raw row depends on the attitude correction too
            rays = uncorrected + self.attitudes[scene](view_geometry.raw_positions(rays, heights))
        offsets = own_dem.along_rays(rays, heights, relief_shift) - nodes
        return Field(offsets.astype(np.float32), step, lattice.finer(step).corner)


@dataclass(frozen=True)
class RawCorrection:
    """An attitude correction in raw pixels: from where the RPC of a scene's part puts a point to where it shows."""

    attitude: AttitudeCorrection
    matched: ViewGeometry  # of the part whose raw rows the attitude correction counts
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
        fields = (Field(np.nan_to_num(part), step) for part in (on_grid - raw, below - here, beside - here))
        return cls(attitude, matched, *fields)

    def __call__(self, raw: Positions) -> Positions:
        uncorrected = rays = self.to_grid(raw)
        for _ in range(2):  # the raw row depends on the attitude correction too
            rays = uncorrected + self.attitude(self.matched.to_raw(rays))
        down, across = rays - uncorrected
        return raw + self.per_row.displacement(raw) * down + self.per_col.displacement(raw) * across
