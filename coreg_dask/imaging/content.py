"""What a file does not declare and its pixels show: flags, a fill border, and an alpha band that is none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster

_WINDOWS, _REACH = 5, 48  # along each side of the image; enough columns to tell stripes from ground
_MOST_CLASSES = 32  # more than land cover or a quality band has in one scene, and half of a 6-bit image's values
_GLANCE = 64  # a window of this side, on multiples of it, lies within one block of a file
_MOST_BANDS = 32  # beyond that it is a spectral cube, whose blank bands are no flags and whose samples are large
_FEW_CLASSES = 4  # no image has so few values, however they are scattered
_PATCHY = 0.8  # of neighbours are equal among classes; noise alone keeps calm water under a half
_FILL_RUN = 8  # pixels from a corner; fewer zeros may be a shadow
_CUSTOMARY_FILLS = (-9999, -32768)  # no sensor measures these, and converters often drop their declaration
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


def _corner_runs(image: Raster) -> Array:
    """(band, corner, col)."""
    height, width = image.grid.shape
    corners = [Window(top, left, 1, _FILL_RUN) for top in (0, height - 1) for left in (0, width - _FILL_RUN)]
    return np.concatenate([image.read(corner) for corner in corners], axis=1)


def _runs_in(corners: Array, value: float) -> bool:
    runs = (corners == value).all(axis=0)
    return bool(runs.all(axis=1).any() or (runs[:, 0] | runs[:, -1]).sum() >= 2)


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


def bands_with_fill(image: Raster) -> Bands:
    """The image's bands, with any fill that it does not declare. A plain image costs its corners."""
    bands = image.bands
    if bands.nodata is not None or min(image.grid.shape) < 4 * _FILL_RUN:
        return bands
    corners = _corner_runs(image)
    for fill in _CUSTOMARY_FILLS:
        if _runs_in(corners, fill):
            return replace(bands, nodata=fill)
    if _runs_in(corners, 0) and _is_black_a_border(spread_samples(image)):
        return replace(bands, nodata=0) if len(bands) == 1 else replace(bands, black_is_nodata=True)
    return bands


def bands_with_flags(image: Raster) -> Bands:
    """The image's bands, with the flags that it does not declare. A plain image costs its centre."""
    bands, centre = image.bands, Window.square(image.grid.window.centre, 0).coarser(_GLANCE).finer(_GLANCE)
    if len(bands) > _MOST_BANDS or all(len(_distinct(band)) > _MOST_CLASSES for band in image.read(centre)):
        return bands
    return replace(bands, flags=tuple(sorted({*bands.flags, *_flag_bands(spread_samples(image))})))


def bands_with_classes(layer: Raster) -> Bands:
    """Of a layer that need be no image. Integers of few values are classes, also where the samples show only one."""
    bands = layer.bands
    if not bands.is_integer or len(bands) > _MOST_BANDS:
        return bands
    few = (index for index, band in enumerate(spread_samples(layer)) if len(_distinct(band)) <= _MOST_CLASSES)
    return replace(bands, flags=tuple(sorted({*bands.flags, *few})))


def varies_like_an_image(band: Raster) -> bool:
    """An alpha band is mostly opaque or clear."""
    values = spread_samples(band)
    values = values[values > 0]
    return bool(len(_distinct(values)) > _FEW_CLASSES and (values < values.max()).mean() > _MOST_TRANSLUCENT)
