"""Raster masks: of one layer, of several that agree, or Planet's UDM2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.content import spread_samples
from coreg_dask.imaging.raster import Raster, blank, padded
from coreg_dask.io.rasters.opening import open_raster

_UDM2_LAYERS, _UDM2_CLASSES = 8, 6  # clear, snow, shadow, two of haze and cloud; then confidence and the older mask


@dataclass(frozen=True)
class NotClear:
    """1 wherever the first layer is not set."""

    source: Raster

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        if not (inside := window & self.grid.window).area:
            return blank(self.bands, window)
        return padded((self.source.read(inside)[:1] != 1).astype(np.float32), inside, window)


def _is_udm2(samples: Array) -> bool:
    """Each pixel is in one class at most."""
    classes = samples[:_UDM2_CLASSES]
    return len(samples) == _UDM2_LAYERS and np.isin(classes, (0, 1)).all().item() and classes.sum(axis=0).max() == 1


def open_mask_raster(path: str) -> Raster:
    """Its first band is positive where matching must not look."""
    mask = open_raster(path)
    if len(mask.bands) == 1:
        return mask
    samples = np.nan_to_num(spread_samples(mask))
    if _is_udm2(samples):
        return NotClear(mask)
    if ((samples > 0) != (samples[0] > 0)).any():
        raise InputError(
            f"{path}: has {len(samples)} layers that differ, and does not say which is the mask; "
            f"name each that is, by its number or name, as in {path}#{len(samples)}."
        )
    return mask
