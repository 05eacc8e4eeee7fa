"""Text as people and their programs save it: the one place that decodes it and reads its numbers."""

from __future__ import annotations

import codecs
import math
import os
import re
import unicodedata
from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from coreg_dask.errors import InputError
from coreg_dask.io.storage.archives import read_head

MAX_TEXT_BYTES = 64 * 2**20  # a million rows of points; more is an image given by mistake
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}(?P<mark>[ ,.'’])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")


def _decoded(data: bytes, *encodings: str) -> str | None:
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return None


def decode(data: bytes) -> str:
    """By byte-order mark; else UTF-16 if half the bytes are zero; else UTF-8, CP949 or Windows-1252."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:400].count(0) > len(data[:400]) / 4:
        encodings = ["utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"]
    text = _decoded(data, *encodings, "utf-8", "cp949")
    if text is None:  # line by line, so that one stray byte does not garble the rest
        text = "\n".join(_decoded(line, "utf-8") or line.decode("cp1252", "replace") for line in data.split(b"\n"))
    return re.sub(r"\r+\n?", "\n", re.sub("[\ufeff\u200b]", "", text)).rstrip("\x1a\0")


def legible(name: str) -> str:
    """A file's name, decoded as text is if it is not in the system's encoding."""
    return decode(os.fsencode(name)) if re.search("[\udc80-\udcff]", name) else name


def read_text(path: str) -> str:
    try:
        data = read_head(path, MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or 'not found'}); check the path.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: is over {MAX_TEXT_BYTES >> 20} MB, too large for this kind of file; check the path.")
    return decode(data)


def parse_xml(text: str, path: str) -> Element:
    """The root, with tags in upper case and without namespaces. Entities are refused."""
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
    """A key or heading without its case, width, accents' composition and outer space."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def parse_number(text: str) -> float | None:
    """A finite number, or None. A single comma or point is the decimal mark; others group thousands."""
    word = unicodedata.normalize("NFKC", text).strip().lstrip("'").replace("−", "-").replace("–", "-")
    if not _PLAIN_NUMBER.fullmatch(word):
        grouped = _GROUPED_NUMBER.fullmatch(word)
        if not grouped:
            return None
        word = word.replace(grouped["mark"], "")
    value = float(word.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None
