"""Vector maps: find their sheets, and read the features of one sheet under a scene."""

from __future__ import annotations

import re
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Box, convert, length_unit, parse_crs, to_lonlat, wrap_longitude
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.storage import archives, gdal, locations
from coreg_dask.io.storage.gdal_access import LOCAL, Access, UnreadableError
from coreg_dask.io.tables.text import fold
from coreg_dask.io.vectors.map_kinds import NGII_CODE, OVERTURE_TYPE, Columns, Legend
from coreg_dask.io.vectors.osm_xml import is_osm_xml, sorted_osm

Value = TypeVar("Value")
_SETTINGS = threading.Lock()  # pyogrio's are the whole process's, and two buckets may need different ones
MAP_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".parquet", ".geoparquet", ".dxf", ".osm", ".pbf", ".fgb")
MAX_FEATURES = 5_000_000  # of one layer, under the scene
_OSM_LAYERS = ("lines", "multipolygons")
Sheet = tuple[str, ...]


def is_parquet(path: str) -> bool:
    return locations.suffix(path).endswith("parquet")


@contextmanager
def _over_the_network(access: Access) -> Iterator[None]:
    # One reading opens a zip many times over. So GDAL may keep what it fetched, until the next reading.
    options = access.options() | {"CPL_VSIL_CURL_NON_CACHED": ""}
    with _SETTINGS:
        pyogrio.set_gdal_config_options(options)
        pyogrio.vsi_curl_clear_cache()
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options(dict.fromkeys(options))


def read_map_file(path: str, read: Callable[[], Iterator[Value]]) -> list[Value]:
    """Return all that `read` yields. Over the network, `read` is called several times."""
    access = LOCAL if is_parquet(path) else Access.to(path)  # Arrow reads Parquet, through our own client

    def once() -> list[Value]:
        pyogrio.set_gdal_config_options({"DXF_INLINE_BLOCKS": "FALSE"})
        try:
            with _over_the_network(access) if access.url else nullcontext():
                return list(read())
        except (DataSourceError, DataLayerError, ValueError, OSError) as error:
            raise UnreadableError(gdal.cause_of(error).partition(".; ")[0]) from error

    try:
        return access.confirmed(once)
    except UnreadableError as error:
        raise InputError(f"{path}: cannot be read as a map ({error}); check that it is whole.") from error


class _Layer(NamedTuple):
    name: str
    crs: str
    geometries: Array
    columns: Columns


@dataclass(frozen=True, eq=False)
class Features:
    """The features of one kind in one layer. `metres` is as in `Legend.metres`."""

    path: str
    layer: str
    kind: Kind
    crs: str
    geometries: Array
    metres: Array
    via: str | None = None  # as in `MapQuery`

    def to_lonlat(self, xy: Array) -> Array:
        return to_lonlat(xy, self.crs, self.via, self.path)


def is_undefined(crs: str | None) -> bool:
    return crs is None or parse_crs(crs).is_engineering or "undefined" in crs[:40].lower()


def is_only_the_default(path: str, crs: str | None) -> bool:
    """Return whether a CRS is just GeoJSON's default, WGS 84, which it has whatever its coordinates are."""
    return locations.suffix(path) in (".geojson", ".json") and crs == WGS84


@dataclass(frozen=True, eq=False)
class MapQuery:
    """What to read: `lonlat` are points around the wanted area, or None for all of the map."""

    legend: Legend
    crs: str | None = None
    lonlat: Array | None = None
    default_crs: str | None = None  # to look at a map without placing it
    via: str | None = None  # the CRS of the result, through which the features reach WGS 84

    def crs_of(self, path: str, stated: str | None) -> str:
        crs = stated
        if is_undefined(stated) or (self.crs and is_only_the_default(path, stated)):
            crs = self.crs or self.default_crs
        if crs is None:
            raise InputError(
                f"{path}: the map does not say which CRS it is in; give --map-crs, such as EPSG:5186, or add its .prj."
            )
        return crs

    def boxes(self, crs: str) -> list[Box | None]:
        """Return the wanted area in a layer's CRS: two boxes where it crosses 180°, none if it cannot be there."""
        if self.lonlat is None:
            return [None]
        x, y = convert(self.lonlat, WGS84, crs).reshape(2, -1)
        if not np.isfinite(x + y).all():
            return []
        turns = [0.0]
        if parse_crs(crs).is_geographic:
            x = wrap_longitude(x, x[0])
            if x.min() < 0:
                turns.append(360.0)
            if x.max() > 180:
                turns.append(-360.0)
        return [(x.min() + turn, y.min(), x.max() + turn, y.max()) for turn in turns]


