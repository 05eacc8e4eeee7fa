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

_CHUNK = 512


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

    def stage(self, name: str, raster: Raster, tile: Shape = (_CHUNK, _CHUNK)) -> ScratchRaster:
        """Compute a raster once into Zarr, as floats; `tile` is a multiple of 512 or the full width."""
        bands = replace(raster.bands, dtype=raster.bands.working_dtype.name, nodata=float("nan"))
        target = ScratchRaster(self.new_path(name.replace(" ", "-")) + ".zarr", raster.grid, bands)
        target.create((_CHUNK, _CHUNK))
        self.runner.map(name, _copy, (raster, target), raster.grid.window.tiles(*tile))
        return target
