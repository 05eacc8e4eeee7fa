"""What a layer hides when it is given as a mask, be it a file, an array or a layer of a cube."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.samples import distinct

_SCL_CLASSES = frozenset(range(12))
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)  # Sentinel-2's nodata, defect, cloud shadow, two of cloud, and cirrus
_SCL_LAND = {4, 5}  # vegetation and bare ground
_HIDING_BITS = {r"qa.?pixel": 0b11111, r"fmask": 0b1110}  # Landsat's fill, cloud, cirrus and shadow; and those of HLS
_YES_OR_NO = {0, 1, 255}


@dataclass(frozen=True)
class Hiding:
    """Some classes, or any of some bits, or else all that is above zero."""

    classes: tuple[int, ...] = ()
    bits: int = 0

    def __call__(self, values: Any) -> Any:
        """Return what is hidden, of a NumPy or a Dask array."""
        if self.classes:
            return np.isin(values, self.classes)
        if self.bits:
            return np.nan_to_num(values).astype(np.int64) & self.bits > 0
        return values > 0


def _is_named(pattern: str, name: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){pattern}(?![a-z])", name, re.IGNORECASE))


def _is_scl(name: str, values: set[float]) -> bool:
    """Other masks call clear ground 0, and have their clouds below 5."""
    if not values <= _SCL_CLASSES:
        return False
    return _is_named("scl", name) or (
        max(values) >= 4 if 0 not in values else max(values) > 4 and bool(values & _SCL_LAND)
    )


def hiding_of(name: str, samples: Array, origin: str) -> Hiding:
    """Return the meaning of a mask, by its name and a sample of its pixels. One derived from a known layer is plain."""
    values = set(distinct(samples).tolist())
    if values <= _YES_OR_NO:
        return Hiding()
    if _is_scl(name, values):
        return Hiding(classes=_SCL_HIDDEN)
    for pattern, bits in _HIDING_BITS.items():
        if _is_named(pattern, name):
            return Hiding(bits=bits)
    if len(values) > 1 and min(values) > 0:
        raise InputError(
            f"{origin}: is above zero everywhere, and is no quality layer that is known, so it would hide everything; "
            "give a mask that is zero wherever matching may look."
        )
    return Hiding()
