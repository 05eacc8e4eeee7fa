"""A smooth displacement field through noisy cell matches: Gaussian-process regression on their lattice.

The field is a sum of Gaussian-shaped waves of several lengths, one of them long along the rows like a
push-broom's jitter. How much there is of each, and how noisy the matches are, is learnt from the matches
by maximum marginal likelihood. The prior is diagonal under a cosine transform, so conjugate gradients
solve it in a time that grows with the number of cells.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from coreg_dask.fitting.robust import robust_weight, variance_factor
from coreg_dask.geometry import Array, Shape, Window, compiled, tensors

# Correlation lengths in cells as (down, across), each with its starting and its least variance in px².
_WAVES = (
    ((24, 24), 1.0, 0.05),
    ((12, 12), 1.0, 0.02),
    ((6, 6), 0.3, 5e-3),
    ((3, 3), 0.03, 1e-4),
    ((1.5, 1.5), 1e-3, 1e-6),
    ((2, 32), 0.02, 1e-5),
)
# px². A shore or a quay along the rows would pass for far more, and that would send waves out over the water.
_MOST_JITTER = 1.0
_PAD = 6  # empty cells around the data, which free the field's slope at its border
_STEPS = 30  # of conjugate gradients at most, which bounds the time of a round
_TOLERANCE = 0.03  # the length of the whitened residual
_PROBES = 2  # random vectors for a trace; each has thousands of cells, so few are enough
_DRAWS = 6  # of both axes, which gives a standard deviation to a fifth
# Between rows of matches the solver takes longer, and what it has left undone would count as error.
_SLOW_DRAWS = 3
_SLOW_STEPS = 100
_CAUTION = 1.3  # robust weights hide part of the scatter, and the noise would be learnt too low
_REJECT_CHI2 = 40.0  # over six standard deviations: another surface, not a noisy match
_BLOCK_CELLS = 124  # with its overlap and padding, a side whose cosine transform is quick
OVERLAP_CELLS = 10  # more than the short waves reach, which are all that differ between blocks


@dataclass(frozen=True, eq=False)
class Prior:
    """The kriging's hyperparameters. A match's covariance is `noise` over its precision, plus a `nugget` variance."""

    variances: Array = field(default_factory=lambda: np.array([[start] * 2 for _, start, _ in _WAVES]))
    noise: float = 0.5
    nugget: float = 0.005

    def weights(self, precision: Array) -> Array:
        small, large = (np.maximum(value, 0) for value in tensors.eigenvalues(precision))
        return tensors.with_eigenvalues(precision, *(v / (self.noise + self.nugget * v) for v in (small, large)))


@dataclass(frozen=True, eq=False)
class Kriged:
    values: Array  # (2, rows, cols)
    weights: Array  # (3, rows, cols) as finally used; zero for a match that its neighbours outvote
    prior: Prior


def _dct(values: Array) -> Array:
    return fft.dctn(values, axes=(-2, -1), norm="ortho", overwrite_x=True)


def _idct(values: Array) -> Array:
    return fft.idctn(values, axes=(-2, -1), norm="ortho", overwrite_x=True)


@compiled
def _weigh(weights: Array, values: Array) -> None:
    """Multiply (axis, batch, cell) values by each cell's tensor."""
    first = weights[0]
    both = weights[1]
    second = weights[2]
    for batch in range(values.shape[1]):
        down = values[0, batch]
        across = values[1, batch]
        for i in range(down.size):
            y = down[i]
            x = across[i]
            down[i] = first[i] * y + both[i] * x
            across[i] = both[i] * y + second[i] * x


def _flat(values: Array) -> Array:
    """Return the values with the lattice's two axes as one."""
    return values.reshape(*values.shape[:-2], -1)


