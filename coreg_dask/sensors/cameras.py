"""A raster's RPC: where it is found, whether it is a sensor model, and how it is fitted to a crop."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coreg_dask.errors import DamagedError, InputError, StoreError
from coreg_dask.geometry import Rpc, same_crs
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.storage import archives, gdal, locations
from coreg_dask.io.tables.text import decode
from coreg_dask.sensors.crops import Crop, FoundRpc, find_crop, origin_remedy
from coreg_dask.sensors.grid_or_rpc import RpcRole, rpc_role
from coreg_dask.sensors.origins import StatedOrigin, origin_of_transform, stated_origin
from coreg_dask.sensors.rpc_files import NoRpcError, find_rpc_in, rpc_from_tags
from coreg_dask.sensors.scene import Part

_SIDE_CARS = ("_rpc.txt", ".rpb", ".rpc", "_rpc.xml", ".geom", ".xml")
_RESTATES = "Its RPC only restates the map grid, so it counts as map-projected."
_LEFT_OVER = "Its RPC fits its map grid at no height, so it counts as an orthoimage, and the RPC is ignored."
_HAS_BOTH = "It has both an RPC and a geotransform; the RPC is used as its sensor model."


def rpc_beside(path: str, siblings: list[str]) -> FoundRpc | None:
    """Return the RPC of the first side-car that has one. Files of these names may hold other metadata instead."""
    beside = {locations.name(name).lower(): name for name in siblings}
    stem = locations.stem(path).lower()
    dimap = re.sub(r"^img_(.*?)(_r1c1)?$", r"rpc_\1.xml", stem)
    for name in [*(stem + ending for ending in _SIDE_CARS), dimap]:
        found = beside.get(name)
        if not found or found == path:
            continue
        if name == stem + ".xml" and not re.search("(?i)<(RPB|Global_RFM)", decode(archives.read_head(found, 2**24))):
            continue
        try:
            return find_rpc_in(found)
        except NoRpcError:
            continue
        except StoreError:
            raise
        except InputError as error:
            raise DamagedError(*error.args) from error
    return None


def rpc_tag_of(path: str) -> FoundRpc | None:
    tags = gdal.read_header(path, lambda dataset: dataset.tags(ns="RPC"))
    return FoundRpc(rpc_from_tags(tags, path), path, is_tag=True) if tags else None


def in_turn(given: FoundRpc | None, *finders: Callable[[], FoundRpc | None]) -> list[FoundRpc]:
    """Return the distinct RPCs among `given` and those found, the preferred one first."""
    found = [given] if given else []
    for find in finders:
        try:
            rpc = find()
        except InputError as error:
            if not found or isinstance(error, StoreError):  # else the one found may be its replacement
                raise
            continue
        if rpc and not any(_is_copy(rpc.rpc, other.rpc) for other in found):  # GDAL shows a side-car as a tag too
            found.append(rpc)
    return found


def rpcs_of_file(path: str, siblings: list[str], given: FoundRpc | None) -> list[FoundRpc]:
    """Return a file's RPCs. A side-car precedes the tag, as in GDAL, so a refined RPC can be put beside the scene."""
    return in_turn(given, lambda: rpc_beside(archives.split_layer(path)[0], siblings), lambda: rpc_tag_of(path))


def _is_copy(first: Rpc, second: Rpc) -> bool:
    has_same_offset = np.allclose(first.image_offset, second.image_offset, rtol=0)
    return has_same_offset and np.allclose(first.numerators, second.numerators)


def _ambiguous_crop(found: FoundRpc, path: str) -> Crop:
    removal = "leave out --rpc" if found.is_given else "run gdal_edit -unsetrpc" if found.is_tag else "remove that file"
    return Crop(
        doubt=f"{path}: its map grid and {'its RPC' if found.is_tag else found.path} agree at no height. If it is an "
        f"orthoimage, {removal}. If the RPC describes these very pixels, {origin_remedy(path, '0,0')}.",
        is_unknown=True,
    )


def with_camera(
    image: Raster, rpcs: list[FoundRpc], path: str, siblings: list[str], in_index: StatedOrigin | None = None
) -> tuple[Part, tuple[str, ...]]:
    """Return the image with the first of any `rpcs`, and notes. `in_index` is its origin in a delivery's index."""
    if not rpcs:
        return Part(image), ()
    found, *others = rpcs
    grid = image.grid
    reading = rpc_role(image, found) if grid.crs else RpcRole.RAW
    if reading == RpcRole.RESTATED:
        return Part(image), (_RESTATES,)
    claim = stated_origin(image, path, siblings, in_index)
    if reading == RpcRole.LEFT_OVER and not claim:
        return Part(image), (_LEFT_OVER,)
    if reading == RpcRole.UNCLEAR and not claim:
        crop = _ambiguous_crop(found, path)
    elif reading == RpcRole.ORTHO_READY and not claim:
        crop = Crop()
    else:
        crop = find_crop(found, others[0] if others else None, grid.shape, claim, path)
    rpc = crop.origin.moved(found.rpc)
    if not np.isfinite(rpc.locate(grid.window.centre, rpc.middle_height)).all():
        raise InputError(f"{found.path}: the RPC has no solution at the centre of {path}; give the right --rpc.")
    return Part(image, rpc, crop), tuple(filter(None, [crop.doubt or (grid.crs and _HAS_BOTH)]))


def part_within(file: Part, image: Raster, label: str) -> Part:
    """Return an array that was cut from a file, with that file's RPC and GCPs moved to the crop."""
    if not same_crs(file.image.grid.crs, image.grid.crs):
        return Part(image)
    cut = origin_of_transform(~file.image.grid.transform @ image.grid.transform)
    gcps = file.gcps.moved(cut) if file.gcps and cut else None
    if file.rpc is None:
        return Part(image, gcps=gcps)
    if cut is None:
        refusal = f"{label}: was turned, flipped or stretched, so the RPC of its file does not fit; only slice it."
        return Part(image, file.rpc, Crop(doubt=refusal, is_unknown=True))
    crop = replace(file.crop, origin=file.crop.origin.then(cut), claimed=file.crop.claimed.then(cut))
    return Part(image, cut.moved(file.rpc), crop, gcps)
