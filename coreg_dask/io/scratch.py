"""Intermediate rasters, as plain Zarr arrays that any worker can read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, blank, padded
from coreg_dask.io import store


@dataclass(frozen=True)
class ScratchRaster:
    """Writers must each cover whole chunks, because nothing locks them."""

    path: str
    grid: Grid
    bands: Bands

    def create(self, chunk: Shape) -> None:
        import zarr

        with store.writing(self.path):
            zarr.create_array(
                self.path,
                shape=(len(self.bands), *self.grid.shape),
                chunks=(len(self.bands), *chunk),
                dtype=self.bands.dtype,
                fill_value=self.bands.fill,
                compressors=None,  # read several times and soon deleted: time matters more than space
                dimension_names=("band", "y", "x"),
                overwrite=True,
            )

    @cached_property
    def _array(self) -> Any:
        import zarr

        # Comparing each chunk with the fill value would cost more than writing it.
        return zarr.open_array(self.path, mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "grid": self.grid, "bands": self.bands}

    def write(self, window: Window, pixels: Array) -> None:
        with store.writing(self.path):
            self._array[:, *window.slices] = self.bands.encode(pixels)

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        return padded(self.bands.decode(self._array[:, *inside.slices]), inside, window)
