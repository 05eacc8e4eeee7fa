"""Correct one scene's RPC against a map, an orthoimage or control points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.coregistration.coarse_search import no_agreement
from coreg_dask.coregistration.observing import observe
from coreg_dask.coregistration.reference import prepare_reference
from coreg_dask.coregistration.refinement import fit_field
from coreg_dask.coregistration.statistics import signal_weights_of
from coreg_dask.errors import CoverageError, RegistrationError
from coreg_dask.execution.plans import called
from coreg_dask.execution.workspace import Workspace
from coreg_dask.fitting.bias import Bias, fit_bias, scatter_of
from coreg_dask.fitting.polynomial import DEGREES, term_count
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.map_matching import match_map
from coreg_dask.georegistration.map_windows import MapView
from coreg_dask.georegistration.window_matching import MapMatches
from coreg_dask.imaging.chips import chip_at, to_bytes
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.views import Gray
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.io.tables.rows import left_out
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings
from coreg_dask.site.footprints import camera_of
from coreg_dask.site.grid import common_grid
from coreg_dask.site.map_reading import MapSegments
from coreg_dask.site.placement import PlacedScene

_LEAST_WINDOWS = 3  # of two that disagree, the wrong one cannot be told
_AGREE_PX = 2.5  # twice what the windows of an exact map miss by
_MAP_ERROR_METRES = 2.0  # usual in a map that was traced from other imagery
_OVERLAY_SIDE, _OVERLAY_METRES = 400, 200  # at least; less ground would show too few features to judge by
_MOST_REFERENCE_POINTS = 5000  # far more than a bias needs, and few enough for a quick robust fit
_ROUGH_PX, _WILD_PX = 2.0, 10.0  # points are picked to a pixel; ten are a blunder, not scatter
_DATUM_METRES = 10.0  # more than a DEM is usually off, and less than the geoid in most places
# Of a raw scene: a tenth in scale, or 6°. A satellite's attitude is known a thousand times better.
_MOST_DISTORTION = 0.1
_MOST_PROJECTED_DISTORTION = 0.5  # a map-projected one may have been placed by hand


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
    """One scene over its terrain. Each `to_…` takes another kind of control."""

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

    def _check_plausible(self, bias: Bias) -> None:
        places = bias.points.reference[:, bias.points.kept]
        steps = np.stack([bias.model(places + step[:, None]) - bias.model(places) for step in np.eye(2)]).T
        most = _MOST_DISTORTION if self.scene.rpc else _MOST_PROJECTED_DISTORTION
        if np.linalg.norm(steps - np.eye(2), 2, axis=(1, 2)).max() > most:
            effect = "mirror" if (np.linalg.det(steps) < 0).any() else "turn or stretch"
            raise RegistrationError(
                f"the control would {effect} it, which no pointing error can; "
                "check that columns and rows, or x and y, are not swapped, and that it is this image's"
            )

    def _camera(self, bias: Bias, control: str, usual_metres: float = 0.0) -> Camera:
        self._check_plausible(bias)
        rpc, window, warnings = self.rpc, self.scene.image.grid.window, []
        metres = rpc.pixel_metres(window.centre)
        if (scatter := scatter_of(bias.figures) or 0) > max(_ROUGH_PX, usual_metres / metres):
            warnings.append(
                f"The control scatters by {scatter:.1f} px around the correction; check it and the heights."
            )
        return Camera(
            rpc=rpc.refitted(lambda lonlat, heights: bias.model(rpc.project(lonlat, heights)), window),
            shape=window.shape,
            points=bias.points,
            residuals=bias.model.misses(bias.points),
            lonlat=self.terrain.intersect(rpc, bias.points.reference)[0],
            figures={"control": control, "points": bias.points.counts(), "pixel_metres": metres} | bias.figures,
            warnings=warnings,
        )

    async def to_map(self, segments: MapSegments) -> Camera:
        matched = self.scene.as_matched(self.scene.image)
        image = Gray(matched, await signal_weights_of(matched))
        metres = self.rpc.pixel_metres(image.grid.window.centre)
        view = MapView(image, self.rpc, self.terrain, segments, metres, self.settings.min_edge_length)
        matches = await match_map(view, self.settings)
        bias = self._fit_windows(matches, metres)
        camera = self._camera(bias, "map", _MAP_ERROR_METRES)
        return replace(
            camera,
            figures=camera.figures
            | {"method": self.settings.map_method, "features": segments.features}
            | matches.figures,
            warnings=[*camera.warnings, *matches.warnings],
            cv4=matches.cv4,
            overlay=await called("previews", _overlay, view, camera.rpc, bias, matches.road_width or 0.0),
        )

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

    def to_points(self, control: ControlPoints) -> Camera:
        control = control.of_scene(self.scene.name)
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
        camera = self._camera(self._fit(points, None, self.settings.bias_model), "points")
        if (scatter := scatter_of(camera.figures) or 0) > _WILD_PX:
            raise RegistrationError(
                f"the points of {control.path} disagree by {scatter:.0f} px; correct the wrong ones, or add more"
            )
        above, warnings = float(np.median(heights - ground)), list(camera.warnings)
        if self.settings.dem and self.scene.rpc and abs(above) > _DATUM_METRES:
            warnings.append(
                f"The heights in {control.path} lie {above:+.0f} m from the DEM's; check the datum of both. "
                "State theirs in the column's heading, or leave them out."
            )
        misses = zip(control.rows, np.hypot(*camera.residuals), camera.points.kept, strict=True)
        outliers = (f"{row}, {miss:.1f} px off" for row, miss, is_kept in misses if not is_kept)
        warnings += left_out(control.path, outliers, "the other points disagree")
        if len(points) < _LEAST_WINDOWS:
            warnings.append(f"With only {len(points)} control points, a wrong one would go unnoticed.")
        return replace(camera, lonlat=control.lonlat, warnings=warnings)

    async def to_image(self, workspace: Workspace, orthoimage: Raster) -> Camera:
        """Orthorectify with the given RPC, match to the orthoimage, and use the matches as control."""
        own, settings = self.rpc.pixel_metres(self.scene.image.grid.window.centre), Settings()
        resolution = max(own, orthoimage.grid.pixel_metres() or own)
        grid = common_grid(self.scene, self.rpc, self.terrain, Settings(resolution=resolution), self.settings.max_bias)
        (sensed,) = PlacedScene.by_camera(self.scene, self.rpc, self.terrain, grid).matched
        reference = await prepare_reference(workspace, Warped.onto(orthoimage, grid), [sensed.footprint], settings)
        observed = await observe(workspace, reference, sensed, Settings(clouds=self.settings.clouds))
        smooth = await fit_field(
            observed.cells, observed.region.shape
        )  # to know which matches their neighbours outvote
        if smooth is None:
            raise no_agreement(observed.reach)
        ties = observed.with_cloud_points(smooth.cells.points).moved(observed.region.origin)
        ties = ties[(ties.status != Status.MASKED)]
        ties = ties[np.sort(np.random.default_rng(0).permutation(len(ties))[:_MOST_REFERENCE_POINTS])]
        predicted, seen = (self._in_image(grid.to_world(p, WGS84)) for p in (ties.reference, ties.sensed))
        points = replace(ties, reference=predicted, sensed=seen, size=ties.size * resolution / own)
        return self._camera(self._fit(points, None, self.settings.bias_model), "image")

    def _in_image(self, lonlat: Array) -> Array:
        return self.rpc.project(lonlat, self.terrain.heights(lonlat))
