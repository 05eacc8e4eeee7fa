"""One block of the DTM: with the attitudes held, fit its correction to the ground points of all pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from coreg_dask.adjustment.bundle.ground_points import ground_points, on_islands
from coreg_dask.adjustment.bundle.model import BundleModel
from coreg_dask.adjustment.bundle.ties import BlockTies, PairTies, TiedPair, read_block
from coreg_dask.adjustment.quality import FOLDS, fold_of, held_out_means
from coreg_dask.fitting.attitude import Patches
from coreg_dask.fitting.relief import FittedSurface, Samples, best_prior_sigma
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array, HeldOut, Window, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.tiepoints.rays import InputDem

_ROUGH_METRES = 10.0  # how far the heights of one patch may differ, before any terrain is fitted
_NEAR_PX = 1.5  # a house stands higher above the ground, and a bank that the input DEM lacks does not
_CLUTTER_PX = 1.2  # cars and shrubs only ever lie above the ground, so a tie this far above counts half
_ITERATIONS = 4  # of reweighting: one before the smoothness is chosen, and a few with it
# What a looser DTM must gain on held-out ties. A DEM is evidence of the ground's shape, and one height is none.
_GAIN_OVER_A_DEM = 0.035
_GAIN_OVER_ONE_HEIGHT = 0.012
_CLUTTERED_CELL_METRES = 7.5  # a car or a shrub can fill a smaller cell, and cannot pass for terrain in a larger one
_NO_DEM_METRES = 8.0  # heights with so large a prior sigma are one height, or much filled in


@dataclass(frozen=True)
class DtmSetup:
    """What the fits of all blocks share. Only the last pass `is_checked` on held-out ties."""

    model: BundleModel
    pairs: Sequence[TiedPair]
    is_checked: bool = False


@dataclass(frozen=True, eq=False)
class TerrainBlock:
    """One block of the DTM. Its arrays cover the window of `dtm_correction`: the `core` nodes and an overlap."""

    core: Window
    dtm_correction: DtmCorrection  # so far
    earlier: Array  # the correction that the delivered scenes have
    base: Array  # the prior mean, to which the fit falls back far from any tie
    spread: float  # the prior sigma around that
    pairs: Sequence[int]  # the indexes of those that may have ties here


@dataclass(frozen=True, eq=False)
class DtmCheck:
    variance: Array  # of each node's height
    held_out: dict[int, HeldOut]  # by pair


@dataclass(frozen=True, eq=False)
class DtmFit:
    dtm_correction: Array
    support: Array  # the precision that the ties around give each node
    spread: float
    patches: dict[int, Patches]  # by pair
    checked: DtmCheck | None

    @classmethod
    def without_ties(cls, block: TerrainBlock) -> DtmFit:
        variance = np.full(block.base.shape, block.spread**2)
        return cls(block.base, np.zeros(block.base.shape), block.spread, {}, DtmCheck(variance, {}))


def _in_core(block: TerrainBlock, ties: PairTies) -> Array:
    return block.core.finer(block.dtm_correction.step).holds(ties.places)


def summarise_block(setup: DtmSetup, block: TerrainBlock) -> dict[int, Patches]:
    """Return each pair's patches in the block, for the first fit of the attitudes."""
    patches = {}
    parts = read_block(setup.model, [setup.pairs[pair] for pair in block.pairs], block.dtm_correction)
    for pair, ties in zip(block.pairs, parts, strict=True):
        if (chosen := _in_core(block, ties)).any():
            heights = block.dtm_correction.at(ties.places)[0]
            on_ground = ~ties.stored["is_off_terrain"]
            weights = tensors.across(ties.weights(on_ground), ties.parallax, _ROUGH_METRES**2)
            patches[pair] = ties.patches(setup.model, chosen, on_ground, heights, np.zeros_like(heights), weights)
    return patches


@dataclass(frozen=True, eq=False)
class _GroundFit:
    """A surface through a block's ground points, relative to the block's base. The arrays have a value per tie."""

    samples: Samples
    base: Array
    weights: Array
    on_ground: Array
    spread: float
    surface: FittedSurface

    def unseen(self, folds: Array) -> Array:
        """Return the DTM correction at each tie, from a fit without its fold."""
        heights = self.base.copy()
        for hidden in (folds == fold for fold in range(FOLDS)):
            heights[hidden] += self.samples.surface(self.weights * ~hidden, self.spread).at_points[hidden]
        return heights


