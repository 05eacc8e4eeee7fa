"""What a file does not declare and its pixels show: flags, a fill border, and an alpha band that is none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster

_WINDOWS, _REACH = 5, 48  # along each side of the image; enough columns to tell stripes from ground
_MOST_CLASSES = (
    32  # more than land cover schemes and quality bands use in one scene, and half of a 6-bit image's values
)
_FEW_CLASSES = 4  # no image has so few values, however they are scattered
_PATCHY = 0.8  # of neighbours are equal among classes; noise alone keeps calm water under a half
_BLACK_RUN = 8  # pixels from a corner; fewer zeros may be a shadow
# For each pixel with data. A border crosses a window's row once, and lights on a dark ground do every few pixels.
_MOST_CROSSINGS = 0.04
_MOST_TRANSLUCENT = 0.25  # of an alpha band, as along a feathered rim


def spread_samples(image: Raster) -> Array:
    """(band, window, row, col) from a few windows spread over the image."""
    centres = (np.indices((_WINDOWS, _WINDOWS)).reshape(2, -1).T + 0.5) / _WINDOWS * image.grid.shape
    return np.stack([image.read(Window.square(centre, _REACH)) for centre in centres], axis=1)


def _distinct(samples: Array) -> Array:
    return np.unique(samples[np.isfinite(samples)])


def _holds_classes(samples: Array) -> bool:
    values = _distinct(samples)
    if not 0 < len(values) <= _MOST_CLASSES or (values % 1).any():
        return False
    steps = np.diff(samples)
    return len(values) <= _FEW_CLASSES or bool((steps == 0).sum() >= _PATCHY * np.isfinite(steps).sum())


def _flag_bands(samples: Array) -> tuple[int, ...]:
    """A constant band is a flag that is seldom set, unless all are: then the samples have missed the image."""
    if all(len(_distinct(band)) <= 1 for band in samples):
        return ()
    return tuple(index for index, band in enumerate(samples) if _holds_classes(band))


def _has_black_corners(image: Raster) -> bool:
    height, width = image.grid.shape
    if min(height, width) < 4 * _BLACK_RUN:
        return False
    lefts = (0, width - _BLACK_RUN)
    runs = [
        (image.read(Window(top, left, 1, _BLACK_RUN))[:, 0] == 0).all(axis=0)
        for top in (0, height - 1)
        for left in lefts
    ]
    return any(run.all() for run in runs) or sum(run[0] or run[-1] for run in runs) >= 2


def _is_black_a_border(samples: Array) -> bool:
    """Whether black lies around an image, and not all through it."""
    known, is_black = np.isfinite(samples).all(axis=0), (samples == 0).all(axis=0)
    lit = np.where(is_black, np.nan, samples)
    if len(_flag_bands(lit)) == len(samples) or all(len(_distinct(band)) <= 1 for band in lit):
        return False
    state = np.where(known, is_black, np.nan)
    # The fewer of the two, since the gaps of a broken scanner run along one axis.
    crossings = min(np.nansum(np.abs(np.diff(state, axis=axis))) for axis in (1, 2))
    return bool(crossings <= _MOST_CROSSINGS * (known & ~is_black).sum())


def surveyed_bands(image: Raster, *, has_mask: bool = False) -> Bands:
    """The image's bands, with their flags and any undeclared fill. A plain image costs its corners and its centre."""
    bands = image.bands
    may_have_fill = bands.nodata is None and not has_mask and _has_black_corners(image)
    centre = image.read(Window.square(image.grid.window.centre, _REACH))
    if not may_have_fill and all(len(_distinct(band)) > _MOST_CLASSES for band in centre):
        return bands
    samples = spread_samples(image)
    if may_have_fill and _is_black_a_border(samples):
        bands = replace(bands, nodata=0) if len(bands) == 1 else replace(bands, black_is_nodata=True)
        samples = np.where((samples == 0).all(axis=0), np.nan, samples)
    return replace(bands, flags=tuple(sorted({*bands.flags, *_flag_bands(samples)})))


def varies_like_an_image(band: Raster) -> bool:
    """An alpha band is mostly opaque or clear."""
    values = spread_samples(band)
    values = values[values > 0]
    return bool(len(_distinct(values)) > _FEW_CLASSES and (values < values.max()).mean() > _MOST_TRANSLUCENT)
