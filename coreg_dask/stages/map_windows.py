"""Windows of a scene, each with the map drawn into it and the image's edges around it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import Kind
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.edges import CANNY_HALO, canny, draw_segments
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.segment_store import read_segments
from coreg_dask.stages.map_reading import MapSegments

WINDOW_SIDE = 500
_SMALLEST_SIDE = 160
_LEAST_MAP_PIXELS = 60
_TALLEST_METRES = 300
_REACH_PX = 64  # a segment that starts further from a window does not enter it


@dataclass(frozen=True, eq=False)
class Projected:
    """Map segments in the image: (n, 2, 2) positions, their kinds, and road widths in pixels."""

    ends: Array
    kinds: Array
    widths: Array

    def within(self, window: Window) -> Projected:
        reach = window.grown(_REACH_PX)
        rows, cols = self.ends[:, 0].T
        inside = (rows > reach.top) & (rows < reach.bottom) & (cols > reach.left) & (cols < reach.right)
        return Projected(self.ends[inside], self.kinds[inside], self.widths[inside])

    def visible_edges(self, default_width: float) -> tuple[Array, Array]:
        """A centreline is not in the image; its two kerbs are."""
        centre = self.kinds == Kind.CENTRELINES
        lines, widths = (self.ends[centre], np.where(self.widths[centre] > 0, self.widths[centre], default_width))
        normal = (lines[:, 1] - lines[:, 0])[:, ::-1] * [1, -1]
        side = (normal * (widths / 2 / (np.hypot(*normal.T) + 1e-9))[:, None])[:, None]
        kinds = np.concatenate([self.kinds[~centre], self.kinds[centre], self.kinds[centre]])
        return np.concatenate([self.ends[~centre], lines + side, lines - side]), kinds


@dataclass(frozen=True, eq=False)
class MapWindow:
    window: Window
    segments: Projected
    valid: Array  # of the window itself
    pixels: Array  # of the window grown by the search radius
    image_edges: Array  # likewise

    def map_edges(self, default_width: float, kind: Kind | None = None) -> Array | None:
        """None if too little of the map lies on valid pixels."""
        ends, kinds = self.segments.visible_edges(default_width)
        edges = draw_segments((ends if kind is None else ends[kinds == kind]) - self.window.origin, self.window.shape)
        edges *= self.valid
        return edges if edges[0].sum() >= _LEAST_MAP_PIXELS else None


@dataclass(frozen=True)
class MapView:
    """A map as one scene's camera sees it."""

    image: Raster
    rpc: Rpc
    terrain: Terrain
    map: MapSegments
    pixel_metres: float
    least_edge_length: int = 0

    def _ground(self, window: Window) -> Array:
        heights = np.array([self.terrain.low, self.terrain.high + _TALLEST_METRES])[:, None, None]
        return self.rpc.locate(window.grown(_REACH_PX).lattice(2)[:, None], heights)

    def _plan(self) -> list[Window]:
        """Even windows of at most 500 px; smaller in a small scene, so that several can be compared."""
        shape = self.image.grid.shape
        side = np.clip(np.sqrt(shape[0] * shape[1]) / 4, _SMALLEST_SIDE, WINDOW_SIDE)
        return self.image.grid.window.tiles(*(int(np.ceil(size / np.ceil(size / side))) for size in shape))

    def mapped_windows(self) -> list[Window]:
        """Those that the map may reach, from geometry alone."""
        windows = self._plan()
        corners = np.stack([window.lattice(2) for window in windows], axis=1)
        lonlat = self.rpc.locate(corners[:, :, None], np.array([self.terrain.low, self.terrain.high])[:, None, None])
        touched = [file.touching(lonlat.reshape(2, len(windows), -1)).any(axis=1) for file in self.map.files]
        return list(compress(windows, np.any(touched, axis=0)))

    def project(self, window: Window) -> Projected:
        """Drape the segments near a window on the terrain, lift the roofs, and apply the RPC."""
        segments = read_segments(self.map.files, self._ground(window))
        if not len(segments):
            return Projected(np.empty((0, 2, 2)), segments["kind"], np.empty(0))
        lonlat, metres = np.ascontiguousarray(segments["ends"].T), np.nan_to_num(segments["metres"])
        roofs = np.where(segments["kind"] == Kind.BUILDINGS, np.clip(metres, 0, 1000), 0)
        ends = self.rpc.project(lonlat, self.terrain.heights(lonlat) + roofs).T
        return Projected(ends, segments["kind"], metres / self.pixel_metres)

    def windows(self, windows: list[Window], radius: int) -> Iterator[MapWindow]:
        """Those of the neighbouring windows that have both map and image in them."""
        whole = Window.bounding(windows)
        projected, area = self.project(whole), whole.grown(radius + CANNY_HALO)
        if not len(projected.ends):
            return
        pixels = self.image.read(area)[0]
        for window in windows:
            segments, valid = projected.within(window), np.isfinite(pixels[window.slices_in(area)])
            if len(segments.ends) and valid.any():
                wide, core = (pixels[window.grown(radius + CANNY_HALO).slices_in(area)], slice(CANNY_HALO, -CANNY_HALO))
                edges = canny(wide, self.least_edge_length)
                yield MapWindow(window, segments, valid, wide[core, core], edges[:, core, core])
