"""Intermediate rasters, as plain Zarr arrays that any worker can read.

Their chunks are bare floats, for which the Zarr library would take several times as long as the disk.
"""

import json
import sys
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import padded, with_blank_border
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.store import Piece

SCRATCH_CHUNK = 512  # 1 MB of floats: few requests for a tile, and little excess around its halo


@dataclass(frozen=True)
class ScratchRaster:
    """A temporary raster of floats. Writers must each cover whole chunks, because nothing locks them."""

    path: str
    grid: Grid
    bands: Bands
    chunk: int = SCRATCH_CHUNK

    def create(self) -> None:
        """Write the array's metadata only; a chunk that is never written is nodata."""
        description = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [len(self.bands), *self.grid.shape],
            "data_type": self.bands.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": "NaN",
            # Read several times and soon deleted: time matters more than space.
            "codecs": [{"name": "bytes", "configuration": {"endian": sys.byteorder}}],
            "dimension_names": ["band", "y", "x"],
        }
        store.write_bytes(locations.join(self.path, "zarr.json"), json.dumps(description).encode())

    @property
    def _chunk_shape(self) -> tuple[int, int, int]:
        return len(self.bands), self.chunk, self.chunk

    def _chunks(self, window: Window) -> dict[str, Window]:
        chunks = window.coarser(self.chunk).tiles(1)
        return {locations.join(self.path, f"c/0/{own.top}/{own.left}"): own.finer(self.chunk) for own in chunks}

    def write(self, window: Window, pixels: Array) -> None:
        pixels = pixels.astype(self.bands.dtype, copy=False)
        for path, chunk in self._chunks(window).items():
            whole = np.ascontiguousarray(padded(pixels[:, *(chunk & window).slices_in(window)], chunk & window, chunk))
            store.write_bytes(path, whole.data.cast("B"))

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        pixels = with_blank_border(len(self.bands), self.bands.working_dtype, inside, window)
        chunks = self._chunks(inside) if inside.area else {}
        row_bytes = self.chunk * len(pixels) * pixels.itemsize
        pieces = []
        held = []
        for path, chunk in chunks.items():
            # A halo needs only a few of a chunk's rows, and those of a lone band lie together.
            rows = chunk & replace(inside, left=chunk.left, width=chunk.width) if len(pixels) == 1 else chunk
            pieces.append(Piece(path, (rows.top - chunk.top) * row_bytes, (rows.bottom - chunk.top) * row_bytes))
            held.append(rows)
        for rows, stored in zip(held, store.read_each(pieces), strict=True):
            part = rows & inside
            if stored is None:
                pixels[:, *part.slices_in(window)] = np.nan
            else:
                values = np.frombuffer(stored, self.bands.dtype).reshape(len(pixels), *rows.shape)
                pixels[:, *part.slices_in(window)] = values[:, *part.slices_in(rows)]
        return pixels
