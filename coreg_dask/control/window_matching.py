"""Match each window of a scene to a map, near the bias that a survey found: by soft edges, or by thin ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from coreg_dask.control.map_survey import DRIFT, Anchor
from coreg_dask.control.map_windows import MapView
from coreg_dask.fitting.polynomial import Bias
from coreg_dask.geometry import Array, Linear, Status, TiePoints, Window, tensors
from coreg_dask.matching import peaks
from coreg_dask.matching.edge_overlap import cv4, recc
from coreg_dask.matching.map_fit import Cue, trend_pixels, weighted_sum, without_trend, working_factor
from coreg_dask.parallel.passes import map_tiles, neighbourhoods

# How far from the survey's shift a window is searched: the error of a traced map, and enough pixels to show a peak.
_NEAR_METRES = 3.0
_NEAR_THIN_PX = 6
_NEAR_SOFT_PX = 3
_CV4_LIMIT = 2.0  # a lone peak has 1 to 1.2; beyond 2, the next best shifts are no longer its neighbours


@dataclass(frozen=True, eq=False)
class MapMatches:
    """The matches of a map's windows. `points` lead from where the RPC puts each to where the image shows it."""

    points: TiePoints
    weights: Array
    cv4: Array
    road_width: float | None = None  # in pixels, as drawn for centrelines that have none; None if they were not
    metrics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    is_soft: bool = False

    def known_residuals(self, bias: Bias) -> Array:
        """Return each window's residual from a fitted bias, only in the directions that the window constrains."""
        known = self.weights / (tensors.eigenvalues(self.weights)[1] + 1e-12)
        return np.sqrt(np.abs(tensors.quadratic(known, bias.model.residuals(self.points))))


@dataclass(frozen=True, eq=False)
class _Search:
    window: Window
    shift: Array  # where it starts
    radius: int
    cue_weights: dict[Cue, float]


@dataclass(frozen=True, eq=False)
class _Match:
    by_rpc: Array
    in_image: Array
    score: float
    side: int
    cv4: float
    on_border: bool
    precision: Array

    @classmethod
    def at_peak(cls, surface: Array, centre: Array, search: _Search, evidence: float = 1.0) -> _Match:
        """Return the match at a surface's peak. `centre` is the map's centroid in the image where the search starts."""
        peak = peaks.highest(surface)
        # A sharp peak of many overlapping pixels is precise, and a straight road only across itself.
        curvature = tensors.positive(peaks.curvature(peaks.around(surface, peak)).astype(float))
        return cls(
            by_rpc=centre - search.shift,
            in_image=centre + peaks.subpixel_peak(surface),
            score=float(surface.max()),
            side=max(search.window.shape),
            cv4=cv4(surface),
            on_border=bool(peaks.on_border(surface, peak)),
            precision=(curvature + tensors.isotropic(0.02 * tensors.trace(curvature))) * evidence,
        )


def _thin_match(shared: tuple[MapView, float | None], search: _Search) -> _Match | None:
    view, road_width = shared
    item = next(view.shifted(search.shift).windows([search.window], search.radius), None)
    if item is None or (edges := item.map_edges(road_width)) is None:
        return None
    surface = recc(edges, item.image_edges, directed=True)
    mass = edges[0].sum(dtype=float)
    return _Match.at_peak(surface, item.centre_of(edges), search, mass + item.image_edges[0].sum())


def _soft_match(view: MapView, search: _Search) -> _Match | None:
    margin = round(3 * trend_pixels(view.pixel_metres))  # the trend needs shifts beyond those that are searched
    surfaces = view.shifted(search.shift).fit_surfaces(search.window, search.radius + margin)
    if not surfaces.keys() & search.cue_weights.keys():
        return None
    surface = without_trend(weighted_sum(surfaces, search.cue_weights)[0], view.pixel_metres)
    return _Match.at_peak(surface[margin:-margin, margin:-margin], search.window.centre, search)


def _thinned(windows: list[Window], most: int) -> list[Window]:
    """Keep one window in each square of the finest lattice that leaves at most `most`."""
    for step in count(1):
        kept = [group[0] for group in neighbourhoods(windows, step * max(windows[0].shape))] if step > 1 else windows
        if len(kept) <= most:
            break
    return kept


def _searches(view: MapView, anchors: list[Anchor], least_radius: int, factor: int = 1) -> list[_Search]:
    """Plan each window's search: from its nearest anchor, and as far as the bias can have drifted.

    `view` is `factor` times coarser than the scene.
    """
    near = max(least_radius, round((_NEAR_METRES + view.slack_metres) / view.pixel_metres))
    up = Linear.from_level(factor)
    searches = []
    for window in _thinned(view.mapped_windows(), view.most_windows):
        distances = [np.hypot(*(up(window.centre) - anchor.centre)) / factor for anchor in anchors]
        anchor = anchors[np.argmin(distances)]
        radius = near + round(DRIFT * min(distances))
        searches.append(_Search(window, anchor.shift / factor, radius, anchor.peak.weights))
    return searches


def _matched(kernel: Callable[[Any, _Search], _Match | None], shared: Any, searches: list[_Search]) -> MapMatches:
    found = [match for match in map_tiles("match the map", kernel, shared, searches) if match]

    def column(name: str, *shape: int) -> Array:
        return np.array([getattr(match, name) for match in found], float).reshape(-1, *shape).T

    points = TiePoints.of(column("by_rpc", 2), column("in_image", 2), column("score"), column("side"))
    weights = column("precision", 3)
    points = points.rejecting((points.score <= 0) | (tensors.trace(weights) <= 0), Status.WEAK_PEAK)
    return MapMatches(points.rejecting(column("on_border") > 0, Status.BORDER_PEAK), weights, column("cv4"))


def match_thin_edges(view: MapView, anchors: list[Anchor], road_width: float | None) -> MapMatches:
    """Match each window by RECC, and test its peak by CV4 (Han and Oh 2018)."""
    # From whole pixels, since a thin peak is biased toward its start, and the survey's fraction is a soft one.
    searches = [replace(search, shift=np.rint(search.shift)) for search in _searches(view, anchors, _NEAR_THIN_PX)]
    matches = _matched(_thin_match, (view, road_width), searches)
    points = matches.points
    # Straight roads alone give ridges, not peaks, and their weights already say so.
    if not road_width and np.median(matches.cv4[points.kept].tolist() or 0) < _CV4_LIMIT:
        points = points.rejecting(matches.cv4 > _CV4_LIMIT, Status.CV4)
    return replace(matches, points=points, road_width=road_width)


def match_soft_edges(view: MapView, anchors: list[Anchor]) -> MapMatches:
    """Match each window by the survey's own measure. A score is the window's part of the survey's peak."""
    factor = working_factor(view.pixel_metres)
    working = view.coarser(factor)
    up = Linear.from_level(factor)
    matches = _matched(_soft_match, working, _searches(working, anchors, _NEAR_SOFT_PX, factor))
    points = matches.points
    points = replace(points, reference=up(points.reference), sensed=up(points.sensed), size=points.size * factor)
    return replace(matches, points=points, cv4=np.full(len(points), np.nan), is_soft=True)
