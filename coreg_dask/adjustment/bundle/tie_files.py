"""A link's ties on shared storage, in buckets, so that a block of the adjustment reads only its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from coreg_dask.adjustment.bundle.sharing import Prospect
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.window import Window
from coreg_dask.io.storage import locations, store
from coreg_dask.tiepoints.rays import TIE

_BUCKETS, _LEAST_SIDE = 32, 512  # along the grid; a block then reads a few rows of them, and little that it drops
_FILE = "ties"


@dataclass(frozen=True, eq=False)
class TieIndex:
    """Row-major buckets of `side` pixels; bucket i holds the ties `starts[i]:starts[i + 1]`."""

    REVISION: ClassVar[int] = 2

    side: int
    buckets: Shape
    starts: Array
    prospect: Prospect | None = None  # of a link that can match more


def write_ties(folder: str, ties: Array, shape: Shape) -> TieIndex:
    side = max(_LEAST_SIDE, -(-max(shape) // _BUCKETS))
    buckets = Window(0, 0, *shape).coarser(side).shape
    numbers = np.ravel_multi_index(tuple((ties["first"].T // side).astype(int)), buckets, mode="clip")
    order = np.argsort(numbers, kind="stable")
    store.write_bytes(locations.join(folder, _FILE), ties[order].tobytes())
    return TieIndex(side, buckets, np.searchsorted(numbers[order], np.arange(buckets[0] * buckets[1] + 1)))


@dataclass(frozen=True)
class TieFile:
    folder: str
    index: TieIndex

    def read(self, window: Window) -> Array:
        """Those that the link's first image shows in a window of the grid."""
        wanted, parts = window.coarser(self.index.side) & Window(0, 0, *self.index.buckets), []
        for row in range(wanted.top, wanted.bottom if wanted.area else 0):
            ends = self.index.starts[row * self.index.buckets[1] + np.array([wanted.left, wanted.right])] * TIE.itemsize
            if ends[1] > ends[0]:
                parts.append(store.read_bytes(locations.join(self.folder, _FILE), int(ends[0]), int(ends[1])))
        ties = np.frombuffer(b"".join(parts), TIE)
        return ties[window.holds(ties["first"].T)]
