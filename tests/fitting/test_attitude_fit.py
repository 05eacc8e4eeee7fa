from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse.linalg import cg

from coreg_dask.fitting import attitude_fit
from coreg_dask.fitting.attitude import (
    AttitudeCorrection,
    PairPatches,
    Patches,
    PriorSigmas,
    patch_numbers,
    patch_places,
)
from coreg_dask.fitting.attitude_fit import fit_attitudes

SHAPE, RELIEF_METRES = (640, 768), 30.0
GROUND = np.indices((20, 24)).reshape(2, -1) * 32.0 + 16


def network(dates, seed, turn=0.0):
    """Each is linked to the first and to the one before. They scan `turn` radians apart, and the first has control."""
    rng, exact, count = np.random.default_rng(seed), AttitudeCorrection.exact(SHAPE), GROUND.shape[1]
    truths = [
        replace(exact, affine=rng.normal(0, 1, (2, 3)), jitter=0.4 * np.sin(rng.uniform(0, 7) + 0.8 * knots))
        for knots in [np.indices(exact.jitter.shape)[1]] * dates
    ]
    centre, relief_shifts, heights = (
        np.array(SHAPE)[:, None] / 2,
        rng.normal(0, 0.4, (dates, 2, 1)),
        rng.normal(0, 3, count),
    )
    raws = [
        np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) @ (GROUND - centre) + centre + shift
        for a, shift in zip(turn * np.arange(dates), rng.uniform(-15, 15, (dates, 2, 1)), strict=True)
    ]

    def linked(first, second):
        parallax = (relief_shifts[second] - relief_shifts[first or 0]) * np.ones(count)
        residuals = truths[second](raws[second]) + parallax * heights + rng.normal(0, 0.02, (2, count))
        residuals -= 0 if first is None else truths[first](raws[first])
        precision = np.outer([1, 0, 1], np.full(count, 0.5 if first is None else 400.0))
        columns = raws[first or 0], raws[second], parallax, np.zeros(count), residuals, precision
        return PairPatches(first, second, Patches(patch_numbers(GROUND, SHAPE), *columns))

    pairs = [(None, 0), *((0, date) for date in range(1, dates)), *pairwise(range(1, dates))]
    return [linked(*pair) for pair in pairs], truths, raws


def fitted(links, dates, held=()):
    prior_sigmas = {date: PriorSigmas(bias_px=1.5, drift_px_per_px=3e-3) for date in range(dates) if date not in held}
    return fit_attitudes(links, [AttitudeCorrection.exact(SHAPE)] * dates, prior_sigmas, RELIEF_METRES)


def by_elimination(normal, wanted, *_, **__):
    return np.linalg.solve(np.column_stack([normal @ unit for unit in np.eye(len(wanted))]), wanted), 0


@pytest.mark.parametrize(
    ("turn", "held", "unlinked"), [(0.0, (), 0), (0.5, (), 0), (np.pi, (), 0), (0.0, (0, 2), 0), (0.0, (), 1)]
)
def test_the_answer_is_that_of_plain_elimination(monkeypatch, turn, held, unlinked):
    links, _, raws = network(4, seed=1, turn=turn)
    found = fitted(links, 4 + unlinked, held)
    monkeypatch.setattr(attitude_fit, "cg", by_elimination)
    for own, plain in zip(found, fitted(links, 4 + unlinked, held), strict=True):
        assert np.abs(own(raws[0]) - plain(raws[0])).max() < 0.01


def test_what_no_height_can_explain_of_an_injected_error_is_found():
    links, truths, raws = network(5, seed=2)
    errors = [own(raw) - truth(raw) for own, truth, raw in zip(fitted(links, 5), truths, raws, strict=True)]
    for link in links[1:]:
        (down, across), residual = link.patches.parallax, errors[link.second] - errors[link.first]
        assert np.sqrt(np.mean(((residual[0] * across - residual[1] * down) / np.hypot(down, across)) ** 2)) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_many_dates_take_few_steps(monkeypatch, seed):
    steps = []
    monkeypatch.setattr(attitude_fit, "cg", lambda *given, **named: cg(*given, **named, callback=steps.append))
    fitted(network(15, seed)[0], 15)
    assert 0 < len(steps) < 150  # date by date, it would be over 400


def test_a_patch_number_tells_its_place_even_beside_the_scene():
    raw = np.random.default_rng(0).uniform(-300, 1000, (2, 200))
    assert np.array_equal(patch_places(patch_numbers(raw, SHAPE)), np.floor(raw / 32))
