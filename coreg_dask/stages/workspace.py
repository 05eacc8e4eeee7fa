"""What every stage needs: somewhere to run, and somewhere to keep intermediates."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace

from coreg_dask.geometry.arrays import Shape
from coreg_dask.geometry.window import Window
from coreg_dask.graph.runner import Runner
from coreg_dask.imaging.raster import Raster
from coreg_dask.io import store
from coreg_dask.io.scratch import ScratchRaster

CHUNK = 512


def _copy(rasters: tuple[Raster, ScratchRaster], window: Window) -> None:
    source, target = rasters
    target.write(window, source.read(window))


@dataclass(frozen=True)
class Workspace:
    """`scratch` is a folder or URL that all workers reach; its owner deletes it afterwards."""

    runner: Runner
    scratch: str

    def new_path(self, label: str) -> str:
        return store.join(self.scratch, f"{label}-{uuid.uuid4().hex[:8]}")

    def tiles(self, window: Window, multiple: int = 1, factor: int = 1) -> list[Window]:
        """Tiles whose sides are a `multiple`, on a level where each pixel costs `factor`² to read."""
        return window.tiles(max(self.runner.tile_size // factor // multiple, 1) * multiple)

    def new_raster(self, label: str, like: Raster) -> ScratchRaster:
        """An empty Zarr array of floats, which keep nodata apart from every valid value."""
        bands = replace(like.bands, dtype=like.bands.working_dtype.name, nodata=float("nan"))
        target = ScratchRaster(self.new_path(label) + ".zarr", like.grid, bands)
        target.create((CHUNK, CHUNK))
        return target

    def stage(self, name: str, raster: Raster, tile: Shape = (CHUNK, CHUNK)) -> ScratchRaster:
        """Compute a raster once into Zarr; each side of `tile` is a multiple of CHUNK or the raster's own."""
        target = self.new_raster(name, raster)
        self.runner.map(name, _copy, (raster, target), raster.grid.window.tiles(*tile))
        return target
