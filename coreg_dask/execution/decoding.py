"""Inputs that are costly to read by windows are read once, into Zarr."""

from __future__ import annotations

from dataclasses import astuple, replace
from typing import Any

import numpy as np

from coreg_dask.execution.plans import Plan, carried_out, together
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.labelled import ArrayRaster
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.rasters.scratch import SCRATCH_CHUNK, ScratchRaster
from coreg_dask.sensors.scene import Scene

_TASK_VALUES = 16_000_000  # 64 MB of floats in a task


def _store_block(block: Any, source: Raster, target: ScratchRaster, window: Window) -> None:
    target.write(window, source.bands.decode(np.asarray(block)))


async def _store_array(workspace: Workspace, raster: ArrayRaster) -> ScratchRaster:
    """Every pass would otherwise compute the caller's graph again, or carry the whole array."""
    import dask
    import dask.array

    target, side = workspace.new_raster("input", raster), 2 * SCRATCH_CHUNK
    values = raster.values if raster.is_lazy else dask.array.from_array(np.asarray(raster.values))
    blocks = values.rechunk((-1, side, side)).to_delayed().ravel()
    described = ArrayRaster(None, raster.grid, raster.bands)
    write = dask.delayed(lambda block, window: _store_block(block, described, target, Window(*window)), pure=False)
    tiles = raster.grid.window.tiles(side)
    writes = dask.delayed([write(block, astuple(tile)) for block, tile in zip(blocks, tiles, strict=True)])
    await carried_out([Plan("decode", dict(writes.__dask_graph__()), [writes.key])])
    return target


def is_callers_array(raster: Raster) -> bool:
    """Whether the pixels, or the graph that makes them, live in the caller's process."""
    return isinstance(raster, ArrayRaster) and not raster.signature


def holds_callers_array(scene: Scene) -> bool:
    return any(is_callers_array(part.image) for part in scene.all_parts)


def needs_decoding(raster: Raster, *, on_cluster: bool = False) -> bool:
    if isinstance(raster, ArrayRaster):
        return is_callers_array(raster) and (raster.is_lazy or on_cluster)
    return isinstance(raster, RasterFile) and raster.slow_windows


async def decoded(workspace: Workspace, raster: Raster, on_cluster: bool = False) -> Raster:
    """The same pixels, cheap to read in any order on any worker."""
    if not needs_decoding(raster, on_cluster=on_cluster):
        return raster
    if isinstance(raster, ArrayRaster):
        return await _store_array(workspace, raster)
    width = raster.grid.shape[1]
    rows = SCRATCH_CHUNK * max(_TASK_VALUES // (SCRATCH_CHUNK * width * len(raster.bands)), 1)
    return await workspace.materialise("decode", raster, raster.grid.window.tiles(rows, width))


async def decoded_scene(workspace: Workspace, scene: Scene, on_cluster: bool = False) -> Scene:
    images = await together(*(decoded(workspace, part.image, on_cluster) for part in scene.all_parts))
    parts = tuple(replace(part, image=image) for part, image in zip(scene.all_parts, images, strict=True))
    return replace(scene, parts=parts[: len(scene.parts)], ms=parts[len(scene.parts) :])
