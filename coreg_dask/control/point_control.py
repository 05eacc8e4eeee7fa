"""Fit a scene's bias to control points, and make their heights and the terrain's agree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.control.map_survey import DRIFT
from coreg_dask.errors import InputError, RegistrationError
from coreg_dask.fitting.polynomial import Bias, fit_bias, scatter_of, term_count
from coreg_dask.geometry import FOOT, Array, Shape, Status, TiePoints, length_unit
from coreg_dask.imaging.height_units import Expected
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.rasters.geoid import EGM96, undulation
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.settings import Settings

_PICKED_PX = 1.0  # what a point is off by, where too few are given to tell
_LEAST_PICKED_PX = 0.3  # a few may agree better by chance
_BLUNDER_PX = 3.5  # two points that are each picked to a pixel seldom differ by more
_WILD_PX = 10.0  # of scatter; so much is blunders
_FEW = 7  # from here on, the points' own scatter tells the outliers
_DATUM_SIGMAS = 3.0  # of the terrain; a difference that large is more likely a datum than its error
_FEET_FIT = 0.2  # of a difference in height; if feet leave no more of it, they are its cause
_TALLEST = 100.0  # metres; most points do not lie on higher roofs


@dataclass(frozen=True, eq=False)
class PointHeights:
    """The points' heights above the ellipsoid. `terrain_offset` lifts the terrain onto them."""

    heights: Array
    terrain_offset: float
    notes: tuple[str, ...]


def _expected_by(terrain: Terrain, ground: Array, control: ControlPoints) -> Expected:
    """Return plausible heights in the points' datum. Either datum may be the wrong one, and points lie on roofs."""
    level = float(np.median(ground)) - control.datum_metres
    reach = _DATUM_SIGMAS * terrain.sigma_metres
    geoid = float(np.abs(undulation(EGM96, control.lonlat)).max()) if terrain.low < terrain.high else 0.0
    return Expected(level - reach - geoid, level + reach + geoid, "the terrain")


def in_metres(control: ControlPoints, terrain: Terrain | None, by_rpc: Expected) -> ControlPoints:
    """Return the points with heights in the unit that suits the terrain, or else the RPC. Any doubt is refused."""
    is_given = np.isfinite(control.heights)
    if not is_given.any():
        return control
    stated = control.heights - control.datum_metres
    crs_unit = length_unit(control.crs)
    typical = float(np.median(stated[is_given]))
    expected = by_rpc
    if terrain:
        ground = terrain.heights(control.lonlat[:, is_given])
        by_terrain = _expected_by(terrain, ground, control)
        level = float(np.median(ground))
        is_apart = not by_terrain.low <= typical <= by_terrain.high
        if is_apart and terrain.is_unit_assumed and abs(level * FOOT - typical) < _FEET_FIT * abs(level - typical):
            raise InputError(
                f"{control.path}: its heights lie at about {typical:,.0f} m and the terrain at {level:,.0f}, "
                "which must be feet; add --dem-unit ft."
            )
        is_like_feet = is_apart and abs(typical * FOOT - level) < _FEET_FIT * abs(typical - level)
        is_a_dem_far_off = terrain.low < terrain.high and abs(typical - level) > by_terrain.high - level + _TALLEST
        expected = by_terrain if crs_unit != 1 or is_like_feet or is_a_dem_far_off else by_rpc
    if control.is_unit_stated:
        return control
    if (unit := expected.unit_of(typical, crs_unit)) is None:
        raise InputError(
            f"{control.path}: {expected.doubt(typical, crs_unit)}; "
            "correct them, or head their column 'height (ft)' or 'height (m)'."
        )
    return replace(control, heights=stated * unit + control.datum_metres)


