"""Fingerprints of inputs and options: the same in every process and every release, and new if anything changes.

Delivered scenes are recognised by them, so what `of_scene` and `of_option` hash is part of the stored format.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import WGS84, is_grid_text
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.rasters.labelled import ArrayRaster, is_zarr
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.rasters.tile_files import TileFiles
from coreg_dask.io.storage import archives, locations, parts, store
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import DATUM_NAMES, FILE_OPTIONS, Settings

# Viewers leave these beside what they have shown.
_VIEWER_SIDE_CARS = (".aux.xml", ".ovr", ".qix", ".gpkg-wal", ".gpkg-shm")


def _of_lazy_values(image: ArrayRaster) -> Any:
    """Return what identifies a Dask array. Its name follows a file's time, but not a store's chunks or other inputs."""
    import dask

    source = image.source.removeprefix("file://")
    if os.path.exists(source):
        return [image.values.name, store.signature(source)] if is_zarr(source) else image.values.name
    return dask.compute(*map(dask.delayed(fingerprint), image.values.to_delayed().ravel()))


def _pixels(image: Raster) -> Any:
    if isinstance(image, RasterFile | TileFiles):
        return image.signature
    if isinstance(image, ArrayRaster):
        return image.signature or (_of_lazy_values(image) if image.is_lazy else np.asarray(image.values))
    return image  # a generated one


def _of_part(part: Part) -> list[Any]:
    """Return what identifies a part, with all that a side-car can change."""
    grid = part.image.grid
    bands = part.image.bands
    rpc = part.rpc
    # A CRS counts by where it puts the image, since its text varies with PROJ.
    place = grid.to_world(grid.window.centre, WGS84).round(6).tolist() if grid.pixel_metres() else None
    camera = rpc and [
        *(rpc.numerators, rpc.denominators),
        *(rpc.image_offset, rpc.image_scale, rpc.ground_offset, rpc.ground_scale),
    ]
    meaning = [bands.names, bands.nodata, bands.scalings, bands.bad]
    return [_pixels(part.image), grid.shape, grid.transform, place, meaning, camera]


def of_scene(scene: Scene) -> str:
    return fingerprint(scene.name, [_of_part(part) for part in scene.all_parts])


def check_unchanged(scenes: Sequence[Scene]) -> None:
    """Refuse to deliver a file that was replaced after it was opened, since its correction is the former one's."""
    for image in (part.image for scene in scenes for part in scene.all_parts):
        for file in image.tiles if isinstance(image, TileFiles) else [image]:
            if isinstance(file, RasterFile) and file.has_changed:
                raise InputError(f"{file.path}: changed while the job read it; run the same command again.")


def _is_path(name: str, value: str) -> bool:
    if name == "like":
        return not is_grid_text(value)
    return not (name == "dem_datum" and value.lower() in DATUM_NAMES)


def resolved(settings: Settings) -> Settings:
    """Return the settings with absolute paths, which mean the same on every worker."""
    changes: dict[str, Any] = {}
    for name in FILE_OPTIONS:
        value = getattr(settings, name)
        if isinstance(value, tuple) and value:
            changes[name] = tuple(map(locations.resolve, value))
        elif isinstance(value, str) and _is_path(name, value):
            changes[name] = locations.resolve(value)
    return settings.model_copy(update=changes)


def named_files(settings: Settings, names: Sequence[str] = FILE_OPTIONS) -> list[str]:
    """Return the files and folders that these options name."""
    paths = []
    for name in (name for name in names if name in FILE_OPTIONS):
        value = getattr(settings, name) or ()
        paths += [path for path in ((value,) if isinstance(value, str) else value) if _is_path(name, path)]
    return [locations.resolve(path) for path in paths]


def _signatures(path: str, ignored: str | None) -> list[Any]:
    """Return the signatures of a file and of all that is read with it: a Shapefile's parts, side-cars, VRT sources."""
    path = archives.container_of(path)
    if path.lower().endswith(".zarr"):
        return store.signature(path)
    system = store.filesystem(path)
    if system.isdir(path):
        related = archives.files_under(path)
    else:
        beside = (name for name in parts.with_side_cars(path) if name.startswith(path.rpartition(".")[0] + "."))
        related = [path, *(name for name in beside if name != path and system.isfile(name))]
    for name in [name for name in related if locations.suffix(name) == ".vrt"]:
        related += parts.sources_of(name)
    counted = [name for name in related if name != ignored and not name.endswith(_VIEWER_SIDE_CARS)]
    return list(store.for_each(path, store.signature, counted))


def of_files(paths: Sequence[str]) -> str:
    return fingerprint([_signatures(path, None) for path in paths])


def of_option(settings: Settings, name: str, ignored: str | None = None) -> str | None:
    """Return an option's fingerprint, or None at its default so that a new option leaves stored results valid.

    `ignored` is the command's own output, should it lie in a folder that the option names.
    """
    value = getattr(settings, name)
    if value == Settings.model_fields[name].default:
        return None
    return fingerprint(name, value, [_signatures(path, ignored) for path in named_files(settings, [name])])
