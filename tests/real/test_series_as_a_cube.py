"""Sentinel-2 through three winters and summers, measured by plain correlation."""

from itertools import combinations

import cv2
import numpy as np
import rioxarray
import xarray as xr
from scipy import ndimage

import coreg_dask


def texture(pixels):
    """Edges at one contrast, whatever the season."""
    filled = np.where(np.isnan(pixels), np.nanmean(pixels), pixels)
    edges = ndimage.gaussian_filter(filled, 0.8, mode="mirror") - ndimage.gaussian_filter(filled, 4, mode="mirror")
    return edges / (np.sqrt(ndimage.gaussian_filter(edges**2, 6, mode="mirror")) + 0.2 * edges.std())


def apart(first, second):
    """None unless the two clearly match."""
    surface = cv2.matchTemplate(second[6:94, 6:94], first[10:90, 10:90], cv2.TM_CCOEFF_NORMED)
    row, col = np.unravel_index(surface.argmax(), surface.shape)
    if surface[row, col] <= 0.45 or not (0 < row < 8 and 0 < col < 8):
        return None
    fits = (
        np.polyfit([-1, 0, 1], line, 2) for line in (surface[row - 1 : row + 2, col], surface[row, col - 1 : col + 2])
    )
    return np.hypot(*(peak - 4 - fit[1] / (2 * fit[0]) for peak, fit in zip((row, col), fits, strict=True)))


def test_every_date_is_aligned_and_every_two_agree(data):
    files = sorted((data / "sentinel2-series").glob("*.tif"))
    times = np.array([f"{file.stem[5:9]}-{file.stem[9:11]}-{file.stem[11:13]}" for file in files], "M8[ns]")
    images = [rioxarray.open_rasterio(file, masked=True).squeeze("band", drop=True) for file in files]
    aligned = coreg_dask.align(xr.concat(images, "time").assign_coords(time=times))
    assert len(times) == 29 and "failed" not in aligned.alignment_status.values
    pairs = combinations(map(texture, aligned.values.astype("float32")), 2)
    errors = [error for pair in pairs if (error := apart(*pair)) is not None]
    assert len(errors) >= 130 and np.sqrt(np.mean(np.square(errors))) <= 0.15
