"""Ellipsoidal heights of the ground, and a camera's view of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import WGS84, Array, Grid, Positions, Rpc, Shape, ViewGeometry, Window, interpolate
from coreg_dask.imaging.raster import InMemory, Raster, RasterView

_PATCH_CELLS = 1024  # 4 MB of heights in one read
_BISECTIONS = 24  # a millimetre in the greatest range of heights


@dataclass(frozen=True, eq=False)
class DtmCorrection:
    """Metres above the input DEM, at every `step`-th pixel of the job's grid, from the node `origin` on.

    The scenes agree on the terrain that was `found`. Their place on the map follows the one that is `applied`. The two
    differ where the stereo angles are too small to fix heights, and where the reference was delivered earlier.
    """

    found: Array
    applied: Array
    step: int
    origin: tuple[int, int] = (0, 0)
    is_from_control: bool = False  # whether `applied` follows the control alone, and no pair of scenes has measured it

    @property
    def window(self) -> Window:
        """The extent of the correction, counted in nodes."""
        return Window(*self.origin, *self.found.shape)

    @classmethod
    def flat(cls, window: Window, step: int) -> DtmCorrection:
        """Return no correction, over a window of the grid."""
        nodes = window.nodes(step)
        zeros = np.zeros(nodes.shape, np.float32)
        return cls(zeros, zeros, step, nodes.corner)

    def cropped(self, nodes: Window) -> DtmCorrection:
        own = nodes.slices_in(self.window)
        return replace(self, found=self.found[own], applied=self.applied[own], origin=nodes.corner)

    def nodes_of(self, positions: Positions) -> Positions:
        return (positions.T / self.step - self.origin).T

    def at(self, positions: Positions) -> Array:
        """Return the found and the applied correction at positions on the job's grid, as (2, ...) metres."""
        return interpolate(np.stack([self.found, self.applied]), self.nodes_of(positions))


@dataclass(frozen=True)
class _Lifted(RasterView):
    metres: float

    def read(self, window: Window) -> Array:
        return self.source.read(window) + np.float32(self.metres)


@dataclass(frozen=True)
class Terrain:
    """A height model, bilinear between the cells of `surface` and level beyond its edge.

    `surface` is finite all over its grid: voids are filled and the geoid is added. `low` and `high`
    bracket its values closely enough to plan with.
    """

    surface: Raster
    low: float
    high: float
    has_walls: bool = False  # as a DSM has
    sigma_metres: float = 0.0  # the prior sigma of the ground about this surface
    invention: Raster | None = None  # the expected error in metres of the heights that were filled in
    is_unit_assumed: bool = False

    @classmethod
    def level(cls, height: float, sigma_metres: float = 0.0) -> Terrain:
        surface = InMemory.of(np.full((2, 2), float(height)), Grid((2, 2), crs=WGS84))
        return cls(surface, height, height, sigma_metres=sigma_metres)

    def corrected_by(self, dtm_correction: DtmCorrection | None, has_orthoimage: bool) -> Terrain:
        """Return the terrain without its `invention` if other views, such as an orthoimage, have measured it."""
        if dtm_correction is None or (dtm_correction.is_from_control and not has_orthoimage):
            return self
        return replace(self, invention=None) if dtm_correction.applied.any() else self

    def lifted(self, metres: float) -> Terrain:
        if not metres:
            return self
        return replace(self, surface=_Lifted(self.surface, metres), low=self.low + metres, high=self.high + metres)

    def patch(self, cells: Positions) -> tuple[Array, Window]:
        """Return the heights that interpolation at these cell positions needs, at least 2 × 2, and their window."""
        last = np.array(self.surface.grid.shape)[:, None] - 2
        window = Window.around(np.fmin(np.fmax(cells.reshape(2, -1), 0), np.maximum(last, 0)))
        inside = window & self.surface.grid.window
        missing = [(0, window.height - inside.height), (0, window.width - inside.width)]
        heights = self.surface.read(inside)[0]
        return heights if inside == window else np.pad(heights, missing, mode="edge"), window

    def under(self, grid: Grid, nodes: Positions) -> tuple[Positions, Array]:
        """Return where (2, rows, cols) positions of a grid lie in a `patch` around them, and that patch."""
        cells = self.surface.grid.to_pixels(grid.to_world(nodes), grid.crs)
        relief, window = self.patch(cells)
        return cells - window.origin[:, None, None], relief

    def around(self, xy: Array, crs: str) -> Terrain:
        """Return the part under these points, in memory; or the terrain as it is, if that part would be large."""
        cells = self.surface.grid.to_pixels(xy, crs)
        if not np.ptp(cells.reshape(2, -1), axis=1).max() < 2 * _PATCH_CELLS:
            return self
        relief, window = self.patch(cells)
        return replace(self, surface=InMemory.of(relief, self.surface.grid.cropped(window)))

    def _neighbours(self, cells: Positions) -> list[Array]:
        """Group the indexes of (2, n) cell positions by patch, so that far-flung ones do not read all between."""
        blocks = np.floor(np.fmin(np.fmax(cells, 0), np.array(self.surface.grid.shape)[:, None]) / _PATCH_CELLS)
        keys = (blocks[0] * (blocks[1].max(initial=0) + 1) + blocks[1]).astype(np.intp)
        return [np.flatnonzero(keys == key) for key in np.flatnonzero(np.bincount(keys))]

    def heights(self, xy: Array, crs: str = WGS84) -> Array:
        """Return the heights at (2, ...) points."""
        return self.at_cells(self.surface.grid.to_pixels(xy, crs))

    def at_cells(self, positions: Positions) -> Array:
        """Return the heights at (2, ...) positions on the grid of the surface."""
        cells = positions.reshape(2, -1)
        box = np.column_stack([cells.min(axis=1, initial=np.inf), cells.max(axis=1, initial=-np.inf)])
        if np.isfinite(box).all() and np.ptp(box, axis=1).max() < _PATCH_CELLS:  # sorting them would take longest
            relief, window = self.patch(box)
            return interpolate(relief, cells - window.origin[:, None]).reshape(positions.shape[1:])
        heights = np.empty(cells.shape[1])
        for chosen in self._neighbours(cells):
            relief, window = self.patch(cells[:, chosen])
            heights[chosen] = interpolate(relief, cells[:, chosen] - window.origin[:, None])
        return heights.reshape(positions.shape[1:])

    def intersect(self, rpc: Rpc, positions: Positions) -> tuple[Array, Array]:
        """Return the (longitude, latitude) and the height at which the camera's rays meet the ground."""
        middle = (self.low + self.high) / 2
        reach = 0.75 * (self.high - self.low) + 1
        lonlat = rpc.locate(positions.reshape(2, 1, -1), middle + reach * np.array([[-1], [0], [1]]))
        rays = self.surface.grid.to_pixels(lonlat, WGS84)
        heights = np.empty(lonlat.shape[2])
        for chosen in self._neighbours(rays[:, 1]):
            relief, window = self.patch(rays[..., chosen])
            low, mid, high = rays[..., chosen].transpose(1, 0, 2) - window.origin[:, None]
            along = np.zeros(mid.shape[1])
            # Bisection converges on cliffs too, unlike iterating on the height.
            for step in 0.5 ** np.arange(1, _BISECTIONS):
                cells = mid + ((high - low) / 2 + ((high + low) / 2 - mid) * along) * along
                along += np.where(interpolate(relief, cells) > middle + reach * along, step, -step)
            heights[chosen] = middle + reach * along
        found = heights.reshape(positions.shape[1:])
        return rpc.locate(positions, found), found


