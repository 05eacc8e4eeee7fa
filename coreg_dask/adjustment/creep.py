"""Creep: ground whose displacement grows with time through a series. No misalignment does that, so it is left alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array, Field, Window

_LEAST_DATES = 3
_LEAST_PX = 1.0  # over the whole series
_RIM_PX = 0.25  # an area reaches as far as it moves by this
_LEAST_AREA_PX = 50**2
# The chance that unrelated displacements follow time as closely. With three dates, the matching's noise sets the bound.
_CHANCE = 0.003
_UNEXPLAINED = (0.01, 0.3)
_PLANE_SAMPLES = 40  # along a side
_PLANE_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class DatedField:
    """A scene's field on its `nodes` of a lattice. `is_measured` where tie points fix it."""

    time: float
    nodes: Window
    offsets: Array
    is_measured: Array


def _without_plane(values: Array, is_known: Array) -> Array:
    """Return (2, rows, cols) values above the plane that most of them lie on."""
    stride = max(values.shape[1:]) // _PLANE_SAMPLES + 1
    chosen = np.zeros(is_known.shape, bool)
    chosen[::stride, ::stride] = is_known[::stride, ::stride]
    if chosen.sum() < 3:
        return np.zeros_like(values)
    terms = np.stack([np.ones(chosen.shape), *np.indices(chosen.shape)])
    design = terms[:, chosen].T
    known = values[:, chosen].T
    residuals = known - np.median(known, axis=0)
    for _ in range(_PLANE_ITERATIONS):
        squares = np.square(residuals).sum(axis=1)
        roots = robust_weight(squares, half_at=4 * np.quantile(squares, 0.3) + 1e-4)[:, None]
        plane = np.linalg.lstsq(design * roots, known * roots)[0]
        residuals = known - design @ plane
    return values - np.tensordot(plane.T, terms, 1)


def _regression(fields: Sequence[DatedField], local: Sequence[Array], whole: Window) -> tuple[Array, ...]:
    """Return at each node the slope with time, the sums of squares that it explains and leaves, and the dates."""
    count, times, time_squares, squares = np.zeros((4, *whole.shape))
    sums, products = np.zeros((2, 2, *whole.shape))
    for field, offsets in zip(fields, local, strict=True):
        own = field.nodes.slices_in(whole)
        seen = offsets * field.is_measured
        count[own] += field.is_measured
        times[own] += field.is_measured * field.time
        time_squares[own] += field.is_measured * field.time**2
        squares[own] += np.square(seen).sum(axis=0)
        sums[:, *own] += seen
        products[:, *own] += seen * field.time
    share = 1 / np.maximum(count, 1)
    spread = time_squares - times**2 * share
    slopes = (products - sums * times * share) / np.maximum(spread, 1e-6) * (count >= _LEAST_DATES)
    explained = np.square(slopes).sum(axis=0) * spread
    return slopes, explained, squares - np.square(sums).sum(axis=0) * share - explained, count


def _patterns(slopes: Array, explained: Array, left: Array, count: Array, step: int) -> list[Array]:
    """Return a mask for each area that moves far, and in step with time."""
    speeds = np.hypot(*slopes)
    cores, found = ndimage.label(speeds > _LEAST_PX)
    is_creeping = np.zeros(found + 1, bool)
    for label in np.flatnonzero(np.bincount(cores.ravel())[1:] * step**2 >= _LEAST_AREA_PX) + 1:
        own = cores == label
        allowed = np.clip(_CHANCE ** (1 / (np.median(count[own]) - 2)), *_UNEXPLAINED)
        is_creeping[label] = left[own].sum() < allowed * (left + explained)[own].sum()
    areas = ndimage.label(speeds > _RIM_PX)[0]
    return [areas == label for label in np.unique(areas[is_creeping[cores]])]


def creep_in(fields: Sequence[DatedField], step: int) -> list[Field | None]:
    """Return the part of each field that is creep, or None. Times count from the reference's, in the series' length."""
    if len({field.time for field in fields}) < _LEAST_DATES:
        return [None] * len(fields)
    whole = Window.bounding([field.nodes for field in fields])
    local = [_without_plane(field.offsets, field.is_measured) for field in fields]
    slopes, explained, left, count = _regression(fields, local, whole)
    patterns = [
        slopes * ndimage.gaussian_filter(ndimage.binary_dilation(area, iterations=2).astype(float), 1)
        for area in _patterns(slopes, explained, left, count, step)
    ]
    found: list[Field | None] = []
    for field, offsets in zip(fields, local, strict=True):
        creep = np.zeros(offsets.shape, np.float32)
        for pattern in (pattern[:, *field.nodes.slices_in(whole)] for pattern in patterns):
            seen = pattern * field.is_measured  # its own share, since ground seldom creeps evenly
            creep += pattern * np.sum(seen * offsets) / (np.sum(seen * pattern) + 1e-9)
        found.append(Field(creep, step, field.nodes.finer(step).corner) if creep.any() else None)
    return found
