import zipfile

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from support import check_points, displacement, raw_scene, read, report, rms, rpc_error, stage, town, write

import coreg_dask
from coreg_dask import RegistrationError
from coreg_dask.commands.demo import write_inputs
from coreg_dask.geometry.transforms import Linear
from coreg_dask.synthetic import ground
from coreg_dask.synthetic.town import CENTRE, CRS, TO_STREETS, Picture, Pushbroom, Town

SHAPE = (760, 840)


def error_of(tmp_path, camera, **options):
    coreg_dask.georegister(raw_scene(tmp_path / "raw.tif", camera), tmp_path / "out", **options)
    return rpc_error(tmp_path / "out/raw/refined_RPC.TXT", camera)


@pytest.mark.parametrize(
    ("bias", "options"), [((97.0, -88.5), {}), ((-20.0, 171.3), {"max_bias": 200}), ((-20.0, 171.3), {})]
)
def test_a_sheet_alone_corrects_the_rpc(site, tmp_path, bias, options):
    assert error_of(tmp_path, Pushbroom(SHAPE, 26, 238, bias), map=site.map, **options) < 0.25
    windows = geopandas.read_file(tmp_path / "out/raw/map_matches.gpkg")
    assert windows.kept.sum() >= 12 and windows.cv4.min() >= 1 and windows.score.max() <= 0.5
    assert windows[["dy", "dx"]].median().tolist() == pytest.approx(np.negative(bias), abs=0.5)


@pytest.mark.parametrize("method", ["recc", "boolean"])
@pytest.mark.parametrize(
    ("bias", "seed", "reach"), [((20.0, 171.3), 0, 100), ((5.0, 5.0), 41, None)], ids=["too far", "another town"]
)
def test_a_map_that_does_not_fit_is_refused(site, tmp_path, method, bias, seed, reach):
    scene = raw_scene(tmp_path / "raw.tif", Pushbroom(SHAPE, bias=bias), seed=seed)
    with pytest.raises(RegistrationError, match=r"raw\.tif was not registered.*--max-bias"):
        coreg_dask.georegister(scene, tmp_path / "out", map=site.map, method=method, max_bias=reach)
    assert not (tmp_path / "out/raw").exists()


@pytest.mark.parametrize("method", ["recc", "boolean"])
@pytest.mark.slow
def test_a_bias_that_drifts_by_many_pixels_over_a_long_scene(tmp_path, monkeypatch, method):
    monkeypatch.setattr("coreg_dask.synthetic.town._DRIFT", 1.2e-3)
    camera = Pushbroom((9000, 1000), bias=(21.0, -34.0))
    (scene,), sheets = write_inputs(str(tmp_path / "in"), Town(), {"long": camera}, {})
    coreg_dask.georegister(scene, tmp_path / "out", map=sheets, method=method, model="affine")
    assert rpc_error(tmp_path / "out/long/refined_RPC.TXT", camera) < 0.25


def test_a_map_of_somewhere_else_is_refused(site, tmp_path):
    geopandas.GeoSeries([shapely.box(2, 48, 2.001, 48.001)], crs=4326).to_file(tmp_path / "paris.geojson")
    with pytest.raises(RegistrationError, match=r"paris\.geojson: has no roads"):
        coreg_dask.georegister(site.scenes[0], tmp_path / "out", map=tmp_path / "paris.geojson", height=150)


def test_boolean_matching_gives_the_papers_offset_for_each_layer(site, tmp_path):
    assert (
        error_of(tmp_path, Pushbroom(SHAPE, bias=(13.0, -40.0)), map=site.map, method="boolean", min_edge_length=20)
        < 0.4
    )
    metrics = stage(tmp_path / "out", "georegistration")
    assert metrics["model"] == "shift"
    assert metrics["layer_offsets_px"] == {
        name: pytest.approx({"col": 40, "row": -13}, abs=1) for name in ("roads", "buildings", "all")
    }
    assert not any("disagree" in warning for warning in report(tmp_path / "out")["scenes"][0]["warnings"])


def test_boolean_matching_warns_when_layers_disagree(site, tmp_path):
    with zipfile.ZipFile(f"{site.map}/sheet_0000.zip") as archive:
        archive.extractall(tmp_path / "sheet")
    roads = geopandas.read_file(tmp_path / "sheet/N3A_A0010000.shp")
    roads.iloc[::3].translate(3.5, 0).to_file(tmp_path / "sheet/N3A_A0010000.shp")
    error_of(tmp_path, site.cameras[0], map=tmp_path / "sheet", method="boolean")
    assert any("disagree: roads" in warning for warning in report(tmp_path / "out")["scenes"][0]["warnings"])


@pytest.mark.parametrize("with_widths", [True, False])
def test_road_centrelines(site, tmp_path, with_widths):
    roads = [(line, axis, ground.road_half_width(line, axis, 0)) for line in range(-25, 25) for axis in (0, 1)]
    roads = [(np.roll([[line * ground.LOT] * 2, [-700, 700]], axis, 0), 2 * half) for line, axis, half in roads if half]
    lines = [shapely.LineString(TO_STREETS.inverse()(ends).T) for ends, _ in roads]
    columns = {"width": [width for _, width in roads]} if with_widths else {}
    geopandas.GeoDataFrame(columns, geometry=lines, crs=CRS).to_file(tmp_path / "lines.gpkg")
    assert error_of(tmp_path, Pushbroom(SHAPE, bias=(31.0, -18.0)), map=tmp_path / "lines.gpkg", **site.heights) < (
        0.3 if with_widths else 1.2
    )


