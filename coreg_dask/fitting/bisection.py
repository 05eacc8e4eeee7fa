"""A mesh that is dense where a field bends and sparse where it does not.

Right-angled triangles are halved until each follows the field within a tolerance. A triangle is only
halved together with the one across its long side, so the mesh has no cracks, and it is a Delaunay
triangulation of its vertices. All of it is array slicing, so a full scene takes a fraction of a second.
"""

from collections.abc import Iterator

import numpy as np

from coreg_dask.geometry import Array, Field, Mesh

_LARGEST = 32  # lattice steps along the side of an undivided square

Stencil = tuple[tuple[slice, slice], tuple[int, int], list[tuple[int, int]]]


def _stencils(half: int) -> Iterator[Stencil]:
    """Yield the nodes that halve a long side at one scale, the step to that side's ends, and those to dependent nodes.

    Squares come first, with their diagonals alternating, then sides.
    """
    quarter = half // 2
    side = 2 * half
    sides = [(half, 0), (-half, 0), (0, half), (0, -half)]
    for row, col in ((0, 0), (0, 1), (1, 0), (1, 1)):
        nodes = slice(half + row * side, None, 2 * side), slice(half + col * side, None, 2 * side)
        yield nodes, (half, half if row == col else -half), sides
    squares = [(r * quarter, c * quarter) for r in (-1, 1) for c in (-1, 1)] if quarter else []
    yield (slice(0, None, side), slice(half, None, side)), (0, half), squares
    yield (slice(half, None, side), slice(0, None, side)), (half, 0), squares


def _at(values: Array, nodes: tuple[slice, slice], step: tuple[int, int]) -> Array:
    """Return the values one `step` from each of the nodes; the rim repeats."""
    rows, cols = (
        np.clip(np.arange(n)[s] + d, 0, n - 1) for n, s, d in zip(values.shape[-2:], nodes, step, strict=True)
    )
    return values[..., rows[:, None], cols]


def _midpoints(values: Array, nodes: tuple[slice, slice], step: tuple[int, int]) -> Array:
    return (_at(values, nodes, step) + _at(values, nodes, (-step[0], -step[1]))) / 2


def _triangles(needed: Array) -> Array:
    """Return the triangles as (t, 3, 2) lattice indexes: the two ends of the long side, then the right angle."""
    corners = np.mgrid[: needed.shape[0] - 1 : _LARGEST, : needed.shape[1] - 1 : _LARGEST].reshape(2, -1).T
    halves = np.array([[[0, 0], [1, 1], [0, 1]], [[1, 1], [0, 0], [1, 0]]])
    mirrored = (corners.sum(axis=1) // _LARGEST % 2 == 1)[:, None, None, None]
    shapes = np.where(mirrored, halves * [1, -1] + [0, 1], halves)
    open_triangles = (corners[:, None, None] + _LARGEST * shapes).reshape(-1, 3, 2).astype(np.int32)
    done = []
    while len(open_triangles):
        twice_middle = open_triangles[:, 0] + open_triangles[:, 1]
        middle = twice_middle // 2
        split = needed[middle[:, 0], middle[:, 1]] & ((twice_middle[:, 0] | twice_middle[:, 1]) % 2 == 0)
        done.append(open_triangles[~split])
        start, end, apex = open_triangles[split].transpose(1, 0, 2)
        children = (apex, start, middle[split]), (end, apex, middle[split])
        open_triangles = np.concatenate([np.stack(child, axis=1) for child in children])
    return np.concatenate(done)


def triangulate(field: Field, tolerance: float) -> tuple[Mesh, Field]:
    """Return a mesh that follows the field within `tolerance` pixels, and the field that this mesh describes."""
    rows, cols = field.offsets.shape[1:]
    offsets = np.pad(field.offsets, ((0, 0), (0, (1 - rows) % _LARGEST), (0, (1 - cols) % _LARGEST)), mode="edge")
    halves = [2**level for level in range(_LARGEST.bit_length() - 1)]
    stencils = [stencil for half in reversed(halves) for stencil in _stencils(half)]
    needed = np.zeros(offsets.shape[1:], bool)
    inside = np.zeros(offsets.shape[1:], bool)
    inside[:rows, :cols] = True
    for nodes, step, dependents in reversed(stencils):
        bends = np.hypot(*(offsets[:, *nodes] - _midpoints(offsets, nodes, step))) > tolerance
        # No triangle may straddle the field's own rim, beyond which the values are only padding.
        straddles = _at(inside, nodes, step) != _at(inside, nodes, (-step[0], -step[1]))
        for_dependents = (_at(needed, nodes, dependent) for dependent in dependents)
        needed[nodes] = np.logical_or.reduce([bends & inside[nodes], straddles, *for_dependents])
    for nodes, step, _ in stencils:
        offsets[:, *nodes] = np.where(needed[nodes], offsets[:, *nodes], _midpoints(offsets, nodes, step))
    corners = _triangles(needed)
    corners = corners[inside[corners[..., 0], corners[..., 1]].all(axis=1)]
    flat = corners[..., 0] * cols + corners[..., 1]
    used = np.bincount(flat.ravel(), minlength=rows * cols) > 0
    indexes = np.stack(np.divmod(np.flatnonzero(used), cols))
    vertices = indexes * float(field.step)
    mesh = Mesh(vertices, vertices + offsets[:, *indexes], (np.cumsum(used) - 1)[flat])
    return mesh, Field(offsets[:, :rows, :cols].copy(), field.step)
