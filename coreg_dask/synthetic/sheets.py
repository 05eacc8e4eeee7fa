"""The town's topographic map, as zips of Shapefiles laid out like NGII's."""

import io
import tempfile
import zipfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import contourpy
import numpy as np
import pyogrio.raw
import shapely

from coreg_dask.geometry import WGS84, Array, Shape, convert
from coreg_dask.io.rasters.geoid import EGM96, undulation
from coreg_dask.io.storage import store
from coreg_dask.synthetic import ground
from coreg_dask.synthetic.town import CENTRE, CRS, PIXEL_METRES, TO_STREETS, Town, height

_SHEET_METRES = np.array([2200.0, 2800.0])
_CONTOUR_METRES = 5.0
_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])

Layer = tuple[Array, dict[str, Array]]


@dataclass(frozen=True, eq=False)
class Sheet:
    name: str
    low: Array
    high: Array


def plan_sheets(shape: Shape) -> list[Sheet]:
    """Return enough sheets to cover a scene of this size from any of the cameras."""
    span = PIXEL_METRES * (np.array(shape[::-1]) + 0.16 * np.array(shape)) + 300
    counts = np.ceil(span / _SHEET_METRES).astype(int)
    size = span / counts
    origin = CENTRE - span / 2
    return [
        Sheet(f"sheet_{i:02}{j:02}.zip", origin + size * (i, j), origin + size * (i + 1, j + 1))
        for i, j in product(*map(range, counts))
    ]


def _polygons(corners: Array) -> Array:
    """Return map polygons from (n, 4, 2) street positions."""
    return shapely.polygons(TO_STREETS.inverse()(corners.T).T)


def _buildings(table: Array) -> Layer:
    _, u, v, long, short, cos, sin, floors = table[table[:, 0] == ground.BUILDING].T[..., None]
    along = _SQUARE[:, 0] * long
    across = _SQUARE[:, 1] * short
    corners = np.stack([u + along * cos - across * sin, v + along * sin + across * cos], axis=2)
    return _polygons(corners), {"층수": floors[:, 0].astype(np.int32)}


def _roads(town: Town, indexes: Array) -> Layer:
    """Return the roads in one piece per lot, as real sheets cut theirs at every junction."""
    pieces = []
    for axis in (0, 1):
        lines, line_of = np.unique(indexes[axis], return_inverse=True)
        half_widths = np.array([ground.road_half_width(line, axis, town.seed) for line in lines])[line_of]
        centres = (indexes + 0.5) * ground.LOT
        halves = np.full(indexes.shape, ground.LOT / 2 + 0.01)
        centres[axis] = indexes[axis] * ground.LOT
        halves[axis] = half_widths
        pieces.append((centres.T[:, None] + _SQUARE * halves.T[:, None])[half_widths > 0])
    return _polygons(np.concatenate(pieces)), {}


def _above_sea(xy: Array) -> Array:
    return height(xy) - undulation(EGM96, convert(xy, CRS, WGS84))


def _heights(sheet: Sheet) -> tuple[Layer, Layer]:
    axes = (np.linspace(a, b, int((b - a) / 10) + 1) for a, b in zip(sheet.low, sheet.high, strict=True))
    xy = np.array(np.meshgrid(*axes))
    heights = _above_sea(xy)
    tracer = contourpy.contour_generator(xy[0], xy[1], heights)
    levels = np.arange(np.ceil(heights.min() / _CONTOUR_METRES) * _CONTOUR_METRES, heights.max(), _CONTOUR_METRES)
    lines = [(shapely.LineString(line), level) for level in levels for line in tracer.lines(level)]
    contours = np.array([line for line, _ in lines], object), {"등고수치": np.array([level for _, level in lines])}
    spot_heights = np.s_[..., 7::15, 7::15]
    return contours, (
        shapely.points(xy[spot_heights].reshape(2, -1).T),
        {"수치": heights[spot_heights].ravel().round(1)},
    )


def write_sheet(town: Town, sheet: Sheet, path: str) -> int:
    """Write one sheet as a zip, and return its number of features."""
    indexes, table = town.lots_within(sheet.low, sheet.high)
    contours, spot_heights = _heights(sheet)
    layers = {
        "N3A_A0010000": _roads(town, indexes),
        "N3A_B0010000": _buildings(table),
        "N3L_F0010000": contours,
        "N3P_F0020000": spot_heights,
        "N3L_H0010000": (np.array([shapely.LineString(shapely.box(*sheet.low, *sheet.high).exterior)]), {}),
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, (geometries, columns) in layers.items():
            if len(geometries):
                options = {"geometry_type": geometries[0].geom_type, "crs": CRS, "encoding": "CP949"}
                wkb = shapely.to_wkb(geometries)
                pyogrio.raw.write(f"{folder}/{name}.shp", wkb, list(columns.values()), list(columns), **options)
        for file in sorted(Path(folder).iterdir()):
            archive.write(file, file.name)
    store.write_bytes(path, packed.getvalue())
    return sum(len(geometries) for geometries, _ in layers.values())
