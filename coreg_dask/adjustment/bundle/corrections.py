"""One scene's Adjustment from the solution, with the status of each of its tie points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.adjustment import Adjustment, meshed, metrics_of
from coreg_dask.adjustment.bundle.model import REFERENCE, BundleModel
from coreg_dask.adjustment.bundle.solver import Solution
from coreg_dask.adjustment.motion_report import with_motion_reported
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
from coreg_dask.fitting.areas import Area, displaced_areas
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
from coreg_dask.matching.motion_edges import LEAST_MOTION_PX
from coreg_dask.tiepoints.cells import CLEAR_SCORE
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import InputDem, ties_of, weights_of

_ON_GROUND_PX = 1.0  # less than any roof stands above it
_OWN_HEIGHTS = (
    "Some of its ground was dug or heaped, and it lies on heights of its own there. "
    "terrain.tif has those of the scenes that agree with the input DEM."
)
_WRONG_CHI2 = 40.0  # over six standard deviations, as for the free field
_LEAST_MOVED_CELLS = 12  # shadows give a residual of a pixel too, but not over so many cells alike


@dataclass(frozen=True)
class MainPair:
    """The pair that gives a scene's metrics. `index` is its place in the solution, and `first` its other scene."""

    observed: Observations
    index: int
    first: int
    dems: tuple[InputDem, InputDem]  # that its two scenes were placed on
    detours: Sequence[tuple[int, int]] = ()  # the places of two pairs that join its scenes over the same ground


@dataclass(frozen=True, eq=False)
class Classified:
    """The classified cells of a pair, row by row. The points lead from the delivered ground to its second image."""

    points: TiePoints
    residuals: Array  # (2, n)
    weights: Array  # (3, n)
    moved: list[Area]


def classify_ties(pair: MainPair, model: BundleModel, second: int, solution: Solution) -> Classified:
    dtm_correction = solution.dtm_correction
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
    is_disputed = np.zeros(len(points), bool)
    if solution.is_disputed is not None:
        is_disputed = interpolate(solution.is_disputed.astype(np.float32), dtm_correction.nodes_of(rays.places)) > 0.5
    is_off_terrain = np.where(is_off_terrain, above > -_ON_GROUND_PX, (above > 2 * _ON_GROUND_PX) & ~is_disputed)
    is_clear = np.isin(points.status, (Status.KEPT, Status.BORDER_PEAK)) & (points.score >= CLEAR_SCORE)
    # No height explains a cross-epipolar residual, or any that the other pairs contradict.
    unexplained = np.where(is_disputed, residuals, residuals - above * epipolar)
    is_off = is_clear & ~is_off_terrain & (np.hypot(*unexplained) > LEAST_MOTION_PX)
    points = replace(points, reference=rays.places)
    vectors, places = (own.reshape(2, *cells.shape) for own in (residuals, rays.places))
    is_moved, moved = displaced_areas(
        is_off.reshape(cells.shape), vectors, places, cells.level.side, _LEAST_MOVED_CELLS, "residual"
    )
    points = replace(points, status=np.where(is_moved.ravel(), Status.MOVED, points.status).astype(np.uint8))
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
    return model.field(scene, InputDem.under(placed.drape), solution.dtm_under(scene), window, step)


def _parallax_field(solution: Solution, scenes: tuple[int, int], dtm_correction: DtmCorrection) -> Field:
    """Return what the DTM correction moves the second scene by against the first."""
    step = dtm_correction.step
    first, second = (
        solution.view_geometries[n].relief_displacement(dtm_correction.window.positions() * step) for n in scenes
    )
    return Field((second - first) * dtm_correction.found, step, dtm_correction.window.finer(step).corner)


def held_out_metrics(direct: HeldOut, detours: Sequence[tuple[HeldOut, HeldOut]]) -> dict[str, Any]:
    """Return the held-out error of a pair, or that of two pairs through a third scene if it is smaller.

    The misalignments add up exactly along such a detour. So the pair's excess is the noise of its own matches.
    """
    found: list[dict[str, Any]] = [{"count": direct.count, "rmse_px": direct.rmse, "ce90_px": direct.ce90}]
    for one, two in detours:
        if (count := min(one.count, two.count)) >= direct.count > 0:
            rmse, ce90 = np.hypot(*np.array([(own.rmse, own.ce90) for own in (one, two)], float)).tolist()
            found.append({"count": count, "rmse_px": rmse, "ce90_px": ce90})
    return min(found, key=lambda own: own["rmse_px"] or 0)


def correction_of(model: BundleModel, solution: Solution, scene: int, placed: Placed, pair: MainPair) -> Adjustment:
    """Return a scene's adjustment, with the metrics of its main `pair`. `model` has the solution's attitudes."""
    observed = pair.observed
    held_out = solution.held_out[pair.index]
    dtm_correction = solution.dtm_correction
    window = _corrected_window(placed, solution.attitudes[scene])
    classified = classify_ties(pair, model, scene, solution)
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
    own_heights = [own for own in solution.own_heights if scene in own.scenes and own.heights.found.any()]
    metrics = metrics_of(observed, "physical", Fit(points, field, held_out, mesh), quality)
    detours = [(solution.held_out[one], solution.held_out[two]) for one, two in pair.detours]
    metrics["held_out"] = held_out_metrics(held_out, detours)
    adjustment = Adjustment(
        region=observed.region,
        field=field,
        points=points,
        held_out=held_out,
        mesh=mesh,
        uncertainty=quality.uncertainty,
        metrics=metrics | _attitude_metrics(solution, scene) | {"has_own_heights": bool(own_heights)},
        warnings=[
            *observed.warnings,
            *warnings_of(metrics["held_out"]["rmse_px"], quality),
            *([_OWN_HEIGHTS] if own_heights else []),
        ],
        attitude=solution.attitudes[scene],
        dtm_correction=under_it if placed.is_whole else None,
        moved_areas=tuple(classified.moved),
        clouds=tuple(cover.moved(observed.region.origin) for cover in observed.clouds.covers),
    )
    return with_motion_reported(adjustment, _parallax_field(solution, (pair.first, scene), under_it))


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
