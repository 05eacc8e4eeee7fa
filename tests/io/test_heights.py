import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS
from rasterio.warp import Resampling, calculate_default_transform, reproject
from support import check_points, raw_scene, read, true_dem, write

from coreg_dask import InputError
from coreg_dask.execution.on_threads import run_here
from coreg_dask.io.rasters.geoid import undulation
from coreg_dask.sensors.opening import open_scene
from coreg_dask.settings import Settings
from coreg_dask.site.terrain import find_heights
from coreg_dask.synthetic.town import Pushbroom

CAMERA = Pushbroom((600, 600))
LONLAT, HEIGHTS, _ = check_points(CAMERA)
GEOID = undulation("egm96", LONLAT)


@pytest.fixture
def terrain(tmp_path, workspace):
    scene = open_scene(raw_scene(tmp_path / "scene.tif", CAMERA))

    def build(**options):
        heights = run_here(find_heights(workspace, scene, Settings(**options)))
        surface, notes = heights.terrain(), list(heights.notes)
        return surface.heights(LONLAT), " ".join(notes)

    return build


def changed(path, change, **profile):
    with rasterio.open(true_dem(path)) as file:
        heights, profile = file.read(1), {"crs": file.crs, "transform": file.transform} | profile
    return write(path, change(heights), **profile)


@pytest.mark.parametrize(
    ("lon", "lat", "metres"),
    # NGA's test values for its EGM96 interpolation program.
    [
        (269.779155, 38.628155, -31.628),
        (305.021114, -14.621217, -2.969),
        (102.448729, 46.874319, -43.575),
        (133.874712, -23.617446, 15.871),
        (359.9995, 38.625473, 50.066),
        (0.0023, -0.466744, 17.329),
    ],
)
def test_the_geoid_has_its_published_values(lon, lat, metres):
    assert undulation("egm96", np.array([[lon], [lat]])) == pytest.approx(metres, abs=0.08)


def test_the_geoid_is_continuous_across_the_date_line():
    assert np.ptp(undulation("egm96", np.array([[179.99, 180, -179.99], [-16.6] * 3]))) < 0.1


@pytest.mark.parametrize(
    ("crs", "added", "note"),
    [
        ("EPSG:5186", GEOID, "declares no vertical datum"),
        ("EPSG:5186+5773", GEOID, None),
        ("EPSG:5186+3855", GEOID, "EGM2008"),
    ],
)
def test_the_datum_is_declared_or_assumed_aloud(tmp_path, terrain, crs, added, note):
    heights, notes = terrain(dem=true_dem(tmp_path / "dem.tif", crs=CRS(crs).to_wkt()))
    assert heights == pytest.approx(HEIGHTS + added, abs=0.02)
    assert note in notes if note else not notes


def test_a_dem_in_degrees_and_in_tiles(tmp_path, terrain):
    with rasterio.open(true_dem(tmp_path / "dem.tif")) as file:
        transform, width, height = calculate_default_transform(file.crs, 4326, file.width, file.height, *file.bounds)
        degrees = np.full((height, width), np.nan, "float32")
        reproject(
            file.read(1),
            degrees,
            file.transform,
            src_crs=file.crs,
            dst_transform=transform,
            dst_crs=4326,
            resampling=Resampling.cubic,
        )
    for name, left, right in (("west", 0, width // 2), ("east", width // 2, width)):
        write(
            tmp_path / "tiles" / f"{name}.tif",
            degrees[:, left:right],
            crs=4326,
            transform=transform @ Affine.translation(left, 0),
        )
    heights, notes = terrain(dem=tmp_path / "tiles", dem_datum="ellipsoid")
    assert heights == pytest.approx(HEIGHTS, abs=0.1)
    assert not notes


@pytest.mark.parametrize("void", [np.nan, -32768, -9999])
def test_voids_are_filled_and_reported(tmp_path, terrain, void):
    def punch(heights):
        heights[230:250, 230:250] = void
        return heights

    heights, notes = terrain(dem=changed(tmp_path / "dem.tif", punch), dem_datum="ellipsoid")
    assert heights == pytest.approx(HEIGHTS, abs=1.0)
    assert "filled in" in notes


def test_partial_cover_is_exact_where_it_covers(tmp_path, terrain):
    heights, notes = terrain(dem=changed(tmp_path / "dem.tif", lambda h: h[:, :240]), dem_datum="ellipsoid")
    west = LONLAT[0] < np.quantile(LONLAT[0], 0.4)
    assert heights[west] == pytest.approx(HEIGHTS[west], abs=0.02)
    assert np.abs(heights - HEIGHTS).max() < 30 and "under 50" in notes


def test_scaled_integers(tmp_path, terrain):
    with rasterio.open(
        changed(tmp_path / "dem.tif", lambda h: np.rint(h * 100 - 10_000).astype("int16")), "r+"
    ) as file:
        file.scales, file.offsets = [0.01], [100]
    assert terrain(dem=tmp_path / "dem.tif", dem_datum="ellipsoid")[0] == pytest.approx(HEIGHTS, abs=0.02)


def test_an_srtm_tile_is_on_egm96(tmp_path, terrain):
    (tmp_path / "N36E127.hgt").write_bytes(np.full((1201, 1201), 80, ">i2").tobytes())
    heights, notes = terrain(dem=tmp_path / "N36E127.hgt")
    assert heights == pytest.approx(80 + GEOID, abs=0.01)
    assert not notes and read(tmp_path / "N36E127.hgt").shape == (1, 1201, 1201)


def test_a_constant_height_with_each_datum(tmp_path, terrain):
    own = write(
        tmp_path / "geoid.tif", np.full((9, 9), 30, "float32"), crs=4326, transform=Affine(1, 0, 123, 0, -1, 41)
    )
    assert terrain(height=100) == (pytest.approx(np.full(64, 100.0)), pytest.approx(terrain(height=5)[1]))
    assert "ellipsoid" in terrain(height=100)[1]
    assert terrain(height=100, dem_datum="EGM96")[0] == pytest.approx(100 + GEOID, abs=0.05)
    assert terrain(height=100, dem_datum=own)[0] == pytest.approx(130)


def test_a_missing_grid_never_turns_into_zero(tmp_path, terrain):
    elsewhere = write(
        tmp_path / "geoid.tif", np.ones((9, 9), "float32"), crs=4326, transform=Affine(1, 0, 3, 0, -1, 41)
    )
    for datum, cause in ((elsewhere, "no geoid heights"), ("egm2008", "no such geoid grid")):
        with pytest.raises(InputError, match=cause):
            terrain(height=100, dem_datum=datum)
    with pytest.raises(InputError, match="covers the scene"):
        terrain(dem=elsewhere)
    with pytest.raises(InputError, match="--dem or --height"):
        terrain()
