"""Anything that GDAL opens, as a Raster."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window as GdalWindow

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry import IDENTITY, WGS84, Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.content import varies_like_an_image
from coreg_dask.imaging.fill import without_fill
from coreg_dask.imaging.raster import RasterView, blank, with_blank_border
from coreg_dask.io.rasters.array_layout import DEGREES
from coreg_dask.io.rasters.band_metadata import bands_of, nodata_values
from coreg_dask.io.rasters.limits import check_raster_size
from coreg_dask.io.storage import archives, gdal, locations, parts, store
from coreg_dask.io.storage.gdal_access import Access, UnreadableError

Key = TypeVar("Key", bound=Hashable)
_BLOCK_SIDE = 512
_SLOW_DRIVERS = ("JP2OpenJPEG", "PNG", "JPEG", "netCDF", "HDF5Image")


class BlockCache:
    """Decoded blocks of compressed rasters, and computed ones of the terrain, shared by the threads of one process.

    A tile's halo touches the blocks all around it, which would more than double the decoding. GDAL's own
    cache does not help, because it belongs to one open dataset and threads cannot share that.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._bytes = 0
        self._blocks: OrderedDict[Hashable, tuple[Future[Array], int]] = OrderedDict()
        self._lock = threading.Lock()

    def _claim(self, keys: Sequence[Key], size: int) -> tuple[list[Future[Array]], dict[Key, Future[Array]]]:
        futures = []
        claimed = {}
        with self._lock:
            for key in keys:
                if key not in self._blocks:
                    claimed[key] = Future[Array]()
                    self._blocks[key] = (claimed[key], size)
                    self._bytes += size
                self._blocks.move_to_end(key)
                futures.append(self._blocks[key][0])
            while self._bytes > self._most_bytes:
                self._bytes -= self._blocks.popitem(last=False)[1][1]
        return futures, claimed

    def fetch(self, keys: Sequence[Key], size: int, decode: Callable[[list[Key]], Iterator[Array]]) -> list[Array]:
        """Return the blocks, of about `size` bytes each. `decode` is given the missing keys and yields in turn."""
        futures, claimed = self._claim(keys, size)
        try:
            for future, block in zip(claimed.values(), decode(list(claimed)) if claimed else (), strict=True):
                future.set_result(block)
        except BaseException as error:
            with self._lock:
                for key, future in claimed.items():
                    if not future.done():
                        future.set_exception(error)
                        self._bytes -= self._blocks.pop(key, (None, 0))[1]
            raise
        return [future.result() for future in futures]


_COMPUTED = BlockCache(96 * 2**20)  # the heights under a full scene, at 5 m


@dataclass(frozen=True)
class Cached(RasterView):
    """A cached view of a float raster that is costly to compute and often read. `mark` identifies its content."""

    mark: str

    def read(self, window: Window) -> Array:
        inside = window & self.grid.window
        pixels = with_blank_border(len(self.bands), self.bands.working_dtype, inside, window)
        blocks = (
            (inside.coarser(_BLOCK_SIDE).finer(_BLOCK_SIDE) & self.grid.window).tiles(_BLOCK_SIDE)
            if inside.area
            else []
        )
        found = _COMPUTED.fetch(
            [(self.mark, block) for block in blocks],
            _BLOCK_SIDE**2 * len(pixels) * pixels.itemsize,
            lambda keys: (self.source.read(block) for _, block in keys),
        )
        for block, values in zip(blocks, found, strict=True):
            pixels[:, *(block & window).slices_in(window)] = values[:, *(block & window).slices_in(block)]
        return pixels


_BLOCKS = BlockCache(128 * 2**20)  # the halos of a few rows of tiles


