"""One tiled pass that gathers the evidence on the bright part of one image of a pair."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.transforms import Chained, Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.clouds import Split
from coreg_dask.imaging.orientation import GRADIENT_HALO
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.matching.cloud_evidence import RADIUS, REACH_CELLS, EdgeSums, edge_sums, is_cloud, still_cells
from coreg_dask.matching.dense import margin
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import assemble
from coreg_dask.tiepoints.cell_pass import plan_pass
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.refinement import Refined


@dataclass(frozen=True)
class _CloudPass:
    """The images are on the reference's grid, at the level that is looked at."""

    own: Raster
    others: tuple[Raster, ...]
    powers: tuple[float, float]
    split: Split
    cell: int
    on_ground: Raster  # of cells: 1 where dark ground matches


def _look_at_tile(work: _CloudPass, cells: Window) -> tuple[EdgeSums, EdgeSums, Array]:
    wide = cells.grown(REACH_CELLS)
    window = wide.finer(work.cell).grown(margin(RADIUS))
    own, *others = (image.read(window)[0] for image in (work.own, *work.others))
    sums, inside = edge_sums(own, others, work.powers, work.split, work.cell), np.zeros(wide.shape, bool)
    inside[cells.slices_in(wide)] = True
    on_ground = inside & (work.on_ground.read(wide)[0] > 0)
    return sums.total(inside), sums.total(on_ground), still_cells(sums)[cells.slices_in(wide)]


def look_for_cloud(
    pair: Pair, side: int, split: Split, level: Level, ground: Refined, rival: Linear | None
) -> Array | None:
    """None if the bright part of the reference (side 0) or of the sensed image (1) is no cloud; else the cells of
    `level` in which it lies still all the same."""
    work, tiles = plan_pass(pair, level, ground.field)
    own, others = (work.sensed, [work.reference]) if side else (work.reference, [work.sensed])
    if rival and side:
        others.append(pair.reference.view(level.factor, Chained((ground.field, rival.inverse())), GRADIENT_HALO))
    elif rival:
        others.append(pair.sensed.view(level.factor, rival, GRADIENT_HALO))
    cells = np.ravel_multi_index(
        tuple((level.centres(pair.shape) // ground.cells.level.side).astype(int)), ground.cells.shape, "clip"
    )
    powers, on_ground = (
        (work.powers[side], work.powers[1 - side]),
        InMemory.of(ground.cells.clear.ravel()[cells].astype(np.uint8)),
    )
    shared = _CloudPass(own, tuple(others), powers, split, level.cell, on_ground)
    wholes, besides, still = zip(*map_tiles("find clouds", _look_at_tile, shared, tiles), strict=True)
    return assemble(tiles, still) if is_cloud(reduce(add, wholes), reduce(add, besides), split.likeness) else None
