"""Find an RPC's bias roughly, from the summed surfaces of map windows, even where few match on their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import Kind
from coreg_dask.geometry.window import Window
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import best_rival, standardised
from coreg_dask.matching.recc import recc
from coreg_dask.matching.ribbons import ribbon_reach, ribbon_scores
from coreg_dask.settings import Settings
from coreg_dask.stages.map_windows import MapView
from coreg_dask.stages.workspace import Workspace

DRIFT = 1e-3  # the most that the bias is expected to change per pixel
_ROAD_METRES = (0, 4, 5, 6, 7, 8, 9, 10.5, 12, 14)  # tried where widths are unknown; 0 for lines that are edges
_ROAD_TREND_METRES, _ROAD_RIVAL_METRES = 10.0, 4.0
_RIVAL_PX = 7
_STEADY_PX = 4000  # over more than this, drift would smear the common peak
_PATCHES, _PATCH_WINDOWS = 8, 12
_LEAST_RADIUS = 48  # a peak can only be judged against enough wrong shifts
# A road of guessed width always has rivals, so its peak may lead by less, but must be higher.
_LEAST_PEAK_SIGMAS, _LEAST_ROAD_SIGMAS = 5.5, 7.5
_SAFE_LEAD, _LEAST_ROAD_LEAD = 1.6, 1.3
_EDGE_LEAD = 1.3


@dataclass(frozen=True)
class Search:
    view: MapView
    radius: int
    road_widths: tuple[float, ...]

    @classmethod
    def wide(cls, view: MapView, settings: Settings) -> Search:
        widths = tuple(m / view.pixel_metres for m in _ROAD_METRES) if view.map.has_unknown_widths else (0.0,)
        return cls(view, max(settings.max_bias + 4, _LEAST_RADIUS), widths)

    def surfaces(self, count: int) -> Array:
        return np.zeros((count, 2 * self.radius + 1, 2 * self.radius + 1), np.float32)


@dataclass(frozen=True, eq=False)
class Peak:
    shift: Array
    sigmas: float
    lead: float  # over the best rival
    road_width: float = 0.0  # in pixels, for centrelines that have none

    @classmethod
    def of(cls, scores: Array, rival_distance: int) -> Peak:
        peak, sigmas = peaks.highest(scores), float(scores.max())
        return cls(peak - len(scores) // 2, sigmas, sigmas / max(best_rival(scores, peak, rival_distance), 1e-6))

    @property
    def stands_out(self) -> bool:
        sigmas, lead = (_LEAST_ROAD_SIGMAS, _LEAST_ROAD_LEAD) if self.road_width else (_LEAST_PEAK_SIGMAS, _SAFE_LEAD)
        return self.sigmas >= sigmas and self.lead >= lead


@dataclass(frozen=True, eq=False)
class Anchor:
    """The bias around one place in the scene."""

    centre: Array
    peak: Peak


def _sum_recc(search: Search, window: Window) -> Array:
    total = search.surfaces(len(search.road_widths))
    for item in search.view.windows([window], search.radius):
        for summed, width in zip(total, search.road_widths, strict=True):
            if (edges := item.map_edges(width)) is not None:
                # Times its denominator, RECC counts pixels, so each window weighs as much as it knows.
                summed += recc(edges, item.image_edges, directed=True) * (edges[0].sum() + item.image_edges[0].sum())
    return total


def _sum_ribbons(search: Search, window: Window) -> Array:
    total, metres = search.surfaces(2), search.view.pixel_metres
    for item in search.view.windows([window], search.radius + ribbon_reach(metres)):
        centrelines = item.segments.ends[item.segments.kinds == Kind.CENTRELINES] - item.window.origin
        total += ribbon_scores(centrelines, item.valid, item.pixels, metres)
    return total


def _scores(surface: Array, blur: float = 0.7, trend: float = 7.0) -> Array:
    return standardised(cv2.GaussianBlur(surface, (0, 0), blur), trend)


def edge_peak(surface: Array, view: MapView) -> Peak:
    """A road's width away, one kerb always fits the other, so a rival that near may come closer."""
    scores = _scores(surface)
    near, far = (Peak.of(scores, _RIVAL_PX + round(metres / view.pixel_metres)) for metres in (0, max(_ROAD_METRES)))
    return replace(near, lead=min(far.lead, near.lead * _SAFE_LEAD / _LEAST_ROAD_LEAD))


