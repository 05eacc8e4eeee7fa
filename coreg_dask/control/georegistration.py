"""Correct one scene's RPC against a map, an orthoimage or control points."""

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.block.footprints import camera_of
from coreg_dask.block.grid import common_grid, crs_of_result
from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed, PlacedScene
from coreg_dask.control.camera import Camera
from coreg_dask.control.map_control import MAP_ERROR_METRES, fit_to_map
from coreg_dask.control.map_windows import MapView
from coreg_dask.control.point_control import check_scatter, error_of, fit_to_points, in_metres, reconciled
from coreg_dask.errors import CoverageError, RegistrationError
from coreg_dask.fitting.polynomial import Bias, fit_bias, scatter_of
from coreg_dask.geometry import WGS84, Array, Regrid, Rpc, Status, TiePoints, Window
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.height_units import Expected
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import chip_at, to_bytes
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.io.tables.point_tables import left_out
from coreg_dask.parallel.passes import run_task
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import CloudMode, Settings
from coreg_dask.tiepoints.coarse_search import no_agreement
from coreg_dask.tiepoints.methods.stereo import match_the_rest
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.observing import observe, prepare_reference
from coreg_dask.tiepoints.rays import InputDem
from coreg_dask.tiepoints.refinement import fit_field
from coreg_dask.tiepoints.statistics import matched_band
from coreg_dask.tiepoints.stereo_pass import Stereo

_LEAST_POINTS = 3  # of two that disagree, the wrong one cannot be told
# The overlay's least size; less ground would show too few features to judge by
_OVERLAY_SIDE = 400
_OVERLAY_METRES = 200
_MOST_REFERENCE_POINTS = 5000  # far more than a bias needs, and few enough for a quick robust fit
_ORTHOIMAGE_PX = 0.3  # of its own; what matching another sensor or day leaves, however many points there are
_ROUGH_PX = 2.0  # points are picked to a pixel
# Control on the ground checks the terrain if there is enough of it. Between its points the terrain is worse.
_CHECKING_POINTS = 5
_BETWEEN_POINTS = 1.5
_LEAST_SIGMA_METRES = 0.5
_MAD_TO_SIGMA = 1.4826  # for normal errors
# Of a raw scene: a tenth in scale, or 6°. A satellite's attitude is known a thousand times better.
_MOST_DISTORTION = 0.1
_MOST_PROJECTED_DISTORTION = 0.5  # a map-projected one may have been placed by hand


@dataclass(frozen=True)
class ImageControl:
    """An orthoimage as control for a scene `placed` by its camera. A raw scene is matched to it as a stereo pair."""

    orthoimage: Raster
    placed: Placed
    is_raw: bool
    clouds: CloudMode
    via: str | None = None  # the CRS of the result, if the scene's grid has another

    @property
    def _stereo(self) -> Stereo:
        view_geometry = self.placed.view_geometry()
        return Stereo(view_geometry.from_above(), view_geometry, InputDem.under(self.placed.drape))

    @property
    def _on_grid(self) -> Warped:
        grid = self.placed.image.grid
        return Warped(self.orthoimage, grid, (Regrid(grid, self.orthoimage.grid, self.via),))

    def observe(self, workspace: Workspace) -> Observations:
        window = self.placed.surroundings if self.placed.is_whole else None
        reference = prepare_reference(workspace, self._on_grid, [self.placed.footprint], Settings(), window=window)
        stereo = self._stereo if self.is_raw else None
        return observe(workspace, reference, self.placed, Settings(clouds=self.clouds), stereo=stereo)

    def observe_all(self, workspace: Workspace) -> Observations:
        """Match a raw scene in every block, even in those that a large one's bias does not need."""
        return match_the_rest(self.observe(workspace), (self._on_grid, self.placed.image), self._stereo)

    def points(self, workspace: Workspace) -> TiePoints:
        """Return the matches on the scene's grid. Those that are kept are ground points, as far as can be told."""
        observed = self.observe(workspace)
        cells = observed.cells
        if cells.is_off_terrain is not None:
            cells = cells.on_the_ground()
        elif smooth := fit_field(cells, observed.region.shape):  # to know which their neighbours outvote
            cells = smooth.cells
        else:
            raise no_agreement(observed.reach)
        points = observed.with_cloud_points(cells.points).moved(observed.region.origin)
        return points[points.status != Status.MASKED]


