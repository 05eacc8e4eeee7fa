"""The default method: gradient directions, coarse to fine, with a learnt smoothness."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.bisection import triangulate
from coreg_dask.geometry.tiepoints import Fit, Mesh, Status
from coreg_dask.geometry.transforms import Field, Transform
from coreg_dask.settings import Settings
from coreg_dask.stages.coarse_search import coarse_alignment, no_agreement
from coreg_dask.stages.field_checks import assurance_of, held_out_error
from coreg_dask.stages.levels import plan_levels
from coreg_dask.stages.pair import Matches, Pair
from coreg_dask.stages.refinement import Refined, refine, settle

_COARSEST_ANSWER = 4  # times the finest level; agreement only above that is not a registration


def _unfolded_mesh(field: Field, tolerance: float) -> tuple[Mesh, Field]:
    for _ in range(20):
        mesh, meshed = triangulate(field, tolerance)
        if (mesh.area_ratios() > 0.05).all():
            return mesh, meshed
        field = Field(ndimage.gaussian_filter(field.offsets, (0, 1, 1), mode="nearest"), field.step)
    raise RegistrationError("its displacement folds over itself; give a DEM, or mask what has changed")


def _finest_answer(pair: Pair) -> Refined:
    """The finest level that still convinces once it has settled."""
    transform: Transform = coarse_alignment(pair)
    levels, answers = plan_levels(pair.shape, pair.finest), []
    for level in levels:
        state = refine(pair, level, transform, final=level is levels[-1])
        if state.is_convincing:
            transform = state.field
            if level.factor <= _COARSEST_ANSWER * pair.finest:
                answers.append(state)
    for state in reversed(answers):
        settled = settle(
            pair, state if state.level is levels[-1] else refine(pair, state.level, state.field, final=True)
        )
        if settled.is_convincing:
            return settled
    raise no_agreement(pair)


def match(pair: Pair, settings: Settings) -> Matches:
    best = _finest_answer(pair)
    held_out = held_out_error(pair, best)
    mesh, field = _unfolded_mesh(best.field, float(np.clip(0.3 * (held_out.rmse or 0), 0.015, 0.05)))
    points = best.points[(best.points.status != Status.MASKED) | pair.overlap(best.points.reference)]
    figures = {"level": best.level.factor, "cell_px": best.level.side}
    return Matches(points, figures, mesh_fit=Fit(points, field, held_out, mesh), assurance=assurance_of(pair, best))
