"""Fit a scene's bias to a map's windows, without taking any roof for the ground."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.block.buildings import USUAL_METRES
from coreg_dask.control.camera import VENDOR_PX
from coreg_dask.control.map_matching import match_map
from coreg_dask.control.map_windows import MapView
from coreg_dask.control.window_matching import MapMatches
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.polynomial import Bias, fit_bias, scatter_of
from coreg_dask.geometry import Array, Transform, tensors
from coreg_dask.geometry.outlines import ROOFS, Kind
from coreg_dask.settings import Settings

# Of the usual roof in a scene. If the RPC is right, the match implies a height in this range, give or take the map's
# own error. Beyond it the RPC is plainly wrong, and by more than twice the relief displacement of most roofs.
_LOWEST_METRES = -1.0
_HIGHEST_METRES = 30.0
_TOWER_METRES = 100.0  # ground that fits further from the roofs has been matched by chance
_ACROSS_METRES = 4.0  # likewise, across the relief displacement: twice a traced map's error
_HARMLESS_PX = 0.5  # of a usual roof's relief displacement, as in a nadir view
MAP_ERROR_METRES = 2.0  # usual in a map that was traced from other imagery
_SHARED_METRES = 0.8  # of that, what all its windows have in common
_LEAST_WINDOWS = 3  # of two that disagree, the wrong one cannot be told
_AGREE_PX = 2.5  # twice the residual of an exact map's windows
# Shares of the map's edges. Fewer roofs than the first move no peak, and beside the last nothing else would fit.
_FEW_ROOFS = 0.1
_MOSTLY_ROOFS = 0.5
_ONLY_ROOFS = 0.98


def is_unknown_roof(segments: Array) -> Array:
    return (segments["kind"] == Kind.OUTLINES) | (segments["kind"] == Kind.BUILDINGS) & ~(segments["metres"] > 0)


def has_known_height(segments: Array) -> Array:
    return ~is_unknown_roof(segments)


def is_roof(segments: Array) -> Array:
    return np.isin(segments["kind"], ROOFS)


def significant_relief_shift(view: MapView) -> Array | None:
    """Return the relief displacement in pixels a metre; None if a usual roof lies on its footprint all the same."""
    relief_shift = view.rpc.relief_displacement(view.image.grid.window.centre)
    return relief_shift if USUAL_METRES * np.hypot(*relief_shift) >= _HARMLESS_PX else None


@dataclass(frozen=True, eq=False)
class DisplacedRoofs:
    """A match to footprints without heights, with some window kept. `relief_shift` is in pixels a metre.

    A roof is displaced away from the camera by its height, so its outline fixes the camera only across that direction.
    Along it, the map's features on the ground decide; without any, the vendor's RPC does.
    """

    matches: MapMatches
    relief_shift: Array

    def _implied_heights(self, ground: Transform | None) -> Array:
        """Return the height of each window's roofs, if the ground lies where that bias or else the RPC has it."""
        points = self.matches.points
        on_ground = ground(points.reference) if ground else points.reference
        return self.relief_shift @ (points.sensed - on_ground) / (self.relief_shift @ self.relief_shift)

    def usual_height(self, ground: Transform | None = None) -> float:
        return float(np.median(self._implied_heights(ground)[self.matches.points.kept]))

    @property
    def fit_the_rpc(self) -> bool:
        return _LOWEST_METRES <= self.usual_height() <= _HIGHEST_METRES

    def fit_the_ground(self, ground: Transform, pixel_metres: float) -> bool:
        points = self.matches.points[self.matches.points.kept]
        down, across = np.median(points.sensed - ground(points.reference), axis=1)
        beside = abs(down * self.relief_shift[1] - across * self.relief_shift[0]) / np.hypot(*self.relief_shift)
        slack = _ACROSS_METRES / pixel_metres
        lowest = -slack / np.hypot(*self.relief_shift)
        return bool(beside <= slack and lowest <= self.usual_height(ground) <= _TOWER_METRES)

    def raised(self, ground: Transform | None = None) -> MapMatches:
        """Return the matches with the roofs at their implied heights, which leaves offsets across the displacement."""
        points = self.matches.points
        by_rpc = points.reference + np.outer(self.relief_shift, self._implied_heights(ground))
        weights = tensors.across(self.matches.weights, self.relief_shift[:, None])
        # Along the relief displacement they all say what was assumed, which a fit must be told too.
        shift = self.relief_shift
        along = np.outer(shift[[0, 0, 1]] * shift[[0, 1, 1]] / (shift @ shift), tensors.trace(weights))
        return replace(self.matches, points=replace(points, reference=by_rpc), weights=weights + along)


