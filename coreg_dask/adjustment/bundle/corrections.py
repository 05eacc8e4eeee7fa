"""One scene's Adjustment from the solution, with the status of each of its tie points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.adjustment import Adjustment, figures_of, meshed
from coreg_dask.adjustment.bundle.model import REFERENCE, PhysicalModel
from coreg_dask.adjustment.bundle.solver import Solution
from coreg_dask.adjustment.quality import (
    LEAST_PX,
    Quality,
    quality_of,
    scatter_around,
    supported_cells,
    uncertainty_of,
    warnings_of,
)
from coreg_dask.fitting.attitude import KNOT_ROWS
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions, rms_length
from coreg_dask.geometry.tiepoints import Fit, HeldOut, Status, TiePoints, Uncertainty
from coreg_dask.geometry.transforms import interpolate
from coreg_dask.imaging.terrain import Rise
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import ties_of, weights_of

_ON_GROUND_PX = 1.0  # less than any roof stands above it
_WRONG_CHI2 = 40.0  # over six standard deviations, as for the free field
# No height explains a miss across the parallax. Shadows give one of a pixel, but not over so many cells alike.
_MOVED_PX, _LEAST_MOVED_CELLS, _MOVED_AGREEMENT = 1.5, 12, 0.85
_MOST_MOVED = 20  # the largest; more would no longer be a list to go through


@dataclass(frozen=True, eq=False)
class Judged:
    """Every cell of a link, row by row. The points lead from the delivered ground to the link's second image."""

    points: TiePoints
    misses: Array  # (2, n)
    weights: Array  # (3, n)
    moved: list[dict[str, Any]]


def _moved_areas(points: TiePoints, misses: Array, is_off: Array, side: int) -> tuple[Array, list[dict[str, Any]]]:
    """Which cells lie in an area that is off as a whole, and a line for the report on each such area."""
    areas = ndimage.label(is_off, np.ones((3, 3)))[0].ravel()
    counts, is_moved = np.bincount(areas), np.zeros(len(areas), bool)
    found: list[dict[str, Any]] = []
    for area in sorted(np.flatnonzero(counts[1:] >= _LEAST_MOVED_CELLS) + 1, key=lambda area: -counts[area]):
        own = areas == area
        dy, dx = np.median(misses[:, own], axis=1).tolist()
        if np.hypot(dy, dx) > _MOVED_AGREEMENT * np.median(np.hypot(*misses[:, own])):
            row, col = points.reference[:, own].mean(axis=1).tolist()
            found.append({"col": col, "row": row, "width_px": float(side * np.sqrt(counts[area])), "dx": dx, "dy": dy})
            is_moved |= own
    return is_moved, found[:_MOST_MOVED]


def judge(observed: Observations, model: PhysicalModel, first: int, second: int, rise: Rise) -> Judged:
    cells, sights = observed.cells, (model.sights[first], model.sights[second])
    assert cells.is_raised is not None
    points, weights, is_raised = cells.points.moved(observed.region.origin), weights_of(cells), cells.is_raised.ravel()
    met = model.meetings(ties_of(points, weights, is_raised, sights, model.given), first, second, rise)
    misses, direction = met.misses(rise.at(met.places)[0]), met.parallax / (np.hypot(*met.parallax) + 1e-12)
    above = (misses * direction).sum(axis=0)
    is_raised = np.where(is_raised, above > -_ON_GROUND_PX, above > 2 * _ON_GROUND_PX)
    is_clear = np.isin(points.status, (Status.KEPT, Status.BORDER_PEAK)) & (points.score >= CLEAR_SCORE)
    is_off = is_clear & ~is_raised & (np.hypot(*(misses - above * direction)) > _MOVED_PX)
    points = replace(points, reference=met.places)
    is_moved, moved = _moved_areas(points, misses, is_off.reshape(cells.shape), cells.level.side)
    points = replace(points, status=np.where(is_moved, Status.MOVED, points.status).astype(np.uint8))
    points = points.rejecting(is_raised, Status.RAISED)
    return Judged(
        points.rejecting(tensors.quadratic(weights, misses) > _WRONG_CHI2, Status.OUTLIER), misses, weights, moved
    )


@dataclass(frozen=True)
class MainLink:
    """The link that a date's figures are of. `index` is its place in the solution, and `first` its other date."""

    observed: Observations
    index: int
    first: int


def _centres(solution: Solution) -> Positions:
    """Of the cells between the terrain's nodes."""
    return (solution.rise.window.positions() + 0.5) * solution.rise.step - 0.5


def _along_rows(solution: Solution, date: int, of_knots: Array) -> Array:
    sight = solution.sights[date]
    knots = sight.raw_positions(_centres(solution), np.array(sight.height))[0] / KNOT_ROWS
    return np.interp(knots, np.arange(len(of_knots)), of_knots)


def _from_terrain(solution: Solution, lean: Array, variance: Array) -> Array:
    return np.square(lean).sum(axis=0) * interpolate(variance, solution.rise.nodes_of(_centres(solution)))


def _variance_on_the_map(solution: Solution) -> Array:
    """Of the reference: by its control, its jitter, and the heights that it is delivered on."""
    heights = solution.rise_variance if solution.applied_variance is None else solution.applied_variance
    of_heights = _from_terrain(solution, solution.sights[REFERENCE].lean(_centres(solution)), heights)
    return solution.control_px**2 + _along_rows(solution, REFERENCE, solution.common_variance) + of_heights


