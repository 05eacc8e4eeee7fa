"""How well a map fits an image at each shift, for maps that are only good to a metre or two.

Thin edges would miss such a map's lines at every shift. So the image keeps its soft gradients, in pixels of
about `WORKING_METRES`, and each layer of the map is a template of what it leads one to expect there.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import cv2
import numpy as np

from coreg_dask.geometry import Array, Shape, Single, compiled
from coreg_dask.geometry.outlines import beside
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.orientation import gradient, typical_power
from coreg_dask.matching import peaks
from coreg_dask.matching.correlation import best_rival, correlate_spectra, spectra

WORKING_METRES = 0.8  # finer pixels show tiles and cars, which no map has
_BLUR_METRES = 1.0  # about the error of a traced line
_TREND_METRES = 8.0  # what varies more slowly with the shift is how busy the ground is, not how it fits
_KERB_METRES = (3.0, 6.0)  # from the centreline, for most streets
_CALM_METRES = 1.5  # to either side of the centreline, where a road has no edges across it
_WIDEST_PIXEL_METRES = 3.0  # in coarser images a road is one pixel wide, whatever its width

# The channels of features and templates.
_STRENGTH, _COSINE, _SINE, _DOWN, _ACROSS = range(5)
# The channels that change their sign when an image is turned upside down, and when left and right swap.
_NEGATED = (_SINE, _DOWN), (_SINE, _ACROSS)
MIRRORS = ((), (0,), (1,), (0, 1))  # the axes that are flipped; first the image as it is

Template = dict[int, Array]
# On 362 pairings of a real map with an image of another place, the peak was a median 1.0 times chance and at most
# 1.43, with a tail that falls by e every 0.09. So one in a thousand would pass this, before the test of its rivals.
# The sparsest real map that fits its image, of nine roads, reaches 1.7 to 1.9.
_LEAST_MARGIN = 1.6
_MARGIN_TAIL = 0.09
# A pattern that repeats has rivals within a tenth of its peak. The other kerb of a sparse map's roads reaches 0.7.
LEAST_LEAD = 1.3
_SAME_PEAK_METRES = 4.0  # twice a traced map's error
_SAME_STREET_METRES = 10.0  # a street's width: its two kerbs are no rivals
_TONE_SHARE = 0.4  # enough to tell a road from its one kerb; more lets any dark strip pass for a road
_EDGE_LEAD = 1.3  # a centreline always fits one kerb somewhat, so lines are edges only if they fit much better so


class Cue(Enum):
    """What a layer of the map is looked for by. The last three all come from centrelines without widths."""

    OUTLINES = "outlines"  # edges along them
    KERBS = "kerbs"  # edges to either side, and calm ground between
    TONE = "tone"  # a ribbon that is brighter than its sides; darker if negative
    LINES = "lines"  # edges along them, since a layer of lines may well hold kerbs


def working_factor(pixel_metres: float) -> int:
    return max(round(WORKING_METRES / pixel_metres), 1)


@compiled
def _soften(down: Array, across: Array, usual_power: Single, features: Array) -> None:
    """Fill the five channels of `features` from a gradient. The pixels of all arrays are flattened."""
    zero = np.float32(0)
    count = 0
    for i in range(down.size):
        y = down[i]
        x = across[i]
        is_valid = (y == y) & (x == x)
        gain = np.float32(1) / np.sqrt(y * y + x * x + usual_power)
        features[_DOWN, i] = y * gain if is_valid else zero
        features[_ACROSS, i] = x * gain if is_valid else zero
        count += is_valid
    for i in range(down.size):
        y = features[_DOWN, i]
        x = features[_ACROSS, i]
        features[_STRENGTH, i] = y * y + x * x
        features[_COSINE, i] = x * x - y * y
        features[_SINE, i] = (y + y) * x
    for plane in features:
        total = 0.0
        for i in range(plane.size):
            total += plane[i]
        mean = np.float32(total / max(count, 1))
        for i in range(plane.size):
            plane[i] = plane[i] - mean if (down[i] == down[i]) & (across[i] == across[i]) else zero


def soft_edges(pixels: Array) -> Array:
    """Return an image's five channels. A strong edge counts little more than a typical one, and nodata as average."""
    down, across = gradient(pixels)
    usual = typical_power(down[::3, ::3] ** 2 + across[::3, ::3] ** 2)
    features = np.empty((5, down.size), np.float32)
    _soften(down.ravel(), across.ravel(), np.float32(usual), features)
    return features.reshape(-1, *pixels.shape)


