"""Acquisition times, from metadata values and file names."""

from __future__ import annotations

import re
from datetime import datetime

from coreg_dask.imaging.bands import Tags

_STAMP = re.compile(r"(?<!\d)((?:19|20)\d\d)([-:]?)(\d\d)\2(\d\d)(?:[T _]?(\d\d):?(\d\d):?(\d\d)\d?)?(?!\d)")
_DATE_TAGS = ("ACQUISITIONDATETIME", "ACQUISITION_DATE", "NITF_IDATIM")
_PLACEHOLDER = "20021216151629"  # what GDAL writes into a NITF that it is given no date for


def date_of(tags: Tags, *names: str) -> datetime | None:
    """From a raster's tags, or else from the first name that has one."""
    stated = dict(tags)
    return find_date(*(stated.get(key) for key in _DATE_TAGS if stated.get(key) != _PLACEHOLDER), *names)


def find_date(*texts: str | None) -> datetime | None:
    """The first valid year-month-day, with its time if it has one, in the first text that has any."""
    for text in texts:
        for match in _STAMP.finditer(text or ""):
            year, _, *rest = match.groups()
            month, day, hour, minute, second = (int(part or 0) for part in rest)
            try:
                return datetime(int(year), month, day, hour, minute, second)
            except ValueError:
                continue
    return None
