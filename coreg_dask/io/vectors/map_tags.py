"""What the features of OpenStreetMap and of Overture are, by their tags, and whether a satellite sees them."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.outlines import Kind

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


def tag_values(columns: Columns, name: str) -> Array | None:
    """Return a column, or a tag from the one in which GDAL keeps those that have no column."""
    if name in columns or "other_tags" not in columns:
        return columns.get(name)
    pattern = re.compile(rf'"{re.escape(name)}"=>"((?:[^"\\]|\\.)*)"')
    return np.array([found[1] if (found := pattern.search(tags or "")) else None for tags in columns["other_tags"]])


def _texts(columns: Columns, name: str, count: int) -> Array:
    values = tag_values(columns, name)
    if values is None:
        return np.full(count, "", object)
    return np.array(
        [str(value).lower() if isinstance(value, str | bool | np.bool_) else "" for value in values], object
    )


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

    is_area, is_line = dimensions == 2, dimensions == 1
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
    is_area, is_line = dimensions == 2, dimensions == 1
    kind, chosen = {
        "building": (Kind.BUILDINGS, is_area),
        "segment": (Kind.CENTRELINES, is_line & np.isin(subtypes, ("road", "")) & ~np.isin(classes, _PATHS)),
        "water": (Kind.WATER, is_area & (subtypes != "physical")),  # those are the names of bays and straits
        "land_use": (Kind.LANDUSE, is_area & np.isin(classes, _FIELDS_AND_WOODS)),
    }.get(type_name, (-1, is_area))
    return np.where(chosen, kind, -1)
