"""How well a map fits an image at each shift, for maps that are only good to a metre or two.

Thin edges would miss such a map's lines at every shift. So the image keeps its soft gradients, in pixels of
about `WORKING_METRES`, and each layer of the map is a template of what it leads one to expect there.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Shape, Single
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.outlines import beside
from coreg_dask.imaging.edges import draw_segments
from coreg_dask.imaging.orientation import gradient, typical_power
from coreg_dask.matching.correlation import correlate_spectra, spectra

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
    """All are flat but for the channels."""
    zero, count = np.float32(0), 0
    for i in range(down.size):
        y, x = down[i], across[i]
        is_valid = (y == y) & (x == x)
        gain = np.float32(1) / np.sqrt(y * y + x * x + usual_power)
        features[_DOWN, i], features[_ACROSS, i] = (y * gain if is_valid else zero), (x * gain if is_valid else zero)
        count += is_valid
    for i in range(down.size):
        y, x = features[_DOWN, i], features[_ACROSS, i]
        features[_STRENGTH, i], features[_COSINE, i], features[_SINE, i] = y * y + x * x, x * x - y * y, (y + y) * x
    for plane in features:
        total = 0.0
        for i in range(plane.size):
            total += plane[i]
        mean = np.float32(total / max(count, 1))
        for i in range(plane.size):
            plane[i] = plane[i] - mean if (down[i] == down[i]) & (across[i] == across[i]) else zero


def soft_edges(pixels: Array) -> Array:
    """The five channels of an image. A strong edge counts little more than a typical one, and nodata as average."""
    down, across = gradient(pixels)
    usual, features = typical_power(down[::3, ::3] ** 2 + across[::3, ::3] ** 2), np.empty((5, down.size), np.float32)
    _soften(down.ravel(), across.ravel(), np.float32(usual), features)
    return features.reshape(-1, *pixels.shape)


def _band(lines: Array, near: float, far: float, shape: Shape) -> Array:
    """An edge image of the ground from `near` to `far` pixels to either side of the lines."""
    distances = np.linspace(near, far, int(2 * (far - near)) + 2)
    return draw_segments(np.concatenate([beside(lines, side * d) for d in distances for side in (1, -1)]), shape)


def _along(edges: Array) -> Template:
    return {_COSINE: edges[1], _SINE: edges[2]}


def draw_templates(outlines: Array, centrelines: Array, shape: Shape, pixel_metres: float) -> dict[Cue, Template]:
    """Of (n, 2, 2) segments. The centrelines are those without a width."""
    templates = {}
    if len(outlines):
        templates[Cue.OUTLINES] = _along(draw_segments(outlines, shape))
    if len(centrelines):
        metre = 1 / min(pixel_metres, _WIDEST_PIXEL_METRES)
        near, far = (metres * metre for metres in _KERB_METRES)
        kerbs, middle = _band(centrelines, near, far, shape), _band(centrelines, 0, _CALM_METRES * metre, shape)
        # The middle is half as wide as the two kerbs together. Edges along it are markings, and cost little.
        templates[Cue.KERBS] = {_STRENGTH: -2 * middle[0]} | _along(kerbs + 1.5 * middle)
        road = cv2.GaussianBlur(_band(centrelines, 0, (near + far) / 2, shape)[0], (0, 0), max(metre, 0.5))
        templates[Cue.TONE] = dict(zip((_DOWN, _ACROSS), gradient(road), strict=True))
        templates[Cue.LINES] = _along(draw_segments(centrelines, shape))
    return templates


def _mirrored(features: Array, channel: int, axes: tuple[int, ...]) -> Array:
    plane, turns = np.flip(features[channel], axes), sum(channel in _NEGATED[axis] for axis in axes)
    return -plane if turns % 2 else plane


def fit_surfaces(features: Array, templates: Mapping[Cue, Template], radius: int, mirrors: int) -> dict[Cue, Array]:
    """(mirror, shift of the map, shift of the map) for each cue, and for the first few of `MIRRORS`.

    The templates show `radius` pixels more on each side than the features. So every shift is judged by the same
    pixels, and the answer does not depend on how far off the search starts.
    """
    shape, shifts = (features.shape[1] + 2 * radius, features.shape[2] + 2 * radius), (2 * radius + 1,) * 2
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
    """A surface as the map's accuracy allows it to be read."""
    blurred = cv2.GaussianBlur(surface, (0, 0), max(_BLUR_METRES / pixel_metres, 0.6))
    return blurred - cv2.GaussianBlur(blurred, (0, 0), trend_pixels(pixel_metres))
