"""A column's heading: its name, and any unit, datum or CRS that it states beside that."""

import re
from dataclasses import dataclass

from coreg_dask.geometry import FOOT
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
_WORD = re.compile(
    r"epsg\W*\d+|(?:egm|navd|ngvd|wgs)\W?\d+|(?:us\W?(?:survey\W?)?)(?:ft|f[eo]+t)(?![a-z])|(?:mean.)?sea.level|[^\W_]+"
)
_ELLIPSOIDAL = re.compile(r"ellipsoid(al)?|ellip|ell|hae|타원체고?")
_ORTHOMETRIC = re.compile(
    r"a?msl|m?asl|(mean.)?sea.level|geoid|ortho(metric)?|(egm|navd|ngvd)\W?\d*|해발(고도)?|표고|정표고"
)
_FILLERS = re.compile(r"in|above|px|pixels|deg(rees)?|dd|wgs\W?84|epsg\W*\d+")
_BRACKETS = re.compile(r"[(\[].*?[)\]]")


def metres_in(unit: str) -> float | None:
    """Return the metres in a unit of length; None for a word that is no such unit."""
    word = re.sub(r"[\W_]", "", fold(unit))
    return next((metres for pattern, metres in _METRES if re.fullmatch(pattern, word)), None)


def heading_key(heading: str) -> str:
    """Return a heading without case, brackets or punctuation, so that `Height (m)` and `height` are one."""
    return re.sub(r"[\W_]+", "", _BRACKETS.sub("", fold(heading)))


def _is_qualifier(word: str) -> bool:
    return bool(metres_in(word) or any(kind.fullmatch(word) for kind in (_ELLIPSOIDAL, _ORTHOMETRIC, _FILLERS)))


@dataclass(frozen=True)
class Heading:
    text: str = ""

    @property
    def _words(self) -> list[str]:
        return _WORD.findall(fold(self.text))

    @property
    def bare_key(self) -> str:
        """The key without words that only qualify it, as `ft` does in `elev_ft`. A datum alone names a height."""
        words = _WORD.findall(_BRACKETS.sub(" ", fold(self.text)))
        return "".join(word for word in words if not _is_qualifier(word)) or ("height" if self.datum else "")

    @property
    def metres(self) -> float | None:
        """The metres in the unit that it states, if any."""
        return next(filter(None, map(metres_in, self._words)), None)

    @property
    def datum(self) -> str | None:
        """The vertical datum that it states: `ellipsoid`, or its word for a geoid."""
        if any(map(_ELLIPSOIDAL.fullmatch, self._words)):
            return "ellipsoid"
        geoids = sorted(filter(_ORTHOMETRIC.fullmatch, self._words), key=lambda word: not word.startswith("egm"))
        return re.sub(r"\W(?=\d)", "", geoids[0]) if geoids else None

    @property
    def crs(self) -> str | None:
        code = re.search(r"epsg[\W_]*(\d+)", fold(self.text))
        return f"EPSG:{code[1]}" if code else None
