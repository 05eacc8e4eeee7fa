"""The first alignment of a pair, from overviews small enough for one task."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Shape
from coreg_dask.geometry.transforms import Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.matching.coarse import Similarity, find_similarity
from coreg_dask.stages.pair import Pair

_AREA = 450**2
_LEAST_SIDE = 24


def search_reach(shape: Shape) -> int:
    """The largest offset that is searched for, in pixels."""
    return int(np.clip(0.35 * max(shape), 200, 2000))


def level_for(shape: Shape, area: int) -> int:
    """The first level with at most `area` pixels, or the last that a thin strip survives."""
    factor = 1
    while shape[0] * shape[1] > area * factor**2 and min(shape) >= 2 * factor * _LEAST_SIDE:
        factor *= 2
    return factor


def _search(reference: Raster, sensed: Raster, extent: Window, reach: int, turn: bool) -> Similarity:
    return find_similarity(
        reference.read(reference.grid.window)[0], sensed.read(extent)[0], extent.origin, reach, turn=turn
    )


def coarse_alignment(pair: Pair, *, turn: bool = True) -> Linear:
    factor = max(level_for(pair.shape, _AREA), pair.finest)
    reach = max(min(search_reach(pair.shape), max(pair.shape)) // factor, 16)
    extent = pair.sensed.extent.coarser(factor)
    found = pair.workspace.runner.call("coarse search", _search, *pair.views(factor), extent, reach, turn)
    up = Linear.from_level(factor)
    return up @ found.transform @ up.inverse()
