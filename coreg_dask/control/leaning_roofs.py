"""What one view can learn from footprints that have no heights.

A roof is displaced away from the camera by its height, so its outline fixes the camera only across that direction.
Along it, the map's features on the ground decide; without any, the vendor's RPC does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.block.buildings import USUAL_METRES
from coreg_dask.control.map_windows import MapView
from coreg_dask.control.window_matching import MapMatches
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import ROOFS, Kind
from coreg_dask.geometry.transforms import Transform

# Of the usual roof in a scene. If the RPC is right, the match implies a height in this range, give or take the map's
# own error. Beyond it the RPC is plainly wrong, and by more than twice what most roofs lean.
_LOWEST_METRES, _HIGHEST_METRES = -1.0, 30.0
_TOWER_METRES = 100.0  # ground that fits further from the roofs has been matched by chance
_ACROSS_METRES = 4.0  # likewise, across the lean: twice a traced map's error
_HARMLESS_PX = 0.5  # that a usual roof leans, as when the view is straight down


def is_unknown_roof(segments: Array) -> Array:
    return (segments["kind"] == Kind.OUTLINES) | (segments["kind"] == Kind.BUILDINGS) & ~(segments["metres"] > 0)


def has_known_height(segments: Array) -> Array:
    return ~is_unknown_roof(segments)


def is_roof(segments: Array) -> Array:
    return np.isin(segments["kind"], ROOFS)


def lean_that_matters(view: MapView) -> Array | None:
    """The relief displacement in pixels a metre, unless a usual roof lies on its footprint all the same."""
    lean = view.rpc.lean(view.image.grid.window.centre)
    return lean if USUAL_METRES * np.hypot(*lean) >= _HARMLESS_PX else None


@dataclass(frozen=True, eq=False)
class LeaningRoofs:
    """A match to a map that has such footprints, with some window kept. `lean` is in pixels a metre."""

    matches: MapMatches
    lean: Array

    def _implied_heights(self, ground: Transform | None) -> Array:
        """Of each window's roofs, if the ground lies where that bias or else the RPC has it."""
        points = self.matches.points
        on_ground = ground(points.reference) if ground else points.reference
        return self.lean @ (points.sensed - on_ground) / (self.lean @ self.lean)

    def usual_height(self, ground: Transform | None = None) -> float:
        return float(np.median(self._implied_heights(ground)[self.matches.points.kept]))

    @property
    def fit_the_rpc(self) -> bool:
        return _LOWEST_METRES <= self.usual_height() <= _HIGHEST_METRES

    def fit_the_ground(self, ground: Transform, pixel_metres: float) -> bool:
        points = self.matches.points[self.matches.points.kept]
        down, across = np.median(points.sensed - ground(points.reference), axis=1)
        beside = abs(down * self.lean[1] - across * self.lean[0]) / np.hypot(*self.lean)
        slack = _ACROSS_METRES / pixel_metres
        lowest = -slack / np.hypot(*self.lean)
        return bool(beside <= slack and lowest <= self.usual_height(ground) <= _TOWER_METRES)

    def raised(self, ground: Transform | None = None) -> MapMatches:
        """The matches with each window's roofs at their implied height. What is left lies across the lean."""
        points = self.matches.points
        by_rpc = points.reference + np.outer(self.lean, self._implied_heights(ground))
        weights = tensors.across(self.matches.weights, self.lean[:, None])
        # Along the lean they now all say what was assumed, which a fit must be told too.
        along = np.outer(self.lean[[0, 0, 1]] * self.lean[[0, 1, 1]] / (self.lean @ self.lean), tensors.trace(weights))
        return replace(self.matches, points=replace(points, reference=by_rpc), weights=weights + along)
