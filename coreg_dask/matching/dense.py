"""One tie point per cell, from the correlation of gradient directions.

A cell's 3 × 3 neighbourhood finds the peak and tests it. The cell's own pixels then give the
sub-pixel position and its precision, so that neighbouring points have independent errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import Array, Status, compiled, tensors
from coreg_dask.imaging.orientation import HALO, orientation_pair
from coreg_dask.matching import peaks
from coreg_dask.matching.cells import add_null_sums, fill_cell_sums, fill_self_sums, run_sums, shifts_of

_LEAST_VALID_SHARE = 0.15  # of a cell; low, so that the strips between gaps still count
_BACK_MATCH_PX = 1.0  # both directions find the same peak to well within a pixel, if there is one
_SIGNED_GAIN = 1.5  # where contrast keeps its sign, that surface is the sharper and so counts more
_SAMPLE_PIXELS = 4  # about this many pixels of a sharp image hold one independent sample
_TINY = 1e-9  # only keeps a blank cell from dividing by zero


def margin(radius: int) -> int:
    """Return the pixels needed around the cells for a search of this radius."""
    return HALO + 2 * radius


@dataclass(frozen=True, eq=False)
class CellSums:
    """Correlation sums of cells (the last two axes). A first axis of two is for signed, then squared features."""

    forward: Array  # (2, shift, shift, ...) reference cells over the sensed image
    back: Array  # the same for sensed cells over the reference
    energy: Array  # (2, ...) the peak that a perfect match would have
    sharpness: Array  # (2, 3, ...) and its curvature
    null_samples: Array  # (2, sample, ...) draws from the null distribution
    pixels: Array  # valid in both images

    def arrays(self) -> tuple[Array, ...]:
        return self.forward, self.back, self.energy, self.sharpness, self.null_samples, self.pixels


@dataclass(frozen=True, eq=False)
class CellMatches:
    """The match of each cell (the last two axes). Offsets are in the pixels of the matched level."""

    offset: Array  # (2, ...)
    precision: Array  # (3, ...) inverse covariance, up to a common factor
    score: Array  # height of the peak, in standard deviations of the null distribution
    null_variance: Array  # the variance of the null samples' scores; about one on most ground
    status: Array

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> CellMatches:
        zeros = [np.zeros((*lead, *shape), np.float32) for lead in ((2,), (3,), (), ())]
        offset, precision, score, null_variance = zeros
        return cls(offset, precision, score, null_variance, np.full(shape, Status.MASKED, np.uint8))

    def arrays(self) -> tuple[Array, ...]:
        return self.offset, self.precision, self.score, self.null_variance, self.status


@compiled
def _count_valid(valid: Array, edge: int, cell: int, pixels: Array) -> None:
    columns = np.empty(pixels.shape[1] * cell, np.float32)
    for row in range(len(pixels)):
        columns[:] = 0
        for line in range(edge + row * cell, edge + (row + 1) * cell):
            own = valid[line, edge:]
            for col in range(columns.size):
                columns[col] += np.float32(own[col])
        run_sums(columns, 0, cell, pixels[row])


@compiled
def _sum_cells(one: Array, two: Array, edge: int, cell: int, downs: tuple[int, ...], out: tuple[Array, ...]) -> None:
    """Fill all the sums in one call, since a thread that returns from a kernel may have to wait for the GIL."""
    surfaces, null_samples, selves = out
    for kind in range(2):
        first = one[2 * kind : 2 * kind + 2]
        second = two[2 * kind : 2 * kind + 2]
        fill_cell_sums(first, second, edge, cell, downs, surfaces[kind])
        add_null_sums(first, second, edge, cell, len(downs) // 2, null_samples[kind])
        fill_self_sums(first, edge, cell, selves[0, kind])
        fill_self_sums(second, edge, cell, selves[1, kind])


def correlate_cells(first: Array, second: Array, powers: tuple[float, float], cell: int, radius: int) -> CellSums:
    """Return the correlation sums of two windows that hold whole cells and `margin(radius)` around them."""
    downs = shifts_of(radius)
    edge = margin(radius)
    cells = [(size - 2 * edge) // cell for size in first.shape]
    leading = (2, 2, len(downs), len(downs)), (2, 2), (2, 2, 4), ()
    surfaces, null_samples, selves, pixels = (np.zeros((*axes, *cells), np.float32) for axes in leading)
    one, two, valid = orientation_pair(first, second, powers)
    _sum_cells(one, two, edge, cell, downs, (surfaces, null_samples, selves))
    _count_valid(valid, edge, cell, pixels)
    energies = selves[:, :, :1]
    curvatures = selves[:, :, 1:]
    energy = np.sqrt(energies[0] * energies[1])
    relative = curvatures / (energies + _TINY)
    sharpness = (relative[0] + relative[1]) / 2 * energy
    return CellSums(surfaces[:, 0], surfaces[:, 1], energy[:, 0], sharpness, null_samples, pixels)


def _with_neighbours(values: Array) -> Array:
    padded = np.zeros((*values.shape[:-2], values.shape[-2] + 2, values.shape[-1] + 2), values.dtype)
    padded[..., 1:-1, 1:-1] = values
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def _feature_mix(surfaces: Array, energy: Array) -> Array:
    """Return the weights of the signed and the squared features. Signed ones count by how much better they match.

    Where edges keep their polarity they are less noisy, and where some reverse they bias the peak.
    """
    signed = surfaces[0].max(axis=(0, 1)) / (energy[0] + _TINY)
    squared = np.maximum(surfaces[1].max(axis=(0, 1)) - surfaces[1].mean(axis=(0, 1)), 0) / (energy[1] + _TINY)
    mix = np.stack([_SIGNED_GAIN * np.maximum(signed - squared, 0), squared + 1e-6])
    return mix / np.hypot(*mix)


def _mixed(values: Array, mix: Array) -> Array:
    return values[0] * mix[0] + values[1] * mix[1]


def _peak_height(surfaces: Array) -> Array:
    """Return the height of each peak above the mean of its surface's border."""
    border = np.concatenate([surfaces[0], surfaces[-1], surfaces[1:-1, 0], surfaces[1:-1, -1]]).mean(axis=0)
    return surfaces.max(axis=(0, 1)) - border


