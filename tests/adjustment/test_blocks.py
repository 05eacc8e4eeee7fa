"""A block of scenes that partly overlap: its pairs, its datum and its two solvers, on generated ties."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.solver import level_dem, seam_errors, tied_pairs, true_scenes
from coreg_dask.adjustment.bundle.corrections import held_out_metrics
from coreg_dask.adjustment.bundle.datum import DATUM, robust_mean
from coreg_dask.adjustment.bundle.solver import solve
from coreg_dask.adjustment.network import LatticeField, reach_of_a_pair, solve_network
from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs, first_pairs
from coreg_dask.block.overlaps import Overlaps, share_beyond
from coreg_dask.fitting.affine_block import Offsets, fit_affines
from coreg_dask.geometry import Field, HeldOut, Window


def windows_of(rows, cols, stride=300):
    return [Window(stride * row, stride * col, 400, 400) for row, col in np.ndindex(rows, cols)]


def overlaps_of(windows):
    return Overlaps.of([window.rim(2) for window in windows])


@given(st.integers(1, 6), st.integers(2, 6), st.integers(0, 99), st.sampled_from([1, 5]))
def test_every_side_of_a_block_gets_a_pair_in_any_order_and_few_others_do(rows, cols, seed, neighbours):
    random = np.random.default_rng(seed)
    windows = [windows_of(rows, cols)[number] for number in random.permutation(rows * cols)]
    views = [Acquisition(None, random.uniform(0, 30), random.uniform(0, 360)) for _ in windows]
    overlaps = overlaps_of(windows)
    pairs = choose_pairs(views, overlaps, [0], neighbours)
    sides = {frozenset(pair) for pair in np.argwhere(overlaps.shares > 0.2).tolist()}
    assert sides <= set(map(frozenset, pairs)) and len(pairs) <= 3 * len(windows)
    assert all(windows[first].meets(windows[second]) for first, second in pairs)
    assert len(first_pairs(pairs, [0])) == len(windows) - 1


def test_scenes_that_only_touch_are_no_pair():
    windows = [Window(0, 0, 400, 400), Window(0, 395, 400, 400), Window(0, 2000, 400, 400)]
    assert choose_pairs([Acquisition()] * 3, overlaps_of(windows), [0], 5) == []


@pytest.mark.parametrize(
    ("lefts", "counts_lone_scenes", "is_a_block"),
    [
        ((0, 50, 100), True, False),
        ((0, 300, 600), False, True),
        ((0, 380), True, False),
        ((0, 900), False, False),
        ((0, 900), True, True),
    ],
)
def test_scenes_are_a_block_if_one_hardly_overlaps_the_reference(lefts, counts_lone_scenes, is_a_block):
    overlaps = overlaps_of([Window(0, left, 400, 400) for left in lefts])
    assert overlaps.needs_more_than(0, counts_lone_scenes=counts_lone_scenes) == is_a_block


def test_the_share_that_is_cut_off_is_by_area():
    assert share_beyond(Window(100, 300, 400, 400).rim(3), Window(0, 0, 400, 400)) == pytest.approx(1 - 3 / 16)


@given(st.integers(0, 99), st.integers(3, 20))
def test_a_stray_rpc_hardly_moves_the_mean(seed, count):
    shifts = np.random.default_rng(seed).normal(0, 4, (count, 2))
    mean, weights = robust_mean(np.vstack([shifts, [150, -200]]))
    assert np.hypot(*(mean - shifts.mean(axis=0))) < 2.5 and weights[-1] < 0.01


def test_a_turn_that_shows_along_an_overlap_holds_across_it_too():
    turn = np.array([[0, -0.05], [0.05, 0]])
    places = np.stack([np.linspace(0, 400, 16), 350 + 10 * np.sin(np.arange(16))])
    found = fit_affines([Offsets(0, 1, places, turn @ places + 3)], {1: np.array([200.0, 500.0])}, 1e-3)[1]
    far = np.array([[0.0], [700.0]])
    assert found.displacement(far) == pytest.approx(turn @ far + 3, abs=0.2)


def test_raw_scenes_meet_over_a_wrong_dem_and_lie_on_the_mean_of_their_rpcs(tmp_path):
    scenes = true_scenes(9, 512)
    pairs = tied_pairs(scenes, tmp_path)
    solution = solve([scene.member for scene in scenes], pairs, level_dem(scenes))
    assert seam_errors(scenes, pairs, solution).max() < 0.12
    biases = np.array([attitude.affine[:, 0] for attitude in solution.attitudes])
    assert np.hypot(*biases.mean(axis=0)) < 3 < np.hypot(*biases.T).mean()


def test_a_scene_that_is_the_datum_stays(tmp_path):
    scenes = true_scenes(4, 512)
    members = [replace(scenes[0].member, sigmas=DATUM), *(scene.member for scene in scenes[1:])]
    solution = solve(members, pairs := tied_pairs(scenes, tmp_path), level_dem(scenes))
    assert np.abs(solution.attitudes[0].affine).max() < 0.01 and seam_errors(scenes, pairs, solution).max() < 0.12


def test_free_fields_close_every_seam_of_a_block_and_have_no_steps():
    windows = windows_of(2, 2)
    wide = [window.grown(reach_of_a_pair(8)) for window in windows]

    def true_offsets(scene, places):
        return scene * (np.reshape([2.0, -1.0], (2, 1, 1)) + 0.15 * np.sin(places[::-1] / 150 + scene) + 3e-4 * places)

    pairs = {}
    for first, second in ((0, 1), (0, 2), (1, 3), (2, 3)):
        common = windows[first] & windows[second]
        nodes = wide[second].nodes(8).positions() * 8
        nearest = np.clip(nodes.T, common.origin, common.origin + common.shape).T
        field = Field(true_offsets(second, nearest) - true_offsets(first, nearest), 8, wide[second].anchored(8).corner)
        pairs[first, second] = LatticeField(
            field, 0.05**2 + np.square(1e-3 * (nodes - nearest)).sum(axis=0), 25, common
        )
    network = solve_network(pairs, {0: LatticeField.of(None, wide[0], 8)})
    for first, second in pairs:
        places = (windows[first] & windows[second]).lattice()
        errors = [network.scenes[n].field.displacement(places) - true_offsets(n, places) for n in (first, second)]
        assert np.abs(errors[0] - errors[1]).max() < 0.06
    assert max(np.abs(np.diff(own.field.offsets, axis=axis)).max() for own in network.scenes for axis in (1, 2)) < 0.1


def test_a_detour_bounds_a_held_out_error_only_if_it_is_as_well_tested():
    def errors(length, count):
        return HeldOut(np.zeros((2, count)), np.full((2, count), length / np.sqrt(2)))

    direct = errors(1.0, 100)
    assert held_out_metrics(direct, [(errors(0.3, 200), errors(0.4, 150))]) == pytest.approx(
        {"count": 150, "rmse_px": 0.5, "ce90_px": 0.5}
    )
    for detour in ((errors(0.3, 200), errors(0.4, 20)), (errors(0.9, 200), errors(0.9, 200))):
        assert held_out_metrics(direct, [detour])["rmse_px"] == pytest.approx(1.0)
