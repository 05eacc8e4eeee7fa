"""Ground on which the pairs disagree, because it has moved, or was dug or heaped between their dates.

The pairs that agree with the input DEM fix the DTM there. Any other pair of two further scenes whose rays still meet
has seen another surface, and gives those scenes heights of their own. Where the ground creeps, no pair has a say.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.ties import PairTies, TiedPair
from coreg_dask.fitting.relief import Samples
from coreg_dask.geometry import Array, Shape, tensors
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.matching.motion_edges import LEAST_MOTION_PX

_SURE_CHI2 = 16.0  # four standard deviations
_LEAST_OFF_SHARE = 0.7  # of a pair's ground points around a node
_LEAST_NODES = 16
_RIM_NODES = 3  # beyond the nodes that are far off, over which the change fades
_RING_NODES = 3  # around that, against which the heights are measured
_LEAST_COVER = 0.5  # a pair with fewer ground points there has no say
_SAME_PX = 0.8
_LEAST_DATED_PAIRS = 3
_MOST_UNEXPLAINED = 0.3  # of the offsets. A slide on one of three dates leaves half.
_OWN_SPREAD_METRES = 12.0  # the prior sigma of a pit's depth


@dataclass(frozen=True, eq=False)
class OwnHeights:
    """Metres above the common DTM, which only these scenes show. They are zero around their edge."""

    scenes: list[int]
    heights: DtmCorrection


@dataclass(frozen=True, eq=False)
class _Witness:
    """What one pair says of an area."""

    number: int
    scenes: set[int]
    rise_metres: float  # of its heights over those of the ring around
    pixels_per_metre: float
    cross_epipolar_px: float
    offset: Array  # from that of the ring around
    days: float

    def pixels_from(self, rise_metres: float) -> float:
        return abs(self.rise_metres - rise_metres) * self.pixels_per_metre


@dataclass(frozen=True, eq=False)
class Dispute:
    """An area of nodes, the pairs that are outvoted there by their places in the block, and those with own heights."""

    area: Array
    outvoted: set[int]
    on_own_heights: list[int]


def nodes_under(ties: PairTies, dtm: DtmCorrection) -> tuple[Array, ...]:
    return tuple(np.clip(np.rint(dtm.nodes_of(ties.places)).T, 0, np.array(dtm.found.shape) - 1).astype(int).T)


def _counts(nodes: tuple[Array, ...], flags: Array, shape: Shape) -> Array:
    counts = np.bincount(np.ravel_multi_index(nodes, shape), flags, shape[0] * shape[1])
    return ndimage.uniform_filter(counts.reshape(shape), 3)


def _far_off(ties: PairTies, residuals: Array, dtm: DtmCorrection) -> Array:
    """Return the nodes around which most of a pair's ground points miss the DTM."""
    on_ground = ~ties.stored["is_off_terrain"]
    is_off = on_ground & (np.hypot(*residuals) > _SAME_PX)
    is_off &= tensors.quadratic(ties.precision, residuals) > _SURE_CHI2
    if is_off.sum() < _LEAST_NODES:
        return np.zeros(dtm.found.shape, bool)
    nodes = nodes_under(ties, dtm)
    off, seen = (_counts(nodes, flags, dtm.found.shape) for flags in (is_off, on_ground))
    return off > _LEAST_OFF_SHARE * np.maximum(seen, _LEAST_COVER)


def _witness(
    number: int, pair: TiedPair, ties: PairTies, core: Array, ring: Array, dtm: DtmCorrection
) -> _Witness | None:
    nodes = nodes_under(ties, dtm)
    inside, around = (area[nodes] & ~ties.stored["is_off_terrain"] for area in (core, ring))
    if pair.first is None or inside.sum() < _LEAST_COVER * core.sum() or not around.any():
        return None
    heights = ties.heights()[0]
    rise = float(np.median(heights[inside]) - np.median(heights[around]))
    parallax = ties.parallax[:, inside].mean(axis=1)
    length = float(np.hypot(*parallax))
    across = np.median(np.array([-parallax[1], parallax[0]]) @ ties.offsets[:, inside]) / (length + 1e-9)
    offset = np.median(ties.offsets[:, inside], axis=1) - np.median(ties.offsets[:, around], axis=1)
    return _Witness(number, {pair.first, pair.second}, rise, length, abs(float(across)), offset, pair.days)


