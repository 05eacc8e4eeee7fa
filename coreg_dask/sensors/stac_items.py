"""STAC items, as files or as pystac's objects: their assets are the bands of one scene."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import archives, locations, store
from coreg_dask.io.tables.text import decode, read_text
from coreg_dask.sensors.acquisition import checked_incidence, find_date
from coreg_dask.sensors.scene import IMAGE_SUFFIXES, Part, Scene

_HEAD_BYTES = 2**20  # more than an item takes; a map's GeoJSON may be far longer
_IMAGE_TYPES = ("image/tiff", "image/vnd.stac.geotiff", "image/jp2")
_PREVIEW_ROLES = {"thumbnail", "overview", "visual"}

Entry = Mapping[str, Any]


@dataclass(frozen=True)
class Item:
    """A STAC item, whose relative addresses start at `folder`. With an `asset`, only that one is meant."""

    content: Entry
    path: str
    folder: str
    asset: str | None = None


def is_item_object(image: object) -> bool:
    return hasattr(image, "assets") and hasattr(image, "to_dict")


def item_of_object(image: Any) -> Item:
    address = image.get_self_href()
    file = locations.resolve(address) if address else None
    is_saved = file is not None and not locations.is_url(file) and store.exists(file)
    label = file if file and is_saved else f"the STAC item '{image.id}'"
    content = image.to_dict(include_self_link=False, transform_hrefs=False)
    return Item(content, label, locations.parent(file) if file else locations.resolve("."))


def find_item(path: str) -> Item | None:
    """Return the STAC item at a path; None for any other file, such as a map in GeoJSON."""
    if not any(locations.suffix(name) in (".json", ".geojson") for name in (path, path.rpartition("#")[0])):
        return None
    file, asset = archives.split_layer(path)
    if not archives.exists(file) or "stac_version" not in decode(archives.read_head(file, _HEAD_BYTES)):
        return None
    try:
        content = json.loads(read_text(file))
    except ValueError as error:
        raise InputError(f"{file}: is not valid JSON ({error}); save the STAC item again.") from error
    except RecursionError as error:
        raise InputError(f"{file}: is nested too deeply to be a STAC item; save the item again.") from error
    if not (isinstance(content, dict) and content.get("type") == "Feature"):
        raise InputError(f"{file}: is no STAC item, whose type is Feature; of a collection, give each of its items.")
    return Item(content, path, locations.parent(file), asset)


def _roles(asset: Entry) -> set[str]:
    return set(asset.get("roles") or ())


def _is_image(asset: Entry) -> bool:
    return str(asset.get("type")).startswith(_IMAGE_TYPES) or locations.suffix(asset["href"]) in IMAGE_SUFFIXES


def _is_spectral(asset: Entry) -> bool:
    keys = {key for band in (asset, *asset.get("bands", ())) for key in band}
    return any(key.startswith("eo:") for key in keys)


def _image_assets(item: Item) -> dict[str, Entry]:
    """Return the image assets, spectral bands first. Some catalogues repeat each band as NAME-jp2."""
    images = {key: asset for key, asset in item.content["assets"].items() if _is_image(asset)}
    if item.asset:
        if item.asset not in images:
            raise InputError(f"{item.path}: the item has no such image; name one of {', '.join(images)}.")
        return {item.asset: images[item.asset]}
    images = {key: asset for key, asset in images.items() if not (key.endswith("-jp2") and key[:-4] in images)}
    data = {key: asset for key, asset in images.items() if not _PREVIEW_ROLES & (_roles(asset) | {key})} or images
    if not data:
        raise InputError(f"{item.path}: the item has no GeoTIFF or JPEG 2000 asset; give one that has.")
    return dict(sorted(data.items(), key=lambda entry: not _is_spectral(entry[1])))


def _band_entries(asset: Entry, count: int) -> list[dict[str, Any]]:
    """Return each band's metadata. STAC 1.0 has two lists; 1.1 has one, with prefixed keys, also on the asset."""
    lists = [listed for key in ("eo:bands", "raster:bands", "bands") if len(listed := asset.get(key, ())) == count]
    per_band = zip(*lists, strict=True)
    merged = [{key: value for entry in (asset, *entries) for key, value in entry.items()} for entries in per_band]
    return [{key.rpartition(":")[2]: value for key, value in band.items()} for band in merged or [dict(asset)] * count]


