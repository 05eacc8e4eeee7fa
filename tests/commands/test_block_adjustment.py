"""The physical model of `run`, against jitter and errors of the terrain that were put in."""

import geopandas
import numpy as np
import pytest
import rasterio
from scipy.spatial import KDTree
from support import raw_scene, read, stage, true_dem

import coreg_dask
from coreg_dask import InputError
from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.commands.demo import true_errors
from coreg_dask.fitting.attitude import KNOT_ROWS
from coreg_dask.geometry.crs import convert
from coreg_dask.job.folder import OutputFolder
from coreg_dask.synthetic import ground, town
from coreg_dask.synthetic.town import Pushbroom, Town

pytestmark = pytest.mark.slow

SHAPE = (640, 640)


def middle_of(path):
    """The (x, y) in the town's CRS, and the values, of the middle half of a raster."""
    with rasterio.open(path) as file:
        rows, cols = np.mgrid[
            file.height // 4 : -file.height // 4 + file.height, file.width // 4 : -file.width // 4 + file.width
        ]
        xy = convert(np.array(file.transform @ (cols + 0.5, rows + 0.5)), file.crs.to_wkt(), town.CRS)
        return xy, file.read()[:, rows, cols]


def errors(folder, views, scenes):
    return true_errors(str(folder), Town(), views, [str(scene) for scene in scenes])


def test_each_dates_jitter_comes_back_the_references_too(site, finished):
    for name, camera, kind in zip(site.names, site.cameras, ["correction", *["coregistration"] * 2], strict=True):
        attitude = OutputFolder(str(finished)).load(Adjustment, f"{kind}/{name}").attitude
        rows = np.arange(2 * KNOT_ROWS, camera.shape[0] - 2 * KNOT_ROWS, 8.0)
        dy, dx = attitude(np.stack([rows, np.full_like(rows, camera.shape[1] / 2)]))
        truth = camera.jitter * np.sin(rows / 75 + camera.azimuth)  # along the raw rows, which lie nearly east
        assert np.std(dx - truth) < 0.1 and np.std(dy) < 0.15 * camera.jitter + 0.07


def bump(xy):
    east, north = xy[0] - town.CENTRE[0], xy[1] - town.CENTRE[1]
    hill, hollow = np.hypot(east - 50, north) / 45, np.hypot(east + 70, north + 40) / 35
    return 10 * np.exp(-(hill**2) / 2) - 7 * np.exp(-(hollow**2) / 2)


def bumpy_dem(path, share=1.0):
    with rasterio.open(true_dem(path), "r+") as dem:
        dem.write(dem.read(1) + share * bump(dem.transform @ (np.indices(dem.shape)[::-1] + 0.5)).astype("float32"), 1)
    return path


def test_an_error_of_the_terrain_comes_back(site, tmp_path):
    bumpy_dem(tmp_path / "dem.tif")
    result = coreg_dask.run(
        site.scenes, tmp_path / "out", map=site.map, dem=tmp_path / "dem.tif", dem_datum="ellipsoid"
    )
    xy, (heights,) = middle_of(tmp_path / "out/terrain.tif")
    assert np.std(bump(xy)) > 2.5 and np.sqrt(np.mean(np.square(heights - town.height(xy)))) < 0.7
    assert "terrain.tif" in result.report["files"]
    for error in errors(tmp_path / "out", dict(zip(site.names, site.cameras, strict=True)), site.scenes)[1:]:
        assert error["on_the_map"] < 0.4 and error["against_the_reference"] < 0.3


def two_views(folder, second, first=None):
    views = {"a": first or Pushbroom(SHAPE, 10, 140), "b": second}
    return views, [raw_scene(folder / f"{name}.tif", camera, date) for date, (name, camera) in enumerate(views.items())]


def test_hills_with_one_height_end_aligned(tmp_path):
    views, scenes = two_views(tmp_path, Pushbroom(SHAPE, 26, 250, bias=(14.0, -23.0), jitter=0.5))
    coreg_dask.run(scenes, tmp_path / "out", height=175, dem_datum="ellipsoid", reference_scene="a")
    xy, (heights,) = middle_of(tmp_path / "out/terrain.tif")
    assert np.ptp(town.height(xy)) > 15 and np.std(heights - town.height(xy)) < 1.2
    assert errors(tmp_path / "out", views, scenes)[1]["against_the_reference"] < 0.3


