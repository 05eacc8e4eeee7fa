"""The default matcher's observations: one match in every cell of a lattice, each with its 2 × 2 precision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.kriging import Prior
from coreg_dask.geometry import Array, Positions, Shape, Status, TiePoints, Transform, Window, tensors
from coreg_dask.imaging.raster import Raster, read_each
from coreg_dask.matching.dense import CellMatches, CellSums, correlate_cells, find_cell_peaks, margin
from coreg_dask.parallel.passes import assemble, in_cache_order, map_tiles
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level
from coreg_dask.tiepoints.pair import Pair

_PIECE_PIXELS = 448  # along a side, so that the eight feature planes stay in the cache
Pass = TypeVar("Pass")
# Scores are in standard deviations of the null distribution. The best of a few dozen shifts is about 2 by chance.
CLEAR_SCORE = 5.0
_LEAST_SCORE = 2.2  # just above that
_LEAST_REGION_SCORE = 2.5  # a mean of 49 cells, which chance keeps near 2
_LEAST_SUPPORT = 0.1  # islands of matches in changed ground are all edge, and must still count
# The null variance is 0.5 to 1.5 on most land, and 2 to 20 on swell. Its root would correct one cell's score; the
# rest of the power is for the neighbours, whose false peaks a long swell correlates.
_USUAL_NULL_VARIANCE = 1.2
_NULL_POWER = 0.65
_ROOF_RIM_CELLS = 2
_HALF_WEIGHT_LEAN_PX = 6.0  # the epipolar direction is known to some two degrees


class _CellArrays(Protocol):
    def arrays(self) -> tuple[Array, ...]:
        """Return the arrays, whose last two axes are the cells."""


Found = TypeVar("Found", bound=_CellArrays)


def _is_empty(pixels: Array) -> bool:
    return bool(np.isnan(pixels[0, 0]) and np.isnan(pixels[::4, ::4]).all())


@dataclass(frozen=True)
class CellPass:
    reference: Raster
    sensed: Raster
    powers: tuple[float, float]
    level: Level
    judge: Callable[[CellSums, int], CellMatches] = find_cell_peaks

    def read(self, window: Window) -> tuple[Array, Array] | None:
        """Read a window of both images; None if either is empty there."""
        if _is_empty(first := self.reference.read(window)[0]) or _is_empty(second := self.sensed.read(window)[0]):
            return None
        return first, second

    def _pixels_of(self, cells: Window) -> Window:
        return cells.finer(self.level.cell).grown(margin(self.level.radius))

    def _correlated(self, first: Array, second: Array) -> CellSums:
        cell = self.level.cell
        edge = margin(self.level.radius)
        cells = Window(0, 0, *first.shape).grown(-edge).moved(-edge, -edge).coarser(cell)
        rows = min(max(_PIECE_PIXELS // cell, 1), cells.height)
        pieces = cells.tiles(rows, max(_PIECE_PIXELS**2 // (rows * cell**2), 1))
        boxes = (piece.finer(cell).grown(edge).moved(edge, edge).slices for piece in pieces)
        parts = [correlate_cells(first[box], second[box], self.powers, cell, self.level.radius) for box in boxes]
        return CellSums(*(assemble(pieces, arrays) for arrays in zip(*(part.arrays() for part in parts), strict=True)))

    def sums(self, cells: Window) -> CellSums | None:
        pixels = self.read(self._pixels_of(cells))
        return self._correlated(*pixels) if pixels else None

    def match(self, cells: Window) -> CellMatches | None:
        if (sums := self.sums(cells.grown(1))) is None:
            return None
        return CellMatches(*(values[..., 1:-1, 1:-1] for values in self.judge(sums, self.level.cell).arrays()))

    def match_apart(self, windows: Sequence[Window]) -> list[CellMatches | None]:
        """Match each window without the cells around it. All are read at once, so must share a shape and a tile."""
        wide = [self._pixels_of(window) for window in windows]
        images = zip(windows, read_each(self.reference, wide), read_each(self.sensed, wide), strict=True)
        found = {
            window: self._correlated(first, second)
            for window, (first,), (second,) in images
            if not (_is_empty(first) or _is_empty(second))
        }
        if not found:
            return [None] * len(windows)
        columns = zip(*(sums.arrays() for sums in found.values()), strict=True)
        stacked = CellSums(*(np.stack(arrays, axis=-3) for arrays in columns))
        judged = self.judge(stacked, self.level.cell).arrays()
        matches = {window: CellMatches(*(values[..., n, :, :] for values in judged)) for n, window in enumerate(found)}
        return [matches.get(window) for window in windows]


def plan_pass(pair: Pair, level: Level, transform: Transform) -> tuple[CellPass, list[Window]]:
    """Return the matching pass of one level, and its tiles as windows of the cell lattice."""
    powers = pair.reference.gradient_power, pair.sensed.gradient_power
    cost = level.factor // OVERVIEW_FACTOR or level.factor
    cells = level.cells(pair.shape)
    side = max(pair.workspace.tile_size // (level.cell * cost), 4)
    # Equal tiles, and an even number of them, so that no worker is left alone with the last one.
    rows, cols = (-(-size // side) for size in cells.shape)
    tiles = cells.tiles(-(-cells.height // (rows + rows * cols % 2)), -(-cells.width // cols))
    return CellPass(*pair.gradient_views(level.factor, transform), powers, level), tiles


def within(tiles: list[Window], wanted: Array) -> list[Window]:
    """Shrink each tile to the box around its `wanted` cells, and drop the tiles that have none."""
    parts = []
    for tile in tiles:
        rows, cols = np.nonzero(wanted[tile.slices])
        if rows.size:
            parts.append(Window.between(rows.min(), cols.min(), rows.max() + 1, cols.max() + 1).moved(*tile.origin))
    return parts


def fill_in(whole: Found, windows: Sequence[Window], parts: Sequence[Found | None]) -> None:
    for window, found in zip(windows, parts, strict=True):
        for values, part in zip(whole.arrays(), found.arrays() if found else (), strict=False):
            values[..., *window.slices] = part


def match_tiles(
    stage: str, match: Callable[[Pass, Window], Found | None], work: Pass, tiles: list[Window], whole: Found
) -> Found:
    """Run `match` on every tile, and write the results into `whole`."""
    tiles = in_cache_order(tiles)
    fill_in(whole, tiles, map_tiles(stage, match, work, tiles))
    return whole


def match_cells(pair: Pair, work: CellPass, tiles: list[Window], stage: str) -> CellMatches:
    """Match the cells of these tiles; all others count as masked."""
    return match_tiles(stage, CellPass.match, work, tiles, CellMatches.empty(work.level.cells(pair.shape).shape))


def least_clear_matches(usable: int) -> float:
    """Return how many of the `usable` cells must match clearly for a pair to be more than chance."""
    # A cell is scored together with its eight neighbours, so false matches come in nines: more than two such patches.
    beyond_chance = min(19, 0.6 * usable)  # in a tiny image, most of its cells
    # False patches grow in number with the image, yet an island in a full scene of sea must still count.
    not_vanishing = min(0.03 * usable, 300)
    return max(beyond_chance, not_vanishing, 4)  # three would fit any affine


@dataclass(frozen=True, eq=False)
class Cells:
    """The matches of one level. `points` has every cell, row by row, masked ones too."""

    level: Level
    points: TiePoints
    precision: Array  # (3, rows, cols), of rejected cells too
    guess: Array  # (2, rows, cols): the displacement around which each cell was searched
    priors: tuple[Prior, ...] = ()  # of each block, if an earlier fit on this level has learnt its smoothness
    is_rematched: bool = True  # since that fit; if not, the next one only goes on from there
    is_off_terrain: Array | None = None  # (rows, cols): which lie on roofs or crowns, if heights were told apart
    is_skipped: Array | None = None  # (rows, cols): which count as masked only because they were not needed
    up: Array | None = None  # the direction in which height displaces a point, if that is the same in all cells

    @property
    def shape(self) -> Shape:
        return self.guess.shape[1], self.guess.shape[2]

    @property
    def kept(self) -> Array:
        return self.points.kept.reshape(self.shape)

    @property
    def tried(self) -> Array:
        return np.ones(self.shape, bool) if self.is_skipped is None else ~self.is_skipped

    @property
    def clear(self) -> Array:
        return self.clearly(Status.KEPT)

    def clearly(self, status: Status) -> Array:
        """Return which cells match clearly and have this status."""
        return ((self.points.status == status) & (self.points.score >= CLEAR_SCORE)).reshape(self.shape)

    def on_the_ground(self) -> Cells:
        """Keep only ground points. A weak match proves little, so it counts only far from the roofs of orthoimages."""
        assert self.is_off_terrain is not None
        points = self.points.rejecting(self.is_off_terrain.ravel(), Status.RAISED)
        is_weak = points.score < CLEAR_SCORE
        if self.up is not None:
            is_weak &= ndimage.maximum_filter(self.is_off_terrain, 2 * _ROOF_RIM_CELLS + 1).ravel()
        return replace(self, points=points.rejecting(is_weak, Status.WEAK_PEAK))

    def observations(self) -> tuple[Array, Array, Array]:
        """Return the displacements of the ground, their precisions, and which count. A roof counts cross-epipolar."""
        values = self.points.displacement.reshape(2, *self.shape)
        if self.up is None:
            return values, self.precision, self.kept
        is_raised = self.clearly(Status.RAISED)
        up = self.up[:, None, None]
        above = np.where(is_raised, (up * (values - self.guess)).sum(axis=0), 0)
        across = tensors.positive(tensors.across(self.precision, up)) / (1 + np.square(above / _HALF_WEIGHT_LEAN_PX))
        return values - above * up, np.where(is_raised, across, self.precision), self.kept | is_raised

    def updated(self, fresh: Cells, chosen: Array) -> Cells:
        """Return these cells with the `chosen` ones taken from a later pass over the same level."""
        columns = zip(vars(fresh.points).values(), vars(self.points).values(), strict=True)
        is_off_terrain = self.is_off_terrain
        if is_off_terrain is not None and fresh.is_off_terrain is not None:
            is_off_terrain = np.where(chosen, fresh.is_off_terrain, is_off_terrain)
        return replace(
            fresh,
            points=TiePoints(*(np.where(chosen.ravel(), new, old) for new, old in columns)),
            precision=np.where(chosen, fresh.precision, self.precision),
            is_off_terrain=is_off_terrain,
            is_skipped=None if self.is_skipped is None else self.is_skipped & ~chosen,
        )

    def has_enough_matches(self, times_over: float = 1) -> bool:
        usable = int((self.points.status != Status.MASKED).sum())
        return bool(self.clear.sum() >= times_over * least_clear_matches(usable))


def _regional_mean(values: Array, seen: Array, side: int) -> Array:
    total, count = (ndimage.uniform_filter(v.astype(np.float32), side, mode="constant") for v in (values * seen, seen))
    return total / np.maximum(count, 1e-6)


def _scores_against_chance(matches: CellMatches) -> Array:
    """Return the scores, lowered where the null distribution is unusually wide, as on swell and rows of crops."""
    null_variance = _regional_mean(matches.null_variance, matches.status != Status.MASKED, 5)
    return matches.score / np.maximum(null_variance / _USUAL_NULL_VARIANCE, 1) ** _NULL_POWER


def _after_peak_test(status: Array, scores: Array) -> Array:
    """Reject weak peaks unless their region beats chance, so that water stays empty and changed ground does not."""
    seen = status != Status.MASKED
    is_barren = _regional_mean(np.minimum(scores, 6), seen, 7) < _LEAST_REGION_SCORE
    weak = (scores < _LEAST_SCORE) | is_barren & (scores < CLEAR_SCORE)
    return np.where(weak & seen, Status.WEAK_PEAK, status).astype(np.uint8)


def _precision_share(status: Array, scores: Array) -> Array:
    """Return the share of its precision that each cell keeps.

    A weak peak counts a little. So does one at the edge of what matches: its neighbours support it, while its own
    pixels may be surf, a tide line or a cloud's fringe.
    """
    own = np.clip((scores - _LEAST_SCORE) / 3, 0.02, 1)
    support = _regional_mean(own * (status != Status.WEAK_PEAK), status != Status.MASKED, 3)
    # Along a straight shore two thirds of a cell's neighbourhood matches, which leaves it a fifth.
    return own * np.maximum(support**4, _LEAST_SUPPORT)


def to_tie_points(matches: CellMatches, level: Level, centres: Positions, transform: Transform) -> Cells:
    """Test and weigh matches that were searched for around `transform`, and return them as tie points."""
    scores = _scores_against_chance(matches)
    status = _after_peak_test(matches.status, scores)
    precision = matches.precision * _precision_share(status, scores)
    points = TiePoints.of(centres, transform(centres + matches.offset * level.factor), scores, level.side)
    return Cells(level, replace(points, status=status.ravel()), precision, transform(centres) - centres)


def measure(pair: Pair, level: Level, transform: Transform, wanted: Array | None = None) -> Cells:
    """Match the cells of one level around `transform`, or only the `wanted` ones."""
    work, tiles = plan_pass(pair, level, transform)
    tiles = tiles if wanted is None else within(tiles, wanted)
    matches = match_cells(pair, work, tiles, "match" if level.factor == pair.finest else "match overviews")
    if wanted is not None:
        matches.status[~wanted] = Status.MASKED
    return to_tie_points(matches, level, level.centres(pair.shape), transform)
