"""Try every turn between two images, at many scales, on tiny overviews."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft, ndimage

from coreg_dask.geometry import Array, Linear
from coreg_dask.matching.coarse import about, similarity, warp_overview
from coreg_dask.matching.whole_images import detailed_features

_LEAST_OVERLAP = 0.4  # of the largest
_AT_ONCE = 10  # turns, whose transforms stay in the cache


@dataclass(frozen=True)
class Sweep:
    """So many `turns` at each of some scales, with the reference reduced to a square of this `side`."""

    side: int
    turns: int
    log_scales: tuple[float, ...]

    @property
    def canvas(self) -> int:
        """The side of the square on which shifts wrap around."""
        return self.side * 7 // 4


# Steps move the rim by about two pixels. Images of one pixel size can afford the detail that fine texture needs.
SWEEPS = Sweep(128, 180, (0.0,)), Sweep(64, 90, tuple(np.linspace(-1, 1, 23) * np.log(2.1)))


def _overview(pixels: Array, reduction: float) -> tuple[Array, Linear]:
    """Return the part of an image that has data, reduced by any factor, and the way back to its own positions."""
    left, top, width, height = cv2.boundingRect(np.isfinite(pixels).view(np.uint8))
    pixels = pixels[top : top + max(height, 1), left : left + max(width, 1)]
    is_valid = np.isfinite(pixels)
    size = np.maximum(np.rint(np.array(pixels.shape) / reduction), 1).astype(int)
    total, share = (
        cv2.resize(layer.astype(np.float32), size[::-1], interpolation=cv2.INTER_AREA)
        for layer in (np.where(is_valid, pixels, 0), is_valid)
    )
    small = np.where(share > 0.9, total / np.maximum(share, 0.9), np.float32(np.nan))
    return small, Linear.shift(top, left) @ Linear(np.diag(pixels.shape / size), (pixels.shape / size - 1) / 2)


def _on_the_canvas(small: Array, angle: float, canvas: int) -> tuple[Array, Linear]:
    """Return the spectra of a turned image's squared features and validity, and the way from the canvas to it."""
    middle = np.full(2, (canvas - 1) / 2)
    to_small = Linear.shift(*(np.array(small.shape) - 1) / 2 - middle) @ about(middle, similarity(angle, 0))
    features, valid = detailed_features(warp_overview(small, to_small, (canvas, canvas)))
    return fft.fft2(np.stack([features[2] + 1j * features[3], valid[0]]).astype(np.complex64)), to_small


def _best_shifts(products: Array) -> tuple[Array, Array]:
    """Return the best score and its flat index, from the (turn, 2, row, col) products of two images' spectra."""
    sums, overlaps = fft.ifft2(products, overwrite_x=True).real.swapaxes(0, 1).reshape(2, len(products), -1)
    is_wide = overlaps > _LEAST_OVERLAP * overlaps.max(axis=1, keepdims=True)
    surfaces = is_wide * sums / np.sqrt(np.maximum(overlaps, 1))
    return surfaces.max(axis=1), surfaces.argmax(axis=1)


def likely_turns(reference: Array, sensed: Array, sweep: Sweep, count: int) -> list[Linear]:
    """Return the similarities from reference to sensed positions that score best, each better than its neighbours."""
    canvas = sweep.canvas
    reduction = max(np.sqrt(reference.size) / sweep.side, 1)
    small, to_reference = _overview(reference, reduction)
    others = [_overview(sensed, reduction * np.exp(log_scale)) for log_scale in sweep.log_scales]
    theirs, to_others = zip(*(_on_the_canvas(other, 0.0, canvas) for other, _ in others), strict=True)
    scores, places = np.empty((2, len(others), sweep.turns))
    to_small: list[Linear] = []
    for turns in np.arange(sweep.turns).reshape(-1, _AT_ONCE):
        ours, ways = zip(*(_on_the_canvas(small, 2 * np.pi * n / sweep.turns, canvas) for n in turns), strict=True)
        to_small += ways
        conjugates = np.conj(ours)
        for scale, spectrum in enumerate(theirs):
            scores[scale, turns], places[scale, turns] = _best_shifts(conjugates * spectrum)
    is_peak = scores >= ndimage.maximum_filter(scores, 3, mode=("nearest", "wrap"))
    found = []
    for scale, turn in np.argwhere(is_peak)[np.argsort(-scores[is_peak], kind="stable")[:count]]:
        shift = (np.array(divmod(places[scale, turn], canvas)) + canvas // 2) % canvas - canvas // 2
        to_sensed = others[scale][1] @ to_others[scale]
        found.append(to_sensed @ Linear.shift(*shift) @ (to_reference @ to_small[turn]).inverse())
    return found
