"""Pair selection: each scene is matched with a few that overlap it, and resemble it most in season and view."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from coreg_dask.block.overlaps import Overlaps
from coreg_dask.geometry import Array

_DAYS_A_YEAR = 365.25
# Half a year between the seasons counts as 1. These weigh five years of change, and a base-to-height ratio of one.
_YEARS_WEIGHT = 0.25
_MOST_YEARS = 5
_BASE_WEIGHT = 0.7
_ORDER_WEIGHT = 1e-3  # without dates, scenes are taken to be given in the order of time
_MOST_ORDER = 100
_FULL_OVERLAP = 0.5  # of the smaller scene; each halving below that weighs as much as summer against winter
_GOOD_OVERLAP = 0.5  # of the best that a scene has
_CAMPAIGN_GAPS = 3  # two scenes are of one campaign if the next ones lie so many times further off
_WORTH_A_PAIR = 0.03  # the share of a scene that a further partner must add; a corner that two sides cover adds less


@dataclass(frozen=True)
class Acquisition:
    """A scene's time and acquisition geometry, known before its pixels are read. The angles are in degrees."""

    acquired: datetime | None = None
    incidence: float | None = None
    azimuth: float | None = None

    @property
    def day(self) -> float:
        return self.acquired.toordinal() if self.acquired else np.nan

    @property
    def relief_shift(self) -> complex:
        return complex(np.tan(np.radians(self.incidence or 0)) * np.exp(1j * np.radians(self.azimuth or 0)))


def overlap_penalties(shares: Array) -> Array:
    """Return how badly overlaps suit a pair: zero for a large one, and infinity for none."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log2(_FULL_OVERLAP / shares), 0)


def dissimilarities(acquisitions: Sequence[Acquisition], overlaps: Overlaps) -> Array:
    """Return the (scene, scene) dissimilarities: about one for summer against winter, and infinite without overlap."""
    days = np.array([acquisition.day for acquisition in acquisitions])
    relief_shifts = np.array([acquisition.relief_shift for acquisition in acquisitions])
    order = np.arange(len(acquisitions))
    years = np.abs(days - days[:, None]) / _DAYS_A_YEAR
    in_time = 2 * np.abs(years - np.rint(years)) + _YEARS_WEIGHT * np.minimum(years / _MOST_YEARS, 1)
    in_view = np.abs(relief_shifts - relief_shifts[:, None])
    in_order = np.abs(order - order[:, None])
    return (
        np.nan_to_num(in_time, nan=0.5)
        + _BASE_WEIGHT * in_view
        + _ORDER_WEIGHT * np.minimum(in_order, _MOST_ORDER)
        + overlap_penalties(overlaps.shares)
    )


def most_alike(apart: Array, scene: int, among: Collection[int], count: int) -> list[int]:
    """Return the `count` scenes `among` these that most resemble `scene`. `apart` is from `dissimilarities`."""
    overlapping = (other for other in among if np.isfinite(apart[scene, other]))
    return sorted(overlapping, key=lambda other: (apart[scene, other], other))[:count]


def _round_the_year(acquisitions: Sequence[Acquisition]) -> list[tuple[int, int]]:
    """Pair each dated scene with the next in the calendar. Spring may resemble the winter before it more than May."""
    dated = sorted((own.day % _DAYS_A_YEAR, scene) for scene, own in enumerate(acquisitions) if own.acquired)
    return list(pairwise(scene for _, scene in [*dated, *dated[:1]]))


def _of_one_campaign(acquisitions: Sequence[Acquisition]) -> list[tuple[int, int]]:
    """Pair scenes that follow each other closely. Only they may both show ground that was dug or heaped."""
    dated = sorted((own.day, scene) for scene, own in enumerate(acquisitions) if own.acquired)
    gaps = np.diff([-np.inf, *(day for day, _ in dated), np.inf])
    steps = zip(pairwise(scene for _, scene in dated), gaps, gaps[1:], gaps[2:], strict=False)
    return [pair for pair, before, gap, after in steps if _CAMPAIGN_GAPS * gap < min(before, after) < np.inf]


def _covering(overlaps: Overlaps, scene: int, partners: list[int], among: Sequence[int]) -> list[int]:
    """Return the partners, and as many further scenes as it takes to reach all of a scene's overlaps."""
    partners = list(partners)
    in_all = overlaps.covered(scene, among)
    while (covered := overlaps.covered(scene, partners)) + _WORTH_A_PAIR < in_all:
        gains = {other: overlaps.covered(scene, [*partners, other]) - covered for other in among}
        if max(gains.values()) < _WORTH_A_PAIR:
            break
        partners.append(max(gains, key=gains.__getitem__))
    return partners


def choose_pairs(
    acquisitions: Sequence[Acquisition], overlaps: Overlaps, settled: Collection[int], neighbours: int
) -> list[tuple[int, int]]:
    """Pair each scene but the `settled` ones with some that were placed before it, and that overlap it well.

    Those are the first scene, so many `neighbours` that resemble it most, and any that cover further parts of it. The
    next to be placed is always the one most like any before, so that a chain leads through the seasons and across the
    block. With more than one neighbour, that chain is also closed round the year; with one, the scenes of a campaign
    are paired. Each adjustment in `steps/` sets its `_NEIGHBOURS`.
    """
    dissimilarity = dissimilarities(acquisitions, overlaps)
    is_placed = np.isin(np.arange(len(acquisitions)), [0, *settled])
    pairs = []
    nearest = dissimilarity[is_placed].min(axis=0)
    ring = _round_the_year(acquisitions) if neighbours > 1 else _of_one_campaign(acquisitions)
    while len(waiting := np.flatnonzero(~is_placed)):
        scene = int(waiting[nearest[waiting].argmin()])
        shares = overlaps.shares[scene] * is_placed
        good = np.flatnonzero((shares > 0) & (shares >= _GOOD_OVERLAP * shares.max())).tolist()
        beside = (other for pair in ring if scene in pair for other in pair)
        alike = most_alike(dissimilarity, scene, [other for other in good if other], neighbours)
        partners = [other for other in dict.fromkeys([0, *alike, *beside]) if other in good]
        pairs += [(first, scene) for first in _covering(overlaps, scene, partners, np.flatnonzero(shares).tolist())]
        is_placed[scene] = True
        nearest = np.minimum(nearest, dissimilarity[scene])
    return pairs


def first_pairs(pairs: Sequence[tuple[int, int]], settled: Collection[int]) -> dict[int, tuple[int, int]]:
    """Return the last pair of the shortest chain to each scene that a chain of pairs joins to a settled one.

    Of two such pairs, the earlier is taken.
    """
    found: dict[int, tuple[int, int]] = {}
    reached = set(settled)
    while candidates := [pair for pair in pairs if pair[0] in reached and pair[1] not in reached]:
        for pair in candidates:
            found.setdefault(pair[1], pair)
        reached |= found.keys()
    return found


def furthest_apart(acquisitions: Sequence[Acquisition], count: int) -> list[int]:
    """Return up to `count` scenes: the first, and then each time the one whose view differs most from those chosen."""
    relief_shifts = np.array([acquisition.relief_shift for acquisition in acquisitions])
    chosen = [0]
    while len(chosen) < min(count, len(acquisitions)):
        apart = np.abs(relief_shifts[:, None] - relief_shifts[chosen]).min(axis=1)
        apart[chosen] = -1
        chosen.append(int(apart.argmax()))
    return chosen
