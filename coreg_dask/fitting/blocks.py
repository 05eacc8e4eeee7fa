"""Kriging in overlapping blocks: each learns its own smoothness, and the time stays linear in the scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.kriging import Kriged, Prior, error_variance, krige
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.window import Window

_BLOCK_CELLS = 124  # with its overlap and padding, a side whose cosine transform is quick
OVERLAP_CELLS = 10  # more than the short waves reach, which are all that differ between blocks


@dataclass(frozen=True, eq=False)
class KrigingBlock:
    """Matches of one window of the cell lattice, relative to a trend that has been taken off."""

    values: Array
    precision: Array
    trust: Array
    prior: Prior


def plan_cores(shape: Shape, side: int) -> list[Window]:
    """Even tiles of at most this side."""
    return Window(0, 0, *shape).tiles(*(int(np.ceil(size / np.ceil(size / side))) for size in shape))


def with_overlap(cores: Sequence[Window]) -> list[Window]:
    whole = Window.bounding(cores)
    return [core.grown(OVERLAP_CELLS) & whole for core in cores]


def plan_blocks(shape: Shape) -> list[Window]:
    return with_overlap(plan_cores(shape, _BLOCK_CELLS))


def _feather(window: Window) -> Array:
    """Blending weights that vanish toward a block's rim."""
    down, across = (np.minimum(np.arange(n) + 1, np.arange(n, 0, -1)) for n in window.shape)
    return np.outer(*(np.minimum(ramp / (2 * OVERLAP_CELLS), 1) ** 3 for ramp in (down, across)))


def blended(windows: Sequence[Window], parts: Sequence[Array]) -> Array:
    """The (layer, row, col) results of the blocks as one array."""
    total = np.zeros((len(parts[0]) + 1, windows[-1].bottom, windows[-1].right))
    for window, part in zip(windows, parts, strict=True):
        total[:, *window.slices] += _feather(window) * np.stack([*part, np.ones(window.shape)])
    return total[:-1] / total[-1]


def fit_block(rounds: int, block: KrigingBlock) -> Kriged:
    return krige(block.values, block.precision, block.trust, block.prior, rounds)


def spread_of_block(has_empty_rows: bool, fit: Kriged) -> Array:
    return error_variance(fit, has_empty_rows=has_empty_rows)
