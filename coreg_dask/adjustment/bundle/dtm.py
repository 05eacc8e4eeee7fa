"""One block of the joint adjustment: with the pointings held, fit the terrain to all links' ties on the ground."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from coreg_dask.adjustment.bundle.ground_points import ground_points, on_islands
from coreg_dask.adjustment.bundle.model import REFERENCE, BundleModel
from coreg_dask.adjustment.bundle.ties import BlockTies, PairTies, TiedPair, read_block
from coreg_dask.adjustment.quality import FOLDS, fold_of, held_out_means
from coreg_dask.fitting.attitude import Patches
from coreg_dask.fitting.relief import Samples, Surface, best_spread
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array, HeldOut, Window, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.tiepoints.rays import InputDem

_ROUGH_METRES = 10.0  # how far the heights of one patch may differ, before any terrain is fitted
_NEAR_PX = 1.5  # a house stands higher above the ground, and a bank that the given heights lack does not
_CLUTTER_PX = 1.2  # cars and shrubs only ever lie above the ground, so a tie this far above counts half
_TURNS = 4  # of weighing the ties anew: one before the smoothness is chosen, and a few with it
# What a looser terrain must gain on held-out ties. A DEM is evidence of the ground's shape, and one height is none.
_GAIN_OVER_A_DEM = 0.035
_GAIN_OVER_ONE_HEIGHT = 0.012
_CLUTTERED_CELL_METRES = 7.5  # a car or a shrub can fill a smaller cell, and feigns nothing in a larger one
_NO_DEM_METRES = 8.0  # heights with so large a prior sigma are one height, or much filled in


@dataclass(frozen=True)
class Setup:
    """What every block needs. Only the last pass `is_checked`."""

    model: BundleModel
    pairs: Sequence[TiedPair]
    is_checked: bool = False


@dataclass(frozen=True, eq=False)
class TerrainBlock:
    """`core` counts nodes. The arrays cover the window of `dtm_correction`, which has an overlap around it."""

    core: Window
    dtm_correction: DtmCorrection  # so far
    earlier: Array  # as the delivered dates have it
    base: Array  # what it falls back to far from any tie
    spread: float  # its standard deviation around that


@dataclass(frozen=True, eq=False)
class Checked:
    variance: Array  # of each node's height
    held_out: dict[int, HeldOut]  # by link


@dataclass(frozen=True, eq=False)
class Fitted:
    dtm_correction: Array
    support: Array  # the precision that the ties around give each node
    spread: float
    patches: dict[int, Patches]  # by link
    checked: Checked | None


def _in_core(block: TerrainBlock, ties: PairTies) -> Array:
    return block.core.finer(block.dtm_correction.step).holds(ties.places)


def summarise_block(setup: Setup, block: TerrainBlock) -> dict[int, Patches]:
    """For the first fit of the pointings."""
    found = {}
    reference = setup.model.view_geometries[REFERENCE]
    for pair, ties in enumerate(read_block(setup.model, setup.pairs, block.dtm_correction)):
        if (chosen := _in_core(block, ties)).any():
            dtm_correction = block.dtm_correction.at(ties.places)[0]
            on_ground = ~ties.stored["is_off_terrain"]
            weights = tensors.across(ties.weights(on_ground), ties.parallax, _ROUGH_METRES**2)
            found[pair] = ties.patches(
                reference, chosen, on_ground, dtm_correction, np.zeros_like(dtm_correction), weights
            )
    return found


@dataclass(frozen=True, eq=False)
class _GroundFit:
    """The surface is above the block's base. The arrays go by tie."""

    samples: Samples
    base: Array
    weights: Array
    on_ground: Array
    spread: float
    surface: Surface

    def unseen(self, folds: Array) -> Array:
        """The rise at each tie, from a fit without its fold."""
        dtm_correction = self.base.copy()
        for hidden in (folds == fold for fold in range(FOLDS)):
            dtm_correction[hidden] += self.samples.surface(self.weights * ~hidden, self.spread).at_points[hidden]
        return dtm_correction


