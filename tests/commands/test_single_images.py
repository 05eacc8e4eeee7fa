"""Options that speak of one image: its grid, its band, its nodata value and its masks."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
from affine import Affine
from support import GRID, displacement, offset_between, placed, read, report, rms, shifted, stamps, town, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.cli.main import main
from coreg_dask.imaging.pyramid import block_mean

SHAPE = (256, 256)


def error_of(folder, name, shift):
    return rms(displacement(folder, name, SHAPE)[1] - np.c_[list(shift)])


def test_a_fine_scene_keeps_its_pixels_and_reaches_past_a_coarse_reference(tmp_path):
    ground, out = town((512, 640)), tmp_path / "out"
    reference = placed(
        tmp_path / "a.tif", block_mean(ground[None, :, :512], 4), transform=GRID["transform"] @ Affine.scale(4)
    )
    scene = placed(tmp_path / "b.tif", shifted(ground, 6, -9))
    result = coreg_dask.coregister(reference, scene, out, keep_grid=True)
    with rasterio.open(out / "b/coregistered.tif") as file:
        assert file.transform.almost_equals(GRID["transform"] @ Affine.translation(0, -6)) and file.shape == (518, 649)
        assert json.loads((out / "b/coregistered.json").read_text())["properties"]["proj:shape"] == [518, 649]
    delivered = read(out / "b/coregistered.tif")[0]
    assert np.isfinite(delivered).sum() == pytest.approx(ground.size, rel=0.003)
    assert offset_between(delivered[6:, :640], ground, margin=24) < 0.2
    assert "% of it lies beyond the reference" in result.report["scenes"][1]["warnings"][0]
    np.testing.assert_allclose(read(coreg_dask.apply(out, "b", scene, tmp_path / "applied")[0])[0], delivered, atol=1)
    assert coreg_dask.assess(out)["pairs"][0]["misalignment_left_px"] < 0.1
    with pytest.raises(InputError, match="a stack needs one"):
        coreg_dask.coregister(reference, scene, out, keep_grid=True, format="both")


def test_the_band_that_is_named_is_the_one_that_is_matched(tmp_path):
    ground, out = town(SHAPE), tmp_path / "out"
    first = placed(tmp_path / "a.tif", [shifted(ground, 5, 5), ground])
    second = placed(tmp_path / "b.tif", [shifted(ground, 2, 0), shifted(ground, 0, -3)])
    with rasterio.open(second, "r+") as file:
        file.descriptions = "Red", "NIR"
    coreg_dask.coregister(first, second, out, match_band=(2, "red"))
    assert error_of(out, "b", (2, 0)) < 0.03 and len(read(out / "b/coregistered.tif")) == 2
    coreg_dask.coregister(first, second, out, match_band=2)
    assert error_of(out, "b", (0, -3)) < 0.03
    with pytest.raises(InputError, match=r"b\.tif: has no band 'swir'; give --match-band one of Red, NIR"):
        coreg_dask.coregister(first, second, out, match_band=(1, "swir"))


def test_a_nodata_value_takes_the_place_of_the_declared_one(tmp_path, capsys):
    pixels = shifted(town(SHAPE), 2, 0).round().astype("int16")
    pixels[100:140, 60:200] = -1
    first, second = placed(tmp_path / "a.tif", town(SHAPE)), write(tmp_path / "b.tif", pixels, **GRID, nodata=7)
    words = ["coregister", str(first), str(second), "--out", str(tmp_path / "out"), "--nodata"]
    assert main([*words, "none", "-1"]) == 0
    with rasterio.open(tmp_path / "out/b/coregistered.tif") as file:
        assert file.nodata == -1 and (file.read(1)[:200] == -1).sum() == 40 * 140
    assert main([*words, "-1"]) == 2 and "a.tif: holds uint16, in which --nodata -1" in capsys.readouterr().err


def test_a_scenes_own_mask_hides_nothing_of_the_others_and_leaves_them_delivered(tmp_path):
    ground, out = town(SHAPE), tmp_path / "out"
    hidden = np.indices(SHAPE)[1] >= 96
    first, second = placed(tmp_path / "a.tif", ground), placed(tmp_path / "b.tif", shifted(ground, 2, 0))
    third = placed(tmp_path / "c=1.tif", np.where(hidden, shifted(ground, -4, 3), shifted(ground, 1, 1)))
    write(tmp_path / "clouds=1.tif", hidden[::4, ::4].astype("uint8"))
    coreg_dask.coregister(first, [second], out)
    before = stamps(out / "b")
    (tmp_path / "job.toml").write_text('[scene_mask]\n"c=1" = "clouds=1.tif"')
    assert main(["coregister", *map(str, (first, second, third, "--config", tmp_path / "job.toml", "--out", out))]) == 0
    assert error_of(out, "c=1", (1, 1)) < 0.1 and stamps(out / "b") == before
    assert np.isfinite(read(out / "c=1/coregistered.tif")[0, 8:-8, 8:-8]).all()
    with pytest.raises(InputError, match="names no scene; write NAME=PATH, where NAME is one of a, b"):
        coreg_dask.coregister(first, second, out, scene_mask={"d": tmp_path / "clouds=1.tif"})


def test_a_raw_scenes_mask_keeps_the_map_matching_off_it(site, tmp_path):
    mask = write(tmp_path / "mask.tif", (np.indices((760, 840))[1] > 420).astype("uint8"))
    coreg_dask.georegister(
        site.scenes[0], tmp_path / "out", map=site.map, scene_mask={site.names[0]: mask}, **site.heights
    )
    matches = geopandas.read_file(tmp_path / "out" / site.names[0] / "map_matches.gpkg")
    assert matches.kept.sum() >= 4 and matches[matches.kept].image_col.max() < 420
    assert report(tmp_path / "out")["scenes"][0]["status"] == "registered"
