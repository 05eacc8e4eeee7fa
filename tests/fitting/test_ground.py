"""Telling ground from roofs, on heights that are made up."""

import numpy as np
import pytest
from scipy import ndimage

from coreg_dask.fitting.ground import Relief, filter_ground
from coreg_dask.imaging.smoothing import find_dem_artefacts

SPOT_METRES = 2.8
NORTH, EAST = np.indices((200, 200)) * SPOT_METRES


def parted(heights, is_built=False, seed=0, is_hidden=False):
    noisy = heights + np.random.default_rng(seed).normal(0, 0.2, heights.shape)
    clear = np.ones(heights.shape, bool) ^ is_hidden
    return filter_ground(Relief(noisy, 0 * heights, clear, clear, clear & is_built, SPOT_METRES, 1.4), 0 * heights)


def blocks_of_houses(seed):
    """140 m of roofs, wall to wall, between streets of 17 m."""
    roofs = np.kron(np.random.default_rng(seed).uniform(5, 20, (40, 40)), np.ones((5, 5)))
    return roofs * (NORTH % 157 > 17) * (EAST % 157 > 17)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [0, 0.04])
def test_the_ground_runs_on_under_a_dense_city(seed, slope):
    ground, roofs = slope * EAST, blocks_of_houses(seed)
    found = parted(ground + roofs, seed=seed)
    assert found.is_ground[roofs == 0].mean() > 0.95 and found.is_ground[roofs > 0].mean() < 0.04
    assert np.sqrt(np.mean(np.square(found.ground - ground)[roofs == 0])) < 0.3


def test_a_bare_hill_is_ground_to_its_top():
    hill = 60 * np.exp(-(np.hypot(NORTH - 280, EAST - 280) ** 2) / (2 * 70**2))
    found = parted(hill)
    assert found.is_ground.mean() > 0.97 and found.ground.max() == pytest.approx(60, abs=1)


def test_a_few_false_matches_far_below_do_not_make_roofs_of_the_streets():
    heights = (roofs := blocks_of_houses(0)).copy()
    heights[100:107, 100:107] = -12
    assert parted(heights).is_ground[roofs == 0].mean() > 0.85


@pytest.mark.parametrize("seed", range(8))
def test_a_roof_of_any_size_is_told_by_its_walls_even_if_they_are_hidden(seed):
    random = np.random.default_rng(seed)
    half, height, slope = random.uniform(20, 100, 2), random.uniform(6, 30), random.uniform(0, 0.03)
    is_hall = (abs(NORTH - 280) < half[0]) & (abs(EAST - 280) < half[1])
    is_hidden = ndimage.binary_dilation(is_hall, iterations=seed % 4 + 1) & ~is_hall & (seed > 1)
    ground = slope * (EAST - 280)
    found = parted(np.where(is_hall, height, ground), seed=seed, is_hidden=is_hidden)
    assert found.is_off_terrain[is_hall].all() and found.is_ground[~is_hall & ~is_hidden].mean() > 0.97
    assert abs(found.ground - ground)[~is_hall].max() < 1


@pytest.mark.parametrize("seed", range(8))
def test_hills_of_any_shape_are_ground_even_between_gaps(seed):
    random = np.random.default_rng(seed)
    hills, gaps = (ndimage.gaussian_filter(random.normal(size=NORTH.shape), spots) for spots in (15, 2))
    hills *= random.uniform(0.1, 0.3) * SPOT_METRES / np.hypot(*np.gradient(hills)).mean()
    is_hidden = gaps > np.quantile(gaps, 0.8)
    assert parted(hills, seed=seed, is_hidden=is_hidden).is_ground[~is_hidden].mean() > 0.97


def test_the_land_above_a_cliff_is_ground():
    assert parted(30.0 * (EAST > 300)).is_ground.mean() > 0.95


def test_a_roof_with_a_ramp_all_round_is_known_only_from_the_map():
    inward = 90 - np.maximum(abs(NORTH - 280), abs(EAST - 280))
    mound = np.clip(0.2 * inward, 0, 8)
    assert parted(mound).is_ground[100, 100]
    with_map = parted(mound, inward > 0)
    assert with_map.is_off_terrain[inward > 0].all() and abs(with_map.ground).max() < 0.5


@pytest.mark.parametrize(("undone", "share"), [(1, 1), (0, 0)])
def test_the_bumps_of_a_surface_model_are_false_only_if_the_ground_undoes_them(undone, share):
    bumps, streets = 4 * np.sin(NORTH / 15) * np.sin(EAST / 19), blocks_of_houses(0) == 0
    assert find_dem_artefacts(-undone * bumps, streets, bumps, SPOT_METRES)[30:-30, 30:-30] == pytest.approx(
        share * bumps[30:-30, 30:-30], abs=0.5
    )
