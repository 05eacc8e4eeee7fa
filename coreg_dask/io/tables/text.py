"""Text as people and their programs save it: the one place that decodes it and reads its numbers."""

import math
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import charset_normalizer
from defusedxml import DefusedXmlException, ElementTree

from coreg_dask.errors import InputError
from coreg_dask.io.storage.archives import read_head

MAX_TEXT_BYTES = 64 * 2**20  # a million rows of points; more is an image given by mistake
_NAME_ENCODINGS = ("utf_8", "cp949", "cp1252")
_FILE_ENCODINGS = (*_NAME_ENCODINGS, "utf_16", "utf_16_le", "utf_16_be", "utf_32")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}(?P<mark>[ ,.'’])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")


def _rank(reading: Any) -> int:
    """The library prefers the text that looks least odd, but bytes are seldom valid UTF-8 or CP949 by chance."""
    if str(reading).count("\0") > len(reading.raw) / 4:  # UTF-16 or UTF-32, read as single bytes
        return len(_FILE_ENCODINGS)
    return min([*(rank for rank, name in enumerate(_NAME_ENCODINGS) if name in reading.could_be_from_charset), 3])


def decode(data: bytes, encodings: Sequence[str] = _FILE_ENCODINGS) -> str:
    """Return the text with plain line ends. It may be in Unicode, or as Korean or Western Windows saves it."""
    readings = charset_normalizer.from_bytes(data, cp_isolation=[*encodings], threshold=10, preemptive_behaviour=False)
    text = str(min(readings, key=_rank)) if readings else data.decode(errors="replace")
    return re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b]", "", text)).rstrip("\x1a\0")


def legible(name: str) -> str:
    """Return a file's name, decoded as a text is if it is not in the system's encoding."""
    return decode(os.fsencode(name), _NAME_ENCODINGS) if re.search("[\udc80-\udcff]", name) else name


def read_text(path: str) -> str:
    try:
        data = read_head(path, MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or 'not found'}); check the path.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is over {MAX_TEXT_BYTES >> 20} MB, too large for this kind of file; check the path.")
    return decode(data)


def parse_xml(text: str, path: str) -> Element:
    """Return the root element, with tags in upper case and without namespaces. Entities are refused."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*\?>", "", text))
    except DefusedXmlException as error:
        raise InputError(f"{path}: declares XML entities, which are not expanded; remove its DOCTYPE.") from error
    except ParseError as error:
        raise InputError(f"{path}: is not well-formed XML ({error}); copy it from the delivery again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].upper()
    return root


def fold(name: str) -> str:
    """Normalise a key or heading for comparison: case, character width, composed accents and outer space."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def parse_number(text: str) -> float | None:
    """Return a finite number, or None. A single comma or point is the decimal mark; others group thousands."""
    word = unicodedata.normalize("NFKC", text).strip().lstrip("'").replace("−", "-").replace("–", "-")
    if not _PLAIN_NUMBER.fullmatch(word):
        grouped = _GROUPED_NUMBER.fullmatch(word)
        if not grouped:
            return None
        word = word.replace(grouped["mark"], "")
    value = float(word.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None
