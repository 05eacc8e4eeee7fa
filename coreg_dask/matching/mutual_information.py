"""Mutual information and its two searches (Han et al. 2013)."""

import numpy as np
import scipy  # loads its subpackages on first use

from coreg_dask.geometry import Array, Positions, compiled
from coreg_dask.imaging.resample import MARGIN, UNIT, sample, sample_fixed

LEVELS = 256  # of the equalised image, as in eight bits
BINS = 32  # leaves 16 pixels for each cell of a template's joint histogram
WANDER = 16  # pixels that the simplex may move
REACH = WANDER + MARGIN
_ELSEWHERE = 0.6 * WANDER * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


def equalise(pixels: Array, quantiles: Array) -> Array:
    """Equalise the histogram to the 8-bit range, given the scene's evenly spaced quantiles."""
    return np.interp(pixels, quantiles, np.linspace(0, LEVELS - 1, len(quantiles))).astype(np.float32)


@compiled
def _joint_histogram(first: Array, second: Array, joint: Array) -> None:
    """Add each pair of values to its four nearest bins, bilinearly, so that the measure is smooth in the shift."""
    scale = (BINS - 1) / (LEVELS - 1)
    for i in range(first.size):
        if first[i] == first[i] and second[i] == second[i]:
            a = min(max(first[i] * scale, 0), BINS - 1.001)
            b = min(max(second[i] * scale, 0), BINS - 1.001)
            row = np.uintp(a)
            col = np.uintp(b)
            down = a - row
            across = b - col
            one = np.uintp(1)
            joint[row, col] += (1 - down) * (1 - across)
            joint[row, col + one] += (1 - down) * across
            joint[row + one, col] += down * (1 - across)
            joint[row + one, col + one] += down * across


@compiled
def _entropy(shares: Array) -> float:
    total = 0.0
    for share in shares.ravel():
        total -= share * np.log(share) if share > 0 else 0.0
    return total


def mutual_information(first: Array, second: Array, least_pairs: float = 1) -> float:
    """Return H(A) + H(B) − H(A, B) in nats, of equalised values where both are valid; 0 if there are too few."""
    joint = np.zeros((BINS, BINS))
    _joint_histogram(first.ravel(), second.ravel(), joint)
    pairs = joint.sum()
    if pairs < max(least_pairs, 0.5):
        return 0.0
    joint /= pairs
    return _entropy(joint.sum(axis=1)) + _entropy(joint.sum(axis=0)) - _entropy(joint)


class Template:
    """Part of the reference, sampled off the pixel grid.

    Interpolation smooths noise least at whole-pixel shifts, which makes false peaks. With every sample
    at its own random fraction of a pixel, no shift is special.
    """

    def __init__(self, reference: Array, sensed: Array, positions: Positions) -> None:
        positions = positions + np.random.default_rng(0).uniform(-0.5, 0.5, positions.shape)
        values = sample(reference, positions)
        valid = np.isfinite(values)
        self.values = values[valid]
        self.fixed = np.rint(positions[:, valid] * UNIT).astype(np.int32)
        self.sensed = np.ascontiguousarray(sensed[None])

    def similarity(self, shift: Array) -> float:
        moved = self.fixed + np.rint(np.reshape(shift, (2, 1)) * UNIT).astype(np.int32)
        seen = sample_fixed(self.sensed, moved, np.zeros(2), "lanczos")
        return mutual_information(self.values, seen, 0.3 * self.values.size)

    def _cost(self, shift: Array) -> float:
        return -self.similarity(shift)

    def anneal(self, reach: float, start: Array, seed: int = 0) -> Array:
        """Return the best shift within `reach`, by simulated annealing."""
        bounds = [(-reach, reach)] * 2
        start = np.clip(start, -reach, reach)
        found = scipy.optimize.dual_annealing(self._cost, bounds, x0=start, seed=seed, no_local_search=True)
        return np.asarray(found.x)

    def simplex(self, start: Array) -> tuple[Array, float]:
        """Return the nearest peak by Nelder and Mead's method, and its height over shifts some way off."""
        vertices = start + np.array([[-1, -0.7], [1, -0.7], [0, 1.2]])
        options = {"initial_simplex": vertices, "xatol": 0.03, "fatol": 1, "maxfev": 120}
        found = scipy.optimize.minimize(self._cost, start, method="Nelder-Mead", options=options)
        return found.x, float(-found.fun - np.mean([self.similarity(found.x + step) for step in _ELSEWHERE]))
