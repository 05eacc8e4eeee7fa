"""coregister on several dates at once, and among buildings."""

import geopandas
import numpy as np
import pytest
import shapely
from scipy import ndimage
from support import GRID, displacement, placed, report, rms, shifted, stage, town

import coreg_dask
from coreg_dask import InputError

SHAPE = (200, 200)


def texture(seed, shape=SHAPE):
    pixels = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.2, mode="wrap")
    return pixels / pixels.std()


@pytest.mark.slow
def test_a_winter_that_does_not_resemble_the_reference_is_placed_through_the_autumn(tmp_path):
    summer, winter = texture(0), texture(1)
    dates = {
        "20200701": (summer, (0, 0)),
        "20210105": (winter, (2.3, -1.6)),
        "20201005": (summer + winter, (-1.2, 0.7)),
    }
    paths = [
        placed(tmp_path / f"{name}.tif", 2000 + 200 * shifted(ground, *shift))
        for name, (ground, shift) in dates.items()
    ]
    coreg_dask.coregister(paths[0], paths[1:], tmp_path / "out")
    pairs = stage(tmp_path / "out", scene=1)["links"]
    assert [(pair["with"], pair["holds"]) for pair in pairs] == [("20200701", False), ("20201005", True)]
    for name in list(dates)[1:]:
        assert rms(displacement(tmp_path / "out", name, SHAPE)[1] - np.c_[list(dates[name][1])]) < 0.1
    assert report(tmp_path / "out")["scenes"][1]["verdict"].startswith("Aligned to 20200701 through 20201005:")


@pytest.mark.slow
def test_assess_matches_fewer_than_all_pairs_of_a_long_series(tmp_path):
    ground = town((128, 128))
    paths = [placed(tmp_path / f"2020{month:02}01.tif", ground) for month in range(1, 10)]
    coreg_dask.coregister(paths[0], paths[1:], tmp_path / "out", model="shift", clouds="off")
    pairs = coreg_dask.assess(tmp_path / "out")["pairs"]
    assert 8 <= len(pairs) < 30 and all(pair["misalignment_left_px"] < 0.01 for pair in pairs)


def write_map(path, boxes, layer):
    corners = [
        (*(GRID["transform"] @ (left, top)), *(GRID["transform"] @ (left + 104, top + 104))) for top, left in boxes
    ]
    geopandas.GeoDataFrame(geometry=[shapely.box(*box) for box in corners], crs=GRID["crs"]).to_file(path, layer=layer)
    return path


def test_the_default_keeps_off_the_roofs_and_the_mesh_does_with_a_map(tmp_path):
    shape, boxes = (480, 480), [(top, left) for top in range(28, 480, 160) for left in range(28, 480, 160)]
    is_roof, ground, roofs = np.zeros(shape), texture(0, shape), texture(1, shape)
    for top, left in boxes:
        is_roof[top : top + 104, left : left + 104] = 1
    reference = placed(tmp_path / "a.tif", 2000 + 200 * np.where(is_roof, roofs, ground))
    leaning = np.where(np.roll(is_roof, 2, 1), np.roll(roofs, 2, 1), ground)
    sensed, footprints = (
        placed(tmp_path / "b.tif", 2000 + 200 * leaning),
        write_map(tmp_path / "buildings.gpkg", boxes, "buildings"),
    )
    coreg_dask.coregister(reference, sensed, tmp_path / "free", model="mesh")
    coreg_dask.coregister(reference, sensed, tmp_path / "mapped", model="mesh", map=footprints)
    coreg_dask.coregister(reference, sensed, tmp_path / "default")
    assert rms(displacement(tmp_path / "default", "b", shape)[1]) < 0.2
    assert report(tmp_path / "default")["scenes"][1]["warnings"] == []
    warned = ["follow roofs" in str(report(tmp_path / name)["scenes"][1]["warnings"]) for name in ("free", "mapped")]
    assert warned == [True, False]
    assert (
        rms(displacement(tmp_path / "mapped", "b", shape)[1])
        < 0.05
        < 1
        < rms(displacement(tmp_path / "free", "b", shape)[1])
    )
    with pytest.raises(InputError, match=r"water\.gpkg: has no buildings"):
        coreg_dask.coregister(
            reference, sensed, tmp_path / "none", map=write_map(tmp_path / "water.gpkg", boxes, "water")
        )
