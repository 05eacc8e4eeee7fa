"""The map's buildings on a grid."""

from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import WGS84, Array, Grid, Polygons, Window
from coreg_dask.geometry.outlines import Wall
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.scanlines import raise_outlines, raise_polygons
from coreg_dask.io.vectors.segment_store import SegmentFile, read_buckets

USUAL_METRES = 6.0  # two floors, where the map gives no height


@dataclass(frozen=True)
class Buildings:
    """A raster of the height that the map gives each footprint, and of zero between them."""

    files: tuple[SegmentFile, ...]
    grid: Grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def footprints(self, window: Window) -> tuple[Polygons, Array]:
        """Return the footprints that touch the window, on the grid; and the height that the map gives each, or NaN."""
        walls = read_buckets(self.files, self.grid.to_world(window.lattice(3), WGS84))
        if not len(walls):
            return Polygons.join([]), np.empty(0)
        follows_gap = np.append(True, (walls["ends"][1:, 0] != walls["ends"][:-1, 1]).any(axis=1))
        opens_ring = follows_gap | np.isin(walls["kind"], list(Wall))
        opens_building = opens_ring & (walls["kind"] != Wall.OPENS_COURTYARD)
        # A wall begins where the one before it ends, and projecting is slow.
        ends = self.grid.to_pixels(walls["ends"][:, 1].T, WGS84).T
        edges = np.stack([np.roll(ends, 1, axis=0), ends], axis=1)
        edges[follows_gap, 0] = self.grid.to_pixels(walls["ends"][follows_gap, 0].T, WGS84).T
        found = Polygons(edges, np.cumsum(opens_building) - 1, opens_ring)
        metres = walls["metres"][opens_building]
        is_near = found.touching(window)
        return found[is_near], np.where(metres > 0, metres, np.nan)[is_near]

    def read(self, window: Window) -> Array:
        """Rasterise the heights. A pixel that an outline only touches counts, as do courtyards, mostly occluded."""
        heights = np.zeros(window.shape, np.float32)
        footprints, metres = self.footprints(window)
        rings = np.cumsum(footprints.opens_ring)
        is_outer = rings == rings[footprints.starts[footprints.owners]]
        outer = Polygons(footprints.edges[is_outer], footprints.owners[is_outer], footprints.opens_ring[is_outer])
        metres = np.nan_to_num(metres, nan=USUAL_METRES).astype(np.float32)
        raise_polygons(outer, metres, heights, window)
        raise_outlines(outer, metres, heights, window)
        return heights[None]


def displaced_cover(heights: Array, relief_shift: Array) -> Array:
    """Return which pixels buildings cover, walls and all, under a relief displacement of so many pixels a metre."""
    covered = heights > 0
    length = float(np.hypot(*relief_shift))
    for pixels in range(1, min(int(heights.max() * length) + 1, max(heights.shape))):
        move = np.column_stack([np.eye(2), np.rint(relief_shift[::-1] * pixels / length)])
        tall = (heights * length >= pixels).view(np.uint8)
        covered |= cv2.warpAffine(tall, move, heights.shape[::-1], flags=cv2.INTER_NEAREST) > 0
    return covered
