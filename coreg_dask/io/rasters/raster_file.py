"""Anything that GDAL opens, as a Raster."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as GdalWindow

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import IDENTITY, Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Bands, blank, padded
from coreg_dask.io.rasters.bad_bands import bad_bands, find_flags
from coreg_dask.io.rasters.block_cache import BlockCache
from coreg_dask.io.rasters.limits import check_raster_size
from coreg_dask.io.storage import archives, gdal, store

_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_BLACK_RUN = 8  # pixels from a corner; fewer zeros may be a shadow
_BLOCKS = BlockCache(128 * 2**20)  # the halos of a few rows of tiles


@dataclass(frozen=True)
class RasterFile:
    """Opens the file for each read, so it pickles, and threads share nothing."""

    path: str
    grid: Grid
    bands: Bands
    indexes: tuple[int, ...]
    has_mask: bool  # an alpha band or a mask marks nodata
    slow_windows: bool  # reading a window decodes far more than the window
    block: int | None  # side of the pieces that are decoded whole and kept for the neighbouring tiles
    signature: str  # changes with the file, so that Dask never serves an old result

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        if not inside.area:
            return blank(self.bands, window)
        if self.block is None:
            with gdal.opened(self.path) as dataset:
                stored = self._stored(dataset, inside)
        else:
            stored = self._from_blocks(inside, self.block)
        pixels = self.bands.decode(stored[: len(self.indexes)])
        if self.has_mask:
            pixels[:, stored[-1] == 0] = np.nan
        return padded(pixels, inside, window)

    def _stored(self, dataset: Any, window: Window) -> Array:
        """The bands, and after them the mask if there is one."""
        wanted = GdalWindow(window.left, window.top, window.width, window.height)
        stored = dataset.read(self.indexes, window=wanted)
        return np.concatenate([stored, _read_mask(dataset, wanted)[None] > 0]) if self.has_mask else stored

    def _from_blocks(self, window: Window, side: int) -> Array:
        def decode(keys: list[tuple[str, Window]]) -> Iterator[Array]:
            with gdal.opened(self.path) as dataset:
                yield from (self._stored(dataset, block) for _, block in keys)

        blocks = (window.coarser(side).finer(side) & self.grid.window).tiles(side)
        stored = np.empty((len(self.indexes) + self.has_mask, *window.shape), self.bands.dtype)
        keys = [(self.signature, block) for block in blocks]
        for block, values in zip(
            blocks, _BLOCKS.fetch(keys, side**2 * len(stored) * stored.itemsize, decode), strict=True
        ):
            stored[:, *(block & window).slices_in(window)] = values[:, *(block & window).slices_in(block)]
        return stored

    def with_black_as_nodata(self) -> RasterFile:
        """Take zero for nodata if the file declares none and black runs in from its corners."""
        if self.bands.nodata is not None or self.has_mask or min(self.grid.shape) < 4 * _BLACK_RUN:
            return self
        height, width = self.grid.shape
        with gdal.opened(self.path) as dataset:
            runs = [GdalWindow(col, row, _BLACK_RUN, 1) for row in (0, height - 1) for col in (0, width - _BLACK_RUN)]
            ends = [dataset.read(self.indexes, window=run) for run in runs]
        corners_black = sum(not end[..., 0].any() or not end[..., -1].any() for end in ends)
        if corners_black < 2 and all(end.any() for end in ends):
            return self
        return replace(self, bands=replace(self.bands, nodata=0))


def _read_mask(dataset: Any, window: GdalWindow) -> Array:
    if ColorInterp.alpha in dataset.colorinterp:
        return dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, window=window)
    return dataset.read_masks(1, window=window)


def _grid(dataset: Any) -> Grid:
    if dataset.crs and dataset.transform != IDENTITY and dataset.transform.determinant:
        return Grid(dataset.shape, dataset.transform, dataset.crs.to_wkt())
    return Grid(dataset.shape, dataset.transform if dataset.transform.determinant else IDENTITY)


def _band_flags(dataset: Any, indexes: tuple[int, ...]) -> Any:
    """An ENVI header has them as one list, and a converted file may have a tag on each band."""
    own = [find_flags(dataset.tags(index)) for index in indexes]
    if any(own):
        return [flag or "1" for flag in own]
    return find_flags(dataset.tags() | dataset.tags(ns="ENVI"))


def _bands(dataset: Any, indexes: tuple[int, ...]) -> Bands:
    colours = [colour.name if colour in _COLOURS else "" for colour in dataset.colorinterp]
    names = tuple(dataset.descriptions[i - 1] or colours[i - 1] for i in indexes)
    dtype, nodata = np.dtype(dataset.dtypes[indexes[0] - 1]), dataset.nodatavals[indexes[0] - 1]
    if nodata is not None and dtype.kind in "iu" and not np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max:
        nodata = None
    scaling = tuple((dataset.scales[i - 1], dataset.offsets[i - 1]) for i in indexes)
    return Bands(names, dtype.name, nodata, scaling, bad_bands(_band_flags(dataset, indexes), len(indexes)))


def _last_byte(dataset: Any) -> int:
    """Of a TIFF's last block. GDAL's direct reading of strips does not notice when a file ends early."""
    row, col = ((size - 1) // block for size, block in zip(dataset.shape, dataset.block_shapes[-1], strict=True))
    return sum(
        int(dataset.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", dataset.count) or 0)
        for item in ("OFFSET", "SIZE")
    )


def _check(dataset: Any, path: str) -> None:
    if not dataset.count:
        raise InputError(f"{path}: holds no single image; extract the one that you want with gdal_translate.")
    check_raster_size(path, dataset.shape, dataset.count)
    if (
        dataset.driver == "GTiff"
        and not archives.split_member(path)
        and _last_byte(dataset) > store.filesystem(path).size(path)
    ):
        raise DamagedError(f"{path}: is cut off before its last pixels; copy or download it again.")
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError(f"{path}: holds complex numbers; convert it to amplitude first.")


def open_raster_file(path: str) -> RasterFile:
    """Read the header only."""
    if not store.exists(archives.container_of(path)):
        raise InputError(f"{path}: no such file; check the path.")
    with gdal.opened(path) as dataset:
        _check(dataset, path)
        indexes = tuple(i for i, colour in enumerate(dataset.colorinterp, 1) if colour != ColorInterp.alpha) or (1,)
        has_mask = len(indexes) < dataset.count or dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
        # Strips that are packed, or in a bucket, can only be had whole.
        packed_strips = (dataset.compression is not None or store.is_url(path)) and dataset.block_shapes[0][1] > 4096
        slow = dataset.driver in ("JP2OpenJPEG", "PNG", "JPEG") or packed_strips or bool(archives.split_member(path))
        rows, cols = dataset.block_shapes[0]
        block = max(rows, 512) if dataset.compression is not None and rows == cols <= 1024 else None
        files = [path] if dataset.driver != "VRT" else [name for name in dataset.files if store.exists(name)]
        signature = path + str([store.signature(archives.container_of(name)) for name in files or [path]])
        return RasterFile(path, _grid(dataset), _bands(dataset, indexes), indexes, has_mask, slow, block, signature)