class _Lattice:
    """A padded lattice, with the solver for its (axis, batch, row, col) arrays."""

    def __init__(self, rows: int, cols: int) -> None:
        self.shape = tuple(fft.next_fast_len(size + 2 * _PAD, real=True) for size in (rows, cols))
        self.inner = np.s_[..., _PAD : _PAD + rows, _PAD : _PAD + cols]
        down, across = (np.pi * np.arange(size) / size for size in self.shape)
        spectra = [
            2 * np.pi * a * b * np.exp(-np.add.outer((down * a) ** 2, (across * b) ** 2) / 2) for (a, b), *_ in _WAVES
        ]
        self.spectra = np.maximum(spectra, 1e-12).astype(np.float32)  # denormal floats are very slow

    def padded(self, values: Array) -> Array:
        result = np.zeros((*values.shape[:-2], *self.shape), np.float32)
        result[self.inner] = values
        return result

    def amplitudes(self, prior: Prior) -> Array:
        return np.sqrt(np.einsum("wa,wyx->ayx", prior.variances.astype(np.float32), self.spectra))[:, None]

    @staticmethod
    def solve(amplitudes: Array, weights: Array, values: Array, start: Array, steps: int = _STEPS) -> Array:
        """Return the whitened coefficients of the most probable field, for all of a batch as one system."""
        weights = _flat(np.ascontiguousarray(weights, np.float32))
        jacobi = 1 / (1 + amplitudes**2 * weights[::2].mean(axis=-1).reshape(2, 1, 1, 1))

        def gradient(field: Array) -> Array:
            _weigh(weights, _flat(field))
            return (amplitudes * _dct(field)).ravel()

        def operator(product: Callable[[Array], Array]) -> LinearOperator:
            return LinearOperator((start.size,) * 2, lambda flat: product(flat.reshape(start.shape)), dtype=np.float32)

        normal = operator(lambda waves: waves.ravel() + gradient(_idct(amplitudes * waves)))
        preconditioner = operator(lambda waves: jacobi * waves)
        right_side = gradient(np.array(values, np.float32, order="C"))
        # Using up its steps is no fault: each round goes on from the last, and what is left counts in the uncertainty.
        solution, _ = cg(normal, right_side, start.ravel(), rtol=0, atol=_TOLERANCE, maxiter=steps, M=preconditioner)
        return solution.reshape(start.shape)


def _simulated(amplitudes: Array, weights: Array, white: Array) -> Array:
    """Return matches drawn from the prior, given `white` noise for the field and for the matches' errors."""
    scatter = tensors.with_eigenvalues(weights, *(np.maximum(v, 1e-4) ** -0.5 for v in tensors.eigenvalues(weights)))
    return _idct(amplitudes * white[0]) + tensors.times(scatter[:, None], white[1])


def _relearnt(prior: Prior, wave_energy: Array, residuals: Array, weights: Array, robust_weights: Array) -> Prior:
    """Scale each variance by how much of it the real matches use, compared with simulated ones.

    That is the fixed point of the marginal likelihood (MacKay 1992), with its traces estimated by probes.
    """

    def ratio(energy: Array, gain: float = 1.0) -> Array:
        return np.clip(gain * energy[..., 0] / (energy[..., 1:].mean(axis=-1) + 1e-30), 0.1, 10)

    wave_energy[:-1] = wave_energy[:-1].mean(axis=1, keepdims=True)  # only jitter differs between the axes
    variances = np.clip(prior.variances * ratio(wave_energy), [[least] for *_, least in _WAVES], 100)
    variances[4] = np.minimum(variances[4], variances[3])  # else the shortest wave imitates the noise
    variances[-1] = np.minimum(variances[-1], _MOST_JITTER)
    gradients = tensors.times(weights[:, None], residuals)
    nugget = (np.square(gradients).sum(axis=0) / np.maximum(robust_weights, 1e-3)).sum(axis=(-2, -1))
    noise = (gradients * residuals).sum(axis=(0, -2, -1)) - prior.nugget * nugget
    return Prior(
        variances,
        max(prior.noise * float(ratio(noise, _CAUTION)), 0.02),
        max(prior.nugget * float(ratio(nugget, _CAUTION)), 1e-5),
    )


def _robust_weights(weights: Array, residuals: Array) -> Array:
    """Return Student-t weights, tapered to zero at a residual of about six standard deviations."""
    chi2 = tensors.quadratic(weights, residuals)
    chi2 /= variance_factor(chi2[tensors.trace(weights) > 0], usual_median=1.2, least=0.3)
    return (1 - np.minimum(chi2 / _REJECT_CHI2, 1) ** 2) * robust_weight(chi2)


