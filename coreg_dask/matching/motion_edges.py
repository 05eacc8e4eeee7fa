"""The sharp edges of a flow, and the motion that they enclose.

Misalignment is smooth, so a step in the flow is motion. The steps alone are integrated to a field, which is level
between them. What is left of the flow is smooth, and may be corrected.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from coreg_dask.geometry import Array, Shape, interpolate, tensors
from coreg_dask.imaging.smoothing import gaussian, smooth_through
from coreg_dask.matching.flow import Flow

LEAST_MOTION_PX = 1.5  # shadows and crops feign a pixel between any two dates
# An edge is probed at so many nodes to either side. It has made most of its step at the first, and no more after the
# second. A wave of 100 px or more fails one of the two.
_PROBES = (1.5, 3.5, 6.0)
_LEAST_CONCENTRATION = 0.6
_MOST_BEYOND = 0.3
# From a sharp edge to the nearest match. In a wider gap, a slope would look the same, but no slope is very steep.
_GAP_NODES = (2.5, 6.0)
_GAP_NODES_A_PIXEL = 0.6
_LEAST_PATCH_NODES = 80  # rows of cars or crops match falsely over fewer
_LEAST_EDGE_NODES = 14  # the rim of a house is shorter
_LEAST_SHARP_SHARE = 0.3  # of an edge, once it has been followed through its gaps
_LEAST_LIKENESS = 0.8  # the squared cosine between the steps along one edge
_WIDTH_NODES = 3  # to either side, over which a step is spread
_STRAIN_NODES = 4.0
_ROOF_SLIP = 0.15  # of a roof's displacement, by which it may seem to leave the epipolar line


@dataclass(frozen=True, eq=False)
class Steps:
    """By how much the flow steps from some nodes to their next ones, down and across."""

    nodes: Array  # (2, n)
    steps: Array  # (down or across, 2, n)
    sizes: Array  # of the whole step that each is a part of

    def __getitem__(self, chosen: Array) -> Steps:
        return Steps(*(column[..., chosen] for column in vars(self).values()))

    @classmethod
    def join(cls, parts: Sequence[Steps]) -> Steps:
        empty = cls(np.empty((2, 0), int), np.empty((2, 2, 0)), np.empty(0))
        columns = zip(*(vars(part).values() for part in (empty, *parts)), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


def _ridges(values: Array) -> tuple[Array, Array]:
    """Return the (2, n) nodes at which a field is steeper than to either side, and the directions across them."""
    slopes = np.array([np.gradient(gaussian(layer, 0.8)) for layer in values])
    down, across = slopes.swapaxes(0, 1)
    angle = np.arctan2(2 * (down * across).sum(axis=0), (down**2 - across**2).sum(axis=0)) / 2
    steepness = np.sqrt(np.square(slopes).sum(axis=(0, 1)))
    nodes = np.array(np.nonzero(steepness > LEAST_MOTION_PX / 4 / _PROBES[1]))
    normals = np.stack([np.cos(angle[*nodes]), np.sin(angle[*nodes])])
    is_ridge = steepness[*nodes] >= np.maximum(*(interpolate(steepness, nodes + side * normals) for side in (1, -1)))
    return nodes[:, is_ridge], normals[:, is_ridge]


def _connected(shape: Shape, nodes: Array) -> Array:
    """Label the lines that these nodes form, across gaps of a node."""
    marked = np.zeros(shape, bool)
    marked[*nodes] = True
    return ndimage.label(ndimage.maximum_filter(marked, 2), np.ones((3, 3)))[0][*nodes]


def _edges(flow: Flow, gaps: Array, unexplained: Array, up: Array | None) -> list[tuple[Array, Array]]:
    """Return the nodes of each sharp edge, and its typical step. `unexplained` projects out what a roof explains."""
    offsets = flow.offsets
    nodes, normals = _ridges(np.tensordot(unexplained, offsets, 1).astype(np.float32))
    probed = [interpolate(offsets, nodes + k * normals) - interpolate(offsets, nodes - k * normals) for k in _PROBES]
    near, steps, far = (unexplained @ step for step in probed)
    sizes = np.hypot(*steps)
    noise = np.hypot(*(interpolate(flow.errors, nodes + side * _PROBES[1] * normals) for side in (1, -1)))
    is_sharp = sizes - noise > LEAST_MOTION_PX + (0 if up is None else _ROOF_SLIP * np.abs(up @ probed[1]))
    is_sharp &= (near * steps).sum(axis=0) > _LEAST_CONCENTRATION * sizes**2
    is_sharp &= np.hypot(*(far - steps)) < _MOST_BEYOND * sizes
    is_sharp &= gaps[*nodes] <= np.clip(sizes * _GAP_NODES_A_PIXEL, *_GAP_NODES)
    lines = np.zeros(len(sizes), int)
    lines[is_sharp] = _connected(gaps.shape, nodes[:, is_sharp])
    edges = []
    for line in np.flatnonzero(np.bincount(lines[is_sharp]) >= _LEAST_EDGE_NODES):
        own = lines == line
        mean = np.mean([steps[0, own] ** 2, steps[0, own] * steps[1, own], steps[1, own] ** 2], axis=1)
        is_like = tensors.quadratic(mean, steps) > _LEAST_LIKENESS * tensors.trace(mean) * sizes**2
        is_like &= sizes > np.median(sizes[own]) / 2
        own &= is_like
        followed = np.zeros(len(sizes), int)
        followed[is_like] = _connected(gaps.shape, nodes[:, is_like])
        edge = np.isin(followed, followed[own])
        if own.sum() >= _LEAST_EDGE_NODES and is_sharp[edge].mean() >= _LEAST_SHARP_SHARE:
            sides = np.sign(steps[:, own].T @ steps[:, own][:, 0])
            edges.append((nodes[:, edge], np.median(probed[1][:, own] * sides, axis=1)))
    return edges


def sharp_steps(flow: Flow, up: Array | None) -> Steps:
    """Return the steps along a flow's sharp edges. With an epipolar direction `up`, only those across it are seen."""
    is_known = flow.patch_sizes(flow.is_broad(flow.is_clear)) >= _LEAST_PATCH_NODES
    if not is_known.any() or min(flow.errors.shape) < 2 * _PROBES[-1]:
        return Steps.join([])
    filled, gaps = flow.filled(is_known)
    filled = replace(filled, offsets=ndimage.median_filter(filled.offsets, (1, 3, 3)))
    unexplained = np.eye(2) if up is None else np.eye(2) - np.outer(up, up)
    edges = _edges(filled, gaps, unexplained, up)
    if not edges:
        return Steps.join([])
    owners = np.full(gaps.shape, -1)
    for number, (nodes, _) in enumerate(edges):
        owners[*nodes] = number
    distances, nearest = ndimage.distance_transform_edt(owners < 0, return_indices=True)
    nodes = np.array(np.nonzero(distances <= _WIDTH_NODES))
    is_aside = (distances > _WIDTH_NODES) & (gaps == 0)
    values = np.tensordot(unexplained, filled.offsets, 1)
    steps = np.array([np.diff(values, axis=axis, append=np.take(values, [-1], axis)) for axis in (1, 2)])
    strain = [[smooth_through(layer, is_aside, _STRAIN_NODES) for layer in axis] for axis in steps]
    steps = (steps - strain)[..., *nodes]
    typical = np.transpose([step for _, step in edges])[:, owners[*nearest[:, *nodes]]]
    if up is not None:  # along that direction, an edge's typical step tells more than the flow among roofs
        seen = unexplained @ typical
        steps = (steps * seen).sum(axis=1, keepdims=True) / np.square(seen).sum(axis=0) * typical
    return Steps(nodes, steps, np.hypot(*typical))


def integrated(steps: Steps, shape: Shape, factor: int) -> Array:
    """Return the (2, ...) field with these steps and no others, on a lattice of `shape` that is `factor` times coarser.

    That is Poisson's equation, which a cosine transform solves. The field is zero where most of it lies level.
    """
    sources = np.zeros((2, *shape))
    for axis, own in enumerate(steps.steps):
        starts = steps.nodes // factor
        starts[axis] = (steps.nodes[axis] - factor // 2 + (factor > 1)) // factor
        is_inside = (starts[axis] >= 0) & (starts[axis] < shape[axis] - 1)
        for ahead, sign in ((0, -1), (1, 1)):
            ends = starts[:, is_inside] + ahead * np.eye(2, dtype=int)[:, [axis]]
            np.add.at(sources.transpose(1, 2, 0), tuple(ends), sign * own[:, is_inside].T / factor)
    laplacian = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in shape))
    laplacian[0, 0] = np.inf
    field = fft.idctn(fft.dctn(sources, axes=(1, 2)) / laplacian, axes=(1, 2))
    return (field - np.median(field, axis=(1, 2), keepdims=True)).astype(np.float32)
