"""One scene's Adjustment from the solution, with the status of each of its tie points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.adjustment import Adjustment, meshed, metrics_of
from coreg_dask.adjustment.bundle.model import REFERENCE, BundleModel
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
from coreg_dask.geometry import (
    Array,
    Fit,
    HeldOut,
    Positions,
    Status,
    TiePoints,
    Uncertainty,
    interpolate,
    rms_length,
    tensors,
)
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import ties_of, weights_of

_ON_GROUND_PX = 1.0  # less than any roof stands above it
_WRONG_CHI2 = 40.0  # over six standard deviations, as for the free field
# No height explains a cross-epipolar residual. Shadows give one of a pixel, but not over so many cells alike.
_MOVED_PX = 1.5
_LEAST_MOVED_CELLS = 12
_MOVED_AGREEMENT = 0.85
_MOST_MOVED = 20  # the largest; more would no longer be a list to go through


@dataclass(frozen=True, eq=False)
class Classified:
    """The classified cells of a pair, row by row. The points lead from the delivered ground to its second image."""

    points: TiePoints
    residuals: Array  # (2, n)
    weights: Array  # (3, n)
    moved: list[dict[str, Any]]


def _moved_areas(points: TiePoints, residuals: Array, is_off: Array, side: int) -> tuple[Array, list[dict[str, Any]]]:
    """Return which cells lie in an area that is displaced as a whole, and the report's entry for each such area."""
    areas = ndimage.label(is_off, np.ones((3, 3)))[0].ravel()
    counts = np.bincount(areas)
    is_moved = np.zeros(len(areas), bool)
    found: list[dict[str, Any]] = []
    for area in sorted(np.flatnonzero(counts[1:] >= _LEAST_MOVED_CELLS) + 1, key=lambda area: -counts[area]):
        own = areas == area
        dy, dx = np.median(residuals[:, own], axis=1).tolist()
        if np.hypot(dy, dx) > _MOVED_AGREEMENT * np.median(np.hypot(*residuals[:, own])):
            row, col = points.reference[:, own].mean(axis=1).tolist()
            found.append({"col": col, "row": row, "width_px": float(side * np.sqrt(counts[area])), "dx": dx, "dy": dy})
            is_moved |= own
    return is_moved, found[:_MOST_MOVED]


def classify_ties(
    observed: Observations, model: BundleModel, first: int, second: int, dtm_correction: DtmCorrection
) -> Classified:
    cells = observed.cells
    view_geometries = (model.view_geometries[first], model.view_geometries[second])
    assert cells.is_off_terrain is not None
    points = cells.points.moved(observed.region.origin)
    weights = weights_of(cells)
    is_off_terrain = cells.is_off_terrain.ravel()
    ties = ties_of(points, weights, is_off_terrain, view_geometries, model.dem)
    rays = model.intersections(ties, first, second, dtm_correction)
    residuals = rays.residuals(dtm_correction.at(rays.places)[0])
    epipolar = rays.parallax / (np.hypot(*rays.parallax) + 1e-12)
    above = (residuals * epipolar).sum(axis=0)
    is_off_terrain = np.where(is_off_terrain, above > -_ON_GROUND_PX, above > 2 * _ON_GROUND_PX)
    is_clear = np.isin(points.status, (Status.KEPT, Status.BORDER_PEAK)) & (points.score >= CLEAR_SCORE)
    is_off = is_clear & ~is_off_terrain & (np.hypot(*(residuals - above * epipolar)) > _MOVED_PX)
    points = replace(points, reference=rays.places)
    is_moved, moved = _moved_areas(points, residuals, is_off.reshape(cells.shape), cells.level.side)
    points = replace(points, status=np.where(is_moved, Status.MOVED, points.status).astype(np.uint8))
    points = points.rejecting(is_off_terrain, Status.RAISED)
    points = points.rejecting(tensors.quadratic(weights, residuals) > _WRONG_CHI2, Status.OUTLIER)
    return Classified(points, residuals, weights, moved)


@dataclass(frozen=True)
class MainPair:
    """The pair that gives a scene's metrics. `index` is its place in the solution, and `first` its other scene."""

    observed: Observations
    index: int
    first: int


def _centres(solution: Solution) -> Positions:
    """Return the centres of the cells between the DTM's nodes."""
    return (solution.dtm_correction.window.positions() + 0.5) * solution.dtm_correction.step - 0.5


def _along_rows(solution: Solution, scene: int, of_knots: Array) -> Array:
    view_geometry = solution.view_geometries[scene]
    knots = view_geometry.raw_positions(_centres(solution), np.array(view_geometry.height))[0] / KNOT_ROWS
    return np.interp(knots, np.arange(len(of_knots)), of_knots)


def _variance_from_dtm(solution: Solution, relief_shift: Array, variance: Array) -> Array:
    nodes = solution.dtm_correction.nodes_of(_centres(solution))
    return np.square(relief_shift).sum(axis=0) * interpolate(variance, nodes)


def _variance_on_the_map(solution: Solution) -> Array:
    """Return the variance of the reference's position, from its control, its jitter and the heights it is draped on."""
    height_variance = solution.dtm_variance if solution.applied_variance is None else solution.applied_variance
    relief_shift = solution.view_geometries[REFERENCE].relief_displacement(_centres(solution))
    of_heights = _variance_from_dtm(solution, relief_shift, height_variance)
    return solution.control_px**2 + _along_rows(solution, REFERENCE, solution.common_variance) + of_heights


