"""Tables of measured image points: ground control points, check points and point pairs."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import (
    FOOT,
    WGS84,
    Array,
    Grid,
    Positions,
    checked_crs,
    convert,
    parse_crs,
    same_crs,
    to_lonlat,
)
from coreg_dask.io.tables.headings import Heading
from coreg_dask.io.tables.point_tables import Table, left_out, read_table, roles_in, rows_by_scene, unowned
from coreg_dask.io.tables.text import fold, read_text

_HEADINGS = {
    "col": ("col", "column", "sample", "samp", "pixel", "imagex", "열"),
    "row": ("row", "line", "imagey", "행"),
    "lon": ("lon", "long", "longitude", "lng", "경도"),
    "lat": ("lat", "latitude", "위도"),
    "x": ("x", "mapx", "easting", "east"),
    "y": ("y", "mapy", "northing", "north"),
    "height": ("height", "h", "z", "elevation", "elev", "altitude", "alt", "높이"),
    "scene": ("scene", "image", "filename", "file"),
    "qgis col": ("sourcex", "pixelx"),
    "qgis row": ("sourcey", "pixely"),
    "enable": ("enable",),
    "id": ("id", "name", "point", "pointid", "label"),
}
_REQUIRED = (("col", "row", "lon", "lat"), ("col", "row", "x", "y"), ("qgis col", "qgis row", "x", "y"))
_PAIR_HEADINGS = {
    "reference_col": ("referencecol", "refcol", "referencex", "refx", "xref"),
    "reference_row": ("referencerow", "refrow", "referencey", "refy", "yref"),
    "sensed_col": ("sensedcol", "sensedx", "xsensed"),
    "sensed_row": ("sensedrow", "sensedy", "ysensed"),
    "scene": _HEADINGS["scene"],
}


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """Ground points and their image positions. Heights are in metres, or NaN to use the DEM's; a scene may be ""."""

    path: str
    positions: Positions
    lonlat: Array
    heights: Array
    scenes: list[str]
    rows: list[str]  # each point's name in messages
    crs: str = WGS84  # of the table's own coordinates
    datum: str | None = None  # as the heights' heading states it
    notes: tuple[str, ...] = ()
    owned: dict[str, Array] = field(default_factory=dict)  # which points each scene of the job has
    geoid: Array | None = (
        None  # the undulation at each point, if the heights were only assumed to be above the ellipsoid
    )
    suits_the_rpcs: bool = False  # whether that assumption leaves the delivered RPCs a far smaller bias
    is_unit_stated: bool = True  # of the heights
    datum_metres: float = 0.0  # what was added to make them ellipsoidal
    may_be_map_units: bool = False  # true of the positions that QGIS saves for a georeferenced raster

    def __getitem__(self, chosen: Array) -> ControlPoints:
        scenes, rows = (np.array(texts, object)[chosen].tolist() for texts in (self.scenes, self.rows))
        positions = self.positions[:, chosen]
        lonlat = self.lonlat[:, chosen]
        heights = self.heights[chosen]
        geoid = None if self.geoid is None else self.geoid[chosen]
        return replace(
            self, positions=positions, lonlat=lonlat, heights=heights, scenes=scenes, rows=rows, owned={}, geoid=geoid
        )

    def among(self, scenes: Mapping[str, str]) -> ControlPoints:
        """Assign the points to a job's scenes, which are given as paths by name."""
        owned = rows_by_scene(self.scenes, scenes, self.path)
        return replace(self, owned=owned, notes=(*self.notes, *unowned(self.path, self.rows, self.scenes, owned)))

    def on(self, grid: Grid) -> ControlPoints:
        """Return the points with any positions that are in map units converted to the pixels of this grid."""
        if not self.may_be_map_units or grid.transform.is_identity:
            return self
        rows, cols = self.positions + 0.5
        placed = grid.to_pixels(np.stack([cols, -rows]))
        return replace(self, positions=placed) if grid.window.grown(1).holds(placed).mean() > 0.5 else self

    def of_scene(self, name: str) -> ControlPoints:
        return self[self.owned[name]]