def _described(part: Part, key: str, asset: Entry, *, is_matched: bool) -> Part:
    """Return the part with the asset's band names, and its nodata and scaling where the file has none."""
    bands: Any = part.image.bands
    entries = _band_entries(asset, len(bands))
    names = tuple(
        key if len(entries) == 1 else str(entry.get("common_name") or entry.get("name") or own)
        for entry, own in zip(entries, bands.names, strict=True)
    )
    bands = replace(bands, names=names, bad=bands.bad if is_matched else tuple(range(len(bands))))
    if bands.nodata is None and entries[0].get("nodata") is not None:
        bands = replace(bands, nodata=float(entries[0]["nodata"]), black_is_nodata=False)
    if set(bands.scalings) == {(1.0, 0.0)}:
        scaling = tuple((float(entry.get("scale", 1)), float(entry.get("offset", 0))) for entry in entries)
        bands = replace(bands, scaling=scaling)
    return part.with_bands(bands)


def _acquired(properties: Entry) -> datetime | None:
    """Return the acquisition time in UTC, without a time zone."""
    text = properties.get("datetime")
    if text is None and not str(properties.get("start_datetime")).startswith("1900"):  # ours for an unknown date
        text = properties.get("start_datetime")
    try:
        time = datetime.fromisoformat(str(text)).replace(microsecond=0)
    except ValueError:
        return find_date(text)
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _gsd(part: Part) -> float:
    grid = part.image.grid
    return part.rpc.pixel_metres(grid.window.centre) if part.rpc else grid.pixel_metres() or 1 / grid.shape[1]


def _scene(item: Item, open_asset: Callable[[str], Scene]) -> Scene:
    assets = _image_assets(item)
    properties = item.content.get("properties") or {}
    has_spectral = any(map(_is_spectral, assets.values()))
    scenes = {
        key: open_asset(locations.resolve(locations.seen_from(item.folder, asset["href"].removeprefix("file://"))))
        for key, asset in assets.items()
    }
    matched = [key for key, asset in assets.items() if _is_spectral(asset) or not has_spectral]
    parts = {key: _described(scenes[key].parts[0], key, assets[key], is_matched=key in matched) for key in assets}
    finest = min(matched, key=lambda key: _gsd(parts[key]))
    main = [part for part in parts.values() if part.image.grid == parts[finest].image.grid]
    others = sorted((part for part in parts.values() if part.image.grid != main[0].image.grid), key=_gsd)
    first = scenes[finest]
    stated = (properties.get(f"view:{name}") for name in ("incidence_angle", "off_nadir", "azimuth"))
    incidence, off_nadir, stac_azimuth = (None if angle is None else float(angle) for angle in stated)
    incidence = checked_incidence(incidence, off_nadir)
    # STAC's azimuth leads from the satellite to the scene, and ours back.
    azimuth = None if stac_azimuth is None else (stac_azimuth + 180) % 360
    is_stated = incidence is not None and not first.rpc  # an RPC tells both, and catalogues differ on the direction
    return replace(
        first,
        name=str(item.content["id"]) + (f"_{item.asset}" if item.asset else ""),
        path=item.path,
        parts=tuple(main),
        ms=tuple(others),
        sensor=properties.get("platform") or first.sensor,
        acquired=_acquired(properties) or first.acquired,
        incidence=incidence if is_stated else first.incidence,
        azimuth=azimuth if is_stated else first.azimuth,
        notes=tuple(dict.fromkeys(note for scene in scenes.values() for note in scene.notes)),
    )


def open_item(item: Item, open_asset: Callable[[str], Scene]) -> Scene:
    """Open an item as a scene. Assets on the finest grid are matched; the others follow as MS bands do."""
    try:
        return _scene(item, open_asset)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{item.path}: is not a valid STAC item ({type(error).__name__}: {error}); check its id and assets."
        ) from error
