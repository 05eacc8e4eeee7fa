"""Correct one scene's RPC against a map, an orthoimage or control points."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coreg_dask.errors import CoverageError, RegistrationError
from coreg_dask.fitting.bias import Bias, fit_bias
from coreg_dask.fitting.polynomial import DEGREES, term_count
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.views import Gray
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.control_points import ControlPoints
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.stages.alignment import Aligner
from coreg_dask.stages.map_matching import match_map
from coreg_dask.stages.map_reading import MapSegments
from coreg_dask.stages.map_windows import MapView
from coreg_dask.stages.orthos import common_grid, placed_scene
from coreg_dask.stages.previews import chip_at, to_bytes
from coreg_dask.stages.statistics import signal_weights_of
from coreg_dask.stages.terrain import camera_of
from coreg_dask.stages.window_matching import MapMatches
from coreg_dask.stages.workspace import Workspace

_LEAST_WINDOWS = 3
_AGREE_PX = 2.5
_MAP_ERROR_METRES = 2.0  # usual in a map that was traced from other imagery
_OVERLAY_SIDE, _OVERLAY_METRES = 400, 200  # at least; less ground would show too few features to judge by
_MOST_REFERENCE_POINTS = 5000
_ROUGH_PX, _WILD_PX = 2.0, 10.0
_DATUM_METRES = 10.0


def _scatter(figures: dict[str, Any]) -> float:
    return math.hypot(*(value or 0 for value in figures["precision_after_px"].values()))


def _overlay(view: MapView, refined: Rpc, bias: Bias, road_width: float) -> Array:
    """(image, map before, map after) around the best window."""
    kept = bias.points[bias.points.kept]
    factor = max(round(_OVERLAY_METRES / view.pixel_metres / _OVERLAY_SIDE), 1)
    before, after = (replace(view, rpc=rpc).coarser(factor) for rpc in (view.rpc, refined))
    window = chip_at(kept.sensed[:, kept.score.argmax()] / factor, before.image.grid.window, _OVERLAY_SIDE)
    layers = [to_bytes(before.image.read(window)[0])]
    for drawn in (before, after):
        ends = drawn.project(window).within(window).visible_edges(road_width / factor)[0]
        layers.append((255 * draw_segments(ends - window.origin, window.shape)[0]).astype(np.uint8))
    return np.stack(layers)


@dataclass(frozen=True)
class Georegistration:
    """Each `to_…` returns an Outcome that holds `rpc`, `points`, and their `residuals` and `lonlat`."""

    workspace: Workspace
    scene: Scene
    terrain: Terrain
    settings: Settings

    @property
    def rpc(self) -> Rpc:
        return camera_of(self.scene)

    def _fit(self, points: TiePoints, weights: Array | None, model: str) -> Bias:
        needed = term_count(DEGREES.get(model, 0))
        if points.kept.sum() < needed:
            raise RegistrationError(
                f"{points.kept.sum()} points cannot fix the {model} model; give more, or a simpler --model"
            )
        return fit_bias(points, weights, model, self.scene.image.grid.shape)

    def _outcome(self, bias: Bias, control: str, usual_metres: float = 0.0) -> Outcome:
        rpc = self.rpc
        refined = rpc.refitted(
            lambda lonlat, heights: bias.model(rpc.project(lonlat, heights)), self.scene.image.grid.window
        )
        metres = rpc.pixel_metres(self.scene.image.grid.window.centre)
        outcome = Outcome({"control": control, "points": bias.points.counts(), "pixel_metres": metres} | bias.figures)
        if (scatter := _scatter(bias.figures)) > max(_ROUGH_PX, usual_metres / metres):
            outcome.warnings.append(
                f"The control scatters by {scatter:.1f} px around the correction; check it and the heights."
            )
        outcome.put("rpc", refined)
        outcome.put("points", bias.points)
        outcome.arrays["residuals"] = bias.model.misses(bias.points)
        outcome.arrays["lonlat"] = self.terrain.intersect(rpc, bias.points.reference)[0]
        outcome.arrays["shape"] = np.array(self.scene.image.grid.shape)
        return outcome

    def to_map(self, segments: MapSegments) -> Outcome:
        image = Gray(self.scene.image, signal_weights_of(self.workspace, self.scene.image))
        method = self.settings.map_method
        metres = self.rpc.pixel_metres(image.grid.window.centre)
        view = MapView(image, self.rpc, self.terrain, segments, metres, self.settings.min_edge_length)
        matches = match_map(self.workspace, view, self.settings)
        bias = self._fit_windows(matches, metres)
        outcome = self._outcome(bias, "map", _MAP_ERROR_METRES)
        outcome.figures |= {"method": method, "features": segments.features} | matches.figures
        outcome.warnings += matches.warnings
        outcome.arrays["cv4"] = matches.cv4
        refined = outcome.get("rpc", Rpc)
        outcome.arrays["overlay"] = self.workspace.runner.call(
            "previews", _overlay, view, refined, bias, matches.road_width or 0.0
        )
        return outcome

    def _fit_windows(self, matches: MapMatches, pixel_metres: float) -> Bias:
        model = self.settings.bias_model
        if matches.points.kept.any():
            model = "shift" if model == "auto" and self.settings.map_method == "boolean" else model
            bias = self._fit(matches.points, matches.weights, model)
            # Agreement is judged under an affine, so that a shift asked of a drifting scene is not refused.
            loose = bias if model == "auto" else self._fit(matches.points, matches.weights, "auto")
            # A guessed width is a fifth off for many roads.
            tolerance = max(_AGREE_PX, _MAP_ERROR_METRES / pixel_metres, (matches.road_width or 0) / 5)
            agreeing = int((loose.points.kept & (matches.known_misses(loose) < tolerance)).sum())
            if agreeing >= max(min(_LEAST_WINDOWS, len(matches.points)), 0.3 * matches.points.kept.sum()):
                return bias
        raise RegistrationError(
            f"the windows of {', '.join(self.settings.map)} do not agree on its position; check the map and the heights"
        )

    def to_points(self, control: ControlPoints) -> Outcome:
        if not len(control.scenes):
            raise CoverageError(f"{control.path}: has no points for {self.scene.name}; check its scene column.")
        ground = self.terrain.heights(control.lonlat)
        heights = np.where(np.isnan(control.heights), ground, control.heights)
        points = TiePoints.of(self.rpc.project(control.lonlat, heights), control.positions, 1, 1)
        apart = np.median(np.abs(points.displacement).max(axis=0))
        if apart > self.settings.max_bias:
            raise RegistrationError(
                f"the points of {control.path} lie {apart:,.0f} px from where its RPC puts them; "
                "check their axes and CRS, or raise --max-bias"
            )
        outcome = self._outcome(self._fit(points, None, self.settings.bias_model), "points")
        outcome.arrays["lonlat"] = control.lonlat
        if (scatter := _scatter(outcome.figures)) > _WILD_PX:
            raise RegistrationError(
                f"the points of {control.path} disagree by {scatter:.0f} px; correct the wrong ones, or add more"
            )
        above = float(np.median(heights - ground))
        if self.settings.dem and self.scene.rpc and abs(above) > _DATUM_METRES:
            outcome.warnings.append(
                f"The heights in {control.path} lie {above:+.0f} m from the DEM's; they must be above the ellipsoid. "
                "Correct them, or leave them out."
            )
        if len(points) < _LEAST_WINDOWS:
            outcome.warnings.append(f"With only {len(points)} control points, a wrong one would go unnoticed.")
        return outcome

    def to_image(self, reference: Raster, decoded: Callable[[Raster], Raster]) -> Outcome:
        """Orthorectify with the given RPC, match to the orthoimage, and use the matches as control."""
        own = self.rpc.pixel_metres(self.scene.image.grid.window.centre)
        resolution = max(own, reference.grid.pixel_metres() or own)
        grid = common_grid(self.scene, self.rpc, self.terrain, Settings(resolution=resolution), self.settings.max_bias)
        sensed = placed_scene(self.scene, self.rpc, self.terrain, grid)
        aligner = Aligner(self.workspace, Warped.onto(decoded(reference), grid), Settings(clouds=self.settings.clouds))
        ties = aligner.align(sensed).get("points", TiePoints)
        ties = ties[(ties.status != Status.MASKED)]
        ties = ties[np.sort(np.random.default_rng(0).permutation(len(ties))[:_MOST_REFERENCE_POINTS])]
        predicted, seen = (self._in_image(grid.to_world(p, WGS84)) for p in (ties.reference, ties.sensed))
        points = replace(ties, reference=predicted, sensed=seen, size=ties.size * resolution / own)
        return self._outcome(self._fit(points, None, self.settings.bias_model), "image")

    def _in_image(self, lonlat: Array) -> Array:
        return self.rpc.project(lonlat, self.terrain.heights(lonlat))
