"""Two images made ready for matching: one band each, on the reference's grid, with a pyramid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.transforms import Linear, Transform
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Gray, Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.stages.workspace import Workspace

OVERVIEW_FACTOR = 4  # the level that is kept in Zarr; coarser ones are made from it


@dataclass(frozen=True)
class Layer:
    """One image of a pair. Every member shows the pair's grid; `extent` is where it has pixels."""

    full: Warped
    overview: Warped
    extent: Window
    masks: tuple[Warped, ...] = ()

    @classmethod
    def prepare(
        cls, workspace: Workspace, image: Warped, extent: Window, weights: tuple[float, ...] | None = None
    ) -> Layer:
        gray = replace(image, source=Gray(image.source, weights), resampling="lanczos")
        extent = extent.coarser(OVERVIEW_FACTOR).finer(OVERVIEW_FACTOR)
        stored = workspace.stage("pyramid", gray.cropped(extent).coarser(OVERVIEW_FACTOR))
        to_stored = Linear.from_level(OVERVIEW_FACTOR).inverse() @ Linear.shift(-extent.top, -extent.left)
        return cls(gray, Warped(stored, image.grid, (to_stored,)), extent)

    def masking(self, mask: Warped) -> Layer:
        return replace(self, masks=(*self.masks, mask))

    def view(self, factor: int, transform: Transform | None = None) -> Raster:
        """The level reduced `factor` times, moved by a full-resolution transform; NaN where masked."""

        def level(image: Warped) -> Warped:
            return (image.through(transform) if transform else image).coarser(factor)

        pixels: Raster = level(self.overview if factor >= OVERVIEW_FACTOR else self.full)
        for mask in self.masks:
            pixels = Masked(pixels, level(mask))
        return pixels


@dataclass(frozen=True)
class Pair:
    workspace: Workspace
    reference: Layer
    sensed: Layer

    @property
    def grid(self) -> Grid:
        return self.reference.full.grid

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    def views(self, factor: int, transform: Transform | None = None) -> tuple[Raster, Raster]:
        """Both images on one level. If `transform` is right, the two views line up.

        A match at level position p with offset d is, at full resolution, the reference position
        `up(p)` and the sensed position `transform(up(p + d))`, where `up = Linear.from_level(factor)`.
        """
        return self.reference.view(factor), self.sensed.view(factor, transform)


@dataclass(frozen=True)
class Matches:
    """What a method hands to the model: its points, figures for the report, and small pictures."""

    points: TiePoints
    figures: dict[str, Any] = field(default_factory=dict)
    pictures: dict[str, Array] = field(default_factory=dict)
