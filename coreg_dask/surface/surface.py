"""The top of everything on a grid: the ground, and flat roofs above it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.rise import Rise
from coreg_dask.geometry.transforms import Linear, interpolate
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.lattice import add_smooth, lattice_nodes, relief_under
from coreg_dask.imaging.scanlines import raise_polygons
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.surface.occlusion import hidden_pixels, toward_camera

_SPACING = 64  # one projection is linear in another over far more
_GRAZING_PX = 0.1  # what lies less deep below a line of sight is a surface model's noise


class FlatRoofs(Protocol):
    def levels_near(self, window: Window | None = None) -> list[float]:
        """The lowest and the highest of each group of roofs there, or anywhere."""

    def touching(self, window: Window) -> tuple[Polygons, Array]:
        """Their outlines on the grid, and their heights above the ellipsoid."""


@dataclass(frozen=True, eq=False)
class Patch:
    """A surface over a window, as one camera sees it."""

    heights: Array
    is_roof: Array
    is_hidden: Array
    bounds: tuple[float, float]  # of the heights


@dataclass(frozen=True)
class Surface:
    """Windows count the pixels of `grid` reduced `factor` times. `rise` and `roofs` count its own."""

    grid: Grid
    terrain: Terrain
    rise: Rise | None = None
    roofs: FlatRoofs | None = None
    factor: int = 1

    def coarser(self, factor: int) -> Surface:
        return replace(self, factor=self.factor * factor)

    def nodes(self, window: Window, spacing: int = _SPACING) -> Positions:
        """The window's `lattice_nodes`, on `grid`."""
        return Linear.from_level(self.factor)(lattice_nodes(window, spacing))

    def ground(self, window: Window) -> Array:
        heights = relief_under(*self.terrain.under(self.grid, self.nodes(window)), window, _SPACING)
        if self.rise:
            spacing = max(self.rise.step // self.factor, 1)  # at its own nodes
            rises = interpolate(self.rise.applied, self.rise.nodes_of(self.nodes(window, spacing)))
            add_smooth(rises, window, spacing, heights)
        return heights

    def top(self, window: Window) -> tuple[Array, Array]:
        """The heights, and which of them are roofs."""
        heights = self.ground(window)
        if not self.roofs:
            return heights, np.zeros(window.shape, bool)
        outlines, levels = self.roofs.touching(window.finer(self.factor))
        on_level = outlines.mapped(Linear.from_level(self.factor).inverse())
        return heights, raise_polygons(on_level, levels, heights, window)

    def _bounds(self, window: Window) -> tuple[float, float]:
        """No height in the window lies outside these."""
        nodes = self.nodes(window, 4 * _SPACING)  # only their box counts
        relief = self.terrain.under(self.grid, nodes)[1]
        low, high = float(relief.min()), float(relief.max())
        if self.rise:
            whole = self.rise.window
            near = Window.around(np.clip(self.rise.nodes_of(nodes).T, 0, np.array(whole.shape) - 1).T) & whole
            rises = self.rise.applied[near.slices]
            low, high = low + float(rises.min()), high + float(rises.max())
        if self.roofs:
            levels = [low, high, *self.roofs.levels_near(window.finer(self.factor))]
            low, high = min(levels), max(levels)
        return low, high

    @cached_property
    def lowest(self) -> float:
        """Neither the given ground nor the corrected one is below it."""
        return self.terrain.low + (float(self.rise.applied.min(initial=0)) if self.rise else 0)

    @cached_property
    def highest(self) -> float:
        """No height anywhere is above it."""
        ground = self.terrain.high + (float(self.rise.applied.max()) if self.rise else 0)
        return max(ground, *self.roofs.levels_near()) if self.roofs else ground

    def seen(self, leans: Mapping[Window, Array]) -> Patch:
        """Over the box of some blocks, each with its lean in pixels for a metre.

        The halo comes from the tallest thing that could reach them.
        """

        def halos(metres: float) -> list[Window]:
            return [toward_camera(block, lean, metres) for block, lean in leans.items()]

        window = Window.bounding(list(leans))
        low = self._bounds(window)[0]
        needed = halos(self._bounds(Window.bounding(halos(self.highest - low)))[1] - low)
        heights, is_roof = self.top(wide := Window.bounding(needed))
        is_hidden, own = np.zeros(window.shape, bool), window.slices_in(wide)
        for (block, lean), halo in zip(leans.items(), needed, strict=True):
            grazing = _GRAZING_PX / max(float(np.hypot(*lean)), 1e-9)
            hidden = hidden_pixels(heights[halo.slices_in(wide)], halo, lean, grazing)
            is_hidden[block.slices_in(window)] = hidden[block.slices_in(halo)]
        return Patch(heights[own], is_roof[own], is_hidden, cv2.minMaxLoc(heights[own])[:2])
