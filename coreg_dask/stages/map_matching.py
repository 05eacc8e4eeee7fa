"""Match each window of a scene to a map, near the bias that a survey found."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from coreg_dask.geometry import tensors
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import VISIBLE
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.graph.tiles import neighbourhoods
from coreg_dask.matching import peaks
from coreg_dask.matching.boolean import two_stage_peak
from coreg_dask.matching.correlation import correlate, standardised
from coreg_dask.matching.recc import cv4, recc
from coreg_dask.settings import Settings
from coreg_dask.stages.map_survey import DRIFT, Anchor, Peak, Search, doubts, edge_peak, find_anchors, recc_peak
from coreg_dask.stages.map_windows import MapView
from coreg_dask.stages.workspace import Workspace

_NEAR_PX = 6
_MOST_WINDOWS = 300  # more would not make six parameters any surer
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


def _count_overlaps(search: Search, windows: list[Window]) -> Array:
    """Map pixels that fall on image edges, for each kind of layer and each shift."""
    total = search.surfaces(len(VISIBLE))
    for item in search.view.windows(windows, search.radius):
        for kind in VISIBLE & set(item.segments.kinds.tolist()):
            if (edges := item.map_edges(search.road_widths[0], kind)) is not None:
                total[kind] += correlate(edges[:1], item.image_edges[:1])
    return total


def _match_window(view: MapView, task: tuple[Peak, int, Window]) -> list[Any] | None:
    """Position by the RPC (2) and in the image (2), RECC, side, CV4, on the border, and the peak's precision (3)."""
    near, radius, window = task
    item = next(replace(view, rpc=view.rpc.cropped(*-near.shift)).windows([window], radius), None)
    if item is None or (edges := item.map_edges(near.road_width)) is None:
        return None
    surface = recc(edges, item.image_edges, directed=True)
    peak, mass = peaks.highest(surface), edges[0].sum(dtype=float)
    centre = window.origin + [np.arange(n) @ edges[0].sum(axis=1 - axis) / mass for axis, n in enumerate(window.shape)]
    # A sharp peak of many overlapping pixels is precise, and a straight road only across itself.
    bend = tensors.positive(peaks.curvature(peaks.around(surface, peak)).astype(float))
    weight = (bend + tensors.isotropic(0.02 * tensors.trace(bend))) * (mass + item.image_edges[0].sum())
    quality = [surface.max(), max(window.shape), cv4(surface), peaks.on_border(surface, peak)]
    return [*(centre - near.shift), *(centre + peaks.subpixel_peak(surface)), *quality, *weight]


def _thinned(windows: list[Window]) -> list[Window]:
    """One in each square of the finest lattice that leaves few enough."""
    for step in count(1):
        kept = [group[0] for group in neighbourhoods(windows, step * max(windows[0].shape))] if step > 1 else windows
        if len(kept) <= _MOST_WINDOWS:
            break
    return kept


def _match_near(workspace: Workspace, view: MapView, windows: list[Window], anchors: list[Anchor]) -> MapMatches:
    """Each window starts from its nearest anchor, and is searched as far as the bias can have drifted."""
    tasks = []
    for window in _thinned(windows):
        distances = [np.hypot(*(window.centre - anchor.centre)) for anchor in anchors]
        tasks.append((anchors[np.argmin(distances)].peak, _NEAR_PX + round(DRIFT * min(distances)), window))
    rows = filter(None, workspace.runner.map("match the map", _match_window, view, tasks))
    table, width = np.array(list(rows), float).reshape(-1, 11).T, anchors[0].peak.road_width
    predicted, seen, (score, side, spread, on_border), weights = np.split(table, [2, 4, 8])
    points = TiePoints.of(predicted, seen, score, side)
    points = points.rejecting((score <= 0) | (tensors.trace(weights) <= 0), Status.WEAK_PEAK)
    points = points.rejecting(on_border > 0, Status.BORDER_PEAK)
    # Straight roads alone give ridges, not peaks, and their weights already say so.
    if not width and np.median(spread[points.kept].tolist() or 0) < _CV4_LIMIT:
        points = points.rejecting(spread > _CV4_LIMIT, Status.CV4)
    return MapMatches(points, weights, spread, warnings=doubts(anchors), road_width=width)


def match_recc(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Oh (2018)."""
    windows = view.mapped_windows()
    anchors = find_anchors(windows, partial(recc_peak, workspace, Search.wide(view, settings)), settings)
    return _match_near(workspace, view, windows, anchors)


def match_boolean(workspace: Workspace, view: MapView, settings: Settings) -> MapMatches:
    """Han and Lee: count overlaps, for all layers together and for each alone."""
    windows, search = view.mapped_windows(), Search.wide(view, settings)
    if view.map.has_unknown_widths:  # a count cannot tell one kerb from a road
        anchors = find_anchors(windows, partial(recc_peak, workspace, search), settings)
        search = replace(search, road_widths=(anchors[0].peak.road_width,))

    def overlaps(chosen: list[Window]) -> Array:
        return np.sum(workspace.runner.map("count overlaps", _count_overlaps, search, neighbourhoods(chosen, 2048)), 0)

    def peak_of(chosen: list[Window]) -> Peak:
        total = overlaps(chosen).sum(axis=0)
        shift = np.rint(two_stage_peak(standardised(total)))
        return replace(edge_peak(total, view), shift=shift, road_width=search.road_widths[0])

    matches, counts = _match_near(workspace, view, windows, find_anchors(windows, peak_of, settings)), overlaps(windows)
    shift = two_stage_peak(standardised(counts.sum(axis=0)))
    layers = {kind.label: two_stage_peak(standardised(counts[kind])) for kind in sorted(VISIBLE) if counts[kind].any()}
    offsets = {name: {"col": float(col), "row": float(row)} for name, (row, col) in (layers | {"all": shift}).items()}
    warnings = tuple(
        f"The layers disagree: {name} lie {np.hypot(*(offset - shift)):.1f} px from the offset of all layers together."
        for name, offset in layers.items()
        if np.hypot(*(offset - shift)) > _LAYERS_AGREE_PX
    )
    return replace(matches, figures={"layer_offsets_px": offsets}, warnings=matches.warnings + warnings)
