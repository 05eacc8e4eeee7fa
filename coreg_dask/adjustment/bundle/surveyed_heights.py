"""The terrain through the heights of control points, for views that cannot measure it themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from coreg_dask.control.camera import Camera
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.rise import Rise
from coreg_dask.tiepoints.rays import GivenHeights

_ON_A_ROOF_SIGMAS = 3.0  # a point so far above the terrain says nothing of the ground
_LEAST_REACH_METRES, _DEM_REACH_METRES = 50.0, 300.0  # a DEM's errors are unrelated beyond the second
_REACH_FACTORS, _LEAST_TO_LEARN = (1, 0.5, 2, 4, 8), 8  # so many points show for themselves how smooth the ground is
_SURVEY_METRES = 0.2  # the error of a point's height
_MOST_POINTS, _NODES_AT_ONCE = 400, 20_000  # their covariances then take 64 MB


@dataclass(frozen=True, eq=False)
class SurveyedHeights:
    """`above` the given heights, at `places` of the job's grid."""

    places: Positions
    above: Array
    sigma_metres: float
    reach: float  # in pixels

    @classmethod
    def of(cls, camera: Camera, given: GivenHeights) -> SurveyedHeights | None:
        if camera.heights is None:
            return None
        places = given.grid.to_pixels(camera.lonlat, WGS84)
        above = camera.heights - given(places)
        sigma = max(given.terrain.sigma_metres, camera.heights_sigma_metres)
        chosen = np.flatnonzero(camera.points.kept & (above < _ON_A_ROOF_SIGMAS * sigma))
        if not len(chosen := chosen[:: len(chosen) // _MOST_POINTS + 1]):
            return None
        apart = np.sort(cdist(places.T[chosen], places.T[chosen]), axis=1)[:, 1:2].ravel() * given.pixel_metres
        reach = max(float(np.median((2 * apart).tolist() or _DEM_REACH_METRES)), _LEAST_REACH_METRES)
        if given.terrain.low < given.terrain.high:
            reach = min(reach, _DEM_REACH_METRES)
        tried = [
            cls(places[:, chosen], above[chosen], camera.heights_sigma_metres, factor * reach / given.pixel_metres)
            for factor in _REACH_FACTORS
        ]
        return max(tried[: 1 if len(chosen) < _LEAST_TO_LEARN else None], key=cls._likelihood)

    @property
    def _among_points(self) -> Array:
        return self._covariance(self.places) + _SURVEY_METRES**2 * np.eye(len(self.above))

    def _likelihood(self) -> float:
        """Twice its logarithm, but for a constant."""
        covariance = self._among_points
        return float(-self.above @ np.linalg.solve(covariance, self.above) - np.linalg.slogdet(covariance)[1])

    def _covariance(self, places: Positions) -> Array:
        """Matérn's, of order 3/2."""
        apart = np.sqrt(3) * cdist(places.T, self.places.T) / self.reach
        return self.sigma_metres**2 * (1 + apart) * np.exp(-apart)

    def kriged(self, flat: Rise) -> tuple[Rise, Array]:
        """On the nodes of `flat`, with the variance of each."""
        inverse = np.linalg.inv(self._among_points)
        nodes, parts = flat.window.positions().reshape(2, -1) * flat.step, []
        for start in range(0, nodes.shape[1], _NODES_AT_ONCE):
            shared = self._covariance(nodes[:, start : start + _NODES_AT_ONCE])
            weights = shared @ inverse
            parts.append([weights @ self.above, self.sigma_metres**2 - (weights * shared).sum(axis=1)])
        rise, variance = np.hstack(parts).reshape(2, *flat.found.shape).astype(np.float32)
        return Rise(rise, rise, flat.step), variance