def reconciled(control: ControlPoints, terrain: Terrain | None, settings: Settings) -> PointHeights:
    """Reconcile the points' heights with the terrain, over which a camera that fits them would else misplace them.

    Heights without a stated datum get the one that fits the terrain, and the terrain is lifted by what is left.
    """
    if terrain is None:
        return PointHeights(control.heights, 0.0, ())
    ground = terrain.heights(control.lonlat)
    heights = control.heights
    notes = []
    if not (is_given := np.isfinite(heights)).any():
        return PointHeights(ground, 0.0, ())

    def above(values: Array) -> float:
        """Return the lower median height above the ground, since points lie on roofs but seldom underground."""
        return float(np.quantile((values - ground)[is_given], 0.5, method="lower"))

    # One height says too little of the ground to choose by.
    if control.geoid is not None and terrain.low < terrain.high:
        lifted = heights + control.geoid
        could_be_the_dems = control.suits_the_rpcs and settings.dem_datum is None
        if abs(above(lifted)) + terrain.sigma_metres < abs(above(heights)) and not could_be_the_dems:
            heights = lifted
            notes.append(f"The heights in {control.path} fit the terrain's only above sea level, so EGM96 is used.")
    offset = above(heights)
    if terrain.low < terrain.high and abs(offset) < terrain.sigma_metres / np.sqrt(is_given.sum()):
        offset = 0.0  # no more than the DEM's errors at those few places
    if abs(offset) > _DATUM_SIGMAS * terrain.sigma_metres:
        notes.append(
            f"The heights in {control.path} lie {offset:+.0f} m from the terrain's, which was moved onto them. "
            "If the points' datum is the wrong one, the refined RPC is off; state it in their column's heading."
        )
    return PointHeights(np.where(is_given, heights, ground + offset), offset, tuple(notes))


def _without_blunders(points: TiePoints, path: str) -> TiePoints:
    """Reject those of a few points that disagree with most others. A bias is nearly a shift, so any two must agree."""
    apart, away = (np.hypot(*(values[:, None] - values[..., None])) for values in (points.displacement, points.sensed))
    agree = apart <= _BLUNDER_PX + DRIFT * away
    support = agree.sum(axis=1)
    if 2 * support.max() <= len(points):
        raise RegistrationError(
            f"the points of {path} disagree by up to {apart.max():.0f} px, and too few agree to tell the wrong ones; "
            "correct them, or add more"
        )
    return points.rejecting(~agree[np.lexsort([apart.sum(axis=1), -support])[0]], Status.OUTLIER)


def fit_to_points(points: TiePoints, path: str, shape: Shape, settings: Settings, *, is_raw: bool) -> Bias:
    """Fit the bias to `points`, which lead from where the RPC puts them to where they are seen."""
    apart = np.median(np.abs(points.displacement).max(axis=0))
    if apart > settings.bias_reach:
        raise RegistrationError(
            f"the points of {path} lie {apart:,.0f} px from where its RPC puts them; "
            "check their axes and CRS, or raise --max-bias"
        )
    # A model that the user chose, or a scene that was placed by hand, may be far from a shift.
    is_shift = settings.bias_model == "shift" or (settings.bias_model == "auto" and is_raw)
    if len(points) < _FEW and is_shift:
        points = _without_blunders(points, path)
    bias = fit_bias(points, None, settings.bias_model, shape, _PICKED_PX / 2)
    return replace(bias, metrics=bias.metrics | {"outliers": int((~bias.points.kept).sum())})


def check_scatter(bias: Bias, path: str) -> None:
    if (scatter := scatter_of(bias.metrics) or 0) > _WILD_PX:
        raise RegistrationError(
            f"the points of {path} disagree by {scatter:.0f} px; correct the wrong ones, or add more"
        )


def error_of(bias: Bias) -> float:
    """Return the expected length of the bias's error, in pixels."""
    scatter = scatter_of(bias.metrics)
    picked = _PICKED_PX if scatter is None else max(scatter, _LEAST_PICKED_PX)
    return picked * float(np.sqrt(term_count(bias.model.degree) / bias.points.kept.sum()))
