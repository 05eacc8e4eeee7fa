"""The commands whose output is one raster: ortho and dem."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

from coreg_dask.errors import CoregWarning, InputError
from coreg_dask.imaging.raster import Bands, Raster
from coreg_dask.imaging.views import Stacked
from coreg_dask.io import gdal, store
from coreg_dask.io.scene import Part
from coreg_dask.io.scenes import Image, open_scene
from coreg_dask.io.stack import with_nodata
from coreg_dask.options import DemOptions, OrthoOptions, Paths, settings_for
from coreg_dask.pipeline.fingerprints import GRID, HEIGHTS, fingerprint, named_files, of_settings
from coreg_dask.pipeline.session import PRIVATE, output_location, session
from coreg_dask.settings import Settings
from coreg_dask.stages.decoding import decoded
from coreg_dask.stages.delivery import write_raster
from coreg_dask.stages.orthos import common_grid, ortho_views
from coreg_dask.stages.terrain import build_terrain, camera_of
from coreg_dask.stages.workspace import Workspace

_MARK, _NOTES = "COREG_DASK_FINGERPRINT", "COREG_DASK_NOTES"

Maker = Callable[[Workspace], tuple[Raster, Bands, Sequence[str]]]


def _own_tags(path: str, inputs: Sequence[str]) -> dict[str, str]:
    """Of a file that an earlier run wrote. Any other file at `path` is refused."""
    if not store.exists(path):
        return {}
    with suppress(InputError), gdal.opened(path) as dataset:
        if _MARK in dataset.tags() and path not in inputs:
            return dict(dataset.tags())
    raise InputError(
        f"{path}: exists and is not this command's own output, so it is not overwritten; choose another --out."
    )


def _write_once(
    out: store.Location, settings: Settings, options: Mapping[str, Any], scenes: list[str], mark: str, make: Maker
) -> str:
    path = output_location(out)
    if not path.lower().endswith((".tif", ".tiff")):
        raise InputError(f"{path}: the output is a GeoTIFF; give --out a name that ends in .tif.")
    tags = _own_tags(path, [*scenes, *named_files(settings)])
    if tags.get(_MARK) != mark:
        private = store.join(posixpath.dirname(path), f"{PRIVATE}-{posixpath.basename(path)}")
        try:
            with session(path, private, settings, options, scenes) as workspace:
                raster, bands, notes = make(workspace)
                tags = {_MARK: mark, _NOTES: "\n".join(notes)}
                write_raster(workspace, raster, bands, path, metadata=tags)
        finally:
            if not store.filesystem(path).find(private):  # else it holds another job's lock
                store.remove(private)
    for note in tags.get(_NOTES, "").splitlines():
        warnings.warn(note, CoregWarning, stacklevel=3)
    return path


def ortho(scene: Image, out: store.Location, **options: Unpack[OrthoOptions]) -> str:
    """Orthorectify a scene over a `dem` or at a `height`, as a COG. Returns its path."""
    settings = settings_for("ortho", options)
    opened = open_scene(scene, settings.rpc, whole_delivery=False)
    rpc, resampling = camera_of(opened), settings.resampling or "lanczos"

    def make(workspace: Workspace) -> tuple[Raster, Bands, Sequence[str]]:
        terrain, notes = build_terrain(workspace, opened, settings)
        grid = common_grid(opened, rpc, terrain, settings)
        readable = replace(opened, parts=tuple(Part(decoded(workspace, p.image), p.rpc) for p in opened.parts))
        views = (
            replace(view, resampling=resampling) for view in ortho_views(readable, readable.parts, rpc, terrain, grid)
        )
        return Stacked(tuple(views)), with_nodata(opened.all_bands.bands), [*opened.notes, *notes]

    mark = fingerprint(opened, resampling, of_settings(settings, HEIGHTS + GRID))
    return _write_once(out, settings, options, [opened.path], mark, make)


def dem(map: Paths, out: store.Location, **options: Unpack[DemOptions]) -> str:
    """Interpolate a map's contours and spot heights to a COG, in the map's own datum. Returns its path."""
    from coreg_dask.stages.contour_dem import contour_dem

    settings = settings_for("dem", options, map=map)

    def make(workspace: Workspace) -> tuple[Raster, Bands, Sequence[str]]:
        heights = contour_dem(workspace, settings)
        if heights is None:
            raise InputError(
                f"{', '.join(settings.map)}: has no contours or spot heights; "
                "name them with --map-layers and --height-field."
            )
        return heights, heights.bands, []

    return _write_once(out, settings, options, [], of_settings(settings, HEIGHTS + GRID), make)
