"""A scene as it is delivered: its outline on the grid, and for a raw one its adjusted camera and ground points."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from coreg_dask.block.placement import Placed
from coreg_dask.control.camera import Camera
from coreg_dask.fitting.polynomial import fit_polynomial
from coreg_dask.geometry import (
    WGS84,
    Array,
    Field,
    InverseField,
    Positions,
    Rpc,
    TiePoints,
    Uncertainty,
    Window,
    rms_length,
)
from coreg_dask.imaging.terrain import DtmCorrection

_LATTICE_PX = 32  # an extent starts on the lattice that the resampler evaluates its positions on
_MARGIN_PX = 2  # the outline is straight between its points, and the ground is not
_SAMPLES = 100  # along a side; so many rows average the jitter
_LEAST_SAMPLES = 20
_COVERED = 0.9  # of a scene's rows and columns; over less, a cubic would be extrapolated
_POINT_CELLS = 16  # along a side, with one tie point in each. GDAL's thin-plate spline slows with their cube.


@dataclass(frozen=True, eq=False)
class GroundPoints:
    """Points on the ground, with their heights above the ellipsoid and their positions in a raw scene."""

    lonlat: Array
    heights: Array
    positions: Positions


@dataclass(frozen=True, eq=False)
class DeliveredGeometry:
    """Where a scene lies once it is corrected. `extent` is a window of the grid that holds all of it."""

    outline: Positions
    extent: Window
    inherited_px: float | None = None  # the usual error there of the reference's place on its control
    control: Positions = field(default_factory=lambda: np.empty((2, 0)))  # where that lies on the grid
    rpc: Rpc | None = None  # with all of the adjustment that it can hold
    beyond_rpc_px: float | None = None  # the RMS of the rest
    tie_points: GroundPoints | None = None
    control_points: GroundPoints | None = None


@dataclass(frozen=True, eq=False)
class Corrected:
    """A scene on the grid, with its correction and that of the heights under it."""

    placed: Placed
    field: Field | None
    dtm_correction: DtmCorrection | None

    def ground_points(self, places: Positions) -> GroundPoints:
        """Return those of the places on the grid that the raw scene shows, as the delivered image has them."""
        drape = self.placed.drape
        positions = drape(self.field(places) if self.field else places)
        is_seen = self.placed.image.source.grid.window.holds(positions)
        lonlat = drape.grid.to_world(places[:, is_seen], WGS84)
        heights = drape.terrain.heights(lonlat)
        if self.dtm_correction:
            heights += self.dtm_correction.at(places[:, is_seen])[1]
        return GroundPoints(lonlat, heights, positions[:, is_seen])

    def refined_rpc(self) -> tuple[Rpc, float]:
        """Return the RPC that comes nearest to the delivered image on its terrain, and the RMS that it leaves."""
        rpc = self.placed.drape.rpc
        raw = self.placed.image.source.grid.window
        if self.field is None:
            return rpc, 0.0
        ground = self.ground_points(self.placed.window.lattice(_SAMPLES).reshape(2, -1))
        if len(ground.heights) < _LEAST_SAMPLES:
            return rpc, 0.0
        points = TiePoints.of(rpc.project(ground.lonlat, ground.heights), ground.positions, 1, 1)
        is_covered = (np.ptp(ground.positions, axis=1) >= _COVERED * np.array(raw.shape)).all()
        bias = fit_polynomial(points, 3 if is_covered else 1)
        refined = rpc.refitted(lambda lonlat, heights: bias(rpc.project(lonlat, heights)), raw)
        return refined, rms_length(refined.project(ground.lonlat, ground.heights) - ground.positions)

    def spread_tie_points(self, points: TiePoints) -> GroundPoints:
        """Return the best of the kept points in each cell of a coarse lattice."""
        best_first = points[points.kept][np.argsort(-points.score[points.kept], kind="stable")].reference
        cells = best_first // (max(self.placed.window.shape) / _POINT_CELLS)
        return self.ground_points(best_first[:, np.unique(cells, axis=1, return_index=True)[1]])

    def control_points(self, camera: Camera) -> GroundPoints:
        heights = camera.heights_on(self.placed.drape.terrain)
        chosen = np.flatnonzero(camera.points.kept)
        chosen = chosen[:: len(chosen) // _POINT_CELLS**2 + 1]
        return GroundPoints(camera.lonlat[:, chosen], heights[chosen], camera.points.sensed[:, chosen])


def delivered_geometry(
    scene: Corrected,
    outline: Positions,
    ms_factor: int,
    camera: Camera | None,
    ties: TiePoints | None,
    on_the_map: Uncertainty | None,
) -> DeliveredGeometry:
    """Describe a scene from its `outline` before the correction. One with a `camera` or an RPC has a drape."""
    outline = InverseField(scene.field)(outline) if scene.field else outline
    extent = Window.around(outline).grown(_MARGIN_PX).anchored(math.lcm(_LATTICE_PX, ms_factor))
    inherited = float(np.median(on_the_map.at(Window.around(outline).lattice()))) if on_the_map else None
    if scene.placed.image.drape is None:
        return DeliveredGeometry(outline, extent, inherited)
    control = scene.control_points(camera) if camera else None
    places = scene.placed.image.grid.to_pixels(control.lonlat, WGS84) if control else np.empty((2, 0))
    spread = scene.spread_tie_points(ties) if ties else None
    return DeliveredGeometry(outline, extent, inherited, places, *scene.refined_rpc(), spread, control)
