"""A smooth field through cells. It guides the matcher from level to level, and is the default model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.kriging import Kriged, KrigingBlock, Prior, blended, fit_block, plan_blocks
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.fitting.trend import fit_trend
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.tiepoints import Status
from coreg_dask.geometry.transforms import Field, Transform
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import Cells, measure
from coreg_dask.tiepoints.levels import Level
from coreg_dask.tiepoints.pair import Pair

_SETTLED_PX = 0.6  # within about half a pixel, a second match would find the same peak
_GUIDING_ROUNDS, _FINAL_ROUNDS = 2, 4  # of learning the smoothness; a guide need only be within the next search


@dataclass(frozen=True, eq=False)
class Refined:
    """Cells, of which those that the fit outvoted are marked, and the field through them."""

    cells: Cells
    field: Field
    moved: Array  # how far the field lies from the guess at each cell, in the level's pixels
    trust: Array  # from 0 to 1: how well each cell agreed with the guess
    blocks: tuple[Kriged, ...]

    def learnt_weights(self) -> Array:
        """The cells' precision, as the fit has learnt to read it."""
        windows, precision = plan_blocks(self.cells.shape), self.cells.precision
        parts = [block.prior.weights(precision[:, *w.slices]) for w, block in zip(windows, self.blocks, strict=True)]
        return blended(windows, parts)


@dataclass(frozen=True, eq=False)
class CellFit:
    values: Array  # (2, rows, cols) displacements at full resolution
    outvoted: Array
    blocks: tuple[Kriged, ...]


def _as_field(values: Array, level: Level, shape: Shape) -> Field:
    """Cubic interpolation from the cells' centres to a lattice twice as fine."""
    step, pad = level.side // 2, 3
    padded = np.pad(values, ((0, 0), (pad, pad), (pad, pad)), mode="reflect", reflect_type="odd")
    start, size = pad - (level.side - 1) / 2 / level.side, Field.nodes(shape, step).shape[1:]
    axes = [ndimage.affine_transform(axis, [0.5, 0.5], start, size, np.float32, mode="nearest") for axis in padded]
    return Field(np.stack(axes), step)


def fit_cells(cells: Cells, trusts: Sequence[Array], priors: Sequence[Prior], rounds: int) -> list[CellFit]:
    """One fit for each of `trusts`, to the cells where it is above zero. `priors` is empty, or has one per block."""
    level, windows = cells.level, plan_blocks(cells.shape)
    values = cells.points.displacement.reshape(2, *cells.shape)
    trends, blocks = [fit_trend(values, cells.precision, trust, level.side) for trust in trusts], []
    for trend, trust in zip(trends, trusts, strict=True):
        relative, precision = (values - trend) / level.factor, cells.precision * (trust > 0)
        relative, precision, trust = (layer.astype(np.float32) for layer in (relative, precision, trust))
        for window, prior in zip(windows, priors or [Prior()] * len(windows), strict=True):
            blocks.append(
                KrigingBlock(relative[:, *window.slices], precision[:, *window.slices], trust[window.slices], prior)
            )
    kriged, fits = iter(map_tiles("fit the field", fit_block, rounds, blocks)), []
    for trend in trends:
        own = tuple(next(kriged) for _ in windows)
        whole = blended(windows, [np.stack([*block.values, tensors.trace(block.weights) <= 0]) for block in own])
        fits.append(CellFit(trend + whole[:2] * level.factor, whole[2] > 0.5, own))
    return fits


def fit_field(cells: Cells, shape: Shape, *, final: bool = True) -> Refined | None:
    """Over an image of `shape`. None if the cells, or those that the fit does not outvote, do not convince."""
    if not cells.convince():
        return None
    level, kept = cells.level, cells.kept
    miss = np.hypot(*(cells.points.displacement.reshape(cells.guess.shape) - cells.guess)) / level.factor
    trust = kept * robust_weight(miss**2, half_at=(2 * np.median(miss[kept]) + 0.3) ** 2)
    rounds = _FINAL_ROUNDS if final else _GUIDING_ROUNDS
    (fit,) = fit_cells(cells, [trust], cells.priors, rounds if cells.is_rematched else rounds - _GUIDING_ROUNDS)
    judged = replace(cells, points=cells.points.rejecting(fit.outvoted.ravel(), Status.NEIGHBOURS))
    if not judged.convince():
        return None
    moved = np.hypot(*(fit.values - cells.guess)) / level.factor
    return Refined(judged, _as_field(fit.values, level, shape), moved, trust, fit.blocks)


def refine(pair: Pair, level: Level, transform: Transform, *, final: bool = False) -> Refined | None:
    """Warp by the field so far, match every cell a few pixels around it, and fit again."""
    return fit_field(measure(pair, level, transform), pair.shape, final=final)


def settle(pair: Pair, state: Refined) -> Cells:
    """Match the last level again, now near a zero offset, where a peak has no pull toward whole pixels.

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
