"""How well several views agree inside a footprint, and show its outline, at each height that its roof may have.

The views are images of one level plane. A roof above that plane lies moved in each by its height times the view's lean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from coreg_dask.geometry.arrays import Array, Single
from coreg_dask.geometry.jit import compiled_in_place
from coreg_dask.matching.directions import UNIT_LENGTH
from coreg_dask.surface.probes import Probes

_MOST_VIEWS = 5  # that a job compares at once
_WHOLE_VECTORS = 64  # values; a loop over a multiple of so many has no slow remainder
_NO_MOVE = 2**62


@dataclass(frozen=True, eq=False)
class Views:
    """Each view covers the probes at all heights that are asked for, with a pixel to spare."""

    directions: Sequence[Array]  # of each view, as `directions` gives them
    origin: Array  # on the grid
    leans: Array  # (view, 2) pixels a metre
    plane: float  # its height
    has_pixels: Sequence[Array | None]  # of each view; None if it has no nodata

    def covers(self, pixels: Array, heights: Array) -> Array:
        """(view, n): which of the grid's (2, n) pixels lie in each scene at these heights."""
        covered = np.ones((len(self.leans), len(heights)), bool)
        for own, lean, out in zip(self.has_pixels, self.leans, covered, strict=True):
            if own is not None:
                out[:] = own[*np.rint(pixels - self.origin[:, None] + np.outer(lean, heights - self.plane)).astype(int)]
        return covered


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


@compiled_in_place
def _gather(pixels: Array, offsets: Array, move: int, out: Array) -> None:
    """Each pixel's two channels are taken as one 32-bit value."""
    for i in range(offsets.size):
        out[i] = pixels[np.uintp(offsets[i] + move)]


@compiled_in_place
def _blend(corners: Array, weights: Array, seen: Array, count: int, out: Array) -> None:
    a, b, c, d = corners[0], corners[1], corners[2], corners[3]
    of_a, of_b, of_c, of_d = weights[0], weights[1], weights[2], weights[3]
    for i in range(count):
        blend = of_a * np.float32(a[i]) + of_b * np.float32(b[i]) + of_c * np.float32(c[i]) + of_d * np.float32(d[i])
        out[i] = blend * seen[i]


@compiled_in_place
def _in_pairs(values: Array, gain: Single, out: Array) -> None:
    """Each for both channels, and zero beyond them."""
    out[2 * values.size :] = 0
    for i in range(values.size):
        out[2 * i] = out[2 * i + 1] = gain * np.float32(values[i])


@compiled_in_place
def _outline(found: Array, downs: Array, acrosses: Array) -> Single:
    total = np.float32(0)
    for i in range(downs.size):
        y, x = found[2 * i], found[2 * i + 1]
        total += (y * downs[i] + x * acrosses[i]) ** 2 - (x * downs[i] - y * acrosses[i]) ** 2
    return total


@compiled_in_place
def _compare(
    directions: tuple[Array, ...],
    width: int,
    moves: Array,
    offsets: Array,
    normals: Array,
    seen: Array,
    spans: Array,
    work: tuple[Array, ...],
    products: Array,
    outlines: Array,
) -> None:
    """Sums. `moves` is (row, view, 2). `spans` has each row's first probe, its first inside the rim, and its end.

    From one height to the next, a probe mostly stays between the same four pixels, so these are kept. Each has its
    place by whether its row and its column are odd, and so two of them stay when the probe moves on by one.
    """
    views, (found, gains, kept, corners, kept_moves, weights) = moves.shape[1], work
    for row in range(len(moves)):
        first, inside, end = spans[0, row], spans[1, row], spans[2, row]
        count = -(-2 * (end - first) // _WHOLE_VECTORS) * _WHOLE_VECTORS
        if row == 0 or first != spans[0, row - 1] or end != spans[2, row - 1]:
            kept_moves[:] = _NO_MOVE
            for view in range(views):
                _in_pairs(seen[view, first:end], np.float32(1 / UNIT_LENGTH), gains[view])
        for view in range(views):
            down, across = moves[row, view, 0], moves[row, view, 1]
            for y in range(math.floor(down), math.floor(down) + 2):
                for x in range(math.floor(across), math.floor(across) + 2):
                    place = 2 * (y & 1) + (x & 1)
                    weights[place] = (1 - abs(down - y)) * (1 - abs(across - x))
                    if kept_moves[view, place] != y * width + x:
                        kept_moves[view, place] = y * width + x
                        _gather(directions[view], offsets[first:end], y * width + x, kept[view, place])
            own = found[view]
            _blend(corners[view], weights, gains[view], count, own)
            outlines[row, view] = _outline(own, normals[0, first:inside], normals[1, first:inside])
            for earlier in range(view):
                total, other = np.float32(0), found[earlier]
                for i in range(count):
                    total += own[i] * other[i]
                products[row, view, earlier] = products[row, earlier, view] = total


def _work_arrays(views: int, most_probes: int) -> tuple[Array, ...]:
    room = most_probes + _WHOLE_VECTORS
    (found, gains), kept = np.empty((2, views, 2 * room), np.float32), np.zeros((views, 4, room), np.int32)
    return found, gains, kept, kept.view(np.int16), np.empty((views, 4), np.int64), np.empty(4, np.float32)


def likeness(views: Views, probes: Probes, seen: Array, owners: Array, heights: Array) -> Likeness:
    """Of the footprints `owners`, each at its one of `heights`. Only the (view, probe) that are `seen` count."""
    count, width, on_rim, starts = len(views.leans), views.directions[0].shape[1], probes.on_rim, probes.starts
    spans = np.ascontiguousarray(np.stack([starts[:-1], starts[:-1] + probes.counts(on_rim), starts[1:]])[:, owners])
    moves = (heights - views.plane)[:, None, None] * views.leans - views.origin
    products, outlines = np.zeros((len(owners), count, count), np.float32), np.zeros((len(owners), count), np.float32)
    offsets, normals = probes.pixels[0] * width + probes.pixels[1], np.ascontiguousarray(probes.normals)
    work = _work_arrays(count, int(probes.sizes.max(initial=0)))
    # A tuple of each length would be compiled anew.
    flat = tuple(views.directions[view % count].view(np.int32).reshape(-1) for view in range(max(count, _MOST_VIEWS)))
    _compare(flat, width, moves, offsets, normals, np.ascontiguousarray(seen), spans, work, products, outlines)

    shared = np.zeros((len(starts) - 1, count, count), np.float32)
    for one, other in combinations_with_replacement(range(count), 2):
        shared[:, one, other] = shared[:, other, one] = probes.counts(seen[one] & seen[other])
    shared, rims = shared[owners], np.array([probes.counts(own & on_rim) for own in seen], np.float32).T[owners]
    return Likeness(products / np.maximum(shared, 1), shared, outlines / np.maximum(rims, 1), rims)
