"""Where an image lies on the reference's grid before any matching."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry.arrays import Positions
from coreg_dask.geometry.grid import IDENTITY, Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.transforms import Linear, Regrid, Transform
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.scene import Part, Scene


@dataclass(frozen=True)
class Placed:
    """An image on the reference's grid by its own georeferencing, and where on that grid it lies."""

    image: Warped
    footprint: Window

    @classmethod
    def on(cls, source: Raster, grid: Grid) -> Placed:
        image = Warped.onto(source, grid)
        rim = source.grid.window.lattice(33)
        return cls(image, Window.around(Regrid(source.grid, grid)(rim) if image.steps else rim))


@dataclass(frozen=True)
class BetweenCameras:
    """From one raw image to another of the same pass, over level ground."""

    start: Rpc
    end: Rpc

    def __call__(self, positions: Positions) -> Positions:
        height = self.start.middle_height
        return self.end.project(self.start.locate(positions, height), height)


def between_parts(start: Part, end: Part) -> Transform:
    """From PAN positions to those of another band: by RPCs, by georeferencing, or else as one extent."""
    one, two = start.image.grid, end.image.grid
    if start.rpc and end.rpc:
        return BetweenCameras(start.rpc, end.rpc)
    if (one.crs and two.crs) or (IDENTITY not in (one.transform, two.transform) and not (one.crs or two.crs)):
        return Regrid(one, two)
    scale = np.divide(two.shape, one.shape)
    return Linear(np.diag(scale), (scale - 1) / 2)


def place_part(part: Part, scene: Scene, grid: Grid) -> Warped:
    """Any part of a scene on `grid`, where `Placed.on` puts the scene's first."""
    placed = Warped.onto(scene.image, grid)
    if part.image.grid == scene.image.grid:
        return replace(placed, source=part.image)
    return replace(placed, source=part.image, steps=(*placed.steps, between_parts(scene.parts[0], part)))
