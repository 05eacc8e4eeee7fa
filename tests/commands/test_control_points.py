"""Control is used as it is stated, or named where it is not."""

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from support import check_points, raw_pixels, report, rpc_error, true_dem, write

import coreg_dask
from coreg_dask import CoregWarning, InputError, RegistrationError
from coreg_dask.control.control_files import open_control
from coreg_dask.imaging.height_units import Expected
from coreg_dask.io.rasters.dem import open_dem
from coreg_dask.io.rasters.geoid import undulation
from coreg_dask.io.tables.point_tables import rows_by_scene
from coreg_dask.sensors.opening import open_scene
from coreg_dask.sensors.rpc_files import format_rpc
from coreg_dask.settings import Settings
from coreg_dask.synthetic.town import Pushbroom

US_FOOT = 1200 / 3937
# Headings, the CRS of the numbers, their unit in that CRS's, and the option or the first line that states it
GROUNDS = [
    ("lon,lat", 4326, 1, {}),
    ("Longitude,Latitude", 4162, 1, {"gcps_crs": 4162}),
    ("lon (EPSG:4162),lat (EPSG:4162)", 4162, 1, {}),
    ("lon,lat", 4162, 1, "#CRS: EPSG:4162,,,"),
    ("Easting (EPSG:5186),Northing", 5186, 1, {}),
    ("x (km),y (km)", 32652, 1000, {"gcps_crs": "EPSG:32652"}),
    ("easting_ft,northing_ft", 5186, 0.3048, "# CRS: EPSG:5186"),
]
# A heading, its unit in metres, and whether it is above the geoid
HEIGHTS = [
    ("Height (ellipsoid)", 1, False),
    ("h_ellipsoidal_ft", 0.3048, False),
    ("Elevation [ft MSL]", 0.3048, True),
    ("Orthometric height (US survey feet)", US_FOOT, True),
    ("z (EGM96; cm)", 0.01, True),
    ("표고", 1, True),
]


def opened_points(settings, scenes):
    control, notes = open_control(settings, scenes)
    return control.points, notes


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def exact_rows(camera):
    lonlat, heights, (rows, cols) = check_points(camera)
    return np.vstack([cols, rows, lonlat, heights]).T[::9].round(9).tolist()


def all_warnings(folder):
    found = report(folder)
    return " ".join([*found["warnings"], *(note for scene in found["scenes"] for note in scene["warnings"])])


@pytest.mark.parametrize("seed", range(14))
def test_points_in_any_stated_crs_unit_and_datum_are_the_same_points(site, tmp_path, seed):
    (axes, code, unit, stated), (height, metres, on_geoid) = GROUNDS[seed % 7], HEIGHTS[seed % 6]
    random = np.random.default_rng(seed)
    lonlat, heights = np.c_[[127.3, 36.3]] + random.random((2, 5)) / 10, random.uniform(0, 900, 5)
    ground = np.array(Transformer.from_crs(4326, code, always_xy=True).transform(*lonlat)) / unit
    above = (heights - on_geoid * undulation("egm96", lonlat)) / metres
    first_line, options = (f"{stated}\n", {}) if isinstance(stated, str) else ("", stated)
    path = table(
        tmp_path / "g.csv", f"{first_line}col,row,{axes},{height}", np.vstack([[[1] * 5] * 2, ground, above]).T
    )
    points, notes = opened_points(Settings(gcps=path, **options), [open_scene(site.scenes[0])])
    assert points.lonlat == pytest.approx(lonlat, abs=1e-7)
    assert points.heights == pytest.approx(heights, abs=1e-3)
    assert "taken as above" not in " ".join(notes)


def test_the_datum_of_bare_heights_is_the_option_or_is_stated_as_assumed(site, tmp_path):
    path, scenes = (
        table(tmp_path / "g.csv", "col,row,lon,lat,height", [[1, 1, 127.3, 36.3, 50]]),
        [open_scene(site.scenes[0])],
    )
    points, (note,) = opened_points(Settings(gcps=path), scenes)
    assert points.heights == [50] and "taken as above the ellipsoid" in note
    for options in ({"dem_datum": "egm96"}, {"gcps_crs": "EPSG:4326+5773"}):
        points, notes = opened_points(Settings(gcps=path, **options), scenes)
        assert points.heights == pytest.approx([74.5], abs=0.5) and not notes
    assert opened_points(Settings(gcps=path, dem="dem.tif", dem_datum="egm96"), scenes)[0].heights == [50]


def test_heights_under_an_unknown_heading_are_said_to_be_unread(site, tmp_path):
    path = table(tmp_path / "g.csv", "col,row,lon,lat,Höhe", [[1, 1, 127.3, 36.3, 50]])
    points, (note,) = opened_points(Settings(gcps=path), [open_scene(site.scenes[0])])
    assert np.isnan(points.heights).all() and "Höhe was not read" in note