def _geojson_table(path: str, text: str) -> Table:
    """Read GeoJSON points as a table of their properties. A non-zero Z overrides a height among those."""
    try:
        document = json.loads(text)
        features = document["features"]
        names = list(dict.fromkeys(name for feature in features for name in feature["properties"]))
        named = {role: names[index] for role, index in roles_in(names, _HEADINGS, path).items()}
        coordinates = [feature["geometry"]["coordinates"] for feature in features]
        has_z = any(any(xyz[2:3]) for xyz in coordinates)
        rows: list[dict[str, Any]] = []
        for feature, xyz in zip(features, coordinates, strict=True):
            properties = feature["properties"]
            row = {role: properties[name] for role, name in named.items() if name in properties}
            row |= dict(zip(("col", "row"), properties.get("ji", ()), strict=False))
            row |= {"x": xyz[0], "y": xyz[1]} | ({"height": next(iter(xyz[2:]), None)} if has_z else {})
            rows.append(row | {"col": row["col"], "row": row["row"]})
        crs = (document.get("crs") or {}).get("properties", {}).get("name")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not a GeoJSON collection of points with the properties col and row ({error}); correct it."
        ) from error
    if not rows:
        raise InputError(f"{path}: holds no points; add one feature per point.")
    roles = ("col", "row", "x", "y", "height", "scene", "id")
    columns = {role: ["" if row.get(role) is None else str(row[role]) for row in rows] for role in roles}
    headings = {"height": Heading(named["height"])} if "height" in named and not has_z else {}
    return Table(path, columns, list(range(1, len(rows) + 1)), f"#CRS: {crs}" if crs else "", headings)


def _row_names(table: Table, word: str = "line") -> list[str]:
    rows = zip(table.lines, table.texts("id"), strict=True)
    return [f"{word} {line} ({name})" if name else f"{word} {line}" for line, name in rows]


def _commented(table: Table) -> list[str]:
    return left_out(table.path, (f"line {line}" for line in table.commented), "a # at the start marks a comment")


def _stated_crs(table: Table, axes: tuple[str, str]) -> str | None:
    in_preamble = re.search(r"#\s*CRS:[ \t]*(\S.*?)[\s,;]*$", table.preamble, re.IGNORECASE | re.MULTILINE)
    stated = table.heading(axes[0]).crs or table.heading(axes[1]).crs or (in_preamble and in_preamble[1])
    return checked_crs(stated, table.path) if stated else None


def _ground_axes(table: Table, crs: str | None) -> tuple[str, str]:
    """Return the roles of the ground coordinates. If a table has both pairs, a projected CRS means x and y."""
    has_degrees = "lon" in table and "lat" in table
    has_xy = "x" in table and "y" in table
    return ("lon", "lat") if has_degrees and not (has_xy and crs and parse_crs(crs).is_projected) else ("x", "y")


def _in_units_of(crs: str, table: Table, axis: str) -> Array:
    stated = table.heading(axis).metres
    system = parse_crs(crs)
    own = system.axis_info[0].unit_conversion_factor
    # Headings call both kinds of foot by one name.
    is_other = stated and system.is_projected and not np.allclose([stated, own], FOOT, rtol=1e-5)
    return table.numbers(axis) * (stated / own if stated and is_other else 1)


