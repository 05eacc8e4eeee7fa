"""What a raster does not declare and its pixels show. The rule is the same for files, arrays and cubes."""

from dataclasses import replace

import numpy as np

from coreg_dask.geometry import Array
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.classes import holds_classes, is_patchy
from coreg_dask.imaging.fill import fills_of, with_edges
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import MOST_BANDS, RUN, distinct, is_constant, samples_and_corners, spread_samples

_CUSTOMARY_FILLS = (-9999, -32768)  # no sensor measures these, and converters often drop their declaration
_FAR_ABOVE_FILL = -1000  # an image that stays above this never reaches those
# For each pixel with data. A border crosses a window's row once, and lights on a dark ground do every few pixels.
_MOST_CROSSINGS = 0.04
_MOST_TRANSLUCENT = 0.25  # of an alpha band, as along a feathered rim
_ALPHA_LEVELS = 4


def flag_bands(samples: Array, bands: Bands) -> tuple[int, ...]:
    """Return the bands of classes or flags, by their (band, window, row, col) samples.

    A constant band is a flag that is seldom set, unless all are: then the samples may have missed the image.
    """
    constant = [is_constant(band) for band in samples]
    if all(constant):
        return bands.flags
    is_spectral_cube = len(bands) > MOST_BANDS  # whose blank bands are no flags
    candidates = (index for index in range(len(samples)) if not (is_spectral_cube and constant[index]))
    found = (index for index in candidates if holds_classes(samples[index]))
    return tuple(sorted({*bands.flags, *found}))


def is_seldom_set(samples: Array) -> bool:
    """Whether the samples of a layer that need be no image show one value in each band, as those of a rare flag do."""
    return all(map(is_constant, samples)) and bool(np.isfinite(samples).any())


def _runs_in(corners: Array, value: float) -> bool:
    runs = (corners == value).all(axis=0)
    return bool(runs.all(axis=1).any() or (runs[:, 0] | runs[:, -1]).sum() >= 2)


def _is_black_a_border(samples: Array) -> bool:
    """Whether black lies around an image, and not all through it."""
    known = np.isfinite(samples).all(axis=0)
    is_black = (samples == 0).all(axis=0)
    lit = np.where(is_black, np.nan, samples)
    if all(is_constant(band) or is_patchy(band) or holds_classes(band) for band in lit):
        return False
    state = np.where(known, is_black, np.nan)
    # The fewer of the two, since the gaps of a broken scanner run along one axis.
    crossings = min(np.nansum(np.abs(np.diff(state, axis=axis))) for axis in (1, 2))
    return bool(crossings <= _MOST_CROSSINGS * (known & ~is_black).sum())


def _with_border(bands: Bands, samples: Array, corners: Array) -> Bands:
    """Return the bands with a usual fill as nodata if it runs in from the corners, even with a blurred edge."""
    for value in _CUSTOMARY_FILLS:
        if _runs_in(corners, value):
            return replace(bands, nodata=value)
    if _runs_in(corners, 0) and _is_black_a_border(samples):
        return replace(bands, nodata=0) if len(bands) == 1 else replace(bands, black_is_nodata=True)
    return bands


def _decoded(bands: Bands, samples: Array) -> Array:
    return bands.decode(samples.reshape(len(samples), -1, samples.shape[-1])).reshape(samples.shape)


def _with_voids(bands: Bands, samples: Array) -> Bands:
    """Make the customary fills nodata wherever they lie, if the image stays far above them."""
    others = samples[np.isfinite(samples) & ~np.isin(samples, _CUSTOMARY_FILLS)]
    can_hold_them = np.dtype(bands.dtype).kind in "if" and bands.dtype != "int8"
    stays_above = others.size and others.min() > _FAR_ABOVE_FILL
    return replace(bands, voids=_CUSTOMARY_FILLS) if can_hold_them and stays_above else bands


def judged_bands(bands: Bands, samples: Array, corners: Array | None = None, image: Raster | None = None) -> Bands:
    """Return the bands with the flags and the fill that their `samples_and_corners` show.

    If the `image` is at hand, the edges of its constant areas are looked up.
    """
    if bands.nodata is None and corners is not None and (bordered := _with_border(bands, samples, corners)) != bands:
        bands = bordered
        samples = _decoded(bordered, samples)
        image = None
    bands = replace(bands, flags=flag_bands(samples, bands))
    if image and corners is not None and len(bands.flags) < len(bands):
        samples = with_edges(image, samples, corners)
    return _with_voids(replace(bands, undeclared=fills_of(samples, bands.flags)), samples)


def surveyed_bands(image: Raster, *, has_mask: bool = False) -> Bands:
    """Return a raster's bands, with the flags and the fill that it does not declare."""
    samples, corners = samples_and_corners(image)
    if min(image.grid.shape) < 4 * RUN:
        return replace(image.bands, flags=flag_bands(samples, image.bands))
    return judged_bands(image.bands, samples, np.full_like(corners, np.nan) if has_mask else corners, image)


def varies_like_an_image(band: Raster) -> bool:
    """Whether a band has too many levels to be an alpha band, which is mostly opaque or clear."""
    values = spread_samples(band)
    values = values[values > 0]
    return bool(len(distinct(values)) > _ALPHA_LEVELS and (values < values.max()).mean() > _MOST_TRANSLUCENT)
