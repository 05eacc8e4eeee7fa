"""The control that a job's options name, opened and checked once for all its scenes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.block.footprints import surroundings
from coreg_dask.block.grid import crs_of_result
from coreg_dask.block.placement import Placed
from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, Array, Window, parse_crs
from coreg_dask.imaging.height_units import placeholders
from coreg_dask.imaging.heights import Mosaic
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.views import Gray
from coreg_dask.io.rasters.dem import declared_datum
from coreg_dask.io.rasters.geoid import EGM96, ELLIPSOID, undulation
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.control_points import ControlPoints, read_control_points
from coreg_dask.sensors.opening import find_delivery, images_in, open_scene
from coreg_dask.sensors.scene import Scene
from coreg_dask.sensors.sentinel2 import find_product
from coreg_dask.settings import Settings

_CLEARLY_SMALLER = 3.0  # a vendor's bias seldom cancels the geoid so well by chance


@dataclass(frozen=True)
class Control:
    """The control of a job besides its map, which each site reads for itself. The points have ellipsoidal heights."""

    orthoimage: Raster | None = None
    points: ControlPoints | None = None


def has_control(settings: Settings) -> bool:
    return bool(settings.map or settings.reference or settings.gcps)


def _stated_datum(points: ControlPoints) -> str | None:
    if points.datum or len(parse_crs(points.crs).axis_info) < 3:
        return points.datum
    datum, assumed = declared_datum(points.path, points.crs)
    return parse_crs(points.crs).sub_crs_list[-1].name if assumed else datum


def _datum(points: ControlPoints, settings: Settings) -> tuple[str, str | None]:
    """Return the points' vertical datum, and a note of any assumption. --dem-datum is for a DEM or --height first."""
    stated = _stated_datum(points)
    option = settings.dem_datum
    theirs = f"The heights in {points.path} are"
    has_terrain = bool(settings.dem) or settings.height is not None
    if option and not has_terrain:
        is_overruled = stated and (option.lower() == ELLIPSOID) != (stated == ELLIPSOID)
        return option, f"{theirs} stated as {stated}, but --dem-datum {option} is used." if is_overruled else None
    if stated is None:
        remedy = "head that column 'height (egm96)'" + ("" if has_terrain else ", or add --dem-datum egm96")
        unless = ", unless only sea level fits the DEM" if settings.dem else ""
        return ELLIPSOID, f"{theirs} taken as above the ellipsoid{unless}; if they are above sea level, {remedy}."
    if stated in (ELLIPSOID, EGM96):
        return stated, None
    if option and option.lower() != ELLIPSOID:
        return option, None
    return EGM96, f"{theirs} stated as {stated}, for which EGM96 is used; give its own grid with --dem-datum."


def _suits_the_rpcs(points: ControlPoints, scenes: Sequence[Scene]) -> bool:
    """Return whether the heights as they stand leave the delivered RPCs a far smaller bias than with the geoid."""
    residuals = [np.empty((2, 0))]
    for scene in scenes:
        own = points.of_scene(scene.name)
        if scene.parts and scene.rpc and own.geoid is not None:
            seen = (scene.rpc.project(own.lonlat, own.heights + geoid) for geoid in (0, own.geoid))
            residuals.append(np.array([np.hypot(*(places - own.positions)) for places in seen]))
    as_given, with_geoid = np.nansum(np.hstack(residuals), axis=1)
    return bool(_CLEARLY_SMALLER * as_given < with_geoid)


def _without_placeholders(points: ControlPoints) -> ControlPoints:
    is_void = placeholders(points.heights) & np.isfinite(points.heights)
    if not is_void.any():
        return points
    note = f"{is_void.sum()} heights in {points.path} are placeholders such as 0, so the terrain's are used instead."
    return replace(points, heights=np.where(is_void, np.nan, points.heights), notes=(*points.notes, note))


def _open_points(path: str, settings: Settings, scenes: Sequence[Scene], via: str | None) -> ControlPoints:
    points = read_control_points(path, settings.gcps_crs, via=via)
    if len(scenes) > 1 and not all(points.scenes):
        raise InputError(f"{path}: does not say which scene each point is in; add a column named scene.")
    points = points.among({scene.name: scene.path for scene in scenes})
    if not any(scene.parts and scene.rpc for scene in scenes):
        return points
    points = _without_placeholders(points)
    if not np.isfinite(points.heights).any():
        return points
    datum, assumed = _datum(points, settings)
    added = undulation(datum, points.lonlat)
    notes = (*points.notes, *filter(None, [assumed]))
    points = replace(points, heights=points.heights + added, notes=notes, datum_metres=float(added.mean()))
    if assumed and datum == ELLIPSOID and not _stated_datum(points):
        points = replace(points, geoid=undulation(EGM96, points.lonlat))
        points = replace(points, suits_the_rpcs=_suits_the_rpcs(points, scenes))
    return points


def _open_orthoimage(path: str, via: str | None) -> Scene:
    orthoimage = open_scene(path)
    if orthoimage.rpc or not orthoimage.image.grid.crs:
        remedy = "give an orthoimage, or name a scene for the others to follow with run --reference-scene"
        raise InputError(f"{orthoimage.path}: is not map-projected, so it cannot be control; {remedy}.")
    orthoimage.image.grid.check_transformation_to(via or WGS84, orthoimage.path)
    return orthoimage


def _tiles_in(path: str) -> list[str]:
    """Return the images of a folder that is no delivery, if it has several."""
    is_plain = archives.is_container(path) and not (is_zarr(path) or find_product(path) or find_delivery(path))
    images = images_in(path) if is_plain else []
    return images if len(images) > 1 else []


def _open_tiles(folder: str, paths: Sequence[str], areas: Array, via: str | None) -> Raster:
    """Join those of a folder's tiles that lie in the box around the (2, n) longitudes and latitudes of `areas`."""

    def is_near(path: str) -> bool:
        grid = open_raster_file(path).grid
        return not grid.crs or Window.around(grid.to_pixels(areas, WGS84)).meets(grid.window)

    tiles = [Gray(_open_orthoimage(path, via).image) for path in paths if is_near(path)]
    if not tiles:
        raise InputError(f"{folder}: none of its {len(paths)} images lies under the scenes; give those of this place.")
    finest = min(tiles, key=lambda tile: tile.grid.pixel_metres() or 0).grid
    covered = Window.bounding([Placed.on(tile, finest).footprint for tile in tiles])
    return Mosaic.of(tiles, finest.cropped(covered), "lanczos")


def open_control(
    settings: Settings, scenes: Sequence[Scene], first: Scene | None = None
) -> tuple[Control, tuple[str, ...]]:
    """Open the control, with warnings of what was assumed or left out. `first` sets the CRS, if no option does."""
    via = crs_of_result(first or scenes[0], settings)
    points = _open_points(locations.resolve(settings.gcps), settings, scenes, via) if settings.gcps else None
    notes = points.notes if points else ()
    if not settings.reference:
        return Control(None, points), notes
    if tiles := _tiles_in(folder := locations.resolve(settings.reference)):
        areas = np.hstack([surroundings(scene, settings.bias_reach) for scene in scenes if scene.parts])
        return Control(_open_tiles(folder, tiles, areas, via), points), notes
    whole = _open_orthoimage(settings.reference, via)
    return Control(whole.image, points), (*notes, *(f"{whole.path}: {note}" for note in whole.notes))
