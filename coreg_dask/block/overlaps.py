"""The overlap graph of a block: which scenes share ground, and how much."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from coreg_dask.geometry import Array, Positions, Window

_LEAST_WIDTH_PX = 16  # one cell. What a search finds in a narrower overlap is a look-alike.
_HARDLY = 0.1  # of the smaller scene; the corners of a block with the usual overlap share less


def polygon_of(outline: Positions) -> shapely.Geometry:
    """Return the area within an outline on the grid. Its x counts rows, and its y columns."""
    return shapely.Polygon(outline.T).buffer(0) if outline.shape[1] > 2 else shapely.Polygon()


def share_beyond(outline: Positions, window: Window) -> float:
    """Return the share of an outline's area that lies outside a window."""
    whole = polygon_of(outline)
    return float(whole.difference(polygon_of(window.rim(2))).area / whole.area) if whole.area else 0.0


def _widths(polygons: Array) -> Array:
    """Return the width of each strip, or half the side of each square."""
    return 2 * shapely.area(polygons) / np.maximum(shapely.length(polygons), 1)


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The footprints of some scenes, which are numbered as their `polygons` are."""

    polygons: Array

    @classmethod
    def of(cls, outlines: Sequence[Positions]) -> Overlaps:
        return cls(np.array([polygon_of(outline) for outline in outlines], object))

    @cached_property
    def shares(self) -> Array:
        """For each two scenes, the share of the smaller that the other covers. It is zero if they cannot be matched."""
        first, second = shapely.STRtree(self.polygons).query(self.polygons, "intersects")
        common = shapely.intersection(self.polygons[first], self.polygons[second])
        areas = shapely.area(self.polygons)
        widths = _widths(self.polygons)
        least_width = np.minimum(np.minimum(widths[first], widths[second]) / 2, _LEAST_WIDTH_PX)
        found = shapely.area(common) / np.minimum(areas[first], areas[second])
        shares = np.zeros((len(areas), len(areas)))
        shares[first, second] = np.where(_widths(common) >= least_width, found, 0)
        np.fill_diagonal(shares, 0)
        return shares

    def covered(self, scene: int, others: Collection[int]) -> float:
        """Return the share of a scene that the `others` cover together."""
        own = self.polygons[scene]
        near = [self.polygons[other] for other in others if self.shares[scene, other]]
        return float(own.intersection(shapely.union_all(near)).area / own.area) if near else 0.0

    def needs_more_than(self, reference: int, *, counts_lone_scenes: bool) -> bool:
        """Return whether some scene belongs to the block, although it hardly overlaps the reference."""
        others = np.delete(self.shares, reference, axis=0)
        with_reference = others[:, reference]
        best = others.max(axis=1, initial=0)
        is_lone = (best == 0) & counts_lone_scenes
        return bool((((with_reference < _HARDLY) & (best > with_reference)) | is_lone).any())
