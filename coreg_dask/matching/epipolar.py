"""Find the epipolar direction of two orthoimages, and which way is up, from their displaced roofs and crowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from coreg_dask.geometry import Array
from coreg_dask.imaging.patches import NEIGHBOURS, patch_labels
from coreg_dask.imaging.smoothing import local_median
from coreg_dask.matching.flow import Flow

_AROUND_NODES = 40  # the side of what an object is compared with: several houses, or a large roof and its streets
_LEAST_PX = 0.7  # by which an object is displaced, beyond so many of its errors
_NOISE_ERRORS = 3.0
_ALIKE_PX = 1.0
_LEAST_NODES = 6
_LEAST_VOTES = 5.0  # a landslide gets under three
_WALL_PX = 0.7  # from node to node; windows spread a step over two
_LEAST_WALLS = 0.4  # of its rim
_FULL_VOTE_NODES = 100
_SLIDE_NODES = 15  # pieces so near each other with one offset may be a landslide, and share one vote
_NEAR_DEGREES = 15.0
_CHANCE = 2 * _NEAR_DEGREES / 180
_LEAST_SHARE = 0.35  # of the objects along one line
_LEAST_SIGMAS = 3.3  # above chance, for the best of all lines
_LEAST_COVER = 0.01  # of the clear nodes. Fewer roofs are outvoted, and drag no street.
_STATED_SIGMAS = 2.5
_SQUARE_NODES = 20  # most have some ground and some roof
_ENVELOPE = 0.05  # the quantile of a square that stands for its ground
_LEVEL_PX = 0.3
_CLEARLY_RAGGED = 1.15
_ITERATIONS = 5
_LONG_PX = 8.0  # offsets fix the line the better the longer they are, up to this


@dataclass(frozen=True, eq=False)
class Objects:
    """The patches of a flow that leave their surroundings. Offsets are complex: down, and across."""

    offsets: Array
    sizes: Array  # in nodes
    votes: Array
    clear_nodes: int

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.offsets, self.sizes, self.votes


def _has_walls(patches: Array, flow: Flow) -> Array:
    """Return for each label whether its patch ends in steps. A hill that the DEM lacks does not."""
    rims, walls = np.zeros((2, patches.max() + 1))
    for is_joined, (here, there) in zip(flow.joints(_WALL_PX), NEIGHBOURS, strict=True):
        is_rim = patches[here] != patches[there]
        for side in (here, there):
            rims += np.bincount(patches[side][is_rim], minlength=len(rims))
            walls += np.bincount(patches[side][is_rim & ~is_joined], minlength=len(rims))
    return walls > _LEAST_WALLS * rims


def displaced_objects(flow: Flow, *, is_aligned: bool) -> Objects | None:
    """Return the patches that leave the usual flow around them, or zero if the ground `is_aligned`."""
    is_known = flow.patch_sizes(flow.is_clear) >= _LEAST_NODES
    if not is_known.any():
        return None
    flow = flow.filled(is_known)[0]  # which joins the pieces of a landslide, while streets part the roofs
    departures = flow.offsets - (0 if is_aligned else local_median(flow.offsets, is_known, _AROUND_NODES))
    is_off = np.hypot(*departures) > _LEAST_PX + _NOISE_ERRORS * flow.errors
    patches = patch_labels(is_off, *flow.joints())
    labels = patches[is_off & is_known]
    sizes = np.bincount(labels, minlength=patches.max() + 1)
    layers = *departures, *flow.offsets / _ALIKE_PX, *np.indices(is_off.shape) / _SLIDE_NODES
    sums = np.array([np.bincount(labels, layer[is_off & is_known], len(sizes)) for layer in layers])
    is_object = (sizes >= _LEAST_NODES) & (np.hypot(*sums[:2]) > 0) & _has_walls(patches, flow)
    sizes = sizes[is_object]
    down, across, *likeness = sums[:, is_object] / sizes
    points = np.transpose(likeness)
    alike = KDTree(points).query_ball_point(points, 1, p=np.inf, return_length=True)
    votes = np.sqrt(np.minimum(sizes / _FULL_VOTE_NODES, 1)) / alike
    return Objects(down + 1j * across, sizes, votes, int(is_known.sum()))


def _degrees_from(line: complex, offsets: Array) -> Array:
    return np.abs(np.degrees(np.angle(np.square(offsets / line)))) / 2


def _line_of(found: Sequence[Objects], lines: Array, least_sigmas: float) -> complex | None:
    """Return the direction near the best of these `lines` in which the objects are displaced, if enough of them are."""
    offsets, sizes, votes = (np.concatenate(column) for column in zip(*(own.columns for own in found), strict=True))
    line = max(lines, key=lambda line: votes @ (_degrees_from(line, offsets) < _NEAR_DEGREES))
    is_along = _degrees_from(line, offsets) < _NEAR_DEGREES
    in_favour = votes @ is_along
    by_chance = _CHANCE * votes.sum() + least_sigmas * np.sqrt(_CHANCE * (1 - _CHANCE) * votes @ votes)
    if in_favour < max(_LEAST_VOTES, _LEAST_SHARE * votes.sum(), by_chance):
        return None
    if sizes @ is_along < _LEAST_COVER * sum(own.clear_nodes for own in found):
        return None
    doubled = votes * np.square(offsets / np.abs(offsets) * np.minimum(np.abs(offsets), _LONG_PX))
    for _ in range(_ITERATIONS):
        near = np.exp(-np.square(_degrees_from(line, offsets) / _NEAR_DEGREES))
        line = np.exp(0.5j * np.angle(near @ doubled))
    return complex(line)


def _raggedness(flow: Flow, line: Array) -> Array:
    """Return how much the least and the greatest offsets along a line differ between neighbouring squares."""
    along = np.where(flow.patch_sizes(flow.is_clear) >= _LEAST_NODES, np.tensordot(line, flow.offsets, 1), np.nan)
    along = np.pad(along, [(0, -size % _SQUARE_NODES) for size in along.shape], constant_values=np.nan)
    squares = sliding_window_view(along, (_SQUARE_NODES,) * 2)[::_SQUARE_NODES, ::_SQUARE_NODES]
    is_seen = np.isfinite(squares).mean(axis=(2, 3)) > _ENVELOPE
    envelopes = np.full((2, *is_seen.shape), np.nan)
    envelopes[:, is_seen] = np.nanquantile(squares[is_seen], [_ENVELOPE, 1 - _ENVELOPE], axis=(1, 2))
    steps = np.hstack([np.diff(envelopes, axis=axis).reshape(2, -1) for axis in (1, 2)])
    return np.nansum(np.sqrt(np.maximum(np.abs(steps), _LEVEL_PX)), axis=1)


def upward(flows: Sequence[Flow], found: Sequence[Objects], stated: Array | None) -> Array | None:
    """Return the unit vector along which height displaces a point; None unless many objects lie along one line.

    Less evidence is needed for the direction that view angles have `stated`. Its sign only breaks a tie, since
    catalogues differ on whether an azimuth points to the satellite or from it.
    """
    if not found:
        return None
    hint = 0j if stated is None else complex(*stated)
    as_stated = _line_of(found, np.array([hint]), _STATED_SIGMAS) if hint else None
    all_lines = np.exp(1j * np.radians(np.arange(0, 180, _NEAR_DEGREES / 3)))
    if (line := as_stated or _line_of(found, all_lines, _LEAST_SIGMAS)) is None:
        return None
    up = np.array([line.real, line.imag])
    lowest, highest = np.sum([_raggedness(flow, up) for flow in flows], axis=0)
    if max(lowest, highest) > _CLEARLY_RAGGED * min(lowest, highest):
        return up if lowest < highest else -up  # the ground is level, and the skyline is not
    if as_stated:
        return up * np.sign((hint / line).real)
    # Roofs of one height are level too, but they are the patches, and the ground lies around them.
    return up if sum(own.votes @ np.sign((own.offsets / line).real) for own in found) >= 0 else -up
