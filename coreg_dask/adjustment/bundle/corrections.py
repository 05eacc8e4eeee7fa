"""One date's Adjustment, from the joint solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment, figures_of, meshed
from coreg_dask.adjustment.bundle.joint import Solution
from coreg_dask.adjustment.bundle.model import REFERENCE, PhysicalModel
from coreg_dask.adjustment.bundle.verdicts import Judged, judge
from coreg_dask.adjustment.quality import (
    LEAST_PX,
    Quality,
    quality_of,
    scatter_around,
    supported_cells,
    uncertainty_of,
    warnings_of,
)
from coreg_dask.fitting.pointing import KNOT_ROWS
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array, Positions, rms_length
from coreg_dask.geometry.tiepoints import Fit, HeldOut, Status, TiePoints
from coreg_dask.geometry.transforms import interpolate
from coreg_dask.geometry.uncertainty import Uncertainty
from coreg_dask.tiepoints.observations import Observations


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
