"""The default method on orthoimages: the cells of `auto`, on ground that lies still.

A dense flow shows whether roofs are displaced, and where the ground has moved. With relief, the pair is matched as raw
scenes are, through stand-in cameras.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.areas import Area
from coreg_dask.geometry import Array, Field, Linear, Shape, ViewGeometry
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.tiepoints.cells import Cells
from coreg_dask.tiepoints.coarse_search import coarse_alignment
from coreg_dask.tiepoints.flow_pass import Survey, smooth_guide
from coreg_dask.tiepoints.lowest_ground import on_the_lowest_ground
from coreg_dask.tiepoints.methods import auto, stereo
from coreg_dask.tiepoints.moved_ground import MovedGround
from coreg_dask.tiepoints.pair import Pair
from coreg_dask.tiepoints.rays import InputDem
from coreg_dask.tiepoints.refinement import fit_field
from coreg_dask.tiepoints.stereo_pass import Stereo


@dataclass(frozen=True, eq=False)
class GroundMatches:
    cells: Cells
    moved: list[Area]
    parallax: Array | None  # pixels for each metre of height, if the images show relief


def _stand_in(pair: Pair, parallax: Array) -> Stereo:
    """Return cameras that scan along the grid's rows, over level ground. The first looks straight down."""

    def constant(shift: Array) -> Field:
        return Field.over(pair.grid.window, Linear.shift(*shift), max(pair.shape))

    oblique = ViewGeometry(constant(parallax), constant(np.zeros(2)), 0.0, pair.shape)
    return Stereo(oblique.from_above(), oblique, InputDem(Terrain.level(0), pair.grid))


def _guide(cells: Cells, stand_in: Stereo, shape: Shape) -> Field:
    """Guide as between raw scenes. But with a DEM each, orthoimages may part by any smooth field."""
    field = stereo.guide(cells, stand_in, shape)
    up = stand_in.direction(np.zeros(2))
    if (free := fit_field(replace(cells, up=up).on_the_ground(), shape, final=False)) is None:
        return field
    rest = free.field.displacement(Field.nodes(shape, field.step)) - field.offsets
    return replace(
        field, offsets=(field.offsets + np.tensordot(np.eye(2) - np.outer(up, up), rest, 1)).astype(np.float32)
    )


def _on_the_ground(pair: Pair, survey: Survey) -> Cells | None:
    if survey.parallax is None:
        return None
    with suppress(RegistrationError):
        cells, _ = stereo.match(pair, _stand_in(pair, survey.parallax), _guide, may_subsample=False)
        cells = on_the_lowest_ground(replace(cells, up=survey.up))
        if cells.on_the_ground().has_enough_matches():
            return cells
    return None


def match(pair: Pair, stated: Array | None) -> GroundMatches:
    """Match the ground of two orthoimages. `stated` is their parallax by their view angles, if both have any."""
    pair = replace(pair, coarse=coarse_alignment(pair))
    overviews = auto.match_overviews(pair)
    survey = Survey.of(pair, stated, smooth_guide(pair, overviews.transform))
    moved = MovedGround.of(survey)
    on_the_ground = _on_the_ground(pair, survey)
    cells = on_the_ground or auto.match_finest(pair, overviews)
    if moved:
        still = moved.taken_out_of(cells) if on_the_ground else moved.rematched(pair, moved.taken_out_of(cells))
        if still.has_enough_matches():
            return GroundMatches(still, moved.areas, survey.parallax)
    return GroundMatches(cells, [], survey.parallax)
