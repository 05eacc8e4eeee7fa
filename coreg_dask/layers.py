"""Lazy layers, for looking at one corner of a full scene at once.

Each takes paths, URLs or DataArrays and returns a Dask-backed (band, y, x) DataArray of floats with its CRS
and NaN for nodata. Building one reads headers, and at most a DEM's outline or a displacement field.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Unpack

import dask
import dask.array
import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr

from coreg_dask.block.grid import check_grid, common_grid, with_lent_grid
from coreg_dask.block.placement import ortho_views
from coreg_dask.block.terrain import find_heights
from coreg_dask.errors import CoregWarning, InputError
from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging import edges
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.content import surveyed_bands
from coreg_dask.imaging.edges import SIGMA, EdgeMagnitude, K, NoiseThresholds, dog_halo
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Cropped, Reduced
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.labelled import ArrayRaster
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.storage import locations
from coreg_dask.options import OrthoLayerOptions, settings_for
from coreg_dask.parallel.lazy import ChunkRaster, View, lazy_view
from coreg_dask.sensors.opening import Image, open_scene
from coreg_dask.settings import Resampling
from coreg_dask.writers.coordinates import grid_coordinates
from coreg_dask.writers.displacement import read_displacement

__all__ = ["edge_magnitude", "open_image", "ortho", "pyramid", "rn_map", "warp"]

_TILE = 1024  # 4 MB a band: a corner comes at once, and a full scene has only some 500 tasks
_SAMPLE = 256  # the default tile of the noise layers, so that a window costs one tile


@dataclass
class _Surveying:
    """A view that looks for its source's flags and fill when its first tile is read, and not when it is built."""

    view: View
    is_kernel_chosen: bool
    source: Raster

    @property
    def grid(self) -> Grid:
        return self.view(self.source).grid

    @property
    def bands(self) -> Bands:
        return self.view(self.source).bands

    def _surveyed_bands(self, source: RasterFile | ArrayRaster | ChunkRaster) -> Bands:
        if isinstance(source, ChunkRaster):  # a task has only its own chunks of a Dask array
            return surveyed_bands(Cropped(source, Window.bounding(source.windows))) if source.windows else source.bands
        return surveyed_bands(source, has_mask=source.has_mask)

    @cached_property
    def _informed(self) -> Raster:
        if not isinstance(self.source, RasterFile | ArrayRaster | ChunkRaster):
            return self.view(self.source)
        bands = self._surveyed_bands(self.source)
        return self.view(replace(self.source, bands=bands.under_a_chosen_kernel() if self.is_kernel_chosen else bands))

    def read(self, window: Window) -> Array:
        return self._informed.read(window)


def _layer(
    name: str, view: View, source: Raster, needs: Callable[[Window], Window], side: int, is_kernel_chosen: bool = False
) -> xr.DataArray:
    if side < 1:
        raise InputError(f"tile_size cannot be {side}; give a positive number of pixels.")
    array = source.values if isinstance(source, ArrayRaster) and source.is_lazy else None
    result = view(source)
    coordinates = grid_coordinates(result.grid) | {"band": result.bands.titles}
    values = lazy_view(name, partial(_Surveying, view, is_kernel_chosen), source, array, needs, side)
    return xr.DataArray(values, coordinates, ("band", "y", "x"), name)


def _raster(image: Image) -> Raster:
    return open_scene(image, whole_delivery=False, lazily=True).all_bands


def _with_source(view: Warped, source: Raster) -> Raster:
    return replace(view, source=source)


def _warped(name: str, view: Warped, side: int, resampling: Resampling | None = None) -> xr.DataArray:
    view = view.as_delivered(resampling)
    # Without its source, so that no task carries the whole of an input array's graph.
    warp_of = partial(_with_source, replace(view, source=None))  # type: ignore[arg-type]
    return _layer(name, warp_of, view.source, view.source_window, side, resampling is not None)


