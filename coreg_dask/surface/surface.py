"""The DSM on a grid: the ground, flat roofs and the dense surface above it, and its occlusions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import cv2
import numpy as np

from coreg_dask.geometry import (
    Array,
    Grid,
    Linear,
    Polygons,
    Positions,
    Single,
    Window,
    compiled,
    compiled_in_place,
    interpolate,
)
from coreg_dask.imaging.lattice import add_smooth, lattice_nodes, relief_under
from coreg_dask.imaging.scanlines import raise_polygons
from coreg_dask.imaging.terrain import DtmCorrection, Terrain
from coreg_dask.surface.dense_files import BUILT, ERROR_STEPS_A_METRE, DenseFiles

_LINES = 5  # of sight across a pixel, so that one passes within a tenth of its centre
_WALL = np.float32(1.5)  # times the fall of a line of sight: clearly steeper than a slope that is only just hidden

Way = tuple[int, int]  # the signs of a relief displacement
_SPACING = 64  # one projection is linear in another over far more
_GRAZING_PX = 0.1  # what lies less deep below a line of sight is a surface model's noise
_ROUGH_GRAZING_PX = 0.5  # the same, of a measured surface


def _transposed(window: Window) -> Window:
    return Window(window.left, window.top, window.width, window.height)


def toward_camera(window: Window, relief_shift: Array, metres: float) -> Window:
    """Return the window, grown toward the camera to hold all that could occlude it from up to `metres` higher."""
    return Window.bounding([window, window.moved(*np.rint(-relief_shift * max(metres, 0)))]).grown(1)


@compiled_in_place
def _over_walls(own: Array, behind: Array, drop: Single, out: Array) -> None:
    """Write the lowest that a line of sight from `behind` can be. A wall stands halfway between two centres."""
    wall = _WALL * drop
    half = np.float32(0.5) * drop
    for col in range(out.size):
        out[col] = behind[col] - half if behind[col] - own[col] > wall else own[col]


@compiled
def _along_the_rows(heights: Array, slips: Array, nearest: Array, way: Way, drop: Single, lowest: Array) -> None:
    """Carry some lines of sight for each column from row to row, which may be upward.

    At a row where a line has a slip, it moves one column sideways. Its heights stay where they are in their
    array, and the columns move along that.
    """
    height, width = heights.shape
    lines = len(slips)
    down, side = way
    rays = np.full((lines, width + height), -np.inf, np.float32)
    surface = np.full(width + 2, -np.inf, np.float32)
    starts = np.full(lines, height if side > 0 else 0)
    floors = np.empty((2, width), np.float32)
    for row in range(height):
        at = row if down > 0 else height - 1 - row
        own = heights[at]
        out = lowest[at]
        _over_walls(own, surface[1:], drop, floors[0])
        _over_walls(own, surface[1 - side :], drop, floors[1])
        for col in range(width):
            surface[col + 1] = own[col]
        for line in range(lines):
            starts[line] -= side * slips[line, row]
            ray = rays[line, starts[line] :]
            floor = floors[slips[line, row]]
            for col in range(width):
                ray[col] = max(ray[col] - drop, floor[col])
        ray = rays[nearest[row], starts[nearest[row]] :]
        for col in range(width):
            out[col] = ray[col]


def lowest_seen(heights: Array, window: Window, relief_shift: Array, lines: int = _LINES) -> Array:
    """Return the lowest visible height above each pixel. A metre of height moves a point by `relief_shift` pixels.

    It is the surface's own height wherever nothing else in the window hides that.
    """
    if abs(relief_shift[1]) > abs(relief_shift[0]):
        return cv2.transpose(lowest_seen(cv2.transpose(heights), _transposed(window), relief_shift[::-1], lines))
    if not relief_shift[0]:
        return heights
    down, across = np.where(relief_shift < 0, -1, 1)
    # By the rows' own numbers, so that the lines of sight do not depend on the window.
    rows = down * np.arange(window.top, window.bottom)[::down]
    slant = abs(relief_shift[1] / relief_shift[0])
    here, before = (np.rint(own * slant * lines).astype(np.int64) for own in (rows, rows - 1))
    each = np.arange(lines)[:, None]
    lowest = np.empty(window.shape, np.float32)
    slips = (here + each) // lines - (before + each) // lines
    nearest = (lines // 2 - here) % lines
    way = (int(down), int(across))
    drop = np.float32(1 / abs(relief_shift[0]))
    _along_the_rows(np.ascontiguousarray(heights), slips, nearest, way, drop, lowest)
    return lowest


@compiled_in_place
def _lie_deeper(heights: Array, lowest: Array, metres: Single, out: Array) -> None:
    for i in range(out.size):
        out[i] = lowest[i] - heights[i] > metres


def hidden_pixels(heights: Array, window: Window, relief_shift: Array, metres: float) -> Array:
    """Return which pixels are occluded: those more than `metres` below their `lowest_seen`."""
    if abs(relief_shift[1]) > abs(relief_shift[0]):  # flags are quicker to transpose back than heights
        transposed = hidden_pixels(cv2.transpose(heights), _transposed(window), relief_shift[::-1], metres)
        return cv2.transpose(transposed.view(np.uint8)).view(bool)
    heights = np.ascontiguousarray(heights)
    hidden = np.empty(window.shape, bool)
    _lie_deeper(heights.ravel(), lowest_seen(heights, window, relief_shift).ravel(), np.float32(metres), hidden.ravel())
    return hidden


def are_seen(heights: Array, window: Window, relief_shifts: Array, pixels: Array, levels: Array) -> Array:
    """Return (camera, n) flags: which (2, n) pixels are in sight at these levels, to within half a pixel sideways."""
    rows, cols = pixels - window.origin[:, None]
    upright = heights, window, rows * window.width + cols
    sideways = cv2.transpose(heights), _transposed(window), cols * window.height + rows
    seen = np.empty((len(relief_shifts), len(levels)), bool)
    for relief_shift, own in zip(relief_shifts, seen, strict=True):
        is_sideways = abs(relief_shift[1]) > abs(relief_shift[0])
        surface, area, places = sideways if is_sideways else upright
        shift = relief_shift[::-1] if is_sideways else relief_shift
        own[:] = lowest_seen(surface, area, shift, lines=1).take(places) <= levels
    return seen


class FlatRoofs(Protocol):
    def levels_near(self, window: Window | None = None) -> list[float]:
        """Return the lowest and the highest level of each group of roofs in the window, or anywhere."""

    def touching(self, window: Window) -> tuple[Polygons, Array, Array]:
        """Return the outlines of the roofs that touch the window, their heights, and the errors of measured ones."""


@dataclass(frozen=True, eq=False)
class Top:
    """A surface over a window."""

    heights: Array
    is_lifted: Array  # off the ground
    is_doubtful: Array  # a roof may lie there, whose height is not measured

    def __getitem__(self, part: tuple[slice, ...]) -> Top:
        return Top(*(layer[part] for layer in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Patch:
    """A surface over a window, as one camera sees it."""

    top: Top
    is_hidden: Array
    bounds: tuple[float, float]  # of the heights


@dataclass(frozen=True)
class Surface:
    """A DSM. Windows count the pixels of `grid` reduced `factor` times; its parts count the grid's own."""

    grid: Grid
    terrain: Terrain
    dtm_correction: DtmCorrection | None = None
    roofs: FlatRoofs | None = None
    dense: DenseFiles | None = None
    factor: int = 1

    @property
    def raised(self) -> list[FlatRoofs | DenseFiles]:
        """What stands on its ground. Without any, the ground itself may have walls anywhere."""
        return [part for part in (self.roofs, self.dense) if part]

    def coarser(self, factor: int) -> Surface:
        return replace(self, factor=self.factor * factor)

    def nodes(self, window: Window, spacing: int = _SPACING) -> Positions:
        """Return the window's `lattice_nodes` as positions on `grid`."""
        return Linear.from_level(self.factor)(lattice_nodes(window, spacing))

    def ground(self, window: Window) -> Array:
        heights = relief_under(*self.terrain.under(self.grid, self.nodes(window)), window, _SPACING)
        if self.dtm_correction:
            spacing = max(self.dtm_correction.step // self.factor, 1)  # at its own nodes
            nodes = self.dtm_correction.nodes_of(self.nodes(window, spacing))
            add_smooth(interpolate(self.dtm_correction.applied, nodes), window, spacing, heights)
        return heights

    def _flat_roofs(self, window: Window) -> tuple[Polygons, Array, Array]:
        if not self.roofs:
            return Polygons.join([]), np.empty(0), np.empty(0)
        outlines, levels, errors = self.roofs.touching(window.finer(self.factor))
        return outlines.mapped(Linear.from_level(self.factor).inverse()), levels, errors

    def top(self, window: Window) -> Top:
        heights = self.ground(window)
        outlines, levels, errors = self._flat_roofs(window)
        is_roof = raise_polygons(outlines, levels, heights, window)
        is_assumed = np.isnan(errors)
        is_doubtful = raise_polygons(outlines[is_assumed], levels[is_assumed], np.empty_like(heights), window)
        if not self.dense:
            return Top(heights, is_roof, is_doubtful)
        dense = self.dense.read(window, self.factor)
        applies = is_roof | (dense.objects != BUILT)
        is_dense = applies & np.isfinite(dense.heights)
        np.copyto(heights, dense.heights, where=is_dense)
        return Top(heights, is_roof | is_dense, (is_doubtful & ~is_dense) | (applies & dense.is_doubtful))

    def errors(self, window: Window) -> Array:
        """Return the standard deviation of each height, or NaN where that is not measured."""
        found = np.full(window.shape, np.nan, np.float32)
        outlines, _, errors = self._flat_roofs(window)
        is_roof = raise_polygons(outlines, errors, found, window)
        if self.dense:
            dense = self.dense.read(window, self.factor)
            is_dense = ~is_roof | np.isfinite(dense.heights)
            np.copyto(found, np.where(dense.errors > 0, dense.errors / ERROR_STEPS_A_METRE, np.nan), where=is_dense)
        return found

    def _bounds(self, window: Window) -> tuple[float, float]:
        """Return a lower and an upper bound of the heights in the window."""
        nodes = self.nodes(window, 4 * _SPACING)  # only their box counts
        relief = self.terrain.under(self.grid, nodes)[1]
        low = float(relief.min())
        high = float(relief.max())
        if self.dtm_correction:
            whole = Window(0, 0, *self.dtm_correction.applied.shape)
            near = Window.around(np.clip(self.dtm_correction.nodes_of(nodes).T, 0, np.array(whole.shape) - 1).T) & whole
            correction = self.dtm_correction.applied[near.slices]
            low = low + float(correction.min())
            high = high + float(correction.max())
        levels = [low, high, *(level for part in self.raised for level in part.levels_near(window.finer(self.factor)))]
        return min(levels), max(levels)

    @cached_property
    def lowest(self) -> float:
        """A lower bound of the heights, both of the input DEM and of the corrected ground."""
        return self.terrain.low + (float(self.dtm_correction.applied.min(initial=0)) if self.dtm_correction else 0)

    @cached_property
    def highest(self) -> float:
        """An upper bound of all the surface's heights."""
        ground = self.terrain.high + (float(self.dtm_correction.applied.max()) if self.dtm_correction else 0)
        return max([ground, *(level for part in self.raised for level in part.levels_near())])

    def seen(self, relief_shifts: Mapping[Window, Array]) -> Patch:
        """Return heights and occlusions over the box of some blocks, given each one's relief displacement per metre.

        The halo comes from the tallest thing that could reach them.
        """

        def halos(metres: float) -> list[Window]:
            return [toward_camera(block, relief_shift, metres) for block, relief_shift in relief_shifts.items()]

        window = Window.bounding(list(relief_shifts))
        low = self._bounds(window)[0]
        needed = halos(self._bounds(Window.bounding(halos(self.highest - low)))[1] - low)
        top = self.top(wide := Window.bounding(needed))
        is_hidden = np.zeros(window.shape, bool)
        own = window.slices_in(wide)
        for (block, relief_shift), halo in zip(relief_shifts.items(), needed, strict=True):
            grazing = (_ROUGH_GRAZING_PX if self.dense else _GRAZING_PX) / max(float(np.hypot(*relief_shift)), 1e-9)
            hidden = hidden_pixels(top.heights[halo.slices_in(wide)], halo, relief_shift, grazing)
            is_hidden[block.slices_in(window)] = hidden[block.slices_in(halo)]
        return Patch(top[own], is_hidden, cv2.minMaxLoc(top.heights[own])[:2])
