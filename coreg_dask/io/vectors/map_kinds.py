"""What a map's layers and fields mean: by the user's word, NGII codes, OpenStreetMap tags or names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.tables.headings import Heading
from coreg_dask.io.tables.text import fold, parse_number
from coreg_dask.io.tables.units import FOOT, metres_in

FLOOR_METRES = 3.0  # a usual storey
NGII_CODE = re.compile(r"(?:N\d[ALP]_)?(?<![A-Z\d])([A-H]\d{7})(?!\d)", re.IGNORECASE)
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
    (r"spot|표고", Kind.SPOTS),
    (r"building|footprint|건물", Kind.BUILDINGS),
    (r"cent(re|er).?line|중심선", Kind.CENTRELINES),
    (r"road|street|highway|도로", Kind.ROADS),
    (r"water|river|lake|coast|하천", Kind.WATER),
    (r"land.?(use|cover)|경지", Kind.LANDUSE),
)
_PATHS = ("footway", "path", "steps", "cycleway", "bridleway", "proposed", "construction", "platform", "corridor")

# Fields by kind, best first, each with the metres that one unit of it stands for.
_ELEVATION_FIELDS = dict.fromkeys(("등고수치", "수치", "cont", "nume", "elevation", "elev", "ele", "height", "z"), 1.0)
_MEASURES: dict[Kind, dict[str, float]] = {
    Kind.BUILDINGS: dict.fromkeys(("층수", "nmly", "floors", "levels", "building:levels"), FLOOR_METRES)
    | {"height": 1.0},
    Kind.CENTRELINES: dict.fromkeys(("도로폭", "rvwd", "width"), 1.0),
    Kind.CONTOURS: _ELEVATION_FIELDS,
    Kind.SPOTS: _ELEVATION_FIELDS,
}
_TAGS = ("layer", "highway", "fclass", "building", "natural", "landuse", "other_tags")

Columns = Mapping[str, Array]


@dataclass(frozen=True)
class Legend:
    """`named` pairs kinds with layer-name patterns; a role that the user names is not also guessed."""

    named: tuple[tuple[Kind, str], ...] = ()
    height_field: str | None = None

    @classmethod
    def parse(cls, entries: Sequence[str], height_field: str | None) -> Legend:
        named = []
        for entry in entries:
            kind, _, names = entry.partition("=")
            if kind.strip().upper() not in Kind.__members__ or not names:
                kinds = ", ".join(kind.label for kind in Kind)
                raise InputError(f"--map-layers: '{entry}' is not KIND=NAME; the kinds are {kinds}.")
            named += [(Kind[kind.strip().upper()], fold(name)) for name in names.split(",")]
        return cls(tuple(named), height_field)

    def wants(self, field: str) -> bool:
        known = (*_TAGS, *(name for fields in _MEASURES.values() for name in fields), fold(self.height_field or ""))
        return fold(field) in known

    def chosen_kind(self, layer: str) -> Kind | None:
        return next((kind for kind, pattern in self.named if fnmatchcase(fold(layer), pattern)), None)

    def ignores(self, layer: str) -> bool:
        """An NGII layer that plays no part, known from its name alone."""
        return bool(NGII_CODE.search(layer)) and self.chosen_kind(layer) is None and _ngii_kind(layer) is None

    def kinds(self, layer: str, columns: Columns, dimensions: Array) -> Array:
        """A Kind for each feature, or -1. `dimensions` is 0 for points, 1 for lines and 2 for areas."""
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
        if {"highway", "other_tags"} & set(columns) or {"building", "natural"} <= set(columns):
            return _tagged_kinds(columns, dimensions)
        kind = next((kind for pattern, kind in _NAMED_KINDS if re.search(pattern, fold(layer))), None)
        if kind in (Kind.CONTOURS, Kind.SPOTS) or (kind is None and fold(self.height_field or "") in columns):
            return np.choose(dimensions, [Kind.SPOTS, Kind.CONTOURS, Kind.OUTLINES])
        # Lines of roads may be edges or centrelines; matching tries a width of zero among the others.
        line = Kind.CENTRELINES if kind in (None, Kind.ROADS) else kind
        kinds = np.choose(dimensions, [-1, line, Kind.OUTLINES if kind is None else kind])
        return np.where(np.isin(columns.get("fclass", ""), _PATHS), -1, kinds)

    def metres(self, kind: Kind, columns: Columns, count: int) -> Array:
        """Each feature's height, width or elevation; NaN where the map does not say."""
        fields = _MEASURES.get(kind, {})
        if self.height_field and fields is _ELEVATION_FIELDS:
            named = {fold(self.height_field): Heading(self.height_field).metres or 1.0}
            fields = named | (fields if fold(self.height_field) not in columns else {})
        values = np.full(count, np.nan)
        for name, unit in fields.items():
            column = columns[name] if name in columns else _other_tag(columns, name)
            if column is not None:
                values = np.where(np.isnan(values), _as_numbers(column) * unit, values)
        return values


def _ngii_kind(layer: str) -> Kind | None:
    code = NGII_CODE.search(layer)
    return next((kind for pattern, kind in _NGII_KINDS if code and re.match(pattern, code[1].upper())), None)


def _tagged_kinds(columns: Columns, dimensions: Array) -> Array:
    def tag(name: str) -> Array:
        return np.array([v if isinstance(v, str) else "" for v in columns.get(name, [""] * len(dimensions))], object)

    areas = dimensions == 2
    rules = {
        Kind.BUILDINGS: areas & ~np.isin(tag("building"), ("", "no")),
        Kind.CENTRELINES: (dimensions == 1) & ~np.isin(tag("highway"), ("", *_PATHS)),
        Kind.WATER: areas & (tag("natural") == "water"),
        Kind.LANDUSE: areas & np.isin(tag("landuse"), ("farmland", "meadow", "orchard", "vineyard", "forest")),
    }
    return np.select(list(rules.values()), list(rules), -1)


def _other_tag(columns: Columns, name: str) -> Array | None:
    if "other_tags" not in columns:
        return None
    pattern = re.compile(rf'"{re.escape(name)}"=>"([^"]*)"')
    return np.array([found[1] if (found := pattern.search(tags or "")) else None for tags in columns["other_tags"]])


def _as_numbers(column: Array) -> Array:
    if column.dtype.kind in "iuf":
        return column.astype(float)
    return np.array([_length(str(value)) for value in column], float)


def _length(text: str) -> float | None:
    """In metres if it has a unit, as OpenStreetMap's `40 ft` and `12'6"` do."""
    if imperial := re.fullmatch(r"""\s*(\d+)'\s*(?:(\d+)\\?")?\s*""", text):
        return (int(imperial[1]) + int(imperial[2] or 0) / 12) * FOOT
    number, unit = re.fullmatch(r"(.*?)([^\W\d]*)\s*", text, re.DOTALL).groups()  # type: ignore[union-attr]
    value, metres = parse_number(number), metres_in(unit) if unit else 1.0
    return None if value is None or metres is None else value * metres