def find_sheets(paths: Sequence[str]) -> list[Sheet]:
    """Return the map files in groups, so that the layers of one NGII sheet, and so its frame, stay together."""
    sheets = defaultdict(list)
    for path in map(locations.resolve, paths):
        files = archives.list_files(path)
        if archives.is_container(path):
            files = [name for name in files if locations.suffix(name) in MAP_SUFFIXES]
        if not files:
            raise InputError(f"{path}: holds no map file ({', '.join(MAP_SUFFIXES)}); unpack any zip inside it.")
        for name in files:
            sheets[NGII_CODE.sub("", name)].append(name)
    return [tuple(dict.fromkeys(files)) for files in sheets.values()]


def shapefile_encoding(path: str) -> str | None:
    """Guess a shapefile's encoding, often an undeclared CP949, from its field names, since only those matter."""
    if locations.suffix(path) != ".shp":
        return None
    try:
        header = archives.read_head(path[:-3] + ("dbf" if path.endswith("shp") else "DBF"), 8192)
    except OSError:
        return None
    descriptors = range(32, int.from_bytes(header[8:10], "little") - 32, 32)
    names = [header[at : at + 11].partition(b"\0")[0] for at in descriptors]
    undecodable = {
        encoding: sum(name.decode(encoding, errors="replace")[:-1].count("\ufffd") for name in names)
        for encoding in ("UTF-8", "CP949")
    }
    return None if all(name.isascii() for name in names) else min(undecodable, key=lambda e: undecodable[e])


def _too_many_features(path: str) -> InputError:
    return InputError(f"{path}: has over {MAX_FEATURES:,} features under the scene; give a thinner map.")


def _lies_within(bounds: Sequence[float] | None, box: Box | None) -> bool:
    return box is None or (bounds is not None and len(bounds) == 4 and shapely.box(*box).covers(shapely.box(*bounds)))


def _lies_beside(bounds: Sequence[float] | None, box: Box | None) -> bool:
    return not (box is None or bounds is None or shapely.box(*box).intersects(shapely.box(*bounds)))


def _names_by_path(path: str) -> list[str]:
    return [*OVERTURE_TYPE.findall(locations.parent(path)), locations.stem(path)]


def _read_parquet(path: str, query: MapQuery) -> Iterator[_Layer]:
    from coreg_dask.io.vectors.geoparquet import GeoParquet  # Arrow is slow to import

    file = GeoParquet.open(path)
    crs = query.crs_of(path, file.crs)
    fields = list(filter(query.legend.wants, file.fields))
    for box in query.boxes(crs):
        surely_within = _lies_within(file.bounds, box)
        if file.count > MAX_FEATURES and (surely_within or file.holds_more_than(MAX_FEATURES, box)):
            raise _too_many_features(path)
        geometries, columns = file.read(fields, box)
        layer = query.legend.name_among(_names_by_path(path))
        yield _Layer(layer, crs, geometries, {fold(name): columns[name] for name in fields})


@dataclass(frozen=True)
class _Source:
    """What pyogrio is given for a file."""

    path: str
    content: str | bytes
    is_osm: bool

    @classmethod
    def of(cls, path: str) -> _Source:
        suffix = locations.suffix(path)
        is_xml = (suffix == ".osm" or suffix not in MAP_SUFFIXES) and is_osm_xml(path)
        return cls(path, (is_xml and sorted_osm(path)) or gdal.gdal_path(path), is_xml or suffix in (".osm", ".pbf"))


def _check_count(source: _Source, info: dict[str, Any], box: Box | None, options: dict[str, Any]) -> None:
    """Refuse too many features before any geometry is kept. OpenStreetMap files do not know their count."""
    if 0 <= info["features"] <= MAX_FEATURES:
        return
    if info["features"] > 0 and _lies_within(info["total_bounds"], box):
        raise _too_many_features(source.path)
    found, _ = pyogrio.read_bounds(source.content, layer=options["layer"], bbox=box, max_features=MAX_FEATURES + 1)
    if len(found) > MAX_FEATURES:
        raise _too_many_features(source.path)