def _variance_against_reference(solution: Solution, date: int) -> Array:
    own, other = (solution.sights[index].lean(_centres(solution)) for index in (date, REFERENCE))
    of_jitter = sum(_along_rows(solution, index, solution.jitter_variances[index]) for index in (date, REFERENCE))
    return _from_terrain(solution, own - other, solution.rise_variance) + of_jitter


def _uncertainty(solution: Solution, date: int, judged: Judged, is_vouched: Array) -> Uncertainty:
    shape = solution.rise_variance.shape
    step = solution.rise.step
    points = judged.points
    cells = np.ravel_multi_index(tuple((points.reference // step).astype(int)), shape, mode="clip")

    def summed(values: Array) -> Array:
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)

    weights = judged.weights * np.isin(points.status, (Status.KEPT, Status.OUTLIER))
    scatter = scatter_around(summed(tensors.quadratic(weights, judged.misses)), summed(tensors.trace(weights) / 2))
    is_checked = points.kept | (points.status == Status.RAISED) | is_vouched.ravel()
    return uncertainty_of(_variance_against_reference(solution, date), scatter, summed(is_checked) == 0, step)


def _quality(observed: Observations, judged: Judged, is_vouched: Array, uncertainty: Uncertainty) -> Quality:
    cells = observed.cells
    supported = supported_cells(cells, is_vouched)
    is_unexplained = (judged.points.status == Status.BORDER_PEAK).reshape(cells.shape)
    on_rim = is_unexplained & cells.clearly(Status.BORDER_PEAK) & supported
    return quality_of(cells, observed.overlap, supported, on_rim, uncertainty)


def _pointing_figures(solution: Solution, date: int) -> dict[str, Any]:
    pointing = solution.pointings[date]
    return {"jitter_px": rms_length(pointing.jitter), "remainder_px": rms_length(pointing.remainder)}


def _field_step(solution: Solution) -> int:
    return solution.rise.step // 2  # the given heights bend between the terrain's nodes


def correction_of(model: PhysicalModel, solution: Solution, date: int, link: MainLink) -> Adjustment:
    """`model` has the solution's pointings."""
    observed, held_out = link.observed, solution.held_out[link.index]
    judged = judge(observed, model, link.first, date, solution.rise)
    mesh, field = meshed(model.field(date, solution.rise, _field_step(solution)), held_out)
    is_spared = is_vouched = np.zeros(observed.cells.shape, bool)
    if observed.sparing:
        is_spared, is_vouched = observed.sparing.is_spared, observed.sparing.is_vouched
    was_tried = observed.overlap(observed.cells.points.reference) & ~is_spared.ravel()
    points = judged.points[(judged.points.status != Status.MASKED) | was_tried]
    if observed.clouds.points:
        points = TiePoints.join([points, observed.clouds.points.moved(observed.region.origin)])
    check = _quality(observed, judged, is_vouched, _uncertainty(solution, date, judged, is_vouched))
    warnings = [*observed.warnings, *warnings_of(held_out.rmse, check)]
    if judged.moved:
        warnings.append(
            f"The ground seems really to have moved in {len(judged.moved)} of its areas, which were left as they lie; "
            "the report lists them."
        )
    figures = figures_of(observed, "physical", Fit(points, field, held_out, mesh), check)
    return Adjustment(
        region=observed.region,
        field=field,
        points=points,
        held_out=held_out,
        mesh=mesh,
        uncertainty=check.uncertainty,
        figures=figures | _pointing_figures(solution, date) | {"moved_ground": judged.moved},
        warnings=warnings,
        pointing=solution.pointings[date],
    )


def correction_of_reference(model: PhysicalModel, solution: Solution) -> Adjustment:
    """It has no tie points of its own, and keeps the terrain for the dates that are added later."""
    rise, nothing = solution.rise, HeldOut.join([])
    mesh, field = meshed(model.field(REFERENCE, rise, _field_step(solution)), nothing)
    errors = np.sqrt(_variance_on_the_map(solution) + LEAST_PX**2).astype(np.float32)
    in_scene = model.sights[REFERENCE].sees(rise.window.positions() * rise.step)
    change, shown = (layer[in_scene] if in_scene.any() else layer for layer in (rise.applied, errors))
    terrain = {"is_adjusted": solution.fixes_heights, "rms_change_m": float(np.sqrt(np.mean(np.square(change))))}
    median, p90 = np.quantile(shown, [0.5, 0.9]).tolist()
    figures = {"model": "physical", "terrain": terrain, "uncertainty_px": {"median": median, "p90": p90}}
    if solution.on_the_roofs:
        figures["map_on_the_roofs"] = solution.on_the_roofs
    return Adjustment(
        region=model.given.grid.window,
        field=field,
        points=TiePoints.join([]),
        held_out=nothing,
        mesh=mesh,
        uncertainty=Uncertainty(errors, rise.step),
        figures=figures | _pointing_figures(solution, REFERENCE),
        warnings=[],
        pointing=solution.pointings[REFERENCE],
        rise=rise,
    )
