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
from coreg_dask.block.placement import Placed
from coreg_dask.fitting.attitude import KNOT_ROWS, AttitudeCorrection
from coreg_dask.geometry import (
    UNSEEN_SLOPE,
    Array,
    Field,
    Fit,
    HeldOut,
    Positions,
    Status,
    TiePoints,
    Uncertainty,
    ViewGeometry,
    Window,
    interpolate,
    rms_length,
    tensors,
)
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import InputDem, ties_of, weights_of

_ON_GROUND_PX = 1.0  # less than any roof stands above it
_WRONG_CHI2 = 40.0  # over six standard deviations, as for the free field
# No height explains a cross-epipolar residual. Shadows give one of a pixel, but not over so many cells alike.
_MOVED_PX = 1.5
_LEAST_MOVED_CELLS = 12
_MOVED_AGREEMENT = 0.85
_MOST_MOVED = 20  # the largest; more would no longer be a list to go through


@dataclass(frozen=True)
class MainPair:
    """The pair that gives a scene's metrics. `index` is its place in the solution, and `first` its other scene."""

    observed: Observations
    index: int
    first: int
    dems: tuple[InputDem, InputDem]  # that its two scenes were placed on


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


def classify_ties(pair: MainPair, model: BundleModel, second: int, dtm_correction: DtmCorrection) -> Classified:
    observed = pair.observed
    cells = observed.cells
    first = pair.first
    view_geometries = (model.view_geometries[first], model.view_geometries[second])
    assert cells.is_off_terrain is not None
    points = cells.points.moved(observed.region.origin)
    weights = weights_of(cells)
    is_off_terrain = cells.is_off_terrain.ravel()
    ties = ties_of(points, weights, is_off_terrain, view_geometries, *pair.dems)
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


def _centres(solution: Solution, nodes: Window) -> Positions:
    """Return the centres of the cells between these nodes of the DTM."""
    return (nodes.positions() + 0.5) * solution.dtm_correction.step - 0.5


def _along_rows(view_geometry: ViewGeometry, places: Positions, of_knots: Array) -> Array:
    knots = view_geometry.raw_positions(places, np.array(view_geometry.height))[0] / KNOT_ROWS
    return np.interp(knots, np.arange(len(of_knots)), of_knots)


def _variance_from_dtm(solution: Solution, places: Positions, relief_shift: Array, variance: Array) -> Array:
    return np.square(relief_shift).sum(axis=0) * interpolate(variance, solution.dtm_correction.nodes_of(places))


def _distance_to_control(solution: Solution) -> Array | float:
    """Return the pixels from each node of the DTM to the nearest scene with control; zero if there is none."""
    dtm = solution.dtm_correction
    is_far = np.ones(dtm.found.shape, bool)
    for window in solution.controlled:
        is_far[(window.nodes(dtm.step) & dtm.window).slices_in(dtm.window)] = False
    return ndimage.distance_transform_edt(is_far) * dtm.step if solution.controlled else 0.0


def _variance_on_the_map(solution: Solution) -> Array:
    """Return the variance of the block's position, from its control, its jitter and the heights it is draped on."""
    places = _centres(solution, solution.dtm_correction.window)
    reference = solution.view_geometries[REFERENCE]
    height_variance = solution.dtm_variance if solution.applied_variance is None else solution.applied_variance
    of_heights = _variance_from_dtm(solution, places, reference.relief_displacement(places), height_variance)
    of_control = solution.control_px**2 + np.square(UNSEEN_SLOPE * _distance_to_control(solution))
    return of_control + _along_rows(reference, places, solution.common_variance) + of_heights


def _relative_variance(solution: Solution, scenes: tuple[int, int], places: Positions) -> Array:
    """Return the variance of one scene's position against another's."""
    own, other = (solution.view_geometries[scene].relief_displacement(places) for scene in scenes)
    of_jitter = sum(_along_rows(solution.view_geometries[n], places, solution.jitter_variances[n]) for n in scenes)
    return _variance_from_dtm(solution, places, own - other, solution.dtm_variance) + of_jitter


