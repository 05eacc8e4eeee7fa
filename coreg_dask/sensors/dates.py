"""Acquisition times, from metadata values and file names."""

from __future__ import annotations

import re
from datetime import datetime

_STAMP = re.compile(r"(?<!\d)((?:19|20)\d\d)([-:]?)(\d\d)\2(\d\d)(?:[T _]?(\d\d):?(\d\d):?(\d\d)\d?)?(?!\d)")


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
