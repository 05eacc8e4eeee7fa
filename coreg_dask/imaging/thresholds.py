"""Automatic thresholds, from a sample of a scene's values."""

import numpy as np

from coreg_dask.geometry import Array

_BINS = 256  # a threshold then moves in steps far smaller than either class's spread


def _histogram(values: Array) -> tuple[Array, Array]:
    """Return shares and bin centres. Extremes are clipped, lest a few squeeze all other pixels into one bin."""
    values = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(values, [0.0005, 0.9995]) if values.size else (0, 0)
    counts, edges = np.histogram(np.clip(values, low, high), _BINS, (low, high))
    return counts / max(counts.sum(), 1), (edges[1:] + edges[:-1]) / 2


def otsu(values: Array) -> float:
    """Return the threshold with the least variance within its two classes (Otsu 1979)."""
    shares, centres = _histogram(values)
    below = np.cumsum(shares)[:-1]
    moment = np.cumsum(shares * centres)
    between = (moment[-1] * below - moment[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    best = np.flatnonzero(between >= between.max() * (1 - 1e-9))  # the middle of an empty valley
    return float(centres[best].mean() + (centres[1] - centres[0]) / 2)


def mixture_threshold(values: Array, steps: int = 200) -> float:
    """Fit two Gaussians by expectation maximisation; return where the upper becomes the likelier."""
    shares, centres = _histogram(values)
    upper = (centres > otsu(values)).astype(float)
    floor = (centres[1] - centres[0]) ** 2 / 12
    for _ in range(steps):
        members = np.stack([1 - upper, upper]) * shares + 1e-300
        priors = members.sum(axis=1, keepdims=True)
        means = (members * centres).sum(axis=1, keepdims=True) / priors
        variances = (members * (centres - means) ** 2).sum(axis=1, keepdims=True) / priors + floor
        low, high = np.log(priors) - np.log(variances) / 2 - (centres - means) ** 2 / (2 * variances)
        upper = np.exp(high - np.logaddexp(low, high))
    likelier = (upper > 0.5) & (centres > means.min())
    return float(centres[likelier.argmax()] if likelier.any() else centres[-1])
