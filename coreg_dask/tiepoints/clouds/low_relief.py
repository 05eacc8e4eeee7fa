"""Where two raw views match at some height near the ground. Nothing there is cloud, however bright it is.

Among dark trees, the ground itself is a bright layer that moves against them.
"""

from __future__ import annotations

import numpy as np

from coreg_dask.fitting.blocks import plan_cores
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.transforms import Transform
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.matching.spot_likeness import SPOT
from coreg_dask.matching.sweep import sweep
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.tiles import assemble
from coreg_dask.tiepoints.cell_pass import CellPass, plan_pass
from coreg_dask.tiepoints.levels import STEREO_HALO, Level
from coreg_dask.tiepoints.pair import Pair

_REACH_METRES = 40.0  # up or down: above most crowns and roofs, and far below any cloud
_LEAST_STEPS = 3  # either way, to show a peak
_BLOCK = 1024  # fixed, since a patch ends at its rim


def _matching_shares(shared: tuple[CellPass, Array], cells: Window) -> Array:
    work, parallax = shared
    core = cells.finer(work.level.cell)
    window = core.grown(STEREO_HALO)
    if (pixels := work.read(window)) is None:
        return np.zeros(cells.shape, np.float32)
    length = float(np.hypot(*parallax))
    reach = int(np.clip(_REACH_METRES * length, _LEAST_STEPS, STEREO_HALO))
    swept = sweep(*pixels, work.powers, parallax / length, range(-reach, reach + 1))
    is_sure = swept.is_sure[core.coarser(SPOT).slices_in(window.coarser(SPOT))]
    return block_mean(is_sure.astype(np.float32)[None], work.level.cell // SPOT)[0]


def low_relief(pair: Pair, level: Level, ground: Transform, parallax: Array) -> Array:
    """The share of each cell of the `level` that matches so.

    `parallax` is in pixels a metre, and `ground` aligns some part of the pair.
    """
    work = plan_pass(pair, level, ground)[0]
    blocks = plan_cores(level.cells(pair.shape).shape, _BLOCK // level.cell)
    return assemble(blocks, map_tiles("find clouds", _matching_shares, (work, parallax / level.factor), blocks))
