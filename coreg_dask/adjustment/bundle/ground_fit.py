"""A surface through the ground points among some ties, which are selected again as it settles."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.adjustment.bundle.ground_points import ground_points, on_islands
from coreg_dask.adjustment.bundle.ties import BlockTies
from coreg_dask.adjustment.quality import FOLDS, fold_of
from coreg_dask.fitting.relief import FittedSurface, Samples, best_prior_sigma
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.tiepoints.rays import InputDem

_NEAR_PX = 1.5  # a house stands higher above the ground, and a bank that the input DEM lacks does not
_CLUTTER_PX = 1.2  # cars and shrubs only ever lie above the ground, so a tie this far above counts half
_ITERATIONS = 4  # of reweighting: one before the smoothness is chosen, and a few with it
# What a looser DTM must gain on held-out ties. A DEM is evidence of the ground's shape, and one height is none.
_GAIN_OVER_A_DEM = 0.035
_GAIN_OVER_ONE_HEIGHT = 0.012
_CLUTTERED_CELL_METRES = 7.5  # a car or a shrub can fill a smaller cell, and cannot pass for terrain in a larger one
_NO_DEM_METRES = 8.0  # heights with so large a prior sigma are one height, or much filled in


@dataclass(frozen=True, eq=False)
class GroundFit:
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


def has_relief(dem: InputDem) -> bool:
    """Return whether the input heights are evidence of the ground's shape."""
    return dem.terrain.sigma_metres < _NO_DEM_METRES


def _least_gain(dem: InputDem, step: int) -> float:
    if step * dem.pixel_metres > _CLUTTERED_CELL_METRES:
        return 0.0
    return _GAIN_OVER_A_DEM if has_relief(dem) else _GAIN_OVER_ONE_HEIGHT


def fit_ground(ties: BlockTies, lattice: DtmCorrection, prior: Array, spread: float, dem: InputDem) -> GroundFit:
    """Fit the nodes of a `lattice`, around their `prior` mean. Held-out ties choose its sigma, starting at `spread`."""
    samples = Samples.at(lattice.nodes_of(ties.places), ties.heights, prior.shape)
    base = samples.read(prior)
    samples = replace(samples, heights=ties.heights - base)
    is_ground = ground_points(ties, samples, dem.pixel_metres)
    on_island = on_islands(ties, replace(samples, heights=ties.heights), is_ground)
    on_ground = is_ground = is_ground & ~on_island
    fitted = ties.heights
    least_gain = _least_gain(dem, lattice.step)
    for iteration in range(_ITERATIONS):
        weights = ties.strength * ties.robust_weights(fitted, on_ground) * (on_ground & ~ties.is_control)
        above = np.maximum(ties.heights - fitted, 0) * ties.pixels_per_metre
        weights *= robust_weight(np.square(above), half_at=_CLUTTER_PX**2)
        if iteration == 1:
            spread = best_prior_sigma(samples, weights, fold_of(ties.places, lattice.step) == 0, spread, least_gain)
        surface = samples.surface(weights, spread)
        fitted = base + surface.at_points
        above = (ties.heights - fitted) * ties.pixels_per_metre
        # What was taken for a roof and lies below the ground shows that the ground is lower.
        is_low = (above < np.where(ties.on_ground, _NEAR_PX, -_NEAR_PX)) & ~(on_island & (above < -_NEAR_PX))
        on_ground = np.where(ties.is_control, ties.on_ground, is_ground | is_low)  # control keeps the map's class
    return GroundFit(samples, base, weights, on_ground, spread, surface)
