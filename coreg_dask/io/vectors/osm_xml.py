"""OpenStreetMap XML in any order. GDAL wants nodes, then ways, then relations, each by rising and positive id."""

import io
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, tostring

from defusedxml import ElementTree

from coreg_dask.errors import InputError
from coreg_dask.io.storage import archives

MAX_UNSORTED_BYTES = 512 * 2**20  # sorting takes several times that in memory; Overpass and JOSM stay far below
_KINDS = ("node", "way", "relation")
_START = re.compile(rb"<(node|way|relation)\s[^>]*?(?<!\w)id=[\"'](-?\d+)")
# What JOSM keeps of deleted objects, and the positions that Overpass can put into a way.
_NEEDS_REWRITING = re.compile(rb"action=[\"']delete|<nd\s[^>]*lat=")


def is_osm_xml(path: str) -> bool:
    """Recognise OpenStreetMap XML by its content, since Overpass names its files `interpreter` or `map`."""
    return bool(re.search(rb"<osm[\s>]", archives.read_head(path, 1024)))


def _is_in_order(data: bytes) -> bool:
    ranks = {kind.encode(): rank for rank, kind in enumerate(_KINDS)}
    last = (0, 0)
    for match in _START.finditer(data):
        key = ranks[match[1]], int(match[2])
        if key <= last or key[1] <= 0:
            return False
        last = key
    return not _NEEDS_REWRITING.search(data)


def _objects(data: bytes) -> Iterator[Element]:
    for _, element in ElementTree.iterparse(io.BytesIO(data)):
        if element.tag in _KINDS and element.get("action") != "delete" and element.get("visible") != "false":
            yield element
        if element.tag in _KINDS:
            element.clear()


class _Sorter:
    """A collector of OSM objects that renumbers them in the order in which they are first mentioned."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[str, str | None], int] = {}
        self._texts: dict[str, dict[int, bytes]] = {kind: {} for kind in _KINDS}

    def _renumber(self, element: Element, key: str, kind: str, former: str | None) -> int:
        number = self._numbers.setdefault((kind, former), len(self._numbers) + 1)
        element.set(key, str(number))
        return number

    def _add_inline(self, kind: str, former: str | None, source: Element) -> None:
        element = Element(kind, {key: value for key, value in source.items() if key in ("lat", "lon")}, id=former or "")
        element.extend(source)
        self.add(element)

    def add(self, element: Element) -> None:
        for node in element.findall("nd"):
            former = node.get("ref") or f"{node.get('lat')} {node.get('lon')}"
            if node.get("lat"):
                self._add_inline("node", former, node)
            node.attrib.clear()
            self._renumber(node, "ref", "node", former)
        for member in element.findall("member"):
            if len(member):
                self._add_inline("way", member.get("ref"), member)
                del member[:]
            self._renumber(member, "ref", member.get("type", ""), member.get("ref"))
        number = self._renumber(element, "id", element.tag, element.get("id"))
        texts = self._texts[element.tag]
        if number not in texts or element.find("tag") is not None:  # Overpass repeats objects without their tags
            texts[number] = tostring(element)

    def document(self) -> bytes:
        texts = (text for kind in _KINDS for _, text in sorted(self._texts[kind].items()))
        return b"\n".join([b'<?xml version="1.0"?>\n<osm version="0.6">', *texts, b"</osm>"])


def sorted_osm(path: str) -> bytes | None:
    """Return the file's content in GDAL's order; None if it has that already."""
    data = archives.read_head(path, MAX_UNSORTED_BYTES + 1)
    if _is_in_order(data):
        return None
    if len(data) > MAX_UNSORTED_BYTES:
        raise InputError(f"{path}: is not sorted, and over {MAX_UNSORTED_BYTES >> 20} MB; sort it with osmium sort.")
    sorter = _Sorter()
    try:
        for element in _objects(data):
            sorter.add(element)
    except ParseError as error:
        raise ValueError(str(error)) from error
    return sorter.document()
