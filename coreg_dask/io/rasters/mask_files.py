"""Raster masks: of one layer, such as Sentinel-2's SCL; of several that agree; or Planet's UDM2."""

from dataclasses import dataclass

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.classes import MaskRule, hiding_of
from coreg_dask.imaging.raster import Raster, RasterView, blank, padded
from coreg_dask.imaging.samples import distinct, spread_samples, windows_of
from coreg_dask.io.rasters.labelled import open_raster
from coreg_dask.io.storage import locations

_UDM2_CLASSES = 6  # clear, snow, shadow, light haze, heavy haze and cloud
_UDM2_LAYERS = 8  # the classes, then confidence and the older mask


@dataclass(frozen=True)
class QualityMask(RasterView):
    """A mask that is 1 wherever the source's first layer says that the ground is hidden."""

    hiding: MaskRule

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        if not (inside := window & self.grid.window).area:
            return blank(self.bands, window)
        return padded(self.hiding(np.nan_to_num(self.source.read(inside)[:1])).astype(np.float32), inside, window)


def _is_udm2(samples: Array) -> bool:
    """Return whether the samples are of a UDM2: eight layers, with each pixel in one class at most."""
    classes = samples[:_UDM2_CLASSES]
    return len(samples) == _UDM2_LAYERS and np.isin(classes, (0, 1)).all().item() and classes.sum(axis=0).max() == 1


def _single_layer_mask(mask: Raster, samples: Array, path: str) -> Raster:
    """Interpret a mask of one layer. Nodata hides nothing, as zero does."""
    is_full = np.isfinite(samples).sum() == sum((window & mask.grid.window).area for window in windows_of(mask))
    values = np.append(distinct(samples), [] if is_full else [0])
    hiding = hiding_of(f"{locations.name(path)} {mask.bands.names[0]}", values)
    if hiding != MaskRule():
        return QualityMask(mask, hiding)
    if len(values) > 1 and values.min() > 0:
        raise InputError(
            f"{path}: is above zero everywhere, and is no quality layer that is known, so it would hide everything; "
            "give a mask that is zero wherever matching may look."
        )
    return mask


def open_mask_raster(path: str) -> Raster:
    """Open a mask as a raster whose first band is positive where matching must not look."""
    mask = open_raster(path)
    samples = spread_samples(mask)
    if len(samples) == 1:
        return _single_layer_mask(mask, samples, path)
    samples = np.nan_to_num(samples)
    if _is_udm2(samples):
        return QualityMask(mask, MaskRule(classes=(0,)))  # its first layer is set where it is clear
    if ((samples > 0) != (samples[0] > 0)).any():
        raise InputError(
            f"{path}: has {len(samples)} layers that differ, and does not say which is the mask; "
            f"name each that is, by its number or name, as in {path}#{len(samples)}."
        )
    return mask