def _ground(table: Table, given: str | None, default_crs: str | None, via: str | None) -> tuple[Array, str, list[str]]:
    """Return longitudes and latitudes in WGS 84, the CRS that the table has, and notes."""
    axes = _ground_axes(table, given or _stated_crs(table, ("x", "y")))
    notes = []
    stated = _stated_crs(table, axes)
    if given and stated and not same_crs(given, stated):
        notes.append(f"{table.path} states the CRS {parse_crs(stated).name}, but --gcps-crs is used instead.")
    crs = given or stated or (WGS84 if axes[0] == "lon" else default_crs)
    if crs is None:
        raise InputError(f"{table.path}: does not say which CRS its x and y are in; add --gcps-crs.")
    xy = np.stack([_in_units_of(crs, table, axis) for axis in axes])
    if axes[0] == "lon" and parse_crs(crs).is_projected and (np.abs(xy) <= 360).all():
        notes.append(
            f"{table.path} has degrees, which {'--gcps-crs' if given else 'its CRS'} cannot apply to, as that is "
            "projected; they are taken as WGS 84."
        )
        crs = WGS84
    lonlat = convert(xy, crs, WGS84)
    possible = (np.abs(lonlat) <= [[360], [90]]).all(axis=0)
    if not possible.all():
        line = table.lines[int(possible.argmin())]
        raise InputError(f"{table.path}: the point on line {line} is not on the Earth; check its axes and --gcps-crs.")
    return to_lonlat(xy, crs, via, table.path), crs, notes


def _height_unit(table: Table, crs: str) -> float | None:
    axes = parse_crs(crs).axis_info
    return table.heading("height").metres or (axes[2].unit_conversion_factor if len(axes) == 3 else None)


def _unread_heights(table: Table) -> list[str]:
    if "height" in table or not table.unread or "qgis col" in table:  # QGIS adds its residuals
        return []
    return [
        f"{table.path} has no column of heights, and {', '.join(table.unread)} was not read; "
        "if that holds them, head it 'height'."
    ]


def read_control_points(
    path: str, crs: str | None = None, *, default_crs: str | None = None, via: str | None = None
) -> ControlPoints:
    """Read CSV, GeoJSON or QGIS `.points`. Columns and rows count from the first pixel's centre.

    `via` is the CRS that the result will have.
    """
    text = read_text(path)
    is_geojson = text.lstrip().startswith("{")
    table = _geojson_table(path, text) if is_geojson else read_table(path, _HEADINGS, _REQUIRED)
    has_pixels = "col" in table and "row" in table
    if has_pixels:
        positions = np.stack([table.numbers("row"), table.numbers("col")])
    else:  # QGIS counts from the corner, with y running up
        positions = np.stack([-table.numbers("qgis row"), table.numbers("qgis col")]) - 0.5
    given = checked_crs(crs, "--gcps-crs") if crs else None
    lonlat, own_crs, notes = _ground(table, given, WGS84 if is_geojson else default_crs, via)
    rows = _row_names(table, "feature" if is_geojson else "line")
    enabled = np.array([fold(cell) not in ("0", "false", "no") for cell in table.texts("enable")])
    notes += _commented(table) + left_out(path, np.array(rows)[~enabled], "not enabled") + _unread_heights(table)
    unit = _height_unit(table, own_crs)
    points = ControlPoints(
        path=path,
        positions=positions,
        lonlat=lonlat,
        heights=table.numbers("height", optional=True) * (unit or 1.0),
        scenes=table.texts("scene"),
        rows=rows,
        crs=own_crs,
        datum=table.heading("height").datum,
        notes=tuple(notes),
        is_unit_stated=unit is not None,
        may_be_map_units=not has_pixels,
    )
    return points[enabled]


def read_point_pairs(path: str, scenes: Mapping[str, str]) -> tuple[dict[str, Array], list[str]]:
    """Return each scene's (2, 2, n) positions of the same points in the reference and in it, and notes."""
    table = read_table(path, _PAIR_HEADINGS, [tuple(_PAIR_HEADINGS)[:4]])
    pairs = np.array([[table.numbers(f"{side}_row"), table.numbers(f"{side}_col")] for side in ("reference", "sensed")])
    owned = rows_by_scene(table.texts("scene"), scenes, path)
    notes = _commented(table) + unowned(path, _row_names(table), table.texts("scene"), owned)
    return {name: pairs[..., rows] for name, rows in owned.items()}, notes
