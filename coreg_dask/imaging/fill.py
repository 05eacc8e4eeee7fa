"""Fill that a raster does not declare: patches of one value whose edge has no blur.

Saturated roofs, cloud and the dark between lights are constant too, but the optics blur their edges, so the image
approaches their value. Beside fill, it carries on as if nothing were there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.bands import Fill
from coreg_dask.imaging.raster import Raster, RasterView
from coreg_dask.imaging.samples import REACH, RUN, corner_runs, repeats_of, windows_of

_BLOCK = 256  # patches are judged in fixed blocks, so that the answer is the same in any tile
_HALO = 32
_CANDIDATES = 3  # fill, saturation and black
_LEAST_FLAT = 0.1  # of the pixels of a value; an image has fewer in flat squares by chance
_SEARCHED_EDGES = 4  # one from each corner
_LEAST_EDGE = 48  # pixels along which a value must be seen to end sharply, before it is fill anywhere
_SPECK = 16  # pixels; an image has such patches by chance
# Blur as a share of the step; on real images, fill has 0.02 at most, and saturation 0.26 at least
_SHARP = 0.08
_BLURRED = 0.16
_LEAST_CONTRAST = 1.3  # the step over the image's own next one; clipped noise has 1.2
_CLEAR_CONTRAST = 5.0
_LEAST_CUT = 0.1  # of an edge; chance gives a blurred one a third of that
_MOST_STRAY = 0.3  # of an edge; lights are too small, and a drawing too flat, for an image to carry on there
_LEAST_STEP = 0.25  # of the image's spread; compression flattens water into patches that differ by less
_SUBSAMPLE = 5000  # pixels, which give that spread
_NEAR = 0.1  # of the image's range; it may then reach the value where it was not sampled


@dataclass(frozen=True, eq=False)
class Patches:
    """The connected patches of one value, each with sums along its edge. Patch 0 is the rest of the image."""

    labels: Array
    area: Array
    length: Array  # of the edge where the image carries on beyond it
    stray: Array  # of the edge where it does not
    cut: Array  # of the edge where the step dwarfs the image's next two
    step: Array  # from the value to the first pixel beyond
    further: Array  # from the value to the second or the third
    texture: Array  # from the first pixel to the second

    @classmethod
    def of(cls, pixels: Array, value: float, stride: int = 1) -> Patches:
        """Find the patches of `value` in a 2D array whose pixels are repeated `stride` times."""
        count, labels, stats, _ = cv2.connectedComponentsWithStats((pixels == value).view(np.uint8), connectivity=4)
        reach = 1 + 2 * stride
        wide = np.pad(pixels.astype(float) - value, reach, constant_values=np.nan)
        places = np.flatnonzero(wide == 0)
        owners = labels[labels > 0]
        flat = wide.ravel()
        sums = np.zeros((7, count))
        for way in (1, -1, wide.shape[1], -wide.shape[1]):
            is_edge = np.abs(flat[places + way]) > 0
            first, second, third = (flat[places[is_edge] + way * depth] for depth in (1, 1 + stride, reach))
            is_seen = np.isfinite(second + third)
            goes_on = is_seen & (second != 0) & (third != 0)
            is_stray = is_seen & ~(goes_on & ((first != second) | (second != third)))
            is_cut = goes_on & (np.abs(first) >= _CLEAR_CONTRAST * np.maximum(abs(first - second), abs(first - third)))
            terms = [np.where(goes_on, np.abs(term), 0) for term in (first, second, third, first - second)]
            sums += [np.bincount(owners[is_edge], term, count) for term in (goes_on, is_stray, is_cut, *terms)]
        length, stray, cut, step, second, third, texture = sums
        area = stats[:, cv2.CC_STAT_AREA] / stride**2
        return cls(labels, area, length, stray, cut, step, np.maximum(second, third), texture)

    def _blur_is_under(self, share: float) -> Array:
        return self.step > (1 - share) * self.further

    def are_fill(self, least_step: float, *, with_specks: bool) -> bool:
        """Whether the value is used as fill: most of its edge is sharp, or all that of one patch beyond chance."""
        is_sharp = self._blur_is_under(_SHARP) & (self.step >= least_step * self.length)
        is_sharp &= self.step >= _LEAST_CONTRAST * self.texture
        is_large = is_sharp & (self.area >= _SPECK) & (self.stray <= _MOST_STRAY * self.length)
        if (is_large & (self.length >= _LEAST_EDGE) & (self.step >= _CLEAR_CONTRAST * self.texture)).any():
            return True
        chosen = is_sharp if with_specks and self.stray.sum() <= self.length.sum() else is_large
        return bool(self.length[chosen].sum() >= _LEAST_EDGE and 2 * self.step[chosen].sum() > self.step.sum())

    @property
    def fill(self) -> Array:
        """Which patches are fill, if their value is known to be used for that."""
        shows_no_edge = self.length < np.sqrt(self.area) / 4
        is_masked_speck = self._blur_is_under(_SHARP) & (self.step >= _CLEAR_CONTRAST * self.texture)
        # Where fill touches a saturated roof, they are one patch.
        is_partly_cut = (self.cut >= _LEAST_CUT * self.length) & (self.area >= _HALO * _BLOCK / 2)
        is_fill = self._blur_is_under(_BLURRED) | shows_no_edge | is_partly_cut
        is_fill = np.where(self.area < _SPECK, is_masked_speck, is_fill)
        is_fill[0] = False
        return is_fill


def _as_one_image(samples: Array) -> Array:
    """Return (window, row, col) samples one below the other, with nodata between them."""
    return np.pad(samples, ((0, 0), (0, 2), (0, 0)), constant_values=np.nan).reshape(-1, samples.shape[2])


def _edge_between(image: Raster, start: Array, end: Array, values: Array) -> Window:
    """Return a window on a constant area's edge, by bisection from where a band has its value to where none has."""
    while np.abs(end - start).max() > REACH:
        middle = (start + end) / 2
        if (image.read(Window.square(middle, 1)) == values[:, None, None]).all(axis=(1, 2)).any():
            start = middle
        else:
            end = middle
    return Window.square((start + end) / 2, REACH)


