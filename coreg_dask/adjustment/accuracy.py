"""The statistics of the papers' accuracy tables: correlation, the paired t-test and check points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtr

from coreg_dask.geometry import Array, Window, rms_length
from coreg_dask.imaging.raster import Raster
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.parallel.workspace import Workspace

_CE90_PER_RMSE = 1.5175  # for a circular normal error


def paired_t_test(before: Sequence[float], after: Sequence[float]) -> dict[str, Any]:
    """Return a two-sided paired t-test of the hypothesis that nothing changed (Han and Oh 2018, Table 3)."""
    gains = np.subtract(after, before)
    result: dict[str, Any] = {"pairs": len(gains), "mean_gain": float(gains.mean()), "t": None, "p": None}
    if len(gains) > 1 and gains.std() > 0:
        t = gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains))
        result |= {"t": float(t), "p": float(2 * stdtr(len(gains) - 1, -abs(t)))}
    return result | {"rejected_at_99_percent": result["p"] is not None and result["p"] < 0.01}


def checkpoint_accuracy(errors: Array) -> dict[str, Any]:
    """Return the bias, RMSE and CE90 of (2, n) errors east and north, in metres (Han et al. 2013, Table 3)."""
    count = errors.shape[1]
    rmse = rms_length(errors)
    bias = errors.mean(axis=1).tolist()
    spread = errors.std(axis=1, ddof=1).tolist() if count > 1 else [None, None]
    axes = {"bias_x_m": bias[0], "bias_y_m": bias[1], "std_x_m": spread[0], "std_y_m": spread[1]}
    return {"points": count, **axes, "rmse_m": rmse, "ce90_m": _CE90_PER_RMSE * rmse}


def _moments(images: tuple[Raster, ...], tile: Window) -> tuple[int, Array, Array]:
    """Return the count, means and centred products of a tile's pixels that are valid in all the images."""
    pixels = np.concatenate([image.read(tile) for image in images]).reshape(len(images), -1)
    pixels = pixels[:, np.isfinite(pixels).all(axis=0)].astype(float)
    means = pixels.sum(axis=1) / max(pixels.shape[1], 1)
    pixels -= means[:, None]
    return pixels.shape[1], means, pixels @ pixels.T


def correlations(workspace: Workspace, images: tuple[Raster, ...]) -> Array:
    """Return the correlation matrix of one-band images, over the pixels that are valid in all of them."""
    parts = map_tiles("correlate", _moments, images, workspace.tiles(images[0].grid.window, factor=2))
    counts, means, products = (np.array(column) for column in zip(*parts, strict=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        between = means - counts @ means / counts.sum()
        covariance = products.sum(axis=0) + (between.T * counts) @ between
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
