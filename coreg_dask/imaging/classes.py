"""Layers of classes and flags: how they are told from images, and what they hide as a mask."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from coreg_dask.geometry import Array
from coreg_dask.imaging.samples import distinct, equal_share, without_repeats

_FEW_VALUES = 12  # no image has so few, however they are scattered
_SOME_VALUES = 32  # half of a 6-bit image's
_MOST_CODES = 64
_MOST_BY_ONE = 0.5
_PATCHY = 0.5  # of neighbours are equal among classes; noise alone keeps calm water below that
_LEAST_EQUAL = 0.15  # of neighbours, even in a map that was classified pixel by pixel
_LEAST_JUMPS = 0.1  # of the steps; a smooth layer of whole numbers has next to none
_LEAST_FLAT = 0.2  # of the jumps; chance gives an image of low contrast a tenth
_LINE_STEP = 8  # of the samples' rows and columns, which leaves thousands of steps
_SUBSAMPLE = 2000  # pixels, among which any image has many values
_SCL_CLASSES = frozenset(range(12))
_SCL_HIDDEN = (0, 1, 3, 8, 9, 10)  # Sentinel-2's nodata, defect, cloud shadow, two of cloud, and cirrus
_SCL_LAND = {4, 5}  # vegetation and bare ground
_HIDING_BITS = {r"qa.?pixel": 0b11111, r"fmask": 0b1110}  # Landsat's fill, cloud, cirrus and shadow; and those of HLS
_NODATA = 255


def _jumps_between_patches(samples: Array) -> bool:
    """Whether values jump from one flat patch to another, or to a stray pixel and back, as classes do.

    An image steps to the next value where it is flat, and skips values only where it is not.
    """
    some_lines = samples[:, ::_LINE_STEP], samples.swapaxes(1, 2)[:, ::_LINE_STEP]
    values, counts = np.unique(np.concatenate([lines[np.isfinite(lines)] for lines in some_lines]), return_counts=True)
    steps = jumps = flat = back = 0
    for lines in some_lines:
        fours = np.lib.stride_tricks.sliding_window_view(lines, 4, axis=2)
        before, start, end, after = fours[np.abs(fours[..., 2] - fours[..., 1]) > 0].T
        is_jump = np.abs(np.searchsorted(values, end) - np.searchsorted(values, start)) > 1
        steps += len(is_jump)
        jumps += is_jump.sum()
        flat += (is_jump & (before == start) & (end == after)).sum()
        back += (is_jump & (start == after) & (start != values[counts.argmax()])).sum()  # lights return to the dark
    return bool(jumps > _LEAST_JUMPS * steps and max(flat, back) >= _LEAST_FLAT * jumps)


def _are_codes(samples: Array, values: Array) -> bool:
    """Whether the values are codes. A dim image has every integer in its range, and steps by 1 as often as by 0."""
    if np.median(np.diff(values)) != 1:
        return True
    steps = np.abs(np.diff(samples))
    equal, by_one, by_more = (np.count_nonzero(is_so) for is_so in (steps == 0, steps == 1, steps > 1))
    return bool(by_one < _MOST_BY_ONE * min(equal, by_more))


def is_patchy(samples: Array) -> bool:
    return equal_share(without_repeats(samples)) >= _PATCHY


def holds_classes(samples: Array) -> bool:
    """Whether one band's (window, row, col) samples have values that must never be mixed. A constant band has."""
    known = samples[np.isfinite(samples)]
    has_many = len(np.unique(known[:: max(len(known) // _SUBSAMPLE, 1)])) > _MOST_CODES
    if has_many and equal_share(samples) < _LEAST_EQUAL:
        return False
    values = distinct(known)
    if 4 * len(values) >= len(known):  # too few pixels to tell
        return False
    if len(values) <= _FEW_VALUES or (len(values) <= _SOME_VALUES and is_patchy(samples)):
        return True
    samples = without_repeats(samples)
    return (len(values) <= _MOST_CODES and _are_codes(samples, values)) or _jumps_between_patches(samples)


@dataclass(frozen=True)
class MaskRule:
    """The rule for what a mask hides: some classes, or any of some bits, or else all that is above zero."""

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
    """Whether the values suit Sentinel-2's SCL. Other masks count from 1, which in SCL marks the rare defect."""
    if not values <= _SCL_CLASSES or 1 in values:
        return False
    return max(values) >= min(_SCL_LAND) if 0 not in values else max(values) > 6 and bool(values & _SCL_LAND)


def hiding_of(name: str, samples: Array) -> MaskRule:
    """Return the meaning of a mask, by its name and a sample of its pixels. One derived from a known layer is plain."""
    values = set(distinct(samples).tolist()) - {_NODATA}
    if values <= {0, 1}:
        return MaskRule()
    for pattern, bits in _HIDING_BITS.items():
        if _is_named(pattern, name):
            return MaskRule(bits=bits)
    is_scl = (_is_named("scl", name) and values <= _SCL_CLASSES) or _has_scl_values(values)
    return MaskRule(classes=(*_SCL_HIDDEN, _NODATA)) if is_scl else MaskRule()
