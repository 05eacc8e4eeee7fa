"""One block of the dense surface: its views and pairs, and how high to search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.adjustment.bundle.solver import LEAST_BASE
from coreg_dask.block.buildings import Buildings
from coreg_dask.geometry import Array, Linear, Window
from coreg_dask.imaging.scanlines import raise_polygons
from coreg_dask.matching.height_scores import CELL
from coreg_dask.surface.agreement import Agreement
from coreg_dask.surface.changes import with_objects
from coreg_dask.surface.dense_cleaning import cleaned
from coreg_dask.surface.dense_files import DenseCells
from coreg_dask.surface.dense_matching import Tile, match_roughly, match_tile
from coreg_dask.surface.oriented_views import OrientedView, read_plane_views, relief_shifts_at
from coreg_dask.surface.surface import Surface

_HALO_CELLS = 20  # most of what occludes a block's rim
_PARTNERS = 3  # of each view
_BEST_BASE = 0.35  # a wider one sees too little in common, and a narrower one measures worse
_ROUGH_FACTOR = 4
_ROUGH_REACH = 7  # rough cells across, over which what was found is searched again
_DEEPEST_METRES = 6.0
_USUAL_METRES = 22.0  # searched everywhere: houses and trees are too small for the rough search
_ON_A_ROOF_METRES = 5.0
_TALLEST_METRES = 450.0
_FURTHEST_PX = 700.0  # that a roof may be displaced


@dataclass(frozen=True, eq=False)
class DenseInputs:
    """The views with their `days`, NaN if unknown; the map's buildings; and the ground."""

    oriented_views: Sequence[OrientedView]
    days: Array
    buildings: Buildings
    ground: Surface

    def views_of(self, block: Window) -> tuple[list[int], Array]:
        """Return the views that measure a block, and their (pair, 2) pairs, by their places among those."""
        places = block.grown(_HALO_CELLS).lattice(5)
        near = np.flatnonzero([oriented.view_geometry.sees(places).any() for oriented in self.oriented_views])
        shifts = relief_shifts_at(self.oriented_views, block)[near] * (self.ground.grid.pixel_metres() or 1.0)
        pairs = near[dense_pairs(shifts, self.days[near])]
        used, renumbered = np.unique(pairs, return_inverse=True)
        return used.tolist(), renumbered.reshape(-1, 2)


def dense_pairs(relief_shifts: Array, days: Array) -> Array:
    """Return (pair, 2) views: each with its few best partners, by their base and the likeness of their seasons."""
    bases = np.hypot(*(relief_shifts[:, None] - relief_shifts).T)
    seasons = np.nan_to_num(np.square(np.sin(np.pi * (days[:, None] - days) / 365.25)))
    unfitness = np.abs(np.log2(np.maximum(bases, LEAST_BASE) / _BEST_BASE)) + seasons
    best = np.argsort(np.where(bases < LEAST_BASE, np.inf, unfitness), kind="stable")[:, :_PARTNERS]
    pairs = {(min(a, b), max(a, b)) for a, partners in enumerate(best.tolist()) for b in partners}
    return np.array(sorted(pair for pair in pairs if bases[pair] >= LEAST_BASE), np.int64).reshape(-1, 2)


def _search_top(views: Sequence[OrientedView], pairs: Array, ground: Surface, cells: Window) -> Array:
    """Return how high to search each of the cells, from a search of the whole range on a coarser level."""
    rough = cells.coarser(_ROUGH_FACTOR)
    under = ground.coarser(CELL * _ROUGH_FACTOR).ground(rough)
    lean = np.hypot(*relief_shifts_at(views, cells.finer(CELL)).T).max()
    bottom = under - _DEEPEST_METRES
    top = under + np.clip(_FURTHEST_PX / lean, _USUAL_METRES, _TALLEST_METRES)
    levels = float(bottom.min()), float(top.max())
    plane_views = read_plane_views(views, pairs, rough.finer(CELL), levels, _ROUGH_FACTOR)
    tile = Tile(plane_views, rough, under, bottom, top, np.zeros(rough.shape, np.intp))
    matched = match_roughly(tile)
    found = cv2.dilate(matched.heights, np.ones((_ROUGH_REACH,) * 2, np.uint8)) + tile.step + _ON_A_ROOF_METRES
    highest = np.maximum(found, under + _USUAL_METRES).repeat(_ROUGH_FACTOR, axis=0).repeat(_ROUGH_FACTOR, axis=1)
    return np.asarray(highest[cells.slices_in(rough.finer(_ROUGH_FACTOR))], np.float32)


def _footprints(buildings: Buildings, cells: Window) -> Array:
    numbers = np.zeros(cells.shape, np.float32)
    if buildings.files and len(outlines := buildings.footprints(cells.finer(CELL))[0]):
        raise_polygons(outlines.mapped(Linear.from_level(CELL).inverse()), 1 + np.arange(len(outlines)), numbers, cells)
    return numbers.astype(np.intp)


def measure_dense_block(inputs: DenseInputs, block: Window) -> tuple[DenseCells, Array] | None:
    """Return a block's cells, and its (2, n) objects with the views that lack them; None if no pair sees it."""
    used, pairs = inputs.views_of(block)
    if not used:
        return None
    views = [inputs.oriented_views[number] for number in used]
    own = block.coarser(CELL)
    cells = own.grown(_HALO_CELLS)
    ground = inputs.ground.coarser(CELL).ground(cells)
    bottom = ground - _DEEPEST_METRES
    top = _search_top(views, pairs, inputs.ground, cells)
    plane_views = read_plane_views(views, pairs, cells.finer(CELL), (float(bottom.min()), float(top.max())))
    tile = Tile(plane_views, cells, ground, bottom, top, _footprints(inputs.buildings, cells))
    matched = match_tile(tile)
    agreed = Agreement.on(tile, matched.heights)
    surface, (objects, lacking) = with_objects(tile, cleaned(tile, matched, agreed), agreed)
    surface = surface[own.slices_in(cells)]
    return surface, np.stack([objects, np.array(used, np.int32)[lacking]])


def lacking_in_the_first(views: Sequence[OrientedView], surface: Surface, block: Window) -> Array:
    """Return the objects of a block that the first of some views lacks, and that the others agree on."""
    assert surface.dense
    cells = block.coarser(CELL)
    stored = surface.dense.cells(cells)
    if not (stored.objects > 0).any():
        return np.empty(0, np.int32)
    heights = surface.coarser(CELL).top(cells).heights
    pairs = np.transpose(np.triu_indices(len(views), 1)).copy()
    plane_views = read_plane_views(views, pairs, cells.finer(CELL), cv2.minMaxLoc(heights)[:2])
    tile = Tile(plane_views, cells, heights, heights, heights, np.zeros(cells.shape, np.intp))
    objects, lacking = Agreement.on(tile, heights).lacking(stored)
    return np.asarray(objects[lacking == 0])
