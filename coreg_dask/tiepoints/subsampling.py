"""Subsampling: what a large pair need not match at full resolution, because its overview suffices.

Whatever is left out, every raw row keeps some tie points, which measure its jitter. Two raw scenes are matched in whole
blocks, which their disparity search needs; `adjustment/bundle/sharing.py` then shares the other blocks among the pairs.
Orthoimages are matched in every fourth row of cells, and each block takes other rows than its neighbours.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from coreg_dask.geometry import Array, Field, Shape, Status, Window, rms_length, tensors
from coreg_dask.imaging.orientation import GRADIENT_HALO
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.views import Continued, Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.matching.dense import CellMatches
from coreg_dask.parallel.passes import assemble, in_cache_order, map_tiles
from coreg_dask.tiepoints.cells import CellPass, Cells, fill_in, match_cells, plan_pass, to_tie_points, within
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level
from coreg_dask.tiepoints.masks import masked_share
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.rays import weights_of
from coreg_dask.tiepoints.refinement import Refined
from coreg_dask.tiepoints.stereo_pass import STEREO_TILE, Stereo

_MASK_SIDE = 16  # pixels for which one flag is kept: a quarter of a cell, and 3 MB for a full scene
_COLUMNS = (0.25, 0.75)  # across the pair. All pairs try the same blocks, where they must then agree on the heights.
_BANDS = 8  # of raw rows in a block
_LEAST_NEW_BANDS = 3  # a block is taken if so many of its bands have none yet
_WELL_SEEN = 0.5  # of the best block in its row
_FAINT_WORTH = 0.05  # of a cell that the overview did not match, as between clouds, where full resolution still may
_SURPRISE_PX = 1.0  # less than ground must move to be reported
_SURPRISE_CHI2 = 16.0  # four standard deviations
_EVERY = 4  # rows of cells. The gaps are then within the support of the matches on either side.
_BLOCK = 16  # cells; each row comes round again within the length that the fit gives to jitter
_NEARLY_ALL = 0.9  # must match clearly. Beside water, cloud or change, every cell that matches is needed.
# Each is an RMS, in pixels. The overview's cells scatter by 0.1 where two images are alike.
_QUIET_PX = 0.25
_NEAR_THE_OVERVIEW_PX = 0.5  # further off, it has missed something
_PREDICTED_PX = 0.08  # how well samples predict others two cells away, the furthest that a skipped cell lies from one
# A cell's residual from the cubic through the second and the fourth cell on either side.
_RESIDUAL_OF_A_CUBIC = np.array([1, 0, -4, 0, 6, 0, -4, 0, 1]) / 6


@dataclass(frozen=True, eq=False)
class StereoTiles:
    """The stereo blocks of the job's grid, related to the cells of a pair that lies at `origin` on it."""

    origin: tuple[int, int]
    level: Level
    pair_shape: Shape

    @property
    def window(self) -> Window:
        """The blocks that the pair touches. Arrays of blocks count from its corner."""
        return Window(*self.origin, *self.pair_shape).coarser(STEREO_TILE)

    @property
    def shape(self) -> Shape:
        return self.window.shape

    @property
    def owners(self) -> Array:
        """For each cell, the flat index of its block."""
        corners = self.level.cells(self.pair_shape).positions() * self.level.side + np.reshape(self.origin, (2, 1, 1))
        blocks = corners // STEREO_TILE - self.window.origin[:, None, None]
        return np.ravel_multi_index(tuple(blocks.astype(int)), self.shape, mode="clip")

    def totals(self, of_cells: Array) -> Array:
        """Sum a value of the cells over each block, and divide by the number of cells in a whole block."""
        totals = np.bincount(self.owners.ravel(), of_cells.ravel(), self.shape[0] * self.shape[1])
        return totals.reshape(self.shape) * (self.level.side / STEREO_TILE) ** 2

    def cells(self, chosen: Array) -> Array:
        return chosen.ravel()[self.owners]

    def windows(self, chosen: Array) -> list[Window]:
        """Return a window of the cell lattice for each `chosen` block."""
        whole = self.level.cells(self.pair_shape)
        top, left = self.origin
        blocks = (
            Window(row, col, 1, 1).finer(STEREO_TILE)
            for row, col in (np.argwhere(chosen) + self.window.origin).tolist()
        )
        windows = (block.moved(-top, -left).coarser(self.level.side) & whole for block in blocks)
        return [window for window in windows if window.area]


