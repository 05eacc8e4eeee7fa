"""What a layer hides when it is given as a mask, be it a file, an array or a layer of a cube."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.samples import distinct

_SCL_CLASSES = frozenset(range(12))
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)  # Sentinel-2's nodata, defect, cloud shadow, two of cloud, and cirrus
_SCL_LAND = {4, 5}  # vegetation and bare ground
_HIDING_BITS = {r"qa.?pixel": 0b11111, r"fmask": 0b1110}  # Landsat's fill, cloud, cirrus and shadow; and those of HLS
_NODATA = 255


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


def _has_scl_values(values: set[float]) -> bool:
    """Other masks number their classes or areas from 1, which in SCL marks the rare defect."""
    if not values <= _SCL_CLASSES or 1 in values:
        return False
    return max(values) >= min(_SCL_LAND) if 0 not in values else max(values) > 6 and bool(values & _SCL_LAND)


def hiding_of(name: str, samples: Array) -> Hiding:
    """Return the meaning of a mask, by its name and a sample of its pixels. One derived from a known layer is plain."""
    values = set(distinct(samples).tolist()) - {_NODATA}
    if values <= {0, 1}:
        return Hiding()
    for pattern, bits in _HIDING_BITS.items():
        if _is_named(pattern, name):
            return Hiding(bits=bits)
    is_scl = (_is_named("scl", name) and values <= _SCL_CLASSES) or _has_scl_values(values)
    return Hiding(classes=(*_SCL_HIDDEN, _NODATA)) if is_scl else Hiding()
