"""Control for a scene's jitter: the map matched in thin strips along its rows, or the points that it has already."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.control.camera import Camera
from coreg_dask.control.map_windows import MapView, MapWindow
from coreg_dask.fitting.attitude import KNOT_ROWS
from coreg_dask.geometry import Array, TiePoints, Window, tensors
from coreg_dask.geometry.outlines import ROOFS
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.terrain import Drape
from coreg_dask.matching import peaks
from coreg_dask.matching.edge_overlap import recc
from coreg_dask.parallel.passes import map_tiles

_AREA_SIDE = 512
_STRIP_WIDTH = 256  # the terrain under a wider strip would differ too much along it
_AREAS_IN_A_ROW = 6  # twelve strips fix a row's jitter to about a tenth of a pixel
_RADIUS = 3  # the camera is already right to a pixel, and the jitter adds another
_LEAST_MAP_PIXELS = 60  # about the outline of one house
# The prior sigmas of a strip and of a point, until the adjustment has seen their scatter
_STRIP_PX = 0.4
_POINT_PX = 0.7


@dataclass(frozen=True, eq=False)
class ControlMatches:
    """Control for jitter. `points` lead from where the refined RPC puts it to where the raw image shows it."""

    points: TiePoints
    precision: Array  # (3, n)
    is_off_terrain: Array  # roofs, whose height on the map is only a hint

    @classmethod
    def of_points(cls, camera: Camera, drape: Drape) -> ControlMatches:
        """Return the control points of a `camera`, against the RPC and the terrain that its scene was placed by."""
        predicted = drape.rpc.project(camera.lonlat, camera.heights_on(drape.terrain))
        points = TiePoints.of(predicted, camera.points.sensed, 1, 1)[camera.points.kept]
        return cls(points, tensors.isotropic(np.full(len(points), _POINT_PX**-2)), np.zeros(len(points), bool))


@dataclass(frozen=True, eq=False)
class _Strip:
    centre: Array
    surface: Array
    evidence: float
    is_off_terrain: bool


def _strips_of(item: MapWindow, is_off_terrain: bool) -> Iterator[_Strip]:
    """Yield a match for each strip of an area that has enough ground features, or else off-terrain ones."""
    ends, kinds = item.segments.visible_edges(None)
    area = item.window
    drawn = draw_segments(ends[np.isin(kinds, ROOFS) == is_off_terrain] - area.origin, area.shape) * item.valid
    for strip in area.tiles(KNOT_ROWS, _STRIP_WIDTH):
        edges = np.ascontiguousarray(drawn[:, *strip.slices_in(area)])
        if (mass := edges[0].sum(dtype=float)) >= _LEAST_MAP_PIXELS:
            seen = np.ascontiguousarray(item.image_edges[:, *strip.grown(_RADIUS).slices_in(area.grown(_RADIUS))])
            centre = replace(item, window=strip).centre_of(edges)
            yield _Strip(centre, recc(edges, seen, directed=True), mass + seen[0].sum(), is_off_terrain)


def _match_area(view: MapView, area: Window) -> list[_Strip]:
    item = next(view.windows([area], _RADIUS), None)
    return [*_strips_of(item, is_off_terrain=False), *_strips_of(item, is_off_terrain=True)] if item else []


def _areas(view: MapView) -> list[Window]:
    """Choose the areas to match: in each row, the best mapped of each of `_AREAS_IN_A_ROW` groups."""
    whole = view.image.grid.window
    chosen = []
    for row in whole.tiles(_AREA_SIDE, whole.width):
        areas = row.tiles(_AREA_SIDE)
        counts = view.segment_counts(areas)
        groups = np.array_split(np.flatnonzero(counts), _AREAS_IN_A_ROW)
        chosen += [areas[group[counts[group].argmax()]] for group in groups if len(group)]
    return chosen


def match_strips(view: MapView) -> ControlMatches | None:
    """Match the map in strips; None if none matches. `view` has the refined RPC."""
    strips = [strip for area in map_tiles("match the map", _match_area, view, _areas(view)) for strip in area]
    strips = [s for s in strips if s.surface.max() > 0 and not peaks.on_border(s.surface, peaks.highest(s.surface))]
    if not strips:
        return None
    columns = zip(*(vars(strip).values() for strip in strips), strict=True)
    centres, surfaces, evidence, is_off_terrain = (np.stack(column, axis=-1) for column in columns)
    patches = peaks.around(surfaces, peak := peaks.highest(surfaces))
    fractions = peaks.without_pixel_locking(peaks.parabola_offset(patches), peaks.parabola_gain(surfaces, peak))[0]
    precision = tensors.positive(peaks.curvature(patches).astype(float)) * evidence
    usual = np.median(tensors.trace(precision)) / 2 * _STRIP_PX**2 + 1e-12
    points = TiePoints.of(centres, centres + peak - _RADIUS + fractions, 1, 1)
    return ControlMatches(points, precision / usual, is_off_terrain)
