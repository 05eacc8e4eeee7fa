"""What a large link need not match at full resolution, because its overview vouches for it.

A link's own business is the pointing of its two dates, which a few blocks along every raw row fix. The terrain is the
same for all links, so the other blocks are shared out among them afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import Status
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.orientation import GRADIENT_HALO
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.imaging.views import Continued, Masked
from coreg_dask.imaging.warp import Warped
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import assemble
from coreg_dask.tiepoints.cell_pass import CellPass
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level
from coreg_dask.tiepoints.masks import masked_share
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.rays import weights_of
from coreg_dask.tiepoints.stereo_pass import BLOCK, Stereo

_MASK_SIDE = 16  # pixels for which one flag is kept: a quarter of a cell, and 3 MB for a full scene
_COLUMNS = (0.25, 0.75)  # across the grid. All links try the same blocks, where they must then agree on the heights.
_BANDS, _LEAST_NEW_BANDS = 8, 3  # of raw rows in a block; it is taken if so many of them have no block yet
_WELL_SEEN = 0.5  # of the best block in its row
_FAINT_WORTH = 0.05  # of a cell that the overview did not match, as between clouds, where full resolution still may
_SURPRISE_PX, _SURPRISE_CHI2 = 1.0, 16.0  # less than ground must move to be reported, and four standard deviations


@dataclass(frozen=True, eq=False)
class Blocks:
    """Those of the job's grid, against the cells of a pair that lies at `origin` on it."""

    shape: Shape
    origin: tuple[int, int]
    level: Level
    pair_shape: Shape

    @classmethod
    def of(cls, stereo: Stereo, level: Level, pair_shape: Shape) -> Blocks:
        return cls(stereo.given.grid.window.coarser(BLOCK).shape, stereo.origin, level, pair_shape)

    @property
    def owners(self) -> Array:
        """For each cell, the flat index of its block."""
        corners = self.level.cells(self.pair_shape).positions() * self.level.side + np.reshape(self.origin, (2, 1, 1))
        return np.ravel_multi_index(tuple((corners // BLOCK).astype(int)), self.shape, mode="clip")

    def totals(self, of_cells: Array) -> Array:
        """As a share of a whole block's cells."""
        totals = np.bincount(self.owners.ravel(), of_cells.ravel(), self.shape[0] * self.shape[1])
        return totals.reshape(self.shape) * (self.level.side / BLOCK) ** 2

    def cells(self, chosen: Array) -> Array:
        return chosen.ravel()[self.owners]

    def windows(self, chosen: Array) -> list[Window]:
        """Of the cell lattice, one for each block."""
        whole, (top, left) = self.level.cells(self.pair_shape), self.origin
        blocks = (Window(int(row), int(col), 1, 1).finer(BLOCK) for row, col in np.argwhere(chosen))
        windows = (block.moved(-top, -left).coarser(self.level.side) & whole for block in blocks)
        return [window for window in windows if window.area]


@dataclass(frozen=True, eq=False)
class Sparing:
    """With all that it takes to match further blocks, when the pyramids are gone."""

    seen: Array  # of each block: the share in which the overview matches
    is_matched: Array  # of each block
    is_spared: Array  # of each cell
    is_vouched: Array  # of each cell: it is spared, and the overview matches clearly there
    guide: Field
    powers: tuple[float, float]
    hidden: Array | None  # by the masks of either image
    raised: Array | None = None  # of each block: the share in which the overview finds roofs or crowns, and no ground

    def with_matched(self, blocks: Blocks, chosen: Array) -> Sparing:
        left = ~blocks.cells(chosen)
        return replace(
            self,
            is_matched=self.is_matched | chosen,
            is_spared=self.is_spared & left,
            is_vouched=self.is_vouched & left,
        )

    def cell_pass(self, first: Warped, second: Warped, level: Level) -> CellPass:
        """The two are of one band, and on the pair's grid."""
        views: list[Raster] = [Continued(view, GRADIENT_HALO) for view in (first, second.through(self.guide))]
        if self.hidden is not None:
            views = [Masked(view, InMemory.of(self.hidden), _MASK_SIDE) for view in views]
        return CellPass(views[0], views[1], (self.powers[0], self.powers[1]), level)


def _hidden(pair: Pair, guide: Field) -> Array | None:
    masks = [*pair.reference.masks, *(mask.through(guide) for mask in pair.sensed.masks)]
    if not masks:
        return None
    levels, factor = [mask.coarser(OVERVIEW_FACTOR) for mask in masks], _MASK_SIDE // OVERVIEW_FACTOR
    tiles = pair.workspace.tiles(pair.grid.window.coarser(_MASK_SIDE), factor=factor)
    shares = map_tiles("match overviews", masked_share, (levels, factor), tiles)
    return assemble(tiles, [(share > 0).view(np.uint8) for share in shares])


def _on_finer_cells(flags: Array, coarse: Level, blocks: Blocks) -> Array:
    rows, cols = (blocks.level.centres(blocks.pair_shape) // coarse.side).astype(int)
    return flags[np.minimum(rows, len(flags) - 1), np.minimum(cols, flags.shape[1] - 1)]


def plan_sparing(pair: Pair, blocks: Blocks, overview: Cells, guide: Field) -> Sparing:
    """With no block matched yet."""
    assert overview.is_raised is not None
    is_usable = (overview.points.status != Status.MASKED).reshape(overview.shape)
    clear, usable = (_on_finer_cells(flags, overview.level, blocks) for flags in (overview.clear, is_usable))
    return Sparing(
        seen=blocks.totals(np.maximum(clear, _FAINT_WORTH * usable)),
        is_matched=np.zeros(blocks.shape, bool),
        is_spared=usable,
        is_vouched=clear,
        guide=guide,
        powers=(pair.reference.gradient_power, pair.sensed.gradient_power),
        hidden=_hidden(pair, guide),
        raised=blocks.totals(_on_finer_cells(overview.is_raised & overview.kept, overview.level, blocks)),
    )


def surprising_blocks(blocks: Blocks, overview: Cells, guide: Field, stereo: Stereo) -> Array:
    """Where the overview lies beside the `guide` through it, in a direction that no height explains."""
    points = overview.points
    misses, direction = points.sensed - guide(points.reference), stereo.direction(points.reference)
    is_far = np.abs(misses[0] * direction[1] - misses[1] * direction[0]) > _SURPRISE_PX
    is_sure = tensors.quadratic(tensors.across(weights_of(overview), direction), misses) > _SURPRISE_CHI2
    surprises = (is_far & is_sure).reshape(overview.shape) & overview.clear
    return blocks.totals(_on_finer_cells(surprises, overview.level, blocks)) > 0


def _raw_bands(stereo: Stereo, row: int, col: int) -> list[set[int]]:
    """For each date, the bands of its raw rows that run through the middle of a block."""
    edges = np.add([[0, 1, 0.5, 0.5], [0.5, 0.5, 0, 1]], [[row], [col]]) * BLOCK
    spans = (np.rint(sight.to_raw(edges)[0] / BLOCK * _BANDS).astype(int) for sight in stereo.sights)
    return [set(range(span.min(), span.max())) for span in spans]


def blocks_for_pointing(seen: Array, stereo: Stereo) -> Array:
    """One near each of the columns, along every raw row of both dates that has any which is well `seen`."""
    chosen = np.zeros(seen.shape, bool)
    candidates = np.argwhere((seen > 0) & (seen >= _WELL_SEEN * seen.max(axis=1, keepdims=True)))
    bands = {(row, col): _raw_bands(stereo, row, col) for row, col in candidates.tolist()}
    for share in _COLUMNS:
        covered: list[set[int]] = [set(), set()]
        for place in sorted(bands, key=lambda place: abs(place[1] - int(share * seen.shape[1]))):
            new = max(len(own - done) for own, done in zip(bands[place], covered, strict=True))
            if not chosen[place] and new >= min(_LEAST_NEW_BANDS, max(map(len, bands[place]))):
                chosen[place] = True
                covered = [own | done for own, done in zip(bands[place], covered, strict=True)]
    return chosen
