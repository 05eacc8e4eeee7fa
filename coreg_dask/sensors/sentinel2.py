"""Sentinel-2 products in the SAFE format, of level 1C or 2A. Their bands are read as the assets of an item."""

import re
from dataclasses import replace
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.text import parse_number, parse_xml, read_text
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.sensors.stac_items import Item, open_item

_METADATA = re.compile(r"MTD_MSIL(1C|2A)\.xml", re.IGNORECASE)
_BAND_FILE = re.compile(r"/IMG_DATA/(?:R\d\dm/)?[^/]*_(B[01]\d|B8A|SCL)(?:_\d\dm)?\.jp2$")  # TCI is an 8-bit preview
_BANDS = (*(f"B{number:02}" for number in range(1, 9)), "B8A", "B09", "B10", "B11", "B12")  # by their band_id


def _metadata_of(file: str) -> str | None:
    if _METADATA.fullmatch(locations.name(file)):
        return file
    if locations.name(file) == "manifest.safe":
        files = archives.siblings(file)
    elif locations.name(file) == "MTD_TL.xml":  # in GRANULE/<tile>
        files = archives.siblings(locations.parent(locations.parent(file)))
    elif re.search(r"\.safe$|(^|/)S2[A-D]_[^/]*$", file, re.IGNORECASE) and archives.is_container(file):
        files = archives.list_files(file)
    else:
        return None
    return next((name for name in files if _METADATA.fullmatch(locations.name(name))), None)


def _assets(metadata: str, root: Any) -> dict[str, Any]:
    """Return each band at its finest GSD as a STAC asset, whose scale and offset give reflectance."""
    stated = root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE")
    quantification = parse_number(stated or "") or 1
    listed = (*root.iter("BOA_ADD_OFFSET"), *root.iter("RADIO_ADD_OFFSET"))
    offsets = {{key.lower(): value for key, value in own.items()}.get("band_id"): own.text or "" for own in listed}
    assets: dict[str, Any] = {}
    for path in archives.files_beside_and_below(metadata):  # in order, so R10m comes first
        if found := _BAND_FILE.search(path):
            assets.setdefault(found[1], {"href": path, "nodata": 0})
    for number, band in enumerate(_BANDS):
        if band in assets:
            offset = (parse_number(offsets.get(str(number), "")) or 0) / quantification
            assets[band] |= {"eo:common_name": band, "scale": 1 / quantification, "offset": offset}
    return {band: assets[band] for band in (*_BANDS, "SCL") if band in assets}


def find_product(path: str) -> Item | None:
    """Find a product by its folder, its zip or its metadata file. After a `#`, the path may name one band."""
    file, band = archives.split_layer(path)
    if not (archives.exists(file) and (metadata := _metadata_of(file))):
        return None
    root = parse_xml(read_text(metadata), metadata)
    if not (assets := _assets(metadata, root)):
        raise InputError(f"{path}: has metadata but no bands in GRANULE; copy the whole product.")
    properties = {"datetime": root.findtext(".//PRODUCT_START_TIME"), "platform": root.findtext(".//SPACECRAFT_NAME")}
    content = {"id": locations.stem(locations.parent(metadata)), "assets": assets, "properties": properties}
    return Item(content, path, locations.parent(metadata), band and band.upper())


def _open_band(path: str) -> Scene:
    """Open a band without sampling it: the format fixes its fill and flags, and JPEG 2000 is slow to sample."""
    image = open_raster_file(path)
    flags = (0,) if "_SCL_" in locations.name(path) else ()
    return Scene(locations.stem(path), path, (Part(replace(image, bands=replace(image.bands, flags=flags))),))


def open_product(product: Item) -> Scene:
    return open_item(product, _open_band)