def _ribbon_peak(surface: Array, view: MapView) -> Peak:
    metre = 1 / min(view.pixel_metres, 1.0)
    return Peak.of(_scores(surface, 0.7 * metre, _ROAD_TREND_METRES * metre), round(_ROAD_RIVAL_METRES * metre) + 1)


def recc_peak(workspace: Workspace, search: Search, windows: list[Window]) -> Peak:
    """The shift that the windows share."""
    sums = np.sum(workspace.runner.map("find the bias", _sum_recc, search, windows), axis=0)
    as_edges = edge_peak(sums[0], search.view)
    if len(sums) == 1:
        return as_edges
    dark_and_bright = np.sum(workspace.runner.map("find the bias", _sum_ribbons, search, windows), axis=0)
    as_roads = max((_ribbon_peak(surface, search.view) for surface in dark_and_bright), key=lambda peak: peak.lead)
    by_width = [_scores(surface) for surface in sums[1:]]
    if as_edges.sigmas > _EDGE_LEAD * max(as_roads.sigmas, np.max(by_width)):
        return as_edges
    fits = [peaks.around(scores, as_roads.shift + search.radius).max() for scores in by_width]
    return replace(as_roads, road_width=search.road_widths[1 + int(np.argmax(fits))])


def _centres(windows: list[Window]) -> Array:
    return np.array([window.centre for window in windows])


def _patches(windows: list[Window]) -> list[list[Window]]:
    """Small groups of neighbouring windows, each as far from the others as the inner part of the map allows."""
    centres = _centres(windows)
    if np.ptp(centres, axis=0).max() < _STEADY_PX:
        return [windows]
    free, seeds = np.ones(len(windows), bool), centres.mean(axis=0, keepdims=True)
    patches: list[list[Window]] = []
    while free.any() and len(patches) < _PATCHES:
        apart = np.linalg.norm(centres[:, None] - seeds, axis=2).min(axis=1)
        ranked = np.flatnonzero(free)[np.argsort(apart[free], kind="stable")]
        seed = centres[ranked[int(0.9 * len(ranked)) if patches else 0]]
        distances = np.where(free, np.hypot(*(centres - seed).T), np.inf)
        members = [i for i in np.argsort(distances, kind="stable")[:_PATCH_WINDOWS] if distances[i] < _STEADY_PX / 2]
        free[members], seeds = False, np.vstack([seeds, seed])
        patches.append([windows[i] for i in members])
    return patches


def _largest_accord(anchors: list[Anchor]) -> list[Anchor]:
    """The most anchors whose shifts differ from one of theirs by no more than drift; none if they are no majority."""

    def agree(one: Anchor, other: Anchor) -> bool:
        apart = np.hypot(*(one.centre - other.centre))
        return bool(np.hypot(*(one.peak.shift - other.peak.shift)) <= 4 + 2 * DRIFT * apart)

    accord = max(([other for other in anchors if agree(one, other)] for one in anchors), key=len, default=[])
    return accord if 2 * len(accord) > len(anchors) else []


def find_anchors(windows: list[Window], peak_of: Callable[[list[Window]], Peak], settings: Settings) -> list[Anchor]:
    """Where the bias is beyond doubt. A map too weak for any patch alone may still be enough for all together."""
    patches, maps = _patches(windows) if windows else [], ", ".join(settings.map)

    def trusted(groups: list[list[Window]]) -> list[Anchor]:
        found = [Anchor(_centres(group).mean(axis=0), peak_of(group)) for group in groups]
        if not any(anchor.peak.sigmas for anchor in found):
            raise RegistrationError(f"{maps} has too little on its valid pixels; give a fuller map")
        return [a for a in found if a.peak.stands_out and np.abs(a.peak.shift).max() <= settings.max_bias + 2]

    anchors = _largest_accord(trusted(patches))
    if not anchors and len(patches) > 1:
        anchors = trusted([[window for patch in patches for window in patch]])
    if not anchors:
        raise RegistrationError(
            f"no one shift within {settings.max_bias} px fits {maps} to it; "
            "check that the map shows this place and that the heights are right, or raise --max-bias"
        )
    return anchors


def doubts(anchors: list[Anchor]) -> tuple[str, ...]:
    doubt = "A second offset fits the map almost as well; look at the overlay before relying on this one."
    return (doubt,) * (len(anchors) == 1 and anchors[0].peak.lead < _SAFE_LEAD)
