"""A town on hills near Daejeon, of any size, and the lazy images that are taken of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from affine import Affine

from coreg_dask.geometry import WGS84, Array, Chained, Grid, Linear, Positions, Rpc, Shape, Transform, Window, convert
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.lattice import lattice_nodes
from coreg_dask.imaging.raster import Raster, RasterView, blank, padded
from coreg_dask.synthetic import ground

CRS = "EPSG:5186"
CENTRE = np.array([235_000.0, 417_000.0])
PIXEL_METRES = 0.7
MEAN_HEIGHT = 150.0
_STREET_DEGREES = 17.0
_SPACING = 8
_DRIFT = 4e-4
_NOISE = 150.0
_BANDS = Bands(("pan",), "uint16", 0)
_HALF_CHIP = 6


def _turn(degrees: float) -> Array:
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


TO_STREETS = Linear(_turn(_STREET_DEGREES), -_turn(_STREET_DEGREES) @ CENTRE)


def height(xy: Array) -> Array:
    """Return the terrain's height above the ellipsoid at (x, y)."""
    x = xy[0] - CENTRE[0]
    y = xy[1] - CENTRE[1]
    return MEAN_HEIGHT + 55 * np.sin(x / 410 + 0.6) * np.cos(y / 530) + 9 * np.sin(x / 130 + y / 170)


