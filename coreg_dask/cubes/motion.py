"""The measured motion of a cube's dates, as lazy coordinates on its own pixels."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

from coreg_dask.cubes.fitting import REFERENCE, DateFit
from coreg_dask.geometry import Array, Grid, Regrid
from coreg_dask.io.rasters.cubes import Cube
from coreg_dask.parallel.lazy import Chunk, lazy_array

_COORDINATES = {
    "motion_x": {"long_name": "columns by which the ground lies beyond its place in the reference", "units": "pixel"},
    "motion_y": {"long_name": "rows by which the ground lies beyond its place in the reference", "units": "pixel"},
    "motion_error": {"long_name": "expected error of the motion", "units": "pixel"},
    "motion_rate": {"long_name": "speed of the ground since the reference's date", "units": "m year-1"},
}


def _sampled(weights: Array, fitted_on: Grid, grid: Grid, dates: Sequence[DateFit], chunk: Chunk, _: Any) -> Array:
    """Return the sum of the motion's bands under these `weights`, each pixel from the square that it lies in."""
    values = np.full((len(dates), *chunk.tile.shape), np.nan, np.float32)
    places = chunk.tile.positions() if grid == fitted_on else Regrid(grid, fitted_on)(chunk.tile.positions())
    is_inside = fitted_on.window.holds(places)
    used = np.flatnonzero(weights)
    for own, date in zip(values, dates, strict=True):
        if date.status == REFERENCE:
            own[is_inside] = 0
        elif date.motion and used.max() < len(date.motion.values):
            squares = ((places[:, is_inside] + 0.5) // date.motion.side).astype(int)
            own[is_inside] = weights[used] @ date.motion.values[used][:, *squares]
    return values


def motion_coordinates(cube: Cube, fitted_on: Grid, dates: Sequence[DateFit], scales: Array) -> dict[str, Any]:
    """Return the coordinates of the dates' motion, if it was measured. `scales` is a pixel of the fit in the cube's."""
    if not any(date.motion for date in dates):
        return {}
    image = next(iter(cube.images.values()))
    dims = image.dims[0], *image.dims[-2:]
    assert image.chunks
    chunks = (1,) * len(dates), *image.chunks[-2:]
    weights = np.diag([0, 0, np.sqrt(abs(np.linalg.det(scales))), 1])
    weights[:2, :2] = scales.T[::-1, ::-1]
    mark = tokenize([(date.status, date.motion) for date in dates], fitted_on, cube.grid, chunks)
    coordinates = {}
    for (name, attributes), own in zip(_COORDINATES.items(), weights, strict=True):
        kernel = partial(_sampled, own, fitted_on, cube.grid)
        values = lazy_array(
            f"{name}-{mark}", kernel, [[date] for date in dates], chunks, np.float32, None, lambda *_: None
        )
        coordinates[name] = dims, values, attributes
    return coordinates
