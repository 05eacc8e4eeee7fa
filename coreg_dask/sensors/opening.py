"""From what the user names to a Scene: find its pixels, its RPC and its date."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from rasterio.enums import ColorInterp

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.geometry.crs import WGS84
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.io.rasters.labelled import array_raster, is_zarr, open_zarr_raster
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import archives, gdal, own_files, store
from coreg_dask.io.tables.text import decode
from coreg_dask.sensors.dates import find_date
from coreg_dask.sensors.rpc_files import read_rpc, rpc_from_tags
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.sensors.table import VENDORS

if TYPE_CHECKING:
    import xarray as xr

Image: TypeAlias = "store.Location | xr.DataArray"

IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".ntf", ".nitf", ".img", ".vrt")
_SIDE_CARS = ("_rpc.txt", ".rpb", ".rpc", "_rpc.xml", ".geom", ".xml")
_DATE_TAGS = ("ACQUISITIONDATETIME", "ACQUISITION_DATE", "NITF_IDATIM")


def _side_car(path: str) -> str | None:
    beside = {posixpath.basename(name).lower(): name for name in archives.siblings(path)}
    stem = archives.stem(path).lower()
    dimap = re.sub(r"^img_(.*?)(_r1c1)?$", r"rpc_\1.xml", stem)
    for name in [*(stem + ending for ending in _SIDE_CARS), dimap]:
        found = beside.get(name)
        if found and found != path:
            # Most XML beside an image is some other metadata.
            if name == stem + ".xml" and not re.search(
                "(?i)<(RPB|Global_RFM)", decode(archives.read_head(found, 2**24))
            ):
                continue
            return found
    return None


def _agrees_with_grid(rpc: Rpc, grid: Grid) -> bool:
    """Whether the RPC merely restates the geotransform, as that of an orthoimage does."""
    corners = grid.window.lattice(2)
    lonlat = grid.to_world(corners, WGS84)
    misses = [np.abs(rpc.project(lonlat, rpc.middle_height + rise) - corners).max() for rise in (0, 1000)]
    return bool(max(misses) < 2)


def _with_camera(scene: Scene, rpc: Rpc, source: str, *, describes_crop: bool) -> Scene:
    """Attach an RPC. A raw scene's geotransform means nothing, except as the origin of a crop."""
    image, notes = scene.image, scene.notes
    grid, transform = image.grid, image.grid.transform
    if grid.crs and _agrees_with_grid(rpc, grid):
        return replace(scene, notes=(*notes, "Its RPC only restates the map grid, so it counts as map-projected."))
    if grid.crs:
        notes += ("It has both an RPC and a geotransform; the RPC is used as its sensor model.",)
    elif not describes_crop and (transform.a, transform.b, transform.d, transform.e) == (1, 0, 0, 1):
        rpc = rpc.cropped(transform.f, transform.c)
    if not np.isfinite(rpc.locate(grid.window.centre, rpc.middle_height)).all():
        raise InputError(f"{source}: the RPC has no solution at the centre of {scene.path}; give the right --rpc.")
    return replace(scene, parts=tuple(Part(part.image, rpc) for part in scene.parts), rpc_source=source, notes=notes)


def _open_file(path: str, *, find_rpc: bool) -> Scene:
    declared = open_raster_file(path)
    image = declared.with_black_as_nodata()
    with gdal.opened(path) as dataset:
        tags, rpc_tags = dataset.tags() | dataset.tags(ns="IMAGERY"), dataset.tags(ns="RPC")
        notes = []
        if image != declared:
            notes.append("Its black border is taken as nodata, and so is every other zero.")
        if ColorInterp.palette in dataset.colorinterp:
            notes.append(
                "Its palette is ignored and its indexes count as brightness; gdal_translate -expand rgb mends that."
            )
        if dataset.gcps[0] and not image.grid.crs:
            notes.append("Its GCPs are not used; to place it by them, run gdalwarp first.")
    scene = Scene(
        archives.stem(path),
        path,
        (Part(image),),
        sensor=tags.get("SATELLITEID"),
        acquired=find_date(*(tags.get(name) for name in _DATE_TAGS), archives.stem(path)),
        notes=tuple(notes),
    )
    side_car = _side_car(path) if find_rpc else None
    if side_car:  # before the tag, as in GDAL, so that a refined RPC can be put beside the scene
        try:
            rpc = read_rpc(side_car)
        except InputError as error:
            raise DamagedError(*error.args) from error
        return _with_camera(scene, rpc, side_car, describes_crop=False)
    if rpc_tags and find_rpc:
        return _with_camera(scene, rpc_from_tags(rpc_tags, path), path, describes_crop=True)
    return scene


def _only_image(folder: str) -> str:
    images = [name for name in archives.list_files(folder) if archives.suffix(name) in IMAGE_SUFFIXES]
    if len(images) != 1:
        raise InputError(f"{folder}: holds {len(images)} images and no Kompsat delivery; name the image itself.")
    return images[0]


def _open_array(array: xr.DataArray) -> Scene:
    name = str(array.name or "array")
    scene = Scene(name, f"the array '{name}'", (Part(array_raster(array, f"The array '{name}'")),))
    time = array.coords.get("time")
    return replace(scene, acquired=find_date(str(time.values.ravel()[0]))) if time is not None else scene


def _open_path(path: str, *, find_rpc: bool, whole_delivery: bool) -> Scene:
    if is_zarr(path):
        name = archives.stem(path)
        return Scene(name, path, (Part(open_zarr_raster(path)),), acquired=find_date(name))
    for opener in VENDORS:
        if scene := opener(path, whole_delivery=whole_delivery):
            return scene
    return _open_file(_only_image(path) if archives.is_container(path) else path, find_rpc=find_rpc)


def open_scene(image: Image, rpc: str | None = None, *, whole_delivery: bool = True) -> Scene:
    """Read headers and metadata only. Without `whole_delivery`, one band's file means that band."""
    if hasattr(image, "dims") and hasattr(image, "dtype"):
        scene = _open_array(image)  # type: ignore[arg-type]
    elif hasattr(image, "grid"):  # one of our own lazy rasters, such as a generated picture
        scene = Scene("generated", "a generated image", (Part(image),))  # type: ignore[arg-type]
    elif not isinstance(image, str | os.PathLike):
        raise InputError(f"An image cannot be of the type {type(image).__name__}; give a path, a URL or a DataArray.")
    else:
        scene = _open_path(store.resolve(image), find_rpc=not rpc, whole_delivery=whole_delivery)
    if rpc:
        source = store.resolve(rpc)
        refined = posixpath.basename(source).lower().startswith("refined_")  # ours describe the crop itself
        scene = _with_camera(scene, read_rpc(source), source, describes_crop=refined)
    return scene


def with_unique_names(scenes: Sequence[Scene]) -> list[Scene]:
    """Names that are safe as folders; repeats get -2, -3 and so on, in the order given."""
    taken, named = set(own_files.OF_THE_JOB), []
    for scene in scenes:
        base = re.sub(r"[/\\\x00-\x1f]|^\.", "_", scene.name) or "scene"
        name, count = base, 1
        while name.casefold() in taken:  # some file systems ignore case
            count += 1
            name = f"{base}-{count}"
        taken.add(name.casefold())
        named.append(replace(scene, name=name))
    return named