@dataclass(frozen=True)
class Town:
    """A synthetic town. With a `built_share` of 0 it is farmland, whose fields change their tone with every date."""

    seed: int = 0
    built_share: float = 0.6

    def lots_within(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the (2, n) indexes and `ground.lot` rows of the lots whose centres lie in a box of (x, y)."""
        corners = TO_STREETS(np.array(np.meshgrid(*zip(low, high, strict=True))).reshape(2, -1)) / ground.LOT
        indexes = Window.around(corners).grown(1).positions().reshape(2, -1).astype(np.int64)
        centres = TO_STREETS.inverse()((indexes + 0.5) * ground.LOT).T
        indexes = np.ascontiguousarray(indexes[:, ((centres >= low) & (centres < high)).all(axis=1)])
        return indexes, ground.lots(indexes[0], indexes[1], self.seed, self.built_share)

    def marks(self, low: Array, high: Array) -> Array:
        """Return the (x, y) of the bright targets on the ground, by which a delivered image can be measured."""
        table = self.lots_within(low, high)[1]
        return TO_STREETS.inverse()(table[table[:, 0] == ground.MARK, 1:3].T)


@dataclass(frozen=True)
class Pushbroom:
    """A push-broom view. `bias` is the (row, col) error of its delivered RPC; `jitter` is in pixels."""

    shape: Shape
    incidence: float = 12.0
    azimuth: float = 146.0
    bias: tuple[float, float] = (0.0, 0.0)
    jitter: float = 0.0
    heading: float = 8.0
    offset: tuple[float, float] = (0.0, 0.0)  # of its centre from the town's, as (x, y)

    @property
    def relief_shift(self) -> Array:
        """The relief displacement as (x, y), per metre of height."""
        azimuth = np.radians(self.azimuth)
        return -np.tan(np.radians(self.incidence)) * np.array([np.sin(azimuth), np.cos(azimuth)])

    @property
    def _to_image(self) -> Linear:
        matrix = np.array([[0, -1], [1, 0]]) @ _turn(self.heading) / PIXEL_METRES
        return Linear(matrix, Window(0, 0, *self.shape).centre - matrix @ (CENTRE + self.offset))

    def _wobble(self, rows: Array) -> Array:
        return self.jitter * np.stack([np.zeros_like(rows), np.sin(rows / 75 + self.azimuth)])

    def _steady(self, xy: Array, heights: Array) -> Positions:
        return self._to_image(xy + np.multiply.outer(self.relief_shift, heights - MEAN_HEIGHT))

    def project(self, xy: Array, heights: Array) -> Positions:
        """Return the true image positions of ground points, jitter included."""
        steady = self._steady(xy, heights)
        return steady + self._wobble(steady[0])

    def __call__(self, positions: Positions) -> Array:
        """Return the (x, y) of the ground that each pixel sees."""
        xy = level = self._to_image.inverse()(positions - self._wobble(positions[0]))
        for _ in range(6):
            xy = level - np.multiply.outer(self.relief_shift, height(xy) - MEAN_HEIGHT)
        return xy

    def delivered_rpc(self) -> Rpc:
        """Return the vendor's RPC: off by the bias and, if there is one, by a little drift; it has no jitter."""
        window = Window(0, 0, *self.shape)
        xy = np.repeat(self._to_image.inverse()(window.grown(400).lattice(12))[:, None], 5, axis=1)
        heights = np.broadcast_to(MEAN_HEIGHT + np.linspace(-300, 300, 5)[:, None, None], xy.shape[1:])
        drift = _DRIFT * any(self.bias) * np.array([[1, -0.5], [0.7, 0.4]])
        error = Linear(np.eye(2) + drift, self.bias - drift @ window.centre)
        return Rpc.fit(convert(xy, CRS, WGS84), heights, error(self._steady(xy, heights)))


@dataclass(frozen=True)
class Picture:
    """The town on one `date`, as a Raster. `ground_of` gives the (x, y) under array positions."""

    town: Town
    date: int
    grid: Grid
    ground_of: Transform
    relief_shift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def raw(cls, town: Town, date: int, camera: Pushbroom) -> Picture:
        return cls(town, date, Grid(camera.shape), camera, (camera.relief_shift[0], camera.relief_shift[1]))

    @classmethod
    def ortho(cls, town: Town, date: int, shape: Shape, warp: Transform | None = None) -> Picture:
        """Return an orthoimage of the town. Pixel p shows the ground that belongs at `warp(p)`."""
        west, north = CENTRE + PIXEL_METRES * np.array([-(shape[1] // 2), shape[0] // 2])
        grid = Grid(shape, Affine(PIXEL_METRES, 0, west, 0, -PIXEL_METRES, north), CRS)
        return cls(town, date, grid, Chained((warp, grid.to_world) if warp else (grid.to_world,)))

    @property
    def bands(self) -> Bands:
        return _BANDS

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        nodes = np.ascontiguousarray(TO_STREETS(self.ground_of(lattice_nodes(inside, _SPACING))))
        sun = np.array([-0.45 + 0.2 * (self.date % 4), 0.55])
        relief_shift = TO_STREETS.matrix @ self.relief_shift
        view = np.array([*relief_shift, *TO_STREETS.matrix @ sun, 2.6 * PIXEL_METRES, self.town.built_share])
        top = inside.top % _SPACING
        left = inside.left % _SPACING
        pixels = np.empty(inside.shape, np.float32)
        ground.paint(nodes, _SPACING, top, left, view, self.town.seed, self.date, pixels)
        ground.speckle(inside.top, inside.left, self.date, _NOISE, pixels)
        return padded(pixels[None], inside, window)


@dataclass(frozen=True)
class Cloudy(RasterView):
    """A raster under clouds, which are the same for the same `seed`, and moved by `shift` (row, col) pixels."""

    shift: tuple[float, float] = (0.0, 0.0)
    cover: float = 0.3
    size: float = 160.0
    seed: int = 0

    def read(self, window: Window) -> Array:
        pixels = self.source.read(window)
        top = float(window.top - self.shift[0])
        left = float(window.left - self.shift[1])
        for band in pixels:
            ground.add_clouds(top, left, self.size, self.cover, self.seed, band)
        return pixels


@dataclass(frozen=True)
class Waves:
    """A known misalignment: an offset (row, col), long waves of the terrain, and jitter along the rows."""

    offset: tuple[float, float] = (-4.7, 3.3)
    amplitude: float = 1.5

    def __call__(self, positions: Positions) -> Positions:
        rows, cols = positions
        down = np.sin(rows / 310 - cols / 870) + 0.4 * np.sin(cols / 170) * np.cos(rows / 230)
        across = np.cos(cols / 380 + rows / 710) + 0.25 * np.sin(rows / 75)
        row_offset, col_offset = self.offset
        return np.stack([rows + row_offset + self.amplitude * down, cols + col_offset + self.amplitude * across])


def mark_offsets(image: Raster, marks: Array) -> Array:
    """Return each mark's found minus true position, as (2, n) pixels; NaN for one that is not in the image."""
    offsets = []
    for true in image.grid.to_pixels(marks, CRS).T:
        window = Window.square(true, _HALF_CHIP)
        chip = image.read(window)[0]
        weights = np.maximum(chip - (chip.min() + chip.max()) / 2, 0)
        offsets.append((window.positions() * weights).sum(axis=(1, 2)) / weights.sum() - true)
    return np.transpose(offsets)
