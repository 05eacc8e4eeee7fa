"""How much each band counts in the one image that is matched."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.imaging.content import spread_samples
from coreg_dask.imaging.raster import Raster

# Neighbouring pixels of the real images that we have correlate by 0.75 or more, so those bands all count in full.
_CLEAN_CORRELATION = 0.7
_MOST_SPREAD = 2.0  # times the typical band's; a band in other units must not drown the rest


def _signal_share(samples: Array) -> float:
    """The correlation of neighbours in (window, row, col) samples. Stripes have it along one axis only."""
    steps = (np.diff(samples, axis=axis) for axis in (1, 2))
    return float(1 - max(np.nanmean(np.square(step)) for step in steps) / (2 * np.nanvar(samples)))


def signal_weights(samples: Array, bad: tuple[int, ...] = ()) -> tuple[float, ...]:
    """Weights that add up to one, for (band, window, row, col) samples. `bad` bands get none, unless all are."""
    usable = np.ones(len(samples), bool)
    if len(set(bad)) < len(samples):
        usable[list(bad)] = False
    quality, spread = np.zeros(len(samples)), np.ones(len(samples))
    for index in np.flatnonzero(usable):
        band = samples[index].astype(float)
        has_neighbours = all(np.isfinite(np.diff(band, axis=axis)).any() for axis in (1, 2))
        if has_neighbours and np.nanstd(band) > 0:
            quality[index] = np.clip(_signal_share(band) / _CLEAN_CORRELATION, 0, 1) ** 3
            spread[index] = np.nanstd(band)
    weights = usable.astype(float)
    if quality.any():
        typical = np.median(spread[quality >= quality.max() / 2])
        weights = quality * np.minimum(_MOST_SPREAD * typical / spread, 1)
    return tuple((weights / weights.sum()).tolist())


def weigh_bands(image: Raster) -> tuple[float, ...]:
    """From a few windows spread over the image."""
    return signal_weights(spread_samples(image), (*image.bands.bad, *image.bands.flags))
