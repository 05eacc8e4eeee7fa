"""Connected parts of a lattice whose neighbours need not all be joined."""

import cv2
import numpy as np

from coreg_dask.geometry import Array

# Each node and the next, down and across.
NEIGHBOURS = ((np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:]))


def patch_labels(is_usable: Array, is_joined_down: Array, is_joined_across: Array) -> Array:
    """Label each connected patch of usable nodes, with zero elsewhere. A joint leads from a node to the next."""
    joints = np.zeros(2 * np.array(is_usable.shape) - 1, np.uint8)
    joints[::2, ::2] = is_usable
    joints[1::2, ::2] = is_joined_down
    joints[::2, 1::2] = is_joined_across
    return cv2.connectedComponents(joints, connectivity=4)[1][::2, ::2].astype(np.intp)