def _least_gain(dem: InputDem, step: int) -> float:
    if step * dem.pixel_metres > _CLUTTERED_CELL_METRES:
        return 0.0
    return _GAIN_OVER_A_DEM if dem.terrain.sigma_metres < _NO_DEM_METRES else _GAIN_OVER_ONE_HEIGHT


def _fit_ground(ties: BlockTies, block: TerrainBlock, dem: InputDem) -> _GroundFit:
    samples = Samples.at(block.dtm_correction.nodes_of(ties.places), ties.heights, block.base.shape)
    base = samples.read(block.base)
    samples = replace(samples, heights=ties.heights - base)
    is_ground = ground_points(ties, samples, dem.pixel_metres)
    on_island = on_islands(ties, replace(samples, heights=ties.heights), is_ground)
    on_ground = is_ground = is_ground & ~on_island
    fitted = ties.heights
    spread = block.spread
    for iteration in range(_ITERATIONS):
        weights = ties.strength * ties.robust_weights(fitted, on_ground) * (on_ground & ~ties.is_control)
        above = np.maximum(ties.heights - fitted, 0) * ties.pixels_per_metre
        weights *= robust_weight(np.square(above), half_at=_CLUTTER_PX**2)
        if iteration == 1:
            gain = _least_gain(dem, block.dtm_correction.step)
            spread = best_prior_sigma(
                samples, weights, fold_of(ties.places, block.dtm_correction.step) == 0, spread, gain
            )
        surface = samples.surface(weights, spread)
        fitted = base + surface.at_points
        above = (ties.heights - fitted) * ties.pixels_per_metre
        # What was taken for a roof and lies below the ground shows that the ground is lower.
        is_low = (above < np.where(ties.on_ground, _NEAR_PX, -_NEAR_PX)) & ~(on_island & (above < -_NEAR_PX))
        on_ground = np.where(ties.is_control, ties.on_ground, is_ground | is_low)  # control keeps the map's class
    return _GroundFit(samples, base, weights, on_ground, spread, surface)


def _spans(parts: Sequence[PairTies]) -> list[slice]:
    """Return each pair's slice of the block's ties."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(ties.stored) for ties in parts)]))]


def _check(block: TerrainBlock, parts: Sequence[PairTies], ties: BlockTies, fit: _GroundFit) -> DtmCheck:
    """Return the DTM's variance and held-out errors. Downweighted ties count, or a fit would pick its check points."""
    predicted = fit.unseen(fold_of(ties.places, block.dtm_correction.step))
    is_check_point = fit.on_ground & ~ties.is_control
    held_out = {}
    for pair, part, span in zip(block.pairs, parts, _spans(parts), strict=True):
        if (chosen := is_check_point[span] & _in_core(block, part)).any():
            columns = (column[:, chosen] for column in (part.places, part.residuals(predicted[span]), part.precision))
            held_out[pair] = held_out_means(block.dtm_correction.step, *columns)
    return DtmCheck(fit.surface.variance(), held_out)


def fit_block(setup: DtmSetup, block: TerrainBlock) -> DtmFit:
    pairs = [setup.pairs[pair] for pair in block.pairs]
    parts = read_block(setup.model, pairs, block.dtm_correction)
    ties = BlockTies.of(pairs, parts)
    fit = _fit_ground(ties, block, setup.model.dem)
    fitted = fit.base + fit.surface.at_points
    added = fitted - fit.samples.read(block.earlier)
    robust_weights = ties.robust_weights(fitted, fit.on_ground)
    patches = {}
    for pair, part, span in zip(block.pairs, parts, _spans(parts), strict=True):
        if (chosen := _in_core(block, part)).any():
            on_ground = fit.on_ground[span]
            weights = part.weights(on_ground) * robust_weights[span]
            patches[pair] = part.patches(setup.model, chosen, on_ground, fitted[span], added[span], weights)
    return DtmFit(
        dtm_correction=block.base + fit.surface.values,
        support=fit.samples.totals(fit.weights),
        spread=fit.spread,
        patches=patches,
        checked=_check(block, parts, ties, fit) if setup.is_checked else None,
    )
