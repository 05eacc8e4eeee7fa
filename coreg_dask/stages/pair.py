"""Two images made ready for matching: one band each, on the reference's grid, with a pyramid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry.arrays import Array, Positions, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import Fit, TiePoints
from coreg_dask.geometry.transforms import Linear, Transform
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient, typical_power
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Continued, Gray, Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.stages.statistics import sample_scene
from coreg_dask.stages.workspace import Workspace

OVERVIEW_FACTOR = 4  # the level that is kept in Zarr; coarser ones are made from it


def _to_overview(extent: Window) -> Linear:
    return Linear.from_level(OVERVIEW_FACTOR).inverse() @ Linear.shift(-extent.top, -extent.left)


def _with_power(pixels: Array) -> Array:
    down, across = gradient(pixels[1])
    return np.stack([pixels[0], down * down + across * across])


@dataclass(frozen=True)
class Layer:
    """One image of a pair. Every member shows the pair's grid; `extent` is where it has pixels."""

    full: Warped
    overview: Warped
    extent: Window
    samples: Array = field(compare=False)  # a thumbnail of single overview pixels, for statistics
    gradient_power: float = 1.0
    masks: tuple[Warped, ...] = ()

    @classmethod
    def prepare(
        cls, workspace: Workspace, image: Warped, extent: Window, weights: tuple[float, ...] | None = None
    ) -> Layer:
        gray = replace(image, source=Gray(image.source, weights), resampling="lanczos")
        extent = extent.coarser(OVERVIEW_FACTOR).finer(OVERVIEW_FACTOR)
        stored = workspace.stage("pyramid", gray.cropped(extent).coarser(OVERVIEW_FACTOR))
        bridged = Continued(stored, GRADIENT_HALO)
        samples, powers = sample_scene(workspace, [stored, bridged], stored.grid.window, _with_power, GRADIENT_HALO)
        return cls(gray, Warped(stored, image.grid, (_to_overview(extent),)), extent, samples, typical_power(powers))

    def sampled(self, positions: Positions) -> Array:
        """The nearest of `samples` to each position; NaN where the image has nothing."""
        unit = (positions.reshape(2, -1).T - self.extent.origin) / self.extent.shape
        rows, cols = np.clip(unit * self.samples.shape, 0, np.array(self.samples.shape) - 1).astype(int).T
        return np.where(((unit >= 0) & (unit < 1)).all(axis=1), self.samples[rows, cols], np.nan)

    @property
    def to_overview(self) -> Linear:
        """From the pair's positions to those of the stored overview."""
        return _to_overview(self.extent)

    def masking(self, mask: Warped) -> Layer:
        return replace(self, masks=(*self.masks, mask))

    def view(self, factor: int, transform: Transform | None = None, continued: int = 0) -> Raster:
        """The level reduced `factor` times, moved by a full-resolution transform; NaN where masked.

        It is `continued` so many pixels into its nodata, but never into a mask.
        """

        def level(image: Warped, factor: int) -> Warped:
            return (image.through(transform) if transform else image).coarser(factor)

        pixels: Raster = level(self.overview if factor >= OVERVIEW_FACTOR else self.full, factor)
        if continued:
            pixels = Continued(pixels, continued)
        blocks = max(OVERVIEW_FACTOR // factor, 1)  # masks are no finer than the overview
        for mask in self.masks:
            pixels = Masked(pixels, level(mask, factor * blocks), blocks)
        return pixels


@dataclass(frozen=True)
class Pair:
    workspace: Workspace
    reference: Layer
    sensed: Layer
    landmarks: TiePoints | None = None  # point pairs that the user picked
    finest: int = 1  # the level at which the sensed image has detail of its own
    coarse: Linear | RegistrationError | None = field(default=None, compare=False)  # if it was searched already

    @property
    def grid(self) -> Grid:
        return self.reference.full.grid

    @property
    def shape(self) -> Shape:
        return self.grid.shape

    def masking(self, mask: Warped) -> Pair:
        return replace(self, reference=self.reference.masking(mask), sensed=self.sensed.masking(mask))

    def overlap(self, positions: Positions) -> Array:
        """Roughly where both images have pixels, as they were placed, whether masked or not."""
        return np.isfinite(self.reference.sampled(positions) + self.sensed.sampled(positions))

    def views(self, factor: int, transform: Transform | None = None) -> tuple[Raster, Raster]:
        """Both images on one level. If `transform` is right, the two views line up.

        A match at level position p with offset d is, at full resolution, the reference position
        `up(p)` and the sensed position `transform(up(p + d))`, where `up = Linear.from_level(factor)`.
        """
        return self.reference.view(factor), self.sensed.view(factor, transform)

    def gradient_views(self, factor: int, transform: Transform | None = None) -> tuple[Raster, Raster]:
        """As `views`, but with a gradient on every pixel that has a value, however narrow the strips between gaps."""
        return self.reference.view(factor, None, GRADIENT_HALO), self.sensed.view(factor, transform, GRADIENT_HALO)


@dataclass(frozen=True)
class Assurance:
    """How far the cells of a pair vouch for a field."""

    support: float  # the share of the overlap near a clear match
    rim_share: float  # of the clear matches, those that lie beyond the search
    uncertainty: Uncertainty
    left: float = 0.0  # the typical offset that a fresh match still finds, in pixels


@dataclass(frozen=True)
class Matches:
    """What a method hands on: its points, figures and small pictures for the report, and any mesh of its own."""

    points: TiePoints
    figures: dict[str, Any] = field(default_factory=dict)
    pictures: dict[str, Array] = field(default_factory=dict)
    mesh_fit: Fit | None = None
    assurance: Assurance | None = None  # of that mesh
    weights: Array | None = None  # of each point in a polynomial fit
