"""The motions of a network that its links cannot see: all dates together, and each along its lean as the ground rises.

Only the priors and the control hold them. Conjugate gradients that take the dates one by one need the more steps for
them the more dates there are, so they are solved for apart, as a coarse space.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from coreg_dask.fitting.lattices import bilinear
from coreg_dask.fitting.pointing import KNOT_ROWS, Linked, Pointing, patch_places
from coreg_dask.geometry.arrays import Array, Positions

_NODES = 8  # along a side of the remainder. Finer ripples are stiff enough by their prior: twenty save few more steps.


def _leans(links: Sequence[Linked], dates: int) -> Array:
    """(date, 2) pixels per metre, but for a part that all share."""
    ends, parallaxes = np.zeros((len(links), dates)), np.zeros((len(links), 2))
    for row, link in enumerate(links):
        if link.first is not None:
            ends[row, [link.first, link.second]] = -1, 1
            on_ground = link.patches.parallax.any(axis=0).sum()  # the others have none
            parallaxes[row] = link.patches.parallax.sum(axis=1) / max(on_ground, 1)
    return np.asarray(np.linalg.lstsq(ends, parallaxes, rcond=None)[0])


def _with_ones(raw: Positions) -> Array:
    return np.vstack([raw, np.ones(raw.shape[1])])


def _to_patches(links: Sequence[Linked], date: int) -> Array:
    """The (2, 3) affine map from a date's raw positions to `patch_places`."""
    raw, places = [np.empty((2, 0))], [np.empty((2, 0))]
    for link in (link for link in links if date in (link.first, link.second)):
        raw.append(link.patches.first if date == link.first else link.patches.second)
        places.append(patch_places(link.patches.number))
    return np.asarray(np.linalg.lstsq(_with_ones(np.hstack(raw)).T, np.hstack(places).T, rcond=None)[0].T)


def common_motions(
    links: Sequence[Linked], pointings: Sequence[Pointing], free: Collection[int], numbers: Array
) -> sparse.csr_array:
    """(unknown, motion). The unknowns are each free date's values, both axes in turn, and the heights of `numbers`.

    Each strip of patches and each node of a coarse lattice moves down, across and up. Each affine term moves alone.
    """
    places, leans = patch_places(numbers), _leans(links, len(pointings))
    corner, extent = places.min(axis=1, keepdims=True), np.maximum(np.ptp(places, axis=1, keepdims=True), 1)

    def on_strips(at: Positions) -> sparse.csr_array:
        return bilinear(at - corner, (int(extent[0, 0]) + 1, 1))

    def on_nodes(at: Positions) -> sparse.csr_array:
        return bilinear((at - corner) / extent * (_NODES - 1), (_NODES, _NODES))

    shared, own = [], []
    for date in free:
        pointing, to_patches = pointings[date], _to_patches(links, date)
        rows, shape = np.arange(pointing.jitter.shape[1]) * KNOT_ROWS, pointing.remainder.shape[1:]
        knots = np.stack([rows, np.full(len(rows), pointing.raw_shape[1] / 2)])
        nodes = np.indices(shape).reshape(2, -1) * (pointing.raw_shape / np.subtract(shape, 1))[:, None]
        parts = on_strips(to_patches @ _with_ones(knots)), on_nodes(to_patches @ _with_ones(nodes))
        values = sparse.block_diag([sparse.csr_array((pointing.affine.shape[1], 0)), *parts])
        shared.append(sparse.kron(values, np.column_stack([np.eye(2), -leans[date]]), format="csr"))
        own.append(sparse.eye_array(pointing.values.size, pointing.affine.size))
    shared.append(sparse.kron(sparse.hstack([on_strips(places), on_nodes(places)]), [[0, 0, 1]], format="csr"))
    own.append(sparse.csr_array(_with_ones((places - corner) / extent).T))  # the heights tilt against the affine terms
    return sparse.csr_array(sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)], format="csr"))
