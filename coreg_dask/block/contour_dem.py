"""A DEM from a map's contours and spot heights."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import shapely

from coreg_dask.block.map_reading import STRAY_METRES, cut_up, map_query, unit_metres
from coreg_dask.errors import InputError
from coreg_dask.fitting.surface import fit_surface
from coreg_dask.geometry import (
    FEWEST_PIXELS,
    WGS84,
    Array,
    Grid,
    check_transformation,
    checked_crs,
    convert,
    length_unit,
    outlines,
    parse_crs,
    utm_zone,
)
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.height_units import placeholders
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND
from coreg_dask.io.rasters.scratch import ScratchRaster
from coreg_dask.io.storage import own_files, store
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import Features, MapQuery, Sheet, contour_boxes, find_sheets, read_sheet
from coreg_dask.parallel.passes import map_tiles, run_task
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings

_SAMPLE_METRES = 3.0  # along a contour: about one sample in each of the finest cells
_FINEST_METRES = 2.0  # contours at 1:5,000 hold no finer detail
_USUAL_CELLS = 12_000_000  # 5 m under a full scene, which one task interpolates in seconds
MAX_CELLS = 100_000_000  # one task holds them all


@dataclass(frozen=True, eq=False)
class _Samples:
    """A file of (x, y, height) rows, and the corners of the box around them."""

    path: str
    crs: str
    corners: Array
    source: str
    kind: outlines.Kind


def _z_unit(features: Features, legend: Legend) -> float:
    """Return the metres in a unit of Z. Refuse to guess beside a CRS in feet, where heights are as often metres."""
    axes = parse_crs(features.crs).axis_info
    if legend.stated_unit or len(axes) == 3:
        return legend.stated_unit or float(axes[2].unit_conversion_factor)
    if length_unit(features.crs) != 1:
        raise InputError(
            f"{features.path}: its CRS counts feet, and its {features.kind.label} state no unit; "
            "add --dem-unit ft or --dem-unit m."
        )
    return 1.0


def _points(features: Features, legend: Legend) -> Array:
    """Return (x, y, height) along contours and at spot heights. The height is the attribute's, or else Z."""
    vertices, owners = shapely.get_coordinates(features.geometries, include_z=True, return_index=True)
    unit = _z_unit(features, legend)
    flat = not np.nan_to_num(vertices[:, 2]).any()
    heights = features.metres * (1.0 if legend.stated_unit else unit)
    if np.isnan(heights).all() and flat:
        raise InputError(
            f"{features.path}: the {features.kind.label} have no heights; "
            "name their field with --height-field, or add the missing .dbf."
        )
    if not (np.nan_to_num(heights).any() or flat):
        heights[owners] = vertices[:, 2] * unit
    lines, line_owners = outlines.lines_of(features.geometries)
    ends, segment_owners = outlines.segments_of(lines)
    pieces, piece_owners = cut_up(ends, features.crs, _SAMPLE_METRES)
    is_spot = shapely.get_dimensions(features.geometries)[owners] == 0
    xy = np.concatenate([pieces[:, 0], vertices[is_spot, :2]])
    z = heights[np.concatenate([line_owners[segment_owners[piece_owners]], owners[is_spot]])]
    return np.column_stack([xy, z])[(z > LOWEST_GROUND) & (z < HIGHEST_GROUND) & np.isfinite(xy).all(axis=1)]


def _store_heights(query: MapQuery, task: tuple[Sheet, str]) -> list[_Samples]:
    stored = []
    for index, features in enumerate(read_sheet(task[0], query, outlines.ELEVATION)):
        points = _points(features, query.legend)
        path = f"{task[1]}-{index}"
        if len(points):
            check_transformation(points.T[:2], features.crs, query.via, features.path)
            store.write_bytes(path, points.tobytes())
            (west, east), (south, north) = ((axis.min(), axis.max()) for axis in points.T[:2])
            corners = np.array([[west, west, east, east], [south, north, south, north]])
            stored.append(_Samples(path, features.crs, corners, features.path, features.kind))
    return stored


