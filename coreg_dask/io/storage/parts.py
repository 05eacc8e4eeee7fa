"""The files that are read together with one: its side-cars, and a VRT's sources."""

import re
from contextlib import suppress

from defusedxml import ElementTree

from coreg_dask.io.storage import archives, locations, s3, store

_MAX_VRT_BYTES = 2**26  # a mosaic of 100,000 tiles
_REMOTE = {"/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://", "/vsicurl/": ""}


def with_side_cars(file: str) -> list[str]:
    """Return the file, then those beside it whose names start with its stem."""
    start = locations.join(locations.parent(file), locations.stem(file))
    beside = None
    if s3.is_s3(file):
        with suppress(PermissionError):
            beside = s3.starting_with(start)
    beside = archives.siblings(file) if beside is None else beside
    return [file, *(name for name in beside if name != file and name.startswith((f"{start}.", f"{start}_")))]


def _from_gdal(name: str) -> str:
    name = re.sub(r"^/vsizip/(?:\{(.*)\})?", lambda found: found[1] or "", locations.without_driver(name))
    for prefix, scheme in _REMOTE.items():
        if name.lstrip("/").startswith(prefix[1:]):
            return scheme + name.lstrip("/").removeprefix(prefix[1:])
    return name


def _named_in_vrt(path: str) -> list[str]:
    """Parse a VRT for its sources. GDAL would ask the store about each, and omit any that gets no answer."""
    try:
        root = ElementTree.fromstring(archives.read_head(path, _MAX_VRT_BYTES).decode("utf-8-sig", "replace"))
    except (ElementTree.ParseError, ValueError, FileNotFoundError):  # GDAL says what is wrong when it opens the file
        return []
    names = []
    for source in (*root.iter("SourceFilename"), *root.iter("SourceDataset")):
        name = _from_gdal((source.text or "").strip())
        is_relative = any(key.lower() == "relativetovrt" and value != "0" for key, value in source.items())
        names.append(locations.seen_from(locations.parent(path), name) if is_relative else name)
    return list(dict.fromkeys(filter(None, names)))


def sources_of(path: str) -> list[str]:
    """Return the existing real files that a VRT is made of, through any nested VRTs; empty for other files."""
    found = dict.fromkeys([path])
    unread = [path]
    while unread:
        if locations.suffix(name := unread.pop()) == ".vrt":
            sources = (store.canonical(source) for source in _named_in_vrt(name))
            unread += (new := [source for source in sources if source not in found])
            found |= dict.fromkeys(new)
    files = dict.fromkeys(archives.container_of(name) for name in found if name != path)
    return [file for file in files if store.exists(file)]


def files_of(path: str) -> list[str]:
    """Return the real file that holds `path`, then its VRT sources."""
    return [archives.container_of(path), *sources_of(path)]