def _band(lines: Array, near: float, far: float, shape: Shape) -> Array:
    """Draw an edge image of the ground from `near` to `far` pixels to either side of the lines."""
    distances = np.linspace(near, far, int(2 * (far - near)) + 2)
    return draw_segments(np.concatenate([beside(lines, side * d) for d in distances for side in (1, -1)]), shape)


def _along(edges: Array) -> Template:
    return {_COSINE: edges[1], _SINE: edges[2]}


def draw_templates(outlines: Array, centrelines: Array, shape: Shape, pixel_metres: float) -> dict[Cue, Template]:
    """Draw each cue's template from (n, 2, 2) segments. The centrelines are those without a width."""
    templates = {}
    if len(outlines):
        templates[Cue.OUTLINES] = _along(draw_segments(outlines, shape))
    if len(centrelines):
        metre = 1 / min(pixel_metres, _WIDEST_PIXEL_METRES)
        near, far = (metres * metre for metres in _KERB_METRES)
        kerbs = _band(centrelines, near, far, shape)
        middle = _band(centrelines, 0, _CALM_METRES * metre, shape)
        # The middle is half as wide as the two kerbs together. Edges along it are markings, and cost little.
        templates[Cue.KERBS] = {_STRENGTH: -2 * middle[0]} | _along(kerbs + 1.5 * middle)
        road = cv2.GaussianBlur(_band(centrelines, 0, (near + far) / 2, shape)[0], (0, 0), max(metre, 0.5))
        templates[Cue.TONE] = dict(zip((_DOWN, _ACROSS), gradient(road), strict=True))
        templates[Cue.LINES] = _along(draw_segments(centrelines, shape))
    return templates


def _mirrored(features: Array, channel: int, axes: tuple[int, ...]) -> Array:
    plane = np.flip(features[channel], axes)
    turns = sum(channel in _NEGATED[axis] for axis in axes)
    return -plane if turns % 2 else plane


def fit_surfaces(features: Array, templates: Mapping[Cue, Template], radius: int, mirrors: int) -> dict[Cue, Array]:
    """Return each cue's (mirror, shift, shift) scores over shifts of the map, for the first few of `MIRRORS`.

    The templates show `radius` pixels more on each side than the features. So every shift is judged by the same
    pixels, and the answer does not depend on how far off the search starts.
    """
    shape = (features.shape[1] + 2 * radius, features.shape[2] + 2 * radius)
    shifts = (2 * radius + 1,) * 2
    maps = {cue: spectra(template.values(), shape) for cue, template in templates.items()}
    used = sorted({channel for template in templates.values() for channel in template})
    surfaces: dict[Cue, list[Array]] = {cue: [] for cue in templates}
    for axes in MIRRORS[:mirrors]:
        image = dict(zip(used, spectra((_mirrored(features, c, axes) for c in used), shape), strict=True))
        for cue, template in templates.items():
            surfaces[cue].append(correlate_spectra([image[c] for c in template], maps[cue], shifts)[::-1, ::-1])
    return {cue: np.stack(each) for cue, each in surfaces.items()}


def trend_pixels(pixel_metres: float) -> float:
    return max(_TREND_METRES / pixel_metres, 4.0)


