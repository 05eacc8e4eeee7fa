"""Where the map leaves so much ground in sight that one link is enough to measure it."""

from __future__ import annotations

import numpy as np
import shapely

from coreg_dask.block.buildings import USUAL_METRES, Buildings
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import assemble

_LEAN = 0.5  # metres of ground that a metre of wall hides from one view or the other, as at 14° from either side
# Detached houses cover or hide a sixth of a town's ground. In a city of alleys it is over a half, and a second link,
# which sees into other streets, aligns them a fifth better.
_MOST_HIDDEN = 0.3
_TASK_BLOCKS = 4


def _hidden_shares(shared: tuple[Buildings, int], blocks: Window) -> Array:
    buildings, side = shared
    window, totals = blocks.finer(side), np.zeros(blocks.shape)
    footprints, metres = buildings.footprints(window)
    if len(footprints):
        areas, centres = shapely.area(footprints.as_shapely()), footprints.boxes.mean(axis=0)
        behind = _LEAN * np.nan_to_num(metres, nan=USUAL_METRES) / (buildings.grid.pixel_metres() or 1.0)
        is_own = window.holds(centres)
        owners = (centres[:, is_own] + 0.5 - window.origin[:, None]) // side
        np.add.at(totals, tuple(owners.astype(int)), (areas + np.sqrt(areas) * behind)[is_own])
    return totals / side**2


def open_blocks(buildings: Buildings, side: int) -> Array:
    """For each block of so many pixels of the buildings' grid."""
    tiles = buildings.grid.window.coarser(side).tiles(_TASK_BLOCKS)
    return assemble(tiles, map_tiles("read the map", _hidden_shares, (buildings, side), tiles)) < _MOST_HIDDEN
