import shutil
from datetime import datetime

import numpy as np
import pytest
import rasterio
from support import GRID, check_points, gdal_project, gdal_rpc, raw_pixels, read, rms, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom

ID = "K3_20160207043512_19870_09361271_L1R"
SMALL = Pushbroom((64, 64), 38)
AUX = """<Auxiliary><Image><PAN>
<ImagingTime><ImagingCenterTime><UTC>20160207043519.25</UTC></ImagingCenterTime></ImagingTime>
<Angle><Incidence>38.0</Incidence><Azimuth/></Angle>
</PAN></Image></Auxiliary>"""
GAINS = {"B": 0.4, "G": 0.6, "R": 0.8, "N": 1.0}


def bundle(folder, camera=SMALL, product=ID, **profile):
    """Each MS band starts one pixel further into the scene, and has its own RPC to say so."""
    pan, rpc = raw_pixels(camera), camera.delivered_rpc()
    write(folder / f"{product}_P.tif", pan, **profile)
    (folder / f"{product}_P_rpc.txt").write_text(format_rpc(rpc))
    for skip, (band, gain) in enumerate(GAINS.items()):
        write(
            folder / f"{product}_{band}.tif",
            (gain * block_mean(np.roll(pan, -4 * skip, 0)[None].astype(float), 4)).astype("uint16"),
            **profile,
        )
        (folder / f"{product}_{band}_rpc.txt").write_text(format_rpc(rpc.coarser(4).cropped(skip, 0)))
    (folder / f"{product}_Aux.xml").write_text(AUX, encoding="utf-8-sig")
    return folder


def test_a_folder_a_zip_and_any_one_file_are_the_same_scene(tmp_path):
    folder = bundle(tmp_path / "대전 자료" / ID)
    archive = shutil.make_archive(tmp_path / "order", "zip", folder.parent)
    for path in (folder, archive, folder / f"{ID}_N.tif", folder / f"{ID}_Aux.xml", folder / f"{ID}_G_rpc.txt"):
        scene = open_scene(path)
        assert (scene.name, scene.sensor, scene.level) == (ID, "Kompsat-3", "1R")
        assert (scene.acquired, scene.incidence, scene.azimuth) == (datetime(2016, 2, 7, 4, 35, 19), 38.0, None)
        assert [part.image.bands.names[0] for part in (*scene.parts, *scene.ms)] == [
            "pan",
            "blue",
            "green",
            "red",
            "nir",
        ]
        np.testing.assert_array_equal(scene.image.read(scene.image.grid.window)[0], raw_pixels(SMALL))


def test_pan_sharpened_bands_share_one_rpc(tmp_path):
    for value, band in enumerate("BGRN", 1):
        write(tmp_path / f"K3A{ID[2:]}_P{band}.tif", np.full((64, 64), value, "uint16"))
    (tmp_path / f"K3A{ID[2:]}_PS_rpc.txt").write_text(format_rpc(SMALL.delivered_rpc()))
    scene = open_scene(tmp_path)
    assert scene.sensor == "Kompsat-3A" and all(part.rpc for part in scene.parts)
    assert scene.all_bands.read(scene.image.grid.window)[:, 0, 0].tolist() == [1, 2, 3, 4]


def test_kompsat_2_bands_are_put_in_order(tmp_path):
    for value, code in enumerate(["PN00", "M1N00G", "M2N00B", "M3N00N", "M4N00R"]):
        stem = tmp_path / f"MSC_080506015510_09465_10811267{code}_1R"
        write(f"{stem}.tif", np.full((16, 16), value + 1, "uint16"))
        stem.with_suffix(".rpc").write_text(format_rpc(SMALL.delivered_rpc()))
    scene = open_scene(f"{stem}.tif")
    assert (scene.sensor, scene.acquired) == ("Kompsat-2", datetime(2008, 5, 6, 1, 55, 10))
    assert [part.image.read(part.image.grid.window).max() for part in scene.ms] == [3, 2, 5, 4]


def test_the_rpc_of_level_1g_is_never_a_sensor_model(tmp_path):
    scene = open_scene(bundle(tmp_path, product=ID[:-1] + "G", **GRID))
    assert scene.rpc is None and scene.image.grid.transform == GRID["transform"]


def test_an_incomplete_delivery_says_what_it_lacks(tmp_path):
    (bundle(tmp_path) / f"{ID}_R_rpc.txt").unlink()
    with pytest.raises(InputError, match=r"_R\.tif: has no RPC"):
        open_scene(tmp_path)


def test_the_correction_found_on_pan_is_carried_to_ms(site, tmp_path):
    camera, out = site.cameras[1], tmp_path / "out"
    coreg_dask.run(
        [site.scenes[0], bundle(tmp_path / "bundle", camera)], out, map=site.map, format="tif", **site.heights
    )
    lonlat, heights, _ = check_points(camera)
    pan, red = (
        gdal_project(gdal_rpc((out / ID / f"refined_{name}RPC.TXT").read_text()), lonlat, heights)
        for name in ("", "red_")
    )
    assert rms(red - ((pan + 0.5) / 4 - 0.5 - [[2], [0]])) < 0.01
    with rasterio.open(out / ID / "coregistered_ms.tif") as file:
        assert (file.descriptions, file.res) == (("blue", "green", "red", "nir"), pytest.approx((2.8, 2.8)))
    expected = block_mean(read(out / ID / "coregistered.tif"), 4)[0, 60:-60, 60:-60].ravel()
    for band, gain in zip(read(out / ID / "coregistered_ms.tif")[:, 60:-60, 60:-60], GAINS.values(), strict=True):
        assert np.corrcoef(band.ravel(), expected)[0, 1] > 0.97
        assert band.mean() == pytest.approx(gain * expected.mean(), rel=0.01)
