"""Things on the dense surface that only some of the views show, where the map has no footprint."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import cv2
import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.surface.dense_cleaning import cleaned, seen_agreements
from coreg_dask.surface.dense_files import DenseCells
from coreg_dask.surface.dense_matching import Tile, match_tile
from coreg_dask.surface.roof_heights import LOWEST_METRES

_LEAST_CELLS = 40  # of an object, to judge it by
_CLEAR_AGREEMENT = 0.35
_LACKING_SHARE = 0.3  # of the best pair's agreement
_NEAR_CELLS = 3.5
_NARROWEST_CELLS = 7  # of a disputed area; cars and shadows are narrower
_AROUND_CELLS = 24  # which are searched with it, since each view shows the roof displaced
_MOST_DISPUTES = 16  # in a block, the largest. More are a change of season.
_LEAST_PARALLAX = 0.3  # of a pair, as a share of the widest
_LEAST_DISPUTED = 0.3  # of an object; the dispute stops short of its rim
_NEW_AGREEMENT = 0.45  # more than usual, since other views contradict it


@dataclass(frozen=True, eq=False)
class Agreement:
    """How well each of the (pair, 2) `pairs` agrees in each cell, and whether it sees that."""

    pairs: Array
    scores: Array
    is_seen: Array

    @classmethod
    def on(cls, tile: Tile, heights: Array) -> Agreement:
        return cls(tile.views.pairs, *seen_agreements(tile, heights))

    def dissenters(self, means: Array) -> Array:
        """Return (view, ...) flags from the (pair, ...) means, which are -inf where unseen.

        A view dissents if it agrees with no partner, though one of those clearly agrees with a third.
        """
        has = [(self.pairs == view).any(axis=1) for view in range(self.pairs.max() + 1)]
        best = np.array([means[own].max(axis=0, initial=-np.inf) for own in has])
        found = best < _LACKING_SHARE * best.max(axis=0)
        for view, own in enumerate(has):
            partners = self.pairs[own].sum(axis=1) - view
            found[view] &= (np.isfinite(means[own]) & (best[partners] >= _CLEAR_AGREEMENT)).any(axis=0)
        return np.asarray(found)

    def lacking(self, surface: DenseCells) -> Array:
        """Return (2, n): objects, and for each a view that dissents on it as a whole."""
        is_judged = (surface.objects > 0) & (surface.errors > 0)
        owners = surface.objects[is_judged]
        layers = self.scores, self.is_seen
        sums, counts = (np.array([np.bincount(owners, own[is_judged], 1) for own in each]) for each in layers)
        means = np.where(counts >= _LEAST_CELLS, sums / np.maximum(counts, 1), -np.inf)
        return np.array(np.nonzero(self.dissenters(means))[::-1], np.int32)

    def local_means(self) -> Array:
        means = np.empty(self.scores.shape, np.float32)
        for own, is_seen, out in zip(self.scores, self.is_seen, means, strict=True):
            share = gaussian(is_seen.astype(np.float32), _NEAR_CELLS)
            out[:] = np.where(share > 0.5, gaussian(own, _NEAR_CELLS) / np.maximum(share, 0.5), -np.inf)
        return means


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
    surface = cleaned(tile, matched, agreed.scores, agreed.is_seen)
    numbers = _standing(surface, tile.ground)
    sums, counts = (np.bincount(numbers.ravel(), own.sum(axis=0).ravel()) for own in (agreed.scores, agreed.is_seen))
    disputed = np.bincount(numbers.ravel(), area.ravel())
    is_new = disputed >= np.maximum(_LEAST_DISPUTED * np.bincount(numbers.ravel()), _LEAST_CELLS)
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
