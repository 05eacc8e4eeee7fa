"""One block of the joint adjustment: with the pointings held, fit the terrain to all links' ties on the ground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from coreg_dask.adjustment.bundle.ground_points import firm_ground, on_islands
from coreg_dask.adjustment.bundle.model import REFERENCE, PhysicalModel
from coreg_dask.adjustment.bundle.ties import BlockTies, LinkTies, TiedLink, read_block
from coreg_dask.adjustment.quality import FOLDS, fold_of, held_out_means
from coreg_dask.fitting.attitude import Patches
from coreg_dask.fitting.relief import Samples, Surface, best_spread
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import HeldOut
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.terrain import Rise
from coreg_dask.tiepoints.rays import GivenHeights

_ROUGH_METRES = 10.0  # how far the heights of one patch may differ, before any terrain is fitted
_NEAR_PX = 1.5  # a house stands higher above the ground, and a bank that the given heights lack does not
_CLUTTER_PX = 1.2  # cars and shrubs only ever lie above the ground, so a tie this far above counts half
_TURNS = 4  # of weighing the ties anew: one before the smoothness is chosen, and a few with it
# What a looser terrain must gain on held-out ties. A DEM is evidence of the ground's shape, and one height is none.
_GAIN_OVER_A_DEM, _GAIN_OVER_ONE_HEIGHT = 0.035, 0.012
_CLUTTERED_CELL_METRES = 7.5  # a car or a shrub can fill a smaller cell, and feigns nothing in a larger one
_NO_DEM_METRES = 8.0  # heights with so large a prior sigma are one height, or much filled in


@dataclass(frozen=True)
class Setup:
    """What every block needs. Only the last pass `is_checked`."""

    model: PhysicalModel
    links: Sequence[TiedLink]
    is_checked: bool = False


@dataclass(frozen=True, eq=False)
class TerrainBlock:
    """`core` counts nodes. The arrays cover the window of `rise`, which has an overlap around it."""

    core: Window
    rise: Rise  # so far
    earlier: Array  # as the delivered dates have it
    base: Array  # what it falls back to far from any tie
    spread: float  # its standard deviation around that


@dataclass(frozen=True, eq=False)
class Checked:
    variance: Array  # of each node's height
    held_out: dict[int, HeldOut]  # by link


@dataclass(frozen=True, eq=False)
class Fitted:
    rise: Array
    support: Array  # the precision that the ties around give each node
    spread: float
    patches: dict[int, Patches]  # by link
    checked: Checked | None


def _in_core(block: TerrainBlock, ties: LinkTies) -> Array:
    return block.core.finer(block.rise.step).holds(ties.places)


def summarise_block(setup: Setup, block: TerrainBlock) -> dict[int, Patches]:
    """For the first fit of the pointings."""
    found, reference = {}, setup.model.sights[REFERENCE]
    for link, ties in enumerate(read_block(setup.model, setup.links, block.rise)):
        if (chosen := _in_core(block, ties)).any():
            rise, on_ground = block.rise.at(ties.places)[0], ~ties.stored["is_raised"]
            weights = tensors.across(ties.weights(on_ground), ties.parallax, _ROUGH_METRES**2)
            found[link] = ties.patches(reference, chosen, on_ground, rise, np.zeros_like(rise), weights)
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
        rise = self.base.copy()
        for hidden in (folds == fold for fold in range(FOLDS)):
            rise[hidden] += self.samples.surface(self.weights * ~hidden, self.spread).at_points[hidden]
        return rise


def _least_gain(given: GivenHeights, step: int) -> float:
    if step * given.pixel_metres > _CLUTTERED_CELL_METRES:
        return 0.0
    return _GAIN_OVER_A_DEM if given.terrain.sigma_metres < _NO_DEM_METRES else _GAIN_OVER_ONE_HEIGHT


def _fit_ground(ties: BlockTies, block: TerrainBlock, given: GivenHeights) -> _GroundFit:
    samples = Samples.at(block.rise.nodes_of(ties.places), ties.heights, block.base.shape)
    base = samples.read(block.base)
    samples = replace(samples, heights=ties.heights - base)
    firm = firm_ground(ties, samples, given.pixel_metres)
    is_apart = on_islands(ties, replace(samples, heights=ties.heights), firm)
    on_ground = firm = firm & ~is_apart
    rise, spread = ties.heights, block.spread
    for turn in range(_TURNS):
        weights = ties.strength * ties.robust_weights(rise, on_ground) * (on_ground & ~ties.is_control)
        above = np.maximum(ties.heights - rise, 0) * ties.pixels_per_metre
        weights *= robust_weight(np.square(above), half_at=_CLUTTER_PX**2)
        if turn == 1:
            gain = _least_gain(given, block.rise.step)
            spread = best_spread(samples, weights, fold_of(ties.places, block.rise.step) == 0, spread, gain)
        surface = samples.surface(weights, spread)
        rise = base + surface.at_points
        above = (ties.heights - rise) * ties.pixels_per_metre
        # What was taken for a roof and lies below the ground shows that the ground is lower.
        is_low = (above < np.where(ties.on_ground, _NEAR_PX, -_NEAR_PX)) & ~(is_apart & (above < -_NEAR_PX))
        on_ground = np.where(ties.is_control, ties.on_ground, firm | is_low)  # control stays what the map says it is
    return _GroundFit(samples, base, weights, on_ground, spread, surface)


def _spans(parts: Sequence[LinkTies]) -> list[slice]:
    """Of each link, among the block's ties."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(ties.stored) for ties in parts)]))]


def _check(block: TerrainBlock, parts: Sequence[LinkTies], ties: BlockTies, fit: _GroundFit) -> Checked:
    """Ties count even if the fit has discounted them, or it would choose its own judges."""
    unseen, judges = fit.unseen(fold_of(ties.places, block.rise.step)), fit.on_ground & ~ties.is_control
    held_out = {}
    for link, (part, span) in enumerate(zip(parts, _spans(parts), strict=True)):
        if (chosen := judges[span] & _in_core(block, part)).any():
            columns = (column[:, chosen] for column in (part.places, part.misses(unseen[span]), part.precision))
            held_out[link] = held_out_means(block.rise.step, *columns)
    return Checked(fit.surface.variance(), held_out)


def fit_block(setup: Setup, block: TerrainBlock) -> Fitted:
    parts = read_block(setup.model, setup.links, block.rise)
    ties = BlockTies.of(setup.links, parts)
    fit = _fit_ground(ties, block, setup.model.given)
    rise = fit.base + fit.surface.at_points
    added, trust, patches = rise - fit.samples.read(block.earlier), ties.robust_weights(rise, fit.on_ground), {}
    for link, (part, span) in enumerate(zip(parts, _spans(parts), strict=True)):
        if (chosen := _in_core(block, part)).any():
            on_ground, reference = fit.on_ground[span], setup.model.sights[REFERENCE]
            weights = part.weights(on_ground) * trust[span]
            patches[link] = part.patches(reference, chosen, on_ground, rise[span], added[span], weights)
    return Fitted(
        rise=block.base + fit.surface.values,
        support=fit.samples.totals(fit.weights),
        spread=fit.spread,
        patches=patches,
        checked=_check(block, parts, ties, fit) if setup.is_checked else None,
    )
