"""Two views of boxes on level ground, with and without bare footprints. No roof may be taken for the ground."""

import boxes
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from boxes import BOXES, TOWER, Box
from scipy import ndimage
from support import gdal_project, gdal_rpc, read, stage

import coreg_dask
from coreg_dask.geometry.crs import WGS84, convert
from coreg_dask.synthetic.town import CENTRE, CRS, MEAN_HEIGHT, PIXEL_METRES, Pushbroom

pytestmark = pytest.mark.slow

SHAPE = (600, 600)
HALL = Box(-75, -70, 75, 70, 12, 3)  # 21,000 m² of flat roof
HOUSES = tuple(box for box in BOXES if box is not TOWER and not box.absent_on)
WITH_HALL = (HALL, *(box for box in HOUSES if box.footprint.distance(HALL.footprint) > 15))
HEIGHTS = {"height": MEAN_HEIGHT, "dem_datum": "ellipsoid", "crs": CRS}
OPPOSITE = {"a": Pushbroom(SHAPE, 17, 200), "b": Pushbroom(SHAPE, 24, 35, (5.0, -7.0))}
ONE_SIDE = {"a": Pushbroom(SHAPE, 18, 235, (4.0, -3.0)), "b": Pushbroom(SHAPE, 27, 260, (-6.0, 2.0))}


def scenes_of(folder, cameras, town):
    return [
        boxes.write_scene(folder / f"{name}.tif", boxes.photograph(camera, date, town), camera.delivered_rpc())
        for date, (name, camera) in enumerate(cameras.items())
    ]


def footprints(folder, town, roads=()):
    path = folder / "map.gpkg"
    geopandas.GeoDataFrame(geometry=[box.footprint for box in town], crs=CRS).to_file(path, layer="buildings")
    if roads:
        geopandas.GeoDataFrame(geometry=list(roads), crs=CRS).to_file(path, layer="roads")
    return path


def ground_errors(path, camera, town):
    """(east, north) in pixels by which the open ground is misplaced, in squares of 100 m."""
    with rasterio.open(path) as file:
        pixels = read(path)[0]
        xy = np.array(file.transform @ (np.indices(file.shape)[::-1] + 0.5))
    covered = shapely.union_all([box.with_hidden_ground(camera) for box in town]).buffer(6)
    is_open = ~shapely.contains_xy(covered, *xy) & np.isfinite(pixels)
    squares = np.floor((xy - CENTRE[:, None, None]) / 100 + 0.5)
    found = []
    for square in [(east, north) for east in (-1, 0, 1) for north in (-1, 0, 1) if east or north]:
        chosen = is_open & (squares == np.reshape(square, (2, 1, 1))).all(axis=0)
        places, shown = xy[:, chosen][:, ::9], pixels[chosen][::9]
        shifts = np.mgrid[-8:8.1:1, -8:8.1:1].reshape(2, -1).T
        for step in (0.2, 0.05, 0):
            tones = (boxes.ground_tone(places - PIXEL_METRES * shift[:, None]) for shift in shifts)
            best = shifts[np.argmin([np.abs(tone - shown).mean() for tone in tones])]
            shifts = best + step * np.mgrid[-3:4, -3:4].reshape(2, -1).T
        found.append(best)
    return np.array(found)


def worst(errors):
    return np.hypot(*errors.T).max()


def test_the_terrain_stays_off_a_large_flat_roof(tmp_path):
    coreg_dask.run(scenes_of(tmp_path, OPPOSITE, WITH_HALL), tmp_path / "out", reference_scene="a", **HEIGHTS)
    assert np.abs(read(tmp_path / "out/terrain.tif") - MEAN_HEIGHT).max() < 1
    assert worst(ground_errors(tmp_path / "out/b/coregistered.tif", OPPOSITE["b"], WITH_HALL)) < 0.3


def test_a_plain_shift_is_fitted_and_judged_on_the_ground(tmp_path):
    coreg_dask.run(scenes_of(tmp_path, OPPOSITE, WITH_HALL), tmp_path / "out", model="shift", **HEIGHTS)
    assert worst(ground_errors(tmp_path / "out/b/coregistered.tif", OPPOSITE["b"], WITH_HALL)) < 0.3
    assert stage(tmp_path / "out")["held_out"]["ce90_px"] < 0.5 and stage(tmp_path / "out")["tie_points"]["raised"] > 50


def test_bright_ground_among_dark_crowns_is_no_cloud(tmp_path, monkeypatch):
    """The roofs stand in for a wood that covers most of the place."""
    monkeypatch.setattr(boxes, "roof_tone", lambda xy: 0.4 * boxes.ground_tone(xy[::-1]))
    random = np.random.default_rng(0)
    corners = np.mgrid[-230:200:90, -230:200:90].reshape(2, -1).T + random.uniform(0, 8, (25, 2))
    wood = tuple(Box(west, south, west + 66, south + 66, 14, 1) for west, south in corners)
    scenes = []
    for date, (name, camera) in enumerate(OPPOSITE.items()):
        pixels = boxes.photograph.__wrapped__(camera, date, wood)
        # The edges of crowns are neither steep nor straight.
        bent = np.indices(SHAPE) + 40 * ndimage.gaussian_filter(random.normal(size=(2, *SHAPE)), (0, 3, 3))
        is_edge = ndimage.gaussian_gradient_magnitude(pixels, 3) > 40
        pixels = np.where(
            is_edge, ndimage.map_coordinates(ndimage.gaussian_filter(pixels, 2), bent, mode="nearest"), pixels
        )
        scenes.append(boxes.write_scene(tmp_path / f"{name}.tif", pixels, camera.delivered_rpc()))
    coreg_dask.run(scenes, tmp_path / "out", reference_scene="a", **HEIGHTS)
    assert not stage(tmp_path / "out")["clouds"]["found"]
    assert worst(ground_errors(tmp_path / "out/b/coregistered.tif", OPPOSITE["b"], wood)) < 0.5


