"""Share out the DTM among large pairs: each block goes to those that see it well, from a suitable base."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from coreg_dask.block.buildings import USUAL_METRES, Buildings
from coreg_dask.geometry import Array, Window
from coreg_dask.parallel.passes import assemble, map_tiles

# Streets are told from roofs best at this base-to-height ratio. At half of it a house is hardly a pixel high, and
# at twice it few streets are seen from both sides.
_BEST_BASE = 0.35
_BASE_FACTOR = 2.0
_MOST_UNFITNESS = 0.7  # beyond that of the best pair; it admits 0.2 to 0.6 beside a pair of the best base
_UNSUITED_WORTH = 0.25  # such a pair gets a block only where the others see little of it
_AS_GOOD = 0.7  # of the best pair's worth. Pairs that see the same ground differ by less.
_NEAR_BLOCKS = 2  # a pair's blocks keep so far apart if they can, and so spread over its raw rows and columns
_GROUP_BLOCKS = 4  # every scene has one in such a square, which is as far as its residual grid reaches
_HIDDEN_PER_METRE = 0.5  # metres of ground that a metre of wall occludes in either view, as at 14° from both sides
# Detached houses cover or hide a sixth of a town's ground. In a city of alleys it is over a half, and a second pair,
# which sees into other streets, aligns them a fifth better.
_MOST_HIDDEN = 0.3
_TASK_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class BlockCoverage:
    """What a pair has found in the grid's blocks, from the one at `origin` on. `base` is its base-to-height ratio."""

    base: float
    seen: Array  # the share in which its overview matches
    is_matched: Array  # at full resolution
    raised: Array | None = None  # the share in which the overview finds no ground
    origin: tuple[int, int] = (0, 0)

    @property
    def window(self) -> Window:
        return Window(*self.origin, *self.seen.shape)

    def spread_over(self, window: Window, values: Array) -> Array:
        """Return values of its own blocks over a larger window, with zeros elsewhere."""
        spread = np.zeros(window.shape, values.dtype)
        spread[self.window.slices_in(window)] = values
        return spread


def base_penalty(bases: Array) -> Array:
    """Return how badly base-to-height ratios suit telling ground from roofs: zero at the best, one at twice that."""
    return np.square(np.log(bases / _BEST_BASE + 1e-9) / np.log(_BASE_FACTOR))


def suits_best(bases: Array) -> Array:
    """Return which of these base-to-height ratios tell the ground about as well as the best of them."""
    own = base_penalty(bases)
    return np.asarray(own < own.min(initial=np.inf) + _MOST_UNFITNESS)


def _cover_the_terrain(is_matched: Array, worth: Array, depths: Array) -> None:
    is_good = (worth > 0) & (worth >= _AS_GOOD * worth.max(axis=0))
    whole = Window(0, 0, *worth.shape[1:])
    for block in whole.tiles(1):
        own = is_matched[:, block.top, block.left]
        good = is_good[:, block.top, block.left]
        near = is_matched[:, *(block.grown(_NEAR_BLOCKS) & whole).slices].sum(axis=(1, 2))
        free = sorted(np.flatnonzero(good & ~own), key=lambda pair: (near[pair], is_matched[pair].sum()))
        own[free[: max(depths[block.top, block.left] - (good & own).sum(), 0)]] = True


def _cover_each_scene(is_matched: Array, worth: Array, pairs: Sequence[tuple[int, int]]) -> None:
    for scene in sorted({scene for pair in pairs for scene in pair}):
        is_own = np.array([scene in pair for pair in pairs])[:, None, None]
        reach = Window.around(np.array(np.nonzero(worth[is_own.ravel()].any(axis=0))))
        for group in reach.anchored(_GROUP_BLOCKS).tiles(_GROUP_BLOCKS):
            matched = is_matched[:, *group.slices]
            offered = worth[:, *group.slices] * is_own
            if (offered * matched).max(initial=0) < _UNSUITED_WORTH * _AS_GOOD * offered.max(initial=0):
                matched[np.unravel_index(offered.argmax(), offered.shape)] = True


def share_out(pairs: Sequence[tuple[int, int]], coverages: Sequence[BlockCoverage], depth: Array | int) -> list[Array]:
    """Return the further blocks that each pair is to match, so that `depth` pairs see each block if so many can.

    An array as `depth` covers the blocks of all pairs together.
    """
    whole = Window.bounding([coverage.window for coverage in coverages])
    suits = suits_best(np.array([coverage.base for coverage in coverages]))
    seen = np.array([coverage.spread_over(whole, coverage.seen) for coverage in coverages])
    worth = seen * np.where(suits, 1, _UNSUITED_WORTH)[:, None, None]
    before = np.array([coverage.spread_over(whole, coverage.is_matched) for coverage in coverages])
    is_matched = before.copy()
    _cover_the_terrain(is_matched, worth, np.broadcast_to(depth, worth.shape[1:]))
    _cover_each_scene(is_matched, worth, pairs)
    return [
        own[coverage.window.slices_in(whole)] for own, coverage in zip(is_matched & ~before, coverages, strict=True)
    ]


def _hidden_shares(shared: tuple[Buildings, int], blocks: Window) -> Array:
    buildings, side = shared
    window = blocks.finer(side)
    totals = np.zeros(blocks.shape)
    footprints, metres = buildings.footprints(window)
    if len(footprints):
        areas = shapely.area(footprints.as_shapely())
        centres = footprints.boxes.mean(axis=0)
        behind = _HIDDEN_PER_METRE * np.nan_to_num(metres, nan=USUAL_METRES) / (buildings.grid.pixel_metres() or 1.0)
        is_own = window.holds(centres)
        owners = (centres[:, is_own] + 0.5 - window.origin[:, None]) // side
        np.add.at(totals, tuple(owners.astype(int)), (areas + np.sqrt(areas) * behind)[is_own])
    return totals / side**2


def open_blocks(buildings: Buildings, blocks: Window, side: int) -> Array:
    """Return which of the `blocks` of `side` pixels are open ground, of which buildings cover or occlude little."""
    tiles = blocks.tiles(_TASK_BLOCKS)
    shares = map_tiles("read the map", _hidden_shares, (buildings, side), tiles)
    return assemble([tile.moved(*-blocks.origin) for tile in tiles], shares) < _MOST_HIDDEN
