"""Real files, and the values that are published for them."""

import numpy as np
import pytest
import rasterio
from support import gdal_project, read, report, stage, write

import coreg_dask
from coreg_dask.geometry.transforms import Linear
from coreg_dask.geometry.window import Window
from coreg_dask.io.tables.control_points import read_control_points
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import read_rpc

NOT_INPUTS = (".md", ".gcp2", ".dbf", ".shx", ".jgw", ".csv")
# Metadata of other vendors' deliveries without their images, and a table in a form of the checks' own.
NOT_READ = {"md_kompsat.txt", "deliveries", "control_points.json"}


def test_every_file_opens(data):
    files = [
        path
        for path in data.rglob("*")
        if path.is_file() and path.suffix not in NOT_INPUTS and not {*path.parts} & NOT_READ
    ]
    assert len(files) > 60
    assert all(coreg_dask.info(path)["type"] for path in files)


@pytest.mark.parametrize("name", ["ikonos-1", "qb-1", "wv2-1"])
def test_geom_files_give_orfeos_points(data, name):
    col, row, lon, lat, height = np.loadtxt(data / f"rpc-files/{name}.gcp2").T
    assert read_rpc(str(data / f"rpc-files/{name}.geom")).project(np.stack([lon, lat]), height) == pytest.approx(
        np.stack([row, col]) - 0.5, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "side_car"),
    [
        ("18OCT02025047-M1BS-502541534010_01_P003.RPB", "a.RPB"),
        ("rpc_IKONOS.txt", "a_rpc.txt"),
        ("rpc_PLANET_L1B.txt", "a_rpc.txt"),
        ("rpc_WV2.xml", "a.XML"),
    ],
)
def test_gdal_reads_the_same_camera(data, tmp_path, name, side_car):
    (tmp_path / side_car).write_bytes((data / "rpc-files" / name).read_bytes())
    rpc = read_rpc(str(tmp_path / side_car))
    lonlat = rpc.locate(np.array([[10.0, 900], [700, 20]]), 90.0)
    with rasterio.open(write(tmp_path / "a.tif", np.ones((9, 9), "uint8"))) as file:
        assert gdal_project(file.rpcs, lonlat, [90, 90]) == pytest.approx(np.array([[10, 900], [700, 20]]), abs=1e-4)


@pytest.mark.parametrize("name", ["rpc_SPOT6.xml", "rpc_WV2.xml", "qb-1.geom", "RPC_md_pneo.XML", "rpc_IKONOS.txt"])
def test_an_affine_bias_folds_into_real_rpcs(data, name):
    rpc, bias = (
        read_rpc(str(data / "rpc-files" / name)),
        Linear(np.array([[1.0006, -3e-4], [4e-4, 1.0002]]), np.array([44.0, -71])),
    )
    scene = Window(0, 0, *(2 * rpc.image_scale).astype(int))
    refined, lonlat = (
        rpc.refitted(lambda *ground: bias(rpc.project(*ground)), scene),
        rpc.locate(scene.lattice(), rpc.middle_height + 50),
    )
    assert refined.project(lonlat, rpc.middle_height + 50) == pytest.approx(bias(scene.lattice()), abs=0.01)


def test_dimap_origins(data):
    dimap, geom = (
        read_rpc(str(next(data.glob(f"pleiades-ventoux/{name}")))) for name in ("RPC_*.XML", "left_image.geom")
    )
    positions = np.array([[5000.0, 30_000], [5200, 100]])
    assert dimap.project(geom.locate(positions, 900.0), 900.0) == pytest.approx(positions, abs=1e-3)
    assert read_rpc(str(data / "rpc-files/RPC_md_pneo.XML")).image_offset.tolist() == [6084, 5864]
    assert read_rpc(str(data / "rpc-files/rpc_SPOT6.xml")).image_offset.tolist() == [12387.5, 10975.5]
    assert open_scene(data / "pleiades-ventoux/left_image.tif").rpc.project(
        geom.locate(positions, 900.0), 900.0
    ) == pytest.approx(positions - 5000, abs=1e-3)


def test_quickbird_control_points(data, tmp_path):
    folder = data / "quickbird-gcps"
    points = read_control_points(str(folder / "gcps.geojson"))
    offsets = points.positions - open_scene(folder / "qb2_basic1b.tif").rpc.project(points.lonlat, points.heights)
    assert offsets == pytest.approx(np.tile([[-2.1], [-3.0]], 5), abs=0.15)
    coreg_dask.run(folder / "qb2_basic1b.tif", tmp_path, gcps=folder / "gcps.geojson", dem=folder / "dem.tif")
    assert stage(tmp_path, "georegistration")["bias_px"] == pytest.approx({"col": -3.0, "row": -2.1}, abs=0.1)
    assert any("EGM2008" in warning for warning in report(tmp_path)["scenes"][0]["warnings"])


def test_kompsat_metadata(data):
    described = coreg_dask.info(next(data.glob("kompsat-metadata/K3_2020*")))
    assert [described[key] for key in ("sensor", "level", "acquired")] == ["Kompsat-3", "1G", "2020-12-21T01:39:42"]
    assert (described["incidence"], described["azimuth"]) == pytest.approx((28.978, 3.394), abs=1e-3)


def test_dokdo_needs_its_crs(data, tmp_path):
    with pytest.raises(coreg_dask.InputError, match="--map-crs"):
        coreg_dask.dem(data / "ngii/dokdo-no-prj", tmp_path / "dem.tif")
    heights = read(coreg_dask.dem(data / "ngii/dokdo-no-prj", tmp_path / "dem.tif", map_crs="EPSG:5188"))
    assert (np.median(heights), heights.max()) == pytest.approx((0, 165), abs=8)


def test_a_dxf_sheet_gives_heights(data, tmp_path):
    contours = next(
        layer for layer in coreg_dask.info(data / "ngii/7111_7114.dxf")["layers"] if layer["kind"] == "contours"
    )
    heights = read(coreg_dask.dem(data / "ngii/7111_7114.dxf", tmp_path / "dem.tif", map_crs="EPSG:5186"))
    assert contours["features"] == 59 and np.ptp(heights) > 20


def test_srtm_with_and_without_a_hole(data, tmp_path):
    folder = data / "pleiades-ventoux"
    whole = coreg_dask.ortho(folder / "left_image.tif", tmp_path / "a.tif", dem=folder / "N44E005.hgt")
    options = {"dem": folder / "N44E005_big_hole.tif", "dem_datum": "egm96", "like": whole}
    holed = read(coreg_dask.ortho(folder / "left_image.tif", tmp_path / "b.tif", **options))
    assert np.isfinite(holed).mean() > 0.7
    assert np.nanmean(np.abs(holed - read(whole))) < 0.02 * np.nanstd(holed)


def test_sentinel_2_gives_the_shift_that_arosics_reports(data, tmp_path):
    reference, sensed = (next(data.glob(f"sentinel2-clouds/{name}*")) for name in ("ref", "tgt"))
    coreg_dask.coregister(reference, sensed, tmp_path)
    with rasterio.open(tmp_path / sensed.stem / "displacement.tif") as file:
        dx, dy = next(file.sample([(339_611, 5_856_426)]))
    assert (-10 * dx, 10 * dy) == pytest.approx((-7.2, -18.9), abs=1.5)
    assert stage(tmp_path)["moved_ground"] == []
