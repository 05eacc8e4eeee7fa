"""A scene's correction and its uncertainty, fitted to observations. No pixels or files are read here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.field_checks import (
    FOLLOWS_ROOFS,
    errors_on_the_ground,
    follows_roofs,
    held_out_error,
    quality_of_field,
)
from coreg_dask.adjustment.quality import Quality, warnings_of
from coreg_dask.adjustment.whole_fits import ONLY_AS_A_WHOLE, fit_of_the_whole
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.areas import Area
from coreg_dask.fitting.attitude import AttitudeCorrection
from coreg_dask.fitting.bisection import triangulate
from coreg_dask.fitting.models import fit_model
from coreg_dask.geometry import Array, Field, Fit, HeldOut, Linear, Mesh, Positions, TiePoints, Uncertainty, Window
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.parallel.passes import run_task, together
from coreg_dask.settings import Model
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.coarse_search import no_agreement
from coreg_dask.tiepoints.methods.table import METHODS
from coreg_dask.tiepoints.observations import CloudCover, Matches, Observations
from coreg_dask.tiepoints.refinement import Refined, fit_field

_FOLDED_AREA_RATIO = 0.05  # a triangle that shrinks more is as good as folded
# The mesh may depart from the field by a share of the held-out error too small to show in a sum of squares, within
# bounds that keep the triangles few.
_MESH_SHARE = 0.3
_MESH_PX = (0.015, 0.05)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A scene's correction with its tie points and errors, on the job's grid. `region` is the matched part of that."""

    REVISION: ClassVar[int] = 4

    region: Window
    field: Field
    points: TiePoints
    held_out: HeldOut
    mesh: Mesh | None
    uncertainty: Uncertainty | None  # release 0.1.0 had none
    metrics: dict[str, Any]
    warnings: list[str]
    attitude: AttitudeCorrection | None = None  # only from the RPC block adjustment
    dtm_correction: DtmCorrection | None = None  # likewise: a reference's, and that under a scene which is whole
    moved_areas: tuple[Area, ...] = ()  # that were left as they lie
    creep: Field | None = None  # what a series shows to grow with time, and `field` therefore lacks
    clouds: tuple[CloudCover, ...] = ()  # from the block adjustment: the main pair's, of its first scene and of this

    def moved(self, offset: Positions) -> Adjustment:
        """Return it in positions that are greater by a whole `offset`, but for its attitude and its DTM correction."""
        return replace(
            self,
            region=self.region.moved(*offset),
            field=self.field.moved(offset),
            points=self.points.moved(offset),
            held_out=replace(self.held_out, positions=self.held_out.positions + offset[:, None]),
            mesh=self.mesh and self.mesh.moved(offset),
            uncertainty=self.uncertainty and self.uncertainty.moved(offset),
        )


