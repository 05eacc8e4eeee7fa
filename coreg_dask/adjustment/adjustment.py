"""The Adjustment: a date's correction and its uncertainty, fitted to observations. It reads no pixels and no files."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.field_checks import Assurance, assurance_of, held_out_error
from coreg_dask.coregistration.coarse_search import no_agreement
from coreg_dask.coregistration.methods.table import METHODS
from coreg_dask.coregistration.observations import Matches, Observations
from coreg_dask.coregistration.pair import Overlap
from coreg_dask.coregistration.refinement import Refined, fit_field
from coreg_dask.errors import RegistrationError
from coreg_dask.execution.plans import together
from coreg_dask.fitting.bisection import triangulate
from coreg_dask.fitting.models import fit_model
from coreg_dask.geometry.tiepoints import Fit, HeldOut, Mesh, TiePoints
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.uncertainty import LOW_SUPPORT, Uncertainty
from coreg_dask.geometry.window import Window
from coreg_dask.settings import Model

_HIGH_ERROR_PX = 1.0  # from here on, every edge shows in a difference of two dates
_MANY_BEYOND_SEARCH = 0.05  # half of what a CE90 leaves out
_FOLDED_AREA_RATIO = 0.05  # a triangle that shrinks more is as good as folded
# The mesh may miss the field by a share of the held-out error that does not show in a sum of squares, within bounds
# that keep the triangles few.
_MESH_SHARE, _MESH_PX = 0.3, (0.015, 0.05)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Positions are those of the job's grid. `region` is the part of it that was matched."""

    REVISION: ClassVar[int] = 1

    region: Window
    field: Field
    points: TiePoints
    held_out: HeldOut
    mesh: Mesh | None
    uncertainty: Uncertainty | None  # release 0.1.0 had none
    figures: dict[str, Any]
    warnings: list[str]


def _unfolded_mesh(field: Field, tolerance: float) -> tuple[Mesh, Field]:
    for _ in range(20):
        mesh, meshed = triangulate(field, tolerance)
        if (mesh.area_ratios() > _FOLDED_AREA_RATIO).all():
            return mesh, meshed
        field = Field(ndimage.gaussian_filter(field.offsets, (0, 1, 1), mode="nearest"), field.step)
    raise RegistrationError("its displacement folds over itself; give a DEM, or mask what has changed")


async def _mesh_through_cells(observed: Observations, smooth: Refined) -> tuple[Fit, Assurance]:
    held_out, check = await together(held_out_error(smooth), assurance_of(smooth, observed.overlap))
    mesh, field = _unfolded_mesh(smooth.field, float(np.clip(_MESH_SHARE * (held_out.rmse or 0), *_MESH_PX)))
    return Fit(observed.on_the_overlap(smooth.cells.points), field, held_out, mesh), check


async def _model_through_points(observed: Observations, smooth: Refined, model: Model) -> tuple[Fit, Assurance]:
    """It is as unsure as the smooth field through the cells, and as far as the two differ."""
    cells, shape = smooth.cells, observed.region.shape
    matches = observed.matches or Matches(observed.on_the_overlap(cells.points))
    fit = fit_model(matches.points, matches.weights, model, shape)
    check, centres = await assurance_of(smooth, observed.overlap), cells.level.centres(shape)
    apart = np.hypot(*(smooth.field(centres) - fit.field(centres)))
    uncertainty = replace(check.uncertainty, values=np.hypot(check.uncertainty.values, apart).astype(np.float32))
    clear = cells.points[cells.clear.ravel()]
    left = float(np.median(np.hypot(*(clear.sensed - fit.field(clear.reference)))))
    return fit, replace(check, uncertainty=uncertainty, left=left)


def _warnings(rmse: float | None, check: Assurance) -> list[str]:
    warnings = []
    if rmse is None:
        warnings.append("There were too few tie points to hold any out, so the error is unknown.")
    elif rmse > _HIGH_ERROR_PX:
        warnings.append(f"Held-out tie points miss by {rmse:.1f} px; the ground may differ too much for a finer fit.")
    if check.support < LOW_SUPPORT:
        warnings.append(
            f"Only {check.support:.0%} of the overlap has tie points; elsewhere the correction is interpolated."
        )
    if check.rim_share > _MANY_BEYOND_SEARCH:
        warnings.append(
            f"{check.rim_share:.0%} of the clear matches lie beyond the search, as on tall buildings or relief that "
            "the heights lack. The held-out error cannot count them; uncertainty.tif shows where they are."
        )
    if check.left > max(2 * (rmse or 0), _HIGH_ERROR_PX):
        warnings.append(
            f"A fresh match still finds offsets of about {check.left:.1f} px; try --method auto --model mesh."
        )
    return warnings


def _over_the_overlap(uncertainty: Uncertainty, overlap: Overlap) -> dict[str, float]:
    inside = overlap((np.indices(uncertainty.values.shape) + 0.5) * uncertainty.side)
    median, p90 = np.quantile(uncertainty.values.ravel()[inside] if inside.any() else uncertainty.values, [0.5, 0.9])
    return {"median": float(median), "p90": float(p90)}


def _figures(observed: Observations, model: Model, fit: Fit, points: TiePoints, check: Assurance) -> dict[str, Any]:
    shifts, level = fit.points[fit.points.kept].displacement, observed.cells.level
    return {
        "method": observed.method,
        "model": model,
        "tie_points": points.counts(),
        "displacement_px": dict(zip(("dy", "dx"), np.median(shifts, axis=1).tolist(), strict=True)),
        "held_out": {"count": fit.held_out.count, "rmse_px": fit.held_out.rmse, "ce90_px": fit.held_out.ce90},
        "support": check.support,
        "uncertainty_px": _over_the_overlap(check.uncertainty, observed.overlap),
        "beyond_search": check.rim_share,
        "clouds": observed.clouds.figures,
        "matcher": observed.matches.figures if observed.matches else {"level": level.factor, "cell_px": level.side},
    }


async def adjust(observed: Observations, model: Model | None = None) -> Adjustment:
    """Fit `model`, by default the method's own, and test it on points that it has not seen."""
    model, region = model or METHODS[observed.method].model, observed.region
    smooth = await fit_field(observed.cells, region.shape)
    if smooth is None:
        raise no_agreement(observed.reach)
    if model == "mesh" and observed.matches is None:
        fit, check = await _mesh_through_cells(observed, smooth)
    else:
        fit, check = await _model_through_points(observed, smooth, model)
    points, corner, origin = observed.with_cloud_points(fit.points), region.origin[:, None], (region.top, region.left)
    return Adjustment(
        region=region,
        field=replace(fit.field, origin=origin),
        points=points.moved(region.origin),
        held_out=replace(fit.held_out, positions=fit.held_out.positions + corner),
        mesh=fit.mesh and replace(fit.mesh, reference=fit.mesh.reference + corner, sensed=fit.mesh.sensed + corner),
        uncertainty=replace(check.uncertainty, origin=origin),
        figures=_figures(observed, model, fit, points, check),
        warnings=[*observed.warnings, *_warnings(fit.held_out.rmse, check)],
    )
