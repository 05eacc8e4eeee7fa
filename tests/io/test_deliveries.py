"""Airbus and Maxar deliveries, and STAC items."""

import json
import shutil
from datetime import datetime

import numpy as np
import pytest
import rasterio
from affine import Affine
from deliveries import GAINS, airbus, airbus_product, maxar, ms_pixels
from support import GRID, check_points, pixels_of, placed, raw_pixels, read, rpc_error, shifted, town, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.sensors.opening import open_scene
from coreg_dask.synthetic.town import Pushbroom

SMALL = Pushbroom((64, 96), 25.5, 270)
VENDORS = [(airbus, "Pleiades-1A", "SENSOR", "*P_001/DIM*"), (maxar, "WorldView-2", "LV1B", "*PAN/*.TIL")]


def miss_of(part, camera, corner=(0, 0)):
    """Against the RPC of the whole scene, for an image that starts at that corner of it."""
    lonlat, heights, _ = check_points(camera)
    return np.abs(
        part.rpc.project(lonlat, heights) + np.c_[list(corner)] - camera.delivered_rpc().project(lonlat, heights)
    ).max()


@pytest.mark.parametrize(("deliver", "sensor", "level", "index"), VENDORS)
def test_a_folder_a_zip_and_an_index_are_the_whole_image(tmp_path, deliver, sensor, level, index):
    folder = deliver(tmp_path / "주문 1" / "order", SMALL)
    archive = shutil.make_archive(tmp_path / "order", "zip", folder.parent)
    bundles = [folder, archive, *folder.glob("VOL*"), *(f"{archive}/order/{path.name}" for path in folder.glob("VOL*"))]
    for path in (*bundles, *folder.glob(index)):
        scene = open_scene(path)
        assert (scene.sensor, scene.level, scene.acquired) == (sensor, level, datetime(2016, 2, 7, 4, 35, 19))
        assert (scene.incidence, scene.azimuth, scene.notes) == (25.5, pytest.approx(270), ())
        np.testing.assert_array_equal(pixels_of(scene.image), raw_pixels(SMALL))
        assert miss_of(scene.parts[0], SMALL) < 1e-6 and len(scene.ms) == (path in bundles)
        for ms in (part.image for part in scene.ms):
            np.testing.assert_array_equal(ms.read(ms.grid.window), ms_pixels(SMALL, ms.bands.names))


@pytest.mark.parametrize("deliver", [airbus, maxar])
@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_the_index_places_tiles_whatever_their_own_georeferencing_says(tmp_path, deliver, crs):
    random, tiles = np.random.default_rng(0), sorted(deliver(tmp_path, SMALL).glob("*/*.TIF"))
    for tile in tiles:
        east, north = random.uniform(1, 90, 2)
        rough = (
            Affine(1e-5, 0, 127 + east * 1e-5, 0, -1e-5, 36 + north * 1e-5)
            if crs
            else Affine(1, 0, east, 0, -1, -north)
        )
        write(tmp_path / "new.tif", read(tile).astype("uint16"), crs=crs, transform=rough).rename(tile)
    scene = open_scene(tmp_path)
    np.testing.assert_array_equal(pixels_of(scene.image), raw_pixels(SMALL))
    assert miss_of(scene.parts[0], SMALL) < 1e-6
    assert miss_of(open_scene(next(tmp_path.glob("*/*P[_1]*R2C3*"))).parts[0], SMALL, (40, 80)) < 1e-6


def test_angles_that_the_rpc_contradicts_give_way_to_it(tmp_path):
    scene = open_scene(maxar(tmp_path, Pushbroom((64, 96), 25.5, 90)))
    assert scene.view_angles == pytest.approx((25.5, 90), abs=0.5) and "contradicts its RPC" in scene.notes[0]


@pytest.mark.parametrize("deliver", [airbus, maxar])
def test_a_tile_alone_stays_that_tile_and_a_missing_one_is_a_gap(tmp_path, deliver):
    tiles = {name: next(deliver(tmp_path, SMALL).glob(f"*/*P[_1]*{name}*")) for name in ("R2C3", "R1C1")}
    for tile, corner in zip(tiles.values(), [(40, 80), (0, 0)], strict=True):
        scene = open_scene(tile)
        assert (scene.name, scene.ms, scene.incidence) == (tile.stem, (), 25.5)
        assert miss_of(scene.parts[0], SMALL, corner) < 1e-6
        np.testing.assert_array_equal(pixels_of(scene.image), read(tile)[0])
    for tile in tmp_path.glob("*/*P[_1]*R[12]C1*"):
        tile.unlink()
    tiles["R2C3"].unlink()
    scene = open_scene(tmp_path)
    assert miss_of(scene.parts[0], SMALL, (0, 40)) < 1e-6 and scene.notes[0].startswith("3 of the 6 tiles")
    assert np.isnan(pixels_of(scene.image)).sum() == 24 * 16