@dataclass(frozen=True, eq=False)
class Subsampling:
    """Which blocks of a pair are matched, and all that it takes to match others once the pyramids are gone."""

    seen: Array  # of each block: the share in which the overview matches
    is_matched: Array  # of each block
    is_skipped: Array  # of each cell
    is_vouched: Array  # of each cell: it is skipped, and the overview matches clearly there
    guide: Field
    powers: tuple[float, float]
    hidden: Array | None  # by the masks of either image
    raised: Array | None = None  # of each block: the share in which the overview finds roofs or crowns, and no ground

    def with_matched(self, blocks: StereoTiles, chosen: Array) -> Subsampling:
        left = ~blocks.cells(chosen)
        return replace(
            self,
            is_matched=self.is_matched | chosen,
            is_skipped=self.is_skipped & left,
            is_vouched=self.is_vouched & left,
        )

    def cell_pass(self, first: Warped, second: Warped, level: Level) -> CellPass:
        """Return the matching pass over two images of one band each, on the pair's grid."""
        views: list[Raster] = [Continued(view, GRADIENT_HALO) for view in (first, second.through(self.guide))]
        if self.hidden is not None:
            views = [Masked(view, InMemory.of(self.hidden), _MASK_SIDE) for view in views]
        return CellPass(views[0], views[1], (self.powers[0], self.powers[1]), level)


def _hidden(pair: Pair, guide: Field) -> Array | None:
    masks = [*pair.reference.masks, *(mask.through(guide) for mask in pair.sensed.masks)]
    if not masks:
        return None
    levels = [mask.coarser(OVERVIEW_FACTOR) for mask in masks]
    factor = _MASK_SIDE // OVERVIEW_FACTOR
    tiles = pair.workspace.tiles(pair.grid.window.coarser(_MASK_SIDE), factor=factor)
    shares = map_tiles("match overviews", masked_share, (levels, factor), tiles)
    return assemble(tiles, [(share > 0).view(np.uint8) for share in shares])


