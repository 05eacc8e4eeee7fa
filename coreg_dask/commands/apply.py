"""The apply command: the correction of one finished scene, carried to its other layers."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from affine import Affine

from coreg_dask.block.placement import delivered_bands, resampled
from coreg_dask.commands.finished_scene import FinishedScene
from coreg_dask.commands.moving_labels import check_free_for_labels, move_labels
from coreg_dask.commands.one_raster import RasterOutput, own_tags, write_once
from coreg_dask.errors import CoregWarning, InputError
from coreg_dask.geometry import PIXEL_AND_NEIGHBOURS, Array, Grid, Regrid, Window, inverse_positions, same_crs
from coreg_dask.imaging.content import is_seldom_set
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import spread_samples
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.imaging.views import Underlaid
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.rasters.limits import check_output_grid
from coreg_dask.io.storage import archives, locations, store
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.io.vectors.labels import LABEL_SUFFIXES
from coreg_dask.job.advice import advice_on, warn_of
from coreg_dask.job.fingerprints import of_scene
from coreg_dask.job.inputs import with_nodata
from coreg_dask.job.session import output_location
from coreg_dask.options import ApplyOptions, Paths, settings_for, with_options_described
from coreg_dask.parallel.decoding import decoded_scene
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.sensors.crops import nearest_whole
from coreg_dask.sensors.opening import FLAGS_NOTE, PALETTE_NOTE, fill_note, name_of, open_scene
from coreg_dask.sensors.scene import Scene
from coreg_dask.sensors.stac_items import find_item
from coreg_dask.settings import Resampling, Settings

_REVISION = 2
_SAME_SIZE = 0.01  # two map projections differ by less in their scale


def _open_layer(path: str, settings: Settings) -> Scene:
    """Open a layer and mark its bands of classes. A kernel that the user names holds for every band."""
    layer = with_nodata(open_scene(path, whole_delivery=False), next(iter(settings.nodata), None))
    notes = [note for note in layer.notes if not note.startswith((FLAGS_NOTE, PALETTE_NOTE))]
    parts = []
    for part in layer.parts:
        bands = part.image.bands
        if settings.resampling:
            bands = replace(bands, flags=())
        elif not bands.flags and is_seldom_set(spread_samples(part.image)):
            bands = replace(bands, flags=tuple(range(len(bands))))
        if bands.flags:
            notes.append(f"{FLAGS_NOTE}{', '.join(bands.titles[index] for index in bands.flags)}.")
        parts.append(part.with_bands(bands))
    if layer.ms:
        notes.append("Only its finest bands were moved; give the files of the others too.")
    return replace(layer, parts=tuple(parts), ms=(), notes=tuple(notes))


def _pixel_size(view: Warped) -> Array:
    """Return the size of the source's pixels in those of the view, down and across."""
    corner, *beside = view.planned_positions(view.grid.window.centre[:, None] + PIXEL_AND_NEIGHBOURS)[:, 0].T
    return 1 / np.hypot(*(np.array(beside) - corner).T)


def _sides(transform: Affine) -> Array:
    return np.hypot([transform.b, transform.a], [transform.e, transform.d])


def _factors(finished: FinishedScene, layer: Scene, view: Warped) -> Array:
    """Return how many of the delivered image's pixels make one of the layer's, down and across."""
    own = layer.image.grid
    delivered = finished.delivered_grid
    if own.crs and delivered.crs and not (finished.is_by_camera and finished.scene.rpc):
        if same_crs(own.crs, delivered.crs):
            return _sides(own.transform) / _sides(delivered.transform)
        factor = float(np.sqrt(_pixel_size(Warped(layer.image, delivered, (Regrid(delivered, own),))).prod()))
        return np.full(2, nearest_whole(factor) if abs(nearest_whole(factor) / factor - 1) < _SAME_SIZE else factor)
    # A raw scene's pixels have no single GSD, so a layer keeps its ratio to them, as the MS bands do.
    scene = finished.view(finished.scene.parts[0], layer.path, view.drape.terrain if view.drape else Terrain.level(0))
    return np.full(2, nearest_whole(float(np.sqrt((_pixel_size(view) / _pixel_size(scene)).prod()))))


def _covered(finished: FinishedScene, layer: Scene, view: Warped) -> Window:
    """Return the window of the delivered grid that the layer covers."""
    lattice = layer.image.grid.window.lattice(33).reshape(2, -1)
    places, _ = inverse_positions(lattice, view.source_positions, view.grid.window)
    return Window.around(Regrid(finished.frame, finished.delivered_grid)(places)) & finished.delivered_grid.window


def _grid_of(finished: FinishedScene, layer: Scene, view: Warped) -> Grid:
    """Return a layer's output grid: the delivered extent, or for a finer layer just what it covers, to save nodata."""
    factors = _factors(finished, layer, view)
    covered = _covered(finished, layer, view)
    grid = finished.delivered_grid
    if not covered.area:
        raise InputError(f"{layer.path}: does not overlap {finished.name} as delivered; check its georeferencing.")
    grid = grid.cropped(covered) if factors.max() < 1 - _SAME_SIZE else grid
    rows, cols = np.ceil((np.array(grid.shape) / factors).round(6)).astype(int).tolist()
    check_output_grid(layer.path, (rows, cols))
    return Grid((rows, cols), grid.transform @ Affine.scale(*factors[::-1].tolist()), grid.crs)