def _variance_against_reference(solution: Solution, scene: int) -> Array:
    centres = _centres(solution)
    own, other = (solution.view_geometries[index].relief_displacement(centres) for index in (scene, REFERENCE))
    of_jitter = sum(_along_rows(solution, index, solution.jitter_variances[index]) for index in (scene, REFERENCE))
    return _variance_from_dtm(solution, own - other, solution.dtm_variance) + of_jitter


def _uncertainty(solution: Solution, scene: int, classified: Classified, is_vouched: Array) -> Uncertainty:
    shape = solution.dtm_variance.shape
    step = solution.dtm_correction.step
    points = classified.points
    cells = np.ravel_multi_index(tuple((points.reference // step).astype(int)), shape, mode="clip")

    def summed(values: Array) -> Array:
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)

    weights = classified.weights * np.isin(points.status, (Status.KEPT, Status.OUTLIER))
    chi2 = tensors.quadratic(weights, classified.residuals)
    scatter = scatter_around(summed(chi2), summed(tensors.trace(weights) / 2))
    is_checked = points.kept | (points.status == Status.RAISED) | is_vouched.ravel()
    return uncertainty_of(_variance_against_reference(solution, scene), scatter, summed(is_checked) == 0, step)


def _quality(observed: Observations, classified: Classified, is_vouched: Array, uncertainty: Uncertainty) -> Quality:
    cells = observed.cells
    supported = supported_cells(cells, is_vouched)
    is_unexplained = (classified.points.status == Status.BORDER_PEAK).reshape(cells.shape)
    on_rim = is_unexplained & cells.clearly(Status.BORDER_PEAK) & supported
    return quality_of(cells, observed.overlap, supported, on_rim, uncertainty)


def _attitude_metrics(solution: Solution, scene: int) -> dict[str, Any]:
    attitude = solution.attitudes[scene]
    return {"jitter_px": rms_length(attitude.jitter), "remainder_px": rms_length(attitude.residual_grid)}


def _field_step(solution: Solution) -> int:
    return solution.dtm_correction.step // 2  # the input DEM bends between the nodes of the DTM correction


def correction_of(model: BundleModel, solution: Solution, scene: int, pair: MainPair) -> Adjustment:
    """Return a scene's adjustment, with the metrics of its main `pair`. `model` has the solution's attitudes."""
    observed = pair.observed
    held_out = solution.held_out[pair.index]
    classified = classify_ties(observed, model, pair.first, scene, solution.dtm_correction)
    mesh, field = meshed(model.field(scene, solution.dtm_correction, _field_step(solution)), held_out)
    is_skipped = is_vouched = np.zeros(observed.cells.shape, bool)
    if observed.subsampling:
        is_skipped = observed.subsampling.is_skipped
        is_vouched = observed.subsampling.is_vouched
    was_tried = observed.overlap(observed.cells.points.reference) & ~is_skipped.ravel()
    points = classified.points[(classified.points.status != Status.MASKED) | was_tried]
    if observed.clouds.points:
        points = TiePoints.join([points, observed.clouds.points.moved(observed.region.origin)])
    quality = _quality(observed, classified, is_vouched, _uncertainty(solution, scene, classified, is_vouched))
    warnings = [*observed.warnings, *warnings_of(held_out.rmse, quality)]
    if classified.moved:
        warnings.append(
            f"The ground seems really to have moved in {len(classified.moved)} of its areas, "
            "which were left as they lie; the report lists them."
        )
    metrics = metrics_of(observed, "physical", Fit(points, field, held_out, mesh), quality)
    return Adjustment(
        region=observed.region,
        field=field,
        points=points,
        held_out=held_out,
        mesh=mesh,
        uncertainty=quality.uncertainty,
        metrics=metrics | _attitude_metrics(solution, scene) | {"moved_ground": classified.moved},
        warnings=warnings,
        attitude=solution.attitudes[scene],
    )


def correction_of_reference(model: BundleModel, solution: Solution) -> Adjustment:
    """Return the reference's adjustment. It has no tie points, and keeps the DTM correction for scenes added later."""
    dtm_correction = solution.dtm_correction
    nothing = HeldOut.join([])
    mesh, field = meshed(model.field(REFERENCE, dtm_correction, _field_step(solution)), nothing)
    errors = np.sqrt(_variance_on_the_map(solution) + LEAST_PX**2).astype(np.float32)
    in_scene = model.view_geometries[REFERENCE].sees(dtm_correction.window.positions() * dtm_correction.step)
    change, shown = (layer[in_scene] if in_scene.any() else layer for layer in (dtm_correction.applied, errors))
    terrain = {"is_adjusted": solution.fixes_heights, "rms_change_m": float(np.sqrt(np.mean(np.square(change))))}
    median, p90 = np.quantile(shown, [0.5, 0.9]).tolist()
    metrics = {"model": "physical", "terrain": terrain, "uncertainty_px": {"median": median, "p90": p90}}
    if solution.on_the_roofs:
        metrics["map_on_the_roofs"] = solution.on_the_roofs
    return Adjustment(
        region=model.dem.grid.window,
        field=field,
        points=TiePoints.join([]),
        held_out=nothing,
        mesh=mesh,
        uncertainty=Uncertainty(errors, dtm_correction.step),
        metrics=metrics | _attitude_metrics(solution, REFERENCE),
        warnings=[],
        attitude=solution.attitudes[REFERENCE],
        dtm_correction=dtm_correction,
    )
