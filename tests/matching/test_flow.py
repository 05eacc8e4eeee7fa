"""The dense flow, and what is read from it: the epipolar direction and sharp edges."""

import numpy as np
import pytest
from scipy import ndimage
from support import shifted

from coreg_dask.matching.epipolar import displaced_objects, upward
from coreg_dask.matching.flow import MARGIN_PX, NODE_PX, Flow, dense_flow
from coreg_dask.matching.motion_edges import integrated, sharp_steps

SHAPE = (416, 416)
NODES = np.indices((80, 80))


def texture(rng):
    grain = sum(scale * ndimage.gaussian_filter(rng.normal(size=SHAPE), scale, mode="wrap") for scale in (1, 3, 8))
    return grain / grain.std()


def flow_between(first, second):
    return dense_flow(first.astype("float32"), second.astype("float32"), (0.1, 0.1))


def measured(offsets, rng):
    return Flow((offsets + rng.normal(0, 0.08, offsets.shape)).astype("float32"), np.full(offsets.shape[1:], 0.1))


def direction(rng):
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def town_of_roofs(rng, up):
    heights = np.zeros(NODES.shape[1:])
    for top, left in np.mgrid[2:74:10, 2:74:10].reshape(2, -1).T:
        heights[top : top + rng.integers(4, 9), left : left + rng.integers(4, 9)] = rng.uniform(2, 15)
    return np.multiply.outer(up, heights + np.sin(NODES[0] / 15))


def up_in(flow, stated=None):
    return upward([flow], [displaced_objects(flow, is_aligned=False)], stated)


@pytest.mark.parametrize("seed", range(4))
def test_a_patch_is_followed_up_to_30_px_with_its_edge(seed):
    rng = np.random.default_rng(seed)
    ground = texture(rng)
    motion = direction(rng) * rng.uniform(4, 30)
    is_moved = np.hypot(*(np.indices(SHAPE) - 208 - motion[:, None, None])) < 90
    scarred = np.where(np.hypot(*(np.indices(SHAPE) - 208)) < 90, texture(rng), ground)
    flow = flow_between(ground, np.where(is_moved, shifted(ground, *motion), scarred) + rng.normal(0, 0.05, SHAPE))
    radius = np.hypot(*(np.indices(flow.errors.shape) * NODE_PX + MARGIN_PX + 3.5 - 208))
    for zone, truth in ((radius < 80, motion), (radius > 100 + np.hypot(*motion), np.zeros(2))):
        assert flow.is_clear[zone].all()
        assert np.hypot(*(flow.offsets[:, zone].T - truth).T).max() < 0.3


@pytest.mark.parametrize("noise", [0.1, 0.6])
def test_the_stated_error_covers_the_true_one(noise):
    rng = np.random.default_rng(0)
    ground = texture(rng)
    flow = flow_between(ground + rng.normal(0, noise, SHAPE), shifted(ground, 2.3, -1.6) + rng.normal(0, noise, SHAPE))
    errors = np.hypot(flow.offsets[0] - 2.3, flow.offsets[1] + 1.6)[flow.is_clear]
    assert flow.is_clear.mean() > 0.7
    assert (errors < 2 * flow.errors[flow.is_clear]).mean() > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_images_have_no_flow(seed):
    rng = np.random.default_rng(seed)
    assert flow_between(texture(rng), texture(rng)).is_clear.mean() < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_roofs_give_the_epipolar_direction_and_which_way_is_up(seed):
    rng = np.random.default_rng(seed)
    up = direction(rng)
    assert up_in(measured(town_of_roofs(rng, up) + 5 * direction(rng)[:, None, None], rng)) @ up > np.cos(0.03)


@pytest.mark.parametrize("seed", range(6))
def test_neither_a_landslide_nor_hills_pass_for_roofs(seed):
    rng = np.random.default_rng(seed)
    along = direction(rng)
    slide = rng.uniform(3, 20) * (np.hypot(*(NODES - 40)) < rng.uniform(8, 20))
    hills = 2.5 * np.sin(NODES[0] / 4) * np.sin(NODES[1] / 4)
    for relief in (slide, hills):
        assert up_in(measured(np.multiply.outer(along, relief), rng)) is None


def test_view_angles_can_neither_turn_roofs_upside_down_nor_invent_any():
    rng = np.random.default_rng(0)
    up = direction(rng)
    assert up_in(measured(town_of_roofs(rng, up), rng), -0.4 * up) @ up > np.cos(0.03)
    assert up_in(measured(np.zeros(NODES.shape), rng), 0.4 * up) is None


@pytest.mark.parametrize("seed", range(6))
def test_the_edges_of_a_flow_give_its_motion_without_the_smooth_part(seed):
    rng = np.random.default_rng(seed)
    radius = np.hypot(*(NODES - rng.uniform(30, 50, (2, 1, 1))))
    motion = np.multiply.outer(direction(rng) * rng.uniform(3, 10), radius < 14)
    smooth = np.multiply.outer(direction(rng), 1.5 * np.sin(np.tensordot(direction(rng), NODES, 1) / 12))
    found = integrated(sharp_steps(measured(motion + smooth, rng), None), radius.shape, 1)
    assert np.quantile(np.hypot(*(found - motion))[np.abs(radius - 14) > 3], 0.95) < 0.4


@pytest.mark.parametrize("wavelength", [100, 200, 400])
def test_a_wave_has_no_edge(wavelength):
    rng = np.random.default_rng(wavelength)
    wave = 3 * np.sin(2 * np.pi * NODE_PX * np.tensordot(direction(rng), NODES, 1) / wavelength)
    assert not sharp_steps(measured(np.multiply.outer(direction(rng), wave), rng), None).nodes.size
