"""Open what the user names as a Scene: find its pixels, its RPC and its acquisition time."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from coreg_dask.errors import InputError
from coreg_dask.imaging.bands import Fill
from coreg_dask.imaging.content import surveyed_bands
from coreg_dask.io.rasters import labelled
from coreg_dask.io.rasters.array_layout import check_place_is_known
from coreg_dask.io.rasters.labelled import ArrayRaster
from coreg_dask.io.rasters.raster_file import RasterFile, open_raster_file
from coreg_dask.io.storage import archives, gdal, locations, own_files
from coreg_dask.io.tables.text import legible
from coreg_dask.sensors import airbus, kompsat, maxar
from coreg_dask.sensors.acquisition import date_of, find_date, with_checked_angles
from coreg_dask.sensors.cameras import part_within, rpcs_of_file, with_camera
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.delivery import Delivery
from coreg_dask.sensors.rpc_files import find_rpc_in
from coreg_dask.sensors.scene import IMAGE_SUFFIXES, Gcps, Part, Scene
from coreg_dask.sensors.sentinel2 import find_product, open_product
from coreg_dask.sensors.stac_items import find_item, is_item_object, item_of_object, open_item
from coreg_dask.settings import Resampling

if TYPE_CHECKING:
    import pystac
    import xarray as xr

Image: TypeAlias = "locations.Location | xr.DataArray | pystac.Item"
Readable = TypeVar("Readable", RasterFile, ArrayRaster)
BORDER_NOTE = "Its black border is taken as nodata"
FILL_NOTE = "It has fill that it does not declare"
PALETTE_NOTE = "Its palette is ignored in matching"
FLAGS_NOTE = "These are taken as flags or classes, and moved by nearest neighbour: "

# Each takes a path and, for a folder or a zip, the files in it. It returns None for what is not its vendor's.
VENDORS: tuple[Callable[[str, list[str] | None], Delivery | None], ...] = (kompsat.find, airbus.find, maxar.find)


def find_delivery(path: str) -> Delivery | None:
    """Return the delivery that a folder or zip holds, or that a file belongs to."""
    files = archives.list_files(path) if archives.is_container(path) else None
    return next((delivery for find in VENDORS if (delivery := find(path, files))), None)


def fill_note(fill: Fill) -> str:
    value = ", ".join(dict.fromkeys(f"{value:g}" for value in fill.values if value == value))
    where = "in patches with a sharp edge" if fill.is_also_data else "wherever it lies"
    return f"{FILL_NOTE}: {value} is taken as nodata {where}."


def _surveyed(image: Readable, *, lazily: bool) -> tuple[Readable, tuple[str, ...]]:
    if lazily:
        return image, ()
    bands = surveyed_bands(image, has_mask=image.has_mask)
    notes = []
    if bands.black_is_nodata or (image.bands.nodata is None and bands.nodata == 0):
        notes.append(f"{BORDER_NOTE}, and so is every other pixel that is zero in all bands.")
    elif image.bands.nodata is None and bands.nodata is not None:
        notes.append(fill_note(Fill((bands.nodata,))))
    notes += map(fill_note, bands.undeclared)
    if any(label.palette for label in bands.labels):
        notes.append(f"{PALETTE_NOTE}, which takes its indexes for brightness; gdal_translate -expand rgb mends that.")
    if bands.flags:
        titles = ", ".join(bands.titles[index] for index in bands.flags)
        notes.append(f"{FLAGS_NOTE}{titles}.")
    return replace(image, bands=bands), tuple(notes)


def _scene(name: str, path: str, part: Part, rpcs: list[FoundRpc], notes: tuple[str, ...], *names: str) -> Scene:
    tags = part.image.bands.tags
    return Scene(
        name,
        path,
        (part,),
        sensor=dict(tags).get("SATELLITEID"),
        acquired=date_of(tags, *names),
        rpc_source=rpcs[0].path if part.rpc else None,
        notes=notes,
    )


def name_of(path: str) -> str:
    file, layer = archives.split_layer(path)
    return locations.stem(file) + (f"_{layer}" if layer else "")


def _open_file(path: str, given: FoundRpc | None, *, lazily: bool) -> Scene:
    image, notes = _surveyed(open_raster_file(path), lazily=lazily)
    gcps = None if image.grid.crs else gdal.read_header(path, Gcps.of, image.access)
    if gcps:
        notes += ("Its GCPs are not used; to place it by them, run gdalwarp first.",)
    siblings = archives.siblings(archives.split_layer(path)[0])
    rpcs = rpcs_of_file(path, siblings, given)
    part, assumed = with_camera(image, rpcs, path, siblings)
    return _scene(name_of(path), path, replace(part, gcps=gcps), rpcs, notes + assumed, name_of(path))


def images_in(folder: str) -> list[str]:
    return [name for name in archives.list_files(folder) if locations.suffix(name) in IMAGE_SUFFIXES]


def _only_image(folder: str) -> str:
    if len(images := images_in(folder)) != 1:
        raise InputError(f"{folder}: holds {len(images)} images and no delivery that is known; name the image itself.")
    return images[0]


def _time_of(array: xr.DataArray) -> str:
    time = array.coords.get("time")
    return str(time.values.ravel()[0]) if time is not None else ""


def _open_array(array: xr.DataArray, given: FoundRpc | None, *, lazily: bool) -> Scene:
    name = str(array.name or "array")
    label = f"the array '{name}'"
    rpcs = [given] if given else []
    image, notes = _surveyed(labelled.array_raster(array, f"The array '{name}'"), lazily=lazily)
    if file := labelled.source_file(array):
        whole = _open_path(file.path, given, whole_delivery=False, lazily=True)
        if whole.rpc or file.grid.crs:
            check_place_is_known(array, image.grid, file.grid, f"The array '{name}'")
        part = part_within(whole.parts[0], image, label)
        acquired = find_date(_time_of(array)) or whole.acquired
        notes += tuple(filter(None, [part.crop.doubt]))
        return replace(whole, name=name, path=label, parts=(part,), acquired=acquired, notes=notes)
    part, assumed = with_camera(image, rpcs, label, [])
    scene = _scene(name, label, part, rpcs, notes + assumed, name)
    return replace(scene, acquired=find_date(_time_of(array)) or scene.acquired)


def _open_store(path: str, given: FoundRpc | None, *, lazily: bool) -> Scene:
    array = labelled.open_zarr_image(path)
    rpcs = [given] if given else []
    image, notes = _surveyed(labelled.stored_raster(array, path), lazily=lazily)
    part, assumed = with_camera(image, rpcs, path, [])
    return _scene(name_of(path), path, part, rpcs, notes + assumed, _time_of(array), name_of(path))


def _open_asset(path: str, given: FoundRpc | None, lazily: bool) -> Scene:
    delivery = find_delivery(path)
    return delivery.open(path, given, whole_delivery=False) if delivery else _open_file(path, given, lazily=lazily)


def _open_path(path: str, given: FoundRpc | None, *, whole_delivery: bool, lazily: bool) -> Scene:
    if labelled.is_zarr(path):
        return _open_store(path, given, lazily=lazily)
    if item := find_item(path):
        return open_item(item, partial(_open_asset, given=given, lazily=lazily))
    if product := find_product(path):
        return open_product(product)
    if delivery := find_delivery(path):
        return with_checked_angles(delivery.open(path, given, whole_delivery=whole_delivery))
    return _open_file(_only_image(path) if archives.is_container(path) else path, given, lazily=lazily)


def is_array(image: object) -> bool:
    return hasattr(image, "dims") and hasattr(image, "dtype")


def open_scene(image: Image, rpc: str | None = None, *, whole_delivery: bool = True, lazily: bool = False) -> Scene:
    """Read the metadata and a few samples. If `lazily`, no sample is read, so fill and flags are as declared.

    Without `whole_delivery`, one band's file means that band.
    """
    given = replace(find_rpc_in(locations.resolve(rpc)), is_given=True) if rpc else None
    if is_array(image):
        return _open_array(image, given, lazily=lazily)  # type: ignore[arg-type]
    if is_item_object(image):
        return open_item(item_of_object(image), partial(_open_asset, given=given, lazily=lazily))
    if hasattr(image, "grid"):  # one of our own lazy rasters, such as a generated picture
        label = "a generated image"
        rpcs = [given] if given else []
        part, notes = with_camera(image, rpcs, label, [])  # type: ignore[arg-type]
        return _scene("generated", label, part, rpcs, notes)
    if not isinstance(image, str | os.PathLike):
        raise InputError(
            f"An image cannot be of the type {type(image).__name__}; give a path, a URL, a DataArray or a STAC item."
        )
    return _open_path(locations.resolve(image), given, whole_delivery=whole_delivery, lazily=lazily)


def with_chosen_resampling(scene: Scene, resampling: Resampling | None) -> Scene:
    image = scene.image
    if resampling is None or len(scene.parts) > 1 or not isinstance(image, RasterFile | ArrayRaster):
        return scene
    if (bands := image.bands.under_a_chosen_kernel()).flags:
        return scene
    notes = tuple(note for note in scene.notes if not note.startswith(FLAGS_NOTE))
    return replace(scene, parts=(scene.parts[0].with_bands(bands),), notes=notes)


def with_unique_names(scenes: Sequence[Scene]) -> list[Scene]:
    """Give the scenes names that are safe as folders; repeats get -2, -3 and so on, in the order given."""
    taken = set(own_files.JOB_FILES)
    named = []
    for scene in scenes:
        base = re.sub(r"[/\\\x00-\x1f]|^\.", "_", legible(scene.name)) or "scene"
        name = base
        count = 1
        while name.casefold() in taken:  # some file systems ignore case
            count += 1
            name = f"{base}-{count}"
        taken.add(name.casefold())
        named.append(replace(scene, name=name))
    return named
