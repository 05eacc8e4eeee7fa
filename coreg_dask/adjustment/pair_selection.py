"""Which dates are matched with each other: each with the few that it resembles most, by season and by view."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np

from coreg_dask.geometry.arrays import Array

_DAYS_A_YEAR = 365.25
# Against half a year between the seasons: five years of change, and a ratio of base to height of one.
_YEARS_WEIGHT, _MOST_YEARS, _BASE_WEIGHT = 0.25, 5, 0.7
_ORDER_WEIGHT = 1e-3  # without dates, scenes are taken to be given in the order of time


@dataclass(frozen=True)
class Look:
    """What is known of a date before its pixels are read. The angles are in degrees."""

    acquired: datetime | None = None
    incidence: float | None = None
    azimuth: float | None = None

    @property
    def day(self) -> float:
        return self.acquired.toordinal() if self.acquired else np.nan

    @property
    def lean(self) -> complex:
        return complex(np.tan(np.radians(self.incidence or 0)) * np.exp(1j * np.radians(self.azimuth or 0)))


def unlikeness(looks: Sequence[Look]) -> Array:
    """Of every two. It is about one for summer against winter."""
    days, leans, order = (
        np.array([look.day for look in looks]),
        np.array([look.lean for look in looks]),
        np.arange(len(looks)),
    )
    years = np.abs(days - days[:, None]) / _DAYS_A_YEAR
    in_time = 2 * np.abs(years - np.rint(years)) + _YEARS_WEIGHT * np.minimum(years / _MOST_YEARS, 1)
    in_view, in_order = np.abs(leans - leans[:, None]), np.abs(order - order[:, None])
    return np.nan_to_num(in_time, nan=0.5) + _BASE_WEIGHT * in_view + _ORDER_WEIGHT * in_order


def most_alike(apart: Array, date: int, among: Collection[int], count: int) -> list[int]:
    """`apart` is their `unlikeness`."""
    return sorted(among, key=lambda other: (apart[date, other], other))[:count]


def _round_the_year(looks: Sequence[Look]) -> list[tuple[int, int]]:
    """Each dated one with the next in the calendar. Spring may resemble the winter before it more than May."""
    dated = sorted((look.day % _DAYS_A_YEAR, date) for date, look in enumerate(looks) if look.acquired)
    return list(pairwise(date for _, date in [*dated, *dated[:1]]))


def choose_links(looks: Sequence[Look], settled: Collection[int], neighbours: int) -> list[tuple[int, int]]:
    """Each date but the `settled` ones is linked to the first, and to so many `neighbours` that came before it.

    The next to come is always the one most like any before, so that a chain leads through the seasons. With more
    than one neighbour, that chain is also closed round the year.
    """
    apart, placed, links = unlikeness(looks), [0, *(date for date in settled if date)], []
    nearest, ring = apart[placed].min(axis=0), _round_the_year(looks) if neighbours > 1 else []
    while len(placed) < len(looks):
        nearest[placed] = np.inf
        date = int(nearest.argmin())
        beside = (other for pair in ring if date in pair for other in pair if other in placed)
        links += [
            (first, date) for first in dict.fromkeys([0, *most_alike(apart, date, placed[1:], neighbours), *beside])
        ]
        placed.append(date)
        nearest = np.minimum(nearest, apart[date])
    return links


def first_links(links: Collection[tuple[int, int]], settled: Collection[int]) -> dict[int, tuple[int, int]]:
    """For each date that a chain of links leads to from a settled one, the last link of the shortest such chain."""
    found: dict[int, tuple[int, int]] = {}
    while ways := [link for link in links if link[0] in {*settled, *found} and link[1] not in {*settled, *found}]:
        for link in sorted(ways):
            found.setdefault(link[1], link)
    return found


def furthest_apart(looks: Sequence[Look], count: int) -> list[int]:
    """The first, and then in turn the one whose view differs most from all before it."""
    leans, chosen = np.array([look.lean for look in looks]), [0]
    while len(chosen) < min(count, len(looks)):
        apart = np.abs(leans[:, None] - leans[chosen]).min(axis=1)
        apart[chosen] = -1
        chosen.append(int(apart.argmax()))
    return chosen
