"""Match a scene to a map: first one shift that all windows share, then each window near it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import cv2
import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import VISIBLE, Kind
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.graph.tiles import neighbourhoods
from coreg_dask.matching import peaks
from coreg_dask.matching.boolean import two_stage_peak
from coreg_dask.matching.correlation import best_rival, correlate, standardised
from coreg_dask.matching.recc import cv4, recc
from coreg_dask.matching.ribbons import ribbon_reach, ribbon_scores
from coreg_dask.settings import Settings
from coreg_dask.stages.map_windows import MapView
from coreg_dask.stages.workspace import Workspace

_ROAD_METRES = (0, 4, 5, 6, 7, 8, 9, 10.5, 12, 14)  # tried where widths are unknown; 0 for lines that are edges
_ROAD_TREND_METRES, _ROAD_RIVAL_METRES = 10.0, 4.0
_SURVEY_WINDOWS = 64
_LEAST_SURVEY_RADIUS = 48  # a peak can only be judged against enough wrong shifts
_DRIFT = 1e-3  # the most that the bias is expected to change per pixel
# A road of guessed width always has rivals, so its peak may lead by less, but must be higher.
_LEAST_PEAK_SIGMAS, _LEAST_ROAD_SIGMAS = 5.5, 7.5
_SAFE_LEAD, _LEAST_ROAD_LEAD = 1.6, 1.3
_EDGE_LEAD = 1.3
_CV4_LIMIT = 2.0
_LAYERS_AGREE_PX = 3.0


@dataclass(frozen=True, eq=False)
class MapMatches:
    """`points` lead from where the RPC puts each window of the map to where the image shows it."""

    points: TiePoints
    weights: Array
    cv4: Array
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    road_width: float = 0.0


@dataclass(frozen=True)
class _Search:
    view: MapView
    radius: int
    road_widths: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class _Peak:
    shift: Array
    sigmas: float
    lead: float  # over the best rival
    road_width: float = 0.0  # in pixels, for centrelines that have none

    @classmethod
    def of(cls, scores: Array, rival_distance: int) -> _Peak:
        peak, sigmas = peaks.highest(scores), float(scores.max())
        return cls(peak - len(scores) // 2, sigmas, sigmas / max(best_rival(scores, peak, rival_distance), 1e-6))


def _survey(search: _Search, windows: list[Window]) -> Array:
    """RECC for each road width, summed over the windows."""
    total = np.zeros((len(search.road_widths), 2 * search.radius + 1, 2 * search.radius + 1), np.float32)
    for item in search.view.windows(windows, search.radius):
        for summed, width in zip(total, search.road_widths, strict=True):
            if (edges := item.map_edges(width)) is not None:
                # Times its denominator, RECC counts pixels, so each window weighs as much as it knows.
                summed += recc(edges, item.image_edges, directed=True) * (edges[0].sum() + item.image_edges[0].sum())
    return total


def _survey_ribbons(search: _Search, windows: list[Window]) -> Array:
    total, metres = np.zeros((2, 2 * search.radius + 1, 2 * search.radius + 1), np.float32), search.view.pixel_metres
    for item in search.view.windows(windows, search.radius + ribbon_reach(metres)):
        centrelines = item.segments.ends[item.segments.kinds == Kind.CENTRELINES] - item.window.origin
        total += ribbon_scores(centrelines, item.valid, item.pixels, metres)
    return total


def _count_overlaps(search: _Search, windows: list[Window]) -> Array:
    """Map pixels that fall on image edges, for each kind of layer and each shift."""
    total = np.zeros((len(VISIBLE), 2 * search.radius + 1, 2 * search.radius + 1))
    for item in search.view.windows(windows, search.radius):
        for kind in VISIBLE & set(item.segments.kinds.tolist()):
            if (edges := item.map_edges(search.road_widths[0], kind)) is not None:
                total[kind] += correlate(edges[:1], item.image_edges[:1])
    return total


def _match_windows(search: _Search, windows: list[Window]) -> list[list[Any]]:
    """Per window: centre (2), offset (2), RECC, side, CV4, on the border, and the peak's precision (3)."""
    rows = []
    for item in search.view.windows(windows, search.radius):
        edges = item.map_edges(search.road_widths[0])
        if edges is None:
            continue
        surface = recc(edges, item.image_edges, directed=True)
        peak, mass = peaks.highest(surface), edges[0].sum(dtype=float)
        centre = [np.arange(size) @ edges[0].sum(axis=1 - axis) / mass for axis, size in enumerate(item.window.shape)]
        # A sharp peak of many overlapping pixels is precise, and a straight road only across itself.
        bend = tensors.positive(peaks.curvature(peaks.around(surface, peak)).astype(float))
        weight = (bend + tensors.isotropic(0.02 * tensors.trace(bend))) * (mass + item.image_edges[0].sum())
        quality = [surface.max(), max(item.window.shape), cv4(surface), peaks.on_border(surface, peak)]
        rows.append([*(item.window.origin + centre), *peaks.subpixel_peak(surface), *quality, *weight])
    return rows


