"""Raw views of level ground that slides, or is dug, between their dates. Dates that agree keep their terrain."""

import boxes
import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage
from support import read, stage, write

import coreg_dask
from coreg_dask.synthetic.town import CENTRE, CRS, MEAN_HEIGHT, PIXEL_METRES, Pushbroom

SHAPE = (480, 480)


def patch(xy):
    return np.clip((75 - np.hypot(*(xy.T - CENTRE).T)) / 25, 0, 1)


def scene(path, incidence, azimuth, depth=0.0, slide=(0.0, 0.0)):
    camera = Pushbroom(SHAPE, incidence, azimuth)
    xy = level = camera._to_image.inverse()(np.indices(SHAPE, float))
    for _ in range(8):
        xy = level + np.multiply.outer(camera.relief_shift, depth * patch(xy))
    pixels = boxes.ground_tone(xy - np.multiply.outer(slide, patch(xy)))
    return boxes.write_scene(path, pixels, camera.delivered_rpc())


def run(folder, scenes, **options):
    placed = Affine(10, 0, CENTRE[0] - 500, 0, -10, CENTRE[1] + 500)
    dem = write(folder / "dem.tif", np.full((100, 100), MEAN_HEIGHT, "float32"), crs=CRS, transform=placed)
    coreg_dask.run(scenes, folder / "out", dem=dem, dem_datum="ellipsoid", crs=CRS, **options)


def in_the_patch(path):
    with rasterio.open(path) as file:
        xy = np.array(file.transform @ (np.indices(file.shape)[::-1] + 0.5))
    is_inside = ndimage.binary_erosion(patch(xy) == 1, iterations=2)
    return xy[:, is_inside], read(path)[:, is_inside]


def shift_of_the_patch(folder, name):
    """(east, north) in pixels by which the delivered image shows it beyond its first place."""
    xy, (shown,) = in_the_patch(folder / "out" / name / "coregistered.tif")
    shifts = np.mgrid[-8:8.1:0.25, -8:8.1:0.25].reshape(2, -1).T
    tones = (boxes.ground_tone(xy[:, ::20] - PIXEL_METRES * shift[:, None]) for shift in shifts)
    return shifts[np.argmin([np.abs(tone - shown[::20]).mean() for tone in tones])]


def test_two_dates_outvote_a_slide_on_the_third_which_is_measured(tmp_path):
    slide = (4 * PIXEL_METRES, 0)  # along the last view's epipolar direction with the first
    views = (10, 90), (20, 0), (22, 270, 0, slide)
    run(
        tmp_path, [scene(tmp_path / f"{name}.tif", *view) for name, view in zip("abc", views, strict=True)], motion=True
    )
    for name, truth in zip("abc", [(0, 0), (0, 0), (4, 0)], strict=True):
        assert shift_of_the_patch(tmp_path, name) == pytest.approx(truth, abs=0.5)
    (area,) = stage(tmp_path / "out")["moved_ground"]
    assert (area["dx"], area["dy"]) == pytest.approx((4, 0), abs=0.7)
    assert np.nanmax(np.abs(in_the_patch(tmp_path / "out/b/motion.tif")[1][:2])) < 0.5


@pytest.mark.parametrize("speed", [(1.2, 0.9), (0, 1.5)])
def test_ground_that_creeps_with_time_stays_where_each_date_shows_it(tmp_path, speed):
    views = {"20200101": (10, 90), "20210101": (22, 270), "20220101": (24, 200), "20230101": (18, 40)}
    creep = {day: np.multiply(speed, years) for years, day in enumerate(views)}
    paths = [scene(tmp_path / f"view_{day}.tif", *view, 0, PIXEL_METRES * creep[day]) for day, view in views.items()]
    run(tmp_path, paths)
    for day in views:
        assert shift_of_the_patch(tmp_path, f"view_{day}") == pytest.approx(creep[day], abs=0.6)
    assert stage(tmp_path / "out", scene=3)["moved_ground"]


def test_a_pit_gets_its_own_heights_on_the_dates_that_show_it(tmp_path):
    views = {"20200101": (10, 90), "20200301": (22, 270), "20220101": (24, 200, 10), "20220301": (18, 40, 10)}
    run(tmp_path, [scene(tmp_path / f"view_{day}.tif", *view) for day, view in views.items()])
    for day in views:
        assert shift_of_the_patch(tmp_path, f"view_{day}") == pytest.approx((0, 0), abs=0.6)
    assert [stage(tmp_path / "out", scene=scene)["has_own_heights"] for scene in (1, 2, 3)] == [False, True, True]
    assert np.abs(in_the_patch(tmp_path / "out/terrain.tif")[1] - MEAN_HEIGHT).max() < 1
