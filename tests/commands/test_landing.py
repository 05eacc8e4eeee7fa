"""The delivered image lands on its control, whatever the terrain's datum, and says how well."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from support import check_points, pixels_of, raw_scene, read, report, rms, rpc_error, true_dem, write

import coreg_dask
from coreg_dask import RegistrationError
from coreg_dask.control.point_control import fit_to_points
from coreg_dask.geometry.crs import convert
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.io.rasters.geoid import undulation
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.products.corrections import uncertainty_of_plain_ortho
from coreg_dask.settings import Settings
from coreg_dask.synthetic import town
from coreg_dask.synthetic.town import Picture, Pushbroom, Town

SHAPE = (512, 512)
VIEWS = {"a": Pushbroom(SHAPE, 22, 250, (2.0, -1.0)), "b": Pushbroom(SHAPE, 27, 80, (-7.0, 5.0))}
GEOID = float(undulation("egm96", check_points(VIEWS["a"])[0]).mean())


def dem_with(path, error):
    with rasterio.open(true_dem(path), "r+") as dem:
        east, north = np.array(dem.transform @ (np.indices(dem.shape)[::-1] + 0.5)) - town.CENTRE[:, None, None]
        dem.write((dem.read(1) + error(east, north)).astype("float32"), 1)
    return path


def waves(east, north):
    return 6 * np.sin(east / 60 + 1) * np.sin(north / 70)


def points_file(path, views, heading="height", below=0.0, every=3):
    lines = [f"scene,col,row,lon,lat,{heading}"]
    for name, camera in views.items():
        lonlat, heights, (rows, cols) = check_points(camera)
        lines += [
            f"{name},{','.join(map(str, row))}" for row in np.vstack([cols, rows, lonlat, heights - below]).T[::every]
        ]
    path.write_text("\n".join(lines))
    return path


def error_on_the_map(folder, name, camera):
    """From where a layer of the scene's own rows and columns ends up."""
    layer = write(folder / f"{name}_positions.tif", np.indices(camera.shape, "float32"))
    coreg_dask.apply(folder / "out", name, [layer], folder / "layers")
    raw = read(folder / "layers" / layer.name)[:, ::4, ::4]
    with rasterio.open(folder / "layers" / layer.name) as file:
        xy = np.array(file.transform @ (np.indices(file.shape)[::-1, ::4, ::4] + 0.5))
    inside = (np.abs(raw - SHAPE[0] / 2) < 0.35 * SHAPE[0]).all(axis=0)
    assert inside.sum() > 5000
    return rms(camera(raw[:, inside]) - convert(xy[:, inside], file.crs.to_wkt(), town.CRS)) / town.PIXEL_METRES


def delivered(folder, views, **options):
    """The errors on the map."""
    scenes = [raw_scene(folder / f"{name}.tif", view, date) for date, (name, view) in enumerate(views.items())]
    coreg_dask.run(scenes, folder / "out", **options)
    return [error_on_the_map(folder, name, camera) for name, camera in views.items()]


def stated(folder, name="a"):
    return float(np.median(read(folder / "out" / name / "uncertainty.tif")))


@pytest.mark.parametrize(
    ("dem_below", "heading", "points_below", "options"),
    [
        (GEOID, "height", GEOID, {}),  # both above sea level, and neither says so
        (0, "height", 0, {}),  # both above the ellipsoid, likewise
        (GEOID, "height (ellipsoid)", 0, {"dem_datum": "ellipsoid"}),
        (-7, "height (egm96)", GEOID, {"dem_datum": "ellipsoid"}),
    ],
)
def test_points_and_a_dem_of_any_datum_give_the_true_image_and_camera(
    tmp_path, dem_below, heading, points_below, options
):
    views = {"a": VIEWS["a"]}
    dem = dem_with(tmp_path / "dem.tif", lambda *_: -dem_below)
    points = points_file(tmp_path / "points.csv", views, heading, points_below)
    assert max(delivered(tmp_path, views, dem=dem, gcps=points, **options)) < 0.2
    assert rpc_error(tmp_path / "out/a/refined_RPC.TXT", views["a"]) < 0.1 and stated(tmp_path) < 0.5


@pytest.mark.parametrize("model", ["physical", "affine"])
def test_two_views_and_their_layers_land_on_points_above_their_dem(tmp_path, model):
    dem, points = dem_with(tmp_path / "dem.tif", lambda *_: -15), points_file(tmp_path / "points.csv", VIEWS)
    assert max(delivered(tmp_path, VIEWS, dem=dem, dem_datum="ellipsoid", gcps=points, model=model)) < 0.3
    coreg_dask.apply(tmp_path / "out", "b", [tmp_path / "b.tif"], tmp_path / "layers")
    moved, image = read(tmp_path / "layers/b.tif"), read(tmp_path / "out/b/coregistered.tif")
    assert np.nanmean(np.abs(moved - image)) < 1


