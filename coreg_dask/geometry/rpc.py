"""The rational polynomial camera (RPC00B).

Ground points are (longitude, latitude) in WGS 84 degrees with ellipsoidal heights in metres.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.crs import WGS84, ground_step, pixel_metres, wrap_longitude
from coreg_dask.geometry.grid import PIXEL_AND_NEIGHBOURS, Grid
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.window import Window

Heights = Array | float
_NEWTON_STEPS = 30  # a handful suffice wherever there is a solution
_CONVERGED_PX = 1e-6  # far below the resampler's step, and above rounding
_RIDGE = 1e-6  # keeps a refit's poorly fixed terms at their old values, and moves nothing else


def _terms(v: Array, u: Array, w: Array) -> Array:
    """Return the twenty monomials of normalised longitude v, latitude u and height w."""
    vv = v * v
    uu = u * u
    ww = w * w
    vu = v * u
    quadratic = [np.ones_like(v), v, u, w, vu, v * w, u * w, vv, uu, ww]
    cubic = [vu * w, vv * v, v * uu, v * ww, vv * u, uu * u, u * ww, vv * w, uu * w, ww * w]
    return np.stack(quadratic + cubic)


@compiled
def _project(polynomials: Array, offsets: Array, scales: Array, ground: Array, positions: Array) -> None:
    """Evaluate an RPC: two numerators, then two denominators. Offsets and scales have the image's axes first."""
    values = np.empty(4)
    for point in range(ground.shape[1]):
        east = ground[0, point] - offsets[2]
        v = (east - 360 * np.rint(east / 360)) / scales[2]
        u = (ground[1, point] - offsets[3]) / scales[3]
        w = (ground[2, point] - offsets[4]) / scales[4]
        for index in range(4):
            c = polynomials[index]
            with_v = c[1] + u * (c[4] + c[12] * u + c[10] * w) + w * (c[5] + c[13] * w)
            with_v += v * (c[7] + c[11] * v + c[14] * u + c[17] * w)
            with_u = c[2] + w * (c[6] + c[16] * w) + u * (c[8] + c[15] * u + c[18] * w)
            values[index] = c[0] + v * with_v + u * with_u + w * (c[3] + w * (c[9] + c[19] * w))
        for axis in range(2):
            positions[axis, point] = values[axis] / values[2 + axis] * scales[axis] + offsets[axis]


