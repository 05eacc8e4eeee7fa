"""Balance the tones of a block: one gain and offset for each scene and band, from all overlaps at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from coreg_dask.geometry import Array
from coreg_dask.mosaic.pieces import Piece
from coreg_dask.parallel.passes import map_tiles

_SAMPLES = 100_000
_LEAST_SAMPLES = 100
_ITERATIONS = 5
_UNCHANGED_SIGMAS = 2.5
_LOWER_THIRD_SIGMAS = 0.43  # that quantile of a normal error's size; cloud over half an overlap does not move it much
_CORRELATION_POWER = 4  # an overlap of water or cloud says little of contrast
_PRIOR_WEIGHT = 1e-4  # of a scene's own tone, against an overlap that agrees fully


@dataclass(frozen=True, eq=False)
class Agreement:
    """The (2, band) means and standard deviations of two images where they did not change, and each band's weight."""

    means: Array
    deviations: Array
    weights: Array


def agreement_of(samples: Array) -> Agreement | None:
    """Compare (2, band, n) values of the same places. Cloud and change are left out, in all bands alike."""
    samples = samples[..., np.isfinite(samples).all(axis=(0, 1))].astype(float)
    if samples.shape[2] < _LEAST_SAMPLES:
        return None
    # Cloud is bright, so the darker half of either image makes the first estimate.
    brightness = samples.mean(axis=1)
    is_unchanged = (brightness <= np.median(brightness, axis=1, keepdims=True)).all(axis=0)
    is_unchanged |= is_unchanged.sum() < _LEAST_SAMPLES / 4
    for _ in range(_ITERATIONS):
        means = samples[..., is_unchanged].mean(axis=2)
        deviations = samples[..., is_unchanged].std(axis=2)
        first, second = (samples - means[..., None]) / (deviations[..., None] + 1e-30)
        correlations = (first * second)[:, is_unchanged].mean(axis=1)
        differences = np.sqrt(np.square(first - second).mean(axis=0))
        is_unchanged = differences <= _UNCHANGED_SIGMAS * np.quantile(differences, 1 / 3) / _LOWER_THIRD_SIGMAS
    return Agreement(means, deviations, np.maximum(correlations, 0) ** _CORRELATION_POWER)


def _compare(pieces: Sequence[Piece], pair: tuple[int, int]) -> Agreement | None:
    first, second = (pieces[number] for number in pair)
    cells = first.cells & second.cells
    stride = int(np.sqrt(cells.area / _SAMPLES)) + 1
    samples = np.stack(
        [piece.on_cells(piece.overview, cells)[:, ::stride, ::stride].copy() for piece in (first, second)]
    )
    return agreement_of(samples.reshape(*samples.shape[:2], -1))


def _levelled(incidence: sparse.csr_array, weights: Array, differences: Array) -> Array:
    """Return the least changes of the scenes whose differences are those of the pairs."""
    weighted = incidence.T * weights
    normal = weighted @ incidence + _PRIOR_WEIGHT * sparse.eye_array(incidence.shape[1])
    return np.atleast_1d(spsolve(sparse.csc_array(normal), weighted @ differences))


def balance(count: int, pairs: Sequence[tuple[int, int]], agreements: Sequence[Agreement]) -> Array:
    """Return the (scene, gain and offset, band) that make the pairs agree. The block keeps its usual tone."""
    ends = np.array(pairs)
    rows = np.arange(len(pairs)).repeat(2)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(pairs)), (rows, ends.ravel())), (len(pairs), count))
    tones = []
    for band in range(agreements[0].weights.size):
        means = np.array([own.means[:, band] for own in agreements])
        deviations = np.array([own.deviations[:, band] for own in agreements])
        weights = np.array([own.weights[band] for own in agreements])
        contrasts = np.log(deviations + 1e-30)
        gains = np.exp(_levelled(incidence, weights, contrasts[:, 1] - contrasts[:, 0]))
        own_means = np.bincount(ends.ravel(), means.ravel(), count) / np.maximum(
            np.bincount(ends.ravel(), None, count), 1
        )
        stretched = own_means[ends] + gains[ends] * (means - own_means[ends])
        # Even an overlap without texture shows a step in brightness.
        shifts = _levelled(incidence, weights + _PRIOR_WEIGHT**0.5, stretched[:, 1] - stretched[:, 0])
        tones.append([gains, own_means * (1 - gains) + shifts])
    return np.transpose(tones, (2, 1, 0))


def tones_of(pieces: Sequence[Piece], pairs: Sequence[tuple[int, int]]) -> Array:
    """Return each piece's (2, band) gains and offsets. Bands of flags keep their values."""
    bands = pieces[0].image.bands
    tones = np.zeros((len(pieces), 2, len(bands)))
    tones[:, 0] = 1
    found = zip(pairs, map_tiles("balance tones", _compare, pieces, pairs), strict=True)
    if agreements := {pair: agreement for pair, agreement in found if agreement}:
        is_image = ~np.isin(np.arange(len(bands)), bands.flags)
        tones[..., is_image] = balance(len(pieces), list(agreements), list(agreements.values()))[..., is_image]
    return tones