def pyramid(image: Image, factor: int = 4, *, tile_size: int = _TILE) -> xr.DataArray:
    """Return the means of `factor` × `factor` blocks. `tile_size` counts the pixels of `image`."""
    if factor < 1:
        raise InputError(f"factor cannot be {factor}; give a whole number from 1 up.")
    view = partial(Reduced, factor=factor)
    return _layer("pyramid", view, _raster(image), lambda tile: tile.finer(factor), -(-tile_size // factor))


def open_image(image: Image, *, tile_size: int = _TILE) -> xr.DataArray:
    """Return the image at its full resolution."""
    return pyramid(image, 1, tile_size=tile_size).rename("image")


def edge_magnitude(image: Image, sigma: float = SIGMA, k: float = K, *, tile_size: int = 256) -> xr.DataArray:
    """Return the bands' mean difference of Gaussians (Han and Oh 2018, equation 4)."""
    if not (sigma > 0 and k > 0):
        raise InputError(f"sigma and k cannot be {sigma} and {k}; give positive numbers.")
    view = partial(EdgeMagnitude, sigma=sigma, k=k)
    halo = dog_halo(sigma, k)
    return _layer("edge_magnitude", view, _raster(image), lambda tile: tile.grown(halo), tile_size)


def _thresholds(reference: list[Array], sensed: list[Array]) -> NoiseThresholds:
    magnitudes = ([edges.edge_magnitude(window).ravel() for window in image] for image in (reference, sensed))
    return NoiseThresholds.estimate(*map(np.concatenate, magnitudes))


def _noise(reference: Array, sensed: Array, thresholds: NoiseThresholds) -> Array:
    return np.where(np.isnan(reference + sensed), np.float32(np.nan), thresholds.noise(reference, sensed))


def rn_map(reference: Image, sensed: Image, *, tile_size: int = 256) -> xr.DataArray:
    """Return 1 where there is registration noise (Han and Oh 2018, equations 5 and 6), on the reference's grid.

    Pass pyramid levels, as the paper does. α, T1 and T2 come from nine windows of up to 256 px spread
    over the scene, so that one corner can be computed without the rest.
    """
    grid = _raster(reference).grid
    other = _raster(sensed)
    placed = sensed if other.grid == grid else _warped("placed", Warped.onto(other, grid), tile_size)
    first, second = (edge_magnitude(image, tile_size=tile_size) for image in (reference, placed))
    thirds = grid.window.tiles(*(-(-size // 3) for size in grid.shape))
    # Aligned with the usual tiles and without a halo, so that each window costs one tile.
    windows = dict.fromkeys(Window.square(third.centre, 0).coarser(_SAMPLE).finer(_SAMPLE) for third in thirds)
    images = (open_image(image, tile_size=_SAMPLE).data for image in (reference, placed))
    samples = ([image[:, *window.slices] for window in windows] for image in images)
    thresholds = dask.delayed(_thresholds, pure=True)(*samples)
    noise = dask.array.map_blocks(_noise, first.data, second.data, thresholds, meta=np.empty((0, 0, 0), first.dtype))
    return first.copy(data=noise).rename("rn_map")


def ortho(scene: Image, **options: Unpack[OrthoLayerOptions]) -> xr.DataArray:
    """Return the orthoimage that `coreg_dask.ortho` writes. For a DataArray, give its `rpc` file."""
    settings = settings_for("ortho", {"tile_size": _TILE, **with_lent_grid(options)})
    opened = open_scene(scene, settings.rpc, whole_delivery=False, lazily=True)
    check_grid(opened, settings)
    heights = find_heights(None, opened, settings)
    for note in (*opened.notes, *heights.notes):
        warnings.warn(note, CoregWarning, stacklevel=2)
    rpc = opened.rpc
    terrain = heights.terrain()
    views = ortho_views(opened, opened.parts, rpc, terrain, common_grid(opened, rpc, terrain, settings))
    layers = [_warped("ortho", view, settings.tile_size, settings.resampling) for view in views]
    return layers[0] if len(layers) == 1 else xr.concat(layers, "band")


def warp(
    sensed: Image,
    displacement: locations.Location,
    like: Image,
    *,
    resampling: Resampling = "lanczos",
    tile_size: int = _TILE,
) -> xr.DataArray:
    """Return `sensed` on the grid of `like`, the reference, moved by a job's displacement.tif."""
    grid = _raster(like).grid
    kernel = settings_for("ortho", {"resampling": resampling}).resampling
    view = Warped.onto(_raster(sensed), grid).through(read_displacement(locations.resolve(displacement), grid))
    return _warped("warp", replace(view, spacing=8), tile_size, None if kernel == "lanczos" else kernel)
