"""A raster seen on another grid. Regridding, mesh warping and orthorectification compose here,
so the source pixels are resampled once however many of them apply."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coreg_dask.geometry import (
    PIXEL_AND_NEIGHBOURS,
    Array,
    Chained,
    Field,
    Grid,
    Linear,
    Positions,
    Regrid,
    Transform,
    Window,
)
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.lattice import draped_positions, lattice_nodes, parabola_extremes, smooth_positions
from coreg_dask.imaging.raster import Raster, blank
from coreg_dask.imaging.resample import MARGIN, UNIT, sample_fixed
from coreg_dask.imaging.terrain import Drape
from coreg_dask.imaging.views import Reduced
from coreg_dask.settings import Resampling

_LEAST_SPACING = 4  # closer nodes cost more than the resampling
_MOST_SPACING = 32  # wider ones save nothing
_INVENTED_PX = 1.0  # the expected error allowed from filled DEM voids, so that few delivered pixels are off by two
_STRIP_PIXELS = 2**17  # so that their positions are used while still in the cache


def on_level(parabola: Array, reduction: int) -> Array:
    """Return a drape's parabola for a source that is reduced `reduction` times."""
    return np.concatenate([Linear.from_level(reduction).inverse()(parabola[:2]), parabola[2:] / reduction])


def steps_between(start: Grid, end: Grid) -> tuple[Transform, ...]:
    """Return the transforms from one grid to another: none if they are equal or share no georeferencing."""
    return (Regrid(start, end),) if start != end and start.shares_a_map_with(end) else ()


