"""Match a scene to a map: first one shift that all windows share, then each window near it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import cv2
import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import VISIBLE
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.graph.tiles import neighbourhoods
from coreg_dask.imaging.edges import roughness
from coreg_dask.matching import peaks
from coreg_dask.matching.boolean import two_stage_peak
from coreg_dask.matching.correlation import best_rival, correlate, standardised
from coreg_dask.matching.recc import cv4, recc
from coreg_dask.settings import Settings
from coreg_dask.stages.map_windows import MapView
from coreg_dask.stages.workspace import Workspace

_ROAD_METRES = (0, 4, 5, 6, 7, 8, 9, 10.5, 12, 14)  # tried where widths are unknown; 0 for lines that are edges
_CARRIAGEWAY_METRES = 5.0
_ROAD_TREND_METRES = 7.5
_SURVEY_WINDOWS = 64
_LEAST_SURVEY_RADIUS = 48  # a peak can only be judged against enough wrong shifts
_DRIFT = 1e-3  # the most that the bias is expected to change per pixel
_LEAST_PEAK_SIGMAS = 5.5
# Of the peak over its best rival. A road of guessed width always has rivals, one road's width away.
_SAFE_LEAD, _LEAST_ROAD_LEAD = 1.6, 1.2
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


def _survey(search: _Search, windows: list[Window]) -> Array:
    """Summed surfaces: RECC for each road width, and last how smooth the image is under the centrelines."""
    total = np.zeros((len(search.road_widths) + 1, 2 * search.radius + 1, 2 * search.radius + 1), np.float32)
    for item in search.view.windows(windows, search.radius):
        for summed, width in zip(total, search.road_widths, strict=False):
            if (edges := item.map_edges(width)) is not None:
                # Times its denominator, RECC counts pixels, so each window weighs as much as it knows.
                summed += recc(edges, item.image_edges, directed=True) * (edges[0].sum() + item.image_edges[0].sum())
        if len(search.road_widths) > 1:
            strip = item.road_surface(_CARRIAGEWAY_METRES / search.view.pixel_metres)
            total[-1] -= correlate(strip, roughness(item.pixels)[None])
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


def _scores(surface: Array, view: MapView, trend: float = 6.0) -> Array:
    """In standard deviations, after a blur that gathers a peak which drift has smeared."""
    return standardised(cv2.GaussianBlur(surface, (0, 0), max(_drift(view) / 3, 0.7)), trend + _drift(view))


def _trusted_peak(scores: Array, view: MapView, road_width: float, settings: Settings) -> tuple[Array, tuple[str, ...]]:
    """The shift at the peak if it stands clear of every other, with a warning if it only just does."""
    peak = peaks.highest(scores)
    rival, shift = best_rival(scores, peak, 6 + 2 * _drift(view)), peak - len(scores) // 2
    lead = _LEAST_ROAD_LEAD if road_width else _SAFE_LEAD
    if scores.max() < max(_LEAST_PEAK_SIGMAS, lead * rival) or np.abs(shift).max() > settings.max_bias + 2:
        raise RegistrationError(
            f"no one shift within {settings.max_bias} px fits {', '.join(settings.map)} to it; "
            "check that the map shows this place, or raise --max-bias"
        )
    doubt = "A second offset fits the map almost as well; look at the overlay before relying on this one."
    return shift, (doubt,) * bool(scores.max() < _SAFE_LEAD * rival)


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


def _survey_scores(
    workspace: Workspace, view: MapView, windows: list[Window], settings: Settings
) -> tuple[Array, float]:
    """The score of every shift, and the width in pixels to give centrelines that have none."""
    widths = tuple(m / view.pixel_metres for m in _ROAD_METRES) if view.map.has_unknown_widths else (0.0,)
    search = _Search(view, _survey_radius(settings), widths)
    sums = np.sum(workspace.runner.map("find the bias", _survey, search, _sample(windows)), axis=0)
    _require_overlap(sums, settings)
    as_edges = _scores(sums[0], view)
    if len(widths) == 1:
        return as_edges, 0.0
    # One kerb also fits a line, half a road away. A road has two, and a smooth surface between them.
    trend = _ROAD_TREND_METRES / view.pixel_metres
    as_roads = _scores(_scores(sums[1:-1].mean(axis=0), view, trend) + _scores(sums[-1], view, trend), view, trend)
    by_width = [_scores(surface, view) for surface in sums[1:-1]]
    if as_edges.max() > _EDGE_LEAD * max(as_roads.max(), np.max(by_width)):
        return as_edges, 0.0
    peak = peaks.highest(as_roads)
    return as_roads, widths[1 + int(np.argmax([peaks.around(scores, peak).max() for scores in by_width]))]


def match_recc(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Oh (2018). Summing the windows first finds the bias even where few match on their own."""
    windows = _mapped_windows(view)
    scores, width = _survey_scores(workspace, view, windows, settings)
    shift, warnings = _trusted_peak(scores, view, width, settings)
    return replace(_match_near(workspace, view, windows, shift, width), warnings=warnings)


def match_boolean(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Lee: count overlaps over the whole scene, for all layers together and for each alone."""
    windows = _mapped_windows(view)
    width = _survey_scores(workspace, view, windows, settings)[1] if view.map.has_unknown_widths else 0.0
    search, tasks = _Search(view, _survey_radius(settings), (width,)), neighbourhoods(windows, 4096)
    counts = np.sum(workspace.runner.map("count overlaps", _count_overlaps, search, tasks), axis=0)
    _require_overlap(counts, settings)
    total = counts.sum(axis=0).astype(np.float32)
    _, doubts = _trusted_peak(_scores(total, view), view, 0, settings)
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