def without_trend(surface: Array, pixel_metres: float) -> Array:
    """Return a surface smoothed to the map's accuracy, and without its broad trend."""
    blurred = cv2.GaussianBlur(surface, (0, 0), max(_BLUR_METRES / pixel_metres, 0.6))
    return blurred - cv2.GaussianBlur(blurred, (0, 0), trend_pixels(pixel_metres))


Surfaces = Mapping[Cue, Array]


@dataclass(frozen=True, eq=False)
class MapPeak:
    """The shift at which a map fits best, and how high a peak gets by chance.

    The null distribution is measured: the same pixels are mirrored and matched to the same map. A few long roads give
    peaks of 7 standard deviations that way, and a thousand houses hardly 4.
    """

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
        """Return whether the peak is significant among so many `tries`, each of which may give a false one."""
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
    """Return a robust standard deviation, which is never zero where a tiny map leaves most of the surface empty."""
    return float(1.4826 * np.median(np.abs(surface[::2, ::2])) + 0.02 * surface.std() + 1e-12)


def _standardised(surfaces: Surfaces, *parts: Mapping[Cue, float]) -> dict[Cue, float]:
    """Return the weights that add the parts, and give their sum a standard deviation of one."""
    weights = {cue: weight for part in parts for cue, weight in part.items()}
    scatter = _scatter(weighted_sum(surfaces, weights))
    return {cue: weight / scatter for cue, weight in weights.items()}


def _centreline_weights(surfaces: Surfaces) -> dict[Cue, float]:
    """Return the cue weights that read centrelines as bright roads, as dark roads or as edges, whichever fits best."""
    kerbs, tone, lines = (1 / _scatter(surfaces[cue]) for cue in (Cue.KERBS, Cue.TONE, Cue.LINES))
    roads = [_standardised(surfaces, {Cue.KERBS: kerbs, Cue.TONE: sign * _TONE_SHARE * tone}) for sign in (1, -1)]
    heights = [weighted_sum(surfaces, weights).max() for weights in roads]
    if lines * surfaces[Cue.LINES].max() > _EDGE_LEAD * max(heights):
        return {Cue.LINES: lines}
    return roads[int(np.argmax(heights))]


def _readings(surfaces: Surfaces) -> list[dict[Cue, float]]:
    """Return cue weights for the layers together, which support each other; then for each, in case one is useless."""
    layers = []
    if Cue.OUTLINES in surfaces:
        layers.append(_standardised(surfaces, {Cue.OUTLINES: 1.0}))
    if Cue.KERBS in surfaces:
        layers.append(_centreline_weights(surfaces))
    return [_standardised(surfaces, *layers), *layers] if len(layers) > 1 else layers


def find_peaks(mirrored_surfaces: Surfaces, pixel_metres: float, is_possible: Array | bool = True) -> list[MapPeak]:
    """Return the peak of each way to read the map, the fullest first. The surfaces are those of `fit_surfaces`.

    Only the shifts that are possible count, in the null distribution too.
    """
    true, *mirrors = (
        {cue: without_trend(surface, pixel_metres) for cue, surface in zip(mirrored_surfaces, each, strict=True)}
        for each in zip(*mirrored_surfaces.values(), strict=True)
    )
    null = [[(weighted_sum(each, weights) * is_possible).max() for weights in _readings(each)] for each in mirrors]
    near, far = (max(round(metres / pixel_metres), 3) for metres in (_SAME_PEAK_METRES, _SAME_STREET_METRES))
    found = []
    for weights, chance in zip(_readings(true), np.mean(null, axis=0), strict=True):
        scores = weighted_sum(true, weights) * is_possible
        peak = peaks.highest(scores)
        rival = best_rival(scores, peak, far)
        neighbour = best_rival(scores, peak, near)
        # Mirrors that put featureless ground under the map say nothing; white noise of this size would reach 3.
        chance = max(float(chance), 3.0)
        found.append(MapPeak(peaks.subpixel_peak(scores), float(scores.max()), chance, rival, neighbour, weights))
    return found