@dataclass(frozen=True, eq=False)
class Rpc:
    """A rational polynomial camera. Image arrays are (line, sample), ground arrays (longitude, latitude, height)."""

    numerators: Array  # (2, 20)
    denominators: Array  # (2, 20)
    image_offset: Array
    image_scale: Array
    ground_offset: Array
    ground_scale: Array

    @property
    def middle_height(self) -> float:
        return float(self.ground_offset[2])

    @property
    def _tables(self) -> tuple[Array, Array, Array]:
        """The polynomials, offsets and scales, as `_project` takes them."""
        return (
            np.concatenate([self.numerators, self.denominators], dtype=float).copy(),
            np.concatenate([self.image_offset, self.ground_offset], dtype=float),
            np.concatenate([self.image_scale, self.ground_scale], dtype=float),
        )

    def _ground_terms(self, lonlat: Array, heights: Heights) -> Array:
        lon, lat, height = (a.ravel() for a in np.broadcast_arrays(lonlat[0], lonlat[1], heights))
        ground = np.stack([wrap_longitude(lon, self.ground_offset[0]), lat, height])
        return _terms(*((ground - self.ground_offset[:, None]) / self.ground_scale[:, None]))

    def project(self, lonlat: Array, heights: Heights) -> Positions:
        """Return the image positions of (2, ...) ground points."""
        shape = np.broadcast_shapes(np.shape(lonlat[0]), np.shape(heights))
        ground = np.empty((3, *shape))
        positions = np.empty((2, *shape))
        ground[0] = lonlat[0]
        ground[1] = lonlat[1]
        ground[2] = heights
        _project(*self._tables, ground.reshape(3, -1), positions.reshape(2, -1))
        return positions

    def locate(self, positions: Positions, heights: Heights) -> Array:
        """Return the (longitude, latitude) seen at image positions and heights; NaN where there is no solution."""
        shape = np.broadcast_shapes(np.shape(positions[0]), np.shape(heights))
        rows, cols, height = (a.ravel() for a in np.broadcast_arrays(positions[0], positions[1], heights))
        target = np.stack([rows, cols])
        lonlat = np.repeat(self.ground_offset[:2, None].astype(float), rows.size, axis=1)
        nudges = np.diag(self.ground_scale[:2] * 1e-6)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                here = self.project(lonlat, height)
                residual = target - here
                if not (np.abs(residual) > _CONVERGED_PX).any():
                    break
                (a, c), (b, d) = (self.project(lonlat + n[:, None], height) - here for n in nudges)
                determinant = a * d - b * c  # of the Jacobian
                steps = np.stack([d * residual[0] - b * residual[1], a * residual[1] - c * residual[0]]) / determinant
                lonlat += nudges @ steps
        lonlat[:, ~(np.abs(residual) < 1e-3).all(axis=0)] = np.nan
        return lonlat.reshape(2, *shape)

    def cropped(self, top: float, left: float) -> Rpc:
        """Return the camera of a crop whose first pixel is (top, left) of this image."""
        return replace(self, image_offset=self.image_offset - [top, left])

    def coarser(self, factor: float) -> Rpc:
        """Return the camera of the image reduced `factor` times, with the same outer corner."""
        offset = (self.image_offset + 0.5) / factor - 0.5
        return replace(self, image_offset=offset, image_scale=self.image_scale / factor)

    def pixel_metres(self, position: Positions) -> float:
        return pixel_metres(self.locate(position[:, None] + PIXEL_AND_NEIGHBOURS, self.middle_height))

    def relief_displacement(self, position: Positions) -> Array:
        """Return the relief displacement at an image position, in pixels per metre of height."""
        return self.project(self.locate(position, self.middle_height), self.middle_height + 1.0) - position

    def view_angles(self, position: Positions) -> tuple[float, float]:
        """Return the incidence angle and the azimuth toward the sensor, in degrees."""
        height_step = 100.0
        low, high = (self.locate(position, self.middle_height + h) for h in (0, height_step))
        azimuth, distance = ground_step(low, high)
        return float(np.degrees(np.arctan(distance / height_step))), azimuth

    def refitted(self, camera: Callable[[Array, Array], Positions], window: Window) -> Rpc:
        """Return the RPC that follows `camera(lonlat, heights)`, a camera close to this one, over `window`.

        An affine bias mixes line and sample, whose denominators differ, so it cannot be folded into
        the offsets. The change is damped, which keeps the model sound outside a crop.
        """
        heights = self.middle_height + self.ground_scale[2] * np.linspace(-1.5, 1.5, 7)[:, None, None]
        lonlat = self.locate(window.grown(128).lattice(15)[:, None], heights)
        heights = np.broadcast_to(heights, lonlat.shape[1:])
        solved = np.isfinite(lonlat[0])
        lonlat = lonlat[:, solved]
        heights = heights[solved]
        terms = self._ground_terms(lonlat, heights)
        targets = (camera(lonlat, heights) - self.image_offset[:, None]) / self.image_scale[:, None]
        updates = []
        for numerator, denominator, target in zip(self.numerators, self.denominators, targets, strict=True):
            # numerator = target × denominator is linear in the changes to both.
            jacobian = np.vstack([terms, -terms[1:] * target])
            misclosure = target * (denominator @ terms) - numerator @ terms
            ridge = _RIDGE * np.linalg.norm(jacobian) * np.eye(len(jacobian))
            updates.append(np.linalg.lstsq(np.vstack([jacobian.T, ridge]), np.pad(misclosure, (0, len(ridge))))[0])
        of_numerators, of_denominators = np.split(np.array(updates), [len(terms)], axis=1)
        denominators = self.denominators + np.pad(of_denominators, ((0, 0), (1, 0)))
        return replace(self, numerators=self.numerators + of_numerators, denominators=denominators)

    @classmethod
    def fit(cls, lonlat: Array, heights: Array, positions: Positions) -> Rpc:
        """Fit a cubic camera to ground points that fill its volume evenly."""
        lon = lonlat[0].ravel()
        ground = np.stack([wrap_longitude(lon, lon[0]), lonlat[1].ravel(), heights.ravel()])
        image = positions.reshape(2, -1)
        ground_offset, image_offset = ((v.max(axis=1) + v.min(axis=1)) / 2 for v in (ground, image))
        ground_scale, image_scale = (np.ptp(v, axis=1) / 2 for v in (ground, image))
        terms = _terms(*((ground - ground_offset[:, None]) / ground_scale[:, None]))
        normalised = (image - image_offset[:, None]) / image_scale[:, None]
        numerators = np.linalg.lstsq(terms.T, normalised.T, rcond=None)[0].T
        ground_offset[0] = wrap_longitude(ground_offset[0], 0)
        return cls(numerators, np.eye(1, 20).repeat(2, 0), image_offset, image_scale, ground_offset, ground_scale)

    @classmethod
    def of_grid(cls, grid: Grid) -> Rpc:
        """Return a camera that ignores height, so that map-projected scenes take the same path as raw ones."""
        positions = np.repeat(grid.window.grown(128).lattice(15)[:, None], 5, axis=1)
        heights = np.broadcast_to(np.linspace(-5000, 5000, 5)[:, None, None], positions.shape[1:])
        return cls.fit(grid.to_world(positions, WGS84), heights, positions)
