"""How well several views agree inside a footprint, and show its outline, at each height that its roof may have.

The views are images of one level plane. A roof above that plane lies moved in each by its height times the view's lean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.outlines import subdivide
from coreg_dask.geometry.polygons import Polygons
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.scanlines import runs

_MOST_INSIDE, _MOST_ON_RIM = 300, 150  # pixels of a footprint that are compared; more add nothing to a flat roof


def _ranks(counts: Array) -> Array:
    """From zero to each count, one after another."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _thinned(owners: Array, most: int) -> Array:
    """Which to keep, for at most so many of each owner. The golden ratio spreads them without a pattern."""
    counts = np.bincount(owners)
    turns = _ranks(counts) * 0.6180339887
    return np.asarray((turns - np.floor(turns)) * np.repeat(counts, counts) < most)


@dataclass(frozen=True, eq=False)
class Probes:
    """Pixels of each footprint, one footprint after another: first on its rim, then inside."""

    owners: Array
    pixels: Array  # (2, n) on the grid
    normals: Array  # (2, n) of the rim, and zero inside
    on_rim: Array
    starts: Array  # footprint i has the probes `starts[i]:starts[i + 1]`

    @classmethod
    def of(cls, footprints: Polygons, window: Window) -> Probes:
        """Only within the window."""
        along = footprints.edges[:, 1] - footprints.edges[:, 0]
        lengths = np.hypot(*along.T)
        pieces, edges = subdivide(footprints.edges, np.ceil(np.minimum(lengths, max(window.shape))).astype(int))
        on_rim, normals = (
            np.rint(pieces.mean(axis=1)).astype(int).T,
            (along[edges] / lengths[edges, None]).T[::-1] * [[1], [-1]],
        )
        rim = np.flatnonzero(window.holds(on_rim))
        rim = rim[_thinned(footprints.owners[edges[rim]], _MOST_ON_RIM)]

        of_run, rows, starts, stops = runs(footprints, window)
        run = np.repeat(np.arange(len(rows)), stops - starts)
        inside = np.stack([rows[run], starts[run] + _ranks(stops - starts)])
        kept = _thinned(of_run[run], _MOST_INSIDE)

        owners = np.append(footprints.owners[edges[rim]], of_run[run[kept]])
        pixels = np.hstack([on_rim[:, rim], inside[:, kept] + window.origin[:, None]])
        normals, order = np.pad(normals[:, rim], ((0, 0), (0, kept.sum()))), np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(len(footprints) + 1))
        return cls(owners[order], pixels[:, order], normals[:, order].astype(np.float32), order < len(rim), starts)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def counts(self, chosen: Array) -> Array:
        """Of each footprint's probes."""
        return np.diff(np.append(0, np.cumsum(chosen, dtype=np.int32))[self.starts])


@dataclass(frozen=True, eq=False)
class Views:
    """Each view covers the probes at all heights that are asked for, with a pixel to spare."""

    directions: Array  # (view, row, col, 2): gradients of about unit length, and zero at nodata
    origin: Array  # on the grid
    leans: Array  # (view, 2) pixels a metre
    plane: float  # its height
    has_pixels: Array  # (view, row, col)

    def covers(self, pixels: Array, heights: Array) -> Array:
        """(view, n): which of the grid's (2, n) pixels lie in each scene at these heights."""
        moved = (np.rint(pixels - self.origin[:, None] + np.outer(lean, heights - self.plane)) for lean in self.leans)
        return np.array([own[*at.astype(int)] for own, at in zip(self.has_pixels, moved, strict=True)])


@dataclass(frozen=True, eq=False)
class Likeness:
    """Of footprints at some heights. The first axis counts those, and the others the views.

    A pair's `agreement` is the mean product of their gradients. A view's `outline` is by how much its gradients on the
    rim run across that rather than along. Both are near zero by chance, and near one at best.
    """

    agreement: Array
    shared: Array  # how many probes both of a pair see
    outline: Array
    on_rim: Array  # how many probes of the rim a view sees


@compiled
def _gather(flat: Array, width: int, offsets: Array, seen: Array, down: float, across: float, out: Array) -> None:
    """Both channels at the pixels, all moved alike; zero at those that are not `seen`."""
    top, left = math.floor(down), math.floor(across)
    below, beside, one = np.float32(down - top), np.float32(across - left), np.float32(1)
    a, b, c, d = (one - below) * (one - beside), (one - below) * beside, below * (one - beside), below * beside
    move, line, two = 2 * (top * width + left), np.uintp(2 * width), np.uintp(2)
    for i in range(offsets.size):
        for channel in range(2):
            at = np.uintp(offsets[i] + move + channel)
            value = a * flat[at] + b * flat[at + two] + c * flat[at + line] + d * flat[at + line + two]
            out[np.uintp(2 * i + channel)] = value * np.float32(seen[i])


@compiled
def _compare(
    directions: Array,
    moves: Array,
    offsets: Array,
    normals: Array,
    seen: Array,
    spans: Array,
    longest: int,
    products: Array,
    outlines: Array,
) -> None:
    """Sums. `moves` is (row, view, 2). `spans` has each row's first probe, its first inside the rim, and its end."""
    views, width = directions.shape[0], directions.shape[2]
    flat, found = directions.reshape(views, -1), np.empty((views, 2 * longest), np.float32)
    for row in range(len(moves)):
        first, inside, end = spans[0, row], spans[1, row], spans[2, row]
        for view in range(views):
            own, down, across = found[view], moves[row, view, 0], moves[row, view, 1]
            _gather(flat[view], width, offsets[first:end], seen[view, first:end], down, across, own)
            total, downs, acrosses = np.float32(0), normals[0, first:inside], normals[1, first:inside]
            for i in range(inside - first):
                y, x = own[np.uintp(2 * i)], own[np.uintp(2 * i + 1)]
                total += (y * downs[i] + x * acrosses[i]) ** 2 - (x * downs[i] - y * acrosses[i]) ** 2
            outlines[row, view] = total
            for earlier in range(view):
                total, other = np.float32(0), found[earlier]
                for i in range(2 * (end - first)):
                    total += own[i] * other[i]
                products[row, view, earlier] = products[row, earlier, view] = total


def likeness(views: Views, probes: Probes, seen: Array, owners: Array, heights: Array) -> Likeness:
    """Of the footprints `owners`, each at its one of `heights`. Only the (view, probe) that are `seen` count."""
    count, width, on_rim, starts = len(views.leans), views.directions.shape[2], probes.on_rim, probes.starts
    spans = np.ascontiguousarray(np.stack([starts[:-1], starts[:-1] + probes.counts(on_rim), starts[1:]])[:, owners])
    moves = (heights - views.plane)[:, None, None] * views.leans - views.origin
    products, outlines = np.zeros((len(owners), count, count), np.float32), np.zeros((len(owners), count), np.float32)
    offsets, normals = 2 * (probes.pixels[0] * width + probes.pixels[1]), np.ascontiguousarray(probes.normals)
    longest = int(probes.sizes.max(initial=0))
    _compare(views.directions, moves, offsets, normals, np.ascontiguousarray(seen), spans, longest, products, outlines)

    shared = np.zeros((len(starts) - 1, count, count), np.float32)
    for one, other in combinations_with_replacement(range(count), 2):
        shared[:, one, other] = shared[:, other, one] = probes.counts(seen[one] & seen[other])
    shared, rims = shared[owners], np.array([probes.counts(own & on_rim) for own in seen], np.float32).T[owners]
    return Likeness(products / np.maximum(shared, 1), shared, outlines / np.maximum(rims, 1), rims)
