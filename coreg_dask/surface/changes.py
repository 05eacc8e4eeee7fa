"""Things on the dense surface that only some of the views show, where the map has no footprint."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import cv2
import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Window
from coreg_dask.surface.agreement import LEAST_CELLS, Agreement
from coreg_dask.surface.dense_cleaning import cleaned
from coreg_dask.surface.dense_files import DenseCells
from coreg_dask.surface.dense_matching import Tile, match_tile
from coreg_dask.surface.roof_heights import LOWEST_METRES

_NARROWEST_CELLS = 7  # of a disputed area; cars and shadows are narrower
_AROUND_CELLS = 24  # which are searched with it, since each view shows the roof displaced
_MOST_DISPUTES = 16  # in a block, the largest. More are a change of season.
_LEAST_PARALLAX = 0.3  # of a pair, as a share of the widest
_LEAST_DISPUTED = 0.3  # of an object; the dispute stops short of its rim
_NEW_AGREEMENT = 0.45  # more than usual, since other views contradict it


def _standing(surface: DenseCells, ground: Array) -> Array:
    """Return a number for each thing that stands apart from the others, and off the map."""
    is_standing = (surface.heights - ground >= LOWEST_METRES) & (surface.objects == 0)
    return np.asarray(cv2.connectedComponents(is_standing.view(np.uint8), None, 4)[1])


def _seen_by_few(tile: Tile, area: Array, few: list[int]) -> DenseCells | None:
    """Return what a `few` of a tile's views clearly see standing in an area. Its objects are one there, else zero."""
    shifts = tile.views.relief_shifts
    widest = np.hypot(*(shifts[:, None] - shifts).T).max()
    pairs = [(a, b) for a, b in combinations(few, 2) if np.hypot(*(shifts[a] - shifts[b])) > _LEAST_PARALLAX * widest]
    if not pairs:
        return None
    views = replace(tile.views, pairs=np.array(pairs, np.int64))
    tile = replace(tile, views=views, top=np.full_like(tile.top, views.levels[1]))
    matched = match_tile(tile)
    agreed = Agreement.on(tile, matched.heights)
    surface = cleaned(tile, matched, agreed)
    numbers = _standing(surface, tile.ground)
    sums, counts = (np.bincount(numbers.ravel(), own.sum(axis=0).ravel()) for own in (agreed.scores, agreed.is_seen))
    disputed = np.bincount(numbers.ravel(), area.ravel())
    is_new = disputed >= np.maximum(_LEAST_DISPUTED * np.bincount(numbers.ravel()), LEAST_CELLS)
    is_new &= sums > _NEW_AGREEMENT * counts
    is_new[0] = False
    return replace(surface, objects=is_new[numbers])


def with_objects(tile: Tile, surface: DenseCells, agreed: Agreement) -> tuple[DenseCells, Array]:
    """Return the surface with its objects numbered, and (2, n) objects with a view that lacks each.

    Where most views agree on the ground and several do not, those are searched alone, and what they see is added.
    """
    surface = replace(surface, objects=surface.objects + _standing(surface, tile.ground))
    lacking = [agreed.lacking(surface)]
    count = len(tile.views.relief_shifts)
    if count < 4:
        return surface, lacking[0]
    dissents = agreed.dissenters(agreed.local_means())
    is_disputed = (dissents.sum(axis=0) >= 2) & (surface.objects == 0)
    areas = ndimage.label(
        cv2.morphologyEx(is_disputed.view(np.uint8), cv2.MORPH_OPEN, np.ones((_NARROWEST_CELLS,) * 2))
    )[0]
    boxes = ndimage.find_objects(areas)
    for index in np.argsort(-np.bincount(areas.ravel())[1:], kind="stable")[:_MOST_DISPUTES]:
        rows, cols = boxes[index]
        box = Window.between(rows.start, cols.start, rows.stop, cols.stop).moved(*tile.cells.origin)
        cells = box.grown(_AROUND_CELLS) & tile.cells
        part = cells.slices_in(tile.cells)
        area = areas[part] == index + 1
        few = np.flatnonzero(dissents[:, *part][:, area].mean(axis=1) > 0.5).tolist()
        if (found := _seen_by_few(tile.cropped(cells), area, few)) is None:
            continue
        own = surface[part]
        is_new = found.objects & (own.objects == 0)
        if is_new.any():
            number = max(surface.objects.max(), 0) + 1
            own[is_new] = replace(found, objects=np.full(cells.shape, number))[is_new]
            lacking.append(np.array([(number, view) for view in range(count) if view not in few], np.int32).T)
    return surface, np.hstack(lacking)
