"""Edge magnitude and registration noise (Han and Oh 2018, equations 4 to 6)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.imaging.thresholds import mixture_threshold

SIGMA, K = 1.6, 2.0  # those of Han and Oh (2018)


def dog_halo(sigma: float = SIGMA, k: float = K) -> int:
    return int(np.ceil(4 * sigma * max(k, 1)))


def edge_magnitude(pixels: Array, sigma: float = SIGMA, k: float = K) -> Array:
    """The mean over (band, row, col) of G(kσ) − G(σ). Blurs use valid pixels only, so nodata makes no edge."""
    size, total = (2 * dog_halo(sigma, k) + 1,) * 2, np.zeros(pixels.shape[1:], np.float32)
    for band in pixels.astype(np.float32, copy=False):
        valid = np.isfinite(band)
        layers = np.where(valid, band, np.float32(0)), valid.astype(np.float32)
        for sign, width in ((1, k * sigma), (-1, sigma)):
            blurred, weight = (cv2.GaussianBlur(a, size, width, borderType=cv2.BORDER_CONSTANT) for a in layers)
            total += np.divide(sign * blurred, weight, out=np.full_like(total, np.nan), where=valid)
    return total / len(pixels)


@dataclass(frozen=True)
class EdgeMagnitude:
    source: Raster
    sigma: float = SIGMA
    k: float = K

    @property
    def grid(self) -> Grid:
        return self.source.grid

    @property
    def bands(self) -> Bands:
        return Bands(("edges",))

    def read(self, window: Window) -> Array:
        wide = window.grown(dog_halo(self.sigma, self.k))
        return edge_magnitude(self.source.read(wide), self.sigma, self.k)[None, *window.slices_in(wide)]


@dataclass(frozen=True)
class NoiseThresholds:
    alpha: float
    t1: float
    t2: float

    @classmethod
    def estimate(cls, reference: Array, sensed: Array) -> NoiseThresholds:
        """From the edge magnitudes of both images at the same sample of pixels."""
        both = np.isfinite(reference + sensed)
        reference, sensed = reference[both].astype(float), sensed[both].astype(float)
        with warnings.catch_warnings(action="ignore"):
            alpha = float(np.nan_to_num(reference.std() / sensed.std(), nan=1, posinf=1))
        strength, difference = (np.minimum(abs(reference), alpha * abs(sensed)), abs(reference - alpha * sensed))
        return cls(alpha, mixture_threshold(strength), mixture_threshold(difference))

    def noise(self, reference: Array, sensed: Array) -> Array:
        """Strong edges in both that differ. The paper prints the difference without its absolute value."""
        sensed = sensed * np.float32(self.alpha)
        return (np.minimum(abs(reference), abs(sensed)) >= self.t1) & (abs(reference - sensed) >= self.t2)
