"""Where a raster's pixels lie. The half pixel between GDAL's corners and our centres lives here."""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
from affine import Affine

from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.crs import (
    WGS84,
    check_transformation,
    convert,
    is_on_earth,
    parse_crs,
    pixel_metres,
    wrap_longitude,
)
from coreg_dask.geometry.window import Window

IDENTITY = Affine.identity()
_MOST_PIXELS = 500_000  # along a scene
FEWEST_PIXELS = 4  # along an output; fewer come of metres given for degrees
PIXEL_AND_NEIGHBOURS = np.array([[0, 1, 0], [0, 0, 1]])
_START = '{"shape": '


def _apply(transform: Affine, first: Array, second: Array) -> Array:
    a, b, c, d, e, f = transform[:6]
    return np.stack([a * first + b * second + c, d * first + e * second + f])


@dataclass(frozen=True)
class Grid:
    """A shape, a GDAL geotransform and a CRS (WKT or "EPSG:n"). Raw scenes and pictures have no CRS."""

    shape: Shape
    transform: Affine = IDENTITY
    crs: str | None = None

    @classmethod
    def covering(cls, xy: Array, crs: str, resolution: float) -> Grid:
        """Return a north-up grid over the (2, ...) points, with its edges on multiples of the resolution."""
        points = xy.reshape(2, -1) / resolution
        west, south = np.floor(np.nanmin(points, axis=1))
        east, north = np.floor(np.nanmax(points, axis=1)) + 1
        transform = Affine(resolution, 0, west * resolution, 0, -resolution, north * resolution)
        return cls((int(north - south), int(east - west)), transform, crs)

    @property
    def window(self) -> Window:
        return Window(0, 0, *self.shape)

    def to_world(self, positions: Positions, crs: str | None = None) -> Array:
        """Return the (x, y) of array positions, in `crs` or else the grid's own."""
        return convert(_apply(self.transform, positions[1] + 0.5, positions[0] + 0.5), self.crs, crs)

    def to_pixels(self, xy: Array, crs: str | None = None) -> Positions:
        """Return the array positions of (x, y), given in `crs` or else the grid's own."""
        x, y = convert(xy, crs, self.crs)
        if self.crs and parse_crs(self.crs).is_geographic:
            x = wrap_longitude(x, float(self.to_world(self.window.centre)[0]))
        return _apply(~self.transform, x, y)[::-1] - 0.5

    @property
    def is_on_a_map(self) -> bool:
        """Whether a CRS or a world file places it. A raw crop's geotransform counts its scene's pixels instead."""
        a, b, c, d, e, f = self.transform[:6]
        if self.crs or b or d:
            return True
        counts_pixels_upward = a == -e == round(a) and -a <= min(c, -f) <= max(c, -f) < _MOST_PIXELS
        return bool(e < 0 and not counts_pixels_upward)

    def shares_a_map_with(self, other: Grid) -> bool:
        """Whether georeferencing places one on the other. If one alone has a CRS, their numbers must overlap."""
        if not (self.is_on_a_map and other.is_on_a_map):
            return False
        if bool(self.crs) == bool(other.crs):
            return True
        return Window.around(self.to_pixels(other.to_world(other.window.lattice(2)))).meets(self.window)

    def check_transformation_to(self, crs: str | None, origin: str) -> None:
        check_transformation(self.to_world(self.window.centre), self.crs, crs, origin)

    def cropped(self, window: Window) -> Grid:
        return Grid(window.shape, self.transform @ Affine.translation(window.left, window.top), self.crs)

    def coarser(self, factor: int) -> Grid:
        """Return the pyramid level whose pixels are blocks of `factor`, anchored at the same corner."""
        return Grid(self.window.coarser(factor).shape, self.transform @ Affine.scale(factor), self.crs)

    def resized(self, shape: Shape) -> Grid:
        """Return the same extent in another number of pixels."""
        scale = Affine.scale(self.shape[1] / shape[1], self.shape[0] / shape[0])
        return Grid(shape, self.transform @ scale, self.crs)

    def pixel_metres(self) -> float | None:
        """Return the GSD of the middle pixel; None without a CRS on the Earth."""
        if not is_on_earth(self.crs):
            return None
        return pixel_metres(self.to_world(self.window.centre[:, None] + PIXEL_AND_NEIGHBOURS, WGS84))


def is_grid_text(text: str) -> bool:
    return text.startswith(_START)


def grid_as_text(grid: Grid) -> str:
    return json.dumps({"shape": grid.shape, "transform": grid.transform[:6], "crs": grid.crs})


def grid_from_text(text: str) -> Grid:
    stored = json.loads(text)
    return Grid(tuple(stored["shape"]), Affine(*stored["transform"]), stored["crs"])
