"""Which tie points lie on clouds, judged by the company that their disparities keep (Kim and Choi 2009)."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled

CLOUD_SHARE, GROUND_SHARE = 0.3, 0.1  # of a cluster's points under the mask; in between, it is undecided


@compiled
def _sequential(disparities: Array, radius: float, labels: Array, means: Array) -> int:
    sizes, count = np.zeros(len(labels)), 0
    for point in range(len(labels)):
        row, col = disparities[0, point], disparities[1, point]
        nearest, least = count, radius * radius
        for cluster in range(count):
            distance = (means[0, cluster] - row) ** 2 + (means[1, cluster] - col) ** 2
            if distance <= least:
                nearest, least = cluster, distance
        count = max(count, nearest + 1)
        labels[point] = nearest
        sizes[nearest] += 1
        means[0, nearest] += (row - means[0, nearest]) / sizes[nearest]
        means[1, nearest] += (col - means[1, nearest]) / sizes[nearest]
    return count


def sequential_clusters(disparities: Array, radius: float) -> tuple[Array, Array]:
    """Each (2, n) disparity joins the nearest cluster within `radius`, or starts one. Labels and means."""
    labels, means = np.zeros(disparities.shape[1], np.int64), np.zeros(disparities.shape)
    count = _sequential(np.ascontiguousarray(disparities, float), radius, labels, means)
    return labels, means[:, :count]


def cloud_clusters(labels: Array, means: Array, in_mask: Array, radius: float) -> Array:
    """Which clusters are cloud: over 30% of their points in the mask; or over 10%, and nearer on average
    to the cloud clusters than to the ground clusters.

    Disparities are relative to the ground, so a cluster within `radius` of zero is ground however much
    of it a generous mask covers.
    """
    sizes = np.bincount(labels, minlength=means.shape[1])
    shares, still = np.bincount(labels, in_mask, means.shape[1]) / sizes, np.hypot(*means) <= radius
    cloud, ground = (shares > CLOUD_SHARE) & ~still, (shares < GROUND_SHARE) | still
    if not cloud.any() or not ground.any():
        return ~ground & cloud.any()
    distances = np.hypot(*(means[:, :, None] - means[:, None]))
    to_cloud, to_ground = (np.average(distances[:, kind], axis=1, weights=sizes[kind]) for kind in (cloud, ground))
    return cloud | (~ground & (to_cloud < to_ground))
