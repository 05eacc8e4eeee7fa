"""A smooth field through cells. It guides the matcher from level to level, and is the default model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.kriging import Kriged, KrigingBlock, Prior, blended, fit_block, plan_blocks
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.fitting.trend import fit_trend
from coreg_dask.geometry import Array, Field, Shape, Status, Transform, tensors
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import Cells, measure
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair

_SETTLED_PX = 0.6  # within about half a pixel, a second match would find the same peak
# Rounds of estimating the smoothness; a guide need only be within the next search
_GUIDING_ROUNDS = 2
_FINAL_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Refined:
    """Cells, of which those that the fit outvoted are marked, and the field through them."""

    cells: Cells
    field: Field
    moved: Array  # how far the field lies from the guess at each cell, in the level's pixels
    robust_weights: Array  # from 0 to 1: how well each cell agreed with the guess
    blocks: tuple[Kriged, ...]

    def learnt_weights(self) -> Array:
        """Return the cells' weights: their precision, calibrated by the prior that the fit has estimated."""
        windows = plan_blocks(self.cells.shape)
        precision = self.cells.precision
        parts = [block.prior.weights(precision[:, *w.slices]) for w, block in zip(windows, self.blocks, strict=True)]
        return blended(windows, parts)


@dataclass(frozen=True, eq=False)
class CellFit:
    values: Array  # (2, rows, cols) displacements at full resolution
    outvoted: Array
    blocks: tuple[Kriged, ...]


def _as_field(values: Array, level: Level, shape: Shape) -> Field:
    """Interpolate cubically from the cells' centres to a lattice twice as fine."""
    step = level.side // 2
    pad = 3
    padded = np.pad(values, ((0, 0), (pad, pad), (pad, pad)), mode="reflect", reflect_type="odd")
    start = pad - (level.side - 1) / 2 / level.side
    size = Field.nodes(shape, step).shape[1:]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], start, size, np.float32, mode="nearest") for axis in padded]
    return Field(np.stack(axes), step)


def fit_cells(cells: Cells, weightings: Sequence[Array], priors: Sequence[Prior], rounds: int) -> list[CellFit]:
    """Fit the cells that each of `weightings` weighs above zero. `priors` is empty, or has one per block."""
    level = cells.level
    windows = plan_blocks(cells.shape)
    values, precisions, _ = cells.observations()
    trends = [fit_trend(values, precisions, robust_weights * cells.kept, level.side) for robust_weights in weightings]
    blocks = []
    for trend, robust_weights in zip(trends, weightings, strict=True):
        relative = ((values - trend) / level.factor).astype(np.float32)
        precision = (precisions * (robust_weights > 0)).astype(np.float32)
        weights = robust_weights.astype(np.float32)
        for window, prior in zip(windows, priors or [Prior()] * len(windows), strict=True):
            part = window.slices
            blocks.append(KrigingBlock(relative[:, *part], precision[:, *part], weights[part], prior))
    kriged = iter(map_tiles("fit the field", fit_block, rounds, blocks))
    fits = []
    for trend in trends:
        own = tuple(next(kriged) for _ in windows)
        whole = blended(windows, [np.stack([*block.values, tensors.trace(block.weights) <= 0]) for block in own])
        fits.append(CellFit(trend + whole[:2] * level.factor, whole[2] > 0.5, own))
    return fits


def fit_field(cells: Cells, shape: Shape, *, final: bool = True) -> Refined | None:
    """Fit a field over an image of `shape`; None if too few cells match clearly, before or after outlier rejection."""
    if not cells.has_enough_matches():
        return None
    level = cells.level
    values, _, counts = cells.observations()
    residual = np.hypot(*(values - cells.guess)) / level.factor
    robust_weights = counts * robust_weight(residual**2, half_at=(2 * np.median(residual[cells.kept]) + 0.3) ** 2)
    rounds = _FINAL_ROUNDS if final else _GUIDING_ROUNDS
    if not cells.is_rematched:
        rounds -= _GUIDING_ROUNDS
    (fit,) = fit_cells(cells, [robust_weights], cells.priors, rounds)
    judged = replace(cells, points=cells.points.rejecting(fit.outvoted.ravel(), Status.NEIGHBOURS))
    if not judged.has_enough_matches():
        return None
    moved = np.hypot(*(fit.values - cells.guess)) / level.factor
    return Refined(judged, _as_field(fit.values, level, shape), moved, robust_weights, fit.blocks)


def refine(pair: Pair, level: Level, transform: Transform, *, final: bool = False) -> Refined | None:
    """Warp by the field so far, match every cell a few pixels around it, and fit again."""
    return fit_field(measure(pair, level, transform), pair.shape, final=final)


def settle(pair: Pair, state: Refined) -> Cells:
    """Match the last level again, now near a zero offset, where peaks are free of pixel locking.

    In a large scene that is only done where the field still moved.
    """
    old = state.cells
    unsettled = state.moved * old.kept > _SETTLED_PX
    wanted = ndimage.binary_dilation(unsettled, iterations=2) if pair.is_large else np.ones_like(unsettled)
    priors = tuple(block.prior for block in state.blocks)
    if not wanted.any():
        guess = state.field.displacement(old.level.centres(pair.shape))
        return replace(old, guess=guess, priors=priors, is_rematched=False)
    return replace(old.updated(measure(pair, old.level, state.field, wanted), wanted), priors=priors)
