"""What a map's layers and fields mean: by the user's options, NGII codes, OpenStreetMap tags or names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import chain

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import FOOT, Array
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.tables.headings import Heading, metres_in
from coreg_dask.io.tables.text import fold, parse_number

Columns = Mapping[str, Array]

TAG_FIELDS = (
    *("highway", "building", "natural", "landuse", "waterway", "other_tags"),
    *("tunnel", "covered", "location", "area", "indoor", "fclass"),
    *("subtype", "class", "road_flags", "is_underground"),
)
OVERTURE_TYPE = re.compile(r"(?:^|/)(type=[a-z_]+)(?:/|$)")  # the folder of one type of feature
_PATHS = ("footway", "path", "steps", "cycleway", "bridleway", "sidewalk", "crosswalk", "via_ferrata")
_NO_ROADS = ("no", "proposed", "planned", "construction", "razed", "abandoned", "platform", "corridor", "elevator")
_NO_BUILDINGS = ("no", "proposed", "razed", "demolished", "destroyed")
_FIELDS_AND_WOODS = ("farmland", "meadow", "orchard", "vineyard", "forest")
_SET = ("yes", "true", "t", "y", "1", "building_passage", "culvert", "flooded", "avalanche_protector", "arcade")
FLOOR_METRES = 3.0  # a usual storey
# The lookahead rules out the first and the last part of a UUID.
NGII_CODE = re.compile(r"(?:N\d[ALP]_)?(?<![A-Z\d])([A-H]0\d{6})(?!\d|[A-F\d]{4}|(?:-[A-F\d]{4}){3})", re.IGNORECASE)
_NGII_KINDS = (
    (r"A001|A0033320", Kind.ROADS),
    (r"A002", Kind.CENTRELINES),
    (r"B001", Kind.BUILDINGS),
    (r"D001", Kind.LANDUSE),
    (r"E001|E003|E005", Kind.WATER),
    (r"F001(0000|711)", Kind.CONTOURS),
    (r"F002(0000|7217)", Kind.SPOTS),
    (r"H001(0000|7334)", Kind.FRAME),
)
_NAMED_KINDS = (
    (r"contour|등고", Kind.CONTOURS),
    (r"(?<!hot)spot(?!.?\d(?!\d))|표고", Kind.SPOTS),
    (r"building|footprint|건물", Kind.BUILDINGS),
    (r"cent(re|er).?line|중심선", Kind.CENTRELINES),
    (r"(?<![a-z])(rail|admin)", None),  # matched as roads or roofs, they would mislead
    (r"road|street|highway|도로", Kind.ROADS),
    (r"water|river|lake|coast|하천", Kind.WATER),
    (r"land.?(use|cover)|경지", Kind.LANDUSE),
)
# Fields by kind, best first, each with the metres that one unit of it stands for.
_ELEVATION_FIELDS = dict.fromkeys(("등고수치", "수치", "cont", "nume", "elevation", "elev", "ele", "height", "z"), 1.0)


def tag_values(columns: Columns, name: str) -> Array | None:
    """Return a column, or else the tag of that name in `other_tags`, where GDAL keeps those with no column."""
    if name in columns or "other_tags" not in columns:
        return columns.get(name)
    pattern = re.compile(rf'"{re.escape(name)}"=>"((?:[^"\\]|\\.)*)"')
    return np.array([found[1] if (found := pattern.search(tags or "")) else None for tags in columns["other_tags"]])


def _texts(columns: Columns, name: str, count: int) -> Array:
    values = tag_values(columns, name)
    if values is None:
        return np.full(count, "", object)
    texts = [str(value).lower() if isinstance(value, str | bool | np.bool_) else "" for value in values]
    return np.array(texts, object)


def are_unseen(columns: Columns, count: int) -> Array:
    """Return which features lie under ground or under a roof, or are paths too narrow to match."""
    is_unseen = np.isin(_texts(columns, "location", count), ("underground", "underwater", "indoor"))
    for name in ("tunnel", "indoor", "is_underground"):
        is_unseen |= np.isin(_texts(columns, name, count), _SET)
    is_covered = np.isin(_texts(columns, "covered", count), _SET)
    is_unseen |= is_covered & (_texts(columns, "building", count) == "")
    if "road_flags" in columns:
        is_unseen |= [bool(re.search("is_(tunnel|covered|indoor)", str(flags))) for flags in columns["road_flags"]]
    return is_unseen | np.isin(_texts(columns, "fclass", count), _PATHS)


def has_osm_tags(columns: Columns) -> bool:
    return bool({"highway", "other_tags"} & set(columns)) or "yes" in map(str, columns.get("building", ()))


def osm_kinds(columns: Columns, dimensions: Array) -> Array:
    """Return a Kind for each feature, or -1."""

    def is_any(name: str, *values: str) -> Array:
        return np.isin(_texts(columns, name, len(dimensions)), values)

    is_area = dimensions == 2
    is_line = dimensions == 1
    is_water = is_any("natural", "water") | is_any("waterway", "riverbank") | is_any("landuse", "reservoir")
    rules = {
        Kind.BUILDINGS: is_area & ~is_any("building", "", *_NO_BUILDINGS),
        Kind.CENTRELINES: is_line & ~is_any("highway", "", *_PATHS, *_NO_ROADS) & ~is_any("area", "yes"),
        Kind.WATER: is_area & is_water,
        Kind.LANDUSE: is_area & is_any("landuse", *_FIELDS_AND_WOODS),
    }
    return np.select(list(rules.values()), list(rules), -1)


def overture_type(layer: str, columns: Columns) -> str | None:
    """Return the type of Overture's features, by their folder or, in a download, by their fields."""
    if OVERTURE_TYPE.fullmatch(layer):
        return layer.partition("=")[2]
    if "num_floors" in columns:
        return "building"
    return "segment" if "class" in columns and {"road", "rail"} & set(map(str, columns.get("subtype", ()))) else None


