"""Images lie where their world files, coordinates, GCPs and datums say, also at a pole."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from pyproj import Transformer
from rasterio.control import GroundControlPoint
from support import (
    GRID,
    displacement,
    gdal_project,
    offset_between,
    placed,
    raw_scene,
    read,
    shifted,
    stage,
    town,
    write,
)

import coreg_dask
from coreg_dask import InputError
from coreg_dask.geometry.crs import check_transformation
from coreg_dask.sensors.opening import open_scene
from coreg_dask.synthetic.town import Pushbroom

pytestmark = pytest.mark.filterwarnings("ignore::coreg_dask.CoregWarning")
SYDNEY = Affine(0.3, 0, 334_000, 0, -0.3, 6_252_000)
BESSEL = "+proj=tmerc +lat_0=38 +lon_0=127 +x_0=200000 +y_0=500000 +ellps=bessel"


@pytest.mark.parametrize("seed", range(3))
def test_a_world_file_places_a_sheet_and_its_layers_without_a_crs(tmp_path, seed):
    rng, ground = np.random.default_rng(seed), town((512, 512))
    (top, left), shift = rng.integers(140, 200, 2).tolist(), rng.uniform(-3, 3, 2)
    reference = placed(tmp_path / "a.tif", ground[:320, :320], crs=GRID["crs"] if seed else None)
    corner = GRID["transform"] @ Affine.translation(left, top)
    sheet = placed(tmp_path / "b.tif", shifted(ground, *shift)[top:, left:], crs=None, transform=corner)
    coreg_dask.coregister(reference, sheet, tmp_path / "out", keep_grid=seed == 2)
    assert list(stage(tmp_path / "out")["displacement_px"].values()) == pytest.approx(shift, abs=0.05)
    (layer,) = coreg_dask.apply(tmp_path / "out", "b", sheet, tmp_path / "layers")
    np.testing.assert_allclose(read(layer), read(tmp_path / "out/b/coregistered.tif"), atol=3)


def test_raw_crops_are_not_placed_by_their_origins(tmp_path):
    ground = town((256, 256))
    first = placed(tmp_path / "a.tif", ground, crs=None, transform=Affine.translation(5000, 7000))
    second = placed(tmp_path / "b.tif", shifted(ground, 2, 1), crs=None, transform=Affine(1, 0, 900, 0, -1, -400))
    coreg_dask.coregister(first, second, tmp_path / "out")
    assert displacement(tmp_path / "out", "b", (256, 256))[1].mean(axis=1) == pytest.approx([2, 1], abs=0.05)


def test_latitudes_and_longitudes_without_a_grid_mapping_are_wgs_84(tmp_path):
    axes = {
        "lat": ("lat", 36 + np.arange(40) / 100, {"units": "degrees_north"}),
        "lon": ("lon", 127 + np.arange(50) / 100, {"units": "degrees_east"}),
    }
    array = xr.DataArray(np.ones((40, 50), "float32"), axes, name="elevation")
    array.to_netcdf(tmp_path / "dem.nc")
    for given in (array, tmp_path / "dem.nc"):
        expected = {"west": 126.995, "south": 35.995, "east": 127.495, "north": 36.395}
        assert coreg_dask.info(given)["footprint"] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_control_in_another_datum_puts_the_image_where_the_direct_transformation_says(tmp_path, seed):
    rng, ground = np.random.default_rng(seed), town((256, 256))
    own, other = rng.permutation(["EPSG:7856", "EPSG:28356"]).tolist()
    scene, to_other = placed(tmp_path / "b.tif", ground, crs=own, transform=SYDNEY), Transformer.from_crs(own, other)
    cols, rows = rng.uniform(20, 230, (2, 6))
    x, y = to_other.transform(*(SYDNEY @ (cols, rows)))
    if seed < 2:  # as QGIS saves them for a raster that is georeferenced
        lines = [f"{a},{b},{c},{d}" for a, b, c, d in zip(x, y, *(SYDNEY @ (cols, rows)), strict=True)]
        (tmp_path / "b.points").write_text("\n".join([f"#CRS: {other}", "mapX,mapY,sourceX,sourceY", *lines]))
        control = {"gcps": tmp_path / "b.points"}
    else:
        corner = Affine.translation(*np.subtract([x[0], y[0]], SYDNEY @ (cols[0], rows[0]))) @ SYDNEY
        control = {"reference": placed(tmp_path / "a.tif", ground, crs=other, transform=corner)}
        moved = read(coreg_dask.ortho(scene, tmp_path / "moved.tif", like=control["reference"]))[0]
        assert offset_between(moved, ground) < 0.02
    coreg_dask.georegister(scene, tmp_path / "out", **control)
    assert np.hypot(*stage(tmp_path / "out", "georegistration")["bias_px"].values()) < 0.05


@pytest.mark.parametrize(
    "crs", ["EPSG:4490", "EPSG:5186", "EPSG:5174", "+proj=longlat +ellps=WGS84", f"{BESSEL} +towgs84=1,2,3"]
)
def test_a_datum_that_is_known_or_geocentric_is_no_ballpark(crs):
    xy = np.array(Transformer.from_crs(4326, crs, always_xy=True).transform([126.9], [37.5]))
    assert check_transformation(xy, crs, "EPSG:4326", "a.shp") is None
    with pytest.raises(InputError, match="no transformation is known"):
        check_transformation(xy, crs, BESSEL, "a.shp")


def test_an_unknown_datum_is_refused_only_where_it_must_be_left(tmp_path):
    ground, place = town((200, 200)), {"crs": BESSEL, "transform": Affine(1, 0, 200_000, 0, -1, 450_000)}
    first, second = (
        placed(tmp_path / "a.tif", ground, **place),
        placed(tmp_path / "b.tif", shifted(ground, 1, 2), **place),
    )
    coreg_dask.coregister(first, second, tmp_path / "out")
    geopandas.GeoDataFrame(geometry=[shapely.box(126.9, 37.5, 127.1, 37.6)], crs=4326).to_file(
        tmp_path / "buildings.gpkg"
    )
    raw = raw_scene(tmp_path / "raw.tif", Pushbroom((64, 64)))
    for name, job in {
        r"a\.tif": lambda: coreg_dask.ortho(first, tmp_path / "c.tif", crs=32652),
        r"d\.tif": lambda: coreg_dask.coregister(first, placed(tmp_path / "d.tif", ground), tmp_path / "d"),
        r"buildings\.gpkg": lambda: coreg_dask.georegister(first, tmp_path / "e", map=tmp_path / "buildings.gpkg"),
        "--crs": lambda: coreg_dask.ortho(raw, tmp_path / "f.tif", height=150, crs=BESSEL),
    }.items():
        with pytest.raises(InputError, match=f"{name}: no transformation is known.*towgs84"):
            job()


@pytest.mark.parametrize("seed", range(3))
def test_a_scene_at_a_pole_keeps_its_pixels(tmp_path, seed):
    rng, ground = np.random.default_rng(seed), town((256, 256))
    west, north = rng.uniform(200, 2400, 2).round() * [-1, 1]
    place = {"crs": ["EPSG:3031", "EPSG:3413"][seed % 2], "transform": Affine(10, 0, west, 0, -10, north)}
    first, second = (
        placed(tmp_path / "a.tif", ground, **place),
        placed(tmp_path / "b.tif", shifted(ground, 1.5, 2), **place),
    )
    np.testing.assert_array_equal(read(coreg_dask.ortho(first, tmp_path / "same.tif")), read(first))
    coreg_dask.run([first, second], tmp_path / "out")
    np.testing.assert_array_equal(read(tmp_path / "out/a/coregistered.tif"), read(first))
    assert offset_between(read(tmp_path / "out/b/coregistered.tif")[0], ground) < 0.05
    with pytest.raises(InputError, match="near a pole"):
        coreg_dask.georegister(second, tmp_path / "other", reference=first)


@pytest.mark.parametrize("keep_grid", [False, True])
def test_a_result_on_the_references_pixels_keeps_its_rpc_or_its_gcps(tmp_path, keep_grid):
    camera, marks = Pushbroom((256, 256)), [GroundControlPoint(row, 9, 127 + row, 36, 5) for row in (0, 100, 200)]
    ground = read(raw := raw_scene(tmp_path / "raw.tif", camera))[0]
    sensed = write(tmp_path / "b.tif", shifted(ground, 4, -3).astype("uint16"))
    half = write(tmp_path / "half.tif", ground[::2, ::2].astype("uint16"))
    for name, reference in (("rpc", raw), ("gcps", write(tmp_path / "a.tif", ground, gcps=marks, crs="EPSG:4326"))):
        coreg_dask.coregister(reference, sensed, tmp_path / name, keep_grid=keep_grid)
    top = 4 if keep_grid else 0  # it grows upward to hold all of the image
    with rasterio.open(tmp_path / "gcps/b/coregistered.tif") as file:
        assert [(point.row, point.col, point.x) for point in file.gcps[0]] == [
            (row + top, 9, 127 + row) for row in (0, 100, 200)
        ]
    lonlat = camera.delivered_rpc().locate(np.array([[50.5], [70.5]]), 150.0)
    (layer,) = coreg_dask.apply(tmp_path / "rpc", "b", half, tmp_path / "layers")
    for path, step in ((tmp_path / "rpc/b/coregistered.tif", 1), (layer, 2)):
        expected = np.array([[51 + top], [71]]) / step - 0.5
        with rasterio.open(path) as file:
            assert gdal_project(file.rpcs, lonlat, [150]) == pytest.approx(expected, abs=1e-3)
        assert open_scene(path).rpc.project(lonlat, 150.0) == pytest.approx(expected, abs=1e-3)
