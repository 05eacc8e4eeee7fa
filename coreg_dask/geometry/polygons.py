"""Many polygons as plain arrays, which are quick to store, to choose from and to draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.transforms import Transform
from coreg_dask.geometry.window import Window


@dataclass(frozen=True, eq=False)
class Polygons:
    """Polygons as arrays of edges. Each has its outer ring first, and then any holes."""

    edges: Array  # (n, 2, 2): start and end, each a position
    owners: Array  # of each edge, rising from zero without a gap
    opens_ring: Array  # of each edge

    @classmethod
    def join(cls, parts: Sequence[Polygons]) -> Polygons:
        before = np.cumsum([0, *map(len, parts)])
        owners = (part.owners + count for part, count in zip(parts, before, strict=False))
        return cls(
            np.concatenate([np.empty((0, 2, 2)), *(part.edges for part in parts)]),
            np.concatenate([np.empty(0, int), *owners]),
            np.concatenate([np.empty(0, bool), *(part.opens_ring for part in parts)]),
        )

    def __len__(self) -> int:
        return int(self.owners[-1]) + 1 if len(self.owners) else 0

    def __getitem__(self, chosen: Array) -> Polygons:
        """Return the polygons that a boolean mask chooses."""
        kept = np.flatnonzero(chosen[self.owners])
        renumbered = np.cumsum(chosen) - 1
        return Polygons(self.edges.take(kept, axis=0), renumbered[self.owners[kept]], self.opens_ring[kept])

    def mapped(self, transform: Transform) -> Polygons:
        return replace(self, edges=np.ascontiguousarray(transform(self.edges.T).T))

    @property
    def starts(self) -> Array:
        """The index of each polygon's first edge: polygon i has the edges `starts[i]:starts[i + 1]`."""
        return np.searchsorted(self.owners, np.arange(len(self) + 1))

    @cached_property
    def boxes(self) -> Array:
        """The bounding boxes as (2, 2, n): the least position of each polygon, and the greatest."""
        corners = self.edges[:, 0]
        starts = self.starts[:-1]
        return np.stack([np.minimum.reduceat(corners, starts).T, np.maximum.reduceat(corners, starts).T])

    def touching(self, window: Window) -> Array:
        low, high = self.boxes.transpose(0, 2, 1) - window.origin
        return ((high > -1) & (low < window.shape)).all(axis=1)

    def as_shapely(self) -> Array:
        rings = shapely.linearrings(self.edges[:, 0], indices=np.cumsum(self.opens_ring) - 1)
        return shapely.polygons(rings, indices=self.owners[self.opens_ring])
