"""DEM files: which of them lie under the scene, and the unit, the datum and the voids of their heights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import CoverageError, InputError
from coreg_dask.geometry import WGS84, Array, Window, length_unit, parse_crs
from coreg_dask.imaging.fill import fill_value, with_edges
from coreg_dask.imaging.height_units import Expected
from coreg_dask.imaging.heights import LOWEST_GROUND, HeightTile, Mosaic
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import RUN, samples_and_corners, spread_samples
from coreg_dask.imaging.views import Cropped, Selected
from coreg_dask.io.rasters.geoid import EGM96, ELLIPSOID
from coreg_dask.io.rasters.labelled import is_zarr, open_raster
from coreg_dask.io.storage import archives, gdal, locations, own_files, store
from coreg_dask.io.tables.headings import Heading, metres_in

DEM_SUFFIXES = (".tif", ".tiff", ".hgt", ".img", ".asc", ".dt1", ".dt2", ".bil", ".vrt")
_HEIGHT_WORD = re.compile(r"d[etsg]m|dom|mn[ts]|elv|elev(ation)?|heights?|hgt|terrain|surface")
# The last word in the names of what Copernicus, TanDEM-X, ALOS, ASTER, ArcticDEM and gdaldem put beside a DEM.
_AUXILIARY_WORD = re.compile(
    r"edm|flm|wbm|hem|wam|lsm|cov|com|amp|am2|ql|msk|stk|num|swb|count|mad|matchtag|browse|m(in|ax)date"
    r"|(bit|data)?mask|err(or)?|std(ev)?|(hill)?shade|hs|slope|aspect"
)
_NO_HEIGHTS = re.compile(r"(?<![a-z])(chm|nd[so]m|intensity|hillshade)(?![a-z])")  # anywhere in a name
_MAX_DISAGREEMENT = 30.0  # metres; a DSM and a DTM of one forest may differ by so much
_MIN_OVERLAP = 16  # cells; neighbouring tiles share a few
UNIT_REMEDY = "give the right heights, or state their unit with --dem-unit ft or --dem-unit m"
_ASSUMED = "declares no vertical datum, so its heights are taken as above the EGM96 geoid; set --dem-datum if not."
_EGM96_FORMATS = (".hgt", ".dt1", ".dt2")  # these formats are above EGM96, and mark their voids
_MIN_FILL_STEP = 5.0  # metres; a quay is lower, and so little fill does little harm
_TALLEST_ROOF = 100.0  # metres above all other samples
_LARGEST_ROOF = 0.05  # share of the samples
_MIN_SAMPLE_SIDE = 128  # cells in which a tile is judged, however little of it lies under the scene


def _is_our_orthoimage(path: str) -> bool:
    """Return whether we wrote the file as an image; `ortho` may have written into the folder of DEM tiles."""
    tags, bands = gdal.read_header(path, lambda dataset: (dataset.tags(), dataset.descriptions))
    return own_files.FINGERPRINT_TAG in tags and bands != (own_files.HEIGHT_BAND,)


def _last_word(path: str) -> str:
    return str(re.split(r"[\W_]+", locations.stem(path).lower())[-1])


def _is_auxiliary(path: str) -> bool:
    return bool(_AUXILIARY_WORD.fullmatch(_last_word(path)) or _NO_HEIGHTS.search(locations.stem(path).lower()))


def candidate_files(paths: Sequence[str]) -> list[str]:
    """Return the rasters at or under the paths, except those named as a DEM package's auxiliary layers.

    A file that the user names is left out only beside another of its package, as a shell's `*` gives them.
    """
    found = []
    named = set()
    for path in map(locations.resolve, paths):
        if is_zarr(path) or not archives.is_container(path):
            found.append(path)
            named.add(path)
        else:
            names = (name for name in archives.list_files(path) if locations.suffix(name) in DEM_SUFFIXES)
            found += [name for name in names if not _is_our_orthoimage(name)]
    package_of = {name: locations.stem(name).lower().removesuffix(_last_word(name)) for name in found}
    packages = {package_of[name] for name in found if not _is_auxiliary(name)}
    kept = [name for name in found if not _is_auxiliary(name) or (name in named and package_of[name] not in packages)]
    return kept or found


def _is_a_picture(tile: HeightTile) -> bool:
    bands = tile.source.bands
    return bands.dtype == "uint8" and bands.scalings[0] == (1, 0)


def layers_of_heights(tiles: Mapping[str, HeightTile]) -> dict[str, HeightTile]:
    """Return the tiles that hold heights. Of several layers on one grid, those named as heights are kept."""
    tiles = {path: tile for path, tile in tiles.items() if not _is_a_picture(tile)} or tiles
    named = {path for path in tiles if _HEIGHT_WORD.fullmatch(_last_word(path))}
    named_grids = {tiles[path].grid for path in named}
    return {path: tile for path, tile in tiles.items() if path in named or tile.grid not in named_grids}


def check_agreement(paths: Sequence[str], mosaic: Mosaic) -> None:
    """Refuse a tile that differs from the earlier one that it overlaps most."""
    for later, extent in enumerate(mosaic.extents[1:], 1):
        overlaps = [extent & other & mosaic.grid.window for other in mosaic.extents[:later]]
        earlier = int(np.argmax([overlap.area for overlap in overlaps]))
        if min(overlaps[earlier].shape) < _MIN_OVERLAP:
            continue
        one, other = (spread_samples(Cropped(mosaic.tiles[index], overlaps[earlier])) for index in (earlier, later))
        differences = np.abs(one - other)[np.isfinite(one + other)]
        if differences.size and (apart := float(np.median(differences))) > _MAX_DISAGREEMENT:
            raise InputError(
                f"{paths[earlier]} and {paths[later]} cover the same ground and differ by {apart:,.0f} m, so one has "
                "another unit or datum, or holds no heights; convert it, or leave it out."
            )


@dataclass(frozen=True)
class Reading:
    """How to read a DEM file: `metres` per unit, in place of the unit that it declares, and undeclared `fill`."""

    metres: float | None = None
    fill: float | None = None


@dataclass(frozen=True)
class Dem:
    heights: Mosaic
    datum: str
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # those under the scene
    readings: tuple[Reading, ...] = ()
    is_unit_assumed: bool = False


def _tagged_datum(path: str, raster: Raster) -> str | None:
    """Return the datum in our own tag. Files of earlier releases lack it, and are known by name and folder."""
    if tag := dict(raster.bands.tags).get(own_files.DATUM_TAG):
        return Heading(tag).datum
    is_named_so = locations.name(path) in (own_files.TERRAIN, own_files.SURFACE)
    if is_named_so and raster.bands.names == (own_files.HEIGHT_BAND,):
        return ELLIPSOID if store.exists(locations.join(locations.parent(path), own_files.REPORT)) else None
    return None


def declared_datum(path: str, crs: str, tagged: str | None = None) -> tuple[str, str | None]:
    """Return the vertical datum to use for a file, and a note if it had to be assumed."""
    if tagged:
        return ELLIPSOID if tagged == ELLIPSOID else EGM96, None
    system = parse_crs(crs)
    vertical = next((part for part in system.sub_crs_list if part.is_vertical), None)
    if vertical is None:
        if len(system.axis_info) == 3:
            return ELLIPSOID, None
        return EGM96, None if locations.suffix(path) in _EGM96_FORMATS else f"{path} {_ASSUMED}"
    name = f"{vertical.name} {vertical.datum.name if vertical.datum else ''}".lower()
    if "ellipsoid" in name:
        return ELLIPSOID, None
    if "egm96" in name:
        return EGM96, None
    note = f"{path} declares {vertical.name}, whose grid is not at hand, so EGM96 is used; give it with --dem-datum."
    return EGM96, note


def datum_of(path: str, raster: Raster) -> tuple[str, str | None]:
    return declared_datum(path, raster.grid.crs or WGS84, _tagged_datum(path, raster))


def _declared_unit(raster: Raster) -> float | None:
    axes = parse_crs(raster.grid.crs or WGS84).axis_info
    return metres_in(raster.bands.labels[0].unit) or (axes[2].unit_conversion_factor if len(axes) == 3 else None)


def _tile(raster: Raster, reading: Reading) -> HeightTile:
    scale, offset = raster.bands.scalings[0]
    metres = reading.metres or _declared_unit(raster) or 1.0
    return HeightTile(raster, scale * metres, offset * metres, reading.fill)


def _open(path: str) -> Raster:
    raster = open_raster(path)
    if not raster.grid.crs:
        raise InputError(f"{path}: the DEM has no CRS or no geotransform; assign them with gdal_edit.")
    return raster


def _mosaic(tiles: Sequence[HeightTile], lonlat: Array) -> Mosaic:
    first = tiles[0].grid
    grid = first.cropped(Window.around(first.to_pixels(lonlat, WGS84)).grown(2))
    return Mosaic.of(tiles, grid, "bilinear")


def reopened(files: Sequence[str], readings: Sequence[Reading], lonlat: Array) -> Mosaic:
    """Return the heights of a Dem again. A job of an earlier release stored no readings."""
    pairs = zip(files, readings or [Reading()] * len(files), strict=True)
    return _mosaic([_tile(_open(path), reading) for path, reading in pairs], lonlat)


def _void_among(samples: Array, scale: float) -> float | None:
    """Return any fill value. Unlike the sea, fill ends in a cliff; unlike a roof, it is large and very high."""
    value = fill_value(samples, least_step=_MIN_FILL_STEP / scale)
    if value is None or value <= 0:
        return value
    known = samples[np.isfinite(samples)]
    is_far = (value - known[known != value].max()) * scale > _TALLEST_ROOF
    return value if is_far and np.mean(known == value) > _LARGEST_ROOF else None


def _fill_and_samples(path: str, raster: Raster, window: Window) -> tuple[float | None, Array]:
    """Return any undeclared fill, and a sample of the other stored values in the window."""
    heights = Selected(raster, (0,))
    part = Cropped(heights, window.grown(max(_MIN_SAMPLE_SIDE - min(window.shape), 0) // 2) & raster.grid.window)
    samples, corners = samples_and_corners(part)
    fill = None
    if locations.suffix(path) not in _EGM96_FORMATS and min(part.grid.shape) >= RUN:
        searched = with_edges(part, samples, corners)[0]
        if (searched == 0).all(where=np.isfinite(searched)):  # the scene may lie wholly on the fill
            searched = with_edges(heights, *samples_and_corners(heights))[0]
        fill = _void_among(searched, abs(raster.bands.scalings[0][0]))
    return fill, samples[np.isfinite(samples) & (samples != fill)]


def _reading(path: str, raster: Raster, window: Window, unit: float | None, expected: Expected) -> Reading:
    fill, stored = _fill_and_samples(path, raster, window)
    crs_unit = length_unit(raster.grid.crs or WGS84)
    scale, offset = raster.bands.scalings[0]
    heights = stored * scale + offset
    heights = heights[heights > LOWEST_GROUND]
    if unit or _declared_unit(raster) or crs_unit == 1 or not heights.size:
        return Reading(unit, fill)
    typical = float(np.median(heights))
    if (found := expected.unit_of(typical, crs_unit)) is None:
        raise InputError(f"{path}: {expected.doubt(typical, crs_unit)}; {UNIT_REMEDY}.")
    return Reading(found, fill)


def _notes(tiles: Mapping[str, HeightTile], readings: Sequence[Reading], unit: float | None) -> tuple[str, ...]:
    """Return each kind of note once, for the first file that it applies to."""
    notes: dict[str, str] = {}
    for (path, tile), reading in zip(tiles.items(), readings, strict=True):
        if not unit and (stated := tile.source.bands.labels[0].unit) and not metres_in(stated):
            text = f"{path} gives its heights in '{stated}', which is no known unit of length, so they count as metres."
            notes.setdefault("unit", text)
        if not unit and reading.metres not in (None, 1):
            notes.setdefault("feet", f"The heights of {path} are taken as feet, since only those fit the RPC.")
        if reading.fill is not None:
            notes.setdefault("fill", f"{path} is filled with {reading.fill:g}, which is taken as a void.")
    return tuple(notes.values())


def _datum(tiles: Mapping[str, HeightTile], option: str | None) -> tuple[str, tuple[str, ...]]:
    declared = [datum_of(path, tile.source) for path, tile in tiles.items()]
    own, assumed = declared[0]
    path = next(iter(tiles))
    if not option:
        if len({name for name, _ in declared}) > 1:
            raise InputError(f"{', '.join(tiles)}: these DEMs have different vertical datums; convert them to one.")
        return own, tuple(note for _, note in declared if note)[:1]
    for name, other in tiles.items():
        if _tagged_datum(name, other.source) == ELLIPSOID != option.lower():
            raise InputError(f"{name}: was written above the ellipsoid, and not above {option}; leave out --dem-datum.")
    if assumed or (own == ELLIPSOID) == (option.lower() == ELLIPSOID):
        return option, ()
    return option, (f"{path} is above {own} by its own account, but --dem-datum {option} is used instead.",)


def open_dem(paths: Sequence[str], datum: str | None, unit: float | None, lonlat: Array, expected: Expected) -> Dem:
    """Mosaic the tiles under the (2, ...) points, on the first one's grid cut to them. `unit` is the user's."""
    tiles = {}
    windows = {}
    for path in candidate_files(paths):
        raster = _open(path)
        windows[path] = Window.around(raster.grid.to_pixels(lonlat, WGS84)) & raster.grid.window
        if windows[path].area:
            raster.grid.check_transformation_to(WGS84, path)
            tiles[path] = _tile(raster, Reading(unit))
    if not tiles:
        raise CoverageError(
            f"{', '.join(paths)}: no elevation raster there covers the scene; give a DEM of this place."
        )
    tiles = layers_of_heights(tiles)
    # Among several files, the user's unit is for those that state none.
    stating = {path for path in tiles if _declared_unit(tiles[path].source) or locations.suffix(path) in _EGM96_FORMATS}
    units = {path: None if path in stating and len(stating) < len(tiles) else unit for path in tiles}
    readings = tuple(_reading(path, tile.source, windows[path], units[path], expected) for path, tile in tiles.items())
    mosaic = _mosaic([_tile(tile.source, own) for tile, own in zip(tiles.values(), readings, strict=True)], lonlat)
    datum, notes = _datum(tiles, datum)
    check_agreement(list(tiles), mosaic)
    is_unit_assumed = not (unit or stating)
    return Dem(mosaic, datum, notes + _notes(tiles, readings, unit), tuple(tiles), readings, is_unit_assumed)
