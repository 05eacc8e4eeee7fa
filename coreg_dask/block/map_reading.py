"""One task per map sheet: its visible features as segments, or its heights as points."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from coreg_dask.errors import CoverageError
from coreg_dask.geometry import Array, checked_crs, outlines, parse_crs, wrap_longitude
from coreg_dask.geometry.outlines import Kind, Wall
from coreg_dask.io.tables.headings import metres_in
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import Features, MapQuery, Sheet, find_sheets, read_sheet
from coreg_dask.io.vectors.segment_store import SegmentFile
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings

_DRAPE_METRES = 12.0  # the longest segment, so that it follows the terrain
_FRAME_METRES = 0.3  # sheets round their coordinates, so a cut edge lies near the frame, not on it
STRAY_METRES = 100_000  # a segment so long leads to a stray vertex, and is no edge on the ground
_METRES_PER_DEGREE = 111_000
_AREAS = (Kind.ROADS, Kind.WATER)


@dataclass(frozen=True)
class MapSegments:
    files: tuple[SegmentFile, ...]
    features: dict[str, int]
    has_unknown_widths: bool
    footprints: tuple[SegmentFile, ...] = ()  # the buildings once more, each as a whole ring


def map_query(settings: Settings, lonlat: Array | None, via: str | None = None) -> MapQuery:
    crs = checked_crs(settings.map_crs, "--map-crs") if settings.map_crs else None
    legend = Legend.parse(settings.map_layers, settings.height_field, metres_in(settings.dem_unit or ""))
    return MapQuery(legend, crs, lonlat, via=via)


def unit_metres(crs: str) -> float:
    system = parse_crs(crs)
    return _METRES_PER_DEGREE if system.is_geographic else float(system.axis_info[0].unit_conversion_factor)


def cut_up(ends: Array, crs: str, longest_metres: float) -> tuple[Array, Array]:
    """Cut (n, 2, 2) segments into short pieces; return those and the segment of each. Empty or stray ones give none."""
    metres = np.hypot(*(ends[:, 1] - ends[:, 0]).T) * unit_metres(crs)
    return outlines.subdivide(ends, np.ceil(np.where(metres < STRAY_METRES, metres, 0) / longest_metres).astype(int))


def _frame(features: Features, sheet: Sequence[Features]) -> shapely.Geometry | None:
    """Return where the layer was cut off: the sheet's frame, or else the box around its areas."""
    frames = [f.geometries for f in sheet if f.kind == Kind.FRAME and f.crs == features.crs]
    if frames:
        return shapely.GeometryCollection(list(outlines.lines_of(np.concatenate(frames))[0]))
    if features.kind in (*_AREAS, Kind.LANDUSE):
        return shapely.box(*shapely.total_bounds(features.geometries)).exterior
    return None


def _segments(features: Features, sheet: Sequence[Features]) -> Array:
    geometries = features.geometries
    metres = features.metres
    if features.kind in _AREAS:
        geometries = outlines.dissolved(geometries)
        metres = np.full(len(geometries), np.nan)
    lines, line_owners = outlines.lines_of(geometries)
    ends, owners = outlines.segments_of(lines)
    if (frame := _frame(features, sheet)) is not None:
        real = ~outlines.along(frame, lines, ends, owners, _FRAME_METRES / unit_metres(features.crs))
        ends = ends[real]
        owners = owners[real]
    ends, pieces = cut_up(ends, features.crs, _DRAPE_METRES)
    segments = np.empty(len(ends), outlines.SEGMENT)
    segments["ends"] = features.to_lonlat(ends.T).T
    segments["metres"] = metres[line_owners[owners[pieces]]]
    segments["kind"] = features.kind
    return segments[np.isfinite(segments["ends"]).all(axis=(1, 2))]


def _rings(geometries: Array) -> tuple[Array, Array, Array]:
    """Return the rings of polygons and closed lines, with each one's geometry and outer ring, which precedes holes."""
    parts, owners = outlines.parts_of(geometries)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    loops = np.flatnonzero(shapely.is_closed(parts))
    outer = np.append(np.searchsorted(of_part, of_part), len(rings) + np.arange(len(loops)))
    return np.append(rings, parts[loops]), owners[np.append(of_part, loops)], outer