def _scatter(energy: Array, sharpness: Array, variance: Array) -> Array:
    """Return the standard deviation of the peak height between unrelated windows without long-range order."""
    blur = _SAMPLE_PIXELS * energy / (tensors.trace(sharpness) + _TINY)
    return np.sqrt(variance * blur + _TINY)


def _own_scatter(sums: CellSums, mix: Array) -> Array:
    variance = _mixed(sums.energy**2 / (sums.pixels + _TINY), mix**2)
    return _scatter(_mixed(sums.energy, mix), _mixed(sums.sharpness, mix), variance)


def _null_variance(sums: CellSums, mix: Array) -> Array:
    """Return the variance of the null samples' scores, halved since each is the difference of two correlations."""
    return np.square(_mixed(sums.null_samples, mix) / _own_scatter(sums, mix)).mean(axis=0) / 2


def _own_measurement(own: Array, wide: Array, share: Array, sharpness: Array, noise: Array) -> tuple[Array, ...]:
    """Return the neighbourhood's sub-pixel peak, one Newton step from it on the cell's own patch, and its precision."""
    start = peaks.parabola_offset(wide)
    measured = peaks.curvature(own)
    # One cell's curvature is noisy, so average it with the cell's share of its neighbourhood's.
    hessian = tensors.positive((measured + share * peaks.curvature(wide)) / 2)
    coherence = np.clip(tensors.trace(hessian) / (tensors.trace(sharpness) + _TINY), 0, 1)
    noise = tensors.positive(noise) * (1.02 - coherence**2)
    precision = tensors.sandwich(hessian, tensors.inverse(noise + tensors.isotropic(0.02 * tensors.trace(noise))))
    gradient = peaks.slope(own) - tensors.times(measured, start)
    step = tensors.times(tensors.inverse(hessian + tensors.isotropic(0.03 * tensors.trace(hessian))), gradient)
    return start, step, precision


def find_cell_peaks(sums: CellSums, cell: int) -> CellMatches:
    """Find and test each cell's peak. Border cells lack neighbours: give a ring of extra ones, and drop it after."""
    forward, back, energy = (_with_neighbours(v) for v in (sums.forward, sums.back, sums.energy))
    mix = _feature_mix((forward + back) / 2, energy)
    forward = _mixed(forward, mix)
    back = _mixed(back, mix)
    per_pixel = sums.energy / (sums.pixels + _TINY)
    # Both directions together are exactly symmetric, so an image against itself gives exactly zero.
    own = _mixed(sums.forward + sums.back, mix) / 2
    wide = (forward + back) / 2
    sharpness = _mixed(sums.sharpness, mix)
    wide_sharpness = _mixed(_with_neighbours(sums.sharpness), mix)
    peak = peaks.highest(wide)
    share = tensors.trace(sharpness) / (tensors.trace(wide_sharpness) + _TINY)
    noise = _SAMPLE_PIXELS * _mixed(sums.sharpness * per_pixel[:, None], mix**2)
    own_patch = peaks.around(own, peak)
    start, step, precision = _own_measurement(own_patch, peaks.around(wide, peak), share, sharpness, noise)
    variance = _mixed(_with_neighbours(sums.energy * per_pixel), mix**2)
    score = _peak_height(wide) / _scatter(_mixed(energy, mix), wide_sharpness, variance)
    reasons = {
        Status.MASKED: sums.pixels < _LEAST_VALID_SHARE * cell**2,
        Status.WEAK_PEAK: ~(tensors.trace(precision) > 0),
        Status.BORDER_PEAK: peaks.on_border(wide, peak),
        Status.BACK_MATCH: np.hypot(*(peaks.subpixel_peak(forward) - peaks.subpixel_peak(back))) > _BACK_MATCH_PX,
    }
    status = np.select(list(reasons.values()), list(reasons), Status.KEPT).astype(np.uint8)
    # Undo the parabola's pixel locking, for the neighbourhood's peak and the cell's step from it.
    gain = peaks.parabola_gain(wide, peak)
    centre, slope = peaks.without_pixel_locking(start, gain)
    offset = peak - len(wide) // 2 + centre + np.clip(step / slope, -1.5, 1.5)
    return CellMatches(offset, precision * gain**2, score, _null_variance(sums, mix), status)


def lone_cells(sums: CellSums, cell: int) -> CellMatches:
    """Match each cell by its own pixels alone, for things that move unlike their neighbours."""
    both = (sums.forward + sums.back) / 2
    mix = _feature_mix(both, sums.energy)
    surfaces = _mixed(both, mix)
    sharpness = _mixed(sums.sharpness, mix)
    score = _peak_height(surfaces) / _own_scatter(sums, mix)
    status = np.where(peaks.on_border(surfaces, peaks.highest(surfaces)), Status.BORDER_PEAK, Status.KEPT)
    status = np.where(sums.pixels < cell**2 / 2, Status.MASKED, status).astype(np.uint8)
    return CellMatches(peaks.subpixel_peak(surfaces), sharpness, score, _null_variance(sums, mix), status)
