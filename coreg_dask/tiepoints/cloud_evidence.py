"""The passes that test bright patches for cloud: by their edges, their height, and their disparities."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from coreg_dask.fitting.clusters import cloud_clusters, sequential_clusters
from coreg_dask.fitting.kriging import plan_cores
from coreg_dask.geometry import Array, Chained, Linear, Status, TiePoints, Transform, Window
from coreg_dask.imaging.clouds import Split
from coreg_dask.imaging.orientation import GRADIENT_HALO
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, Raster
from coreg_dask.matching.cloud_evidence import RADIUS, REACH_CELLS, EdgeSums, edge_sums, is_cloud, still_cells
from coreg_dask.matching.dense import lone_cells, margin
from coreg_dask.matching.disparity_search import search_disparities
from coreg_dask.matching.matching_scores import MATCH_BLOCK
from coreg_dask.parallel.passes import assemble, map_tiles
from coreg_dask.tiepoints.cells import CLEAR_SCORE, CellPass, match_cells, plan_pass
from coreg_dask.tiepoints.levels import STEREO_HALO, Level
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.refinement import Refined

_REACH_METRES = 40.0  # up or down: above most crowns and roofs, and far below any cloud
_LEAST_STEPS = 3  # either way, to show a peak
_BLOCK = 1024  # fixed, since a patch ends at its border
_CLUSTER_PX = 1.0  # of the level; the disparities of lone cells scatter by about half of it
_IN_MASK_SHARE = 0.25  # of a cell, from which on the cloud's edges outweigh the ground's


@dataclass(frozen=True)
class _CloudPass:
    """What the tiles of a cloud test share. The images are on the reference's grid, at the tested level."""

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
    sums = edge_sums(own, others, work.powers, work.split, work.cell)
    inside = np.zeros(wide.shape, bool)
    inside[cells.slices_in(wide)] = True
    on_ground = inside & (work.on_ground.read(wide)[0] > 0)
    return sums.total(inside), sums.total(on_ground), still_cells(sums)[cells.slices_in(wide)]


def look_for_cloud(
    pair: Pair, side: int, split: Split, level: Level, ground: Refined, rival: Linear | None
) -> Array | None:
    """Return the cells of `level` in which an image's bright part is static; None if that part is no cloud at all.

    `side` is 0 for the reference and 1 for the sensed image.
    """
    work, tiles = plan_pass(pair, level, ground.field)
    own, others = (work.sensed, [work.reference]) if side else (work.reference, [work.sensed])
    if rival and side:
        others.append(pair.reference.view(level.factor, Chained((ground.field, rival.inverse())), GRADIENT_HALO))
    elif rival:
        others.append(pair.sensed.view(level.factor, rival, GRADIENT_HALO))
    indexes = (level.centres(pair.shape) // ground.cells.level.side).astype(int)
    cells = np.ravel_multi_index(tuple(indexes), ground.cells.shape, "clip")
    powers = (work.powers[side], work.powers[1 - side])
    on_ground = InMemory.of(ground.cells.clear.ravel()[cells].astype(np.uint8))
    shared = _CloudPass(own, tuple(others), powers, split, level.cell, on_ground)
    wholes, besides, still = zip(*map_tiles("find clouds", _look_at_tile, shared, tiles), strict=True)
    return assemble(tiles, still) if is_cloud(reduce(add, wholes), reduce(add, besides), split.cloudiness) else None


def _matching_shares(shared: tuple[CellPass, Array], cells: Window) -> Array:
    work, parallax = shared
    core = cells.finer(work.level.cell)
    window = core.grown(STEREO_HALO)
    if (pixels := work.read(window)) is None:
        return np.zeros(cells.shape, np.float32)
    length = float(np.hypot(*parallax))
    reach = int(np.clip(_REACH_METRES * length, _LEAST_STEPS, STEREO_HALO))
    searched = search_disparities(*pixels, work.powers, parallax / length, range(-reach, reach + 1))
    is_sure = searched.is_sure[core.coarser(MATCH_BLOCK).slices_in(window.coarser(MATCH_BLOCK))]
    return block_mean(is_sure.astype(np.float32)[None], work.level.cell // MATCH_BLOCK)[0]


def low_relief(pair: Pair, level: Level, ground: Transform, parallax: Array) -> Array:
    """Return the share of each cell that two raw views match at some height near the ground, which no cloud does.

    Among dark trees, the ground itself is a bright layer that moves against them. `parallax` is in pixels a metre, and
    `ground` aligns some part of the pair.
    """
    work = plan_pass(pair, level, ground)[0]
    blocks = plan_cores(level.cells(pair.shape).shape, _BLOCK // level.cell)
    return assemble(blocks, map_tiles("find clouds", _matching_shares, (work, parallax / level.factor), blocks))


@dataclass(frozen=True, eq=False)
class Clustered:
    """Cells clustered by disparity into ground and cloud. `seen`, `matched` and `on_cloud` are lattices of cells."""

    seen: Array
    matched: Array
    on_cloud: Array
    disparities: Array  # (2, n) of the matched cells, against the ground and at full resolution
    points: TiePoints  # of the cells on cloud
    clusters: int
    outside_mask: int


def cluster_cells(pair: Pair, hidden: Array, level: Level, ground: Transform) -> Clustered:
    """Match every cell without the cloud masks, and cluster the disparities. `hidden` is each cell's masked share."""
    work, tiles = plan_pass(pair, level, ground)
    matches = match_cells(pair, replace(work, judge=lone_cells), tiles, "find clouds")
    matched = (matches.status == Status.KEPT) & (matches.score >= CLEAR_SCORE)
    disparities = matches.offset[:, matched]
    in_mask = hidden > _IN_MASK_SHARE
    labels, means = sequential_clusters(disparities, _CLUSTER_PX)
    on_cloud = np.zeros_like(matched)
    on_cloud[matched] = cloud_clusters(labels, means, in_mask[matched], _CLUSTER_PX)[labels]
    centres = level.centres(pair.shape)[:, on_cloud]
    found = ground(centres + matches.offset[:, on_cloud] * level.factor)
    points = TiePoints.of(centres, found, matches.score[on_cloud], level.side)
    return Clustered(
        seen=matches.status != Status.MASKED,
        matched=matched,
        on_cloud=on_cloud,
        disparities=disparities * level.factor,
        points=points.rejecting(points.kept, Status.CLOUD),
        clusters=means.shape[1],
        outside_mask=int((on_cloud & ~in_mask).sum()),
    )