def _overlay(view: MapView, refined: Rpc, bias: Bias, road_width: float) -> Array:
    """Draw (image, map before, map after) around the best window."""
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

    @property
    def _relief_shift(self) -> Array:
        return self.rpc.relief_displacement(self.scene.image.grid.window.centre)

    def _height_errors(self, bias: Bias) -> Array:
        """Return the DEM's errors, from the residuals of draped control along the relief displacement."""
        if not self.scene.rpc:
            return np.empty(0)
        residuals = bias.model.residuals(bias.points[bias.points.kept])
        return self._relief_shift @ residuals / (self._relief_shift @ self._relief_shift + 1e-12)

    def _check_plausible(self, bias: Bias) -> None:
        places = bias.points.reference[:, bias.points.kept]
        jacobians = np.stack([bias.model(places + step[:, None]) - bias.model(places) for step in np.eye(2)]).T
        most = _MOST_DISTORTION if self.scene.rpc else _MOST_PROJECTED_DISTORTION
        if np.linalg.norm(jacobians - np.eye(2), 2, axis=(1, 2)).max() > most:
            effect = "mirror" if (np.linalg.det(jacobians) < 0).any() else "turn or stretch"
            raise RegistrationError(
                f"the control would {effect} it, which no attitude error can; "
                "check that columns and rows, or x and y, are not swapped, and that it is this image's"
            )

    def _camera(
        self, bias: Bias, control: str, error_px: float, height_errors: Array, usual_metres: float = 0.0
    ) -> Camera:
        self._check_plausible(bias)
        rpc = self.rpc
        window = self.scene.image.grid.window
        warnings = []
        metres = rpc.pixel_metres(window.centre)
        if (scatter := scatter_of(bias.metrics) or 0) > max(_ROUGH_PX, usual_metres / metres):
            warnings.append(
                f"The control scatters by {scatter:.1f} px around the correction; check it and the heights."
            )
        sigma = self.terrain.sigma_metres
        if len(height_errors) >= _CHECKING_POINTS:
            seen = _BETWEEN_POINTS * float(np.sqrt(np.mean(np.square(height_errors))))
            # A few wild ones are on roofs, but most of them show a terrain that is worse than its kind.
            most = max(sigma, _MAD_TO_SIGMA * float(np.median(np.abs(height_errors))))
            sigma = min(most, max(seen, _LEAST_SIGMA_METRES))
        camera = Camera(
            rpc=rpc.refitted(lambda lonlat, heights: bias.model(rpc.project(lonlat, heights)), window),
            shape=window.shape,
            points=bias.points,
            residuals=bias.model.residuals(bias.points),
            lonlat=self.terrain.intersect(rpc, bias.points.reference)[0],
            metrics={"control": control, "points": bias.points.counts(), "pixel_metres": metres} | bias.metrics,
            warnings=warnings,
            error_px=error_px,
            heights_sigma_metres=sigma,
        )
        return replace(camera, metrics=camera.metrics | {"error_px": error_px, "ortho_error_px": camera.ortho_error_px})

    def to_map(self, segments: MapSegments) -> Camera:
        image = matched_band(self.scene.as_matched(self.scene.image))
        metres = self.rpc.pixel_metres(image.grid.window.centre)
        view = MapView(image, self.rpc, self.terrain, segments, metres, self.settings.min_edge_length)
        fit = fit_to_map(view, self.settings)
        matches = fit.matches
        height_errors = np.empty(0) if fit.rests_on_roofs else self._height_errors(fit.bias)
        camera = self._camera(fit.bias, "map", fit.error_px, height_errors, MAP_ERROR_METRES)
        metrics = {"method": self.settings.map_method, "features": segments.features} | matches.metrics
        return replace(
            camera,
            metrics=camera.metrics | metrics | ({"roofs": fit.roofs} if fit.roofs else {}),
            warnings=[*camera.warnings, *matches.warnings],
            cv4=matches.cv4,
            overlay=run_task("previews", _overlay, view, camera.rpc, fit.bias, matches.road_width or 0.0),
            rests_on_roofs=fit.rests_on_roofs,
            is_beside_roofs=fit.roofs is not None,
            meets_thin_edges=not matches.is_soft,
        )

    def to_points(self, control: ControlPoints, *, has_terrain: bool = True) -> Camera:
        control = control.of_scene(self.scene.name).on(self.scene.image.grid)
        if not len(control.scenes):
            raise CoverageError(f"{control.path}: has no points for {self.scene.name}; check its scene column.")
        is_raw = bool(self.scene.rpc)
        is_surveyed = np.isfinite(control.heights) & is_raw
        if not is_raw:
            control = replace(control, heights=np.full_like(control.heights, np.nan))
        terrain = self.terrain if has_terrain or not is_raw else None
        control = in_metres(control, terrain, Expected.by_rpc(self.rpc, self.scene.name))
        found = reconciled(control, terrain, self.settings)
        points = TiePoints.of(self.rpc.project(control.lonlat, found.heights), control.positions, 1, 1)
        bias = fit_to_points(points, control.path, self.scene.image.grid.shape, self.settings, is_raw=is_raw)
        above = found.heights - found.terrain_offset - self.terrain.heights(control.lonlat)
        height_errors = above[is_surveyed & bias.points.kept] if is_surveyed.any() else self._height_errors(bias)
        camera = self._camera(bias, "points", error_of(bias), height_errors if has_terrain else np.empty(0))
        check_scatter(bias, control.path)
        warnings = [*camera.warnings, *found.notes]
        residuals = zip(control.rows, np.hypot(*camera.residuals), camera.points.kept, strict=True)
        outliers = (f"{row}, {residual:.1f} px off" for row, residual, is_kept in residuals if not is_kept)
        warnings += left_out(control.path, outliers, "the other points disagree")
        if len(points) < _LEAST_POINTS:
            warnings.append(f"With only {len(points)} control points, a wrong one would go unnoticed.")
        return replace(
            camera,
            lonlat=control.lonlat,
            metrics=camera.metrics | {"terrain_offset_m": found.terrain_offset},
            warnings=warnings,
            heights=np.where(is_surveyed, found.heights, np.nan) if is_surveyed.any() else None,
            terrain_offset=found.terrain_offset,
        )

    def to_image(self, workspace: Workspace, orthoimage: Raster) -> Camera:
        """Orthorectify with the given RPC, match to the orthoimage, and use the matches as control."""
        gsd = self.rpc.pixel_metres(self.scene.image.grid.window.centre)
        resolution = max(gsd, orthoimage.grid.pixel_metres() or gsd)
        grid = common_grid(
            self.scene, self.rpc, self.terrain, Settings(resolution=resolution), self.settings.bias_reach
        )
        (placed,) = PlacedScene.by_camera(self.scene, self.rpc, self.terrain, grid).matched
        via = crs_of_result(self.scene, self.settings)
        if not Window.around(Regrid(grid, orthoimage.grid, via)(grid.window.lattice())).meets(orthoimage.grid.window):
            raise CoverageError(f"{self.settings.reference}: does not overlap it; check the georeferencing of both.")
        ties = ImageControl(orthoimage, placed, bool(self.scene.rpc), self.settings.clouds, via).points(workspace)
        ties = ties[np.sort(np.random.default_rng(0).permutation(len(ties))[:_MOST_REFERENCE_POINTS])]
        predicted, seen = (self._in_image(grid.to_world(p, WGS84)) for p in (ties.reference, ties.sensed))
        points = replace(ties, reference=predicted, sensed=seen, size=ties.size * resolution / gsd)
        bias = fit_bias(points, None, self.settings.bias_model, self.scene.image.grid.shape)
        error = float(np.hypot(error_of(bias), _ORTHOIMAGE_PX * resolution / gsd))
        return self._camera(bias, "image", error, self._height_errors(bias))

    def _in_image(self, lonlat: Array) -> Array:
        return self.rpc.project(lonlat, self.terrain.heights(lonlat))
