"""Judge a model in two dimensions by the tie points that two raw views have on the ground.

Roofs and crowns lean, whatever the model does. So they neither count against one that leaves them alone, nor for one
that follows them.
"""

from __future__ import annotations

import numpy as np

from coreg_dask.adjustment.field_checks import LEAST_PX, local_mean, window_means
from coreg_dask.geometry import tensors
from coreg_dask.geometry.tiepoints import HeldOut
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.rays import weights_of


def errors_on_the_ground(field: Field, cells: Cells) -> tuple[HeldOut, Uncertainty]:
    """How far a field misses the ground in windows of 2 × 2 cells, and around each cell."""
    ground = cells.on_the_ground()
    misses = np.nan_to_num(ground.points.sensed - field(ground.points.reference)).reshape(2, *cells.shape)
    weights = weights_of(cells).reshape(3, *cells.shape) * ground.kept
    strength = tensors.trace(weights) / 2
    squares = local_mean(tensors.quadratic(weights, misses) / (strength + 1e-12), strength)
    around = Uncertainty(np.sqrt(squares + LEAST_PX**2).astype(np.float32), cells.level.side)
    return window_means(cells, misses, weights, ground.kept), around
