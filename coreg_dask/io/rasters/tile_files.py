"""An image that its vendor has cut into several files, as one Raster."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import blank
from coreg_dask.io.rasters.limits import check_raster_size
from coreg_dask.io.rasters.raster_file import RasterFile

Corner = tuple[int, int]


@dataclass(frozen=True)
class TileFiles:
    """A mosaic of tile files, with nodata where no tile lies. Overlapping tiles hold the same pixels."""

    tiles: tuple[RasterFile, ...]
    windows: tuple[Window, ...]
    grid: Grid
    bands: Bands

    @property
    def signature(self) -> str:
        return str([(tile.signature, window) for tile, window in zip(self.tiles, self.windows, strict=True)])

    @property
    def slow_windows(self) -> bool:
        return any(tile.slow_windows for tile in self.tiles)

    def read(self, window: Window) -> Array:
        pixels = blank(self.bands, window)
        for tile, place in zip(self.tiles, self.windows, strict=True):
            if (shared := place & window).area:
                own = shared.moved(-place.top, -place.left)
                pixels[:, *shared.slices_in(window)] = replace(tile, bands=self.bands).read(own)
        return pixels


def joined(corners: Mapping[RasterFile, Corner], index: str) -> tuple[RasterFile | TileFiles, Corner]:
    """Return the tiles as one image, and its first pixel in the scene. `corners` are as the file `index` has them."""
    first, *others = tiles = tuple(corners)
    if not others:
        return first, corners[first]
    for tile in others:
        if (len(tile.bands), tile.bands.dtype) != (len(first.bands), first.bands.dtype):
            raise InputError(f"{tile.path}: has other bands than {first.path}; copy the delivery again.")
    in_scene = [Window(*corners[tile], *tile.grid.shape) for tile in tiles]
    whole = Window.bounding(in_scene)
    check_raster_size(index, whole.shape, len(first.bands))
    # The index places the tiles, since the georeferencing of raw ones is only rough.
    on_the_first = whole.moved(-in_scene[0].top, -in_scene[0].left)
    grid = first.grid.cropped(on_the_first) if all(tile.grid.crs for tile in tiles) else Grid(whole.shape)
    windows = tuple(place.moved(-whole.top, -whole.left) for place in in_scene)
    return TileFiles(tiles, windows, grid, first.bands), (whole.top, whole.left)