@dataclass(frozen=True)
class RasterFile:
    """A raster that GDAL reads. The file is opened for each read, so this pickles, and threads share nothing."""

    path: str
    grid: Grid
    bands: Bands
    indexes: tuple[int, ...]
    has_mask: bool  # GDAL's mask or the `alpha` band marks nodata
    slow_windows: bool  # reading a window decodes far more than the window
    block: int | None  # side of the pieces that are decoded whole and kept for the neighbouring tiles
    signature: str  # changes with the file, so that Dask never serves an old result
    access: Access
    alpha: int | None = None
    own_nodata: tuple[float | None, ...] = ()  # of each band, where they differ
    factor: int = 1  # of the overview that is read

    def overview(self, factor: int) -> Self:
        """Return an overview of a COG, whose sides must be multiples of `factor`."""
        return replace(self, grid=self.grid.coarser(factor), factor=factor, signature=f"{self.signature}/{factor}")

    @property
    def has_changed(self) -> bool:
        """Whether the file has changed or vanished since it was opened."""
        return not archives.exists(self.path) or _signature(self.path, parts.files_of(self.path)) != self.signature

    def read(self, window: Window) -> Array:
        return without_fill(self._read, self.bands.undeclared, window)

    def read_each(self, windows: Sequence[Window]) -> list[Array]:
        """Read the windows from one opening, since a PNG or JPEG is decoded from its first row each time."""
        insides = [window & self.grid.window for window in windows]
        if self.block or self.bands.undeclared or not all(inside.area for inside in insides):
            return list(map(self.read, windows))
        found = zip(windows, insides, self._read_blocks(insides), strict=True)
        return [self._decoded(window, [inside], [stored]) for window, inside, stored in found]

    def _read(self, window: Window) -> Array:
        inside = window & self.grid.window
        return self._decoded(window, *self._blocks(inside)) if inside.area else blank(self.bands, window)

    def _decoded(self, window: Window, blocks: list[Window], found: Iterable[Array]) -> Array:
        inside = window & self.grid.window
        pixels = with_blank_border(len(self.indexes), self.bands.working_dtype, inside, window)
        places = [((shared := block & inside).slices_in(block), shared.slices_in(window)) for block in blocks]
        for (own, part), stored in zip(places, found, strict=True):
            self.bands.decode_into(stored[: len(self.indexes)], own, pixels, part)
            if self.has_mask:
                np.copyto(pixels[:, *part], np.nan, where=stored[-1][own] == 0)
        for band, nodata in zip(pixels, self.own_nodata, strict=False):
            band[band == nodata] = np.nan
        return pixels

    def _read_stored(self, dataset: Any, window: Window) -> Array:
        """Read the stored values of the bands, followed by the mask if there is one."""
        full = window.finer(self.factor)
        wanted = {"window": GdalWindow(full.left, full.top, full.width, full.height), "out_shape": window.shape}
        if len(set(dataset.dtypes)) == 1:
            stored = dataset.read(self.indexes, **wanted)
        else:
            stored = np.stack([dataset.read(index, **wanted) for index in self.indexes])
        if not self.has_mask:
            return stored
        if not self.alpha and dataset.mask_flag_enums[0] != [MaskFlags.per_dataset]:
            raise UnreadableError("its mask is gone")  # GDAL calls all pixels valid if a mask does not open
        mask = dataset.read(self.alpha, **wanted) if self.alpha else dataset.read_masks(1, **wanted)
        return np.concatenate([stored, mask[None] > 0])

    def _read_blocks(self, blocks: list[Window]) -> Iterator[Array]:
        return gdal.read_windows(self.path, self.access, self._read_stored, blocks)

    def _blocks(self, window: Window) -> tuple[list[Window], Iterable[Array]]:
        """Return blocks that cover the window, and the stored values of each."""
        if (side := self.block) is None:
            return [window], self._read_blocks([window])
        blocks = (window.coarser(side).finer(side) & self.grid.window).tiles(side)
        found = _BLOCKS.fetch(
            [((self.signature, self.indexes, self.has_mask), block) for block in blocks],
            side**2 * (len(self.indexes) + self.has_mask) * np.dtype(self.bands.dtype).itemsize,
            lambda keys: self._read_blocks([block for _, block in keys]),
        )
        return blocks, found


def _is_in_degrees(dataset: Any) -> bool:
    """Return whether the axes are latitude and longitude, which CF takes for WGS 84 if there is no grid mapping."""
    units = (DEGREES.fullmatch(value) for key, value in dataset.tags().items() if key.endswith("#units"))
    has_both = {bool(unit["north"]) for unit in units if unit} == {False, True}
    return has_both and bool((np.abs(dataset.bounds) <= [361, 91, 361, 91]).all())


def _grid(dataset: Any) -> Grid:
    if dataset.transform != IDENTITY and dataset.transform.determinant and (dataset.crs or _is_in_degrees(dataset)):
        return Grid(dataset.shape, dataset.transform, dataset.crs.to_wkt() if dataset.crs else WGS84)
    return Grid(dataset.shape, dataset.transform if dataset.transform.determinant else IDENTITY)