def meshed(field: Field, held_out: HeldOut) -> tuple[Mesh, Field]:
    """Return a mesh through the field, and the field that it describes. Folds are smoothed until they are gone."""
    tolerance = float(np.clip(_MESH_SHARE * (held_out.rmse or 0), *_MESH_PX))
    origin = np.array(field.origin)
    for iteration in range(20):
        mesh, described = triangulate(field, tolerance)
        if not (is_folded := mesh.area_ratios() <= _FOLDED_AREA_RATIO).any():
            return mesh.moved(origin), described.moved(origin)
        near = np.zeros(field.offsets.shape[1:], bool)
        near[*(mesh.reference[:, mesh.triangles[is_folded]] // field.step).astype(int)] = True
        near = ndimage.maximum_filter(near, 3 + 2 * iteration)
        smooth = ndimage.gaussian_filter(field.offsets, (0, 1, 1), mode="nearest")
        field = Field(np.where(near, smooth, field.offsets), field.step)
    raise RegistrationError("its displacement folds over itself; give a DEM, or mask what has changed")


def _mesh_through_cells(observed: Observations, smooth: Refined) -> tuple[Fit, Quality]:
    held_out = held_out_error(smooth)
    (mesh, field), quality = together(
        partial(run_task, "fit the field", meshed, smooth.field, held_out),
        partial(quality_of_field, smooth, observed.overlap),
    )
    return Fit(observed.on_the_overlap(smooth.cells.points), field, held_out, mesh), quality


def _model_through_points(observed: Observations, smooth: Refined, model: Model) -> tuple[Fit, Quality]:
    """Fit `model` to the tie points. Its uncertainty is the `smooth` field's, plus the difference between the two."""
    cells = smooth.cells
    shape = observed.region.shape
    matches = observed.matches or Matches(observed.on_the_overlap(cells.points))
    fit = fit_model(matches.points, matches.weights, model, shape)
    quality = quality_of_field(smooth, observed.overlap)
    centres = cells.level.centres(shape)
    difference = np.hypot(*(smooth.field(centres) - fit.field(centres)))
    values = np.hypot(quality.uncertainty.values, difference).astype(np.float32)
    uncertainty = replace(quality.uncertainty, values=values)
    clear = cells.points[cells.clear.ravel()]
    median_residual = float(np.median(np.hypot(*(clear.sensed - fit.field(clear.reference)))))
    return fit, replace(quality, uncertainty=uncertainty, left=median_residual)


def uncertainty_quantiles(uncertainty: Uncertainty, observed: Observations) -> dict[str, float]:
    """Return the median and 90th percentile, over the overlap, of an uncertainty on the job's grid."""
    to_region = Linear.shift(*(uncertainty.origin - observed.region.origin))
    inside = observed.overlap(to_region((np.indices(uncertainty.values.shape) + 0.5) * uncertainty.side))
    median, p90 = np.quantile(uncertainty.values.ravel()[inside] if inside.any() else uncertainty.values, [0.5, 0.9])
    return {"median": float(median), "p90": float(p90)}


def typical_shift(points: TiePoints) -> dict[str, float]:
    kept = points[points.kept]
    dy, dx = np.median(kept.displacement, axis=1).tolist() if len(kept) else (0.0, 0.0)
    return {"dy": dy, "dx": dx}


def _direction(vector: Array) -> dict[str, float]:
    dy, dx = (vector / np.hypot(*vector)).tolist()
    return {"dy": dy, "dx": dx}


def metrics_of(observed: Observations, model: Model, fit: Fit, check: Quality) -> dict[str, Any]:
    """Return a pair's metrics for the report. `fit` and `check` are on the job's grid."""
    level = observed.cells.level
    return {
        "method": observed.method,
        "model": model,
        "tie_points": fit.points.counts(),
        "displacement_px": typical_shift(fit.points),
        "held_out": {"count": fit.held_out.count, "rmse_px": fit.held_out.rmse, "ce90_px": fit.held_out.ce90},
        "support": check.support,
        "uncertainty_px": uncertainty_quantiles(check.uncertainty, observed),
        "beyond_search": check.beyond_search,
        "up": None if observed.parallax is None else _direction(observed.parallax),
        "clouds": observed.clouds.metrics,
        "band_weights": observed.overviews.sensed_weights and np.round(observed.overviews.sensed_weights, 3).tolist(),
        "matcher": observed.matches.metrics if observed.matches else {"level": level.factor, "cell_px": level.side},
        **({"as_a_whole": {"margin": observed.whole.margin}} if observed.whole else {}),
    }


def _judged_on(ground: Cells, fit: Fit, quality: Quality, model: Model) -> tuple[Fit, Quality]:
    """Return the fit and its quality, with the errors that are measured at ground points.

    A mesh has seen those pixels, so its own held-out error stands if it is the larger.
    """
    held_out, on_ground = errors_on_the_ground(fit.field, ground)
    if not held_out.count:
        return fit, quality
    if model != "mesh":
        return replace(fit, held_out=held_out), replace(quality, uncertainty=on_ground, left=0.0)
    own = quality.uncertainty
    values = np.maximum(own.values, on_ground.at((np.indices(own.values.shape) + 0.5) * own.side - 0.5))
    larger = max(fit.held_out, held_out, key=lambda errors: errors.rmse or 0)
    return replace(fit, held_out=larger), replace(quality, uncertainty=replace(own, values=values.astype(np.float32)))


def _through_cells(observed: Observations, named: Model, ground: Observations | None) -> tuple[Fit, Quality, list[str]]:
    model = "mesh" if named == "physical" else named
    smooth = fit_field(observed.cells, observed.region.shape)
    if smooth is None:
        raise no_agreement(observed.reach)
    if model == "mesh" and observed.matches is None:
        fit, quality = _mesh_through_cells(observed, smooth)
    else:
        fit, quality = _model_through_points(observed, smooth, model)
    if ground:
        fit, quality = _judged_on(ground.cells, fit, quality, model)
    roof_warnings = [FOLLOWS_ROOFS] if named == "mesh" and follows_roofs(smooth.cells) else []
    return fit, quality, [*warnings_of(fit.held_out.rmse, quality), *roof_warnings]


def adjust(observed: Observations, model: Model | None = None, ground: Observations | None = None) -> Adjustment:
    """Fit `model`, by default the method's own, and test it on points that it has not seen.

    `ground` are observations of the same pair that tell the ground from roofs. The model is then judged on the ground.
    """
    named: Model = model or ("physical" if observed.moved is not None else METHODS[observed.method].model)
    region = observed.region
    if observed.whole:
        named = "shift" if observed.whole.is_shift else "affine"
        fit, quality = fit_of_the_whole(observed.whole, observed.cells, region.shape, model)
        warnings = [ONLY_AS_A_WHOLE.format(named)]
    else:
        if observed.cells.is_off_terrain is not None:
            observed = replace(observed, cells=observed.cells.on_the_ground())
        fit, quality, warnings = _through_cells(observed, named, ground)
    points = observed.with_cloud_points(fit.points)
    quality = replace(quality, uncertainty=quality.uncertainty.moved(region.origin))
    return Adjustment(
        region=region,
        field=fit.field.moved(region.origin),
        points=points.moved(region.origin),
        held_out=replace(fit.held_out, positions=fit.held_out.positions + region.origin[:, None]),
        mesh=fit.mesh and fit.mesh.moved(region.origin),
        uncertainty=quality.uncertainty,
        metrics=metrics_of(observed, named, replace(fit, points=points), quality),
        warnings=[*observed.warnings, *warnings],
        moved_areas=tuple(area.moved(region.origin) for area in observed.moved or ()),
    )
