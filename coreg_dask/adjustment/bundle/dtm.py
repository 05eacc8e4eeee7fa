"""One block of the DTM: with the attitudes held, fit its correction to the ground points of all pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from coreg_dask.adjustment.bundle.changed_ground import Dispute, OwnHeights, find_disputes, nodes_under, own_heights
from coreg_dask.adjustment.bundle.ground_fit import GroundFit, fit_ground, has_relief
from coreg_dask.adjustment.bundle.model import BundleModel
from coreg_dask.adjustment.bundle.ties import BlockTies, PairTies, TiedPair, read_block
from coreg_dask.adjustment.quality import fold_of, held_out_means
from coreg_dask.fitting.attitude import Patches
from coreg_dask.geometry import Array, HeldOut, Window, tensors
from coreg_dask.imaging.terrain import DtmCorrection

_ROUGH_METRES = 10.0  # how far the heights of one patch may differ, before any terrain is fitted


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
    is_disputed: Array | None = None
    own_heights: Sequence[OwnHeights] = ()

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


def _spans(parts: Sequence[PairTies]) -> list[slice]:
    """Return each pair's slice of the block's ties."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(ties.stored) for ties in parts)]))]


def _check(block: TerrainBlock, parts: Sequence[PairTies], ties: BlockTies, fit: GroundFit) -> DtmCheck:
    """Return the DTM's variance and held-out errors. Downweighted ties count, or a fit would pick its check points."""
    predicted = fit.unseen(fold_of(ties.places, block.dtm_correction.step))
    is_check_point = fit.on_ground & ~ties.is_control
    held_out = {}
    for pair, part, span in zip(block.pairs, parts, _spans(parts), strict=True):
        if (chosen := is_check_point[span] & _in_core(block, part)).any():
            columns = (column[:, chosen] for column in (part.places, part.residuals(predicted[span]), part.precision))
            held_out[pair] = held_out_means(block.dtm_correction.step, *columns)
    return DtmCheck(fit.surface.variance(), held_out)


def _undisputed(number: int, ties: PairTies, disputes: Sequence[Dispute], block: TerrainBlock) -> PairTies:
    is_lost = np.zeros(block.base.shape, bool)
    for dispute in (dispute for dispute in disputes if number in dispute.outvoted):
        is_lost |= dispute.area
    return ties[~is_lost[nodes_under(ties, block.dtm_correction)]]


def _own_heights(
    pairs: Sequence[TiedPair], parts: Sequence[PairTies], dispute: Dispute, dtm: DtmCorrection, core: Window
) -> list[OwnHeights]:
    """Return the heights in the block's core of each pair that has its own. A scene takes those of its first."""
    found = []
    served: set[int | None] = set()
    for number in dispute.on_own_heights:
        scenes = {pairs[number].first, pairs[number].second} - served
        served |= scenes
        heights = np.pad(own_heights(parts[number], dispute.area, dtm)[core.slices_in(dtm.window)], 1)
        patch = DtmCorrection(heights, heights, dtm.step, core.grown(1).corner)
        found.append(OwnHeights(sorted(scene for scene in scenes if scene is not None), patch))
    return found


def fit_block(setup: DtmSetup, block: TerrainBlock) -> DtmFit:
    dem = setup.model.dem
    pairs = [setup.pairs[pair] for pair in block.pairs]
    parts = read_block(setup.model, pairs, block.dtm_correction)
    ties = BlockTies.of(pairs, parts)
    fit = fit_ground(ties, block.dtm_correction, block.base, block.spread, dem)
    at_ties = [(fit.base + fit.surface.at_points)[span] for span in _spans(parts)]
    disputes = find_disputes(pairs, parts, at_ties, block.dtm_correction, has_relief(dem))
    all_parts = parts
    if disputes:
        parts = [_undisputed(number, part, disputes, block) for number, part in enumerate(parts)]
        ties = BlockTies.of(pairs, parts)
        fit = fit_ground(ties, block.dtm_correction, block.base, block.spread, dem)
    fitted = fit.base + fit.surface.at_points
    added = fitted - fit.samples.read(block.earlier)
    robust_weights = ties.robust_weights(fitted, fit.on_ground)
    patches = {}
    for pair, part, span in zip(block.pairs, parts, _spans(parts), strict=True):
        if (chosen := _in_core(block, part)).any():
            on_ground = fit.on_ground[span]
            weights = part.weights(on_ground) * robust_weights[span]
            patches[pair] = part.patches(setup.model, chosen, on_ground, fitted[span], added[span], weights)
    dtm = replace(block.dtm_correction, found=block.base + fit.surface.values)
    return DtmFit(
        dtm_correction=dtm.found,
        support=fit.samples.totals(fit.weights),
        spread=fit.spread,
        patches=patches,
        checked=_check(block, parts, ties, fit) if setup.is_checked else None,
        is_disputed=np.any([dispute.area for dispute in disputes], axis=0) if disputes else None,
        own_heights=[own for dispute in disputes for own in _own_heights(pairs, all_parts, dispute, dtm, block.core)],
    )
