"""Pairs that are turned or unlike, RPCs that are far off, and jobs without heights."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from support import displacement, placed, raw_scene, report, rms, shifted, stage, town

import coreg_dask
from coreg_dask import InputError, RegistrationError
from coreg_dask.commands.demo import true_errors
from coreg_dask.geometry import Linear
from coreg_dask.matching.weak_pairs import WeakPair
from coreg_dask.synthetic.town import CENTRE, Pushbroom, Town, height

SIDE = 256
SHIFT = (-4.6, 7.3)


def as_radar(pixels, seed):
    """Only the strength of broad edges is left, under speckle."""
    edges = ndimage.gaussian_filter(np.abs(pixels - np.median(pixels)), 1.5)
    return ((edges + 5 * edges.std()) * np.random.default_rng(seed).gamma(1.0, size=pixels.shape)).astype("float32")


def turned(degrees, scales):
    """Return a view of the middle of a town, the same turned and stretched, and the map between them."""
    angle = np.radians(degrees)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * scales
    side = round(SIDE * np.mean(scales))
    truth = Linear(matrix, side / 2 + 5 - matrix @ np.full(2, SIDE / 2))
    back = Linear.shift(128, 128) @ truth.inverse()
    other = cv2.GaussianBlur(town(date=4), (0, 0), 0.5)
    return town()[128:-128, 128:-128], ndimage.affine_transform(other, back.matrix, back.offset, (side, side)), truth


@pytest.mark.parametrize("seed", range(2))
def test_any_turn_and_unequal_scales_are_found(seed):
    rng = np.random.default_rng(seed)
    first, second, truth = turned(rng.uniform(0, 360), 2 ** rng.uniform(-0.8, 0.8) * np.array([1.03, 0.97]))
    found = WeakPair(first, second, Linear.shift(0, 0)).turned()
    places = np.mgrid[64:192:16, 64:192:16].reshape(2, -1)
    assert rms(found.transform(places) - truth(places)) < 1.5


def test_a_turned_picture_is_then_matched_in_cells(tmp_path):
    first, second, truth = turned(115, np.ones(2))
    coreg_dask.coregister(placed(tmp_path / "a.tif", first), placed(tmp_path / "b.tif", second), tmp_path / "out")
    places, found = displacement(tmp_path / "out", "b", first.shape, 64)
    assert rms(places + found - truth(places)) < 0.3 and "as_a_whole" not in stage(tmp_path / "out")


def test_a_picture_of_half_the_scale_is_placed_out_to_the_corners(tmp_path):
    half = cv2.resize(town((900, 900), 4), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    images = {"a": town((900, 900)), "b": half}
    coreg_dask.coregister(*(placed(tmp_path / f"{name}.tif", own) for name, own in images.items()), tmp_path / "out")
    places, found = displacement(tmp_path / "out", "b", (900, 900))
    assert rms(places + found - (places - 0.5) / 2) < 0.3


@pytest.mark.parametrize("has_company", [False, True])
def test_an_unlike_sensor_gets_one_shift_and_says_so(tmp_path, has_company):
    shape = (384, 384)
    sensed = [placed(tmp_path / "c.tif", town(shape, 4))] if has_company else []
    sensed.append(placed(tmp_path / "b.tif", as_radar(shifted(town(shape), *SHIFT), 0)))
    coreg_dask.coregister(placed(tmp_path / "a.tif", town(shape)), sensed, tmp_path / "out")
    error = rms(displacement(tmp_path / "out", "b", shape)[1] - np.c_[list(SHIFT)])
    metrics = stage(tmp_path / "out")
    assert error < min(1.5, 2 * metrics["uncertainty_px"]["median"]) and metrics["model"] == "shift"
    assert report(tmp_path / "out")["scenes"][-1]["verdict"].startswith("Unsure: it matches only as a whole")


def test_unrelated_ground_is_refused_with_all_that_was_tried(tmp_path):
    other = ndimage.gaussian_filter(np.random.default_rng(0).normal(2000, 900, (SIDE, SIDE)), 2)
    images = placed(tmp_path / "a.tif", town((SIDE, SIDE))), placed(tmp_path / "b.tif", other)
    with pytest.raises(RegistrationError, match="in cells, as a whole, or at any turn"):
        coreg_dask.coregister(*images, tmp_path / "out")


def test_another_town_on_the_same_street_grid_is_not_turned_until_it_fits(tmp_path):
    images = [placed(tmp_path / f"{seed}.tif", town((300, 300), seed=seed)) for seed in (0, 41)]
    with pytest.raises(RegistrationError, match="repeating pattern"):
        coreg_dask.coregister(*images, tmp_path / "out")


def views(folder, biases):
    cameras = {"a": Pushbroom((600, 600), 8, 200, biases[0]), "b": Pushbroom((600, 600), 24, 60, biases[1])}
    return cameras, [str(raw_scene(folder / f"{name}.tif", own)) for name, own in cameras.items()]


@pytest.mark.slow
def test_scenes_far_off_are_delivered_on_the_map(site, tmp_path):
    cameras, scenes = views(tmp_path, [(240.0, -130.0), (-15.0, 20.0)])
    coreg_dask.run(scenes, tmp_path / "out", map=site.map)
    assert max(row["on_the_map"] for row in true_errors(str(tmp_path / "out"), Town(), cameras, scenes)) < 0.4
    assert stage(tmp_path / "out", "georegistration", 0)["widened_to_px"] > 700


@pytest.mark.slow
@pytest.mark.parametrize("guess", [{}, {"height": 900, "dem_unit": "m"}], ids=["none", "wrong"])
def test_two_views_give_the_height(tmp_path, guess):
    coreg_dask.run(views(tmp_path, [(1.0, -1.0), (-1.0, 1.0)])[1], tmp_path / "out", **guess)
    (note,) = (note for note in report(tmp_path / "out")["scenes"][0]["warnings"] if "two views gave one" in note)
    assert float(note.split(": ")[1].split()[0]) == pytest.approx(height(np.array(CENTRE)), abs=25)


def test_one_view_without_control_is_refused_with_the_height_of_its_rpc(tmp_path):
    cameras, scenes = views(tmp_path, [(0, 0), (0, 0)])
    with pytest.raises(InputError, match=f"--height {cameras['a'].delivered_rpc().middle_height:.0f}"):
        coreg_dask.run(scenes[0], tmp_path / "out")
    assert np.mean(coreg_dask.info(scenes[0])["rpc_heights"]) == cameras["a"].delivered_rpc().middle_height
