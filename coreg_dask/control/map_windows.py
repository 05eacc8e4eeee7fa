"""Windows of a scene, each with the map drawn into it and the image's edges around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from coreg_dask.block.map_reading import MapSegments
from coreg_dask.geometry import Array, Rpc, Window
from coreg_dask.geometry.outlines import SEGMENT, Kind, beside
from coreg_dask.imaging.edges import CANNY_HALO, canny, draw_segments
from coreg_dask.imaging.orientation import GRADIENT_HALO
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.views import Reduced
from coreg_dask.io.vectors.segment_store import read_segments
from coreg_dask.matching.map_fit import Cue, draw_templates, fit_surfaces, soft_edges

WINDOW_SIDE = 500  # several blocks of a town, over which the bias does not change
_LEAST_MAP_PIXELS = 60  # about the outline of one house
_TALLEST_METRES = 300  # roofs up to this height are found when relief displacement moves them into a window
_SAMPLED_WINDOWS = 24  # give the make-up of a map to a tenth
_REACH_PX = 96  # a segment that starts further from a window does not enter it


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

    @property
    def without_width(self) -> Array:
        return (self.kinds == Kind.CENTRELINES) & ~(self.widths > 0)

    def visible_edges(self, default_width: float | None) -> tuple[Array, Array]:
        """Return the edges and their kinds. A centreline shows as two kerbs, or not at all without width or default."""
        others = self.kinds != Kind.CENTRELINES
        centre = ~others if default_width is not None else ~others & ~self.without_width
        lines = self.ends[centre]
        halves = np.where(self.without_width, default_width or 0, self.widths)[centre] / 2
        kinds = np.concatenate([self.kinds[others], self.kinds[centre], self.kinds[centre]])
        return np.concatenate([self.ends[others], beside(lines, halves), beside(lines, -halves)]), kinds


@dataclass(frozen=True, eq=False)
class MapWindow:
    window: Window
    segments: Projected
    valid: Array  # of the window itself
    pixels: Array  # of the window grown by the search radius
    image_edges: Array  # likewise

    def centre_of(self, edges: Array) -> Array:
        """Return the centroid of some of the map's edges, in the image."""
        mass = edges[0].sum(dtype=float)
        sums = (edges[0].sum(axis=axis) for axis in (1, 0))
        return self.window.origin + np.array([np.arange(len(own)) @ own / mass for own in sums])

    def map_edges(self, default_width: float | None, kind: Kind | None = None) -> Array | None:
        """Draw the map's edges in the window; None if too little of the map lies on valid pixels."""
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
    is_drawn: Callable[[Array], Array] | None = None  # which of the map's segments; by default all
    most_windows: int = 300  # more would not make six parameters any surer
    smallest_side: int = 160  # of a window; less would often hold a single straight road
    slack_metres: float = 0.0  # by which windows may differ beyond the map's own error, as roofs of unknown height do
    open_line: Array | None = None  # if the bias is known to lie near the line from minus these pixels to plus them

    def _ground(self, window: Window) -> Array:
        heights = np.array([self.terrain.low, self.terrain.high + _TALLEST_METRES])[:, None, None]
        return self.rpc.locate(window.grown(_REACH_PX).lattice(2)[:, None], heights)

    def coarser(self, factor: int) -> MapView:
        image = Reduced(self.image, factor)
        rpc = self.rpc.coarser(factor)
        return replace(self, image=image, rpc=rpc, pixel_metres=self.pixel_metres * factor)

    def shifted(self, shift: Array) -> MapView:
        """Return the view with the map drawn `shift` pixels further down and across."""
        return replace(self, rpc=self.rpc.cropped(*-shift))

    def segment_counts(self, windows: list[Window]) -> Array:
        """Return roughly how many of the map's segments lie in and around each window, from geometry alone."""
        corners = np.stack([window.lattice(2) for window in windows], axis=1)
        lonlat = self.rpc.locate(corners[:, :, None], np.array([self.terrain.low, self.terrain.high])[:, None, None])
        lonlat = lonlat.reshape(2, len(windows), -1)
        return np.sum([file.touching(lonlat) @ np.diff(file.starts) for file in self.map.files], axis=0)

    def mapped_windows(self, side: float | None = None) -> list[Window]:
        """Return even windows that the map may reach. By default they shrink in a small scene, to have several."""
        whole = self.image.grid.window
        side = side or np.clip(np.sqrt(whole.area) / 4, self.smallest_side, WINDOW_SIDE)
        windows = whole.tiles(*(int(np.ceil(size / np.ceil(size / side))) for size in whole.shape))
        return list(compress(windows, self.segment_counts(windows)))

    def segments_near(self, window: Window) -> Array:
        segments = read_segments(self.map.files, self._ground(window))
        return segments[self.is_drawn(segments)] if self.is_drawn else segments

    def shares_of(self, *kinds: Callable[[Array], Array]) -> list[float]:
        """Estimate each kind's share of the length of the map's edges in the scene. A kind is a test of segments."""
        windows = self.mapped_windows()
        parts = (self.segments_near(window) for window in windows[:: len(windows) // _SAMPLED_WINDOWS + 1])
        segments = np.concatenate([np.empty(0, SEGMENT), *parts])
        lengths = np.hypot(*(segments["ends"][:, 1] - segments["ends"][:, 0]).T)
        return [float(lengths[is_kind(segments)].sum() / (lengths.sum() + 1e-12)) for is_kind in kinds]

    def project(self, window: Window) -> Projected:
        """Drape the segments near a window on the terrain, lift the roofs, and apply the RPC."""
        segments = self.segments_near(window)
        if not len(segments):
            return Projected(np.empty((0, 2, 2)), segments["kind"], np.empty(0))
        lonlat = np.ascontiguousarray(segments["ends"].T)
        metres = np.nan_to_num(segments["metres"])
        roofs = np.where(segments["kind"] == Kind.BUILDINGS, np.clip(metres, 0, 1000), 0)
        ends = self.rpc.project(lonlat, self.terrain.heights(lonlat) + roofs).T
        return Projected(ends, segments["kind"], metres / self.pixel_metres)

    def fit_surfaces(self, window: Window, radius: int, mirrors: int = 1) -> dict[Cue, Array]:
        """Return how well a window's map fits at each shift; nothing if too little of it lies on valid pixels."""
        area = window.grown(radius)
        segments = self.project(area).within(area)
        if not len(segments.ends):
            return {}
        wide = window.grown(GRADIENT_HALO)
        pixels = self.image.read(wide)[0]
        core = window.slices_in(wide)
        drawn = draw_segments(segments.ends - window.origin, window.shape)[0]
        if drawn[np.isfinite(pixels[core])].sum() < _LEAST_MAP_PIXELS:
            return {}
        outlines = segments.visible_edges(None)[0]
        centrelines = segments.ends[segments.without_width]
        templates = draw_templates(outlines - area.origin, centrelines - area.origin, area.shape, self.pixel_metres)
        return fit_surfaces(soft_edges(pixels)[:, *core], templates, radius, mirrors)

    def windows(self, windows: list[Window], radius: int) -> Iterator[MapWindow]:
        """Yield those of the neighbouring windows that have both map and image in them."""
        whole = Window.bounding(windows)
        projected = self.project(whole)
        area = whole.grown(radius + CANNY_HALO)
        if not len(projected.ends):
            return
        pixels = self.image.read(area)[0]
        for window in windows:
            segments = projected.within(window)
            valid = np.isfinite(pixels[window.slices_in(area)])
            if len(segments.ends) and valid.any():
                wide = pixels[window.grown(radius + CANNY_HALO).slices_in(area)]
                core = slice(CANNY_HALO, -CANNY_HALO)
                edges = canny(wide, self.least_edge_length)
                yield MapWindow(window, segments, valid, wide[core, core], edges[:, core, core])
