"""The search along one direction, against known parallax and a slow plain version."""

import numpy as np
import pytest
from scipy import ndimage

from coreg_dask.matching import matching_scores, paths
from coreg_dask.matching.directions import UNIT_LENGTH, directions
from coreg_dask.matching.disparity_search import search_disparities
from coreg_dask.matching.matching_scores import MATCH_BLOCK


def texture(seed, shape=(240, 240)):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.0).astype("float32")


@pytest.mark.parametrize("degrees", [0, 37, 135, 262])
def test_a_roof_and_the_ground_each_get_their_own_parallax(degrees):
    direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    ground, roof, is_roof = texture(0), texture(1), np.pad(np.ones((60, 60)), 90)
    first = np.where(is_roof, roof, ground)
    on_ground, on_roof, moved_roof = (
        ndimage.shift(a, direction * px) for a, px in ((ground, -3.4), (roof, 11.3), (is_roof, 11.3))
    )
    searched = search_disparities(
        first, np.where(moved_roof > 0.5, on_roof, on_ground), (0.01, 0.01), direction, range(-8, 20)
    )
    for place, truth in ((np.s_[25:35, 25:35], 11.3), (np.s_[5:15, 5:55], -3.4)):
        assert searched.is_clear[place].mean() > 0.9
        assert np.median(searched.parallax[place]) == pytest.approx(truth, abs=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_next_to_nothing_is_clear_between_unrelated_images(seed):
    searched = search_disparities(texture(seed), texture(seed + 10), (0.01, 0.01), np.array([0.6, 0.8]), range(-20, 20))
    assert searched.is_clear.mean() < 0.02


@pytest.mark.parametrize("shape", [(40, 50), (3, 70), (9, 2)])
def test_directions_agree_with_scipy(shape):
    image, kernel = texture(0, shape), np.outer([-0.055, -0.39, 0, 0.39, 0.055], [0.11, 0.78, 0.11])
    parts = np.array([ndimage.correlate(image, own, mode="mirror") for own in (kernel, kernel.T)])
    power = np.square(parts).sum(axis=0)
    scale = np.sqrt((power + ndimage.uniform_filter(power, 5, mode="mirror")) / 2 + 0.05 * 0.01)
    assert np.moveaxis(directions(image, 0.01), 2, 0) == pytest.approx(UNIT_LENGTH * parts / scale, abs=0.51)


@pytest.mark.parametrize("degrees", [0, 37, 135, 262])
@pytest.mark.parametrize("spots", [3, 17])
def test_the_matching_score_is_a_plain_mean_of_products(degrees, spots, monkeypatch):
    pairs = np.random.default_rng(degrees).integers(-UNIT_LENGTH, UNIT_LENGTH, (2, 24, spots * MATCH_BLOCK, 2), "int16")
    first, second = np.moveaxis(pairs, 3, 1) / UNIT_LENGTH
    direction = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    halves = np.rint(2 * np.outer(range(-5, 7), direction)).astype(int)
    monkeypatch.setattr(matching_scores, "_RING_BYTES", 0)
    monkeypatch.setattr(matching_scores, "_LEAST_STRIP", 8)
    for own, moves in zip(matching_scores.matching_scores(*pairs, halves).transpose(2, 0, 1), halves, strict=True):
        moved = np.pad(second, ((0, 0), (12, 12), (12, 12)))
        for axis, half in enumerate(moves, 1):
            if half % 2:
                moved = ndimage.correlate1d(moved, np.array([0, -1, 9, 9, -1]) / 16, axis)
            moved = np.roll(moved, -(half // 2), axis)
        products = (first * moved[:, 12:-12, 12:-12]).sum(axis=0)
        assert own == pytest.approx(products.reshape(6, MATCH_BLOCK, spots, MATCH_BLOCK).mean(axis=(1, 3)), abs=2e-4)


def plain_path(gains):
    """Along the first axis of (spot, step) gains, by trying every step before."""
    apart = np.abs(np.subtract.outer(*[np.arange(gains.shape[1])] * 2))
    costs, best = np.choose(np.minimum(apart, 2), [0, paths.SLOPE_COST, paths.STEP_COST]), [gains[0]]
    for own in gains[1:]:
        best.append(own + (best[-1] - costs).max(axis=1) - best[-1].max())
    return np.array(best)


def test_the_aggregation_is_the_sum_of_four_plain_paths():
    scores = np.random.default_rng(0).uniform(-1, 1, (7, 16, 5)).astype("float32")
    expected = np.zeros(scores.shape)
    for turned, total in ((scores, expected), (scores.T, expected.T)):
        for line in range(turned.shape[2]):
            total[..., line] += plain_path(turned[..., line]) + plain_path(turned[::-1, :, line])[::-1]
    assert paths.aggregated(scores.swapaxes(1, 2)) == pytest.approx(expected.swapaxes(1, 2), abs=1e-4)


@pytest.mark.parametrize(("steps", "filled"), [(5, 8), (24, 24), (41, 48)])
def test_summits_are_those_of_numpy(steps, filled):
    total, scores = np.random.default_rng(steps).integers(0, 12, (2, 9, 11, filled)).astype("float32")  # with ties
    total[..., steps:] = paths.NEVER
    best, fraction, gain, own = paths.best_disparities(total, scores, steps)
    assert (best == total.argmax(axis=2)).all() and (gain == total.max(axis=2)).all()
    for place in np.ndindex(best.shape):
        step = int(best[place])
        assert own[place] == scores[place][step]
        if 0 < step < steps - 1:
            bend, slope, _ = np.polyfit([-1, 0, 1], total[place][step - 1 : step + 2], 2)
            assert fraction[place] == pytest.approx(-slope / (2 * bend), abs=1e-5)


def test_nodata_is_never_clear():
    first = texture(0)
    second = np.where(np.arange(240) < 120, first, np.nan).astype("float32")
    searched = search_disparities(first, second, (0.01, 0.01), np.array([1.0, 0.0]), range(-4, 5))
    assert (
        searched.is_clear[:, : 110 // MATCH_BLOCK].mean() > 0.95
        and not searched.is_clear[:, 124 // MATCH_BLOCK :].any()
    )
