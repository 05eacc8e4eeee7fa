"""Find the tie points that lie on clouds, by clustering their disparities (Kim and Choi 2009)."""

import numpy as np

from coreg_dask.geometry import Array, compiled

# Shares of a cluster's points under the cloud mask. Between the two, it is undecided.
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
    """Return cluster labels and means. Each (2, n) disparity joins the nearest within `radius`, or starts a new one."""
    labels = np.zeros(disparities.shape[1], np.int64)
    means = np.zeros(disparities.shape)
    count = _sequential(np.ascontiguousarray(disparities, float), radius, labels, means)
    return labels, means[:, :count]


def cloud_clusters(labels: Array, means: Array, in_mask: Array, radius: float) -> Array:
    """Return which clusters are cloud: over 30% in the mask, or over 10% and on average nearer to cloud than ground.

    Disparities are relative to the ground, so a cluster within `radius` of zero is ground, however much is masked.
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
