"""The commands whose output is one raster: ortho and dem."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from coreg_dask.block.grid import check_grid, common_grid, with_lent_grid
from coreg_dask.block.placement import delivered_bands, ortho_views, resampled
from coreg_dask.block.terrain import check_heights, coarse_dem_notes, find_heights, steep_dem_notes
from coreg_dask.commands.one_raster import RasterOutput, write_once
from coreg_dask.errors import CoregWarning, InputError
from coreg_dask.io.rasters.geoid import SEA_LEVEL, bands_of_heights
from coreg_dask.io.storage import locations
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.advice import advice_on, warn_of
from coreg_dask.job.fingerprints import of_option, of_scene, resolved
from coreg_dask.job.inputs import with_nodata
from coreg_dask.job.session import check_named_files, output_location
from coreg_dask.options import DemOptions, OrthoOptions, Paths, settings_for, with_options_described
from coreg_dask.parallel.decoding import decoded_scene
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.opening import Image, open_scene, with_chosen_resampling
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import GRID, HEIGHTS, Settings
from coreg_dask.surface.surface import Surface
from coreg_dask.surface.true_ortho import RawPart, TrueOrtho

_REVISION = 3


def _write_once(
    out: locations.Location,
    settings: Settings,
    options: Mapping[str, Any],
    make: Callable[..., RasterOutput],
    *scenes: Scene,
) -> str:
    path = output_location(out)
    settings = resolved(settings)
    if not path.lower().endswith((".tif", ".tiff")):
        raise InputError(f"{path}: the output is a GeoTIFF; give --out a name that ends in .tif.")
    marks = [of_option(settings, name, ignored=path) for name in (*HEIGHTS, *GRID, "resampling", "true_ortho")]
    mark = fingerprint(_REVISION, list(map(of_scene, scenes)), marks, *settings.nodata)
    for note in write_once(path, mark, settings, options, make, *scenes):
        warnings.warn(note, CoregWarning, stacklevel=3)
    return path


def _orthorectified(workspace: Workspace, settings: Settings, scene: Scene) -> RasterOutput:
    heights = find_heights(workspace, scene, settings)
    rpc = scene.rpc
    terrain = heights.terrain()
    grid = common_grid(scene, rpc, terrain, settings)
    readable = decoded_scene(workspace, replace(scene, ms=()))
    views = ortho_views(readable, readable.parts, rpc, terrain, grid)
    bands = delivered_bands(scene, scene.parts)
    notes = [*scene.notes, *heights.notes]
    if not settings.true_ortho:
        return RasterOutput(resampled(views, settings.resampling), bands, [*notes, *steep_dem_notes(heights, scene)])
    raster = TrueOrtho.of(tuple(map(RawPart, views)), Surface(grid, terrain), settings.resampling)
    return RasterOutput(raster, bands, [*notes, *coarse_dem_notes(heights)], has_visibility=True)


@with_options_described
def ortho(scene: Image, out: locations.Location, **options: Unpack[OrthoOptions]) -> str:
    """Orthorectify a scene over a `dem` or at a `height`, as a COG. Returns its path.

    With `true_ortho`, ground that the `dem` hides is nodata, and NAME_visibility.tif beside it says where.
    """
    settings = settings_for("ortho", with_lent_grid(options))
    opened = with_chosen_resampling(open_scene(scene, settings.rpc, whole_delivery=False), settings.resampling)
    opened = with_nodata(opened, next(iter(settings.nodata), None))
    check_grid(opened, settings)
    check_heights(opened, settings)
    check_named_files(settings)
    warn_of(advice_on("ortho", settings, [opened]))
    return _write_once(out, settings, options, _orthorectified, opened)


def _interpolated(workspace: Workspace, settings: Settings) -> RasterOutput:
    from coreg_dask.block.contour_dem import contour_dem  # slow to import

    heights = contour_dem(workspace, settings)
    if heights is None:
        raise InputError(
            f"{', '.join(settings.map)}: has no contours or spot heights; "
            "name them with --map-layers and --height-field."
        )
    return RasterOutput(heights, bands_of_heights(SEA_LEVEL))


@with_options_described
def dem(map: Paths, out: locations.Location, **options: Unpack[DemOptions]) -> str:
    """Interpolate a map's contours and spot heights to a COG, in the map's own datum. Returns its path."""
    from coreg_dask.block.contour_dem import check_resolution

    settings = settings_for("dem", options, map=map)
    check_named_files(settings)
    check_resolution(settings)
    warn_of(advice_on("dem", settings))
    return _write_once(out, settings, options, _interpolated)
