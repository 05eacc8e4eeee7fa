"""Names decide nothing that content can, and what has no effect is named without stopping the job."""

import os
import shutil

import geopandas
import numpy as np
import pytest
import rasterio.shutil
import shapely
from support import GRID, placed, raw_scene, read, report, shifted, town, write

import coreg_dask
from coreg_dask import CoregWarning
from coreg_dask.cli.main import main
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom

PIECES = [*"!#?%&;,:'\"{}[]*\\ =@+$~\t", "::", "é", "영상", os.fsdecode("영상".encode("cp949")), os.fsdecode(b"\xe9")]
SQUARE = geopandas.GeoDataFrame(geometry=[shapely.box(350_010, 4_024_950, 350_030, 4_024_990)], crs=GRID["crs"])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    raw_scene(folder / "NAME.tif", Pushbroom((64, 64)))
    SQUARE.to_file(folder / "NAME.shp")
    SQUARE.to_file(folder / "NAME.gpkg")
    SQUARE.to_parquet(folder / "NAME.parquet")
    return folder


@pytest.mark.parametrize("seed", range(8))
def test_any_legal_path_is_read_as_a_plain_one(plain, tmp_path, seed):
    pieces = np.random.default_rng(seed // 4).permutation(PIECES).reshape(4, -1)[seed % 4]
    folder, name = tmp_path / f"a{''.join(pieces)}", f"b{''.join(pieces[::-1])}" if seed < 4 else "b"
    folder.mkdir()
    for file in plain.iterdir():
        shutil.copy(file, folder / file.name.replace("NAME", name))
    shutil.move(shutil.make_archive(tmp_path / "packed", "zip", plain), folder / f"{name}.zip")
    for own, expected in (
        *((f"{name}.{kind}", f"NAME.{kind}") for kind in ("tif", "shp", "gpkg", "parquet")),
        (f"{name}.zip/NAME.shp", "NAME.shp"),
    ):
        assert coreg_dask.info(folder / own)["footprint"] == coreg_dask.info(plain / expected)["footprint"]


def test_a_job_runs_from_and_to_paths_that_are_not_utf_8(tmp_path, capsys):
    placed(tmp_path / "a.tif", ground := town((256, 256)))
    placed(tmp_path / "b.tif", shifted(ground, 2, 0))
    SQUARE.to_file(tmp_path / "mask.gpkg")
    (folder := tmp_path / "".join(PIECES)).mkdir()
    a, b, mask = (
        shutil.move(tmp_path / name, folder / f"{PIECES[-2]}{name}") for name in ("a.tif", "b.tif", "mask.gpkg")
    )
    out = folder / "out"
    for _ in range(2):
        assert main(["coregister", str(a), str(b), "--mask", str(mask), "--format", "both", "--out", str(out)]) == 0
    assert report(out)["scenes"][1]["path"] == str(b) and report(out)["reused_stages"]
    assert main(["assess", str(out)]) == 0
    stack = coreg_dask.Result(out).stack()
    assert stack[1, 0, 9:-9, 9:-9].values == pytest.approx(ground[9:-9, 9:-9], rel=0.02)
    shutil.copy(out / "영상b/coregistered.tif", tmp_path / "result.tif")
    np.testing.assert_array_equal(read(tmp_path / "result.tif"), stack[1])


@pytest.mark.parametrize("level", ["1O", "1R", "1X"])
def test_a_level_is_a_sensor_model_if_height_moves_its_points(tmp_path, level):
    path = write(tmp_path / f"K3_20160207043512_19870_09361271_L{level}_P.tif", np.ones((64, 64), "uint16"), **GRID)
    side_car = path.with_name(f"{path.stem}_rpc.txt")
    side_car.write_text(format_rpc(Pushbroom((64, 64), 20).delivered_rpc()))
    assert coreg_dask.info(path)["type"] == "raw scene"
    if level != "1R":
        side_car.write_text(
            format_rpc(Rpc.of_grid(open_scene(placed(tmp_path / "a.tif", np.ones((64, 64)))).image.grid))
        )
        assert coreg_dask.info(path)["type"] == "map-projected raster"


@pytest.mark.parametrize(("ending", "text"), [(".geom", "projection.zone: 52"), ("_rpc.txt", ""), ("_rpc.xml", "<a/>")])
def test_a_side_car_without_an_rpc_stops_nothing(tmp_path, ending, text):
    (tmp_path / f"a{ending}").write_text(text)
    assert coreg_dask.info(placed(tmp_path / "a.tif", town((64, 64))))["type"] == "map-projected raster"


def test_images_with_a_footprint_are_no_map(site, tmp_path):
    (folder := tmp_path / "delivery").mkdir()
    SQUARE.to_file(folder / "footprint.shp")
    (folder / "metadata.json").write_text("{}")
    for name, expected in (("a.tif", "map-projected raster"), ("b.tif", "folder of images")):
        placed(folder / name, town((64, 64)))
        assert coreg_dask.info(folder)["type"] == expected
    shutil.copytree(site.map, tmp_path / "sheets")
    placed(tmp_path / "sheets/preview.tif", town((64, 64)))
    assert coreg_dask.info(tmp_path / "sheets")["type"] == "map"


@pytest.mark.parametrize(("options", "year"), [({}, "2019"), ({"IDATIM": "20110203040506"}, "2011")])
def test_gdals_placeholder_in_a_nitf_is_no_date(tmp_path, options, year):
    path = tmp_path / "scene_20190704.ntf"
    rasterio.shutil.copy(placed(tmp_path / "a.tif", town((64, 64))), path, driver="NITF", ICORDS="N", **options)
    assert coreg_dask.info(path)["acquired"].startswith(year)


def test_options_without_effect_and_a_repeated_scene_are_named(site, tmp_path):
    idle = {"bias_model": "poly3", "max_bias": 50, "gcps_crs": "EPSG:5186", "clouds": "off", "height": 3}
    small = placed(tmp_path / "a.tif", town((128, 128)))
    coreg_dask.run(small, tmp_path / "one", **idle)
    said = " ".join(report(tmp_path / "one")["warnings"])
    assert [name for name in idle if f"--{name.replace('_', '-')} has no effect" not in said] == []
    coreg_dask.coregister(small, [small], tmp_path / "two")
    assert report(tmp_path / "two")["warnings"] == [
        f"{small} was given twice, and is treated as two scenes: a-2 and a."
    ]
    idle = {"map_crs": "EPSG:5187", "height_field": "nowhere", "map_layers": "water=lakes"}
    with pytest.warns(CoregWarning) as caught:
        coreg_dask.dem(site.map, tmp_path / "dem.tif", resolution=20, **idle)
    assert [str(warning.message).split()[0] for warning in caught] == ["--map-crs", "--height-field", "--map-layers"]


def test_a_fault_of_our_own_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr("coreg_dask.commands.info._describe", lambda path: 1 / 0)
    assert main(["info", "a.tif"]) == 1
    assert capsys.readouterr().err.startswith("error: ZeroDivisionError")
