"""Scene-wide statistics, from samples that are anchored to the scene and so merge across any tiling."""

from collections.abc import Callable, Sequence

import numpy as np

from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.band_weights import gray_of
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Gray
from coreg_dask.parallel.passes import assemble, map_tiles, run_task
from coreg_dask.parallel.workspace import Workspace

_SAMPLES = 250_000  # gives a percentile to a few parts in a thousand, in one megabyte

Measure = Callable[[Array], Array]


def _sample_tile(shared: tuple[Sequence[Raster], Measure, int, int], tile: Window) -> Array:
    rasters, measure, halo, stride = shared
    wide = tile.grown(halo)
    values = measure(np.concatenate([raster.read(wide) for raster in rasters]))[:, *tile.slices_in(wide)]
    return values[:, ::stride, ::stride].copy()


def matched_band(image: Raster) -> Gray:
    return run_task("statistics", gray_of, image)


def sample_scene(
    workspace: Workspace, rasters: Sequence[Raster], window: Window, measure: Measure = np.asarray, halo: int = 0
) -> Array:
    """Apply `measure` to the rasters' stacked bands, and return every n-th pixel of it as (channel, row, col)."""
    stride = max(int(np.sqrt(window.area / _SAMPLES)), 1)
    tiles = workspace.tiles(window, stride, factor=2)
    parts = map_tiles("statistics", _sample_tile, (rasters, measure, halo, stride), tiles)
    return assemble([t.moved(-window.top, -window.left).coarser(stride) for t in tiles], parts)
