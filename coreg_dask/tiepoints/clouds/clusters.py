"""The second step of Kim and Choi (2009): cells whose disparities cluster with the masked ones are thin cloud."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.fitting.clusters import cloud_clusters, sequential_clusters
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Transform
from coreg_dask.matching.dense import lone_cells
from coreg_dask.tiepoints.cell_pass import match_cells, plan_pass
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair

_CLUSTER_PX = 1.0  # of the level; the disparities of lone cells scatter by about half of it
_IN_MASK_SHARE = 0.25  # of a cell, from which on the cloud's edges outweigh the ground's


@dataclass(frozen=True, eq=False)
class Clustered:
    """`seen`, `matched` and `on_cloud` are lattices of cells."""

    seen: Array
    matched: Array
    on_cloud: Array
    disparities: Array  # (2, n) of the matched cells, against the ground and at full resolution
    points: TiePoints  # of the cells on cloud
    clusters: int
    outside_mask: int


def cluster_cells(pair: Pair, hidden: Array, level: Level, ground: Transform) -> Clustered:
    """Match every cell without the cloud masks, of which `hidden` is each cell's share."""
    work, tiles = plan_pass(pair, level, ground)
    matches = match_cells(pair, replace(work, judge=lone_cells), tiles, "find clouds")
    matched = (matches.status == Status.KEPT) & (matches.score >= CLEAR_SCORE)
    disparities, in_mask = matches.offset[:, matched], hidden > _IN_MASK_SHARE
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
