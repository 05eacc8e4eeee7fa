"""Units of length, as headings, fields and bands name them."""

from __future__ import annotations

import re

from coreg_dask.geometry.crs import FOOT
from coreg_dask.io.tables.text import fold

_METRES = (
    (r"m|met(er|re)s?|미터", 1.0),
    (r"km|kilomet(er|re)s?", 1000.0),
    (r"dm|decimet(er|re)s?", 0.1),
    (r"cm|centimet(er|re)s?", 0.01),
    (r"mm|millimet(er|re)s?", 0.001),
    (r"(international|intl)?(ft|foot|feet)", FOOT),
    (r"us(survey)?(ft|foot|feet)|(ft|foot|feet)us", 1200 / 3937),
)


def metres_in(unit: str) -> float | None:
    """None for a word that is no unit of length."""
    word = re.sub(r"[\W_]", "", fold(unit))
    return next((metres for pattern, metres in _METRES if re.fullmatch(pattern, word)), None)
