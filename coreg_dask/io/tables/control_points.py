"""Ground points with the place where each is seen: control points, check points and point pairs."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array, Positions
from coreg_dask.geometry.crs import WGS84, checked_crs, convert
from coreg_dask.io.tables.point_tables import Table, heading_key, read_table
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
    """Heights are ellipsoidal, NaN where the terrain's should be used. A scene name may be empty."""

    path: str
    positions: Positions
    lonlat: Array
    heights: Array
    scenes: list[str]

    def of_scene(self, *names: str) -> ControlPoints:
        chosen = rows_of_scene(self.scenes, names)
        scenes = [name for name, keep in zip(self.scenes, chosen, strict=True) if keep]
        return ControlPoints(self.path, self.positions[:, chosen], self.lonlat[:, chosen], self.heights[chosen], scenes)


def rows_of_scene(labels: list[str], names: tuple[str, ...]) -> Array:
    """The rows that name one of `names`, with or without a folder and an extension, or no scene."""
    wanted = {"", *map(fold, names)}
    files = [re.split(r"[/\\]", fold(label))[-1] for label in labels]
    return np.array([file in wanted or (file.rpartition(".")[0] or file) in wanted for file in files], bool)


def _geojson_table(path: str, text: str) -> Table:
    try:
        document = json.loads(text)
        rows: list[dict[str, Any]] = []
        for feature in document["features"]:
            properties = {heading_key(key): value for key, value in feature["properties"].items()}
            row = {role: properties[n] for role, names in _HEADINGS.items() for n in names[::-1] if n in properties}
            row |= dict(zip(("col", "row"), properties.get("ji", ()), strict=False))
            row |= dict(zip(("x", "y", "height"), feature["geometry"]["coordinates"], strict=False))
            rows.append(row | {"col": row["col"], "row": row["row"], "y": row["y"]})
        crs = (document.get("crs") or {}).get("properties", {}).get("name", WGS84)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not a GeoJSON collection of points with the properties col and row ({error}); correct it."
        ) from error
    if not rows:
        raise InputError(f"{path}: holds no points; add one feature per point.")
    roles = ("col", "row", "x", "y", "height", "scene")
    columns = {role: ["" if row.get(role) is None else str(row[role]) for row in rows] for role in roles}
    return Table(path, columns, list(range(1, len(rows) + 1)), f"#CRS: {crs}")


def _lonlat(table: Table, crs: str | None, default_crs: str | None) -> Array:
    if "lon" in table and "lat" in table:
        lonlat = np.stack([table.numbers("lon"), table.numbers("lat")])
    else:
        stated = re.search(r"#\s*CRS:[ \t]*(\S.*)", table.preamble, re.IGNORECASE)
        source = (
            checked_crs(crs, "--gcps-crs") if crs else checked_crs(stated[1], table.path) if stated else default_crs
        )
        if source is None:
            raise InputError(f"{table.path}: does not say which CRS its x and y are in; add --gcps-crs.")
        lonlat = convert(np.stack([table.numbers("x"), table.numbers("y")]), source, WGS84)
    possible = (np.abs(lonlat) <= [[360], [90]]).all(axis=0)
    if not possible.all():
        line = table.lines[int(possible.argmin())]
        raise InputError(f"{table.path}: the point on line {line} is not on the Earth; check its axes and --gcps-crs.")
    return lonlat


def read_control_points(path: str, crs: str | None = None, *, default_crs: str | None = None) -> ControlPoints:
    """CSV, GeoJSON or QGIS `.points`. Columns and rows count from the first pixel's centre."""
    text = read_text(path)
    table = _geojson_table(path, text) if text.lstrip().startswith("{") else read_table(path, _HEADINGS, _REQUIRED)
    if "col" in table and "row" in table:
        positions = np.stack([table.numbers("row"), table.numbers("col")])
    else:  # QGIS counts from the corner, with y running up
        positions = np.stack([-table.numbers("qgis row"), table.numbers("qgis col")]) - 0.5
    enabled = np.array([fold(cell) not in ("0", "false", "no") for cell in table.texts("enable")])
    heights = table.numbers("height", optional=True)
    scenes = [name for name, keep in zip(table.texts("scene"), enabled, strict=True) if keep]
    return ControlPoints(
        path, positions[:, enabled], _lonlat(table, crs, default_crs)[:, enabled], heights[enabled], scenes
    )


def read_point_pairs(path: str, *scene_names: str) -> tuple[Positions, Positions]:
    """Positions of the same points in the reference image and in the named sensed image."""
    table = read_table(path, _PAIR_HEADINGS, [tuple(_PAIR_HEADINGS)[:4]])
    chosen = rows_of_scene(table.texts("scene"), scene_names)
    reference, sensed = (
        np.stack([table.numbers(f"{image}_row"), table.numbers(f"{image}_col")])[:, chosen]
        for image in ("reference", "sensed")
    )
    return reference, sensed