def ortho_file(path, shape, factor=1, moved=(0, 0)):
    grid = Picture.ortho(Town(), 0, shape).grid
    pixels = town(shape, 4).reshape(shape[0] // factor, factor, -1, factor).mean(axis=(1, 3)).astype("uint16")
    return write(
        path, pixels, crs=CRS, transform=grid.transform @ Affine.translation(*moved) @ Affine.scale(factor), nodata=0
    )


@pytest.mark.parametrize(
    ("shape", "factor", "limit"), [((1500, 1500), 1, 0.3), ((1500, 1500), 3, 0.6), ((300, 300), 1, 0.45)]
)
def test_an_orthoimage_of_any_resolution_or_extent_as_control(site, tmp_path, shape, factor, limit):
    reference = ortho_file(tmp_path / "ortho.tif", shape, factor)
    assert error_of(tmp_path, Pushbroom(SHAPE, 5, bias=(-44.0, 61.0)), reference=reference, **site.heights) < limit


def test_a_map_projected_scene_gets_a_2d_correction_without_heights(site, tmp_path):
    coreg_dask.georegister(ortho_file(tmp_path / "l1g.tif", SHAPE, moved=(17.4, -8.2)), tmp_path / "out", map=site.map)
    assert rms(displacement(tmp_path / "out", "l1g", SHAPE)[1] - [[-8.2], [17.4]]) < 0.25
    on_its_former_grid = coreg_dask.ortho(
        tmp_path / "out/l1g/coregistered.tif", tmp_path / "a.tif", like=tmp_path / "l1g.tif"
    )
    delivered = read(on_its_former_grid)[0, 50:-50, 50:-50]
    expected = town(SHAPE, 4, Linear.shift(-8.2, 17.4))[50:-50, 50:-50]
    assert np.corrcoef(delivered.ravel(), expected.ravel())[0, 1] > 0.99


def gcp_file(path, camera, heights=True, blunder=0.0):
    lonlat, height, (rows, cols) = check_points(camera)
    cols[5] += blunder
    table = np.column_stack([cols, rows, *lonlat, *[height] * heights])[::5]
    np.savetxt(path, table, "%.9f", ",", header="col,row,lon,lat" + ",height" * heights, comments="")
    return path


def test_control_points_with_a_blunder_and_without_heights(site, tmp_path):
    camera = Pushbroom(SHAPE, 25, bias=(12.0, -30.0))
    assert error_of(tmp_path, camera, gcps=gcp_file(tmp_path / "a.csv", camera, blunder=25)) < 0.02
    assert stage(tmp_path / "out", "georegistration")["outliers"] == 1
    error_of(tmp_path, camera, gcps=gcp_file(tmp_path / "b.csv", camera, heights=False))
    assert any("the RPC's own mean" in note for note in report(tmp_path / "out")["scenes"][0]["warnings"])
    assert error_of(tmp_path, camera, gcps=tmp_path / "b.csv", **site.heights) < 0.02


def test_control_points_of_another_place_are_refused(tmp_path):
    (tmp_path / "far.csv").write_text(f"col,row,x,y,z\n10,10,{CENTRE[0] + 900},{CENTRE[1]},150\n")
    with pytest.raises(RegistrationError, match="from where its RPC puts them"):
        error_of(tmp_path, Pushbroom((64, 64)), gcps=tmp_path / "far.csv", gcps_crs=CRS)


def test_road_areas_alone(site, tmp_path):
    options = {"map": site.map, "map_layers": "roads=N3A_A0010000"} | site.heights
    assert error_of(tmp_path, Pushbroom((640, 640), 20, bias=(9.0, -14.0)), **options) < 0.25
    assert stage(tmp_path / "out", "georegistration")["points"]["kept"] >= 12


def test_control_points_whose_heights_contradict_the_dem_are_reported(site, tmp_path):
    camera = Pushbroom(SHAPE, 25, bias=(12.0, -30.0))
    points = gcp_file(tmp_path / "a.csv", camera)
    error_of(tmp_path, camera, gcps=points, dem=site.heights["dem"], dem_datum="egm96")
    (note,) = report(tmp_path / "out")["scenes"][0]["warnings"]
    assert "fit the terrain's only above sea level" in note
    points.write_text(points.read_text().replace("height", "height (ellipsoid)"))
    assert error_of(tmp_path, camera, gcps=points, dem=site.heights["dem"], dem_datum="egm96") < 0.5
    assert "lie -25 m from the terrain's" in report(tmp_path / "out")["scenes"][0]["warnings"][0]


def test_a_blunder_among_three_control_points_is_dropped_and_between_two_is_refused(tmp_path):
    camera = Pushbroom(SHAPE, 25, bias=(12.0, -30.0))
    points = gcp_file(tmp_path / "a.csv", camera, blunder=30)
    heading, *rows = points.read_text().splitlines()
    points.write_text("\n".join([heading, *rows[:3]]))
    assert error_of(tmp_path, camera, gcps=points) < 0.5
    assert stage(tmp_path / "out", "georegistration")["points"] == {"kept": 2, "outlier": 1}
    points.write_text("\n".join([heading, *rows[:2]]))
    with pytest.raises(RegistrationError, match=r"a\.csv disagree by up to"):
        error_of(tmp_path, camera, gcps=points)
