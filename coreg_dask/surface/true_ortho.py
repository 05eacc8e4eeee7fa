"""A raw image seen through a surface with walls: each roof on its footprint, and nodata where the ground was hidden."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from coreg_dask.adjustment.bundle.model import RawCorrection
from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.geometry import (
    Array,
    Chained,
    Field,
    Grid,
    Linear,
    Positions,
    Shape,
    Transform,
    ViewGeometry,
    Window,
    compiled,
)
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.lattice import lift_positions, parabola_extremes
from coreg_dask.imaging.raster import Raster, blank, with_blank_border
from coreg_dask.imaging.resample import NOWHERE
from coreg_dask.imaging.terrain import Drape
from coreg_dask.imaging.views import Reduced, Stacked
from coreg_dask.imaging.warp import Warped, keeping_flags, on_level, pixels_around
from coreg_dask.settings import Resampling
from coreg_dask.surface.surface import Patch, Surface

BLOCK = 1024  # each has one direction of view, which is a fifth of a pixel off at its rim for a tower of 300 m
_SPACING = 32  # of the camera's lattice, as in a plain orthoimage
_AT_ONCE = 2 * BLOCK  # a default tile. Block by block, threads would wait for the GIL four times as often.
_STRIP_ROWS = 2 * _SPACING  # so that their positions are used while still in the cache
_JITTER_STEP = 16  # pixels of the grid: half of what lies between the jitter's knots
_SLACK_PX = 128  # for a peak above the heights that were sampled, and for what a correction bends within a block
_MOST_BIAS_PX = 2000  # the largest that a job may search for


class Visibility(IntEnum):
    OUTSIDE = 0  # the scene, or on its nodata
    SEEN = 1
    HIDDEN = 2
    UNMEASURED = 3  # it is seen, but a roof may lie there whose height is not measured


VISIBILITY_BANDS = Bands(("visibility",), "uint8", Visibility.OUTSIDE.value, flags=(0,))


@compiled
def _leave_out_hidden(
    bands: Array,
    flags: tuple[Array, Array],
    start: tuple[int, ...],
    shape: Shape,
    pixels: Array,
    corner: tuple[int, ...],
) -> None:
    """Copy so many rows and columns from `start` to the `corner` of the `pixels`, whose last band is the visibility."""
    nothing = pixels.dtype.type(np.nan)
    seen = pixels.dtype.type(Visibility.SEEN.value)
    hidden = pixels.dtype.type(Visibility.HIDDEN.value)
    unmeasured = pixels.dtype.type(Visibility.UNMEASURED.value)
    has_data = np.empty(shape[1], np.bool_)
    for row in range(shape[0]):
        is_hidden = flags[0][start[0] + row, start[1] :]
        is_doubtful = flags[1][start[0] + row, start[1] :]
        visibility = pixels[len(bands), corner[0] + row, corner[1] :]
        has_data[:] = False
        for band in range(len(bands)):
            own = bands[band, start[0] + row, start[1] :]
            out = pixels[band, corner[0] + row, corner[1] :]
            for col in range(shape[1]):
                value = own[col]
                out[col] = nothing if is_hidden[col] else value
                has_data[col] |= value == value
        for col in range(shape[1]):
            shown = unmeasured if is_doubtful[col] else seen
            visibility[col] = (hidden if is_hidden[col] else shown) if has_data[col] else nothing


@dataclass(frozen=True)
class RawPart:
    """The true orthoimage of one part of a scene. `plain` shows the ground; `raw_correction` corrects its RPC."""

    plain: Warped
    raw_correction: Transform | None = None

    @property
    def drape(self) -> Drape:
        assert self.plain.drape
        return self.plain.drape


@dataclass(frozen=True, eq=False)
class _Lift:
    """Where a view shows the `lifted` pixels of an area, at the DSM's heights. Before `shifts`, all lie in `raw`."""

    area: Window
    lifted: Array
    heights: Array
    parabola: Array
    span: tuple[float, float]
    raw: Window
    shifts: Field

    @property
    def extremes(self) -> Positions:
        moves = self.shifts.offsets.reshape(2, -1)
        return np.stack([self.raw.origin + moves.min(axis=1), self.raw.origin + self.raw.shape + moves.max(axis=1)], 1)

    def apply(self, strip: Window, fixed: Array) -> None:
        """Write the lifted pixels' `fixed`-point positions, for a strip of whole rows that begins on the lattice."""
        own = strip.slices_in(self.area)
        first = (strip.top - self.area.top) // _SPACING
        parabola = self.parabola[:, first : first + strip.coarser(_SPACING).height + 1]
        lift_positions(parabola, self.heights[own], self.span, self.lifted[own], _SPACING, self.shifts, fixed)


