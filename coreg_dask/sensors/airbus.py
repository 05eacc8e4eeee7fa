"""Airbus deliveries in DIMAP 2: Pleiades, Pleiades Neo, and SPOT 6 and 7."""

import math
import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from coreg_dask.errors import InputError, suppress_input_error
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.text import fold, parse_number, parse_xml, read_text
from coreg_dask.sensors.acquisition import find_date
from coreg_dask.sensors.delivery import DeliveryMetadata
from coreg_dask.sensors.indexed import PAN, IndexedDelivery, IndexedProduct, TileSet, bundle_of, tile_of

_PRODUCT_INDEX = re.compile(r"DIM_.*\.XML", re.IGNORECASE)
_VOLUME_INDEX = re.compile(r"(VOL_.*|SPOT_(VOL|LIST|PROD))\.XML", re.IGNORECASE)
_MISSIONS = {"PHR": "Pleiades-", "PNEO": "Pleiades Neo-", "SPOT": "SPOT-"}
_BANDS = {"P": PAN, "B0": "blue", "B1": "green", "B2": "red", "B3": "nir"}
_BANDS |= {"PAN": PAN, "B": "blue", "G": "green", "R": "red", "NIR": "nir", "RE": "rededge", "DB": "coastal"}


def _text(parent: Element, path: str) -> str:
    return (parent.findtext(f".//{path}") or "").strip()


def _number(parent: Element, path: str) -> float | None:
    return parse_number(_text(parent, path))


def _int_attribute(element: Element | None, name: str, default: int = 0) -> int:
    stated = {key.lower(): value for key, value in element.items()} if element is not None else {}
    number = parse_number(stated.get(name, ""))
    return default if number is None else int(number)


def _azimuths(angles: Element, mission: str) -> tuple[float | None, float | None]:
    """Return the view and scan azimuths. AZIMUTH_ANGLE is the first for Neo and SPOT, the second for Pleiades."""
    stated = _number(angles, "AZIMUTH_ANGLE")
    if mission.upper() != "PHR":
        return stated, _number(angles, "IMAGE_ORIENTATION")
    along, across = (_number(angles, f"INCIDENCE_ANGLE_{way}_TRACK") for way in ("ALONG", "ACROSS"))
    if stated is None or along is None or across is None:
        return None, stated
    aside = math.atan2(math.tan(math.radians(across)), math.tan(math.radians(along)))
    return (stated - math.degrees(aside)) % 360, stated


def _stated(root: Element, index: str) -> DeliveryMetadata:
    located = root.findall(".//LOCATED_GEOMETRIC_VALUES")
    centre = next((place for place in located if fold(_text(place, "LOCATION_TYPE")) == "center"), root)
    mission = _text(root, "MISSION")
    number = _text(root, "MISSION_INDEX")
    rows, cols = (_number(root, f"RASTER_DIMENSIONS/{tag}") for tag in ("NROWS", "NCOLS"))
    return DeliveryMetadata(
        "Airbus",
        locations.stem(index)[len("DIM_") :],
        _MISSIONS.get(mission.upper(), mission) + number or None,
        _text(root, "PROCESSING_LEVEL") or None,
        find_date(f"{_text(root, 'IMAGING_DATE')}T{_text(root, 'IMAGING_TIME')}", _text(centre, "TIME")),
        _number(centre, "INCIDENCE_ANGLE"),
        *_azimuths(centre, mission),
        shape=(int(rows), int(cols)) if rows and cols else None,
    )


def _band_names(files: Element, root: Element) -> tuple[str, ...]:
    """Return the band names in file order, which for colour is the display order: red comes first."""
    indexed = sorted((_number(band, "BAND_INDEX") or 0, _text(band, "BAND_ID")) for band in files.iter("RASTER_INDEX"))
    shown = [(channel.text or "").strip() for channel in root.findall(".//RASTER_DATA//BAND_DISPLAY_ORDER/*")]
    codes = [code for _, code in indexed] or dict.fromkeys(shown)
    return tuple(_BANDS.get(code.upper(), code) for code in codes)


def _tile_steps(root: Element) -> tuple[int, int]:
    size = root.find(".//NTILES_SIZE")
    overlap = root.find(".//NTILES_OVERLAP")
    rows, cols = (
        _int_attribute(size, name) - _int_attribute(overlap, name, int(_number(root, older) or 0))
        for name, older in (("nrows", "OVERLAP_ROW"), ("ncols", "OVERLAP_COL"))
    )
    return rows, cols


def _tile_set(files: Element, root: Element, index: str) -> TileSet:
    down, across = _tile_steps(root)
    corners = {}
    for file in files.iter("DATA_FILE"):
        row, col = (_int_attribute(file, name, 1) - 1 for name in ("tile_r", "tile_c"))
        if (row and down <= 0) or (col and across <= 0):
            raise InputError(f"{index}: lists several tiles, and not their size; copy it from the delivery again.")
        for path in file.iter("DATA_FILE_PATH"):
            corners[path.get("href", "")] = row * down, col * across
    return TileSet(_band_names(files, root), corners)


def _product(index: str, files: Sequence[str]) -> IndexedProduct:
    root = parse_xml(read_text(index), index)
    tile_sets = tuple(_tile_set(listed, root, index) for listed in root.iter("DATA_FILES"))
    if not tile_sets:
        raise InputError(f"{index}: lists no image files, as a DIMAP 2 product does; give the image itself.")
    beside = [path for path in files if locations.parent(path) == locations.parent(index)]
    rpc_name = "rpc_" + locations.name(index).lower().removeprefix("dim_")
    rpc = next((path for path in beside if locations.name(path).lower() == rpc_name), None)
    return IndexedProduct(index, beside, _stated(root, index), tile_sets, rpc)


def _products(files: Sequence[str]) -> list[IndexedProduct]:
    return [_product(path, files) for path in files if _PRODUCT_INDEX.fullmatch(locations.name(path))]


def find(path: str, files: list[str] | None) -> IndexedDelivery | None:
    name = locations.name(path)
    if files is not None:
        return bundle_of(path, _products(files), files)
    if _VOLUME_INDEX.fullmatch(name) and path in archives.siblings(path):
        return bundle_of(path, _products(archives.files_beside_and_below(path)))
    if _PRODUCT_INDEX.fullmatch(name):
        return IndexedDelivery(locations.stem(path), _product(path, archives.siblings(path)))
    if name.upper().startswith("IMG_"):
        with suppress_input_error():  # an image is of use without its metadata
            return tile_of(path, _products(archives.siblings(path)))
    return None
