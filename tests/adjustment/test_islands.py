"""Which departures from the given heights the ground leads to."""

import numpy as np
import pytest

from coreg_dask.adjustment.bundle.ground_points import on_islands
from coreg_dask.adjustment.bundle.ties import BlockTies
from coreg_dask.fitting.relief import Samples

NODES = np.indices((50, 50)).reshape(2, -1).astype(float)


def islands(heights, is_matched, seed):
    nodes = NODES[:, is_matched]
    heights = heights[is_matched] + np.random.default_rng(seed).normal(0, 0.15, is_matched.sum())
    ones = np.ones(len(heights))
    ties = BlockTies(16 * nodes, 2 * ones, heights, 40 * ones, 0 * ones, ones, ones > 0, ones < 0)
    return on_islands(ties, Samples.at(nodes, heights, (50, 50)), ones > 0)


def distances(seed):
    return np.hypot(*(NODES - np.random.default_rng(seed).uniform(10, 40, (2, 1))))


@pytest.mark.parametrize("seed", range(6))
def test_a_patch_beyond_a_gap_is_an_island_above_the_ground_and_below_it(seed):
    away, height = distances(seed), (4, -4, 15)[seed % 3]
    is_matched = (away < 3) | (away > 5)
    assert (islands(height * (away < 3), is_matched, seed) == (away < 3)[is_matched]).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_knoll_or_a_pit_that_the_ground_leads_to_is_none(seed):
    heights = (4, -4, 15)[seed % 3] * np.exp(-(distances(seed) ** 2) / 18)
    assert not islands(heights, np.ones(len(heights), bool), seed).any()