def pixels_around(positions: Positions, source: Raster) -> Window:
    """Return the source window that sampling at these positions needs; empty if they lie outside the source."""
    needed = Window.around(positions).grown(MARGIN)
    whole = source.grid.window
    return needed & whole.grown(MARGIN) if (needed & whole).area else Window(0, 0, 0, 0)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where the pixels of a window lie in the source. With a relief, the nodes are as for `draped_positions`."""

    source: Raster
    window: Window
    spacing: int
    nodes: Array
    relief: Array | None = None

    @property
    def extremes(self) -> Positions:
        return self.nodes if self.relief is None else parabola_extremes(self.nodes[2:], self.relief)

    @property
    def plain_copy(self) -> Window | None:
        """The source window to copy, if the warp is only a shift by whole pixels."""
        first = self.nodes[:2, 0, 0].tolist()
        if self.relief is not None or not all(abs((along + 0.5) % 1 - 0.5) < 0.5 / UNIT for along in first):
            return None
        moves = self.nodes - lattice_nodes(self.window, self.spacing)
        whole = np.rint(moves[:, :1, :1])
        return self.window.moved(*whole.ravel()) if np.abs(moves - whole).max() < 0.5 / UNIT else None

    def positions(self, part: Window) -> Array:
        """Return the fixed-point source positions of a part of the window."""
        top, left = (start // self.spacing * self.spacing for start in (self.window.top, self.window.left))
        if self.relief is None:
            return smooth_positions(self.nodes, self.spacing, part.moved(-top, -left))
        return draped_positions(self.nodes, self.relief, self.spacing, part.moved(-top, -left))


@dataclass(frozen=True)
class Warped:
    """A raster on another grid: `steps`, in turn, and then `drape` lead from positions on `grid` to `source`.

    The steps are evaluated every `spacing` pixels. Reading beyond `grid` gives the source there too.
    """

    source: Raster
    grid: Grid
    steps: tuple[Transform, ...] = ()
    drape: Drape | None = None
    resampling: Resampling = "lanczos"
    spacing: int = _MOST_SPACING
    is_delivered: bool = False  # matching is quicker and more exact with the plain linear kernel

    @classmethod
    def onto(cls, source: Raster, grid: Grid, resampling: Resampling = "lanczos") -> Warped:
        """Place the source on `grid` by georeferencing, or pixel on pixel if either has none."""
        return cls(source, grid, steps_between(grid, source.grid), resampling=resampling)

    @property
    def bands(self) -> Bands:
        return self.source.bands

    def as_delivered(self, resampling: Resampling | None) -> Warped:
        """Return the view that users get: no value leaves the range of its taps, or rests on doubtful void fill."""
        return replace(self, resampling=resampling or "lanczos", is_delivered=True)

    def sample_into(self, out: Array, pixels: Array, fixed: Array, origin: Array) -> None:
        sample_fixed(pixels, fixed, origin, self.resampling, out, bounded=self.is_delivered)

    def through(self, step: Transform, grid: Grid | None = None) -> Warped:
        """Return the view in which position p shows what this one shows at `step(p)`."""
        spacing = min(self.spacing, step.step) if isinstance(step, Field) else self.spacing
        return replace(self, grid=grid or self.grid, steps=(step, *self.steps), spacing=spacing)

    def seen_from(self, grid: Grid, steps: Sequence[Transform]) -> Warped:
        """Return the view on another grid of any pixel size, from which the `steps` lead to this one."""
        corner, down, across = Chained(tuple(steps))(grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS).T
        # Its nodes lie between those of any field, so they are twice as dense.
        spacing = self.spacing / max(np.hypot(*(down - corner)), np.hypot(*(across - corner))) / 2
        spacing = 2 ** int(np.log2(np.clip(spacing * 1.01, _LEAST_SPACING, _MOST_SPACING)))
        return replace(self, grid=grid, steps=(*steps, *self.steps), spacing=spacing)

    def cropped(self, window: Window) -> Warped:
        return self.through(Linear.shift(window.top, window.left), self.grid.cropped(window))

    def coarser(self, factor: int) -> Warped:
        if factor == 1:
            return self
        level = self.through(Linear.from_level(factor), self.grid.coarser(factor))
        return replace(level, spacing=max(self.spacing // factor, 8))

    def source_positions(self, positions: Positions) -> Positions:
        """Return exact source positions, which is slower than the interpolation that reading does."""
        stepped = Chained(self.steps)(positions)
        return self.drape(stepped) if self.drape else stepped

    def planned_positions(self, positions: Positions) -> Positions:
        """Return (2, k, ...) source positions at the terrain's lowest and highest, without reading the DEM."""
        stepped = Chained(self.steps)(positions)
        if not self.drape:
            return stepped[:, None]
        terrain = self.drape.terrain
        return np.stack([self.drape.at_height(stepped, h) for h in (terrain.low, terrain.high)], axis=1)

    def source_window(self, window: Window) -> Window:
        """Return the source pixels that reading `window` can touch; empty for a tile outside the source."""
        planned = self.planned_positions(lattice_nodes(window, self.spacing * 2))
        slack = 32 + MARGIN * self.reduction + (np.nanmax(np.ptp(planned, axis=1), initial=0) / 2)
        return Window.around(planned).grown(int(slack)) & self.source.grid.window

    @cached_property
    def reduction(self) -> int:
        """The side of the blocks in which source pixels are averaged first, so that shrinking does not alias."""
        corner, down, across = self.planned_positions(self.grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS)[:, 0].T
        scale = min(np.hypot(*(down - corner)), np.hypot(*(across - corner)))
        return max(int(scale + 0.25), 1) if self.resampling != "nearest" and np.isfinite(scale) else 1

    @cached_property
    def _path(self) -> Chained:
        """The merged steps, which without a drape lead on to the reduced source. Thousands of reads may use them."""
        onward = () if self.drape else (Linear.from_level(self.reduction).inverse(),)
        return Chained((*self.steps, *onward)).merged()

    def sampling(self, window: Window) -> Sampling:
        reduction = self.reduction
        nodes = self._path(lattice_nodes(window, self.spacing))
        source = Reduced(self.source, reduction)
        if not self.drape:
            return Sampling(source, window, self.spacing, nodes)
        channels, relief = self.drape.expand(nodes)
        channels[2:] = on_level(channels[2:], reduction)
        return Sampling(source, window, self.spacing, channels, relief)

    @cached_property
    def _whole_shift(self) -> tuple[int, int] | None:
        return None if self.drape else self._path.whole_shift()

    def read(self, window: Window) -> Array:
        pixels = keeping_flags(self, lambda view: view._resampled(window, [window])[0])
        return self.without_invented_ground(pixels, window)

    def without_invented_ground(self, pixels: Array, window: Window) -> Array:
        """Return a delivered window's pixels, with NaN where heights that were filled in may misplace them."""
        if not (self.is_delivered and self.drape and (invention := self.drape.terrain.invention)):
            return pixels
        px_per_metre = np.hypot(*self.drape.rpc.relief_displacement(self.source.grid.window.centre))
        most_metres = _INVENTED_PX / max(px_per_metre, 1e-9)
        errors = Warped(invention, self.grid, (*self.steps, Regrid(self.drape.grid, invention.grid)), None, "bilinear")
        if not (invention.read(Window.around(errors.sampling(window).extremes).grown(1)) <= most_metres).all():
            pixels[:, ~(errors.read(window)[0] <= most_metres)] = np.nan
        return pixels

    def read_each(self, windows: Sequence[Window]) -> list[Array]:
        if self.bands.flags or self.is_delivered:
            return [self.read(window) for window in windows]
        return self._resampled(Window.bounding(windows), windows)

    def _resampled(self, whole: Window, parts: Sequence[Window]) -> list[Array]:
        """Return the pixels of each part, from one read of the source for the `whole`."""
        if self._whole_shift:
            return _cut(Reduced(self.source, self.reduction).read(whole.moved(*self._whole_shift)), whole, parts)
        sampling = self.sampling(whole)
        if (moved := sampling.plain_copy) is not None:
            return _cut(sampling.source.read(moved), whole, parts)
        if not (needed := pixels_around(sampling.extremes, sampling.source)).area:
            return [blank(self.bands, part) for part in parts]
        pixels = np.ascontiguousarray(sampling.source.read(needed))
        origin = needed.origin
        found = [np.empty((len(pixels), *part.shape), pixels.dtype) for part in parts]
        for part, out in zip(parts, found, strict=True):
            for strip in part.tiles(max(_STRIP_PIXELS // part.width, 1), part.width):
                self.sample_into(out[:, *strip.slices_in(part)], pixels, sampling.positions(strip), origin)
        return found


def _cut(pixels: Array, whole: Window, parts: Sequence[Window]) -> list[Array]:
    return [pixels[:, *part.slices_in(whole)] for part in parts]


def keeping_flags(view: Warped, resample: Callable[[Warped], Array]) -> Array:
    """Return what `resample` makes of the view, with its bands of flags taken from the nearest pixel."""
    flags = list(view.bands.flags)
    if not flags or view.resampling == "nearest":
        return resample(view)
    nearest = resample(replace(view, resampling="nearest"))
    if len(flags) == len(nearest):
        return nearest
    pixels = resample(view)
    pixels[flags] = nearest[flags]
    return pixels
