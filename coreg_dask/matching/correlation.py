"""Cross-correlation, and what is asked of its surfaces."""

from __future__ import annotations

import cv2
import numpy as np

from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.jit import compiled

_FEW_SHIFTS = 7  # along a side; with more, the Fourier transform is quicker


def spectra(channels: Array, shape: Shape) -> list[Array]:
    """Of each (row, col) channel, padded with zeros to at least `shape`."""
    padded, result = np.zeros([cv2.getOptimalDFTSize(size) for size in shape], np.float32), []
    for channel in channels:
        padded[: channel.shape[0], : channel.shape[1]] = channel
        result.append(cv2.dft(padded, nonzeroRows=channel.shape[0]))
    return result


def correlate_spectra(template: list[Array], area: list[Array], shifts: Shape) -> Array:
    """Σ template(x) · area(x + shift) over channels, for shifts from zero up to `shifts`."""
    product = sum(cv2.mulSpectrums(a, t, 0, conjB=True) for t, a in zip(template, area, strict=True))
    surface = cv2.idft(np.asarray(product), flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE, nonzeroRows=shifts[0])
    return surface[: shifts[0], : shifts[1]].copy()


@compiled
def _add_shifted(template: Array, area: Array, surface: Array) -> None:
    """Quick where most of the template is zero, as in a drawing of lines."""
    flat, (_, height, width) = area.ravel(), area.shape
    for channel in range(template.shape[0]):
        for row in range(template.shape[1]):
            for col in np.flatnonzero(template[channel, row]):
                value, corner = template[channel, row, col], (channel * height + row) * width + col
                for down in range(surface.shape[0]):
                    for across in range(surface.shape[1]):
                        surface[down, across] += value * flat[np.uintp(corner + down * width + across)]


def correlate(template: Array, area: Array) -> Array:
    """For every shift that keeps the (channel, row, col) template inside the area."""
    shape = area.shape[1], area.shape[2]
    shifts = shape[0] - template.shape[1] + 1, shape[1] - template.shape[2] + 1
    if max(shifts) <= _FEW_SHIFTS:
        surface = np.zeros(shifts, np.float32)
        _add_shifted(np.ascontiguousarray(template, np.float32), np.ascontiguousarray(area, np.float32), surface)
        return surface
    return correlate_spectra(spectra(template, shape), spectra(area, shape), shifts)


def window_sums(values: Array, window: Shape) -> Array:
    """The sum under a window at every shift that keeps it inside the 2D array."""
    table, (height, width) = cv2.integral(values, sdepth=cv2.CV_64F), window
    return table[height:, width:] - table[:-height, width:] - table[height:, :-width] + table[:-height, :-width]


def standardised(surface: Array, sigma: float = 6.0) -> Array:
    """Without its broad trend, and in units of its own robust scatter."""
    surface = surface.astype(np.float32)
    detail = surface - cv2.GaussianBlur(surface, (0, 0), sigma)
    return detail / (1.4826 * np.median(np.abs(detail)) + 0.1 * detail.std() + 1e-12)


def local_maxima(surface: Array, distance: int) -> Array:
    """(2, n) indexes of the points with none higher within `distance`, the highest first."""
    found = np.array(np.nonzero(surface >= cv2.dilate(surface, np.ones((2 * distance + 1,) * 2, np.uint8))))
    return found[:, np.argsort(-surface[*found], kind="stable")]


def best_rival(surface: Array, peak: Array, distance: int) -> float:
    """The highest local maximum further than `distance` from the peak."""
    found = local_maxima(surface, 1)
    return float(surface[*found[:, np.abs(found.T - peak).max(axis=1) > distance]].max(initial=0))