def _grows_with_time(witnesses: Sequence[_Witness]) -> bool:
    """Return whether one velocity explains the offsets of three or more pairs."""
    days = np.array([own.days for own in witnesses])
    if len(days) < _LEAST_DATED_PAIRS or not np.isfinite(days).all() or not days.any():
        return False
    offsets = np.array([own.offset for own in witnesses])
    velocity = days @ offsets / (days @ days)
    return bool(np.linalg.norm(offsets - np.outer(days, velocity)) < _MOST_UNEXPLAINED * np.linalg.norm(offsets))


def _verdict(area: Array, witnesses: Sequence[_Witness], everyone: set[int], has_dem: bool) -> Dispute | None:
    meeting = [own for own in witnesses if own.cross_epipolar_px < _SAME_PX]
    has_moved = len(meeting) < len(witnesses)
    # Beside a pair that proves motion, a rise that no other pair confirms may be that motion too.
    candidates = [own for own in meeting if own.pixels_from(0) < LEAST_MOTION_PX or not (has_moved and has_dem)]
    first = min(candidates, key=lambda own: abs(own.rise_metres), default=None)
    winners = [own for own in meeting if first and own.pixels_from(first.rise_metres) < _SAME_PX]
    if len(winners) == len(witnesses):
        return None
    if _grows_with_time(witnesses):
        return Dispute(area, everyone, [])
    settled = {scene for own in winners for scene in own.scenes}
    apart = [own.number for own in meeting if winners and not own.scenes & settled]
    return Dispute(area, everyone - {own.number for own in winners}, apart)


def find_disputes(
    pairs: Sequence[TiedPair], parts: Sequence[PairTies], fitted: Sequence[Array], dtm: DtmCorrection, has_dem: bool
) -> list[Dispute]:
    """Return the disputes in one block. `fitted` is the DTM at each pair's ties, as all of them together have it."""
    of_scenes = {number for number, pair in enumerate(pairs) if pair.first is not None}
    is_off = np.zeros(dtm.found.shape, bool)
    for number in of_scenes:
        is_off |= _far_off(parts[number], parts[number].residuals(fitted[number]), dtm)
    labels = ndimage.label(is_off)[0]
    disputes = []
    for label in np.flatnonzero(np.bincount(labels.ravel())[1:] >= _LEAST_NODES) + 1:
        core = ndimage.binary_fill_holes(labels == label)
        distances = ndimage.distance_transform_edt(~core)
        area = distances <= _RIM_NODES
        ring = ~area & (distances <= _RIM_NODES + _RING_NODES)
        heard = (_witness(number, pairs[number], parts[number], core, ring, dtm) for number in sorted(of_scenes))
        if dispute := _verdict(area, list(filter(None, heard)), of_scenes, has_dem):
            disputes.append(dispute)
    return disputes


def own_heights(ties: PairTies, area: Array, dtm: DtmCorrection) -> Array:
    """Return the metres by which a pair sees the ground above the fitted `dtm`, within a disputed area."""
    heights, strength, *_ = ties.heights()
    samples = Samples.at(dtm.nodes_of(ties.places), heights - dtm.at(ties.places)[0], dtm.found.shape)
    surface = samples.surface(strength * ~ties.stored["is_off_terrain"], _OWN_SPREAD_METRES)
    return (surface.values * np.minimum(ndimage.distance_transform_edt(area) / 2, 1)).astype(np.float32)
