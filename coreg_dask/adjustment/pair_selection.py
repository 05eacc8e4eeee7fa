"""Which dates are matched with each other: each with the few that it resembles most, by season and by view."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from coreg_dask.geometry import Array

_DAYS_A_YEAR = 365.25
# Against half a year between the seasons: five years of change, and a ratio of base to height of one.
_YEARS_WEIGHT = 0.25
_MOST_YEARS = 5
_BASE_WEIGHT = 0.7
_ORDER_WEIGHT = 1e-3  # without dates, scenes are taken to be given in the order of time


@dataclass(frozen=True)
class Acquisition:
    """What is known of a date before its pixels are read. The angles are in degrees."""

    acquired: datetime | None = None
    incidence: float | None = None
    azimuth: float | None = None

    @property
    def day(self) -> float:
        return self.acquired.toordinal() if self.acquired else np.nan

    @property
    def relief_shift(self) -> complex:
        return complex(np.tan(np.radians(self.incidence or 0)) * np.exp(1j * np.radians(self.azimuth or 0)))


def unlikeness(acquisitions: Sequence[Acquisition]) -> Array:
    """Of every two. It is about one for summer against winter."""
    days = np.array([acquisition.day for acquisition in acquisitions])
    relief_shifts = np.array([acquisition.relief_shift for acquisition in acquisitions])
    order = np.arange(len(acquisitions))
    years = np.abs(days - days[:, None]) / _DAYS_A_YEAR
    in_time = 2 * np.abs(years - np.rint(years)) + _YEARS_WEIGHT * np.minimum(years / _MOST_YEARS, 1)
    in_view = np.abs(relief_shifts - relief_shifts[:, None])
    in_order = np.abs(order - order[:, None])
    return np.nan_to_num(in_time, nan=0.5) + _BASE_WEIGHT * in_view + _ORDER_WEIGHT * in_order


def most_alike(apart: Array, scene: int, among: Collection[int], count: int) -> list[int]:
    """`apart` is their `unlikeness`."""
    return sorted(among, key=lambda other: (apart[scene, other], other))[:count]


def _round_the_year(acquisitions: Sequence[Acquisition]) -> list[tuple[int, int]]:
    """Each dated one with the next in the calendar. Spring may resemble the winter before it more than May."""
    dated = sorted(
        (acquisition.day % _DAYS_A_YEAR, scene)
        for scene, acquisition in enumerate(acquisitions)
        if acquisition.acquired
    )
    return list(pairwise(scene for _, scene in [*dated, *dated[:1]]))


def choose_pairs(
    acquisitions: Sequence[Acquisition], settled: Collection[int], neighbours: int
) -> list[tuple[int, int]]:
    """Each date but the `settled` ones is linked to the first, and to so many `neighbours` that came before it.

    The next to come is always the one most like any before, so that a chain leads through the seasons. With more
    than one neighbour, that chain is also closed round the year.
    """
    apart = unlikeness(acquisitions)
    placed = [0, *(scene for scene in settled if scene)]
    pairs = []
    nearest = apart[placed].min(axis=0)
    ring = _round_the_year(acquisitions) if neighbours > 1 else []
    while len(placed) < len(acquisitions):
        nearest[placed] = np.inf
        scene = int(nearest.argmin())
        beside = (other for pair in ring if scene in pair for other in pair if other in placed)
        pairs += [
            (first, scene) for first in dict.fromkeys([0, *most_alike(apart, scene, placed[1:], neighbours), *beside])
        ]
        placed.append(scene)
        nearest = np.minimum(nearest, apart[scene])
    return pairs


def first_pairs(pairs: Collection[tuple[int, int]], settled: Collection[int]) -> dict[int, tuple[int, int]]:
    """For each date that a chain of links leads to from a settled one, the last link of the shortest such chain."""
    found: dict[int, tuple[int, int]] = {}
    while ways := [pair for pair in pairs if pair[0] in {*settled, *found} and pair[1] not in {*settled, *found}]:
        for pair in sorted(ways):
            found.setdefault(pair[1], pair)
    return found


def furthest_apart(acquisitions: Sequence[Acquisition], count: int) -> list[int]:
    """The first, and then in turn the one whose view differs most from all before it."""
    relief_shifts = np.array([acquisition.relief_shift for acquisition in acquisitions])
    chosen = [0]
    while len(chosen) < min(count, len(acquisitions)):
        apart = np.abs(relief_shifts[:, None] - relief_shifts[chosen]).min(axis=1)
        apart[chosen] = -1
        chosen.append(int(apart.argmax()))
    return chosen