def _drift(view: MapView) -> int:
    return round(_DRIFT * max(view.image.grid.shape) / 2)


def _scores(surface: Array, view: MapView, blur: float = 0.7, trend: float = 6.0) -> Array:
    """In standard deviations, after a blur that gathers a peak which drift has smeared."""
    return standardised(cv2.GaussianBlur(surface, (0, 0), max(_drift(view) / 3, blur)), trend + _drift(view))


def _edge_peak(surface: Array, view: MapView) -> _Peak:
    """A road's width away, one kerb always fits the other, so a rival that near may come closer."""
    scores, least = _scores(surface, view), 6 + 2 * _drift(view)
    near, far = (_Peak.of(scores, least + round(metres / view.pixel_metres)) for metres in (0, max(_ROAD_METRES)))
    return replace(near, lead=min(far.lead, near.lead * _SAFE_LEAD / _LEAST_ROAD_LEAD))


def _ribbon_peak(surface: Array, view: MapView) -> _Peak:
    metre = 1 / min(view.pixel_metres, 1.0)
    scores = _scores(surface, view, 0.7 * metre, _ROAD_TREND_METRES * metre)
    return _Peak.of(scores, round(_ROAD_RIVAL_METRES * metre) + 2 * _drift(view))


def _doubts(peak: _Peak, settings: Settings) -> tuple[str, ...]:
    """Refuse a peak that does not stand clear of every other, and warn of one that only just does."""
    sigmas, lead = (_LEAST_ROAD_SIGMAS, _LEAST_ROAD_LEAD) if peak.road_width else (_LEAST_PEAK_SIGMAS, _SAFE_LEAD)
    if peak.sigmas < sigmas or peak.lead < lead or np.abs(peak.shift).max() > settings.max_bias + 2:
        raise RegistrationError(
            f"no one shift within {settings.max_bias} px fits {', '.join(settings.map)} to it; "
            "check that the map shows this place, or raise --max-bias"
        )
    doubt = "A second offset fits the map almost as well; look at the overlay before relying on this one."
    return (doubt,) * (peak.lead < _SAFE_LEAD)


def _match_near(workspace: Workspace, view: MapView, windows: list[Window], shift: Array, width: float) -> MapMatches:
    search = _Search(replace(view, rpc=view.rpc.cropped(*-shift)), 5 + 2 * _drift(view), (width,))
    tasks = neighbourhoods(windows, workspace.runner.tile_size)
    rows = [row for rows in workspace.runner.map("match the map", _match_windows, search, tasks) for row in rows]
    table = np.array(sorted(rows), float).reshape(-1, 11).T
    centre, offset, (score, side, spread, on_border), weights = np.split(table, [2, 4, 8])
    points = TiePoints.of(centre - shift[:, None], centre + offset, score, side)
    points = points.rejecting((score <= 0) | (tensors.trace(weights) <= 0), Status.WEAK_PEAK)
    points = points.rejecting(on_border > 0, Status.BORDER_PEAK)
    # The peak of a straight road of guessed width is a broad ridge; its weight already says so.
    points = points.rejecting(spread > (_CV4_LIMIT if not width else np.inf), Status.CV4)
    return MapMatches(points, weights, spread, road_width=width)


