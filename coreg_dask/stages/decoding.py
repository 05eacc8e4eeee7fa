"""Inputs that are costly to read by windows are read once, into Zarr."""

from __future__ import annotations

from typing import Any

import numpy as np

from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.labelled import ArrayRaster
from coreg_dask.io.raster_file import RasterFile
from coreg_dask.io.scratch import ScratchRaster
from coreg_dask.stages.workspace import CHUNK, Workspace

_TASK_VALUES = 16_000_000


def _store_block(block: Any, source: Raster, target: ScratchRaster, window: Window) -> None:
    target.write(window, source.bands.decode(np.asarray(block)))


def _store_array(workspace: Workspace, raster: ArrayRaster) -> ScratchRaster:
    """Every pass would otherwise compute the caller's graph again, or hold its result in memory."""
    import dask
    import dask.array

    target, side = workspace.new_raster("input", raster), 2 * CHUNK
    values = raster.values if raster.is_lazy else dask.array.from_array(np.asarray(raster.values))
    blocks = values.rechunk((-1, side, side)).to_delayed().ravel()
    described = ArrayRaster(None, raster.grid, raster.bands)
    write = dask.delayed(lambda block, window: _store_block(block, described, target, Window(*window)), pure=False)
    tasks = [
        write(block, tuple(vars(tile).values()))
        for block, tile in zip(blocks, raster.grid.window.tiles(side), strict=True)
    ]
    together = dask.delayed(tasks)
    workspace.runner.compute("decode", dict(together.__dask_graph__()), [together.key])
    return target


def decoded(workspace: Workspace, raster: Raster) -> Raster:
    """The same pixels, cheap to read in any order on any worker."""
    if isinstance(raster, RasterFile) and raster.slow_windows:
        width = raster.grid.shape[1]
        rows = CHUNK * max(_TASK_VALUES // (CHUNK * width * len(raster.bands)), 1)
        return workspace.stage("decode", raster, (rows, width))
    if isinstance(raster, ArrayRaster) and not raster.signature and (raster.is_lazy or workspace.runner.client):
        return _store_array(workspace, raster)
    return raster
