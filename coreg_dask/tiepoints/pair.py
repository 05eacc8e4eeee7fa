"""Two images made ready for matching: one band each, on the reference's grid, with a pyramid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Array, Grid, Linear, Positions, Shape, TiePoints, Transform, Window
from coreg_dask.imaging.orientation import GRADIENT_HALO, gradient, typical_power
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.views import Continued, Cropped, Gray, Masked, Reduced
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.scratch import SCRATCH_CHUNK
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR
from coreg_dask.tiepoints.statistics import sample_scene

COARSE_FACTOR = 16  # a large image has this level too, or each of some six coarser ones would read all of its overview


def to_level(extent: Window, factor: int) -> Linear:
    """Return the transform from positions on a grid to those of a level that starts at the corner of `extent`."""
    return Linear.from_level(factor).inverse() @ Linear.shift(-extent.top, -extent.left)


def _chunks(level: Raster, extent: Window, factor: int, wanted: Sequence[Window]) -> list[Window]:
    chunks = {chunk: chunk.finer(factor).moved(*extent.origin) for chunk in level.grid.window.tiles(SCRATCH_CHUNK)}
    return [chunk for chunk, own in chunks.items() if any(own.meets(window) for window in wanted)]


@dataclass(frozen=True)
class Pyramid:
    """One band and its stored overviews. Windows count the pixels of its grid."""

    gray: Warped
    extent: Window
    overview: Raster  # over the extent, but filled only where it was wanted
    coarse: Warped | None

    @classmethod
    def of(cls, workspace: Workspace, gray: Warped, extent: Window, wanted: Sequence[Window]) -> Pyramid:
        extent = extent.coarser(OVERVIEW_FACTOR).finer(OVERVIEW_FACTOR)
        level = gray.cropped(extent).coarser(OVERVIEW_FACTOR)
        overview = workspace.materialise("pyramid", level, _chunks(level, extent, OVERVIEW_FACTOR, wanted))
        if max((window.area for window in wanted), default=0) <= workspace.large_pixels:
            return cls(gray, extent, overview, None)
        reduced = Reduced(overview, COARSE_FACTOR // OVERVIEW_FACTOR)
        coarse = workspace.materialise("pyramid", reduced, _chunks(reduced, extent, COARSE_FACTOR, wanted))
        return cls(gray, extent, overview, Warped(coarse, gray.grid, (to_level(extent, COARSE_FACTOR),)))

    def overview_of(self, window: Window) -> Raster:
        return Cropped(self.overview, window.moved(*-self.extent.origin).coarser(OVERVIEW_FACTOR))


def _with_power(pixels: Array) -> Array:
    bridged = Continued(InMemory.of(pixels), GRADIENT_HALO)
    down, across = gradient(bridged.read(bridged.grid.window)[0])
    return np.stack([pixels[0], down * down + across * across])


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where an image has pixels: `valid` is a thumbnail of `extent`."""

    extent: Window
    valid: Array

    def __call__(self, positions: Positions) -> Array:
        unit = (positions.reshape(2, -1).T - self.extent.origin) / self.extent.shape
        rows, cols = np.clip(unit * self.valid.shape, 0, np.array(self.valid.shape) - 1).astype(int).T
        return ((unit >= 0) & (unit < 1)).all(axis=1) & self.valid[rows, cols]


@dataclass(frozen=True)
class Overlap:
    """Roughly where both images have pixels, as they were placed, whether masked or not."""

    reference: Coverage
    sensed: Coverage

    def __call__(self, positions: Positions) -> Array:
        return self.reference(positions) & self.sensed(positions)


@dataclass(frozen=True)
class Layer:
    """One image of a pair. Every member shows the pair's grid; `extent` is where it has pixels."""

    full: Warped
    overview: Warped
    extent: Window
    samples: Array = field(compare=False)  # a thumbnail of single overview pixels, for statistics
    gradient_power: float = 1.0
    masks: tuple[Warped, ...] = ()
    coarse: Warped | None = None

    @classmethod
    def of(cls, workspace: Workspace, pyramid: Pyramid, region: Window, part: Window) -> Layer:
        """Return the layer on a `region` of the pyramid's grid. Only a `part` of that grid has an overview."""
        gray = pyramid.gray.cropped(region)
        stored = pyramid.overview_of(part)
        extent = part.moved(*-region.origin).coarser(OVERVIEW_FACTOR).finer(OVERVIEW_FACTOR)
        samples, powers = sample_scene(workspace, [stored], stored.grid.window, _with_power, 2 * GRADIENT_HALO)
        overview = Warped(stored, gray.grid, (to_level(extent, OVERVIEW_FACTOR),))
        coarse = pyramid.coarse and pyramid.coarse.cropped(region)
        return cls(gray, overview, extent, samples, typical_power(powers), coarse=coarse)

    @property
    def band_weights(self) -> tuple[float, ...] | None:
        return self.full.source.weights if isinstance(self.full.source, Gray) else None

    @property
    def repeats(self) -> tuple[float, float]:
        return self.full.source.repeats if isinstance(self.full.source, Gray) else (1.0, 1.0)

    @property
    def to_overview(self) -> Linear:
        """The transform from the pair's positions to those of the stored overview."""
        return to_level(self.extent, OVERVIEW_FACTOR)

    def masking(self, mask: Warped) -> Layer:
        return replace(self, masks=(*self.masks, mask))

    def view(self, factor: int, transform: Transform | None = None, continued: int = 0) -> Raster:
        """Return the level reduced `factor` times, moved by a full-resolution transform; NaN where masked.

        It is `continued` so many pixels into its nodata, but never into a mask.
        """

        def level(image: Warped, factor: int) -> Warped:
            return (image.through(transform) if transform else image).coarser(factor)

        stored = self.overview if factor >= OVERVIEW_FACTOR else self.full
        pixels: Raster = level(self.coarse if self.coarse and factor >= COARSE_FACTOR else stored, factor)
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

    @property
    def is_large(self) -> bool:
        return self.grid.window.area > self.workspace.large_pixels

    @property
    def overlap(self) -> Overlap:
        return Overlap(*(Coverage(layer.extent, np.isfinite(layer.samples)) for layer in (self.reference, self.sensed)))

    def views(self, factor: int, transform: Transform | None = None) -> tuple[Raster, Raster]:
        """Return both images on one level. If `transform` is right, the two views line up.

        A match at level position p with offset d is, at full resolution, the reference position
        `up(p)` and the sensed position `transform(up(p + d))`, where `up = Linear.from_level(factor)`.
        """
        return self.reference.view(factor), self.sensed.view(factor, transform)

    def gradient_views(self, factor: int, transform: Transform | None = None) -> tuple[Raster, Raster]:
        """Return `views` continued into nodata, so that every valid pixel has a gradient, even between close gaps."""
        return self.reference.view(factor, None, GRADIENT_HALO), self.sensed.view(factor, transform, GRADIENT_HALO)