def _ogr_layers(source: _Source, legend: Legend) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name that each layer is known by, and the options that read it."""
    path = source.path
    encoding = shapefile_encoding(source.path)
    extension = locations.suffix(source.path)
    if extension == ".shp":
        layers = [locations.stem(path)]
    else:
        layers = [name for name, geometry in pyogrio.list_layers(source.content) if geometry]
    for layer in _OSM_LAYERS if source.is_osm else layers:
        is_alone = len(layers) == 1 and extension != ".dxf"
        name = legend.name_among([layer, *_names_by_path(path)]) if is_alone else layer
        yield name, {"layer": 0 if extension == ".shp" else layer, "encoding": encoding}


def _read_ogr(path: str, query: MapQuery, wanted: Collection[Kind]) -> Iterator[_Layer]:
    source = _Source.of(path)
    for name, options in _ogr_layers(source, query.legend):
        if NGII_CODE.search(name) and not set(query.legend.kinds(name, {}, np.arange(3))) & set(wanted):
            continue
        info = pyogrio.read_info(source.content, **options)
        crs = query.crs_of(path, info["crs"])
        fields = list(filter(query.legend.wants, info["fields"]))
        for box in query.boxes(crs):
            if info["features"] > 0 and _lies_beside(info["total_bounds"], box):
                continue
            _check_count(source, info, box, options)
            meta, _, wkb, values = pyogrio.raw.read(source.content, columns=fields, bbox=box, **options)
            columns = dict(zip(map(fold, meta["fields"]), values, strict=True))
            yield _Layer(name, crs, shapely.from_wkb(wkb, on_invalid="fix"), columns)


def _contour_boxes(path: str, query: MapQuery) -> Iterator[tuple[str, Array]]:
    for name, options in _ogr_layers(source := _Source.of(path), query.legend):
        if query.legend.kinds(name, {}, np.array([1]))[0] == Kind.CONTOURS:
            crs = query.crs_of(path, pyogrio.read_info(source.content, **options)["crs"])
            yield crs, pyogrio.read_bounds(source.content, options["layer"], max_features=MAX_FEATURES)[1]


def contour_boxes(path: str, query: MapQuery) -> list[tuple[str, Array]]:
    """Return the CRS and the features' (4, n) boxes of each layer named as contours. No geometry is kept."""
    return [] if is_parquet(path) else read_map_file(path, partial(_contour_boxes, path, query))


class Header(NamedTuple):
    layer: str
    fields: list[str]
    own_crs: str | None  # a stated one, which --map-crs does not override


def _headers(path: str, legend: Legend) -> Iterator[Header]:
    found: dict[str, dict[str, Any]]
    if is_parquet(path):
        from coreg_dask.io.vectors.geoparquet import GeoParquet

        file = GeoParquet.open(path)
        found = {legend.name_among(_names_by_path(path)): {"fields": file.fields, "crs": file.crs}}
    else:
        layers = _ogr_layers(source := _Source.of(path), legend)
        found = {name: pyogrio.read_info(source.content, **options) for name, options in layers}
    for name, info in found.items():
        lacks_crs = is_undefined(info["crs"]) or is_only_the_default(path, info["crs"])
        yield Header(name, list(info["fields"]), None if lacks_crs else info["crs"])


def read_headers(paths: Sequence[str], legend: Legend) -> Iterator[Header]:
    for path in (path for sheet in find_sheets(paths) for path in sheet):
        yield from read_map_file(path, partial(_headers, path, legend))


def read_sheet(sheet: Sheet, query: MapQuery, wanted: Collection[Kind]) -> list[Features]:
    found = []
    for path in sheet:
        if locations.suffix(path) == ".shp" and query.legend.ignores(locations.stem(path)):
            continue
        if is_parquet(path):
            layers = read_map_file(path, partial(_read_parquet, path, query))
        else:
            layers = read_map_file(path, partial(_read_ogr, path, query, wanted))
        for layer, crs, geometries, columns in layers:
            drawn = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
            geometries = geometries[drawn]
            columns = {name: column[drawn] for name, column in columns.items()}
            kinds = query.legend.kinds(layer, columns, shapely.get_dimensions(geometries))
            for kind in sorted(set(wanted) & set(kinds.tolist())):
                chosen = kinds == kind
                metres = query.legend.metres(Kind(kind), columns, len(kinds), length_unit(crs))[chosen]
                found.append(Features(path, layer, Kind(kind), crs, geometries[chosen], metres, query.via))
    return found


# GDAL reports what it repairs (unclosed rings, winding order, measured geometries) as warnings.
warnings.filterwarnings("ignore", module=re.escape("pyogrio"))
