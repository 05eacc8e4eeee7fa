"""Pair selection: each scene is matched with the few that it resembles most in season and acquisition geometry."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from coreg_dask.geometry import Array

_DAYS_A_YEAR = 365.25
# Half a year between the seasons counts as 1. These weigh five years of change, and a base-to-height ratio of one.
_YEARS_WEIGHT = 0.25
_MOST_YEARS = 5
_BASE_WEIGHT = 0.7
_ORDER_WEIGHT = 1e-3  # without dates, scenes are taken to be given in the order of time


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


def dissimilarities(acquisitions: Sequence[Acquisition]) -> Array:
    """Return the (scene, scene) matrix of dissimilarity, which is about one for summer against winter."""
    days = np.array([acquisition.day for acquisition in acquisitions])
    relief_shifts = np.array([acquisition.relief_shift for acquisition in acquisitions])
    order = np.arange(len(acquisitions))
    years = np.abs(days - days[:, None]) / _DAYS_A_YEAR
    in_time = 2 * np.abs(years - np.rint(years)) + _YEARS_WEIGHT * np.minimum(years / _MOST_YEARS, 1)
    in_view = np.abs(relief_shifts - relief_shifts[:, None])
    in_order = np.abs(order - order[:, None])
    return np.nan_to_num(in_time, nan=0.5) + _BASE_WEIGHT * in_view + _ORDER_WEIGHT * in_order


def most_alike(apart: Array, scene: int, among: Collection[int], count: int) -> list[int]:
    """Return the `count` scenes `among` these that most resemble `scene`. `apart` is from `dissimilarities`."""
    return sorted(among, key=lambda other: (apart[scene, other], other))[:count]


def _round_the_year(acquisitions: Sequence[Acquisition]) -> list[tuple[int, int]]:
    """Pair each dated scene with the next in the calendar. Spring may resemble the winter before it more than May."""
    dated = sorted((own.day % _DAYS_A_YEAR, scene) for scene, own in enumerate(acquisitions) if own.acquired)
    return list(pairwise(scene for _, scene in [*dated, *dated[:1]]))


def choose_pairs(
    acquisitions: Sequence[Acquisition], settled: Collection[int], neighbours: int
) -> list[tuple[int, int]]:
    """Pair each scene but the `settled` ones with the first, and with so many `neighbours` that were placed before it.

    The next to be placed is always the one most like any before, so that a chain leads through the seasons. With more
    than one neighbour, that chain is also closed round the year. Each adjustment in `steps/` sets its `_NEIGHBOURS`.
    """
    dissimilarity = dissimilarities(acquisitions)
    placed = [0, *(scene for scene in settled if scene)]
    pairs = []
    nearest = dissimilarity[placed].min(axis=0)
    ring = _round_the_year(acquisitions) if neighbours > 1 else []
    while len(placed) < len(acquisitions):
        nearest[placed] = np.inf
        scene = int(nearest.argmin())
        beside = (other for pair in ring if scene in pair for other in pair if other in placed)
        partners = dict.fromkeys([0, *most_alike(dissimilarity, scene, placed[1:], neighbours), *beside])
        pairs += [(first, scene) for first in partners]
        placed.append(scene)
        nearest = np.minimum(nearest, dissimilarity[scene])
    return pairs


def first_pairs(pairs: Collection[tuple[int, int]], settled: Collection[int]) -> dict[int, tuple[int, int]]:
    """Return the last pair of the shortest chain to each scene that a chain of pairs joins to a settled one."""
    found: dict[int, tuple[int, int]] = {}
    while candidates := [pair for pair in pairs if pair[0] in {*settled, *found} and pair[1] not in {*settled, *found}]:
        for pair in sorted(candidates):
            found.setdefault(pair[1], pair)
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
