"""A finished correction, carried to other layers of its scene."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from support import GRID, check_points, offset_between, placed, read, shifted, stamps, town, write

import coreg_dask
from coreg_dask import CoregWarning, InputError
from coreg_dask.cli.main import main
from coreg_dask.geometry.crs import WGS84
from coreg_dask.imaging.pyramid import block_mean

SHAPE, SHIFT = (256, 320), (3.4, -2.3)


def at_size(factor):
    return {"transform": GRID["transform"] @ Affine.scale(factor)}


@pytest.fixture(scope="module")
def aligned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aligned")
    first, second = placed(folder / "a.tif", town(SHAPE)), placed(folder / "b.tif", shifted(town(SHAPE), *SHIFT))
    coreg_dask.coregister(first, second, folder / "out")
    return folder / "out"


def test_each_layer_keeps_its_name_and_its_pixel_size(aligned, tmp_path):
    band = shifted(town(SHAPE, 2), *SHIFT)
    layers = [
        aligned.parent / "b.tif",
        placed(tmp_path / "coarse.tif", block_mean(band[None], 2), **at_size(2)),
        placed(
            tmp_path / "fine.tif",
            band[100:200, 40:200].repeat(2, 0).repeat(2, 1),
            transform=GRID["transform"] @ Affine(0.5, 0, 40, 0, 0.5, 100),
        ),
    ]
    own, coarse, fine = coreg_dask.apply(aligned, "b", layers, tmp_path / "out")
    np.testing.assert_array_equal(read(own), read(aligned / "b/coregistered.tif"))
    assert coarse == str(tmp_path / "out/coarse.tif")
    assert offset_between(read(coarse)[0], block_mean(town(SHAPE, 2)[None], 2)[0]) < 0.03
    with rasterio.open(fine) as file:
        left, top = np.rint(~GRID["transform"] @ (file.transform.c, file.transform.f)).astype(int)
        assert file.res == pytest.approx((0.35, 0.35)) and file.height < 210
    back = block_mean(read(fine), 2)[0]
    assert offset_between(back, town(SHAPE, 2)[top : top + len(back), left : left + back.shape[1]]) < 0.05
    before = stamps(tmp_path / "out")
    coreg_dask.apply(aligned, "b", layers, tmp_path / "out")
    assert stamps(tmp_path / "out") == before


def test_classes_take_the_nearest_pixel_unless_a_kernel_is_named(aligned, tmp_path):
    marks = np.zeros(SHAPE, "uint8")
    marks[100:104, 3:9] = 200  # so few that samples may miss them
    mask = write(tmp_path / "marks.tif", marks, **GRID)
    with pytest.warns(CoregWarning, match="marks.tif: .* nearest neighbour"):
        (moved,) = coreg_dask.apply(aligned, "b", mask, tmp_path / "out")
    np.testing.assert_array_equal(np.argwhere(read(moved)[0] > 0), np.argwhere(marks) - [3, -2])
    assert np.nanmin(read(moved)) == 0 and np.isnan(read(moved)[0, -1]).all()
    assert (
        main(["apply", str(aligned), "b", str(mask), "--resampling", "bilinear", "--out", str(tmp_path / "out")]) == 0
    )
    assert len(np.unique(read(moved))) > 4


@pytest.mark.parametrize(
    ("suffix", "crs"), [("gpkg", GRID["crs"]), ("geojson", WGS84), ("shp", "EPSG:5186"), ("parquet", WGS84)]
)
def test_labels_move_with_their_pixels_and_keep_their_fields(aligned, tmp_path, suffix, crs):
    house, road = (
        shapely.box(350_050, 4_024_900, 350_060, 4_024_910),
        shapely.box(350_020, 4_024_880, 350_200, 4_024_885),
    )
    drawn = geopandas.GeoDataFrame(
        {"이름": ["집", "길"], "floors": [2, 0]}, geometry=[house, road], crs=GRID["crs"]
    ).to_crs(crs)
    path = tmp_path / f"labels.{suffix}"
    drawn.to_parquet(path) if suffix == "parquet" else drawn.to_file(path)
    for _ in range(2):
        (written,) = coreg_dask.apply(aligned, "b", path, tmp_path / "out")
    moved = (geopandas.read_parquet if suffix == "parquet" else geopandas.read_file)(written)
    assert moved.crs == crs and moved.drop(columns="geometry").to_dict() == drawn.drop(columns="geometry").to_dict()
    expected = drawn.to_crs(GRID["crs"]).translate(-0.7 * SHIFT[1], 0.7 * SHIFT[0])
    assert moved.to_crs(GRID["crs"]).hausdorff_distance(expected).max() < 0.05
    assert moved.count_coordinates()[0] == 5 < moved.count_coordinates()[1]
    with open(written, "ab") as edited:
        edited.write(b" ")
    with pytest.raises(InputError, match="not overwritten"):
        coreg_dask.apply(aligned, "b", path, tmp_path / "out")


def test_labels_keep_their_ids_and_layers_that_lie_elsewhere(aligned, tmp_path):
    here = geopandas.GeoDataFrame({"id": [17, 42]}, geometry=[shapely.Point(350_050, 4_024_900), None], crs=GRID["crs"])
    here.to_file(tmp_path / "all.gpkg", layer="here", FID="id", GEOMETRY_NAME="shape")
    here.set_geometry(here.translate(9000)).to_file(tmp_path / "all.gpkg", layer="there")
    here.to_file(tmp_path / "one.geojson", ID_FIELD="id")
    here.to_file(tmp_path / "one.fgb", SPATIAL_INDEX="NO")
    with pytest.warns(CoregWarning, match="layer there does not lie on the scene"):
        package, text, _ = coreg_dask.apply(
            aligned, "b", [tmp_path / name for name in ("all.gpkg", "one.geojson", "one.fgb")], tmp_path / "out"
        )
    assert [pyogrio.read_info(package, "here")[key] for key in ("fid_column", "geometry_name")] == ["id", "shape"]
    assert geopandas.read_file(package, layer="here", fid_as_index=True).index.tolist() == [17, 42]
    assert geopandas.read_file(package, layer="there").geometry[0].x == 359_050
    assert [feature["id"] for feature in json.loads(Path(text).read_text())["features"]] == [17, 42]


def test_one_dates_layer_never_replaces_that_of_another(aligned, tmp_path):
    first, second = (placed(tmp_path / date / "nir.tif", town(SHAPE)) for date in "ab")
    coreg_dask.apply(aligned, "a", first, tmp_path / "out")
    with pytest.raises(InputError, match="not overwritten"):
        coreg_dask.apply(aligned, "b", second, tmp_path / "out")


def test_layers_and_labels_of_a_raw_scene_land_on_the_ground(finished, site, tmp_path):
    name, camera = site.names[1], site.cameras[1]
    coarse = write(tmp_path / "coarse.tif", block_mean(read(site.scenes[1]), 4).round().astype("uint16"))
    lonlat, _, (rows, cols) = check_points(camera)
    for file, y in (("down.gpkg", rows + 0.5), ("up.geojson", -rows - 0.5)):
        geopandas.GeoDataFrame(geometry=shapely.points(cols + 0.5, y)).to_file(tmp_path / file)
    files = [site.scenes[1], coarse, tmp_path / "down.gpkg", tmp_path / "up.geojson"]
    own, coarse, *labels = coreg_dask.apply(finished, name, files, tmp_path / "out")
    delivered = read(finished / name / "coregistered.tif")
    np.testing.assert_allclose(read(own), delivered, atol=3)
    assert offset_between(read(coarse)[0], block_mean(delivered, 4)[0], margin=60) < 0.05
    for path in labels:
        found = geopandas.read_file(path)
        assert found.distance(geopandas.GeoSeries(shapely.points(*lonlat), crs=WGS84).to_crs(found.crs)).max() < 0.35


@pytest.mark.parametrize(
    ("name", "layer", "out", "cause"),
    [
        ("c", "b.tif", "new", "has no scene 'c'; name one of a, b"),
        ("b", "nowhere.tif", "new", "no such file"),
        ("b", "b.tif", ".", "is an input"),
        ("b", "small.tif", "new", "does not cover b, which is 320 × 256 px"),
        ("b", "far.tif", "new", "does not overlap b"),
        ("b", "far.gpkg", "new", "no label of far lies on b"),
    ],
)
def test_what_does_not_fit_is_refused(aligned, name, layer, out, cause):
    folder = aligned.parent
    write(folder / "small.tif", np.ones((100, 100), "uint8"))
    placed(folder / "far.tif", town((64, 64)), transform=Affine(0.7, 0, 360_000, 0, -0.7, 4_025_000))
    geopandas.GeoDataFrame(geometry=[shapely.Point(360_000, 4_025_000)], crs=GRID["crs"]).to_file(folder / "far.gpkg")
    with pytest.raises(InputError, match=cause):
        coreg_dask.apply(aligned, name, folder / layer, folder / out)
    assert not list(folder.glob("new/[!.]*"))
