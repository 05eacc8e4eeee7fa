from dataclasses import replace

import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Transformer
from scipy import ndimage
from support import gdal_project, gdal_rpc, read, write

import coreg_dask
from coreg_dask import CoregWarning, InputError
from coreg_dask.geometry.crs import utm_zone
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic.town import Pushbroom

SIDE = 500
pytestmark = pytest.mark.filterwarnings("ignore:The DEM has walls or cliffs")


def ramp_scene(folder, lon=127.39, lat=36.35):
    """A raw image whose two bands are its own row and column, and a DEM of cliffs under it."""
    rpc = Pushbroom((SIDE, SIDE), 30, 100).delivered_rpc()
    rpc = gdal_rpc(format_rpc(replace(rpc, ground_offset=np.array([lon, lat, 150]))))
    zone = utm_zone(lon, lat)
    x, y = Transformer.from_crs(4326, zone, always_xy=True).transform(lon, lat)
    cliffs = 150 + 400 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 4)
    dem = write(folder / "dem.tif", cliffs.astype("float32"), crs=zone, transform=Affine(3, 0, x - 600, 0, -3, y + 600))
    return write(folder / "raw.tif", np.indices((SIDE, SIDE), "float32") + 1, rpcs=rpc), dem, rpc


def gdal_positions(path, dem, rpc):
    with rasterio.open(path) as file, rasterio.open(dem) as heights:
        xy = file.xy(*np.mgrid[: file.height : 3, : file.width : 3].reshape(2, -1))
        cols, rows = ~heights.transform @ Transformer.from_crs(file.crs, heights.crs, always_xy=True).transform(*xy)
        ground = ndimage.map_coordinates(heights.read(1), [rows - 0.5, cols - 0.5], order=1)
        return gdal_project(rpc, Transformer.from_crs(file.crs, 4326, always_xy=True).transform(*xy), ground)


@pytest.mark.parametrize(
    ("place", "options"),
    [
        ((127.39, 36.35), {"resampling": "bilinear"}),
        ((127.39, 36.35), {"resampling": "cubic", "crs": "EPSG:4326"}),
        ((127.39, 36.35), {"resolution": 2.9}),
        ((126.0, 37.5), {"tile_size": 100}),
        ((55.6, -21.2), {}),
        ((179.9999, -16.6), {}),
    ],
    ids=["bilinear", "degrees", "coarser", "zone border", "south", "date line"],
)
def test_each_pixel_is_where_gdal_projects_it_and_there_are_no_holes(tmp_path, place, options):
    scene, dem, rpc = ramp_scene(tmp_path, *place)
    out = coreg_dask.ortho(scene, tmp_path / "ortho.tif", dem=dem, dem_datum="ellipsoid", **options)
    found, expected = read(out)[:, ::3, ::3].reshape(2, -1) - 1, gdal_positions(out, dem, rpc)
    inside = ((expected > 12) & (expected < SIDE - 13)).all(axis=0)
    assert inside.mean() > 0.4
    assert np.abs(found - expected)[:, inside].max() < 0.01
    assert np.isnan(found[:, ((expected < -4) | (expected > SIDE + 3)).any(axis=0)]).all()


def test_the_default_grid_is_local_utm_at_the_scenes_resolution(tmp_path):
    scene, dem, _ = ramp_scene(tmp_path)
    with (
        pytest.warns(CoregWarning, match="EGM96"),
        rasterio.open(coreg_dask.ortho(scene, tmp_path / "a.tif", dem=dem, resampling="nearest")) as file,
    ):
        assert (file.crs.to_epsg(), file.res) == (32652, (0.7, 0.7))
        assert (np.nan_to_num(file.read()) % 1 == 0).all()
    with rasterio.open(
        coreg_dask.ortho(scene, tmp_path / "b.tif", height=150, dem_datum="ellipsoid", like=dem)
    ) as file:
        assert (file.shape, file.res) == ((400, 400), (3, 3))


def test_the_lazy_layer_is_the_file_at_any_tile_size(tmp_path):
    scene, dem, _ = ramp_scene(tmp_path)
    written = read(coreg_dask.ortho(scene, tmp_path / "a.tif", dem=dem, dem_datum="ellipsoid"))
    (tmp_path / "rpc.txt").write_text(format_rpc(open_scene(scene).rpc))
    chunked = coreg_dask.layers.open_image(scene, tile_size=64)
    for source, side in ((scene, 77), (chunked, 130)):
        layer = coreg_dask.layers.ortho(
            source, rpc=tmp_path / "rpc.txt", dem=dem, dem_datum="ellipsoid", tile_size=side
        )
        np.testing.assert_allclose(layer, written, atol=2e-3)


def test_only_its_own_output_is_ever_replaced(tmp_path):
    scene, dem, _ = ramp_scene(tmp_path)
    before, level = dem.read_bytes(), {"height": 150, "dem_datum": "ellipsoid"}
    with pytest.raises(InputError, match="not overwritten"):
        coreg_dask.ortho(scene, dem, **level)
    assert dem.read_bytes() == before
    out = tmp_path / "a.tif"
    coreg_dask.ortho(scene, out, **level)
    written = out.stat().st_mtime_ns
    coreg_dask.ortho(scene, out, **level)
    assert out.stat().st_mtime_ns == written
    assert read(coreg_dask.ortho(scene, out, resolution=7, **level)).shape[1] < 70
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "dem.tif", "raw.tif"]
