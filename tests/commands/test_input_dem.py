"""Heights are checked against the other heights of the job and against its views, and invented ones deliver nothing."""

import json

import numpy as np
import pytest
import rasterio
from support import check_points, raw_scene, read, rpc_error, true_dem, write

import coreg_dask
from coreg_dask import InputError
from coreg_dask.geometry.crs import convert
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.synthetic import town
from coreg_dask.synthetic.town import Pushbroom

pytestmark = pytest.mark.filterwarnings("ignore::coreg_dask.CoregWarning")
CAMERA = Pushbroom((512, 512), 22, 250)


def dem_of(path, change):
    with rasterio.open(true_dem(path), "r+") as dem:
        east, north = np.array(dem.transform @ (np.indices(dem.shape)[::-1] + 0.5)) - town.CENTRE[:, None, None]
        dem.write(change(dem.read(1), east, north).astype("float32"), 1)
    return {"dem": path, "dem_datum": "ellipsoid"}


@pytest.mark.parametrize("seed", range(4))
def test_what_is_delivered_over_any_voids_is_in_its_place_and_small_holes_are_bridged(tmp_path, seed):
    turn = np.random.default_rng(seed).uniform(0, 2 * np.pi)

    def with_voids(heights, east, north):
        along = np.cos(turn) * east + np.sin(turn) * north
        return np.where(
            (along > 0) | (np.hypot(east + 90 * np.cos(turn), north + 90 * np.sin(turn)) < 25), np.nan, heights
        )

    scene = write(tmp_path / "positions.tif", np.indices(CAMERA.shape, "float32"))
    (tmp_path / "positions_rpc.txt").write_text(format_rpc(CAMERA.delivered_rpc()))
    heights = dem_of(tmp_path / "dem.tif", with_voids)
    with rasterio.open(
        coreg_dask.ortho(scene, tmp_path / "out.tif", crs=town.CRS, true_ortho=seed == 3, **heights)
    ) as file:
        xy = np.array(file.transform @ (np.indices(file.shape)[::-1] + 0.5))
    truth, shown = CAMERA.project(xy, town.height(xy)), read(tmp_path / "out.tif")
    is_inside, along = (np.abs(truth - 256) < 245).all(axis=0), (xy.T - town.CENTRE) @ [np.cos(turn), np.sin(turn)]
    assert np.isfinite(shown[0][is_inside & (along.T < 0)]).all() and np.isnan(shown[0][along.T > 100]).all()
    assert (np.nanquantile(np.hypot(*(shown - truth))[is_inside], [0.99, 1]) < [2, 3]).all()


def test_two_views_deliver_what_they_measure_beyond_the_dem_and_its_terrain_states_its_datum(tmp_path):
    views = {"a": CAMERA, "b": Pushbroom((512, 512), 12, 80)}
    scenes = [raw_scene(tmp_path / f"{name}.tif", camera) for name, camera in views.items()]
    heights = dem_of(tmp_path / "dem.tif", lambda heights, east, north: np.where(east > 60, np.nan, heights))
    coreg_dask.run(scenes, tmp_path / "out", **heights)
    coreg_dask.run(scenes[0], tmp_path / "alone", **heights)
    shares = [np.isfinite(read(tmp_path / folder / "a/coregistered.tif")).sum() / 512**2 for folder in ("out", "alone")]
    assert shares[0] > 0.9 and shares[1] < 0.85
    for folder, share in zip(("out", "alone"), shares, strict=True):
        (layer,) = coreg_dask.apply(tmp_path / folder, "a", scenes[0], tmp_path / f"layers of {folder}")
        assert np.isfinite(read(layer)).sum() / 512**2 == pytest.approx(share, abs=0.01)
    copy = (tmp_path / "out/terrain.tif").rename(tmp_path / "copy.tif")
    assert coreg_dask.info(copy)["datum_as_dem"] == "ellipsoid"
    with pytest.raises(InputError, match="was written above the ellipsoid"):
        coreg_dask.ortho(scenes[0], tmp_path / "again.tif", dem=copy, dem_datum="egm96")


@pytest.mark.parametrize("is_level", [False, True])
def test_the_views_tell_feet_that_the_rpc_allows(tmp_path, monkeypatch, is_level):
    original = town.height
    relief = (lambda xy: 120 + 0 * xy[0]) if is_level else (lambda xy: original(xy) - 140)
    monkeypatch.setattr(town, "height", relief)
    views = {"a": Pushbroom((500, 500), 9, 250 + is_level), "b": Pushbroom((500, 500), 5, 80 + is_level)}
    scenes = [raw_scene(tmp_path / f"{name}.tif", camera) for name, camera in views.items()]
    heights = dem_of(tmp_path / "dem.tif", lambda heights, east, north: heights / 0.3048)
    with pytest.raises(InputError, match="so those are feet; add --dem-unit ft"):
        coreg_dask.run(scenes, tmp_path / "out", **heights)


@pytest.mark.parametrize(
    ("heading", "factor", "dem_factor", "refusal"),
    [
        ("elev_ft", 1 / 0.3048, 1, None),
        ("height", 0, 1, None),
        ("height", 1 / 0.3048, 1, "may be feet"),
        ("height", 1, 1 / 0.3048, "feet"),
    ],
)
def test_points_and_terrain_agree_on_their_unit_or_are_refused(tmp_path, heading, factor, dem_factor, refusal):
    camera = Pushbroom((512, 512), 6, 250, (4.0, -3.0))
    lonlat, heights, (rows, cols) = check_points(camera)
    points = [
        {"properties": {"col": col, "row": row, heading: height * factor}, "geometry": {"coordinates": [*place, 0]}}
        for col, row, height, place in zip(cols, rows, heights, lonlat.T.tolist(), strict=True)
    ]
    (tmp_path / "points.geojson").write_text(json.dumps({"features": points}))
    given = dem_of(tmp_path / "dem.tif", lambda heights, east, north: heights * dem_factor)
    arguments = raw_scene(tmp_path / "a.tif", camera), tmp_path / "out"
    if refusal:
        with pytest.raises(InputError, match=refusal):
            coreg_dask.georegister(*arguments, gcps=tmp_path / "points.geojson", **given)
    else:
        coreg_dask.georegister(*arguments, gcps=tmp_path / "points.geojson", **given)
        assert rpc_error(tmp_path / "out/a/refined_RPC.TXT", camera) < 0.05


def test_contours_in_feet_with_spots_at_zero_give_a_dem_in_metres_that_states_its_datum(tmp_path):
    import geopandas
    import shapely

    crs, (x, y) = "EPSG:3735", convert(np.array([-84.1, 39.78]), "EPSG:4326", "EPSG:3735")
    lines = [shapely.LineString([(x + 100 * n, y), (x + 100 * n, y + 900)]) for n in range(10)]
    geopandas.GeoDataFrame({"elev": 800 + 10.0 * np.arange(10)}, geometry=lines, crs=crs).to_file(
        tmp_path / "contours.shp"
    )
    geopandas.GeoDataFrame({"elev": [0.0]}, geometry=[shapely.Point(x + 450, y + 450)], crs=crs).to_file(
        tmp_path / "spots.shp"
    )
    with pytest.raises(InputError, match="--dem-unit ft"):
        coreg_dask.dem(tmp_path, tmp_path / "dem.tif")
    heights = read(coreg_dask.dem(tmp_path, tmp_path / "dem.tif", dem_unit="us-ft"))
    assert [heights.min(), heights.max()] == pytest.approx([243.8, 271.3], abs=0.5)
    assert coreg_dask.info(tmp_path / "dem.tif")["datum_as_dem"] == "egm96"
