"""Whether the bright part of an image is cloud, by what its edges do once the darker ground is aligned.

Sand, snow and salt share their edges with the dark ground beside them, so those edges stay. A cloud's edges are its
own: they move with it as one layer, or are absent from the other image. Relief displacement moves roofs too, but
their edges are steep and straight.

The measure is coherence: the share of a part's edges that the other image has too, at some shift.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.geometry import Array
from coreg_dask.imaging.clouds import Cloudiness, Split
from coreg_dask.imaging.orientation import SQUARED, gradient, orientation_pair
from coreg_dask.matching.cells import cell_sums, self_sums
from coreg_dask.matching.dense import margin

RADIUS = 6  # of the search; what moves further counts as absent, unless a rival alignment finds it
REACH_CELLS = 2  # to each side of a cell, whose edges are judged with its own

# The values beside these limits are from some 50 pairs with bright patches, half of them with real or painted cloud.
_BUILT_SHARE = 0.45  # of the bright part's edge is steep and straight: up to 0.35 in cloud, 0.7 on crisp roofs
_STEEP = 0.2  # of the step between the classes, per pixel; a sharp edge has 0.4
_PLAIN_LAYER = 0.4  # relief shifts bright ground too, but never all alike: it reaches 0.2, and moving cloud 0.45 to 0.9
# a fainter layer must be this many times what stays at rest
_FAINT_LAYER = 0.2
_FAINT_LEAD = 3.0
# What stays at rest, as a share of the darker ground's coherence.
_MOST_RIM_IF_MOVING = 0.9  # beside that ground: 1.1 or more on relief, and 0.8 for cloud among snow
_MOST_RIM_IF_HIDING = 0.5  # 0.65 or more without cloud
_MOST_IF_HIDING = 0.4  # anywhere: up to 0.25 under cloud, and 0.5 under fresh snow
_LEAST_COHERENCE = 0.15  # of a few cells; the best shift of unrelated images reaches 0.1


@dataclass(frozen=True, eq=False)
class EdgeSums:
    """Edge correlations of an image's parts: the dark, the bright, and the bright under any rival alignment."""

    surfaces: Array  # (part, shift, shift, ...); here and below, any last axes are the cells
    energy: Array  # (part, ...)
    rim: Array  # the length of the bright part's edge
    built: Array  # and of that which is steep, and parallel or square to the rest of its cell

    def total(self, cells: Array) -> EdgeSums:
        return EdgeSums(*((values * cells).sum(axis=(-2, -1), dtype=float) for values in vars(self).values()))

    def __add__(self, other: EdgeSums) -> EdgeSums:
        return EdgeSums(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def coherence(self) -> Array:
        """The (part, shift, shift, ...) coherence, above its median over the shifts."""
        usual = np.median(self.surfaces, axis=(1, 2), keepdims=True)
        return (self.surfaces - usual) / np.maximum(self.energy, 1)[:, None, None]


def _per_cell(pixels: Array, cell: int) -> Array:
    inner = pixels[margin(RADIUS) : -margin(RADIUS), margin(RADIUS) : -margin(RADIUS)]
    return inner.reshape(len(inner) // cell, cell, -1, cell).sum(axis=(1, 3))


def edge_sums(own: Array, others: Sequence[Array], powers: tuple[float, float], split: Split, cell: int) -> EdgeSums:
    """Correlate the edges of the dark and bright parts of `own`, in windows with `margin(RADIUS)` around whole cells.

    `others` show the other image: aligned on the darker ground, and then in any way that the bright part may follow.
    """
    dark, bright = (clip(own, np.float32(split.threshold)) for clip in (np.minimum, np.maximum))
    surfaces = []
    energies = []
    for part, other in [(dark, others[0]), *((bright, other) for other in others)]:
        first, second, _ = orientation_pair(part, other, powers)
        surfaces.append(cell_sums(first[SQUARED], second[SQUARED], margin(RADIUS), cell, RADIUS)[0])
        energies.append(self_sums(first[SQUARED], margin(RADIUS), cell)[0])
    rim = (own > split.threshold) & ndimage.maximum_filter(own <= split.threshold, 3)
    down, across = gradient(own)
    steep = rim & (np.hypot(down, across) > _STEEP * split.step)
    square = np.zeros(own.shape, np.complex64)
    square[steep] = np.exp(4j * np.arctan2(down[steep], across[steep]))
    return EdgeSums(np.array(surfaces), np.array(energies), _per_cell(rim, cell), np.abs(_per_cell(square, cell)))


def _near_rest(coherence: Array) -> Array:
    """Return the best coherence within a pixel of no shift, since the ground's own alignment may be vague."""
    return coherence[RADIUS - 1 : RADIUS + 2, RADIUS - 1 : RADIUS + 2].max(axis=(0, 1))


def is_cloud(whole: EdgeSums, beside_ground: EdgeSums, cloudiness: Cloudiness) -> bool:
    """Return whether the bright part is cloud, from the totals of all cells and of those with matching dark ground."""
    if whole.built > _BUILT_SHARE * whole.rim:
        return False
    dark, bright, *rivals = whole.coherence
    dark_beside, rim = beside_ground.coherence[:2]
    # What is at rest matches as well at a shift as at its opposite, however regular its pattern.
    layer = max((bright - bright[::-1, ::-1]).max(), *(rival.max() for rival in rivals), 0)
    if layer >= _PLAIN_LAYER or layer >= max(_FAINT_LAYER, _FAINT_LEAD * bright[RADIUS, RADIUS]):
        return bool(rim[RADIUS, RADIUS] <= _MOST_RIM_IF_MOVING * _near_rest(dark_beside))
    # A faint patch that is merely absent is as likely a harvested field, and does no harm.
    return bool(
        cloudiness == Cloudiness.THICK
        and _near_rest(bright) <= _MOST_IF_HIDING * _near_rest(dark)
        and _near_rest(rim) <= _MOST_RIM_IF_HIDING * _near_rest(dark_beside)
    )


def still_cells(sums: EdgeSums) -> Array:
    """Return the cells whose bright part plainly lies with the ground, as snow or roofs do beside a cloud."""
    side = 2 * REACH_CELLS + 1
    pooled = (
        ndimage.uniform_filter(values.astype(np.float32), side, mode="constant", axes=(-2, -1)) * side**2
        for values in vars(sums).values()
    )
    coherence = EdgeSums(*pooled).coherence
    at_rest = coherence[1, RADIUS, RADIUS]
    anywhere = coherence[1:].max(axis=(0, 1, 2))
    return (at_rest >= anywhere) & (at_rest > np.maximum(_near_rest(coherence[0]) / 2, _LEAST_COHERENCE))
