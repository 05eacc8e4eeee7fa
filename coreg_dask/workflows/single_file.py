"""The commands whose output is one raster: ortho and dem."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Unpack

from coreg_dask.errors import CoregWarning, DamagedError, InputError
from coreg_dask.execution.decoding import decoded_scene
from coreg_dask.execution.fingerprints import fingerprint, named_files, of_option, of_scene, resolved
from coreg_dask.execution.nodes import Node
from coreg_dask.execution.plans import Work
from coreg_dask.execution.workspace import Workspace
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.surface import Surface
from coreg_dask.imaging.true_ortho import VISIBILITY_BANDS, TrueOrtho, View
from coreg_dask.io.storage import gdal, locations, store
from coreg_dask.io.storage.own_files import FINGERPRINT_TAG, NOTES_TAG, PRIVATE, VISIBILITY
from coreg_dask.options import DemOptions, OrthoOptions, Paths, settings_for, with_options_described
from coreg_dask.products.cog.writing import Output, write_outputs
from coreg_dask.products.images import delivered_bands, resampled
from coreg_dask.sensors.opening import Image, open_scene, with_chosen_resampling
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import GRID, HEIGHTS, Settings
from coreg_dask.site.footprints import camera_of
from coreg_dask.site.grid import check_grid, common_grid, with_lent_grid
from coreg_dask.site.placement import ortho_views
from coreg_dask.site.terrain import check_heights, coarse_dem_notes, find_heights, steep_dem_notes
from coreg_dask.workflows.advice import advice_on, warn_of
from coreg_dask.workflows.session import check_named_files, checked_session, output_location, within_reach

_REVISION = 2


@dataclass(frozen=True)
class _Made:
    raster: Raster
    bands: Bands
    notes: Sequence[str] = ()
    has_visibility: bool = False  # as a further band of the raster


def _visibility_beside(path: str) -> str:
    return f"{path.rpartition('.')[0]}_{VISIBILITY}"


def _own_tags(path: str, inputs: Sequence[str]) -> dict[str, str]:
    """Of a file that an earlier run wrote. Any other file at `path` is refused."""
    if not store.exists(path):
        return {}
    with suppress(DamagedError):
        tags = gdal.read_header(path, lambda dataset: dict(dataset.tags()))
        if FINGERPRINT_TAG in tags and path not in inputs:
            return tags
    raise InputError(
        f"{path}: exists and is not this command's own output, so it is not overwritten; choose another --out."
    )


async def _write(
    workspace: Workspace, path: str, mark: str, make: Callable[..., Work[_Made]], *inputs: Any
) -> dict[str, str]:
    made = await make(workspace, *inputs)
    tags = {FINGERPRINT_TAG: mark, NOTES_TAG: "\n".join(made.notes)}
    outputs = [Output(made.bands, path, metadata=tags)]
    if made.has_visibility:
        mask = _visibility_beside(path)
        outputs.append(Output(VISIBILITY_BANDS, mask, first=len(made.bands), metadata=tags))
    await write_outputs(workspace, made.raster, outputs)
    return tags


def _write_once(
    out: locations.Location,
    settings: Settings,
    options: Mapping[str, Any],
    make: Callable[..., Work[_Made]],
    *scenes: Scene,
) -> str:
    path, settings, paths = output_location(out), resolved(settings), [scene.path for scene in scenes]
    if not path.lower().endswith((".tif", ".tiff")):
        raise InputError(f"{path}: the output is a GeoTIFF; give --out a name that ends in .tif.")
    marks = [of_option(settings, name, ignored=path) for name in (*HEIGHTS, *GRID, "resampling", "true_ortho")]
    mark, inputs = fingerprint(_REVISION, list(map(of_scene, scenes)), marks), [*paths, *named_files(settings)]
    tags = _own_tags(path, inputs)
    lacks_mask = settings.true_ortho and _own_tags(_visibility_beside(path), inputs).get(FINGERPRINT_TAG) != mark
    if tags.get(FINGERPRINT_TAG) != mark or lacks_mask:
        private = locations.join(locations.parent(path), f"{PRIVATE}-{locations.name(path)}")
        try:
            with checked_session(path, private, settings, options, paths) as graph:
                reached = [within_reach(graph, scene) for scene in scenes]
                tags = graph.value(Node("image", _write, (path, mark, make, settings, *reached)))
        finally:
            if not store.sizes(private):  # else it holds another job's lock
                store.remove(private)
        if not settings.true_ortho:
            with suppress(InputError):  # somebody else's file stays
                if _own_tags(_visibility_beside(path), inputs):
                    store.remove(_visibility_beside(path))  # it describes the image that was replaced
    for note in tags.get(NOTES_TAG, "").splitlines():
        warnings.warn(note, CoregWarning, stacklevel=3)
    return path


async def _orthorectified(workspace: Workspace, settings: Settings, scene: Scene) -> _Made:
    heights = await find_heights(workspace, scene, settings)
    rpc, terrain = camera_of(scene), heights.terrain()
    grid, readable = common_grid(scene, rpc, terrain, settings), await decoded_scene(workspace, replace(scene, ms=()))
    views = ortho_views(readable, readable.parts, rpc, terrain, grid)
    bands, notes = delivered_bands(scene, scene.parts), [*scene.notes, *heights.notes]
    if not settings.true_ortho:
        return _Made(resampled(views, settings.resampling), bands, [*notes, *steep_dem_notes(heights, scene)])
    raster = TrueOrtho.of(tuple(map(View, views)), Surface(grid, terrain), settings.resampling or "lanczos")
    return _Made(raster, bands, [*notes, *coarse_dem_notes(heights)], has_visibility=True)


@with_options_described
def ortho(scene: Image, out: locations.Location, **options: Unpack[OrthoOptions]) -> str:
    """Orthorectify a scene over a `dem` or at a `height`, as a COG. Returns its path.

    With `true_ortho`, ground that the `dem` hides is nodata, and NAME_visibility.tif beside it says where.
    """
    settings = settings_for("ortho", with_lent_grid(options))
    opened = with_chosen_resampling(open_scene(scene, settings.rpc, whole_delivery=False), settings.resampling)
    check_grid(opened, settings)
    check_heights(opened, settings)
    check_named_files(settings)
    warn_of(advice_on("ortho", settings, [opened]))
    return _write_once(out, settings, options, _orthorectified, opened)


async def _interpolated(workspace: Workspace, settings: Settings) -> _Made:
    from coreg_dask.site.contour_dem import contour_dem  # slow to import

    heights = await contour_dem(workspace, settings)
    if heights is None:
        raise InputError(
            f"{', '.join(settings.map)}: has no contours or spot heights; "
            "name them with --map-layers and --height-field."
        )
    return _Made(heights, heights.bands)


@with_options_described
def dem(map: Paths, out: locations.Location, **options: Unpack[DemOptions]) -> str:
    """Interpolate a map's contours and spot heights to a COG, in the map's own datum. Returns its path."""
    from coreg_dask.site.contour_dem import check_resolution

    settings = settings_for("dem", options, map=map)
    check_named_files(settings)
    check_resolution(settings)
    warn_of(advice_on("dem", settings))
    return _write_once(out, settings, options, _interpolated)
