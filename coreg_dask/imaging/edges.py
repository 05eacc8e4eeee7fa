"""Thin edges of an image, and of a map drawn into it.

An edge image has three channels: 1 on an edge, and there the cosine and sine of twice its normal's angle.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Shape, Single, Window, compiled
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import RasterView
from coreg_dask.imaging.thresholds import mixture_threshold

CANNY_HALO = 5  # the reach of its blur, its gradient and its thinning
_STRONG_QUANTILE = 0.75  # thresholds follow each window's own contrast, so haze costs no edges
_STRONG = 400  # the strong threshold after scaling to int16; leaves room for edges 80 times stronger
# The difference of Gaussians of Han and Oh (2018)
SIGMA = 1.6
K = 2.0


def canny(pixels: Array, least_length: int = 0) -> Array:
    """Return the Canny edges of a 2D float array, with thresholds from its own gradients; none beside nodata."""
    smooth = cv2.GaussianBlur(pixels, (7, 7), 1.0)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, *order) for order in ((1, 0), (0, 1)))
    sample = np.hypot(across[::5, ::5], down[::5, ::5])
    sample = sample[sample > 0]
    if not sample.size:
        return np.zeros((3, *pixels.shape), np.float32)
    gain = np.float32(_STRONG / np.quantile(sample, _STRONG_QUANTILE))
    steps = np.empty((2, *pixels.shape), np.int16)
    _to_int16(across.ravel(), down.ravel(), gain, steps.reshape(2, -1))
    found = cv2.Canny(steps[0], steps[1], _STRONG / 2, _STRONG, L2gradient=True)
    if least_length:
        _, labels, statistics, _ = cv2.connectedComponentsWithStats(found, connectivity=8)
        found[(statistics[:, cv2.CC_STAT_AREA] < least_length)[labels]] = 0
    edges = np.empty((3, *pixels.shape), np.float32)
    _with_directions(found.ravel(), steps.reshape(2, -1), edges.reshape(3, -1))
    return edges


@compiled
def _to_int16(across: Array, down: Array, gain: Single, steps: Array) -> None:
    limit = np.float32(23_000)  # the squares of both must fit in 32 bits
    for i in range(across.size):
        x = across[i] * gain
        y = down[i] * gain
        valid = (x == x) & (y == y)
        steps[0, i] = np.rint(min(max(x, -limit), limit)) if valid else 0
        steps[1, i] = np.rint(min(max(y, -limit), limit)) if valid else 0


@compiled
def _with_directions(found: Array, steps: Array, edges: Array) -> None:
    for i in range(found.size):
        x = np.float32(steps[0, i])
        y = np.float32(steps[1, i])
        on = np.float32(1 if found[i] else 0)
        scale = on / (x * x + y * y + np.float32(1e-6))
        edges[0, i] = on
        edges[1, i] = (x * x - y * y) * scale
        edges[2, i] = np.float32(2) * x * y * scale


@compiled
def _draw(ends: Array, edges: Array) -> None:
    _, height, width = edges.shape
    for segment in ends:
        row = segment[0, 0]
        col = segment[0, 1]
        down = segment[1, 0] - row
        across = segment[1, 1] - col
        length = max(abs(down), abs(across))
        if not 0 < length < 1e5:
            continue
        steps = int(np.ceil(length))
        norm = down * down + across * across
        values = (1.0, (down * down - across * across) / norm, -2 * down * across / norm)
        for step in range(steps):
            y = row + down * (step + 0.5) / steps
            x = col + across * (step + 0.5) / steps
            if 0 <= y < height - 1 and 0 <= x < width - 1:
                for r in range(int(y), int(y) + 2):
                    for c in range(int(x), int(x) + 2):
                        weight = (1 - abs(y - r)) * (1 - abs(x - c)) * length / steps
                        for channel in range(3):
                            edges[channel, r, c] += weight * values[channel]


def draw_segments(ends: Array, shape: Shape) -> Array:
    """Return the edge image of (n, 2, 2) segments of (row, col), anti-aliased so that rounding adds no bias."""
    edges = np.zeros((3, *shape), np.float32)
    _draw(np.ascontiguousarray(ends, float), edges)
    edges /= np.maximum(edges[0], 1)  # a wall that two buildings share is still one edge
    return edges


def dog_halo(sigma: float = SIGMA, k: float = K) -> int:
    return int(np.ceil(4 * sigma * max(k, 1)))


def edge_magnitude(pixels: Array, sigma: float = SIGMA, k: float = K) -> Array:
    """Return the mean over (band, row, col) of G(kσ) − G(σ). Blurs use valid pixels only, so nodata makes no edge."""
    size = (2 * dog_halo(sigma, k) + 1,) * 2
    total = np.zeros(pixels.shape[1:], np.float32)
    for band in pixels.astype(np.float32, copy=False):
        valid = np.isfinite(band)
        layers = np.where(valid, band, np.float32(0)), valid.astype(np.float32)
        for sign, width in ((1, k * sigma), (-1, sigma)):
            blurred, weight = (cv2.GaussianBlur(a, size, width, borderType=cv2.BORDER_CONSTANT) for a in layers)
            total += np.divide(sign * blurred, weight, out=np.full_like(total, np.nan), where=valid)
    return total / len(pixels)


@dataclass(frozen=True)
class EdgeMagnitude(RasterView):
    sigma: float = SIGMA
    k: float = K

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
        """Estimate the thresholds from the edge magnitudes of both images at the same sample of pixels."""
        both = np.isfinite(reference + sensed)
        reference = reference[both].astype(float)
        sensed = sensed[both].astype(float)
        with warnings.catch_warnings(action="ignore"):
            alpha = float(np.nan_to_num(reference.std() / sensed.std(), nan=1, posinf=1))
        strength = np.minimum(abs(reference), alpha * abs(sensed))
        difference = abs(reference - alpha * sensed)
        return cls(alpha, mixture_threshold(strength), mixture_threshold(difference))

    def noise(self, reference: Array, sensed: Array) -> Array:
        """Return where both have strong edges that differ. The paper prints the difference without absolute value."""
        sensed = sensed * np.float32(self.alpha)
        return (np.minimum(abs(reference), abs(sensed)) >= self.t1) & (abs(reference - sensed) >= self.t2)
