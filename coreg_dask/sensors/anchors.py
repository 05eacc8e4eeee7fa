"""What places an image that has no map grid: its GCPs or its RPC. Whatever is delivered on its pixels keeps them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.sensors.origins import Origin, origin_of_transform


@dataclass(frozen=True, eq=False)
class Gcps:
    """Each row of `points` is row, column, x, y and z. Rows and columns count from the corner, as in GDAL."""

    points: Array
    crs: str | None

    @classmethod
    def of(cls, dataset: Any) -> Gcps | None:
        """Of a rasterio dataset."""
        points, crs = dataset.gcps
        rows = [(point.row, point.col, point.x, point.y, point.z or 0.0) for point in points]
        return cls(np.array(rows), crs.to_wkt() if crs else None) if rows else None

    def moved(self, origin: Origin) -> Gcps:
        """Return those of a crop."""
        places = (self.points[:, :2] - origin.corner) / origin.step
        return replace(self, points=np.hstack([places, self.points[:, 2:]]))


@dataclass(frozen=True, eq=False)
class Anchors:
    grid: Grid  # whose pixels they count
    rpc: Rpc | None
    gcps: Gcps | None

    def on(self, grid: Grid) -> Anchors | None:
        """Return them for a crop of their grid, at any pixel size."""
        origin = origin_of_transform(~self.grid.transform @ grid.transform)
        if origin is None or grid.crs != self.grid.crs:
            return None
        return Anchors(grid, self.rpc and origin.moved(self.rpc), self.gcps and self.gcps.moved(origin))
