"""Orthoimages of boxes on level ground, whose roofs lean: the ground is aligned, and no roof is motion."""

import json
from pathlib import Path

import boxes
import numpy as np
import pytest
from boxes import Box
from scipy import ndimage
from support import displacement, placed, read, report, shifted, stage

import coreg_dask
from coreg_dask.synthetic.town import CENTRE, PIXEL_METRES
from coreg_dask.tiepoints.methods import ground

SHAPE = (560, 560)
SHIFT = np.array([2.2, -1.4])
LEANS = np.array([(0.05, 0.1), (-0.25, 0.35)])  # metres east and north, for each metre of height
UP = np.array([-0.25, -0.3]) / np.hypot(0.25, 0.3)  # down and across


def blocks_of_flats():
    rng = np.random.default_rng(0)
    for west, south in np.mgrid[-200:200:56, -200:200:56].reshape(2, -1).T:
        yield Box(west, south, west + rng.uniform(30, 42), south + rng.uniform(30, 42), rng.uniform(5, 14), 3)


def orthoimage(lean):
    rows, cols = (np.indices(SHAPE) - 280) * PIXEL_METRES
    xy = np.stack([cols, -rows]) + CENTRE[:, None, None]
    pixels = boxes.ground_tone(xy)
    for box in blocks_of_flats():
        low, high = np.reshape(box.footprint.bounds, (2, 2, 1, 1))
        for height in np.linspace(0, box.height, 8):
            foot = xy - lean[:, None, None] * height
            is_hit = ((foot >= low) & (foot <= high)).all(axis=0)
            pixels[is_hit] = boxes.roof_tone(foot[:, is_hit]) * 0.375 if height == box.height else 700
    return ndimage.gaussian_filter(pixels, 0.6)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    return placed(folder / "a.tif", orthoimage(LEANS[0])), placed(
        folder / "b.tif", shifted(orthoimage(LEANS[1]), *SHIFT)
    )


def as_stac_item(path, lean):
    """STAC's azimuth leads from the satellite to the scene, which is the way that roofs lean."""
    angles = {"view:incidence_angle": np.arctan(np.hypot(*lean)), "view:azimuth": np.arctan2(*lean) % (2 * np.pi)}
    properties = {"datetime": "2021-03-04T10:00:00Z"} | {key: np.degrees(angle) for key, angle in angles.items()}
    item = {"type": "Feature", "stac_version": "1.0.0", "id": Path(path).stem, "geometry": None, "links": []}
    item |= {"properties": properties, "assets": {"pan": {"href": str(path), "roles": ["data"]}}}
    (target := Path(path).with_name(f"item_of_{item['id']}.json")).write_text(json.dumps(item))
    return target


def errors(folder):
    return np.hypot(*(displacement(folder, "b", SHAPE)[1].T - SHIFT).T)


def test_the_streets_are_aligned_without_a_map(pair, tmp_path):
    coreg_dask.coregister(*pair, out=tmp_path, motion=True)
    metrics = stage(tmp_path)
    assert np.quantile(errors(tmp_path), 0.95) < 0.4
    assert np.array([metrics["up"]["dy"], metrics["up"]["dx"]]) @ UP > np.cos(0.04)
    assert metrics["tie_points"]["raised"] > 100 and metrics["moved_ground"] == []
    assert report(tmp_path)["scenes"][1]["warnings"] == []
    dx, dy = read(tmp_path / "b/motion.tif")[:2]
    assert np.isfinite(dx).any() and (np.hypot(dx, dy) > 1).mean() < 0.005


def test_view_angles_of_a_catalogue_give_the_parallax_in_metres(pair, tmp_path, monkeypatch):
    found = []
    stand_in = ground._stand_in
    monkeypatch.setattr(ground, "_stand_in", lambda pair, parallax: found.append(parallax) or stand_in(pair, parallax))
    coreg_dask.coregister(*map(as_stac_item, pair, LEANS), out=tmp_path)
    east, north = (LEANS[1] - LEANS[0]) / PIXEL_METRES
    assert found[0] == pytest.approx((-north, east), abs=0.03)
    assert np.quantile(errors(tmp_path), 0.95) < 0.4
