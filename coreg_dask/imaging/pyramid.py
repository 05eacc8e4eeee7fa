"""Block means. Blocks are anchored at the array's corner, so levels share that corner exactly."""

from dataclasses import dataclass

import cv2
import numpy as np
from affine import Affine

from coreg_dask.geometry import Array, Grid, Shape, Window, compiled
from coreg_dask.imaging.raster import RasterView, blank

KERNEL = np.array([1, 4, 6, 4, 1], np.float32) / 16
_PIECE = 1024  # it reads twice that side, which is a default tile


def block_mean(pixels: Array, factor: int, *, least_share: float = 0.5) -> Array:
    """Return the mean of the valid pixels of each block of a (band, row, col) array.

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
def _mend(rows: Array, least: float, means: Array) -> None:
    """Recompute, from valid pixels only, the means in a row of blocks that nodata has made NaN."""
    factor, width = rows.shape
    totals = np.zeros(width, rows.dtype)
    counts = np.zeros(width, rows.dtype)
    zero = rows.dtype.type(0)
    one = rows.dtype.type(1)
    for line in range(factor):
        values = rows[line]
        for col in range(width):
            valid = values[col] == values[col]
            totals[col] += values[col] if valid else zero
            counts[col] += one if valid else zero
    for col in range(means.size):
        if means[col] != means[col]:
            total = count = zero
            for i in range(factor):
                total += totals[np.uintp(col * factor + i)]
                count += counts[np.uintp(col * factor + i)]
            means[col] = total / count if count >= least else np.nan


@compiled
def _add_pairs(values: Array, sums: Array, count: int) -> None:
    for col in range(count):
        sums[col] = values[2 * col] + values[2 * col + 1]


@compiled
def _block_mean(pixels: Array, factor: int, least: float, means: Array) -> None:
    """Average each block as if all its pixels were valid, then redo those in which some are not."""
    width = pixels.shape[1]
    cols = means.shape[1]
    totals = np.empty(width, pixels.dtype)
    halves = np.empty(width, pixels.dtype)
    area = pixels.dtype.type(factor**2)
    for row in range(means.shape[0]):
        totals[:] = 0
        for line in range(row * factor, (row + 1) * factor):
            values = pixels[line]
            for col in range(width):
                totals[col] += values[col]
        left = factor
        out = means[row]
        has_gaps = False
        while left % 2 == 0:  # a fixed stride vectorises
            left //= 2
            _add_pairs(totals, halves, cols * left)
            totals, halves = halves, totals
        for col in range(cols if left > 1 else 0):
            totals[col] = totals[col * left : (col + 1) * left].sum()
        for col in range(cols):
            out[col] = totals[col] / area
            has_gaps |= totals[col] != totals[col]
        if has_gaps:
            _mend(pixels[row * factor : (row + 1) * factor], least, out)


def halved(pixels: Array, window: Window, shape: Shape, cell: int) -> Array:
    """Return the next overview of a `window` of an image of `shape`: means of valid pixels, over the same extent.

    Along an odd side, each new pixel is a little under two old ones wide, and so takes in a part of a third. That part
    is left out at every multiple of `cell`, so that windows which start there need no halo.
    """
    if not (shape[0] % 2 or shape[1] % 2):
        return block_mean(pixels, 2, least_share=0)
    sides = zip(window.slices, shape, strict=True)
    down, across = (_overlaps(part, size, cell).astype(pixels.dtype) for part, size in sides)
    means = np.empty((len(pixels), len(down), len(across)), pixels.dtype)
    for band, mean in zip(np.ascontiguousarray(pixels), means, strict=True):
        _weighted_mean(band, down, across.T.copy(), mean)
    return means


def _overlaps(part: slice, size: int, cell: int) -> Array:
    """Return how much of the old pixels 2j − 1, 2j and 2j + 1 each new pixel j covers."""
    new = np.arange(part.start // 2, -(-part.stop // 2))[:, None]
    width = size / -(-size // 2)
    old = 2 * new + [-1, 0, 1]
    covered = np.clip(np.minimum(old + 1, (new + 1) * width) - np.maximum(old, new * width), 0, 1)
    covered[2 * new[:, 0] % cell == 0, 0] = 0
    return np.where(old < size, covered, 0)


@compiled
def _weighted_mean(pixels: Array, down: Array, across: Array, means: Array) -> None:
    """Average the valid pixels under separable weights, down the columns first. `across` is (tap, col)."""
    width = pixels.shape[1]
    zero = pixels.dtype.type(0)
    cols = means.shape[1]
    padded_totals = np.zeros(width + 3, pixels.dtype)  # with an empty column on either side
    padded_weights = np.zeros(width + 3, pixels.dtype)
    totals = padded_totals[1:]
    weights = padded_weights[1:]
    left = across[0]
    middle = across[1]
    right = across[2]
    for row in range(means.shape[0]):
        above = pixels[max(2 * row - 1, 0)]
        own = pixels[2 * row]
        below = pixels[min(2 * row + 1, len(pixels) - 1)]
        first = down[row, 0]
        second = down[row, 1]
        third = down[row, 2]
        out = means[row]
        for col in range(width):
            a = above[col]
            b = own[col]
            c = below[col]
            totals[col] = first * (a if a == a else zero) + second * (b if b == b else zero)
            totals[col] += third * (c if c == c else zero)
            weights[col] = (first if a == a else zero) + (second if b == b else zero) + (third if c == c else zero)
        for col in range(cols):
            total = left[col] * padded_totals[2 * col] + middle[col] * padded_totals[2 * col + 1]
            weight = left[col] * padded_weights[2 * col] + middle[col] * padded_weights[2 * col + 1]
            total += right[col] * padded_totals[2 * col + 2]
            out[col] = total / (weight + right[col] * padded_weights[2 * col + 2])  # NaN if none is valid


@dataclass(frozen=True)
class Halved(RasterView):
    """The next Gaussian pyramid level of a one-band raster; NaN wherever the kernel touches nodata."""

    @property
    def grid(self) -> Grid:
        halved = self.source.grid.coarser(2)
        return Grid(halved.shape, halved.transform @ Affine.translation(-0.25, -0.25), halved.crs)

    def read(self, window: Window) -> Array:
        pixels = blank(self.bands, window)
        for piece in window.tiles(_PIECE):
            blurred = cv2.sepFilter2D(self.source.read(piece.finer(2).grown(2))[0], -1, KERNEL, KERNEL)
            pixels[0, *piece.slices_in(window)] = blurred[2:-2:2, 2:-2:2]
        return pixels
