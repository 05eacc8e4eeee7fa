"""How alike two dates are, before and after their co-registration."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.workspace import Workspace


class _Moments(NamedTuple):
    pixels: int
    means: Array
    centred_products: Array


def _moments(images: tuple[Raster, ...], tile: Window) -> _Moments:
    """Of the pixels that are valid in all the images."""
    pixels = np.concatenate([image.read(tile) for image in images]).reshape(len(images), -1)
    pixels = pixels[:, np.isfinite(pixels).all(axis=0)].astype(float)
    means = pixels.sum(axis=1) / max(pixels.shape[1], 1)
    pixels -= means[:, None]
    return _Moments(pixels.shape[1], means, pixels @ pixels.T)


def correlations(workspace: Workspace, images: tuple[Raster, ...]) -> Array:
    """The correlation coefficients of one-band images, over the pixels that all of them have."""
    parts = map_tiles("correlate", _moments, images, workspace.tiles(images[0].grid.window, factor=2))
    counts, means, products = (np.array(column) for column in zip(*parts, strict=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        between = means - counts @ means / counts.sum()
        covariance = products.sum(axis=0) + (between.T * counts) @ between
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
