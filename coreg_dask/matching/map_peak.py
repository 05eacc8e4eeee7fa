"""The shift at which a map fits best, and whether chance could have given as much.

Chance is measured, not assumed: the same pixels are mirrored and matched to the same map. A few long roads give
peaks of 7 standard deviations that way, and a thousand houses hardly 4.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import best_rival
from coreg_dask.matching.map_fit import Cue, without_trend

# On 362 pairings of a real map with an image of another place, the peak was a median 1.0 times chance and at most
# 1.43, with a tail that falls by e every 0.09. So one in a thousand would pass this, before the test of its rivals.
# The sparsest real map that fits its image, of nine roads, reaches 1.7 to 1.9.
_LEAST_MARGIN, _MARGIN_TAIL = 1.6, 0.09
# A pattern that repeats has rivals within a tenth of its peak. The other kerb of a sparse map's roads reaches 0.7.
LEAST_LEAD = 1.3
_SAME_PEAK_METRES = 4.0  # twice a traced map's error
_SAME_STREET_METRES = 10.0  # a street's width: its two kerbs are no rivals
_TONE_SHARE = 0.4  # enough to tell a road from its one kerb; more lets any dark strip pass for a road
_EDGE_LEAD = 1.3  # a centreline always fits one kerb somewhat, so lines are edges only if they fit much better so

Surfaces = Mapping[Cue, Array]


@dataclass(frozen=True, eq=False)
class MapPeak:
    """Heights are in units of the surface's own scatter, and `shift` in its pixels."""

    shift: Array
    height: float
    chance: float  # the mean of the mirrored images' best
    rival: float  # the best elsewhere
    neighbour: float  # the best other peak, even across the same street
    weights: dict[Cue, float]  # of the cues in the surface

    @property
    def margin(self) -> float:
        return self.height / self.chance

    def beats_chance(self, tries: int) -> bool:
        """The more surfaces are looked at, the higher the luckiest one gets."""
        return self.margin >= _LEAST_MARGIN + _MARGIN_TAIL * math.log(tries)

    @property
    def is_alone(self) -> bool:
        return self.height >= LEAST_LEAD * self.rival

    @property
    def is_doubtful(self) -> bool:
        return self.height < LEAST_LEAD * self.neighbour


def weighted_sum(surfaces: Surfaces, weights: Mapping[Cue, float]) -> Array:
    return np.sum([weight * surfaces[cue] for cue, weight in weights.items() if cue in surfaces], axis=0)


def _scatter(surface: Array) -> float:
    """Robust, but never zero where a tiny map leaves most of the surface empty."""
    return float(1.4826 * np.median(np.abs(surface[::2, ::2])) + 0.02 * surface.std() + 1e-12)


def _standardised(surfaces: Surfaces, *parts: Mapping[Cue, float]) -> dict[Cue, float]:
    """The weights that add the parts, and give their sum a scatter of one."""
    weights = {cue: weight for part in parts for cue, weight in part.items()}
    scatter = _scatter(weighted_sum(surfaces, weights))
    return {cue: weight / scatter for cue, weight in weights.items()}


def _centreline_weights(surfaces: Surfaces) -> dict[Cue, float]:
    """As bright roads, as dark roads or as edges, whichever fits best."""
    kerbs, tone, lines = (1 / _scatter(surfaces[cue]) for cue in (Cue.KERBS, Cue.TONE, Cue.LINES))
    roads = [_standardised(surfaces, {Cue.KERBS: kerbs, Cue.TONE: sign * _TONE_SHARE * tone}) for sign in (1, -1)]
    heights = [weighted_sum(surfaces, weights).max() for weights in roads]
    if lines * surfaces[Cue.LINES].max() > _EDGE_LEAD * max(heights):
        return {Cue.LINES: lines}
    return roads[int(np.argmax(heights))]


def _readings(surfaces: Surfaces) -> list[dict[Cue, float]]:
    """The layers together, so that they support each other; then each alone, in case the other is of no use."""
    layers = []
    if Cue.OUTLINES in surfaces:
        layers.append(_standardised(surfaces, {Cue.OUTLINES: 1.0}))
    if Cue.KERBS in surfaces:
        layers.append(_centreline_weights(surfaces))
    return [_standardised(surfaces, *layers), *layers] if len(layers) > 1 else layers


def find_peaks(mirrored_surfaces: Surfaces, pixel_metres: float, is_possible: Array | bool = True) -> list[MapPeak]:
    """The peak of each way to read the map, the fullest first. The surfaces are those of `fit_surfaces`.

    Only the shifts that are possible count, for chance too.
    """
    true, *mirrors = (
        {cue: without_trend(surface, pixel_metres) for cue, surface in zip(mirrored_surfaces, each, strict=True)}
        for each in zip(*mirrored_surfaces.values(), strict=True)
    )
    lucky = [
        [(weighted_sum(mirror, weights) * is_possible).max() for weights in _readings(mirror)] for mirror in mirrors
    ]
    near, far = (max(round(metres / pixel_metres), 3) for metres in (_SAME_PEAK_METRES, _SAME_STREET_METRES))
    found = []
    for weights, chance in zip(_readings(true), np.mean(lucky, axis=0), strict=True):
        scores = weighted_sum(true, weights) * is_possible
        peak = peaks.highest(scores)
        rival, neighbour = best_rival(scores, peak, far), best_rival(scores, peak, near)
        # Mirrors that put featureless ground under the map say nothing; white noise of this size would reach 3.
        chance = max(float(chance), 3.0)
        found.append(MapPeak(peaks.subpixel_peak(scores), float(scores.max()), chance, rival, neighbour, weights))
    return found