def _on_finer_cells(flags: Array, coarse: Level, blocks: StereoTiles) -> Array:
    rows, cols = (blocks.level.centres(blocks.pair_shape) // coarse.side).astype(int)
    return flags[np.minimum(rows, len(flags) - 1), np.minimum(cols, flags.shape[1] - 1)]


def plan_subsampling(pair: Pair, blocks: StereoTiles, overview: Cells, guide: Field) -> Subsampling:
    """Return the subsampling of a pair with no block matched yet."""
    assert overview.is_off_terrain is not None
    is_usable = (overview.points.status != Status.MASKED).reshape(overview.shape)
    clear, usable = (_on_finer_cells(flags, overview.level, blocks) for flags in (overview.clear, is_usable))
    return Subsampling(
        seen=blocks.totals(np.maximum(clear, _FAINT_WORTH * usable)),
        is_matched=np.zeros(blocks.shape, bool),
        is_skipped=usable,
        is_vouched=clear,
        guide=guide,
        powers=(pair.reference.gradient_power, pair.sensed.gradient_power),
        hidden=_hidden(pair, guide),
        raised=blocks.totals(_on_finer_cells(overview.is_off_terrain & overview.kept, overview.level, blocks)),
    )


def surprising_blocks(blocks: StereoTiles, overview: Cells, guide: Field, stereo: Stereo) -> Array:
    """Return the blocks in which the overview has cross-epipolar residuals from `guide`, which no height explains."""
    points = overview.points
    residuals = points.sensed - guide(points.reference)
    direction = stereo.direction(points.reference)
    is_far = np.abs(residuals[0] * direction[1] - residuals[1] * direction[0]) > _SURPRISE_PX
    is_sure = tensors.quadratic(tensors.across(weights_of(overview), direction), residuals) > _SURPRISE_CHI2
    surprises = (is_far & is_sure).reshape(overview.shape) & overview.clear
    return blocks.totals(_on_finer_cells(surprises, overview.level, blocks)) > 0


def _raw_bands(stereo: Stereo, row: int, col: int) -> list[set[int]]:
    """Return, for each scene, the bands of its raw rows that run through the middle of a block."""
    edges = np.add([[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]], [[row], [col]]) * STEREO_TILE
    spans = (np.rint(view.to_raw(edges)[0] / STEREO_TILE * _BANDS).astype(int) for view in stereo.view_geometries)
    return [set(range(span.min(), span.max())) for span in spans]


def blocks_for_attitude(seen: Array, stereo: Stereo) -> Array:
    """Choose a block near each of `_COLUMNS` for every raw row of both scenes that crosses any well `seen` block."""
    chosen = np.zeros(seen.shape, bool)
    candidates = np.argwhere((seen > 0) & (seen >= _WELL_SEEN * seen.max(axis=1, keepdims=True)))
    top, left = np.array(stereo.origin) // STEREO_TILE
    bands = {(row, col): _raw_bands(stereo, top + row, left + col) for row, col in candidates.tolist()}
    for share in _COLUMNS:
        covered: list[set[int]] = [set(), set()]
        for place in sorted(bands, key=lambda place: abs(place[1] - int(share * seen.shape[1]))):
            new = max(len(own - done) for own, done in zip(bands[place], covered, strict=True))
            if not chosen[place] and new >= min(_LEAST_NEW_BANDS, max(map(len, bands[place]))):
                chosen[place] = True
                covered = [own | done for own, done in zip(bands[place], covered, strict=True)]
    return chosen


def _blocks(whole: Window) -> list[Window]:
    """Divide the cells into blocks. The last of each row also takes what would be too narrow to judge."""
    lefts = range(0, max(whole.width - len(_RESIDUAL_OF_A_CUBIC) + 1, 1), _BLOCK)
    columns = list(pairwise([*lefts, whole.width]))
    return [replace(row, left=a, width=b - a) for row in whole.tiles(_BLOCK, whole.width) for a, b in columns]


def _quiet_blocks(overview: Refined, level: Level, whole: Window) -> list[Window]:
    """Return the blocks in which the overview's cells agree with its field. Elsewhere, samples would be wasted."""
    cells = overview.cells
    points = cells.points
    quiet = []
    residuals = (points.sensed - overview.field(points.reference)).reshape(2, *cells.shape)
    is_clear = cells.clear
    for block in _blocks(whole):
        own = block.finer(level.side).coarser(cells.level.side).slices
        can_tell = block.height >= _EVERY and block.width >= len(_RESIDUAL_OF_A_CUBIC)
        clear = is_clear[own]
        if can_tell and clear.mean() >= _NEARLY_ALL and rms_length(residuals[:, *own][:, clear]) <= _QUIET_PX:
            quiet.append(block)
    return quiet


def _samples_suffice(found: Array, guess: Array, is_clear: Array) -> bool:
    """Return whether a block's sampled rows predict the rest. `found` and `guess` are (2, row, col) displacements."""
    stretches = sliding_window_view(found, len(_RESIDUAL_OF_A_CUBIC), axis=2)
    is_whole = sliding_window_view(is_clear, len(_RESIDUAL_OF_A_CUBIC), axis=1).all(axis=2)
    if is_clear.mean() < _NEARLY_ALL or not is_whole.any():
        return False
    is_near = rms_length((found - guess)[:, is_clear]) <= _NEAR_THE_OVERVIEW_PX
    return is_near and rms_length((stretches @ _RESIDUAL_OF_A_CUBIC)[:, is_whole]) <= _PREDICTED_PX


def _sampled_rows(block: Window, quiet: Collection[Window]) -> list[Window]:
    """Return a block's sampled rows, with its first or last where none lie beyond, so that nothing is extrapolated."""
    # Twice the step from block to block, and then one more, puts each one's rows midway between its neighbour's.
    turn = block.left // _BLOCK % _EVERY
    rows = block.tiles(1, block.width)
    chosen = set(range((2 * turn + turn // 2) % _EVERY, len(rows), _EVERY))
    tops = {other.top for other in quiet if other.left == block.left}
    if block.top - _BLOCK not in tops:
        chosen.add(0)
    if block.bottom not in tops:
        chosen.add(len(rows) - 1)
    return [rows[index] for index in sorted(chosen)]


def _match_samples(work: CellPass, rows: list[Window], tiles: list[Window], matches: CellMatches) -> None:
    """Match the sampled rows into `matches`, each with the tile that it starts in."""
    corners = np.transpose([row.origin for row in rows])
    tasks = []
    for tile in in_cache_order(tiles if rows else []):
        own = list(compress(rows, tile.holds(corners)))
        tasks += [[row for row in own if row.width == width] for width in sorted({row.width for row in own})]
    for task, found in zip(tasks, map_tiles("match", CellPass.match_apart, work, tasks), strict=True):
        fill_in(matches, task, found)


def measure_subsampled(pair: Pair, level: Level, overview: Refined) -> Cells:
    """Match around the field of the `overview`: in sampled rows where those suffice, and in every cell elsewhere."""
    work, tiles = plan_pass(pair, level, overview.field)
    whole = level.cells(pair.shape)
    matches = CellMatches.empty(whole.shape)
    centres = level.centres(pair.shape)
    quiet = _quiet_blocks(overview, level, whole)
    sampled = {block: _sampled_rows(block, quiet) for block in quiet}
    _match_samples(work, [row for rows in sampled.values() for row in rows], tiles, matches)

    samples = to_tie_points(matches, level, centres, overview.field)
    found = samples.points.displacement.reshape(samples.guess.shape)
    is_clear = samples.clear
    is_sampled = np.zeros(whole.shape, bool)
    is_wanted = np.ones(whole.shape, bool)
    for block, rows in sampled.items():
        own = [row.top for row in rows], block.slices[1]
        is_sampled[own] = True
        is_wanted[block.slices] = not _samples_suffice(found[:, *own], samples.guess[:, *own], is_clear[own])

    further = match_cells(pair, work, within(tiles, is_wanted), "match")
    for values, fresh in zip(matches.arrays(), further.arrays(), strict=True):
        values[..., is_wanted] = fresh[..., is_wanted]
    return replace(to_tie_points(matches, level, centres, overview.field), is_skipped=~is_wanted & ~is_sampled)