def _interpolate(samples: list[_Samples], target: ScratchRaster, minds_walls: bool) -> None:
    positions = []
    heights = []
    for part in samples:
        points = np.frombuffer(store.read_bytes(part.path)).reshape(-1, 3).T
        positions.append(target.grid.to_pixels(points[:2], part.crs).astype(np.float32))
        heights.append(points[2].astype(np.float32))
    metres = target.grid.pixel_metres() or 1.0
    levels = np.concatenate(heights)
    kinds = np.repeat([part.kind for part in samples], list(map(len, heights)))
    is_real = np.ones(len(levels), bool)
    # Kind by kind, since a coastline lies one interval below the next contour, however dense the spot heights are.
    for kind in np.unique(kinds):
        is_real[kinds == kind] = ~placeholders(levels[kinds == kind])
    if not is_real.any():
        raise InputError(
            f"{samples[0].source}: all its heights are 0; name their field with --height-field, or give --dem."
        )
    known = np.hstack(positions)[:, is_real]
    surface = fit_surface(known, levels[is_real], target.grid.shape, metres, minds_walls=minds_walls)
    target.write(target.grid.window, surface[None])


def _projected(crs: str, point: Array) -> str:
    return crs if parse_crs(crs).is_projected else utm_zone(*convert(point, crs, WGS84))


def _check_cells(count: float, resolution: float) -> None:
    if count > MAX_CELLS:
        raise InputError(f"--resolution {resolution:g} needs over {MAX_CELLS:,} cells for this map; raise it.")


def _grid(samples: list[_Samples], lonlat: Array | None, crs: str | None, resolution: float | None) -> Grid:
    crs = crs or _projected(samples[0].crs, samples[0].corners[:, 0])
    corners = np.hstack([convert(part.corners, part.crs, crs) for part in samples])
    if lonlat is not None:  # a contour that touches the scene may run on far beyond it
        area = convert(lonlat, WGS84, crs).reshape(2, -1)
        corners = np.clip(corners, area.min(axis=1, keepdims=True), area.max(axis=1, keepdims=True))
    if resolution and np.ptp(corners, axis=1).max() < FEWEST_PIXELS * resolution:
        raise InputError(f"--resolution {resolution:g} is about as large as the map; give it in the units of the CRS.")
    if resolution is None:
        needed = np.sqrt(np.ptp(corners, axis=1).prod() / _USUAL_CELLS) * unit_metres(crs)
        resolution = max(np.ceil(needed), _FINEST_METRES) / unit_metres(crs)
    grid = Grid.covering(corners, crs, float(resolution))
    _check_cells(grid.window.area, resolution)
    return grid


def check_resolution(settings: Settings) -> None:
    """Refuse too fine a DEM from where the contours lie, before they are read and sampled."""
    if not settings.resolution:
        return
    crs = settings.crs and checked_crs(settings.crs, "--crs")
    seen = np.empty((2, 0))
    for path in chain.from_iterable(find_sheets(settings.map)):
        for own, boxes in contour_boxes(path, map_query(settings, None)):
            sound = boxes[:, np.hypot(*(boxes[2:] - boxes[:2])) * unit_metres(own) < STRAY_METRES]
            if sound.size:
                corners = np.column_stack([sound[:2].min(axis=1), sound[2:].max(axis=1)])
                crs = crs or _projected(own, corners[:, 0])
                seen = np.hstack([seen, convert(corners, own, crs)])
                _check_cells(np.ptp(seen, axis=1).prod() / settings.resolution**2, settings.resolution)


def contour_dem(
    workspace: Workspace,
    settings: Settings,
    lonlat: Array | None = None,
    listed: Sequence[Sheet] = (),
    *,
    minds_walls: bool = True,
) -> ScratchRaster | None:
    """Interpolate the map's heights to a DEM, around `lonlat` or over the whole map; None if it has none."""
    via = WGS84 if lonlat is not None else settings.crs and checked_crs(settings.crs, "--crs")
    tasks = [(sheet, workspace.new_path("heights")) for sheet in listed or find_sheets(settings.map)]
    sheets = map_tiles("read contours", _store_heights, map_query(settings, lonlat, via), tasks)
    samples = [part for sheet in sheets for part in sheet]
    if not samples:
        return None
    if lonlat is None:  # the DEM is the product, so the output options are its own
        grid = _grid(samples, None, settings.crs and checked_crs(settings.crs, "--crs"), settings.resolution)
    else:
        grid = _grid(samples, lonlat, None, None)
    target = ScratchRaster(workspace.new_path("dem") + ".zarr", grid, Bands((own_files.HEIGHT_BAND,)))
    target.create()
    run_task("interpolate contours", _interpolate, samples, target, minds_walls)
    for part in samples:
        store.remove(part.path)
    return target