@dataclass(frozen=True)
class MapFit:
    matches: MapMatches
    bias: Bias
    error_px: float  # the expected length of the bias's error, with the map's own
    rests_on_roofs: bool = False  # whose heights are not known well enough
    roofs: dict[str, float | str] | None = None  # for the report, if the map has footprints without heights


def _disagreement(settings: Settings) -> RegistrationError:
    return RegistrationError(
        f"the windows of {', '.join(settings.map)} do not agree on its position; check the map and the heights"
    )


def _agreeing_bias(view: MapView, matches: MapMatches, settings: Settings) -> Bias:
    model = settings.bias_model
    shape = view.image.grid.shape
    if matches.points.kept.any():
        model = "shift" if model == "auto" and settings.map_method == "boolean" else model
        bias = fit_bias(matches.points, matches.weights, model, shape)
        # Agreement is judged under an affine, so that a shift asked of a drifting scene is not refused.
        loose = bias if model == "auto" else fit_bias(matches.points, matches.weights, "auto", shape)
        # A guessed width is a fifth off for many roads.
        tolerance = max(_AGREE_PX, MAP_ERROR_METRES / view.pixel_metres, (matches.road_width or 0) / 5)
        agreeing = int((loose.points.kept & (matches.known_residuals(loose) < tolerance)).sum())
        if agreeing >= max(min(_LEAST_WINDOWS, len(matches.points)), 0.3 * matches.points.kept.sum()):
            return bias
    raise _disagreement(settings)


def _fitted(view: MapView, matches: MapMatches, settings: Settings) -> MapFit:
    """Fit the bias and estimate its error. Whole districts share a map's errors, so more windows do not lessen it."""
    bias = _agreeing_bias(view, matches, settings)
    scatter = scatter_of(bias.metrics)
    shared = _SHARED_METRES / view.pixel_metres if matches.is_soft or scatter is None else 0.0
    return MapFit(matches, bias, float(np.hypot(scatter or 0, shared)))


def fit_as_drawn(view: MapView, settings: Settings) -> MapFit:
    return _fitted(view, match_map(view, settings), settings)


def _fit_to_the_ground(view: MapView, settings: Settings) -> MapFit | None:
    with suppress(RegistrationError):
        return fit_as_drawn(replace(view, is_drawn=has_known_height), settings)
    return None


def fit_to_map(view: MapView, settings: Settings) -> MapFit:
    if (relief_shift := significant_relief_shift(view)) is None:
        return fit_as_drawn(view, settings)
    unknown_share, roof_share = view.shares_of(is_unknown_roof, is_roof)
    if unknown_share < _FEW_ROOFS:
        fit = fit_as_drawn(view, settings)
        # Floors give a roof's height only to a fifth, and worse where the outlines meet no thin edge.
        return replace(fit, rests_on_roofs=roof_share > (_MOSTLY_ROOFS if fit.matches.is_soft else _ONLY_ROOFS))
    slack = USUAL_METRES * float(np.hypot(*relief_shift)) * view.pixel_metres
    ground = _fit_to_the_ground(view, settings) if unknown_share < _ONLY_ROOFS else None
    if ground and not ground.matches.is_soft:  # an exact map, to which its roofs would add nothing
        return ground
    try:
        matches = match_map(replace(view, slack_metres=slack), settings)
        return _fit_to_roofs(view, matches, relief_shift, ground, settings)
    except RegistrationError:
        if ground is None:
            raise
        return ground  # as among towers, whose roofs agree on no one shift


def _fit_to_roofs(
    view: MapView, matches: MapMatches, relief_shift: Array, ground: MapFit | None, settings: Settings
) -> MapFit:
    if not matches.points.kept.any():
        raise _disagreement(settings)
    roofs = DisplacedRoofs(matches, relief_shift)
    if ground and roofs.fit_the_ground(ground.bias.model, view.pixel_metres):
        fit = _fitted(view, roofs.raised(ground.bias.model), settings)
        source = "ground"
        height = roofs.usual_height(ground.bias.model)
        along_error_px = ground.error_px
    elif roofs.fit_the_rpc:
        fit = _fitted(view, roofs.raised(), settings)
        source = "rpc"
        height = roofs.usual_height()
        along_error_px = VENDOR_PX / np.sqrt(2)
    else:  # no height explains the match, so the footprints are nearer to the truth than the RPC is
        fit = _fitted(view, matches, settings)
        source = "footprints"
        height = 0.0
        along_error_px = USUAL_METRES * float(np.hypot(*relief_shift))
    metrics: dict[str, float | str] = {"along_the_lean": source, "usual_height_m": height}
    return replace(fit, error_px=float(np.hypot(fit.error_px, along_error_px)), rests_on_roofs=True, roofs=metrics)
