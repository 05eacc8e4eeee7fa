"""Which tie points lie on clouds, judged by the company that their disparities keep (Kim and Choi 2009)."""

import numpy as np

from coreg_dask.geometry import Array, compiled

# of a cluster's points under the mask; in between, it is undecided
CLOUD_SHARE = 0.3
GROUND_SHARE = 0.1


@compiled
def _sequential(disparities: Array, radius: float, labels: Array, means: Array) -> int:
    sizes = np.zeros(len(labels))
    count = 0
    for point in range(len(labels)):
        row = disparities[0, point]
        col = disparities[1, point]
        nearest = count
        least = radius * radius
        for cluster in range(count):
            distance = (means[0, cluster] - row) ** 2 + (means[1, cluster] - col) ** 2
            if distance <= least:
                nearest = cluster
                least = distance
        count = max(count, nearest + 1)
        labels[point] = nearest
        sizes[nearest] += 1
        means[0, nearest] += (row - means[0, nearest]) / sizes[nearest]
        means[1, nearest] += (col - means[1, nearest]) / sizes[nearest]
    return count


def sequential_clusters(disparities: Array, radius: float) -> tuple[Array, Array]:
    """Each (2, n) disparity joins the nearest cluster within `radius`, or starts one. Labels and means."""
    labels = np.zeros(disparities.shape[1], np.int64)
    means = np.zeros(disparities.shape)
    count = _sequential(np.ascontiguousarray(disparities, float), radius, labels, means)
    return labels, means[:, :count]


def cloud_clusters(labels: Array, means: Array, in_mask: Array, radius: float) -> Array:
    """Which clusters are cloud: over 30% of their points in the mask; or over 10%, and nearer on average
    to the cloud clusters than to the ground clusters.

    Disparities are relative to the ground, so a cluster within `radius` of zero is ground however much
    of it a generous mask covers.
    """
    sizes = np.bincount(labels, minlength=means.shape[1])
    shares = np.bincount(labels, in_mask, means.shape[1]) / sizes
    still = np.hypot(*means) <= radius
    cloud = (shares > CLOUD_SHARE) & ~still
    ground = (shares < GROUND_SHARE) | still
    if not cloud.any() or not ground.any():
        return ~ground & cloud.any()
    distances = np.hypot(*(means[:, :, None] - means[:, None]))
    to_cloud, to_ground = (np.average(distances[:, kind], axis=1, weights=sizes[kind]) for kind in (cloud, ground))
    return cloud | (~ground & (to_cloud < to_ground))
