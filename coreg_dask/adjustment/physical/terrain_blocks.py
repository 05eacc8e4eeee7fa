"""One block of the joint adjustment: with the pointings held, fit the terrain to all links' ties on the ground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.physical.block_ties import BlockTies, TiedLink
from coreg_dask.adjustment.physical.model import PhysicalModel
from coreg_dask.fitting.pointing import Patches
from coreg_dask.fitting.relief import Samples, Surface, best_spread
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.rise import Rise
from coreg_dask.geometry.tiepoints import HeldOut
from coreg_dask.geometry.transforms import interpolate
from coreg_dask.geometry.window import Window

_ROUGH_METRES = 10.0  # how far the heights of one patch may differ, before any terrain is fitted
# Streets are told from roofs best at this ratio of base to height. At half of it a house is hardly a pixel high, and
# at twice it few streets are seen from both sides.
_BEST_BASE, _BASE_FACTOR = 0.35, 2.0
_LEAST_COMPANY, _COMPANY_NODES = 0.25, 1.5  # of the ties around; a roof that is mistaken for ground stands more alone
_NEAR_PX = 1.0  # less than any roof stands above the ground
_TURNS = 4  # of weighing the ties anew: one before the smoothness is chosen, and a few with it
_FOLDS = 4
_VAGUE = 4.0  # times the typical window's variance; one on a straight road says little about the fit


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


def _in_core(block: TerrainBlock, ties: BlockTies) -> Array:
    return block.core.finer(block.rise.step).holds(ties.places)


def summarise_block(setup: Setup, block: TerrainBlock) -> dict[int, Patches]:
    """For the first fit of the pointings."""
    ties = BlockTies.read(setup.model, setup.links, block.rise)
    rise, weights = block.rise.at(ties.places)[0], tensors.across(ties.weights, ties.parallax, _ROUGH_METRES**2)
    return ties.patches(setup.model, rise, np.zeros_like(rise), weights, _in_core(block, ties))


def _firm_ground(ties: BlockTies, samples: Samples, pixel_metres: float) -> Array:
    """The ties that may show where the ground is. Others only count once they are seen to lie with these."""

    def around(flags: Array) -> Array:
        return samples.read(ndimage.gaussian_filter(samples.totals(flags), _COMPANY_NODES))

    unfitness = np.square(np.log(np.hypot(*ties.parallax) * pixel_metres / _BEST_BASE + 1e-9) / np.log(_BASE_FACTOR))
    is_telling = ~ties.is_control & (unfitness < unfitness[~ties.is_control].min(initial=np.inf) + 1)
    ground = is_telling & ties.on_ground
    return ground & (around(ground) > _LEAST_COMPANY * around(is_telling))


def _squares(ties: BlockTies, step: int) -> Array:
    """(2, n) indexes of the squares of 2 × 2 nodes, which are held out together in all links."""
    return (ties.places // (2 * step)).astype(int)


def _folds(ties: BlockTies, step: int) -> Array:
    down, across = _squares(ties, step) % 2
    return 2 * down + across


def _held_out(ties: BlockTies, misses: Array, chosen: Array, step: int) -> dict[int, HeldOut]:
    """The mean miss in each square, of those that have enough ground to tell."""
    found, squares = {}, _squares(ties, step)
    for link in np.unique(ties.link[chosen]):
        own = chosen & (ties.link == link)
        corners, owners = np.unique(squares[:, own], axis=1, return_inverse=True)
        weights = ties.precision[:, own]
        precision, pulls = (
            np.stack([np.bincount(owners, row) for row in rows])
            for rows in (weights, tensors.times(weights, misses[:, own]))
        )
        covariance = tensors.inverse(precision)
        variance = tensors.trace(covariance)
        telling = (variance > 0) & (variance <= _VAGUE * np.median(variance))
        found[int(link)] = HeldOut((2 * corners[:, telling] + 1.0) * step, tensors.times(covariance, pulls)[:, telling])
    return found


def _check(
    block: TerrainBlock, ties: BlockTies, samples: Samples, weights: Array, surface: Surface, spread: float
) -> Checked:
    """Ties count even if the fit has discounted them, or it would choose its own judges."""
    unseen = interpolate(block.base, block.rise.nodes_of(ties.places))
    for fold in range(_FOLDS):
        hidden = _folds(ties, block.rise.step) == fold
        unseen[hidden] += samples.surface(weights * ~hidden, spread).at_points[hidden]
    judges = ties.on_ground & ~ties.is_control & _in_core(block, ties)
    return Checked(surface.variance(), _held_out(ties, ties.misses(unseen), judges, block.rise.step))


def fit_block(setup: Setup, block: TerrainBlock) -> Fitted:
    labelled, shape = BlockTies.read(setup.model, setup.links, block.rise), block.base.shape
    nodes, parallax = block.rise.nodes_of(labelled.places), labelled.parallax
    base, pull = interpolate(block.base, nodes), tensors.times(labelled.precision, parallax)
    strength = (pull * parallax).sum(axis=0)
    samples = Samples.at(nodes, (pull * labelled.misses(base)).sum(axis=0) / (strength + 1e-12), shape)
    firm = _firm_ground(labelled, samples, setup.model.given.pixel_metres)
    ties, rise, spread = labelled.with_ground(firm), base + samples.heights, block.spread
    for turn in range(_TURNS):
        weights = strength * ties.trust(rise) * (ties.on_ground & ~ties.is_control)
        if turn == 1:
            spread = best_spread(samples, weights, _folds(ties, block.rise.step) == 0, spread)
        surface = samples.surface(weights, spread)
        rise, above = base + surface.at_points, (samples.heights - surface.at_points) * np.hypot(*parallax)
        # What was taken for a roof and lies below the ground shows that the ground is lower.
        ties = labelled.with_ground(firm | (above < np.where(labelled.on_ground, _NEAR_PX, -_NEAR_PX)))
    added, trusted = rise - interpolate(block.earlier, nodes), ties.weights * ties.trust(rise)
    return Fitted(
        rise=block.base + surface.values,
        support=samples.totals(weights),
        spread=spread,
        patches=ties.patches(setup.model, rise, added, trusted, _in_core(block, ties)),
        checked=_check(block, ties, samples, weights, surface, spread) if setup.is_checked else None,
    )