@dataclass(frozen=True)
class Drape:
    """The transform of orthorectification: from positions on a map grid, over the terrain, into a raw image."""

    grid: Grid
    rpc: Rpc
    terrain: Terrain

    def __call__(self, positions: Positions) -> Positions:
        lonlat = self.grid.to_world(positions, WGS84)
        return self.rpc.project(lonlat, self.terrain.heights(lonlat))

    def at_height(self, positions: Positions, height: float) -> Positions:
        return self.rpc.project(self.grid.to_world(positions, WGS84), height)

    def view_geometry(self, raw_shape: Shape, window: Window | None = None) -> ViewGeometry:
        return ViewGeometry.of(self.rpc, raw_shape, self.grid, self.span[0], window or self.grid.window)

    @property
    def span(self) -> tuple[float, float]:
        """The middle one of the parabola's three heights, and how far the other two lie from it."""
        middle = (self.terrain.low + self.terrain.high) / 2
        return middle, max(0.87 * (self.terrain.high - middle), 10)  # Chebyshev nodes

    def scaled(self, heights: Array) -> Array:
        """Return heights normalised by the `span`, as the `parabola` takes them."""
        middle, reach = self.span
        return (heights - middle) / reach

    def parabola(self, nodes: Positions) -> Array:
        """Return the constant, linear and square terms of the raw position as a polynomial of the `scaled` height.

        The camera is smooth and the terrain is not, so only the camera goes on the lattice: as a
        parabola through three heights, which each pixel then evaluates at its own.
        """
        middle, reach = self.span
        lonlat = self.grid.to_world(nodes, WGS84)
        low, mid, high = (self.rpc.project(lonlat, middle + side * reach) for side in (-1, 0, 1))
        return np.concatenate([mid, (high - low) / 2, (high + low) / 2 - mid])

    def expand(self, nodes: Positions) -> tuple[Array, Array]:
        """Return the smooth channels and the relief for `draped_positions`."""
        cells, relief = self.terrain.under(self.grid, nodes)
        return np.concatenate([cells, self.parabola(nodes)]), self.scaled(relief.astype(float))
