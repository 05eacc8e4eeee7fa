"""What the report says of ground that has moved, and of corrections that might have been motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.fitting.areas import Area, Evidence, displaced_areas
from coreg_dask.geometry import Array, Field, Window
from coreg_dask.imaging.smoothing import local_median

_LOCAL_PX = 600  # a correction is local if it departs from the usual one within this
_STRONG_PX = 2.0
_LEAST_AREA_PX = 50**2
_MOST_NODES = 400  # along a side
_LEAST_STEP = 16
_MOST_NAMED = 3


def _lattice(region: Window) -> tuple[Array, int]:
    step = max(_LEAST_STEP, max(region.shape) // _MOST_NODES)
    return Window(0, 0, *region.shape).coarser(step).positions() * step + region.origin[:, None, None] + step / 2, step


def _areas(vectors: Array, places: Array, step: int, least_px: float, evidence: Evidence) -> list[Area]:
    return displaced_areas(np.hypot(*vectors) > least_px, vectors, places, step, _LEAST_AREA_PX / step**2, evidence)[1]


def creeping_areas(creep: Field, region: Window) -> list[Area]:
    places, step = _lattice(region)
    vectors = creep.displacement(places)
    return _areas(vectors, places, step, max(np.hypot(*vectors).max() / 4, 0.5), "growth")


def _local_corrections(field: Field, region: Window) -> list[Area]:
    places, step = _lattice(region)
    vectors = field.displacement(places)
    slopes = np.array([np.median(np.diff(vectors, axis=axis, append=np.nan)[:, :-1, :-1], (1, 2)) for axis in (1, 2)])
    vectors = (vectors - np.tensordot(np.nan_to_num(slopes).T, np.indices(places.shape[1:]), 1)).astype(np.float32)
    usual = local_median(vectors, np.ones(places.shape[1:], bool), max(_LOCAL_PX // step, 5))
    return _areas(vectors - usual, places, step, _STRONG_PX, "none")


def _warning(areas: Sequence[Area]) -> str:
    named = [
        f"by {np.hypot(area.dx, area.dy):.1f} px over {area.width_px:,.0f} px around column {area.col:,.0f}, "
        f"row {area.row:,.0f}"
        for area in areas[:_MOST_NAMED]
    ]
    more = [f"and in {len(areas) - _MOST_NAMED} more of its areas"] if len(areas) > _MOST_NAMED else []
    return f"The ground seems really to have moved, and was left as it lies: {'; '.join([*named, *more])}."


def with_motion_reported(adjustment: Adjustment, relative: Field | None = None) -> Adjustment:
    """Add the moved areas and the strong local corrections to a scene's metrics and warnings.

    `relative` is its correction against the reference's, if that has one too.
    """
    local = _local_corrections(relative or adjustment.field, adjustment.region)
    metrics = {"moved_ground": list(map(asdict, adjustment.moved_areas)), "local_corrections": list(map(asdict, local))}
    warnings = [_warning(adjustment.moved_areas)] if adjustment.moved_areas else []
    return replace(adjustment, metrics=adjustment.metrics | metrics, warnings=[*adjustment.warnings, *warnings])
