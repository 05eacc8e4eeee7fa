"""The cloud mask of Kim and Choi (2009): Otsu's threshold, decided and grown by blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import cv2
import numpy as np

from coreg_dask.geometry import Array, Grid, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.thresholds import otsu

_GROWTH = 1  # blocks
_LEAST_CONTRAST = 4.0  # in standard deviations of the darker class; a cloudless town has about 3
_LEAST_SHARE = 0.005  # of the image; a smaller bright patch cannot outvote the ground
# Soft cloud brightens the darker class too. Solidity is the share of a class that is not its rim.
_SOFT_CONTRAST = 2.5
_SOFT_SOLIDITY = 0.6
_THIN_SOLIDITY = 0.4
_LINE_SOLIDITY = 0.28  # a class with fewer inner pixels is lines, such as streets, and not areas
_SAME_PATCHES = 0.75  # of what is bright in either image, the share that is so in both
_LEAST_SHADING = 0.02  # of the step between the classes
_SAME_SHADING = 0.8  # its correlation between the images


class Cloudiness(IntEnum):
    """How much the bright class looks like cloud. That only decides what evidence is looked for."""

    NONE = 0
    THIN = 1  # no different from many a cloudless scene
    SOFT = 2  # in wide patches
    THICK = 3  # far brighter than all the rest


@dataclass(frozen=True)
class Split:
    """An image's two classes of brightness."""

    threshold: float
    step: float  # between their means
    cloudiness: Cloudiness
    has_wide_patches: bool


@dataclass(frozen=True)
class CloudBlocks:
    """A cloud mask: 1 on and beside the blocks whose mean, a pixel of `blocks`, is above the threshold."""

    blocks: Raster
    threshold: float

    @property
    def grid(self) -> Grid:
        return self.blocks.grid

    @property
    def bands(self) -> Bands:
        return Bands()

    def read(self, window: Window) -> Array:
        wide = window.grown(_GROWTH)
        bright = (self.blocks.read(wide)[0] > self.threshold).astype(np.uint8)
        grown = cv2.dilate(bright, np.ones((2 * _GROWTH + 1,) * 2, np.uint8))
        return grown[window.slices_in(wide)].astype(np.float32)[None]


def _inner_pixels(members: Array) -> int:
    return int(cv2.erode(members.astype(np.uint8), np.ones((3, 3), np.uint8)).sum())


def share_a_cloud(images: Sequence[Array], splits: Sequence[Split]) -> bool:
    """Return whether two aligned images show the same wide bright patches, with the same soft shading within them.

    A map's paper and a clipped image's fill are flat, and unlike sensors are bright in other places.
    """
    first, second = (image > split.threshold for image, split in zip(images, splits, strict=True))
    is_seen = np.isfinite(images).all(axis=0)
    inner = cv2.erode((first & second).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    if not inner.any() or (first & second).sum() < _SAME_PATCHES * ((first | second) & is_seen).sum():
        return False
    shades = np.array([image[inner] for image in images])
    spreads = np.ptp(np.quantile(shades, [0.25, 0.75], axis=1), axis=0)
    is_shaded = all(spread > _LEAST_SHADING * split.step for spread, split in zip(spreads, splits, strict=True))
    return is_shaded and bool(np.corrcoef(shades)[0, 1] > _SAME_SHADING)


def split_by_brightness(samples: Array) -> Split:
    """Split a thumbnail in two. Otsu splits any image, so cloud must also stand apart, or form patches."""
    threshold = otsu(samples)
    bright = samples > threshold
    dark = samples <= threshold
    if not (dark.any() and bright.any()):
        return Split(threshold, 0.0, Cloudiness.NONE, False)
    inner = _inner_pixels(bright)
    # A dark class of mere lines is roads and shadows, and not gaps in cloud.
    solidity = inner / bright.sum() if _inner_pixels(dark) > _LINE_SOLIDITY * dark.sum() else 0.0
    step = float(samples[bright].mean() - samples[dark].mean())
    spread = samples[dark].std()
    if inner < _LEAST_SHARE * (bright | dark).sum():
        cloudiness = Cloudiness.NONE
    elif step > _LEAST_CONTRAST * spread:
        cloudiness = Cloudiness.THICK
    elif step > _SOFT_CONTRAST * spread and solidity > _THIN_SOLIDITY:
        cloudiness = Cloudiness.SOFT if solidity > _SOFT_SOLIDITY else Cloudiness.THIN
    else:
        cloudiness = Cloudiness.NONE
    return Split(threshold, step, cloudiness, solidity > _SOFT_SOLIDITY)
