"""How well several views agree inside a footprint, and show its outline, at each height that its roof may have.

The views are images of one level plane. A roof above that plane lies moved in each by its height times the view's lean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled
from coreg_dask.geometry.vectors import Vectors
from coreg_dask.matching.probes import Probes

_MOST_VIEWS = 5  # that a job compares at once


@dataclass(frozen=True, eq=False)
class Views:
    """Each view covers the probes at all heights that are asked for, with a pixel to spare."""

    directions: Sequence[Array]  # of each view, (row, col, 2): gradients of about unit length, and zero at nodata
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


@intrinsic
def _blend(_: Any, flat: Any, start: Any, line: Any, weights: Any, gain: Any, out: Any, at: Any) -> Any:
    """Set two values of `out` to both channels of 2 × 2 pixels under the `weights`, with one load for each row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code, (a, b, c, d) = Vectors(context, builder), cgutils.unpack_tuple(builder, values[3])
        upper = code.at(code.data(flat, values[0]), values[1])
        rows = code.plus(
            code.times(code.load(upper, 4), code.of([a, a, b, b])),
            code.times(code.load(code.at(upper, values[2]), 4), code.of([c, c, d, d])),
        )
        blend = code.times(code.folded(rows), code.of([values[4]] * 2))
        code.store(blend, code.at(code.data(out, values[5]), values[6]))
        return context.get_dummy_value()

    return types.none(flat, start, line, weights, gain, out, at), generate


@compiled
def _gather(flat: Array, width: int, offsets: Array, seen: Array, down: float, across: float, out: Array) -> None:
    """Both channels at the pixels, all moved alike, times how far they are `seen`."""
    top, left = math.floor(down), math.floor(across)
    below, beside, one = np.float32(down - top), np.float32(across - left), np.float32(1)
    weights = (one - below) * (one - beside), (one - below) * beside, below * (one - beside), below * beside
    move = 2 * (top * width + left)
    for i in range(offsets.size):
        _blend(flat, offsets[i] + move, 2 * width, weights, seen[i], out, 2 * i)  # type: ignore[call-arg]


@compiled
def _compare(
    directions: tuple[Array, ...],
    width: int,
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
    views = moves.shape[1]
    found = np.empty((views, 2 * longest), np.float32)
    for row in range(len(moves)):
        first, inside, end = spans[0, row], spans[1, row], spans[2, row]
        for view in range(views):
            own, down, across = found[view], moves[row, view, 0], moves[row, view, 1]
            _gather(directions[view], width, offsets[first:end], seen[view, first:end], down, across, own)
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
    count, width, on_rim, starts = len(views.leans), views.directions[0].shape[1], probes.on_rim, probes.starts
    spans = np.ascontiguousarray(np.stack([starts[:-1], starts[:-1] + probes.counts(on_rim), starts[1:]])[:, owners])
    moves = (heights - views.plane)[:, None, None] * views.leans - views.origin
    products, outlines = np.zeros((len(owners), count, count), np.float32), np.zeros((len(owners), count), np.float32)
    offsets, normals = 2 * (probes.pixels[0] * width + probes.pixels[1]), np.ascontiguousarray(probes.normals)
    longest = int(probes.sizes.max(initial=0))
    # A tuple of each length would be compiled anew.
    flat = tuple(views.directions[view % count].reshape(-1) for view in range(max(count, _MOST_VIEWS)))
    _compare(flat, width, moves, offsets, normals, seen.astype(np.float32), spans, longest, products, outlines)

    shared = np.zeros((len(starts) - 1, count, count), np.float32)
    for one, other in combinations_with_replacement(range(count), 2):
        shared[:, one, other] = shared[:, other, one] = probes.counts(seen[one] & seen[other])
    shared, rims = shared[owners], np.array([probes.counts(own & on_rim) for own in seen], np.float32).T[owners]
    return Likeness(products / np.maximum(shared, 1), shared, outlines / np.maximum(rims, 1), rims)