def _resampled(
    finished: FinishedScene, workspace: Workspace, terrain: Terrain, layer: Scene, kernel: Resampling | None
) -> Raster:
    views = [finished.view(part, layer.path, terrain) for part in (decoded_scene(workspace, layer)).parts]
    if finished.is_true_ortho:
        factor = max(int(_factors(finished, layer, views[0])[0]), 1)
        return finished.true_view(terrain).resampled(views, kernel, factor)
    grid = _grid_of(finished, layer, views[0])
    if grid != finished.grid:
        views = [view.seen_from(grid, [Regrid(grid, finished.frame)]) for view in views]
    return resampled(views, kernel)


def _moved(finished: FinishedScene, workspace: Workspace, settings: Settings, layer: Scene) -> RasterOutput:
    """Return the corrected layer. Patches of zero are kept but not blended: they are often data, as bare ground is."""
    terrain = finished.terrain(workspace)
    fills = layer.image.bands.undeclared
    raster = _resampled(finished, workspace, terrain, layer, settings.resampling)
    notes = layer.notes
    if len(layer.parts) == len(fills) == 1 and fills[0].is_zero:
        whole = replace(layer, parts=(layer.parts[0].with_bands(replace(layer.image.bands, undeclared=())),))
        raster = Underlaid(raster, _resampled(finished, workspace, terrain, whole, "nearest"))
        notes = tuple(note for note in notes if note != fill_note(fills[0]))
    return RasterOutput(raster, delivered_bands(layer, layer.parts), notes, anchors=finished.anchors)


def _is_labels(path: str) -> bool:
    return locations.suffix(path) in LABEL_SUFFIXES and not find_item(path)


def _targets(files: Paths, out: str) -> dict[str, str]:
    """Return the output path of each file, by its input path."""
    paths = [locations.resolve(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise InputError("No layers were given; name at least one file.")
    if store.filesystem(out).isfile(out):
        raise InputError(f"{out}: is a file, and apply writes a folder; choose another --out.")
    targets: dict[str, str] = {}
    for path in dict.fromkeys(paths):
        if not archives.exists(path):
            raise InputError(f"{path}: no such file; check the path.")
        keeps_its_name = _is_labels(path) or locations.suffix(path) in (".tif", ".tiff")
        target = locations.join(out, locations.name(path) if keeps_its_name else f"{name_of(path)}.tif")
        if target.casefold() in map(str.casefold, targets.values()):
            raise InputError(f"{path}: would be written to {target}, as another layer is; apply it with another --out.")
        if store.canonical(target) in map(store.canonical, paths):
            raise InputError(f"{target}: is an input, so it is not overwritten; choose another --out.")
        targets[path] = target
    return targets


def _apply_to_rasters(
    finished: FinishedScene, layers: Mapping[str, Scene], settings: Settings, options: Mapping[str, Any]
) -> list[str]:
    notes = []
    for target, layer in layers.items():
        mark = fingerprint(_REVISION, finished.fingerprint, of_scene(layer), settings.resampling, settings.nodata)
        origin = finished.origin_of(layer.path)
        found = write_once(target, mark, settings, options, partial(_moved, finished), layer, origin=origin)
        notes += [f"{locations.name(target)}: {note}" for note in found]
    return notes


def _apply_to_labels(finished: FinishedScene, targets: Mapping[str, str]) -> list[str]:
    notes = []
    with tempfile.TemporaryDirectory() as folder:
        terrain = finished.terrain(Workspace(locations.resolve(folder)))
        for path, target in targets.items():
            notes += [f"{locations.name(target)}: {note}" for note in move_labels(finished, path, target, terrain)]
    return notes


@with_options_described
def apply(
    folder: locations.Location, name: str, files: Paths, out: locations.Location, **options: Unpack[ApplyOptions]
) -> Sequence[str]:
    """Carry the correction of the scene `name`, of the finished job in `folder`, to other layers of that scene.

    Rasters are written as COGs at their own pixel size, and vector labels in their own format. Each keeps its name.

    Returns
    -------
    list of str
        The paths that were written, in the order of `files`.
    """
    settings = settings_for("apply", options)
    finished = FinishedScene.open(folder, os.fspath(name))
    targets = _targets(files, output_location(out))
    labels = {path: target for path, target in targets.items() if _is_labels(path)}
    layers = {target: _open_layer(path, settings) for path, target in targets.items() if path not in labels}
    for path, target in labels.items():
        check_free_for_labels(target, finished.origin_of(path))
    for target, layer in layers.items():
        own_tags(target, [layer.path], finished.origin_of(layer.path))
        finished.view(layer.parts[0], layer.path, Terrain.level(0))  # so that none is written if one does not fit
    warn_of(advice_on("apply", settings))
    notes = _apply_to_labels(finished, labels) if labels else []
    for note in (*notes, *_apply_to_rasters(finished, layers, settings, options)):
        warnings.warn(note, CoregWarning, stacklevel=2)
    return list(targets.values())