def overture_kinds(type_name: str, columns: Columns, dimensions: Array) -> Array:
    """Return a Kind for each feature, or -1. Parts of buildings, borders and coarse land cover have none."""
    subtypes, classes = (_texts(columns, name, len(dimensions)) for name in ("subtype", "class"))
    is_area = dimensions == 2
    is_line = dimensions == 1
    kind, chosen = {
        "building": (Kind.BUILDINGS, is_area),
        "segment": (Kind.CENTRELINES, is_line & np.isin(subtypes, ("road", "")) & ~np.isin(classes, _PATHS)),
        "water": (Kind.WATER, is_area & (subtypes != "physical")),  # those are the names of bays and straits
        "land_use": (Kind.LANDUSE, is_area & np.isin(classes, _FIELDS_AND_WOODS)),
    }.get(type_name, (-1, is_area))
    return np.where(chosen, kind, -1)


_MEASURES: dict[Kind, dict[str, float]] = {
    Kind.BUILDINGS: {"height": 1.0}
    | dict.fromkeys(("층수", "nmly", "floors", "levels", "building:levels", "num_floors"), FLOOR_METRES),
    Kind.CENTRELINES: dict.fromkeys(("도로폭", "rvwd", "width"), 1.0),
    Kind.CONTOURS: _ELEVATION_FIELDS,
    Kind.SPOTS: _ELEVATION_FIELDS,
}


