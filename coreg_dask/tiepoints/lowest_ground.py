"""Grow the ground of two orthoimages from their lowest cells, as Axelsson (2000) does with laser points.

In a district without wide streets, low roofs pass for a hill. But an orthoimage has lost its hills, and its DEM errs as
much either way. So high ground counts only where it is reached without a step, or where nothing stands on it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.trend import fit_trend
from coreg_dask.geometry import Array
from coreg_dask.imaging.smoothing import gaussian, smooth_through
from coreg_dask.tiepoints.cells import Cells

_WIDE_CELLS = 16.0
_OPEN_CELLS = 3.0
_OPEN_SHARE = 0.95  # of the clear cells around, which are ground
_STEP_PX = 0.8
_MOST_GROWTH = 12  # cells; further from any low or open ground, there are only alleys


def _seeds(heights: Array, is_ground: Array, is_clear: Array) -> Array:
    wide = smooth_through(heights, is_ground, _WIDE_CELLS)
    below = np.square(heights - wide)[is_ground & (heights <= wide)]
    wide = smooth_through(
        heights, is_ground & (heights <= wide + 2 * np.sqrt(np.mean(below.tolist() or 0))), _WIDE_CELLS
    )
    ground, clear = (gaussian(flags.astype(np.float32), _OPEN_CELLS) for flags in (is_ground, is_clear))
    return is_ground & ((heights <= wide) | (ground > _OPEN_SHARE * clear))


def on_the_lowest_ground(cells: Cells) -> Cells:
    """Return the cells with those off-terrain too that the ground does not reach."""
    assert cells.is_off_terrain is not None and cells.up is not None
    may_be = cells.clear & ~cells.is_off_terrain
    values = cells.points.displacement.reshape(2, *cells.shape)
    offsets = np.nan_to_num(values - fit_trend(values, cells.precision, may_be * 1.0, cells.level.side))
    heights = np.tensordot(cells.up, offsets, 1) / cells.level.factor
    is_ground = _seeds(heights, may_be, cells.clear)
    for _ in range(_MOST_GROWTH):
        is_beside = may_be & ndimage.binary_dilation(is_ground, np.ones((3, 3)))
        is_ground |= is_beside & (heights - smooth_through(heights, is_ground, 1.0) < _STEP_PX)
    return replace(cells, is_off_terrain=cells.is_off_terrain | may_be & ~is_ground)