def test_views_from_one_direction_keep_the_given_heights_and_say_so(tmp_path):
    views, scenes = two_views(tmp_path, Pushbroom(SHAPE, 21.5, 142, bias=(6.0, 9.0)), Pushbroom(SHAPE, 20, 140))
    heights = {"dem": bumpy_dem(tmp_path / "dem.tif", 0.3), "dem_datum": "ellipsoid"}
    result = coreg_dask.run(scenes, tmp_path / "out", reference_scene="a", **heights)
    assert "cannot fix heights" in result.report["scenes"][0]["warnings"][0]
    xy, (heights,) = middle_of(tmp_path / "out/terrain.tif")
    assert heights == pytest.approx(town.height(xy) + 0.3 * bump(xy), abs=0.05)
    assert np.abs(read(tmp_path / "out/a/displacement.tif")).max() < 0.3
    assert errors(tmp_path / "out", views, scenes)[1]["against_the_reference"] < 0.25


def test_the_report_has_the_terrain_the_jitter_and_the_network(finished):
    result = coreg_dask.Result(finished)
    assert all(result.plot(figure).axes for figure in ("terrain", "jitter", "tie_points"))
    assert "The network of scenes" in (finished / "report.html").read_text()
    assert stage(finished, "correction", 0)["terrain"]["rms_change_m"] < 1  # the contours are good


def test_tie_points_say_what_they_lie_on(site, finished):
    points = geopandas.read_file(finished / site.names[1] / "tiepoints.gpkg", layer="tiepoints").to_crs(town.CRS)
    lots = Town().lots_within(town.CENTRE - 500, town.CENTRE + 500)[1]
    houses = KDTree(town.TO_STREETS.inverse()(lots[lots[:, 0] == ground.BUILDING, 1:3].T).T)
    is_by_a_house = houses.query(points.get_coordinates())[0] < 10
    on_roofs = points.lies_on == "roof or tree"
    assert on_roofs.sum() > 20 and is_by_a_house[on_roofs].mean() > 0.9 > 0.6 > is_by_a_house[points.kept].mean()
    assert set(points.lies_on[points.kept]) == {"ground"}


def test_a_date_added_to_a_lone_reference_follows_it_and_says_what_redo_would_gain(site, tmp_path):
    coreg_dask.run(site.scenes[:1], tmp_path, map=site.map)
    before = (image := tmp_path / site.names[0] / "coregistered.tif").stat().st_mtime_ns
    result = coreg_dask.run(site.scenes[:2], tmp_path, map=site.map)
    assert image.stat().st_mtime_ns == before and "With --redo" in result.report["scenes"][1]["warnings"][-1]
    views = dict(zip(site.names[:2], site.cameras, strict=False))
    assert errors(tmp_path, views, site.scenes[:2])[1]["against_the_reference"] < 0.2


def test_an_orthoimage_among_raw_scenes_is_aligned_to_the_corrected_reference(site, finished, tmp_path):
    with rasterio.open(finished / site.names[0] / "coregistered.tif") as file:
        moved = file.transform @ rasterio.Affine.translation(3, -2)
        with rasterio.open(tmp_path / "ortho.tif", "w", **file.profile | {"transform": moved}) as ortho:
            ortho.write(file.read())
    scenes = [*site.scenes[:2], tmp_path / "ortho.tif"]
    heights = {"dem": bumpy_dem(tmp_path / "dem.tif"), "dem_datum": "ellipsoid"}  # the reference then moves by pixels
    coreg_dask.run(scenes, tmp_path / "out", reference_scene=site.names[0], **heights)
    assert ["jitter_px" in stage(tmp_path / "out", scene=scene) for scene in (1, 2)] == [True, False]
    views = {site.names[0]: site.cameras[0], "ortho": site.cameras[0]}
    assert errors(tmp_path / "out", views, [site.scenes[0], "ortho.tif"])[1]["against_the_reference"] < 0.15


def test_the_mesh_stays_a_free_field_that_leaves_the_reference_alone(site, tmp_path):
    result = coreg_dask.run(site.scenes[:2], tmp_path, model="mesh", **site.heights)
    assert stage(tmp_path)["model"] == "mesh" and not result.report["scenes"][0]["stages"]
    assert not (tmp_path / "terrain.tif").exists()
    (compared,) = coreg_dask.assess(tmp_path)["pairs"]
    assert compared["cc_after"] > compared["cc_before"]


def test_the_model_needs_two_views_and_the_default_method(site, pair, tmp_path):
    with pytest.raises(InputError, match="needs two views"):
        coreg_dask.bands(pair.reference, pair.sensed, tmp_path, model="physical")
    with pytest.raises(InputError, match="the default method"):
        coreg_dask.run(site.scenes, tmp_path, model="physical", method="mi", height=0)