@dataclass(frozen=True)
class TrueOrtho:
    """A raster of the views' bands, and then the `Visibility`."""

    views: tuple[RawPart, ...]
    surface: Surface
    view_geometry: ViewGeometry

    @classmethod
    def of(
        cls, views: tuple[RawPart, ...], surface: Surface, resampling: Resampling | None, factor: int = 1
    ) -> TrueOrtho:
        """Return the true orthoimage on the surface's grid, reduced `factor` times."""
        views = tuple(replace(view, plain=view.plain.as_delivered(resampling).coarser(factor)) for view in views)
        return cls(views, surface.coarser(factor), views[0].drape.view_geometry(views[0].plain.source.grid.shape))

    @property
    def grid(self) -> Grid:
        return self.views[0].plain.grid

    @property
    def bands(self) -> Bands:
        bands = Stacked(tuple(view.plain for view in self.views)).bands
        return Bands((*bands.names, *VISIBILITY_BANDS.names), bands.working_dtype.name)

    def _shifts(self, view: RawPart, raw: Window, reduction: int) -> Field:
        """Return the view's attitude correction as a field over a window of its reduced source."""
        if view.raw_correction is None:
            return Field(np.zeros((2, 2, 2)), 1)
        step = max(_JITTER_STEP // self.surface.factor, 1)
        up = Linear.from_level(reduction)
        return Field.over(raw, Chained((up, view.raw_correction, up.inverse())), step)

    def _lift(self, view: RawPart, area: Window, patch: Patch) -> _Lift | None:
        """Return where the view shows the area's roofs, or all of a surface without any; None if it shows none."""
        lifted = patch.top.is_lifted if self.surface.raised else np.ones(area.shape, bool)
        if not lifted.any():
            return None
        reduction = view.plain.reduction
        parabola = on_level(view.drape.parabola(self.surface.nodes(area, _SPACING)), reduction)
        extremes = parabola_extremes(parabola, view.drape.scaled(np.array(patch.bounds)))
        raw = Window.around(extremes) & view.plain.source.grid.window.grown(_MOST_BIAS_PX).coarser(reduction)
        if not raw.area:
            return None
        return _Lift(
            area, lifted, patch.top.heights, parabola, view.drape.span, raw, self._shifts(view, raw, reduction)
        )

    def _sampled(self, view: RawPart, area: Window, patch: Patch) -> Array:
        source = Reduced(view.plain.source, view.plain.reduction)
        lift = self._lift(view, area, patch)
        ground = view.plain.sampling(area) if self.surface.raised else None
        extremes = [part.extremes.reshape(2, -1) for part in (ground, lift) if part]
        if not (extremes and (needed := pixels_around(np.hstack(extremes), source)).area):
            return blank(source.bands, area)
        pixels = np.ascontiguousarray(source.read(needed))
        out = np.empty((len(pixels), *area.shape), pixels.dtype)
        for strip in area.tiles(_STRIP_ROWS, area.width):
            fixed = ground.positions(strip) if ground else np.full((2, *strip.shape), NOWHERE, np.int32)
            if lift:
                lift.apply(strip, fixed)
            view.plain.sample_into(out[:, *strip.slices_in(area)], pixels, fixed, needed.origin)
        return out

    def _layer(self, view: RawPart, area: Window, patch: Patch) -> Array:
        pixels = keeping_flags(view.plain, lambda plain: self._sampled(replace(view, plain=plain), area, patch))
        return view.plain.without_invented_ground(pixels, area)

    def _may_show(self, block: Window, relief_shift: Array) -> bool:
        """Return whether a view may cover the block, from geometry alone. A quarter of a grid may lie off its scene."""
        reach = np.abs(relief_shift).max() * (self.surface.highest - self.surface.lowest)
        around = block.grown(int(reach) + _SLACK_PX).lattice(3)
        extents = ((Window.around(v.plain.planned_positions(around)), v.plain.source.grid) for v in self.views)
        return any(extent.meets(source.window) for extent, source in extents)

    def _fill(self, blocks: Window, window: Window, pixels: Array) -> None:
        """Put what the `window` has of some whole blocks into its `pixels`."""
        factor = self.surface.factor
        relief_shifts = {}
        for block in blocks.tiles(BLOCK):
            relief_shift = self.view_geometry.relief_displacement(block.finer(factor).centre) / factor
            if self._may_show(block, relief_shift):
                relief_shifts[block] = relief_shift
            else:
                pixels[:, *(block & window).slices_in(window)] = np.nan
        if relief_shifts:
            area = Window.bounding(list(relief_shifts))
            patch = self.surface.seen(relief_shifts)
            layers = [self._layer(view, area, patch) for view in self.views]
            part = area & window
            bands = layers[0] if len(layers) == 1 else np.concatenate(layers)
            start = tuple(part.origin - area.origin)
            corner = tuple(part.origin - window.origin)
            flags = patch.is_hidden, np.ascontiguousarray(patch.top.is_doubtful)
            _leave_out_hidden(bands, flags, start, part.shape, pixels, corner)

    def read(self, window: Window) -> Array:
        bands = self.bands
        whole = self.grid.window
        pixels = with_blank_border(len(bands), bands.working_dtype, window & whole, window)
        for blocks in ((window & whole).coarser(BLOCK).finer(BLOCK) & whole).tiles(_AT_ONCE):
            self._fill(blocks, window, pixels)
        return pixels


@dataclass(frozen=True)
class TrueView:
    """What a scene's true orthoimage needs besides its plain one."""

    surface: Surface
    attitude: AttitudeCorrection
    matched: ViewGeometry

    def resampled(self, views: Sequence[Warped], resampling: Resampling | None, factor: int = 1) -> Raster:
        """Return the true orthoimage of the plain `views`, with the visibility as a last band."""
        corrected = tuple(RawPart(view, RawCorrection.of(self.attitude, self.matched, view)) for view in views)
        return TrueOrtho.of(corrected, self.surface, resampling, factor)