def test_an_incomplete_or_mixed_delivery_says_what_to_do(tmp_path):
    next(airbus(tmp_path, SMALL).glob("*MS*/RPC*")).unlink()
    with pytest.raises(InputError, match=r"DIM_PHR1A_MS.*: has no RPC file"):
        open_scene(tmp_path)
    airbus_product(tmp_path / "IMG_PHR1A_MS_002", "MS", ms_pixels(SMALL, GAINS), SMALL.delivered_rpc(), 99, "04:35:49Z")
    with pytest.raises(InputError, match="holds 2 Airbus products that are not one PAN and its MS"):
        open_scene(tmp_path)


def test_the_users_own_image_beside_a_products_metadata_is_a_plain_image(tmp_path):
    folder = maxar(tmp_path, SMALL) / "0577_01_P001_PAN"
    for tile in folder.glob("*.TIF"):
        tile.unlink()
    placed(folder / "subset.tif", town((64, 64)))
    assert open_scene(folder).name == "subset"


@pytest.mark.slow
def test_tiled_bundles_of_both_vendors_go_through_the_main_job(site, tmp_path):
    scenes, out = (
        [airbus(tmp_path / "a", site.cameras[0], 400), maxar(tmp_path / "b", site.cameras[1], 400)],
        tmp_path / "out",
    )
    result = coreg_dask.run(scenes, out, map=site.map, format="tif", **site.heights)
    for entry, camera in zip(result.report["scenes"], site.cameras, strict=False):
        assert rpc_error(out / entry["name"] / "refined_RPC.TXT", camera) < 0.7  # no RPC follows its jitter
        pan = block_mean(read(out / entry["name"] / "coregistered.tif"), 4)[0, 60:-60, 60:-60]
        with rasterio.open(out / entry["name"] / "coregistered_ms.tif") as file:
            for name, band in zip(file.descriptions, file.read()[:, 60:-60, 60:-60], strict=True):
                assert np.corrcoef(band.ravel(), pan.ravel())[0, 1] > 0.97
                assert band.mean() == pytest.approx(GAINS[name] * pan.mean(), rel=0.01)


def stac_item(folder, name, shift):
    red = shifted(town((256, 256)), *shift).round().astype("uint16")
    write(folder / f"{name}/red.tif", red, **GRID)
    write(folder / f"{name}/swir.tif", red[::2, ::2], crs=GRID["crs"], transform=GRID["transform"] @ Affine.scale(2))
    write(folder / f"{name}/haze.tif", (shifted(town((256, 256)), 5, 5) > 4000).astype("uint8"), **GRID, nodata=255)
    raster = {"raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}]}
    assets = {
        "thumbnail": {"href": "small.png", "type": "image/png", "roles": ["thumbnail"]},
        "haze": {"href": "haze.tif", "roles": ["data"]},
        "swir": {"href": "./swir.tif", "eo:bands": [{"name": "B11"}]} | raster,
        "red": {"href": "red.tif", "eo:bands": [{"name": "B04"}]} | raster,
    }
    properties = {
        "datetime": "2021-03-04T19:30:00+09:00",
        "platform": "sentinel-2b",
        "view:incidence_angle": 5.0,
        "view:azimuth": 100.0,
    }
    item = {"type": "Feature", "stac_version": "1.0.0", "id": name, "geometry": None, "links": []}
    (path := folder / f"{name}/item.json").write_text(json.dumps(item | {"properties": properties, "assets": assets}))
    return path


def test_a_stac_item_is_a_scene_as_a_file_and_as_an_object(tmp_path):
    import pystac

    first, second = stac_item(tmp_path, "march", (0, 0)), stac_item(tmp_path, "may", (2.5, -1))
    described = coreg_dask.info(first)
    assert described == coreg_dask.info(pystac.Item.from_file(first))
    assert [described[key] for key in ("name", "acquired", "bands", "ms_bands", "incidence", "azimuth")] == [
        "march", "2021-03-04T10:30:00", ["red", "haze"], ["swir"], 5.0, 280.0
    ]  # fmt: skip
    assert coreg_dask.info(f"{first}#swir")["bands"] == ["swir"]
    result = coreg_dask.coregister(first, pystac.ItemCollection([pystac.Item.from_file(second)]), tmp_path / "out")
    shift = result.report["scenes"][1]["stages"]["coregistration"]["displacement_px"]
    assert (shift["dy"], shift["dx"]) == pytest.approx((2.5, -1), abs=0.03)
    with rasterio.open(tmp_path / "out/may/coregistered_ms.tif") as file:
        assert (file.nodata, file.scales, file.offsets, file.shape) == (0, (0.0001,), (-0.1,), (128, 128))
    assert set(np.unique(read(tmp_path / "out/may/coregistered.tif")[1, 8:-8, 8:-8])) == {0, 1}
    assert coreg_dask.info(tmp_path / "out/may/coregistered.json")["bands"] == ["red", "haze"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"assets": {}}, "has no GeoTIFF"),
        ({"assets": 3}, "is not a valid STAC item"),
        ({"type": "Collection"}, "each of its items"),
    ],
)
def test_a_bad_stac_item(tmp_path, change, cause):
    path = stac_item(tmp_path, "march", (0, 0))
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        coreg_dask.info(path)