def test_one_height_is_bent_through_the_points(tmp_path):
    views = {"a": VIEWS["a"]}
    (error,) = delivered(tmp_path, views, height=100, gcps=points_file(tmp_path / "points.csv", views))
    assert np.std(check_points(views["a"])[1]) * np.hypot(*views["a"].relief_shift) / town.PIXEL_METRES > 4
    assert error < 1 and error / 2 < stated(tmp_path) < 3


def test_heights_that_nothing_checks_count_in_the_stated_error(tmp_path):
    views = {"a": VIEWS["a"]}
    points = points_file(tmp_path / "points.csv", views, every=64)
    (error,) = delivered(tmp_path, views, height=180, dem_datum="ellipsoid", gcps=points)
    assert error > 3 and error / 2 < stated(tmp_path) < 3 * error
    said = float(
        report(tmp_path / "out")["scenes"][0]["verdict"].partition("Expected error on the ground ")[2].split()[0]
    )
    assert said == pytest.approx(stated(tmp_path), rel=0.3)


def test_every_date_inherits_the_error_of_the_control(tmp_path):
    points = points_file(tmp_path / "points.csv", VIEWS, every=64)
    delivered(tmp_path, VIEWS, dem=true_dem(tmp_path / "dem.tif"), dem_datum="ellipsoid", gcps=points)
    against_reference = report(tmp_path / "out")["scenes"][1]["stages"]["coregistration"]["uncertainty_px"]["median"]
    assert against_reference < 0.5 and 1 <= stated(tmp_path) <= stated(tmp_path, "b") < 1.5


@pytest.mark.parametrize(("coarser", "is_large"), [(1, False), (2, False), (1, True)])
def test_a_lone_scene_follows_an_orthoimage_where_its_dem_is_wrong(tmp_path, monkeypatch, coarser, is_large):
    if is_large:
        monkeypatch.setattr("coreg_dask.job.session.Workspace", partial(Workspace, large_pixels=1e5))
        monkeypatch.setattr("coreg_dask.tiepoints.subsampling.STEREO_TILE", 128)
    picture = Picture.ortho(Town(), 1, (768, 768))
    pixels = pixels_of(picture).reshape(-1, coarser, 768 // coarser, coarser).mean(axis=(1, 3))
    grid = picture.grid.coarser(coarser)
    control = write(tmp_path / "control.tif", pixels.astype("float32"), crs=grid.crs, transform=grid.transform)
    options = {"dem": dem_with(tmp_path / "dem.tif", waves), "dem_datum": "ellipsoid", "reference": control}
    (error,) = delivered(tmp_path, {"a": VIEWS["a"]}, **options)
    assert error < 0.4 * coarser and stated(tmp_path) < coarser


def test_a_plain_orthos_error_is_the_same_all_over_a_full_scene():
    camera, grid = SimpleNamespace(ortho_error_px=1.5, pixel_metres=1.0), Grid((22_000, 24_001))
    assert uncertainty_of_plain_ortho(camera, grid).at(grid.window.lattice()) == pytest.approx(1.5, abs=1e-3)


def test_points_with_heights_place_a_map_projected_scene_without_any_terrain(tmp_path):
    picture = Picture.ortho(Town(), 0, (256, 256))
    grid = picture.grid
    scene = write(tmp_path / "a.tif", pixels_of(picture), crs=grid.crs, transform=grid.transform)
    positions = np.mgrid[30:230:90, 30:230:90].reshape(2, -1)
    rows = np.vstack([positions[::-1] + np.c_[[3, -2]], grid.to_world(positions, "EPSG:4326"), np.arange(9) * 50]).T
    np.savetxt(tmp_path / "points.csv", rows, "%.9f", ",", header="col,row,lon,lat,height", comments="")
    result = coreg_dask.georegister(scene, tmp_path / "out", gcps=tmp_path / "points.csv")
    bias = result.report["scenes"][0]["stages"]["georegistration"]["bias_px"]
    assert bias == pytest.approx({"col": 3, "row": -2}, abs=0.01)


def scattered(seed, count):
    random = np.random.default_rng(seed)
    places = random.uniform(0, 2000, (2, count))
    return places, places + random.uniform(-30, 30, (2, 1)) + random.normal(0, 0.4, (2, count)), random


@pytest.mark.parametrize("seed", range(20))
def test_a_blunder_among_few_points_is_the_one_that_is_dropped(seed):
    places, seen, random = scattered(seed, 3 + seed % 6)
    wrong, angle = random.integers(places.shape[1]), random.uniform(0, 7)
    seen[:, wrong] += random.uniform(9, 60) * np.array([np.sin(angle), np.cos(angle)])
    bias = fit_to_points(TiePoints.of(places, seen, 1, 1), "p.csv", (2000, 2000), Settings(), is_raw=True)
    assert np.flatnonzero(~bias.points.kept).tolist() == [wrong]


def test_points_that_fall_into_two_equal_camps_are_refused():
    places, seen, _ = scattered(0, 4)
    seen[:, :2] += 12
    with pytest.raises(RegistrationError, match=r"p\.csv disagree"):
        fit_to_points(TiePoints.of(places, seen, 1, 1), "p.csv", (2000, 2000), Settings(), is_raw=True)
