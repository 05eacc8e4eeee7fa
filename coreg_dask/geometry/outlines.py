"""Map features as straight segments, which is all that matching needs of them."""

from enum import IntEnum

import numpy as np
import shapely

from coreg_dask.geometry.arrays import Array


class Kind(IntEnum):
    ROADS = 0  # their edges, or their areas
    CENTRELINES = 1
    BUILDINGS = 2
    WATER = 3
    LANDUSE = 4
    OUTLINES = 5  # polygons of unknown meaning
    CONTOURS = 6
    SPOTS = 7
    FRAME = 8

    @property
    def label(self) -> str:
        return self.name.lower()


VISIBLE = frozenset(kind for kind in Kind if kind < Kind.CONTOURS)
ROOFS = (Kind.BUILDINGS, Kind.OUTLINES)  # areas of an unknown layer are buildings more often than not
ELEVATION = frozenset((Kind.CONTOURS, Kind.SPOTS))

# `ends` is two (longitude, latitude) points. `metres` is a building's height or a road's width, else NaN.
SEGMENT = np.dtype([("ends", float, (2, 2)), ("metres", np.float32), ("kind", np.uint8)])


class Wall(IntEnum):
    """What a segment's `kind` says in a file of footprints. Any other value continues a ring."""

    OPENS_BUILDING = 100
    OPENS_COURTYARD = 101


def parts_of(geometries: Array) -> tuple[Array, Array]:
    """Return every single point, line and polygon, with the index of the geometry that it came from."""
    owners = np.arange(len(geometries))
    while (shapely.get_type_id(geometries) > shapely.GeometryType.POLYGON).any():
        geometries, index = shapely.get_parts(geometries, return_index=True)
        owners = owners[index]
    return geometries, owners


def lines_of(geometries: Array) -> tuple[Array, Array]:
    """Return every ring and line string, with the index of the geometry that it came from."""
    geometries, owners = parts_of(geometries)
    rings, index = shapely.get_rings(geometries, return_index=True)
    is_line = shapely.get_dimensions(geometries) == 1
    return np.concatenate([rings, geometries[is_line]]), np.concatenate([owners[index], owners[is_line]])


def segments_of(lines: Array) -> tuple[Array, Array]:
    """Return the (n, 2, 2) start and end points of the lines' segments, with the index of each one's line."""
    vertices, owners = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(owners[1:] == owners[:-1])
    return np.stack([vertices[starts], vertices[starts + 1]], axis=1), owners[starts]


def subdivide(ends: Array, pieces: Array) -> tuple[Array, Array]:
    """Cut each segment into so many equal pieces; also returns each piece's segment."""
    owners = np.repeat(np.arange(len(ends)), pieces)
    first = np.arange(len(owners)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    along = (first[:, None] + [0, 1]) / pieces[owners, None]
    start = ends[owners, :1]
    end = ends[owners, 1:]
    return start + (end - start) * along[..., None], owners


def dissolved(geometries: Array) -> Array:
    """Return the geometries with their polygons merged, since the cuts between pieces are not on the ground."""
    is_area = shapely.get_dimensions(geometries) == 2
    areas = geometries[is_area]
    invalid = ~shapely.is_valid(areas)
    areas[invalid] = shapely.make_valid(areas[invalid], method="structure", keep_collapsed=False)
    return np.append(geometries[~is_area], shapely.union_all(areas))


def along(frame: shapely.Geometry, lines: Array, ends: Array, owners: Array, tolerance: float) -> Array:
    """Return which segments run along the frame of a map sheet."""
    band = frame.buffer(tolerance)
    shapely.prepare(band)
    candidates = np.flatnonzero(shapely.intersects(band, lines)[owners])
    points = np.concatenate([ends[candidates], ends[candidates].mean(axis=1, keepdims=True)], axis=1)
    on_frame = np.zeros(len(ends), bool)
    on_frame[candidates] = shapely.contains_xy(band, points[..., 0], points[..., 1]).all(axis=1)
    return on_frame


def beside(ends: Array, distances: Array | float) -> Array:
    """Return the (n, 2, 2) segments moved sideways, each by its distance."""
    normals = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
    return ends + (normals * (distances / (np.hypot(*normals.T) + 1e-9))[:, None])[:, None]