@dataclass(frozen=True)
class Legend:
    """How to read a map's layers. `named` pairs kinds with name patterns; a role named so is not also guessed."""

    named: tuple[tuple[Kind, str], ...] = ()
    height_field: str | None = None
    height_unit: float | None = None  # of contours and spot heights, in metres

    @classmethod
    def parse(cls, entries: Sequence[str], height_field: str | None, height_unit: float | None = None) -> Legend:
        named = []
        for entry in entries:
            kind, _, names = entry.partition("=")
            if kind.strip().upper() not in Kind.__members__ or not names:
                kinds = ", ".join(kind.label for kind in Kind)
                raise InputError(f"--map-layers: '{entry}' is not KIND=NAME; the kinds are {kinds}.")
            named += [(Kind[kind.strip().upper()], fold(name)) for name in names.split(",")]
        return cls(tuple(named), height_field, height_unit)

    def wants(self, field: str) -> bool:
        measures = (name for fields in _MEASURES.values() for name in fields)
        return fold(field) in ("layer", *TAG_FIELDS, *measures, fold(self.height_field or ""))

    def name_among(self, names: Sequence[str]) -> str:
        """Return the most informative of a layer's several names, or the last if none tells its kind."""
        chosen = (name for name in names if self.chosen_kind(name) is not None)
        coded = (name for name in names if NGII_CODE.search(name) or OVERTURE_TYPE.fullmatch(name))
        words = "|".join(pattern for pattern, _ in _NAMED_KINDS)
        whole, partly = (re.compile(pattern) for pattern in (rf"(?<![a-z])({words})s?(?![a-z])", words))
        worded = (name for pattern in (whole, partly) for name in names if pattern.search(fold(name)))
        return next(chain(chosen, coded, worded), names[-1])

    def chosen_kind(self, layer: str) -> Kind | None:
        return next((kind for kind, pattern in self.named if fnmatchcase(fold(layer), pattern)), None)

    def ignores(self, layer: str) -> bool:
        """Return whether the name alone shows an NGII layer that plays no part."""
        return bool(NGII_CODE.search(layer)) and self.chosen_kind(layer) is None and _ngii_kind(layer) is None

    def kinds(self, layer: str, columns: Columns, dimensions: Array) -> Array:
        """Return a Kind for each feature, or -1. `dimensions` is 0 for points, 1 for lines and 2 for areas."""
        if "layer" in columns and layer == "entities":  # DXF has one table, with the layer as a field
            kinds = np.full(len(dimensions), -1)
            for name in set(columns["layer"]):
                chosen = columns["layer"] == name
                kinds[chosen] = self.kinds(str(name), {}, dimensions[chosen])
            return kinds
        if (kind := self.chosen_kind(layer)) is not None:
            return np.full(len(dimensions), kind)
        kinds = self._guessed(layer, columns, dimensions)
        roles = {kind >= Kind.CONTOURS for kind, _ in self.named}
        return np.where(np.isin(kinds >= Kind.CONTOURS, list(roles)) & (kinds != Kind.FRAME), -1, kinds)

    def _guessed(self, layer: str, columns: Columns, dimensions: Array) -> Array:
        if NGII_CODE.search(layer):
            kind = _ngii_kind(layer)
            return np.full(len(dimensions), -1 if kind is None else kind)
        if type_name := overture_type(layer, columns):
            kinds = overture_kinds(type_name, columns, dimensions)
        elif has_osm_tags(columns):
            kinds = osm_kinds(columns, dimensions)
        else:
            kinds = self._by_name(layer, columns, dimensions)
        return np.where(are_unseen(columns, len(kinds)), -1, kinds)

    def _by_name(self, layer: str, columns: Columns, dimensions: Array) -> Array:
        named = [kind for pattern, kind in _NAMED_KINDS if re.search(pattern, fold(layer))]
        kind = named[0] if named else None
        if kind in (Kind.CONTOURS, Kind.SPOTS) or (not named and fold(self.height_field or "") in columns):
            return np.choose(dimensions, [Kind.SPOTS, Kind.CONTOURS, Kind.OUTLINES])
        if named and kind is None:
            return np.full(len(dimensions), -1)
        # Lines of roads may be edges or centrelines; matching tries a width of zero among the others.
        line = Kind.CENTRELINES if kind in (None, Kind.ROADS) else kind
        return np.choose(dimensions, [-1, line, Kind.OUTLINES if kind is None else kind])

    @property
    def stated_unit(self) -> float | None:
        """Metres in the unit of contours and spot heights, if the user or the field's name gives one."""
        return self.height_unit or Heading(self.height_field or "").metres

    def metres(self, kind: Kind, columns: Columns, count: int, crs_unit: float = 1.0) -> Array:
        """Return each feature's height, width or elevation in metres; NaN where the map does not say.

        Beside a `crs_unit` of feet, a bare height or width may be either, and so is unknown. Tags are always metres.
        """
        fields = _MEASURES.get(kind, {})
        bare_unit = 1.0 if crs_unit == 1 or has_osm_tags(columns) or overture_type("", columns) else np.nan
        if fields is _ELEVATION_FIELDS:
            own = fold(self.height_field or "")
            bare_unit = self.stated_unit or 1.0
            fields = {own: 1.0} | ({} if own in columns else fields)
        values = np.full(count, np.nan)
        for name, unit in fields.items():
            if (column := tag_values(columns, name)) is not None:
                found = _as_numbers(column, bare_unit if unit == 1 else unit)
                is_placeholder = kind == Kind.BUILDINGS and name == "height" and found <= 0
                values = np.where(np.isnan(values) & ~np.asarray(is_placeholder), found, values)
        return values


def _ngii_kind(layer: str) -> Kind | None:
    code = NGII_CODE.search(layer)
    return next((kind for pattern, kind in _NGII_KINDS if code and re.match(pattern, code[1].upper())), None)


def _as_numbers(column: Array, bare_unit: float) -> Array:
    if column.dtype.kind in "iuf":
        return column.astype(float) * bare_unit
    return np.array([_length(str(value), bare_unit) for value in column], float)


def _length(text: str, bare_unit: float) -> float | None:
    """Parse a length into metres. It may state a unit, as OpenStreetMap's `40 ft` and `12'6"` do."""
    if imperial := re.fullmatch(r"""\s*(\d+)'\s*(?:(\d+)\\?")?\s*""", text):
        return (int(imperial[1]) + int(imperial[2] or 0) / 12) * FOOT
    number, unit = re.fullmatch(r"(.*?)([^\W\d]*)\s*", text, re.DOTALL).groups()  # type: ignore[union-attr]
    value = parse_number(number)
    metres = metres_in(unit) if unit else bare_unit
    return None if value is None or metres is None else value * metres
