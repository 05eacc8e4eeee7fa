"""Kriging in overlapping blocks: each learns its own smoothness, and the time stays linear in the scene."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.fitting.kriging import Kriged, Prior, krige, predict_without
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.window import Window

_BLOCK_CELLS = 124
_OVERLAP_CELLS = 10
_CHECK_PERIOD = 8  # cells between held-out windows, each of 2 × 2 cells inside a ring that is also left out
_FOLD_ORIGINS = ((0, 0), (4, 4), (0, 4), (4, 0))
_ENOUGH_CELLS = 10_000  # for one fold to give a steady error


@dataclass(frozen=True, eq=False)
class Block:
    """Matches of one window of the cell lattice, relative to a trend that has been taken off."""

    window: Window
    values: Array
    precision: Array
    trust: Array
    prior: Prior


@dataclass(frozen=True, eq=False)
class BlockFit:
    fit: Kriged
    checks: Array  # (5, n): position in cells, miss, and the variance that the window's own noise explains


def plan_blocks(shape: Shape) -> list[Window]:
    whole = Window(0, 0, *shape)
    cores = whole.tiles(*(int(np.ceil(size / np.ceil(size / _BLOCK_CELLS))) for size in shape))
    return [core.grown(_OVERLAP_CELLS) & whole for core in cores]


def feather(window: Window) -> Array:
    """Blending weights that vanish toward a block's rim."""
    down, across = (np.minimum(np.arange(n) + 1, np.arange(n, 0, -1)) for n in window.shape)
    return np.outer(*(np.minimum(ramp / (2 * _OVERLAP_CELLS), 1) ** 3 for ramp in (down, across)))


def fold_count(shape: Shape) -> int:
    return 1 if shape[0] * shape[1] > _ENOUGH_CELLS else len(_FOLD_ORIGINS)


def _held_out(block: Block, fit: Kriged, folds: int) -> Array:
    cells = block.window.positions()
    phases = np.stack([(cells + np.array(origin)[:, None, None]) % _CHECK_PERIOD for origin in _FOLD_ORIGINS[:folds]])
    # The ring keeps every fitted cell's 3 × 3 neighbourhood off the held-out pixels.
    predicted = predict_without(block.values, fit, np.all(phases < 4, axis=1))
    weights, checks = fit.prior.weights(block.precision) * (tensors.trace(fit.weights) > 0), []
    for fold, phase in enumerate(phases):
        rows, cols = np.nonzero((phase == 1).all(axis=0)[:-1, :-1])
        members = np.s_[:, rows + np.c_[[0, 0, 1, 1]], cols + np.c_[[0, 1, 0, 1]]]
        pulls = tensors.times(weights, block.values - predicted[:, fold])[members].sum(axis=1)
        covariance = tensors.inverse(weights[members].sum(axis=1))
        complete = (tensors.trace(weights)[members[1:]] > 0).sum(axis=0) >= 3
        found = np.vstack([cells[:, rows, cols] + 0.5, tensors.times(covariance, pulls), tensors.trace(covariance)])
        checks.append(found[:, complete & (found[4] > 0)])
    return np.hstack(checks)


def fit_block(settings: tuple[int, int], block: Block) -> BlockFit:
    """`settings` are the rounds of learning and the number of held-out folds."""
    rounds, folds = settings
    fit = krige(block.values, block.precision, block.trust, block.prior, rounds)
    return BlockFit(fit, _held_out(block, fit, folds) if folds and fit.weights.any() else np.empty((5, 0)))
