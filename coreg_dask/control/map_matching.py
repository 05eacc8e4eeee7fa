"""The three ways to match a map. All start from the survey, which alone decides whether the map fits at all."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from coreg_dask.control.map_survey import Anchor, find_anchors
from coreg_dask.control.map_windows import WINDOW_SIDE, MapView
from coreg_dask.control.window_matching import MapMatches, match_soft_edges, match_thin_edges
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.polynomial import fit_bias
from coreg_dask.geometry import Array, Window
from coreg_dask.geometry.outlines import VISIBLE
from coreg_dask.matching.correlation import correlate, standardised
from coreg_dask.matching.edge_overlap import two_stage_peak
from coreg_dask.matching.map_fit import Cue
from coreg_dask.parallel.passes import map_tiles, neighbourhoods, together
from coreg_dask.settings import MapMethod, Settings

# The median residual of the windows is up to 1.2 px on maps that are good to a pixel. On coarser ones it is over 2, and
# the answer then depends on which thin edges happen to lie near.
_EXACT_PX = 1.5
_LEAST_EXACT_WINDOWS = 4  # fewer agree by chance
_ROAD_METRES = (4, 5, 6, 7, 8, 9, 10.5, 12, 14)  # tried where the papers' methods need a width
_LEAST_COUNT_RADIUS = 48  # counts have a broad trend, which needs this many shifts to show
_SAME_PEAK_METRES = 4.0  # twice a traced map's error
_SAME_PEAK_PX = 4.0  # a peak's width in coarse pixels
_LAYERS_AGREE_PX = 3.0  # each count's peak is a whole pixel, so less may be rounding
_SECOND_OFFSET = "A second offset fits the map almost as well; look at the overlay before relying on this one."


def _is_exact(matches: MapMatches, view: MapView) -> bool:
    """Return whether the map meets thin edges in most of the windows that show it at all."""
    points = matches.points
    if points.kept.sum() < _LEAST_EXACT_WINDOWS:
        return False
    showing = points.score >= np.quantile(points.score, 0.75) / 2
    bias = fit_bias(points, matches.weights, "auto", view.image.grid.shape)
    return bool(np.median(matches.known_residuals(bias)[showing]) <= _EXACT_PX)


def _lines_are_edges(anchors: list[Anchor]) -> bool:
    return 2 * sum(Cue.LINES in anchor.peak.weights for anchor in anchors) > len(anchors)


def _match_auto(view: MapView, anchors: list[Anchor], settings: Settings) -> MapMatches:
    """Match by thin edges if the map is exact enough, or else by soft ones."""
    thin = match_thin_edges(view, anchors, 0.0 if _lines_are_edges(anchors) else None)
    return thin if _is_exact(thin, view) else match_soft_edges(view, anchors)


def _windows_of(anchor: Anchor) -> list[Window]:
    return [window for tile in anchor.tiles for window in tile.tiles(WINDOW_SIDE)]


def _kerb_overlaps(shared: tuple[MapView, Array], window: Window) -> Array:
    """Return, for each road width, how well the kerbs fit within a pixel or two of where the view draws them."""
    view, widths = shared
    radius = 2
    overlaps = np.zeros((len(widths), 2 * radius + 1, 2 * radius + 1))
    for item in view.windows([window], radius):
        for overlap, width in zip(overlaps, widths, strict=True):
            if (edges := item.map_edges(width)) is not None:
                overlap += cv2.blur(correlate(edges[1:], item.image_edges[1:]), (2, 2))
    return overlaps


def _road_width(view: MapView, anchors: list[Anchor]) -> float:
    """Estimate one width in pixels for all centrelines that have none."""
    if not view.map.has_unknown_widths or _lines_are_edges(anchors):
        return 0.0
    widths = np.array(_ROAD_METRES) / view.pixel_metres
    anchor = max(anchors, key=lambda a: a.peak.margin)
    shared = view.shifted(anchor.shift), widths
    overlaps = np.sum(map_tiles("find the bias", _kerb_overlaps, shared, _windows_of(anchor)), axis=0)
    return float(widths[overlaps.max(axis=(1, 2)).argmax()])


def _match_recc(view: MapView, anchors: list[Anchor], settings: Settings) -> MapMatches:
    """Match by the RECC of Han and Oh (2018)."""
    return match_thin_edges(view, anchors, _road_width(view, anchors))


def _count_overlaps(shared: tuple[MapView, int, float], windows: list[Window]) -> Array:
    """Count the map pixels that fall on image edges, for each kind of layer and each shift."""
    view, radius, road_width = shared
    total = np.zeros((len(VISIBLE), 2 * radius + 1, 2 * radius + 1), np.float32)
    for item in view.windows(windows, radius):
        for kind in VISIBLE & set(item.segments.kinds.tolist()):
            if (edges := item.map_edges(road_width, kind)) is not None:
                total[kind] += correlate(edges[:1], item.image_edges[:1])
    return total


def _match_boolean(view: MapView, anchors: list[Anchor], settings: Settings) -> MapMatches:
    """Match by counting overlaps (Han and Lee), for all layers together and for each alone."""
    road_width = _road_width(view, anchors)
    shared = view, max(settings.bias_reach + 4, _LEAST_COUNT_RADIUS), road_width
    groups = (neighbourhoods(_windows_of(anchor), 2048) for anchor in anchors)
    parts = together(*(partial(map_tiles, "count overlaps", _count_overlaps, shared, windows) for windows in groups))
    counts = [np.sum(part, axis=0) for part in parts]
    shifts = [two_stage_peak(standardised(count.sum(axis=0))) for count in counts]
    # A count cannot tell one kerb from a road, so with guessed widths it may end a road's width away.
    tolerance = max(_SAME_PEAK_METRES / view.pixel_metres, _SAME_PEAK_PX) + road_width
    counted = [
        anchor if road_width else replace(anchor, shift=shift)
        for anchor, shift in zip(anchors, shifts, strict=True)
        if np.hypot(*(shift - anchor.shift)) <= tolerance
    ]
    if not counted:
        raise RegistrationError(
            f"the count of overlaps with {', '.join(settings.map)} has no peak where that map fits; "
            "it is too rough for boolean matching, so use the default method"
        )
    total = np.sum(counts, axis=0)
    shift = two_stage_peak(standardised(total.sum(axis=0)))
    layers = {kind.label: two_stage_peak(standardised(total[kind])) for kind in sorted(VISIBLE) if total[kind].any()}
    offsets = {name: {"col": float(col), "row": float(row)} for name, (row, col) in (layers | {"all": shift}).items()}
    warnings = tuple(
        f"The layers disagree: {name} lie {np.hypot(*(offset - shift)):.1f} px from the offset of all layers together."
        for name, offset in layers.items()
        if np.hypot(*(offset - shift)) > _LAYERS_AGREE_PX
    )
    matches = match_thin_edges(view, counted, road_width)
    return replace(matches, metrics={"layer_offsets_px": offsets}, warnings=warnings)


_METHODS: dict[MapMethod, Callable[[MapView, list[Anchor], Settings], MapMatches]] = {
    "auto": _match_auto,
    "recc": _match_recc,
    "boolean": _match_boolean,
}


def match_map(view: MapView, settings: Settings) -> MapMatches:
    anchors = find_anchors(view, settings)
    matches = _METHODS[settings.map_method](view, anchors, settings)
    best = max(anchors, key=lambda anchor: anchor.peak.margin).peak
    metrics = {
        "edges": "soft" if matches.is_soft else "thin",
        "survey": {"peak": best.height, "chance": best.chance, "rival": best.rival},
    }
    warnings = matches.warnings
    if len(anchors) == 1 and best.is_doubtful:
        warnings = (_SECOND_OFFSET, *warnings)
    return replace(matches, metrics=metrics | matches.metrics, warnings=warnings)
