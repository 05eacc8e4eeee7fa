"""The pixels of each footprint at which views of it are compared."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array, Polygons, Window, compiled
from coreg_dask.imaging.scanlines import runs

# Probes of one footprint at most; more add nothing to a flat roof.
_MOST_INSIDE = 300
_MOST_ON_RIM = 150
_USUAL_VIEWS = 3  # more views share those among them, since each adds several pairs


@compiled
def _is_kept(rank: int, count: int, most: int) -> bool:
    """Return whether to keep this one of `count`, so that about `most` stay. The golden ratio avoids a pattern."""
    turns = rank * 0.6180339887
    return (turns - math.floor(turns)) * count < most


@compiled
def _rim(edges: Array, pieces: Array, corners: Array) -> Array:
    """Return the (3, n) row, column and edge of the middle of each piece of an edge that lies between the `corners`."""
    found = np.empty((3, pieces.sum()), np.int64)
    count = 0
    for edge in range(len(edges)):
        for piece in range(pieces[edge]):
            along = (piece + 0.5) / pieces[edge]
            row = np.rint(edges[edge, 0, 0] + (edges[edge, 1, 0] - edges[edge, 0, 0]) * along)
            col = np.rint(edges[edge, 0, 1] + (edges[edge, 1, 1] - edges[edge, 0, 1]) * along)
            if corners[0] <= row < corners[2] and corners[1] <= col < corners[3]:
                found[0, count] = row
                found[1, count] = col
                found[2, count] = edge
                count += 1
    return found[:, :count]


@compiled
def _thin(stretches: Array, firsts: Array, most: Array, found: Array, starts: Array) -> None:
    """Fill in the (3, n) row, column and edge of the probes, and where each part of each footprint `starts`.

    The stretches are (row, first column, column after the last, edge). Part i has those from `firsts[i]` on.
    """
    for part in range(len(most)):
        count = 0
        rank = 0
        at = starts[part]
        for stretch in range(firsts[part], firsts[part + 1]):
            count += stretches[2, stretch] - stretches[1, stretch]
        for stretch in range(firsts[part], firsts[part + 1]):
            for col in range(stretches[1, stretch], stretches[2, stretch]):
                if _is_kept(rank, count, most[part]):
                    found[0, at] = stretches[0, stretch]
                    found[1, at] = col
                    found[2, at] = stretches[3, stretch]
                    at += 1
                rank += 1
        starts[part + 1] = at


@dataclass(frozen=True, eq=False)
class Probes:
    """Pixels of each footprint, one footprint after another: first on its rim, then inside."""

    owners: Array
    pixels: Array  # (2, n) on the grid
    normals: Array  # (2, n) of the rim, and zero inside
    on_rim: Array
    starts: Array  # footprint i has the probes `starts[i]:starts[i + 1]`

    @classmethod
    def of(cls, footprints: Polygons, window: Window, views: int = _USUAL_VIEWS) -> Probes:
        """Return the footprints' probes within the window, thinned for comparing so many `views`."""
        along = footprints.edges[:, 1] - footprints.edges[:, 0]
        lengths = np.hypot(*along.T)
        inside = len(along)  # the inside counts as one more edge, without a normal
        normals = np.pad((along / np.maximum(lengths, 1e-12)[:, None]).T[::-1] * [[1], [-1]], ((0, 0), (0, 1)))
        pieces = np.ceil(np.minimum(lengths, max(window.shape))).astype(np.int64)
        corners = np.array([window.top, window.left, window.bottom, window.right], float)
        rim_rows, rim_cols, edges = _rim(np.ascontiguousarray(footprints.edges, float), pieces, corners)
        of_run, rows, lefts, rights = runs(footprints, window) + np.c_[[0, window.top, window.left, window.left]]

        # Each footprint has two parts: its rim, and its inside.
        parts = np.append(2 * footprints.owners[edges], 2 * of_run + 1)
        most = [count * _USUAL_VIEWS // max(views, _USUAL_VIEWS) for count in (_MOST_ON_RIM, _MOST_INSIDE)]
        on_rims = [rim_rows, rim_cols, rim_cols + 1, edges]
        within = [rows, lefts, rights, np.full(len(rows), inside)]
        order = np.argsort(parts, kind="stable")
        most_of_parts = np.tile(most, len(footprints))
        stretches = np.take(np.hstack([on_rims, within]), order, axis=1)
        firsts = np.searchsorted(parts[order], np.arange(len(most_of_parts) + 1))
        room = len(edges) + int((rights - lefts).sum())
        found = np.empty((3, room), np.int64)
        starts = np.zeros(len(firsts), np.int64)
        _thin(stretches, firsts, most_of_parts, found, starts)
        pixels = found[:2, : starts[-1]].copy()
        edges = found[2, : starts[-1]]
        starts = starts[::2]
        owners = np.repeat(np.arange(len(footprints)), np.diff(starts))
        return cls(owners, pixels, np.take(normals.astype(np.float32), edges, axis=1), edges < inside, starts)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def counts(self, chosen: Array) -> Array:
        """Return how many of each footprint's probes are `chosen`."""
        counts = np.empty(len(self.starts) - 1, np.int32)
        _count(np.ascontiguousarray(chosen), np.ascontiguousarray(self.starts), counts)
        return counts


@compiled
def _count(chosen: Array, starts: Array, counts: Array) -> None:
    for owner in range(counts.size):
        count = np.int32(0)
        for probe in range(np.uintp(starts[owner]), np.uintp(starts[owner + 1])):
            count = np.int32(count + chosen[probe])
        counts[owner] = count
