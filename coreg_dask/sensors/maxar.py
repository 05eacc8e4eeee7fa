"""Maxar deliveries, of WorldView, GeoEye, QuickBird and Legion: an .IMD describes a product, and a .TIL its tiles."""

import re
from collections.abc import Sequence

from coreg_dask.errors import InputError, suppress_input_error
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.groups import read_groups
from coreg_dask.io.tables.text import parse_number
from coreg_dask.sensors.acquisition import find_date
from coreg_dask.sensors.cameras import rpc_beside
from coreg_dask.sensors.delivery import DeliveryMetadata
from coreg_dask.sensors.indexed import PAN, IndexedDelivery, IndexedProduct, TileSet, bundle_of, tile_of
from coreg_dask.sensors.origins import tiles_in_til
from coreg_dask.sensors.scene import IMAGE_SUFFIXES

_INDEX_SUFFIXES = (".til", ".imd")
_IMAGE_NAME = re.compile(r"\d\d[A-Z]{3}\d{8}-", re.IGNORECASE)  # it begins with the time, as 18OCT02025047
_SATELLITES = {"WV": "WorldView-", "GE": "GeoEye-", "QB": "QuickBird-", "LG": "Legion-"}
_BANDS = {"p": PAN, "c": "coastal", "b": "blue", "g": "green", "y": "yellow", "r": "red", "re": "rededge"}
_BANDS |= {"n": "nir", "n2": "nir2"}
_WHOLE_BANDS = {"p": ("p",), "bgrn": tuple("bgrn"), "rgb": tuple("rgb"), "nrg": tuple("nrg")}  # by a .TIL's bandId


def _sensor(code: str) -> str | None:
    match = re.fullmatch(r"([A-Z]{2})0*(\d+)", code.upper())
    return _SATELLITES[match[1]] + match[2] if match and match[1] in _SATELLITES else code or None


def _stated(name: str, groups: dict[str, dict[str, str]]) -> DeliveryMetadata:
    product = groups.get("", {})
    image = groups.get("image_1", {})
    elevation, azimuth = (parse_number(image.get(f"mean{key}") or image.get(key, "")) for key in ("satel", "sataz"))
    rows, cols = (parse_number(product.get(key, "")) for key in ("numrows", "numcolumns"))
    return DeliveryMetadata(
        "Maxar",
        name,
        _sensor(image.get("satid", "")),
        product.get("productlevel"),
        find_date(image.get("firstlinetime"), groups.get("map_projected_product", {}).get("earliestacqtime")),
        None if elevation is None else round(90 - elevation, 6),
        azimuth,
        shape=(int(rows), int(cols)) if rows and cols else None,
    )


def _product(index: str, files: Sequence[str]) -> IndexedProduct:
    """Read a product from `index`, which is its .IMD or its .TIL."""
    stem = locations.stem(index)
    beside = [path for path in files if locations.parent(path) == locations.parent(index)]
    own = {locations.suffix(path): path for path in beside if locations.stem(path).lower() == stem.lower()}
    groups = read_groups(own.get(".imd", index))
    if "bandid" not in groups[""]:
        raise InputError(f"{own.get('.imd', index)}: is not Maxar's metadata, or is cut off; give the image itself.")
    codes = [name.removeprefix("band_") for name in groups if name.startswith("band_")]
    names = tuple(_BANDS.get(code, code) for code in codes or _WHOLE_BANDS.get(groups[""]["bandid"].lower(), ()))
    corners = tiles_in_til(own[".til"]) if ".til" in own else {f"{stem}.TIF": (0, 0)}
    found = rpc_beside(index, beside)  # it has the product's name
    rpc = found.path if found else None
    return IndexedProduct(own.get(".til", index), beside, _stated(stem, groups), (TileSet(names, corners),), rpc)


def _products(files: Sequence[str]) -> list[IndexedProduct]:
    indexes = {path.rpartition(".")[0].lower(): path for path in files if locations.suffix(path) in _INDEX_SUFFIXES}
    return [_product(index, files) for index in indexes.values()]


def find(path: str, files: list[str] | None) -> IndexedDelivery | None:
    if files is not None:
        return bundle_of(path, _products(files), files)
    if locations.suffix(path) in _INDEX_SUFFIXES:
        return IndexedDelivery(locations.stem(path), _product(path, archives.siblings(path)))
    if _IMAGE_NAME.match(locations.name(path)) and locations.suffix(path) in IMAGE_SUFFIXES:
        with suppress_input_error():  # an image is of use without its metadata
            return tile_of(path, _products(archives.siblings(path)))
    return None
