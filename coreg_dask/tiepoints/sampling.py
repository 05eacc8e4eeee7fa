"""The last level of a large pair. Where its overview has told nearly all, only some rows of cells are matched.

Each block takes other rows than its neighbours, so that jitter is still measured along every row of the scene.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from coreg_dask.geometry.arrays import Array, rms_length
from coreg_dask.geometry.window import Window
from coreg_dask.matching.dense import CellMatches
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import in_cache_order
from coreg_dask.tiepoints.cell_pass import CellPass, fill_in, match_cells, plan_pass, within
from coreg_dask.tiepoints.cells import Cells, judged_cells
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.refinement import Refined

_EVERY = 4  # rows of cells. The gaps are then within the support of the matches on either side.
_BLOCK = 16  # cells; each row comes round again within the length that the fit gives to jitter
_NEARLY_ALL = 0.9  # must match clearly. Beside water, cloud or change, every cell that matches is needed.
# Each is the root of a mean square, in pixels. The overview's cells scatter by 0.1 where two images are alike.
_QUIET_PX = 0.25
_NEAR_THE_OVERVIEW_PX = 0.5  # further off, it has missed something
_FORETOLD_PX = 0.08  # how well samples foretell others two cells away, which is as far as a spared cell lies from one
_MISS_OF_A_CUBIC = np.array([1, 0, -4, 0, 6, 0, -4, 0, 1]) / 6  # through the second and the fourth cell on either side


def _blocks(whole: Window) -> list[Window]:
    """The last of each row also takes what would be too narrow to judge."""
    lefts = range(0, max(whole.width - len(_MISS_OF_A_CUBIC) + 1, 1), _BLOCK)
    columns = list(pairwise([*lefts, whole.width]))
    return [replace(row, left=a, width=b - a) for row in whole.tiles(_BLOCK, whole.width) for a, b in columns]


def _quiet_blocks(overview: Refined, level: Level, whole: Window) -> list[Window]:
    """Those in which the overview's own cells agree with its field. Elsewhere, samples would be wasted."""
    cells, points, quiet = overview.cells, overview.cells.points, []
    misses, is_clear = (points.sensed - overview.field(points.reference)).reshape(2, *cells.shape), cells.clear
    for block in _blocks(whole):
        own = block.finer(level.side).coarser(cells.level.side).slices
        can_tell = block.height >= _EVERY and block.width >= len(_MISS_OF_A_CUBIC)
        if (
            can_tell
            and is_clear[own].mean() >= _NEARLY_ALL
            and rms_length(misses[:, *own][:, is_clear[own]]) <= _QUIET_PX
        ):
            quiet.append(block)
    return quiet


def _is_told(found: Array, guess: Array, is_clear: Array) -> bool:
    """Whether a block's sampled rows leave nothing open. The first two are (2, row, col) displacements."""
    stretches = sliding_window_view(found, len(_MISS_OF_A_CUBIC), axis=2)
    is_whole = sliding_window_view(is_clear, len(_MISS_OF_A_CUBIC), axis=1).all(axis=2)
    if is_clear.mean() < _NEARLY_ALL or not is_whole.any():
        return False
    is_near = rms_length((found - guess)[:, is_clear]) <= _NEAR_THE_OVERVIEW_PX
    return is_near and rms_length((stretches @ _MISS_OF_A_CUBIC)[:, is_whole]) <= _FORETOLD_PX


def _sampled_rows(block: Window, quiet: Collection[Window]) -> list[Window]:
    """With its first or last row where no other samples lie beyond, so that the field is never extrapolated."""
    # Twice the step from block to block, and then one more, puts each one's rows midway between its neighbour's.
    turn, rows = block.left // _BLOCK % _EVERY, block.tiles(1, block.width)
    chosen = set(range((2 * turn + turn // 2) % _EVERY, len(rows), _EVERY))
    tops = {other.top for other in quiet if other.left == block.left}
    if block.top - _BLOCK not in tops:
        chosen.add(0)
    if block.bottom not in tops:
        chosen.add(len(rows) - 1)
    return [rows[index] for index in sorted(chosen)]


def _match_samples(work: CellPass, rows: list[Window], tiles: list[Window], matches: CellMatches) -> None:
    """Each row is matched with the tile that it starts in."""
    corners, tasks = np.transpose([row.origin for row in rows]), []
    for tile in in_cache_order(tiles if rows else []):
        own = list(compress(rows, tile.holds(corners)))
        tasks += [[row for row in own if row.width == width] for width in sorted({row.width for row in own})]
    for task, found in zip(tasks, map_tiles("match", CellPass.match_apart, work, tasks), strict=True):
        fill_in(matches, task, found)


def measure_sparingly(pair: Pair, level: Level, overview: Refined) -> Cells:
    """Around the field of the `overview`."""
    (work, tiles), whole = plan_pass(pair, level, overview.field), level.cells(pair.shape)
    matches, centres = CellMatches.empty(whole.shape), level.centres(pair.shape)
    quiet = _quiet_blocks(overview, level, whole)
    sampled = {block: _sampled_rows(block, quiet) for block in quiet}
    _match_samples(work, [row for rows in sampled.values() for row in rows], tiles, matches)

    samples = judged_cells(matches, level, centres, overview.field)
    found, is_clear = samples.points.displacement.reshape(samples.guess.shape), samples.clear
    is_sampled, is_wanted = np.zeros(whole.shape, bool), np.ones(whole.shape, bool)
    for block, rows in sampled.items():
        own = [row.top for row in rows], block.slices[1]
        is_sampled[own] = True
        is_wanted[block.slices] = not _is_told(found[:, *own], samples.guess[:, *own], is_clear[own])

    further = match_cells(pair, work, within(tiles, is_wanted), "match")
    for values, fresh in zip(matches.arrays(), further.arrays(), strict=True):
        values[..., is_wanted] = fresh[..., is_wanted]
    return replace(judged_cells(matches, level, centres, overview.field), is_spared=~is_wanted & ~is_sampled)
