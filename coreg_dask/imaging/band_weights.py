"""How much each band counts in the one image that is matched."""

from collections.abc import Sequence

import numpy as np

from coreg_dask.geometry import Array
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.samples import is_constant, repeats_of, spread_samples
from coreg_dask.imaging.views import Gray

# Neighbouring pixels of the real images that we have correlate by 0.75 or more, so those bands all count in full.
_CLEAN_CORRELATION = 0.7
_MOST_SPREAD = 2.0  # times the typical band's; a band in other units must not drown the rest
_FAR_LAG = 16  # pixels, over which ground no longer resembles itself
_LEAST_DETAIL = 0.15  # of the best band's; those of one resolution differ by a factor of up to three
_SOME_DETAIL = 0.01  # with less, all bands are blurred alike
_MOST_COARSER = 1.3  # than the finest band, by its repeats


def _variogram(samples: Array, axis: int, lag: int) -> float:
    lines = samples.swapaxes(0, axis)
    steps = lines[lag:] - lines[:-lag]
    known = steps[np.isfinite(steps)]
    return float(np.mean(np.square(known, dtype=float))) if known.size else 0.0


def _signal_share(samples: Array) -> float:
    """Return the correlation of neighbours in (window, row, col) samples, along the worse axis to expose stripes."""
    return float(1 - max(_variogram(samples, axis, 1) for axis in (1, 2)) / (2 * np.nanvar(samples, dtype=float)))


def _detail(samples: Array) -> float:
    """Return the share of a band's contrast that lies within a few pixels.

    Noise has a level variogram, and haze or an interpolated band a parabola. This sum of lags is zero for both.
    """
    one, two, four, far = np.array([[_variogram(samples, axis, lag) for axis in (1, 2)] for lag in (1, 2, 4, _FAR_LAG)])
    shares = ((two - one) - (four - one) / 5) / np.maximum(np.maximum(four, far), np.finfo(float).tiny)
    return float(max(shares.min(), 0))


def _quality(samples: Array) -> float:
    """Return a band's quality, from 0 for noise or stripes to 1 for a clean band."""
    if is_constant(samples):
        return 0.0
    return float(np.clip(_signal_share(samples) / _CLEAN_CORRELATION, 0, 1) ** 3)


def _qualities_and_details(samples: Array | Sequence[Array]) -> tuple[Array, Array]:
    """Return each band's quality and detail. Both are zero for a band that is much coarser than another."""
    qualities = np.array(list(map(_quality, samples)))
    details = qualities * np.array(list(map(_detail, samples)))
    is_fine = (details >= _LEAST_DETAIL * details.max()) | (details.max() < _SOME_DETAIL)
    sizes = np.array([np.sqrt(np.prod(repeats_of(band))) for band in samples])
    is_fine &= sizes <= _MOST_COARSER * sizes[is_fine & (qualities >= qualities[is_fine].max() / 2)].min()
    return qualities * is_fine, details * is_fine


def most_detailed(samples: Sequence[Array]) -> int:
    """Return the index of the band to match alone, by each one's (window, row, col) samples."""
    return int(np.lexsort(-np.array(_qualities_and_details(samples)))[0])


def signal_weights(samples: Array, bad: tuple[int, ...] = ()) -> tuple[float, ...]:
    """Return weights that sum to one, for (band, window, row, col) samples. `bad` bands get none, unless all are."""
    usable = np.ones(len(samples), bool)
    if len(set(bad)) < len(samples):
        usable[list(bad)] = False
    quality = np.zeros(len(samples))
    spread = np.ones(len(samples))
    quality[usable] = _qualities_and_details(samples[usable])[0]
    for index in np.flatnonzero(quality):
        spread[index] = np.nanstd(samples[index], dtype=float)
    weights = usable.astype(float)
    if quality.any():
        typical = np.median(spread[quality >= quality.max() / 2])
        weights = quality * np.minimum(_MOST_SPREAD * typical / spread, 1)
    return tuple((weights / weights.sum()).tolist())


def gray_of(image: Raster) -> Gray:
    """Return the one band that an image is matched by, judged from a few windows spread over it."""
    samples = spread_samples(image)
    if len(samples) == 1:
        return Gray(image, None, repeats_of(samples[0]))
    weights = signal_weights(samples, (*image.bands.bad, *image.bands.flags))
    return Gray(image, weights, repeats_of(samples[np.argmax(weights)]))
