"""Elevation files: which of them lie under the scene, and what their heights are measured from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coreg_dask.errors import CoverageError, InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import WGS84, parse_crs
from coreg_dask.geometry.transforms import Regrid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.heights import HeightTile, Mosaic
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.geoid import EGM96, ELLIPSOID
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.rasters.opening import open_raster
from coreg_dask.io.storage import archives, gdal, locations, own_files
from coreg_dask.io.tables.units import metres_in

DEM_SUFFIXES = (".tif", ".tiff", ".hgt", ".img", ".asc", ".dt1", ".dt2", ".bil", ".vrt")
_ASSUMED = "declares no vertical datum, so its heights are taken as above the EGM96 geoid; set --dem-datum if not."


@dataclass(frozen=True)
class Dem:
    heights: Mosaic
    datum: str
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # those under the scene


def declared_datum(path: str, crs: str) -> tuple[str, str | None]:
    """The datum to use for a file, and what had to be assumed about it."""
    system = parse_crs(crs)
    vertical = next((part for part in system.sub_crs_list if part.is_vertical), None)
    if vertical is None:
        if len(system.axis_info) == 3:
            return ELLIPSOID, None
        return EGM96, None if locations.suffix(path) in (".hgt", ".dt1", ".dt2") else f"{path} {_ASSUMED}"
    name = f"{vertical.name} {vertical.datum.name if vertical.datum else ''}".lower()
    if "ellipsoid" in name:
        return ELLIPSOID, None
    if "egm96" in name:
        return EGM96, None
    return (
        EGM96,
        f"{path} declares {vertical.name}, whose grid is not at hand, so EGM96 is used; give it with --dem-datum.",
    )


def _open_tile(path: str) -> HeightTile:
    raster = open_raster(path)
    if not raster.grid.crs:
        raise InputError(f"{path}: the DEM has no CRS or no geotransform; assign them with gdal_edit.")
    scale, offset = raster.bands.scalings[0]
    axes = parse_crs(raster.grid.crs).axis_info
    metres = metres_in(raster.bands.labels[0].unit) or (axes[2].unit_conversion_factor if len(axes) == 3 else 1.0)
    return HeightTile(raster, scale * metres, offset * metres)


def _unit_notes(tiles: Mapping[str, HeightTile]) -> tuple[str, ...]:
    for path, tile in tiles.items():
        if (unit := tile.source.bands.labels[0].unit) and not metres_in(unit):
            return (
                f"{path} gives its heights in '{unit}', which is no known unit of length, so they count as metres.",
            )
    return ()


def _is_our_orthoimage(path: str) -> bool:
    """`ortho` may have been told to write into the folder of DEM tiles."""
    tags, bands = gdal.read_header(path, lambda dataset: (dataset.tags(), dataset.descriptions))
    return own_files.FINGERPRINT_TAG in tags and bands != (own_files.HEIGHT_BAND,)


def _files(paths: Sequence[str]) -> list[str]:
    found = []
    for path in map(locations.resolve, paths):
        if is_zarr(path) or not archives.is_container(path):
            found.append(path)
        else:
            names = (name for name in archives.list_files(path) if locations.suffix(name) in DEM_SUFFIXES)
            found += [name for name in names if not _is_our_orthoimage(name)]
    return found


def open_dem(paths: Sequence[str], datum: str | None, lonlat: Array) -> Dem:
    """The tiles under the (2, ...) points, on the first one's grid cut to those points."""
    tiles = {}
    for path in _files(paths):
        tile = _open_tile(path)
        if (Window.around(tile.grid.to_pixels(lonlat, WGS84)) & tile.grid.window).area:
            tiles[path] = tile
    if not tiles:
        raise CoverageError(
            f"{', '.join(paths)}: no elevation raster there covers the scene; give a DEM of this place."
        )
    first = next(iter(tiles.values())).grid
    grid = first.cropped(Window.around(first.to_pixels(lonlat, WGS84)).grown(2))
    placed = tuple(Warped.onto(tile, grid, "bilinear") for tile in tiles.values())
    extents = tuple(Window.around(Regrid(t.grid, grid)(t.grid.window.lattice(33))).grown(2) for t in tiles.values())
    mosaic = Mosaic(grid, placed, extents)
    declared = [declared_datum(path, tile.grid.crs or WGS84) for path, tile in tiles.items()]
    notes = _unit_notes(tiles)
    if datum:
        own, assumed = declared[0]
        overruled = not assumed and (own == ELLIPSOID) != (datum.lower() == ELLIPSOID)
        note = f"{next(iter(tiles))} is above {own} by its own account, but --dem-datum {datum} is used instead."
        return Dem(mosaic, datum, (note, *notes) if overruled else notes, tuple(tiles))
    if len({name for name, _ in declared}) > 1:
        raise InputError(f"{', '.join(tiles)}: these DEMs have different vertical datums; convert them to one.")
    return Dem(mosaic, declared[0][0], tuple(note for _, note in declared if note)[:1] + notes, tuple(tiles))