def krige(values: Array, precision: Array, robust_weights: Array, prior: Prior, rounds: int) -> Kriged:
    """Fit (2, rows, cols) values around zero. `robust_weights`, in 0..1, is a first guess at which are sound."""
    if not (tensors.trace(precision) > 0).any():
        return Kriged(np.zeros_like(values), precision, prior)
    lattice = _Lattice(*values.shape[1:])
    values, precision, robust_weights = (lattice.padded(a) for a in (values, precision, robust_weights))
    white = np.random.default_rng(0).standard_normal((2, 2, _PROBES, *lattice.shape), np.float32)
    spectrum = np.zeros((2, 1 + _PROBES, *lattice.shape), np.float32)
    for _ in range(rounds):
        amplitudes = lattice.amplitudes(prior)
        plain = prior.weights(precision)
        batch = np.concatenate([values[:, None], _simulated(amplitudes, plain * robust_weights, white)], axis=1)
        whitened = lattice.solve(amplitudes, plain * robust_weights, batch, spectrum / amplitudes)
        spectrum = amplitudes * whitened
        residuals = batch - _idct(spectrum.copy())
        wave_energy = np.einsum("wyx,abyx->wab", lattice.spectra, np.square(whitened / amplitudes))
        prior = _relearnt(prior, wave_energy, residuals, plain * robust_weights, robust_weights)
        robust_weights = _robust_weights(plain, residuals[:, 0])
    amplitudes = lattice.amplitudes(prior)
    weights = prior.weights(precision) * robust_weights
    whitened = lattice.solve(amplitudes, weights, values[:, None], spectrum[:, :1] / amplitudes)
    return Kriged(_idct(amplitudes * whitened)[:, 0][lattice.inner], weights[lattice.inner], prior)


def error_variance(fit: Kriged, *, has_empty_rows: bool = False) -> Array:
    """Return the mean squared length of the fit's error in each cell, if the prior is right.

    Fields are drawn from the prior, matched as noisily and as patchily as the real one, and fitted.
    """
    lattice = _Lattice(*fit.values.shape[1:])
    amplitudes = lattice.amplitudes(fit.prior)
    weights = lattice.padded(fit.weights)
    draws, steps = (_SLOW_DRAWS, _SLOW_STEPS) if has_empty_rows else (_DRAWS, _STEPS)
    white = np.random.default_rng(0).standard_normal((2, 2, draws, *lattice.shape), np.float32)
    simulated = _simulated(amplitudes, weights, white)
    whitened = lattice.solve(amplitudes, weights, simulated, np.zeros_like(white[0]), steps)
    errors = _idct(amplitudes * (whitened - white[0]))
    return ndimage.gaussian_filter(np.square(errors).sum(axis=0).mean(axis=0), 1)[lattice.inner]


@dataclass(frozen=True, eq=False)
class KrigingBlock:
    """Matches of one window of the cell lattice, relative to a trend that has been taken off."""

    values: Array
    precision: Array
    robust_weights: Array
    prior: Prior


def plan_cores(shape: Shape, side: int) -> list[Window]:
    """Return tiles of even size, at most `side` long, that cover the shape."""
    return Window(0, 0, *shape).tiles(*(int(np.ceil(size / np.ceil(size / side))) for size in shape))


def with_overlap(cores: Sequence[Window]) -> list[Window]:
    whole = Window.bounding(cores)
    return [core.grown(OVERLAP_CELLS) & whole for core in cores]


def plan_blocks(shape: Shape) -> list[Window]:
    return with_overlap(plan_cores(shape, _BLOCK_CELLS))


def _feather(window: Window) -> Array:
    """Return blending weights that vanish toward a block's rim."""
    down, across = (np.minimum(np.arange(n) + 1, np.arange(n, 0, -1)) for n in window.shape)
    return np.outer(*(np.minimum(ramp / (2 * OVERLAP_CELLS), 1) ** 3 for ramp in (down, across)))


def blended(windows: Sequence[Window], parts: Sequence[Array]) -> Array:
    """Feather the (layer, row, col) results of overlapping blocks into one array."""
    total = np.zeros((len(parts[0]) + 1, windows[-1].bottom, windows[-1].right))
    for window, part in zip(windows, parts, strict=True):
        total[:, *window.slices] += _feather(window) * np.stack([*part, np.ones(window.shape)])
    return total[:-1] / total[-1]


def fit_block(rounds: int, block: KrigingBlock) -> Kriged:
    return krige(block.values, block.precision, block.robust_weights, block.prior, rounds)


def error_variance_of_block(has_empty_rows: bool, fit: Kriged) -> Array:
    return error_variance(fit, has_empty_rows=has_empty_rows)