def _least_gain(dem: InputDem, step: int) -> float:
    if step * dem.pixel_metres > _CLUTTERED_CELL_METRES:
        return 0.0
    return _GAIN_OVER_A_DEM if dem.terrain.sigma_metres < _NO_DEM_METRES else _GAIN_OVER_ONE_HEIGHT


def _fit_ground(ties: BlockTies, block: TerrainBlock, dem: InputDem) -> _GroundFit:
    samples = Samples.at(block.dtm_correction.nodes_of(ties.places), ties.heights, block.base.shape)
    base = samples.read(block.base)
    samples = replace(samples, heights=ties.heights - base)
    is_ground = ground_points(ties, samples, dem.pixel_metres)
    is_apart = on_islands(ties, replace(samples, heights=ties.heights), is_ground)
    on_ground = is_ground = is_ground & ~is_apart
    dtm_correction = ties.heights
    spread = block.spread
    for turn in range(_TURNS):
        weights = ties.strength * ties.robust_weights(dtm_correction, on_ground) * (on_ground & ~ties.is_control)
        above = np.maximum(ties.heights - dtm_correction, 0) * ties.pixels_per_metre
        weights *= robust_weight(np.square(above), half_at=_CLUTTER_PX**2)
        if turn == 1:
            gain = _least_gain(dem, block.dtm_correction.step)
            spread = best_spread(samples, weights, fold_of(ties.places, block.dtm_correction.step) == 0, spread, gain)
        surface = samples.surface(weights, spread)
        dtm_correction = base + surface.at_points
        above = (ties.heights - dtm_correction) * ties.pixels_per_metre
        # What was taken for a roof and lies below the ground shows that the ground is lower.
        is_low = (above < np.where(ties.on_ground, _NEAR_PX, -_NEAR_PX)) & ~(is_apart & (above < -_NEAR_PX))
        on_ground = np.where(
            ties.is_control, ties.on_ground, is_ground | is_low
        )  # control stays what the map says it is
    return _GroundFit(samples, base, weights, on_ground, spread, surface)


def _spans(parts: Sequence[PairTies]) -> list[slice]:
    """Of each link, among the block's ties."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(ties.stored) for ties in parts)]))]


def _check(block: TerrainBlock, parts: Sequence[PairTies], ties: BlockTies, fit: _GroundFit) -> Checked:
    """Ties count even if the fit has discounted them, or it would choose its own judges."""
    unseen = fit.unseen(fold_of(ties.places, block.dtm_correction.step))
    judges = fit.on_ground & ~ties.is_control
    held_out = {}
    for pair, (part, span) in enumerate(zip(parts, _spans(parts), strict=True)):
        if (chosen := judges[span] & _in_core(block, part)).any():
            columns = (column[:, chosen] for column in (part.places, part.residuals(unseen[span]), part.precision))
            held_out[pair] = held_out_means(block.dtm_correction.step, *columns)
    return Checked(fit.surface.variance(), held_out)


def fit_block(setup: Setup, block: TerrainBlock) -> Fitted:
    parts = read_block(setup.model, setup.pairs, block.dtm_correction)
    ties = BlockTies.of(setup.pairs, parts)
    fit = _fit_ground(ties, block, setup.model.dem)
    dtm_correction = fit.base + fit.surface.at_points
    added = dtm_correction - fit.samples.read(block.earlier)
    robust_weights = ties.robust_weights(dtm_correction, fit.on_ground)
    patches = {}
    for pair, (part, span) in enumerate(zip(parts, _spans(parts), strict=True)):
        if (chosen := _in_core(block, part)).any():
            on_ground = fit.on_ground[span]
            reference = setup.model.view_geometries[REFERENCE]
            weights = part.weights(on_ground) * robust_weights[span]
            patches[pair] = part.patches(reference, chosen, on_ground, dtm_correction[span], added[span], weights)
    return Fitted(
        dtm_correction=block.base + fit.surface.values,
        support=fit.samples.totals(fit.weights),
        spread=fit.spread,
        patches=patches,
        checked=_check(block, parts, ties, fit) if setup.is_checked else None,
    )