def with_edges(image: Raster, samples: Array, corners: Array) -> Array:
    """Add windows on the edges of constant areas, which the spread `samples` of a large image seldom hit.

    `corners` are the (band, corner, col) pixels of its `corner_runs`.
    """
    centres = np.array([window.centre for window in windows_of(image)])
    middles = samples[:, :, REACH, REACH - RUN // 2 : REACH + RUN // 2]
    runs = np.concatenate([corners, middles], axis=1)
    values = np.where(np.ptp(runs, axis=2) == 0, runs[:, :, 0], np.nan)
    values[np.isfinite(values).all(axis=1)] = np.nan  # such a band, as one of flags, leads to no edge
    places = np.vstack([[run.centre for run in corner_runs(image.grid.shape)], centres])
    is_constant = np.isfinite(values).any(axis=0)
    is_varied = ~is_constant & np.isfinite(runs).all(axis=2).any(axis=0)
    if not (is_constant.any() and is_varied.any()):
        return samples
    windows = []
    for start in np.flatnonzero(is_constant)[:_SEARCHED_EDGES]:
        ends = places[is_varied]
        nearest = ends[np.hypot(*(ends - places[start]).T).argmin()]
        windows.append(_edge_between(image, places[start], nearest, values[:, start]))
    return np.concatenate([samples, np.stack(list(map(image.read, windows)), axis=1)], axis=1)


def _flat_values(samples: Array, stride: int) -> Array:
    """Return the commonest values of squares of four equal pixels."""
    corner = samples[:, :-stride, :-stride]
    is_flat = corner == samples[:, stride:, stride:]
    is_flat &= corner == samples[:, stride:, :-stride]
    is_flat &= corner == samples[:, :-stride, stride:]
    values, counts = np.unique(corner[is_flat], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_CANDIDATES]
    least = [max(_SPECK, _LEAST_FLAT * np.count_nonzero(samples == value)) for value in values[order]]
    return values[order][counts[order] >= least]


def _lone_values(samples: Array) -> list[float]:
    """Return the least and the greatest value, if many pixels have it and none comes near: blur would leave no gap."""
    known = samples[np.isfinite(samples)]
    ends = (float(known.min()), float(known.max())) if known.size else ()
    return [end for end in ends if np.count_nonzero(known == end) >= _LEAST_EDGE and not _comes_near(known, end)]


def fill_value(samples: Array, stride: int = 1, least_step: float | None = None) -> float | None:
    """Return the value of the fill in one band's (window, row, col) samples, if they have any.

    It differs from the image beside it by `least_step`, or by default by a part of the image's spread.
    """
    lone = _lone_values(samples)
    for value in dict.fromkeys([*lone, *_flat_values(samples, stride).tolist()]):
        rest = samples[np.isfinite(samples) & (samples != value)]
        if not rest.size:
            return None
        spread = np.ptp(np.quantile(rest[:: 1 + rest.size // _SUBSAMPLE], [0.16, 0.84])) / 2
        patches = Patches.of(_as_one_image(samples), value, stride)
        if patches.are_fill(least_step or _LEAST_STEP * spread, with_specks=value in lone):
            return float(value)
    return None


def _comes_near(samples: Array, value: float) -> bool:
    rest = samples[np.isfinite(samples) & (samples != value)]
    if not rest.size:
        return False
    margin = _NEAR * np.ptp(rest)
    return bool(rest.min() - margin <= value <= rest.max() + margin)


def _first_fill(samples: Array, flags: Sequence[int]) -> Fill | None:
    images = [index for index in range(len(samples)) if index not in flags]
    stride = int(np.ceil(min((max(repeats_of(samples[index])) for index in images), default=1) - 0.1))
    found = ((index, fill_value(samples[index], stride)) for index in images)
    index, value = next(((index, value) for index, value in found if value is not None), (0, None))
    if value is None:
        return None
    # Each band has what it mostly holds there. A colour such as magenta differs from band to band.
    is_fill = samples[index] == value
    values = [np.nan] * len(samples)
    for band in images:
        there, counts = np.unique(samples[band][is_fill], return_counts=True)
        values[band] = float(there[counts.argmax()]) if 2 * counts.max() > counts.sum() else np.nan
    is_also_data = any(_comes_near(samples[band], values[band]) for band in images)
    return Fill(tuple(values), is_also_data, stride)


def fills_of(samples: Array, flags: Sequence[int] = ()) -> tuple[Fill, ...]:
    """Return the fills of (band, window, row, col) samples. Bands of `flags` are all patches, so they show none."""
    if (first := _first_fill(samples, flags)) is None:
        return ()
    rest = np.where(samples == np.array(first.values, samples.dtype)[:, None, None, None], np.nan, samples)
    second = _first_fill(rest, flags)  # such as one for clouds within another for the border
    return (first, second) if second else (first,)


def needed_for(fills: Sequence[Fill], window: Window) -> Window:
    """Return the pixels that tell which of a window's are fill."""
    return window.coarser(_BLOCK).finer(_BLOCK).grown(_HALO) if any(fill.is_also_data for fill in fills) else window


def _in_sharp_patches(pixels: Array, fill: Fill) -> Array:
    is_fill = np.zeros(pixels.shape[1:], bool)
    for band, value in zip(pixels, fill.values, strict=True):
        if ((band == value) & ~is_fill).any():
            patches = Patches.of(band, value, fill.stride)
            is_fill |= patches.fill[patches.labels]
    return is_fill


def _where_filled(read: Callable[[Window], Array], fill: Fill, window: Window, pixels: Array) -> Array:
    is_fill = pixels == np.array(fill.values, pixels.dtype)[:, None, None]
    if fill.is_also_data and is_fill.any():
        blocks = window.coarser(_BLOCK).finer(_BLOCK).tiles(_BLOCK)
        blocks = [block for block in blocks if is_fill[:, *(block & window).slices_in(window)].any()]
        whole = Window.bounding(blocks).grown(_HALO)
        around = read(whole)
        for block in blocks:
            wide = block.grown(_HALO)
            part = block & window
            is_sharp = _in_sharp_patches(around[:, *wide.slices_in(whole)], fill)
            is_fill[:, *part.slices_in(window)] &= is_sharp[part.slices_in(wide)]
    return is_fill


def without_fill(read: Callable[[Window], Array], fills: Sequence[Fill], window: Window) -> Array:
    """Return what `read` gives for the window, with NaN for the fills."""
    pixels = read(window)
    for fill in fills:
        pixels[_where_filled(read, fill, window, pixels)] = np.nan
    return pixels


@dataclass(frozen=True)
class WithoutFill(RasterView):
    """A raster with its undeclared `fills` turned into nodata."""

    fills: tuple[Fill, ...]

    def read(self, window: Window) -> Array:
        return without_fill(self.source.read, self.fills, window)
