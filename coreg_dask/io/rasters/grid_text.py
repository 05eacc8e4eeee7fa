"""A grid as text, so that the settings and the report can hold that of an array."""

from __future__ import annotations

import json

from affine import Affine

from coreg_dask.geometry.grid import Grid

_START = '{"shape": '


def is_grid_text(text: str) -> bool:
    return text.startswith(_START)


def grid_as_text(grid: Grid) -> str:
    return json.dumps({"shape": grid.shape, "transform": grid.transform[:6], "crs": grid.crs})


def grid_from_text(text: str) -> Grid:
    stored = json.loads(text)
    return Grid(tuple(stored["shape"]), Affine(*stored["transform"]), stored["crs"])
