"""The vendors' own metadata, alone and over generated pixels."""

import shutil

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage
from support import gdal_project, offset_between, read, shifted, town, write

import coreg_dask
from coreg_dask.geometry.crs import WGS84, convert

RGBN = ["red", "green", "blue", "nir"]
EIGHT = ["coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir2"]


@pytest.mark.parametrize(
    ("folder", "sensor", "level", "acquired", "incidence", "azimuth", "bands", "ms_bands"),
    [
        ("cas500", "CAS500-1", "1G", "2023-06-10T02:58:19", 21.18, 262.57, None, None),
        ("geoeye-tiled", "GeoEye-1", "LV3D", "2016-08-31T10:46:08", 30.0, 270.1, ["blue", "green", "red", "nir"], None),
        (
            "pleiades-neo",
            "Pleiades Neo-4",
            "ORTHO",
            "2021-11-15T13:58:30",
            22.75,
            147.57,
            ["pan"],
            [*RGBN, "rededge", "coastal"],
        ),
        ("pleiades-ortho", "Pleiades-1B", "ORTHO", "2022-01-30T10:08:27", 12.95, None, ["pan"], RGBN),
        ("pleiades-sensor", "Pleiades-1A", "SENSOR", "2021-08-27T15:49:30", 28.62, None, ["pan"], RGBN),
        ("spot6", "SPOT-6", "ORTHO", "2020-12-14T14:15:24", 3.96, 97.01, RGBN, None),
        ("worldview3", "WorldView-3", "LV1B", "2018-10-02T02:50:47", 1.7, 21.2, EIGHT, None),
    ],
)
def test_info_gives_what_the_metadata_states(
    data, folder, sensor, level, acquired, incidence, azimuth, bands, ms_bands
):
    found = coreg_dask.info(data / "deliveries" / folder)
    assert [found.get(key) for key in ("sensor", "level", "acquired", "bands", "ms_bands")] == [
        sensor,
        level,
        acquired,
        bands,
        ms_bands,
    ]
    assert found["incidence"] == pytest.approx(incidence, abs=0.01)
    assert azimuth is None or found["azimuth"] == pytest.approx(azimuth, abs=0.01)


def test_the_azimuth_of_pleiades_is_that_of_its_rpc_and_not_of_its_scan(data):
    found = coreg_dask.info(data / "deliveries/pleiades-sensor")
    of_rpc = coreg_dask.info(next(data.glob("deliveries/pleiades-sensor/*_P_*/RPC*")))
    assert found["azimuth"] == pytest.approx(of_rpc["azimuth"], abs=1) and found["scan_azimuth"] == pytest.approx(
        180.09, abs=0.01
    )


def raw_over(path, count, side, ground, grid, bias):
    """The first pixels of a real RPC's image, as GDAL evaluates it, of level `ground` on a map `grid`."""
    write(path, np.ones((count, side, side), "uint16"))
    with rasterio.open(path) as file:
        rpc = file.rpcs
    path.unlink()  # or GDAL would delete the side-cars with it
    if grid is None:
        with rasterio.transform.RPCTransformer(rpc) as transformer:
            lon, lat = transformer.xy([0, side], [0, side], [rpc.height_off] * 2)
        crs = f"EPSG:{(32601 if lat[0] > 0 else 32701) + int((lon[0] + 180) // 6)}"
        x, y = convert(np.array([lon, lat]), WGS84, crs)
        size = np.hypot(np.ptp(x), np.ptp(y)) / side / 2**0.5
        grid = {"crs": crs, "transform": Affine(size, 0, x.mean() - 320 * size, 0, -size, y.mean() + 320 * size)}
    places = np.indices((9, 9)).reshape(2, -1) * 80.0
    seen = (
        gdal_project(
            rpc, convert(np.array(grid["transform"] @ (places[::-1] + 0.5)), grid["crs"], WGS84), [rpc.height_off] * 81
        )
        + bias
    )
    terms = lambda rows, cols: np.stack([rows**0, rows, cols, rows * cols, rows**2, cols**2], axis=-1)  # noqa: E731
    back = terms(*np.indices((side, side), float)) @ np.linalg.lstsq(terms(*seen), places.T)[0]
    pixels = ndimage.map_coordinates(ground, np.moveaxis(back, -1, 0), order=5, mode="mirror").clip(1)
    write(path, np.stack([pixels.round().astype("uint16")] * count))
    return grid, rpc.height_off


@pytest.mark.parametrize("vendor", ["pleiades-sensor", "worldview3"])
def test_a_raw_delivery_goes_through_the_main_job(data, tmp_path, vendor):
    folder, ground = shutil.copytree(data / "deliveries" / vendor, tmp_path / "order"), town((640, 640))
    if vendor == "worldview3":
        grid, height = raw_over(next(folder.glob("*.TIL")).with_suffix(".TIF"), 8, 448, ground, None, 6.0)
    else:
        ms, pan = (index.with_name(f"IMG{index.stem[3:]}_R1C1.TIF") for index in sorted(folder.glob("*/DIM*")))
        grid, height = raw_over(pan, 1, 448, ground, None, 6.0)
        raw_over(ms, 4, 112, ndimage.uniform_filter(ground, 3), grid, 1.5)
    control = write(tmp_path / "control.tif", ground.astype("float32"), **grid)
    result = coreg_dask.run(
        folder, tmp_path / "out", reference=control, like=control, height=height, dem_datum="ellipsoid"
    )
    delivered = tmp_path / "out" / result.report["scenes"][0]["name"]
    assert offset_between(read(delivered / "coregistered.tif")[0], ground, margin=180) < 0.1
    if vendor != "worldview3":
        assert (
            offset_between(read(delivered / "coregistered_ms.tif")[3], ground.reshape(160, 4, 160, 4).mean((1, 3)), 45)
            < 0.1
        )


def test_cas500_goes_through_the_main_job(data, tmp_path):
    folder, ground = shutil.copytree(data / "deliveries/cas500", tmp_path / "order"), town((448, 448))
    crs, corner, pan = "EPSG:32750", Affine(0.5, 0, 811_400, 0, -0.5, 9_901_500), shifted(ground, 5, -3)
    start = next(folder.glob("*_Aux.xml")).name.removesuffix("Aux.xml")
    write(folder / f"{start}P.tif", pan.round().astype("uint16"), crs=crs, transform=corner)
    for band in "BGRN":
        write(
            folder / f"{start}{band}.tif",
            pan.reshape(112, 4, 112, 4).mean((1, 3)).astype("uint16"),
            crs=crs,
            transform=corner @ Affine.scale(4),
        )
    control = write(tmp_path / "control.tif", ground.astype("float32"), crs=crs, transform=corner)
    (scene,) = coreg_dask.run(folder, tmp_path / "out", reference=control).report["scenes"]
    assert scene["sensor"] == "CAS500-1" and len(read(tmp_path / "out" / scene["name"] / "coregistered_ms.tif")) == 4
    assert offset_between(read(tmp_path / "out" / scene["name"] / "coregistered.tif")[0], ground) < 0.1
