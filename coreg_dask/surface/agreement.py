"""How well the pairs of views agree on a surface, and which views dissent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.matching.height_scores import agreements
from coreg_dask.surface.dense_files import DenseCells
from coreg_dask.surface.dense_matching import Tile

LEAST_CELLS = 40  # of an object, to judge it by
_CLEAR_AGREEMENT = 0.35
_LACKING_SHARE = 0.3  # of the best pair's agreement
_NEAR_CELLS = 3.5


@dataclass(frozen=True, eq=False)
class Agreement:
    """How well each of the (pair, 2) `pairs` agrees in each cell: zero where it does not see that."""

    pairs: Array
    scores: Array
    is_seen: Array

    @classmethod
    def on(cls, tile: Tile, heights: Array) -> Agreement:
        found = agreements(tile.views, tile.cells, heights)
        is_seen = tile.in_sight(heights)[tile.views.pairs].all(axis=1) & np.isfinite(found)
        return cls(tile.views.pairs, np.where(is_seen, found, np.float32(0)), is_seen)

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
        means = np.where(counts >= LEAST_CELLS, sums / np.maximum(counts, 1), -np.inf)
        return np.array(np.nonzero(self.dissenters(means))[::-1], np.int32)

    def local_means(self) -> Array:
        means = np.empty(self.scores.shape, np.float32)
        for own, is_seen, out in zip(self.scores, self.is_seen, means, strict=True):
            share = gaussian(is_seen.astype(np.float32), _NEAR_CELLS)
            out[:] = np.where(share > 0.5, gaussian(own, _NEAR_CELLS) / np.maximum(share, 0.5), -np.inf)
        return means
