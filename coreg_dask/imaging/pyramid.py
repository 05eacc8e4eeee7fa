"""Block means. Blocks are anchored at the array's corner, so levels share that corner exactly."""

from __future__ import annotations

import numpy as np

from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.jit import compiled


def block_mean(pixels: Array, factor: int, *, least_share: float = 0.5) -> Array:
    """Mean of the valid pixels of each block of a (band, row, col) array.

    NaN where fewer than `least_share` of a block are valid; partial blocks count as padded with NaN.
    """
    bands, height, width = pixels.shape
    if height % factor or width % factor:
        pixels = np.pad(pixels, ((0, 0), (0, -height % factor), (0, -width % factor)), constant_values=np.nan)
    means = np.empty((bands, pixels.shape[1] // factor, pixels.shape[2] // factor), pixels.dtype)
    for band, mean in zip(np.ascontiguousarray(pixels), means, strict=True):
        _block_mean(band, factor, max(least_share * factor**2, 1.0), mean)
    return means


@compiled
def _block_mean(pixels: Array, factor: int, least: float, means: Array) -> None:
    width = pixels.shape[1]
    totals, counts = np.empty(width, pixels.dtype), np.empty(width, pixels.dtype)
    zero, one = pixels.dtype.type(0), pixels.dtype.type(1)
    for row in range(means.shape[0]):
        totals[:] = 0
        counts[:] = 0
        for line in range(row * factor, (row + 1) * factor):
            values = pixels[line]
            for col in range(width):
                valid = values[col] == values[col]
                totals[col] += values[col] if valid else zero
                counts[col] += one if valid else zero
        out = means[row]
        if factor == 2:  # every overview level; a fixed stride vectorises
            for col in range(out.size):
                count = counts[2 * col] + counts[2 * col + 1]
                out[col] = (totals[2 * col] + totals[2 * col + 1]) / count if count >= least else np.nan
            continue
        for col in range(out.size):
            total = count = zero
            for i in range(factor):
                total += totals[np.uintp(col * factor + i)]
                count += counts[np.uintp(col * factor + i)]
            out[col] = total / count if count >= least else np.nan
