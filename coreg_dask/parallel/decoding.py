"""Inputs that are costly to read by windows are read once, into Zarr."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from coreg_dask.geometry import Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.fill import WithoutFill
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.labelled import ArrayRaster
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.rasters.scratch import SCRATCH_CHUNK, ScratchRaster
from coreg_dask.io.rasters.tile_files import TileFiles
from coreg_dask.parallel.passes import compute_pass, together
from coreg_dask.parallel.schedulers import Pass
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.scene import Scene

_TASK_VALUES = 16_000_000  # 64 MB of floats in a task


def _store_block(bands: Bands, target: ScratchRaster, window: Window, block: Any) -> int:
    """Write one chunk to the scratch raster, and return how many of its values are valid."""
    pixels = bands.decode(np.asarray(block))
    target.write(window, pixels)
    return int(np.isfinite(pixels).sum())


def _store_blocks(values: Any, bands: Bands, targets: Sequence[ScratchRaster]) -> list[int]:
    """Write successive bands to the targets from one graph, so each chunk is computed once. Returns valid counts."""
    import dask

    side = 2 * SCRATCH_CHUNK
    (values,) = dask.optimize(values.rechunk((len(bands), side, side)))
    tiles = targets[0].grid.window.tiles(side)
    arguments = [
        (bands, target, tile, TaskRef((values.name, number, tile.top // side, tile.left // side)))
        for number, target in enumerate(targets)
        for tile in tiles
    ]
    counts = compute_pass(Pass("decode", _store_block, arguments, dict(values.__dask_graph__())))
    return np.reshape(counts, (len(targets), -1)).sum(axis=1).tolist()


def _store_array(workspace: Workspace, raster: ArrayRaster) -> Raster:
    """Copy an array to scratch, or every pass would compute the caller's graph again or carry the whole array."""
    import dask.array

    target = workspace.new_raster("input", raster)
    values = raster.values if raster.is_lazy else dask.array.from_array(np.asarray(raster.values))
    _store_blocks(values, raster.bands, [target])
    return WithoutFill(target, raster.bands.undeclared) if raster.bands.undeclared else target


def stored_layers(workspace: Workspace, values: Any, grid: Grid) -> list[tuple[ScratchRaster, float]]:
    """Store each layer of a (layer, y, x) Dask array of floats, and return it with the share of it that is valid."""
    like = ArrayRaster(None, grid, Bands())
    targets = [workspace.new_raster("input", like) for _ in range(len(values))]
    counts = _store_blocks(values, like.bands, targets)
    return [(target, count / grid.window.area) for target, count in zip(targets, counts, strict=True)]


def is_callers_array(raster: Raster) -> bool:
    """Return whether the pixels, or the graph that makes them, live in the caller's process."""
    return isinstance(raster, ArrayRaster) and not raster.signature


def holds_callers_array(scene: Scene) -> bool:
    return any(is_callers_array(part.image) for part in scene.all_parts)


def needs_decoding(raster: Raster, *, on_cluster: bool = False) -> bool:
    if isinstance(raster, ArrayRaster):
        return is_callers_array(raster) and (raster.is_lazy or on_cluster)
    return isinstance(raster, RasterFile | TileFiles) and raster.slow_windows


def decoded(workspace: Workspace, raster: Raster, on_cluster: bool = False) -> Raster:
    """Return the same pixels in a form that is cheap to read in any order on any worker."""
    if not needs_decoding(raster, on_cluster=on_cluster):
        return raster
    if isinstance(raster, ArrayRaster):
        return _store_array(workspace, raster)
    width = raster.grid.shape[1]
    rows = SCRATCH_CHUNK * max(_TASK_VALUES // (SCRATCH_CHUNK * width * len(raster.bands)), 1)
    return workspace.materialise("decode", raster, raster.grid.window.tiles(rows, width))


def decoded_scene(workspace: Workspace, scene: Scene, on_cluster: bool = False) -> Scene:
    images = together(*(partial(decoded, workspace, part.image, on_cluster) for part in scene.all_parts))
    parts = tuple(replace(part, image=image) for part, image in zip(scene.all_parts, images, strict=True))
    return replace(scene, parts=parts[: len(scene.parts)], ms=parts[len(scene.parts) :])