def _walls(features: Features) -> tuple[Array, Array]:
    """Return the segments of the footprints, and for each the first corner of its footprint."""
    rings, ring_owners, outer = _rings(features.geometries)
    ends, owners = outlines.segments_of(rings)
    walls = np.empty(len(ends), outlines.SEGMENT)
    is_first = np.diff(owners, prepend=-1) > 0
    walls["ends"] = features.to_lonlat(ends.T).T
    opening = np.where(outer[owners] == owners, Wall.OPENS_BUILDING, Wall.OPENS_COURTYARD)
    walls["metres"] = features.metres[ring_owners[owners]]
    walls["kind"] = np.where(is_first, opening, features.kind)
    perimeters = shapely.length(rings) * unit_metres(features.crs)
    is_sound = (shapely.get_num_coordinates(rings) > 3) & (perimeters < STRAY_METRES)
    is_sound[owners[~np.isfinite(walls["ends"]).all(axis=(1, 2))]] = False
    kept = (is_sound & is_sound[outer])[owners]
    return walls[kept], walls["ends"][np.searchsorted(owners, outer[owners]), 0][kept]


def _store_footprints(path: str, sheet: Sequence[Features]) -> tuple[SegmentFile, ...]:
    parts = [part for features in sheet if features.kind == Kind.BUILDINGS and len((part := _walls(features))[0])]
    if not parts:
        return ()
    walls, anchors = (np.concatenate(column) for column in zip(*parts, strict=True))
    walls["ends"][..., 0] = wrap_longitude(walls["ends"][..., 0], anchors[0, 0])
    return (SegmentFile.write(path, walls, anchors),)


def _store_sheet(query: MapQuery, task: tuple[Sheet, str]) -> MapSegments:
    sheet = read_sheet(task[0], query, outlines.VISIBLE | {Kind.FRAME})
    redundant = {Kind.FRAME} | ({Kind.CENTRELINES} if any(f.kind == Kind.ROADS for f in sheet) else set())
    used = [features for features in sheet if features.kind not in redundant]
    segments = np.concatenate([np.empty(0, outlines.SEGMENT), *(_segments(features, sheet) for features in used)])
    if not len(segments):
        return MapSegments((), {}, False)
    segments["ends"][..., 0] = wrap_longitude(segments["ends"][..., 0], segments["ends"][0, 0, 0])
    counts = sum((Counter({features.kind.label: len(features.geometries)}) for features in used), Counter())
    unknown = (segments["kind"] == Kind.CENTRELINES) & ~(segments["metres"] > 0)
    footprints = _store_footprints(f"{task[1]}-footprints", used)
    return MapSegments((SegmentFile.write(task[1], segments),), dict(counts), bool(unknown.any()), footprints)


def read_map(
    workspace: Workspace, settings: Settings, lonlat: Array, listed: Sequence[Sheet] = (), via: str | None = None
) -> MapSegments:
    """Read the roads, buildings, water and land use around `lonlat`.

    The map's sheets may have been `listed` already. `via` is the CRS that the result will have.
    """
    tasks = [(sheet, workspace.new_path("map")) for sheet in listed or find_sheets(settings.map)]
    sheets = map_tiles("read the map", _store_sheet, map_query(settings, lonlat, via), tasks)
    files = tuple(file for sheet in sheets for file in sheet.files)
    if not files:
        raise CoverageError(
            f"{', '.join(settings.map)}: has no roads, buildings, water or land use under the scene; "
            "give a map of this place, or check --map-crs and --map-layers."
        )
    counts = sum((Counter(sheet.features) for sheet in sheets), Counter())
    footprints = tuple(file for sheet in sheets for file in sheet.footprints)
    return MapSegments(files, dict(counts), any(sheet.has_unknown_widths for sheet in sheets), footprints)