def _mapped_windows(view: MapView) -> list[Window]:
    planned = view.plan()
    return [window for window, mapped in zip(planned, view.touches_map(planned), strict=True) if mapped]


def _survey_radius(settings: Settings) -> int:
    return max(settings.max_bias + 4, _LEAST_SURVEY_RADIUS)


def _sample(windows: list[Window]) -> list[list[Window]]:
    chosen = np.sort(np.random.default_rng(0).permutation(len(windows))[:_SURVEY_WINDOWS])
    return [[windows[index]] for index in chosen]


def _require_overlap(sums: Array, settings: Settings) -> None:
    if not np.any(sums):
        raise RegistrationError(f"{', '.join(settings.map)} has too little on its valid pixels; give a fuller map")


def _survey_peak(workspace: Workspace, view: MapView, windows: list[Window], settings: Settings) -> _Peak:
    """The shift that a sample of the windows shares."""
    widths = tuple(m / view.pixel_metres for m in _ROAD_METRES) if view.map.has_unknown_widths else (0.0,)
    search, sample = _Search(view, _survey_radius(settings), widths), _sample(windows)
    sums = np.sum(workspace.runner.map("find the bias", _survey, search, sample), axis=0)
    _require_overlap(sums, settings)
    as_edges = _edge_peak(sums[0], view)
    if len(widths) == 1:
        return as_edges
    dark_and_bright = np.sum(workspace.runner.map("find the bias", _survey_ribbons, search, sample), axis=0)
    as_roads = max((_ribbon_peak(surface, view) for surface in dark_and_bright), key=lambda peak: peak.lead)
    by_width = [_scores(surface, view) for surface in sums[1:]]
    if as_edges.sigmas > _EDGE_LEAD * max(as_roads.sigmas, np.max(by_width)):
        return as_edges
    fits = [peaks.around(scores, as_roads.shift + search.radius).max() for scores in by_width]
    return replace(as_roads, road_width=widths[1 + int(np.argmax(fits))])


def match_recc(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Oh (2018). Summing the windows first finds the bias even where few match on their own."""
    windows = _mapped_windows(view)
    peak = _survey_peak(workspace, view, windows, settings)
    doubts = _doubts(peak, settings)
    return replace(_match_near(workspace, view, windows, peak.shift, peak.road_width), warnings=doubts)


def match_boolean(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Lee: count overlaps over the whole scene, for all layers together and for each alone."""
    windows = _mapped_windows(view)
    width = _survey_peak(workspace, view, windows, settings).road_width if view.map.has_unknown_widths else 0.0
    search, tasks = _Search(view, _survey_radius(settings), (width,)), neighbourhoods(windows, 4096)
    counts = np.sum(workspace.runner.map("count overlaps", _count_overlaps, search, tasks), axis=0)
    _require_overlap(counts, settings)
    total = counts.sum(axis=0).astype(np.float32)
    doubts = _doubts(_edge_peak(total, view), settings)
    shift = two_stage_peak(standardised(total))
    layers = {kind.label: two_stage_peak(standardised(counts[kind])) for kind in sorted(VISIBLE) if counts[kind].any()}
    offsets = {name: {"col": float(col), "row": float(row)} for name, (row, col) in (layers | {"all": shift}).items()}
    warnings = tuple(
        f"The layers disagree: {name} lie {np.hypot(*(offset - shift)):.1f} px from the offset of all layers together."
        for name, offset in layers.items()
        if np.hypot(*(offset - shift)) > _LAYERS_AGREE_PX
    )
    matches = _match_near(workspace, view, windows, np.rint(shift), width)
    return replace(matches, figures={"layer_offsets_px": offsets}, warnings=doubts + warnings)
