"""A scene's ties to the control. They fix the datum defect, which no pair can see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed
from coreg_dask.control.camera import Camera
from coreg_dask.control.georegistration import ImageControl
from coreg_dask.control.map_control import has_known_height, significant_relief_shift
from coreg_dask.control.map_windows import MapView
from coreg_dask.control.strips import ControlMatches, match_strips
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, WGS84, Array, Linear, Positions, TiePoints, tensors
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import CloudMode
from coreg_dask.tiepoints.rays import TIE, InputDem, ties_of, weights_of
from coreg_dask.tiepoints.statistics import matched_band

_ROOF_WEIGHT = 1e-4  # an orthoimage's roofs have unknown relief displacement, so they only show what is not ground
_ON_A_ROOF_SIGMAS = 3.0  # a point so far above the terrain says nothing of the ground
_LEAST_REACH_METRES = 50.0  # the reach is the correlation length of the input DEM's errors
_DEM_REACH_METRES = 300.0  # a DEM's errors are unrelated beyond this
_REACH_FACTORS = (1, 0.5, 2, 4, 8)
_LEAST_TO_LEARN = 8  # so many points can choose among those factors by their likelihood
_SURVEY_METRES = 0.2  # the error of a point's height
_MOST_POINTS = 400
_NODES_AT_ONCE = 20_000  # their covariances with the points then take 64 MB


def map_ties(placed: Placed, camera: Camera, segments: MapSegments | None) -> Array:
    # A map that is a metre or two out knows nothing of jitter, and roofs of unknown height lie beside their outlines.
    if segments is None or not camera.meets_thin_edges or camera.is_beside_roofs:
        return np.empty(0, TIE)
    image = matched_band(placed.image.source)
    view = MapView(image, camera.rpc, placed.drape.terrain, segments, camera.pixel_metres)
    matches = match_strips(view if significant_relief_shift(view) is None else replace(view, is_drawn=has_known_height))
    return _as_ties(placed, matches) if matches else np.empty(0, TIE)


def point_ties(placed: Placed, camera: Camera) -> Array:
    """Return the ties of the control points that a camera of this scene was fitted to."""
    return _as_ties(placed, ControlMatches.of_points(camera, placed.drape))


def orthoimage_ties(workspace: Workspace, placed: Placed, orthoimage: Raster, clouds: CloudMode) -> Array:
    """Return a tie to the control orthoimage in each cell that matches, at the coarser GSD of the two images."""
    drape = placed.drape
    view_geometry = placed.view_geometry()
    dem = InputDem.under(drape)
    factor = max(round((orthoimage.grid.pixel_metres() or 0) / dem.pixel_metres), 1)
    grid = drape.grid.coarser(factor)
    image = replace(placed.image, grid=grid, drape=replace(drape, grid=grid))
    control = ImageControl(
        orthoimage, replace(placed, image=image, footprint=placed.footprint.coarser(factor)), True, clouds
    )
    observed = control.observe_all(workspace)
    cells = observed.cells
    kept = cells.points.kept
    up = Linear.from_level(factor)
    assert cells.is_off_terrain is not None
    points = cells.points[kept].moved(observed.region.origin)
    points = replace(points, reference=up(points.reference), sensed=up(points.sensed), size=points.size * factor)
    is_off_terrain = cells.is_off_terrain.ravel()[kept]
    weights = weights_of(cells)[:, kept] / factor**2 * np.where(is_off_terrain, _ROOF_WEIGHT, 1)
    return ties_of(points, weights, is_off_terrain, (view_geometry.from_above(), view_geometry), dem)


def _as_ties(placed: Placed, matches: ControlMatches) -> Array:
    drape = placed.drape
    view_geometry = placed.view_geometry()
    on_map, in_image = (
        drape.grid.to_pixels(drape.terrain.intersect(drape.rpc, raw)[0], WGS84)
        for raw in (matches.points.reference, matches.points.sensed)
    )
    corner, *neighbours = view_geometry.to_raw(placed.window.centre[:, None] + PIXEL_AND_NEIGHBOURS).T
    weights = tensors.transformed(matches.precision, np.transpose(np.subtract(neighbours, corner)))
    known = np.isfinite(on_map + in_image).all(axis=0)
    points = TiePoints.of(on_map, in_image, 1, 1)[known]
    view_geometries = (view_geometry.from_above(), view_geometry)
    return ties_of(points, weights[:, known], matches.is_off_terrain[known], view_geometries, InputDem.under(drape))


@dataclass(frozen=True, eq=False)
class SurveyedHeights:
    """The heights of control points `above` the input DEM, at `places` of the job's grid."""

    places: Positions
    above: Array
    sigma_metres: float
    reach: float  # the correlation length, in pixels

    @classmethod
    def of(cls, cameras: Sequence[Camera], dem: InputDem) -> SurveyedHeights | None:
        """Return the heights of the cameras' points; None if they have none on the ground."""
        points = [
            np.vstack([own.lonlat, own.heights])[:, own.points.kept] for own in cameras if own.heights is not None
        ]
        if not points:
            return None
        camera = cameras[0]
        surveyed = np.unique(np.hstack(points), axis=1)  # several scenes may show one point
        places = dem.grid.to_pixels(surveyed[:2], WGS84)
        above = surveyed[2] - dem(places)
        sigma = max(dem.terrain.sigma_metres, camera.heights_sigma_metres)
        chosen = np.flatnonzero(above < _ON_A_ROOF_SIGMAS * sigma)
        if not len(chosen := chosen[:: len(chosen) // _MOST_POINTS + 1]):
            return None
        spacing = np.sort(cdist(places.T[chosen], places.T[chosen]), axis=1)[:, 1:2].ravel() * dem.pixel_metres
        reach = max(float(np.median((2 * spacing).tolist() or _DEM_REACH_METRES)), _LEAST_REACH_METRES)
        if dem.terrain.low < dem.terrain.high:
            reach = min(reach, _DEM_REACH_METRES)
        models = [
            cls(places[:, chosen], above[chosen], camera.heights_sigma_metres, factor * reach / dem.pixel_metres)
            for factor in _REACH_FACTORS
        ]
        return max(models[: 1 if len(chosen) < _LEAST_TO_LEARN else None], key=cls._likelihood)

    @property
    def _among_points(self) -> Array:
        return self._covariance(self.places) + _SURVEY_METRES**2 * np.eye(len(self.above))

    def _likelihood(self) -> float:
        """Return twice the log-likelihood of the heights, up to a constant."""
        covariance = self._among_points
        return float(-self.above @ np.linalg.solve(covariance, self.above) - np.linalg.slogdet(covariance)[1])

    def _covariance(self, places: Positions) -> Array:
        """Return the (place, point) Matérn covariance of order 3/2."""
        distance = np.sqrt(3) * cdist(places.T, self.places.T) / self.reach
        return self.sigma_metres**2 * (1 + distance) * np.exp(-distance)

    def kriged(self, flat: DtmCorrection) -> tuple[DtmCorrection, Array]:
        """Return the DTM correction kriged onto the nodes of `flat`, and the variance of each node."""
        inverse = np.linalg.inv(self._among_points)
        nodes = flat.window.positions().reshape(2, -1) * flat.step
        parts = []
        for start in range(0, nodes.shape[1], _NODES_AT_ONCE):
            covariance = self._covariance(nodes[:, start : start + _NODES_AT_ONCE])
            weights = covariance @ inverse
            parts.append([weights @ self.above, self.sigma_metres**2 - (weights * covariance).sum(axis=1)])
        dtm_correction, variance = np.hstack(parts).reshape(2, *flat.found.shape).astype(np.float32)
        return replace(flat, found=dtm_correction, applied=dtm_correction), variance