def _uncertainty(
    solution: Solution, scenes: tuple[int, int], window: Window, classified: Classified, is_vouched: Array
) -> Uncertainty:
    step = solution.dtm_correction.step
    nodes = window.nodes(step)
    points = classified.points
    cells = np.ravel_multi_index(tuple((points.reference.T // step - nodes.origin).T.astype(int)), nodes.shape, "clip")

    def summed(values: Array) -> Array:
        return np.bincount(cells, values, nodes.area).reshape(nodes.shape)

    weights = classified.weights * np.isin(points.status, (Status.KEPT, Status.OUTLIER))
    chi2 = tensors.quadratic(weights, classified.residuals)
    scatter = scatter_around(summed(chi2), summed(tensors.trace(weights) / 2))
    is_checked = points.kept | (points.status == Status.RAISED) | is_vouched.ravel()
    variance = _relative_variance(solution, scenes, _centres(solution, nodes))
    return uncertainty_of(variance, scatter, summed(is_checked) == 0, step).moved(nodes.origin * step)


def _quality(observed: Observations, classified: Classified, is_vouched: Array, uncertainty: Uncertainty) -> Quality:
    cells = observed.cells
    supported = supported_cells(cells, is_vouched)
    is_unexplained = (classified.points.status == Status.BORDER_PEAK).reshape(cells.shape)
    on_rim = is_unexplained & cells.clearly(Status.BORDER_PEAK) & supported
    return quality_of(cells, observed.overlap, supported, on_rim, uncertainty)


def _attitude_metrics(solution: Solution, scene: int) -> dict[str, Any]:
    attitude = solution.attitudes[scene]
    return {"jitter_px": rms_length(attitude.jitter), "remainder_px": rms_length(attitude.residual_grid)}


def _corrected_window(placed: Placed, attitude: AttitudeCorrection) -> Window:
    """Return the part of the grid that a scene lies on, before its correction and after it."""
    return placed.within_bounds(Window.bounding([placed.footprint, placed.footprint.moved(*-attitude.affine[:, 0])]))


def _field(model: BundleModel, solution: Solution, scene: int, placed: Placed) -> Field:
    step = solution.dtm_correction.step // 2  # the input DEM bends between the nodes of the DTM correction
    window = _corrected_window(placed, solution.attitudes[scene])
    return model.field(scene, InputDem.under(placed.drape), solution.dtm_correction, window, step)


def correction_of(model: BundleModel, solution: Solution, scene: int, placed: Placed, pair: MainPair) -> Adjustment:
    """Return a scene's adjustment, with the metrics of its main `pair`. `model` has the solution's attitudes."""
    observed = pair.observed
    held_out = solution.held_out[pair.index]
    dtm_correction = solution.dtm_correction
    window = _corrected_window(placed, solution.attitudes[scene])
    classified = classify_ties(pair, model, scene, dtm_correction)
    mesh, field = meshed(_field(model, solution, scene, placed), held_out)
    is_skipped = is_vouched = np.zeros(observed.cells.shape, bool)
    if observed.subsampling:
        is_skipped = observed.subsampling.is_skipped
        is_vouched = observed.subsampling.is_vouched
    was_tried = observed.overlap(observed.cells.points.reference) & ~is_skipped.ravel()
    points = classified.points[(classified.points.status != Status.MASKED) | was_tried]
    if observed.clouds.points:
        points = TiePoints.join([points, observed.clouds.points.moved(observed.region.origin)])
    datum = pair.first if placed.is_whole else REFERENCE  # in a wide block, the reference may be far away
    uncertainty = _uncertainty(solution, (scene, datum), window, classified, is_vouched)
    quality = _quality(observed, classified, is_vouched, uncertainty)
    under_it = dtm_correction.cropped(window.nodes(dtm_correction.step) & dtm_correction.window)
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
        dtm_correction=under_it if placed.is_whole else None,
    )


def correction_of_reference(model: BundleModel, solution: Solution, placed: Placed) -> Adjustment:
    """Return the reference's adjustment. It has no tie points, and keeps the DTM correction for scenes added later."""
    dtm_correction = solution.dtm_correction
    region = dtm_correction.window.finer(dtm_correction.step)
    nothing = HeldOut.join([])
    mesh, field = meshed(_field(model, solution, REFERENCE, placed), nothing)
    errors = np.sqrt(_variance_on_the_map(solution) + LEAST_PX**2).astype(np.float32)
    in_scene = model.view_geometries[REFERENCE].sees(dtm_correction.window.positions() * dtm_correction.step)
    change, shown = (layer[in_scene] if in_scene.any() else layer for layer in (dtm_correction.applied, errors))
    terrain = {"is_adjusted": solution.fixes_heights, "rms_change_m": float(np.sqrt(np.mean(np.square(change))))}
    median, p90 = np.quantile(shown, [0.5, 0.9]).tolist()
    metrics = {"model": "physical", "terrain": terrain, "uncertainty_px": {"median": median, "p90": p90}}
    if solution.on_the_roofs:
        metrics["map_on_the_roofs"] = solution.on_the_roofs
    return Adjustment(
        region=region,
        field=field,
        points=TiePoints.join([]),
        held_out=nothing,
        mesh=mesh,
        uncertainty=Uncertainty(errors, dtm_correction.step, region.corner),
        metrics=metrics | _attitude_metrics(solution, REFERENCE),
        warnings=[],
        attitude=solution.attitudes[REFERENCE],
        dtm_correction=dtm_correction,
    )
