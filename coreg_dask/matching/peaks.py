"""Peaks of correlation surfaces. The first two axes are shifts; any others count the surfaces."""

import numpy as np

from coreg_dask.geometry import Array


def highest(surfaces: Array) -> Array:
    """Return the (2, ...) indexes of each surface's maximum."""
    flat = surfaces.reshape(-1, *surfaces.shape[2:]).argmax(axis=0)
    return np.stack(np.divmod(flat, surfaces.shape[1]))


def on_border(surfaces: Array, peak: Array) -> Array:
    rows, cols = peak
    return (rows == 0) | (cols == 0) | (rows == surfaces.shape[0] - 1) | (cols == surfaces.shape[1] - 1)


def around(surfaces: Array, peak: Array, step: int = 1) -> Array:
    """Return the 3 × 3 values, `step` apart, around each peak, with the edge repeated."""
    rows, cols = (
        np.clip(np.add.outer(np.arange(-1, 2) * step, index), 0, size - 1)
        for index, size in zip(peak, surfaces.shape, strict=False)
    )
    return surfaces[(rows[:, None], cols[None], *np.indices(surfaces.shape[2:], sparse=True))]


def slope(patch: Array) -> Array:
    return np.stack([patch[2, 1] - patch[0, 1], patch[1, 2] - patch[1, 0]]) / 2


def curvature(patch: Array) -> Array:
    """Return minus the Hessian of 3 × 3 patches, as (row-row, row-col, col-col): positive at a peak."""
    twist = (patch[0, 2] + patch[2, 0] - patch[0, 0] - patch[2, 2]) / 4
    return np.stack([2 * patch[1, 1] - patch[0, 1] - patch[2, 1], twist, 2 * patch[1, 1] - patch[1, 0] - patch[1, 2]])


def parabola_offset(patch: Array) -> Array:
    """Return the sub-pixel peak from a parabola along each axis, within half a pixel of the centre."""
    bend = curvature(patch)[::2]
    return np.clip(np.divide(slope(patch), bend, out=np.zeros(bend.shape), where=bend > 0), -0.5, 0.5)


def parabola_gain(surfaces: Array, peak: Array) -> Array:
    """Return the share of a small shift that `parabola_offset` reports: 1 for a broad peak, half for a sharp one.

    A parabola falls four times as far at two pixels as at one. On real scenes of all kinds, the gain was
    within 0.05 of 1.4 times the share of that fall which the peak has.
    """
    near, far = (curvature(around(surfaces, peak, step))[::2].sum(axis=0) for step in (1, 2))
    return np.clip(1.4 * far / (4 * np.maximum(near, 1e-9)), 0.45, 1)


def without_pixel_locking(offset: Array, gain: Array) -> tuple[Array, Array]:
    """Return the true shift that a parabola reports as `offset`, and the slope of the report there.

    The report is exact at zero and at half a pixel, and taken to be cubic between.
    """
    shift = offset
    for _ in range(4):
        bend = 4 * (1 - gain) * shift**2
        steepness = gain + 3 * bend
        shift = shift - ((gain + bend) * shift - offset) / steepness
    return shift, steepness


def subpixel_peak(surfaces: Array) -> Array:
    """Return the (2, ...) shift of the maximum from the centre of each surface."""
    peak = highest(surfaces)
    centre = (np.array(surfaces.shape[:2]) - 1) / 2
    return (peak.T - centre).T + parabola_offset(around(surfaces, peak))