def test_two_views_measure_the_roofs_and_land_on_bare_footprints(tmp_path):
    scenes = scenes_of(tmp_path, ONE_SIDE, HOUSES)
    result = coreg_dask.run(scenes, tmp_path / "out", map=footprints(tmp_path, HOUSES), **HEIGHTS)
    for name, camera in ONE_SIDE.items():
        assert worst(ground_errors(tmp_path / "out" / name / "coregistered.tif", camera, HOUSES)) < 0.7
        assert np.median(read(tmp_path / "out" / name / "uncertainty.tif")) < 2
    assert abs(np.median(read(tmp_path / "out/terrain.tif")) - MEAN_HEIGHT) < 0.3
    verdict = result.report["scenes"][0]["verdict"]
    assert "roofs' measured heights" in verdict and "Unsure" not in verdict


def test_wrong_floors_move_neither_the_terrain_nor_the_ground(tmp_path):
    floors = {"floors": [max(round(box.height / 4.5), 1) for box in HOUSES]}
    geopandas.GeoDataFrame(floors, geometry=[box.footprint for box in HOUSES], crs=CRS).to_file(
        tmp_path / "buildings.gpkg"
    )
    coreg_dask.run(scenes_of(tmp_path, ONE_SIDE, HOUSES), tmp_path / "out", map=tmp_path / "buildings.gpkg", **HEIGHTS)
    assert abs(np.median(read(tmp_path / "out/terrain.tif")) - MEAN_HEIGHT) < 0.3
    assert worst(ground_errors(tmp_path / "out/a/coregistered.tif", ONE_SIDE["a"], HOUSES)) < 0.7


def camera_error(path, camera):
    """(row, col) at the centre."""
    heights = np.array([MEAN_HEIGHT])
    found = gdal_project(gdal_rpc(path.read_text()), convert(CENTRE[:, None], CRS, WGS84), heights)
    return (found - camera.project(CENTRE[:, None], heights))[:, 0]


def lean_in_image(camera):
    relief_shift = np.subtract(*(camera.project(CENTRE, np.array(MEAN_HEIGHT + up)) for up in (1.0, 0.0)))
    return relief_shift / np.hypot(*relief_shift)


@pytest.mark.parametrize("azimuth", [20, 130, 250])
def test_bare_footprints_correct_a_lone_view_only_across_its_lean(tmp_path, azimuth):
    along = lean_in_image(Pushbroom(SHAPE, 25, azimuth))
    across = along[::-1] * [1, -1]
    camera = Pushbroom(SHAPE, 25, azimuth, tuple(1.5 * along + 9 * across))
    scenes = scenes_of(tmp_path, {"a": camera}, HOUSES)
    result = coreg_dask.run(scenes, tmp_path / "out", map=footprints(tmp_path, HOUSES), **HEIGHTS)
    error = camera_error(tmp_path / "out/a/refined_RPC.TXT", camera)
    assert error @ along == pytest.approx(1.5, abs=0.2) and abs(error @ across) < 1
    assert result.report["scenes"][0]["verdict"].startswith("Unsure: the map's footprints have no heights")
    assert np.median(read(tmp_path / "out/a/uncertainty.tif")) > 5


@pytest.mark.parametrize("is_exact", [True, False])
def test_roads_fix_a_lone_view_along_the_lean_of_bare_footprints(tmp_path, monkeypatch, is_exact):
    if not is_exact:
        monkeypatch.setattr("coreg_dask.control.map_matching._EXACT_PX", 0)
    lines = np.arange(-190, 200, 44) - 2.0
    strips = [shapely.box(-300, at - 3, 300, at + 3) for at in lines[[1, 3, 4, 8]]]
    strips += [shapely.box(at - 3, -300, at + 3, 300) for at in lines[[0, 2, 5, 6]]]
    roads, tone = shapely.transform(shapely.union_all(strips), lambda xy: xy + CENTRE), boxes.ground_tone
    monkeypatch.setattr(boxes, "ground_tone", lambda xy: tone(xy) + 900 * shapely.contains_xy(roads, *xy))
    camera = Pushbroom(SHAPE, 25, 140, (6.0, -4.0))
    scene = boxes.write_scene(
        tmp_path / "a.tif", boxes.photograph.__wrapped__(camera, 0, HOUSES), camera.delivered_rpc()
    )
    sheet = footprints(tmp_path, HOUSES, [roads])
    coreg_dask.georegister(scene, tmp_path / "out", map=sheet, height=MEAN_HEIGHT, dem_datum="ellipsoid")
    assert np.hypot(*camera_error(tmp_path / "out/a/refined_RPC.TXT", camera)) < 0.7
    roofs = stage(tmp_path / "out", "georegistration").get("roofs")
    assert roofs is None if is_exact else roofs["along_the_lean"] == "ground"
