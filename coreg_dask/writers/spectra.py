"""A band's wavelength, from the tags that vendors and converters give it."""

from __future__ import annotations

from coreg_dask.imaging.bands import Label
from coreg_dask.io.tables.text import fold, parse_number

_KEYS = ("central_wavelength_um", "wavelength", "center_wavelength", "central_wavelength")
_LEAST_NANOMETRES = 100  # optical bands lie between 0.3 and 15 µm, so the number tells its unit


def micrometres(label: Label) -> float | None:
    tags = {fold(key): value for key, value in label.tags}
    for key in _KEYS:
        if number := parse_number((tags.get(key, "").split() or [""])[0]):
            return number / 1000 if number >= _LEAST_NANOMETRES else number
    return None
