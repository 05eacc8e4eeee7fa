"""Intermediate rasters, as plain Zarr arrays that any worker can read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank, padded
from coreg_dask.io.storage import store

SCRATCH_CHUNK = 512  # 1 MB of floats: few requests for a tile, and little to spare around its halo


@lru_cache(maxsize=64)
def _array(path: str) -> Any:
    """No path is used twice, so an open array never goes stale."""
    import zarr

    array = zarr.open_array(store.for_zarr(path, to_write=True), mode="r+", zarr_format=3)
    # Comparing each chunk with the fill value would cost more than writing it.
    return array.with_config({"write_empty_chunks": True})


@dataclass(frozen=True)
class ScratchRaster:
    """Writers must each cover whole chunks, because nothing locks them."""

    path: str
    grid: Grid
    bands: Bands

    def create(self, chunk: int = SCRATCH_CHUNK) -> None:
        import zarr

        with store.writing(self.path):
            zarr.create_array(
                store.for_zarr(self.path, to_write=True),
                shape=(len(self.bands), *self.grid.shape),
                chunks=(len(self.bands), chunk, chunk),
                dtype=self.bands.dtype,
                fill_value=self.bands.fill,
                compressors=None,  # read several times and soon deleted: time matters more than space
                dimension_names=("band", "y", "x"),
                overwrite=True,
            )

    def write(self, window: Window, pixels: Array) -> None:
        with store.writing(self.path):
            _array(self.path)[:, *window.slices] = self.bands.encode(pixels)

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        return padded(self.bands.decode(_array(self.path)[:, *inside.slices]), inside, window)
