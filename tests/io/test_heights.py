import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import CRS
from rasterio.warp import Resampling, calculate_default_transform, reproject
from support import check_points, raw_scene, read, true_dem, write

from coreg_dask import InputError
from coreg_dask.block.terrain import find_heights
from coreg_dask.imaging.height_units import placeholders
from coreg_dask.io.rasters.geoid import undulation
from coreg_dask.sensors.opening import open_scene
from coreg_dask.settings import Settings
from coreg_dask.synthetic.town import Pushbroom

CAMERA = Pushbroom((600, 600))
LONLAT, HEIGHTS, _ = check_points(CAMERA)
GEOID = undulation("egm96", LONLAT)


@pytest.fixture
def terrain(tmp_path, workspace):
    scene = open_scene(raw_scene(tmp_path / "scene.tif", CAMERA))

    def build(**options):
        heights = find_heights(workspace, scene, Settings(**options))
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


@pytest.mark.parametrize("seed", range(6))
def test_heights_in_any_unit_with_any_fill_and_any_company_are_the_same_ground(tmp_path, terrain, seed):
    rng, (unit, metres) = np.random.default_rng(seed), [("m", 1), ("ft", 0.3048), ("cm", 0.01)][seed % 3]
    is_fill = np.hypot(*(np.indices((480, 480)) - rng.uniform(235, 245, (2, 1, 1)))) > rng.uniform(55, 60)
    name = ["Copernicus_DSM_10_DEM", "ASTGTMV003_N36E127_dem", "tile_7"][seed % 3]
    changed(
        tmp_path / "package" / f"{name}.tif", lambda h: np.where(is_fill, -(seed // 3), h / metres).astype("float32")
    )
    for other, dtype in (("AUX/Copernicus_DSM_10_HEM", "float32"), ("ASTGTMV003_N36E127_num", "int16"), ("a", "uint8")):
        changed(tmp_path / "package" / f"{other}.tif", lambda h, dtype=dtype: rng.integers(1, 5, h.shape).astype(dtype))
    heights, notes = terrain(dem=tmp_path / "package", dem_datum="ellipsoid", dem_unit=unit)
    assert heights == pytest.approx(HEIGHTS, abs=0.02) and "taken as a void" in notes


def test_the_sea_is_no_void(tmp_path, terrain):
    heights, notes = terrain(
        dem=changed(tmp_path / "dem.tif", lambda h: np.maximum(8 * (h - HEIGHTS.mean()), 0)), dem_datum="ellipsoid"
    )
    assert heights.min() == 0 and not notes


def test_two_unnamed_layers_that_disagree_are_refused(tmp_path, terrain):
    changed(tmp_path / "both/a.tif", np.ones_like)
    true_dem(tmp_path / "both/b.tif")
    with pytest.raises(InputError, match=r"a\.tif and .*b\.tif cover the same ground"):
        terrain(dem=tmp_path / "both")


def test_a_stated_unit_is_for_the_files_that_have_none_and_all_must_then_agree(tmp_path, terrain):
    (tmp_path / "N36E127.hgt").write_bytes(np.full((1201, 1201), 170, ">i2").tobytes())
    files = [
        changed(tmp_path / "lidar_mask.tif", lambda h: np.full((480, 240), 172 / 0.3048)),
        tmp_path / "N36E127.hgt",
    ]
    heights = terrain(dem=files, dem_unit="ft")[0] - GEOID
    assert [heights.min(), heights.max()] == pytest.approx([170, 172], abs=0.1)
    with pytest.raises(InputError, match="differ by 394 m"):
        terrain(dem=files)


def test_heights_that_the_rpc_rules_out_are_feet_or_are_refused(tmp_path, terrain):
    in_feet = CRS(5186).to_proj4().replace("units=m", "units=us-ft") + " +towgs84=0,0,0"
    with rasterio.open(true_dem(tmp_path / "dem.tif")) as file:
        place = {"crs": in_feet, "transform": Affine.scale(3937 / 1200) @ file.transform}
    high = changed(tmp_path / "high.tif", lambda h: (h + 150) * 3937 / 1200, **place)
    assert terrain(dem=high, dem_datum="ellipsoid")[0] == pytest.approx(HEIGHTS + 150, abs=0.02)
    for options, cause in (
        ({"dem": changed(tmp_path / "low.tif", lambda h: h, **place)}, "its CRS counts feet"),
        ({"dem": changed(tmp_path / "metric.tif", lambda h: (h + 50) / 0.3048)}, "so they may be feet"),
        ({"height": 3000}, "-150 to 450 m"),
    ):
        with pytest.raises(InputError, match=f"{cause}.*--dem-unit"):
            terrain(**options)
    assert terrain(height=3000, dem_unit="m")[0] == pytest.approx(3000)


@pytest.mark.parametrize(
    ("heights", "expected"),
    [
        ([0, 0, 0], [1, 1, 1]),
        ([0, 170, 175, 181, -9999], [1, 0, 0, 0, 1]),
        ([0, 20, 40, 60, 80], [0] * 5),
        ([0, 3], [0, 0]),
    ],
)
def test_zero_is_a_placeholder_only_far_from_the_other_heights(heights, expected):
    assert placeholders(np.array(heights, float)).tolist() == expected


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