def test_each_row_that_is_left_out_is_named_with_its_cause(site, tmp_path):
    rows = [[f"P{i}", site.names[0], 1, *row] for i, row in enumerate(exact_rows(site.cameras[0]), 2)]
    rows[0][0], rows[1][1], rows[2][2] = "#2", "mispelt", 0
    rows[3][3] += 60
    path = table(tmp_path / "g.csv", "id,scene,enable,col,row,lon,lat,height", [*rows, ["# a remark, of 2 cells"]])
    coreg_dask.georegister(site.scenes[0], tmp_path / "out", gcps=path)
    said = all_warnings(tmp_path / "out")
    for words in (
        "out line 2: a #",
        "line 3 (P3): 'mispelt' is not a scene",
        "line 4 (P4): not enabled",
        "line 5 (P5), 60.",
    ):
        assert words in said
    assert said.count("left out") == 4


@pytest.mark.parametrize(
    ("labels", "scenes", "expected"),
    [
        (["2014/pan.tif", "C:\\data\\2015\\PAN.TIF"], ["/in/2014/pan.tif", "/in/2015/pan.tif"], [[0], [1]]),
        (["pan", "pan-2"], ["/in/2014/pan.tif", "/in/2015/pan.tif"], [[0], [1]]),
        (["2014/pan.tif", "2015/pan.tif"], ["/in/2015/pan.tif"], [[1]]),
        (["a/x/pan.tif", "b/x/pan.tif"], ["/b/x/pan.tif"], [[1]]),
        (["old/pan.tif", "pan", ""], ["/moved/pan.tif"], [[0, 1, 2]]),
    ],
)
def test_scenes_with_one_file_name_each_get_their_own_rows(labels, scenes, expected):
    owned = rows_by_scene(labels, dict(zip(("pan", "pan-2"), scenes, strict=False)), "g.csv")
    assert [np.flatnonzero(rows).tolist() for rows in owned.values()] == expected


def test_a_label_that_fits_two_scenes_is_refused():
    with pytest.raises(InputError, match="write it with its folder"):
        rows_by_scene(["pan.tif"], {"pan": "/2014/pan.tif", "pan-2": "/2015/pan.tif"}, "g.csv")


@pytest.mark.parametrize(("change", "effect"), [([[0, 1], [1, 0]], "mirror"), ([[1.3, 0], [0, 1]], "stretch")])
def test_a_correction_that_no_pointing_error_causes_is_refused(tmp_path, change, effect):
    camera = Pushbroom((200, 200))
    scene = write(tmp_path / "a.tif", raw_pixels(camera))
    (tmp_path / "a_rpc.txt").write_text(format_rpc(camera.delivered_rpc()))
    lonlat, heights, (down, across) = check_points(camera)
    rows = np.vstack([np.array(change) @ [across, down], lonlat, heights]).T[::5]
    with pytest.raises(RegistrationError, match=effect):
        coreg_dask.georegister(scene, tmp_path / "out", gcps=table(tmp_path / "g.csv", "col,row,lon,lat,height", rows))


def test_heights_above_the_geoid_give_the_true_camera(site, tmp_path):
    rows = np.array(exact_rows(site.cameras[1]))
    rows[:, 4] -= undulation("egm96", rows[:, 2:4].T)
    path = table(tmp_path / "g.csv", "col,row,lon,lat,height", rows)
    coreg_dask.georegister(site.scenes[1], tmp_path / "out", gcps=path, dem_datum="egm96")
    assert rpc_error(tmp_path / "out" / site.names[1] / "refined_RPC.TXT", site.cameras[1]) < 0.7  # its jitter


@pytest.mark.parametrize(("unit", "metres"), [("ft", 0.3048), ("US survey foot", US_FOOT), ("Meters", 1), ("K", 1)])
def test_a_dem_is_read_in_its_bands_unit(site, tmp_path, unit, metres):
    with rasterio.open(true_dem(tmp_path / "dem.tif", cell=100), "r+") as file:
        file.write(np.full(file.shape, 1000, "float32"), 1)
        file.units = [unit]
    dem = open_dem([str(tmp_path / "dem.tif")], "ellipsoid", None, check_points(site.cameras[0])[0], Expected(0, 1, ""))
    assert dem.heights.read(dem.heights.grid.window) == pytest.approx(1000 * metres)
    assert bool(dem.notes) == (unit == "K")


def test_check_points_of_no_scene_are_named(job, tmp_path):
    job()
    rows = [[name, 10, 10, 350_007.35, 4_024_992.65] for name in ("b", "d")]
    with pytest.warns(CoregWarning, match="line 3: 'd' is not a scene"):
        coreg_dask.assess(tmp_path / "out", checkpoints=table(tmp_path / "c.csv", "scene,col,row,x,y", rows))
