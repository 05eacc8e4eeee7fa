"""stack.zarr: (time, band, y, x), for xarray and GDAL.

It is Zarr format 2, which more readers know than format 3. The group's own metadata is written last, so a
stack that is still being filled does not open.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from pyproj import CRS

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands
from coreg_dask.io import store
from coreg_dask.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray as xr

CHUNK = 1024
VARIABLE = "image"
_GROUP_FILES = (".zgroup", ".zmetadata")


def with_nodata(bands: Bands) -> Bands:
    """Warping leaves pixels without a value, so a delivered image needs a nodata value."""
    if bands.nodata is not None:
        return bands
    kind = np.dtype(bands.dtype)
    return replace(bands, nodata=float("nan") if kind.kind == "f" else float(np.iinfo(kind).min))


def common_bands(all_bands: Sequence[Bands]) -> tuple[Bands, list[tuple[int, ...]]]:
    """The stack's bands and where each scene's go: by name if all have distinct names, else by position."""
    by_name = all(all(bands.names) and len(set(bands.names)) == len(bands) for bands in all_bands)
    labels = [b.names if by_name else tuple(f"band {i + 1}" for i in range(len(b))) for b in all_bands]
    names = tuple(dict.fromkeys(name for scene in labels for name in scene))
    dtype = np.result_type(*(bands.dtype for bands in all_bands))
    fills = {repr(float(with_nodata(bands).fill)) for bands in all_bands}
    if len(fills) > 1 or len({bands.dtype for bands in all_bands}) > 1:
        # One scene's nodata may be another's valid value.
        merged = (
            Bands(names, dtype.name, 0) if fills == {"0.0"} else Bands(names, np.result_type(dtype, "float32").name)
        )
    else:
        merged = Bands(names, dtype.name, with_nodata(all_bands[0]).nodata)
    return merged, [tuple(map(names.index, scene)) for scene in labels]


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """Pixel centres and the CRS, as rioxarray expects them. A rotated grid has no x and y."""
    a, _, c, _, e, f = grid.transform[:6]
    coordinates: dict[str, Any] = {}
    if not (grid.transform.b or grid.transform.d):
        coordinates["y"] = ("y", f + e * (np.arange(grid.shape[0]) + 0.5), {"axis": "Y"})
        coordinates["x"] = ("x", c + a * (np.arange(grid.shape[1]) + 0.5), {"axis": "X"})
    if grid.crs:
        described = CRS.from_user_input(grid.crs).to_cf()
        placed = {"spatial_ref": described["crs_wkt"], "GeoTransform": " ".join(map(str, grid.transform.to_gdal()))}
        coordinates["spatial_ref"] = ((), 0, described | placed)
    return coordinates


@dataclass(frozen=True)
class Stack:
    path: str
    grid: Grid
    bands: Bands
    scenes: tuple[str, ...]
    dates: tuple[datetime | None, ...]

    def _dataset(self) -> xr.Dataset:
        import dask.array
        import xarray as xr

        shape = (len(self.scenes), len(self.bands), *self.grid.shape)
        pixels = dask.array.empty(shape, dtype=self.bands.dtype, chunks=(1, 1, CHUNK, CHUNK))
        times = np.array(self.dates, "datetime64[s]") if all(self.dates) else np.arange(len(self.scenes))
        labels = {"time": times, "scene": ("time", list(self.scenes)), "band": list(self.bands.names)}
        placed = (
            {"grid_mapping": "spatial_ref", "_CRS": {"wkt": CRS.from_user_input(self.grid.crs).to_wkt()}}
            if self.grid.crs
            else {}
        )
        return xr.Dataset(
            {VARIABLE: (("time", "band", "y", "x"), pixels, placed)},
            labels | grid_coordinates(self.grid),
            {"format_version": FORMAT_VERSION, "software": f"coreg-dask {__version__}"},
        )

    def _metadata(self) -> dict[str, bytes]:
        from numcodecs import Zstd
        from zarr.storage import MemoryStore

        files: dict[str, Any] = {}
        pixels = {
            "_FillValue": np.array(self.bands.fill).astype(self.bands.dtype),
            "compressors": [Zstd(1)],
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
        with warnings.catch_warnings(action="ignore"):
            self._dataset().to_zarr(
                MemoryStore(files), compute=False, zarr_format=2, consolidated=True, encoding={VARIABLE: pixels}
            )
        return {name: data.to_bytes() for name, data in files.items()}

    def begin(self) -> None:
        """Describe the arrays, keeping the pixels that are there."""
        files = self._metadata()
        # Zarr writes no chunk that is all zeros, so an old coordinate would otherwise show through.
        for name in (*_GROUP_FILES, *{name.partition("/")[0] for name in files} - {VARIABLE, *_GROUP_FILES}):
            store.remove(store.join(self.path, name))
        for name, data in files.items():
            if name not in _GROUP_FILES:
                store.write_bytes(store.join(self.path, name), data)

    def clear(self, time: int) -> None:
        store.remove(store.join(self.path, VARIABLE, str(time)))

    def finish(self) -> None:
        files = self._metadata()
        for name in _GROUP_FILES:
            store.write_bytes(store.join(self.path, name), files[name])


@dataclass(frozen=True)
class StackSlot:
    """Where one scene goes. Windows must start on multiples of CHUNK and cover whole chunks."""

    stack: Stack
    time: int
    band_indexes: tuple[int, ...]

    def write(self, window: Window, pixels: Array) -> None:
        import zarr

        with store.writing(self.stack.path):
            array = zarr.open_array(store.join(self.stack.path, VARIABLE), mode="r+", zarr_format=2)
            for index, band in zip(self.band_indexes, self.stack.bands.encode(pixels), strict=True):
                array[self.time, index, *window.slices] = band