def _last_byte(dataset: Any) -> int:
    """Return where a TIFF's last block ends. GDAL's direct reading of strips does not notice a truncated file."""
    row, col = ((size - 1) // block for size, block in zip(dataset.shape, dataset.block_shapes[-1], strict=True))
    tags = (f"BLOCK_{item}_{col}_{row}" for item in ("OFFSET", "SIZE"))
    return sum(int(dataset.get_tag_item(tag, "TIFF", dataset.count) or 0) for tag in tags)


def _check(dataset: Any, path: str, file: str) -> None:
    if not dataset.count:
        names = list(gdal.variables_of(dataset))
        if not names:
            raise InputError(f"{path}: holds no image; check the path.")
        raise InputError(f"{path}: holds the images {', '.join(names[:20])}; name one, as in {file}#{names[0]}.")
    check_raster_size(path, dataset.shape, dataset.count)
    is_plain_tiff = dataset.driver == "GTiff" and not archives.split_member(file)
    if is_plain_tiff and _last_byte(dataset) > store.filesystem(file).size(file):
        raise DamagedError(f"{path}: is cut off before its last pixels; copy or download it again.")
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError(f"{path}: holds complex numbers; convert it to amplitude first.")


def _named_bands(dataset: Any, path: str, layer: str | None) -> tuple[int, ...]:
    """Return the index of the band that the path names, or else those of all bands."""
    is_subdataset = dataset.name.endswith((f":{layer}", f"/{layer}"))
    if layer is None or layer == dataset.tags(1).get("NETCDF_VARNAME") or is_subdataset:
        if dataset.count > 1 and "time" in dataset.tags().get("NETCDF_DIM_EXTRA", "").lower():
            raise InputError(
                f"{path}: holds {dataset.count} dates, which are no bands of one image; "
                "open it with xarray, and give each date as a scene."
            )
        return tuple(dataset.indexes)
    for index, name in zip(dataset.indexes, dataset.descriptions, strict=True):
        if layer.casefold() in (str(index), (name or "").casefold()):
            return (index,)
    raise InputError(
        f"{path}: the file has no layer '{layer}'; give a band's name, or a number from 1 to {dataset.count}."
    )


def _without_alpha(raster: RasterFile, dataset: Any) -> RasterFile:
    """Turn a true alpha band into the mask. By default GDAL calls a fourth 8-bit band alpha, though often NIR."""
    alpha = next((index for index in raster.indexes if dataset.colorinterp[index - 1] == ColorInterp.alpha), None)
    if alpha is None or len(raster.indexes) == 1:
        return raster
    if varies_like_an_image(replace(raster, bands=bands_of(dataset, [alpha]), indexes=(alpha,), has_mask=False)):
        return raster
    indexes = tuple(index for index in raster.indexes if index != alpha)
    return replace(raster, bands=bands_of(dataset, indexes), indexes=indexes, has_mask=True, alpha=alpha)


def _with_own_nodata(raster: RasterFile, dataset: Any) -> RasterFile:
    """Read as floats if the bands' nodata values differ, since one band's may be valid data in another."""
    values = nodata_values(dataset, raster.indexes)
    if len(set(map(repr, values))) == 1:
        return raster
    return replace(raster, bands=raster.bands.as_floats(), own_nodata=values)


def _described(dataset: Any, path: str, access: Access, signature: str, band_count: int | None) -> RasterFile:
    file, layer = archives.split_layer(path)
    _check(dataset, path, file)
    indexes = _named_bands(dataset, path, layer)
    has_mask = dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]
    # Strips that are compressed, or in a bucket, can only be read whole.
    whole_strips = (dataset.compression is not None or locations.is_url(path)) and dataset.block_shapes[0][1] > 4096
    slow = dataset.driver in _SLOW_DRIVERS or whole_strips or bool(archives.split_member(file))
    rows, cols = dataset.block_shapes[0]
    block = max(rows, 512) if dataset.compression is not None and rows == cols <= 1024 else None
    bands = bands_of(dataset, indexes)
    raster = RasterFile(path, _grid(dataset), bands, indexes, has_mask, slow, block, signature, access)
    return _with_own_nodata(raster if dataset.count == band_count else _without_alpha(raster, dataset), dataset)


def _signature(path: str, files: Sequence[str]) -> str:
    return path + str([store.signature(name) for name in files])


def open_raster_file(path: str, *, band_count: int | None = None) -> RasterFile:
    """Read the header, and a sample of any alpha band. A file with its vendor's `band_count` has no alpha."""
    if not archives.exists(path):
        raise InputError(f"{path}: no such file; check the path.")
    files = parts.files_of(path)
    access = Access.to_files(files)
    signature = _signature(path, files)
    describe = partial(_described, path=path, access=access, signature=signature, band_count=band_count)
    return gdal.read_header(path, describe, access)
