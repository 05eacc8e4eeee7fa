"""Cross-correlation, and what is asked of its surfaces."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from operator import iadd
from typing import Any

import cv2
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from coreg_dask.geometry import Array, Shape, compiled
from coreg_dask.geometry.vectors import Vectors

_LANES = 16  # shifts in a vector
_CHAINS = 4  # sums that need not wait for each other
_VECTORS_A_PIXEL = 16  # products take about as long as the Fourier transforms


def spectra(channels: Iterable[Array], shape: Shape) -> list[Array]:
    """Return the Fourier transform of each (row, col) channel, padded with zeros to at least `shape`."""
    padded = np.zeros([cv2.getOptimalDFTSize(size) for size in shape], np.float32)
    result = []
    for channel in channels:
        padded[: channel.shape[0], : channel.shape[1]] = channel
        result.append(cv2.dft(padded, nonzeroRows=channel.shape[0]))
    return result


def correlate_spectra(template: list[Array], area: list[Array], shifts: Shape) -> Array:
    """Return Σ template(x) · area(x + shift) over channels, for shifts from zero up to `shifts`."""
    product = reduce(iadd, (cv2.mulSpectrums(a, t, 0, conjB=True) for t, a in zip(template, area, strict=True)))
    surface = cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE, nonzeroRows=shifts[0])
    return surface[: shifts[0], : shifts[1]].copy()


@intrinsic
def _add_listed(_: Any, area: Any, start: Any, offsets: Any, weights: Any, count: Any, out: Any) -> Any:
    """To a row of `_LANES` shifts, add each weight times the `area` from its offset on. The sums stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = Vectors(context, builder)
        pixels, places, gains, target = (code.data(signature.args[n], values[n]) for n in (0, 2, 3, 5))
        totals = [code.variable(code.constant(0, _LANES)) for _ in range(_CHAINS)]
        step = values[4].type(_CHAINS)
        with cgutils.for_range_slice(builder, step.type(0), values[4], step) as (first, _):
            for n, total in enumerate(totals):
                offset, weight = (builder.load(code.at(code.at(listed, first), n)) for listed in (places, gains))
                moved = code.load(code.at(code.at(pixels, values[1]), offset), _LANES)
                code.add_product(total, moved, code.of([weight] * _LANES))
        code.store(code.plus(code.load(target, _LANES), *map(builder.load, totals)), target)
        return context.get_dummy_value()

    return types.none(area, start, offsets, weights, count, out), generate


@compiled
def _add_shifted(template: Array, area: Array, width: int, surface: Array) -> None:
    """Add the correlation of a sparse (row, col) template, such as a line drawing, with the flattened `area`."""
    room = template.shape[1] + _CHAINS
    offsets = np.zeros(room, np.int64)
    weights = np.empty(room, np.float32)
    for row in range(len(template)):
        count = 0
        for col in range(template.shape[1]):
            offsets[count] = col
            weights[count] = template[row, col]
            count += template[row, col] != 0
        weights[count : count + _CHAINS] = 0
        for down in range(len(surface)):
            for vector in range(surface.shape[1]):
                start = (row + down) * width + vector * _LANES
                _add_listed(area, start, offsets, weights, count, surface[down, vector])  # type: ignore[call-arg]


def correlate(template: Array, area: Array) -> Array:
    """Return the cross-correlation at every shift that keeps the (channel, row, col) template inside the area."""
    shape = area.shape[1], area.shape[2]
    shifts = shape[0] - template.shape[1] + 1, shape[1] - template.shape[2] + 1
    vectors = -(-shifts[1] // _LANES)
    if shifts[0] * vectors * np.count_nonzero(template[0, ::4]) * 4 > _VECTORS_A_PIXEL * area[0].size:
        return correlate_spectra(spectra(template, shape), spectra(area, shape), shifts)
    surface = np.zeros((shifts[0], vectors, _LANES), np.float32)
    flat = np.zeros(area[0].size + _LANES, np.float32)
    for own, other in zip(template, area, strict=True):
        flat[:-_LANES].reshape(shape)[:] = other  # the last vector reaches beyond it
        _add_shifted(np.ascontiguousarray(own, np.float32), flat, shape[1], surface)
    return surface.reshape(shifts[0], -1)[:, : shifts[1]].copy()


def window_sums(values: Array, window: Shape) -> Array:
    """Return the sum under a window at every shift that keeps it inside the 2D array."""
    table = cv2.integral(values, sdepth=cv2.CV_64F)
    height, width = window
    return table[height:, width:] - table[:-height, width:] - table[height:, :-width] + table[:-height, :-width]


def standardised(surface: Array, sigma: float = 6.0) -> Array:
    """Return a surface without its broad trend, in units of its own robust standard deviation."""
    surface = surface.astype(np.float32)
    detail = surface - cv2.GaussianBlur(surface, (0, 0), sigma)
    return detail / (1.4826 * np.median(np.abs(detail)) + 0.1 * detail.std() + 1e-12)


def local_maxima(surface: Array, distance: int) -> Array:
    """Return the (2, n) indexes of the points with none higher within `distance`, the highest first."""
    found = np.array(np.nonzero(surface >= cv2.dilate(surface, np.ones((2 * distance + 1,) * 2, np.uint8))))
    return found[:, np.argsort(-surface[*found], kind="stable")]


def best_rival(surface: Array, peak: Array, distance: int) -> float:
    """Return the highest local maximum further than `distance` from the peak."""
    found = local_maxima(surface, 1)
    return float(surface[*found[:, np.abs(found.T - peak).max(axis=1) > distance]].max(initial=0))
