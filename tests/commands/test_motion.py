"""Ground that has really moved stays where it lies, is reported, and is measured by --motion."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage
from support import GRID, coast, displacement, drawing, placed, read, report, shifted, stage, town

import coreg_dask

SHAPE = (512, 512)
PLACES = np.indices(SHAPE, float)
CENTRE = np.array([230, 280])
SHIFT = np.array([1.3, -2.1])


def from_centre(places):
    return np.hypot(places[0] - CENTRE[0], places[1] - CENTRE[1])


def with_slide(pixels, motion, radius=80):
    scarred = np.where(from_centre(PLACES) < radius, pixels[::-1], pixels)
    return np.where(from_centre((PLACES.T - motion).T) < radius, shifted(pixels, *motion), scarred)


def moved_by(pixels, field):
    return ndimage.map_coordinates(pixels, PLACES - field, mode="reflect")


def dated(path, pixels, year):
    placed(path, pixels)
    with rasterio.open(path, "r+") as file:
        file.update_tags(ACQUISITIONDATETIME=f"{year}-05-01 02:00:00")
    return path


def coregistered(folder, after, before=None, **options):
    reference = dated(folder / "before.tif", town(SHAPE) if before is None else before, 2020)
    return coreg_dask.coregister(reference, dated(folder / "after.tif", after, 2022), out=folder / "out", **options)


def errors_of(folder, name, truth):
    points, offsets = displacement(folder / "out", name, SHAPE)
    return points, np.hypot(*(offsets.T - truth).T)


def motion_in(folder):
    """The bands of motion.tif, and the distance of each value from the slide's centre."""
    bands = read(folder / "out/after/motion.tif")
    return bands, from_centre(np.indices(bands.shape[1:]) * 8 + 3.5)


def cube_of(dates):
    years = np.arange(len(dates)).astype("m8[Y]") + np.datetime64("2018")
    y, x = (GRID["transform"][at] + step * (np.arange(SHAPE[0]) + 0.5) for at, step in ((5, -0.7), (2, 0.7)))
    axes = {"time": years.astype("M8[ns]"), "y": y, "x": x}
    return xr.DataArray(np.float32(dates), axes, tuple(axes), "red").rio.write_crs(GRID["crs"])


@pytest.mark.parametrize("motion", [(2.4, 1.8), (-4.8, 6.4), (16, -12)])
def test_a_landslide_stays_is_reported_and_is_measured(tmp_path, motion):
    coregistered(tmp_path, shifted(with_slide(town(SHAPE, 1), motion), *SHIFT), motion=True)
    assert errors_of(tmp_path, "after", SHIFT)[1].max() < 0.3
    (area,) = stage(tmp_path / "out")["moved_ground"]
    assert area["evidence"] == "edge" and from_centre((area["row"], area["col"])) < 15
    assert (area["dy"], area["dx"]) == pytest.approx(motion, abs=0.5)
    assert any("really to have moved" in warning for warning in report(tmp_path / "out")["scenes"][1]["warnings"])
    (dx, dy, error, speed), radius = motion_in(tmp_path)
    inside = radius < 60
    assert np.isfinite(dx[inside]).mean() > 0.7
    assert (np.nanmedian(dy[inside]), np.nanmedian(dx[inside])) == pytest.approx(motion, abs=0.2)
    assert np.nanmedian(speed[inside]) == pytest.approx(np.hypot(*motion) * 0.7 / 2, abs=0.1)
    assert 0.05 < np.nanmedian(error[inside]) < 0.4
    assert (np.hypot(dx, dy)[radius > 110] > 1).mean() < 0.01


def test_the_report_lists_and_draws_a_landslide(tmp_path):
    with drawing():
        result = coregistered(tmp_path, with_slide(town(SHAPE, 1), (5, 0)))
    assert "it has a sharp edge" in (tmp_path / "out/report.html").read_text()
    (circle,) = result.plot("moved_ground").axes[0].patches
    assert circle.center == pytest.approx(CENTRE[::-1], abs=15) and circle.radius == pytest.approx(80, abs=20)


@pytest.mark.parametrize(("model", "slip"), [(None, (0.9, 3)), (None, (4.2, 14)), ("mesh", (0.9, 3))])
def test_both_sides_of_a_fault_keep_their_offset_unless_the_mesh_is_asked_for(tmp_path, model, slip):
    def beyond(places):
        return places[0] - 0.3 * places[1] - 260

    ground = town(SHAPE, 1)
    after = shifted(np.where(beyond(PLACES) > 0, shifted(ground, *slip), ground), *SHIFT)
    coregistered(tmp_path, after, model=model)
    points, errors = errors_of(tmp_path, "after", SHIFT)
    assert errors[beyond(points) < -80] == pytest.approx(0, abs=0.6)
    assert errors[beyond(points) > 80] == pytest.approx(np.hypot(*slip) if model else 0, abs=0.6)


@pytest.mark.parametrize("way", [(4, 0), (-2.4, 3.2)])
def test_a_smooth_bump_is_corrected_and_listed(tmp_path, way):
    def bump(places):
        return np.multiply.outer(way, np.exp(-0.5 * (from_centre(places) / 60) ** 2))

    coregistered(tmp_path, moved_by(town(SHAPE, 1), bump(PLACES)))
    points, offsets = displacement(tmp_path / "out", "after", SHAPE)
    assert np.hypot(*(offsets - bump(points + offsets))).max() < 0.7
    metrics = stage(tmp_path / "out")
    (area,) = metrics["local_corrections"]
    assert metrics["moved_ground"] == [] and from_centre((area["row"], area["col"])) < 25


def test_the_rim_of_a_swath_that_matches_itself_is_no_motion(tmp_path):
    def with_rim(pixels, start):
        rim = np.roll(5 * town(SHAPE)[::-1], start, axis=0)
        return np.select([PLACES[1] < 100, PLACES[1] < 118], [np.nan, rim], pixels)

    coregistered(tmp_path, with_rim(town(SHAPE, 1), 7), with_rim(town(SHAPE), 0), motion=True)
    assert stage(tmp_path / "out")["moved_ground"] == []
    assert np.nanmax(np.hypot(*motion_in(tmp_path)[0][:2])) < 2


def test_water_has_no_motion(tmp_path):
    before, after = (coast(town(SHAPE, date), date, 260, 14) for date in (0, 1))
    coregistered(tmp_path, after, before, motion=True)
    dx = motion_in(tmp_path)[0][0]
    assert np.isfinite(dx[:, 42:]).mean() < 0.02 and np.isfinite(dx[:, :26]).mean() > 0.8


def test_motion_can_be_added_to_a_finished_job(tmp_path):
    coregistered(tmp_path, with_slide(town(SHAPE, 1), (5, 0)))
    image = tmp_path / "out/after/coregistered.tif"
    written = image.stat().st_mtime_ns
    coreg_dask.coregister(tmp_path / "before.tif", tmp_path / "after.tif", out=tmp_path / "out", motion=True)
    bands, radius = motion_in(tmp_path)
    assert image.stat().st_mtime_ns == written and np.nanmedian(bands[1][radius < 60]) == pytest.approx(5, abs=0.2)


def test_a_slide_on_the_last_date_moves_no_other(tmp_path):
    dates = town(SHAPE), shifted(town(SHAPE, 1), *SHIFT), with_slide(town(SHAPE, 2), (0, 4))
    first, *others = (dated(tmp_path / f"{year}.tif", pixels, year) for year, pixels in enumerate(dates, 2020))
    coreg_dask.coregister(first, others, out=tmp_path / "out")
    assert errors_of(tmp_path, "2021", SHIFT)[1].max() < 0.3 and errors_of(tmp_path, "2022", (0, 0))[1].max() < 0.3
    assert [len(stage(tmp_path / "out", scene=scene)["moved_ground"]) for scene in (1, 2)] == [0, 1]


def test_a_glacier_stays_in_a_cube_which_names_and_measures_it():
    speed = 1.2 * np.clip(1 - ((PLACES[0] - 250) / 100) ** 2, 0, 1)
    shifts = np.array([(0, 0), (1.1, 0.6), (-0.8, 1.4), (0.5, -1.2)])
    dates = [shifted(moved_by(town(SHAPE), np.stack([0 * speed, year * speed])), *shifts[year]) for year in range(4)]
    aligned = coreg_dask.align(cube_of(dates), motion=True)
    assert np.stack([aligned.shift_y, aligned.shift_x], axis=1) == pytest.approx(shifts, abs=0.15)
    assert "really to have moved" in aligned.alignment_note.values[-1]
    tongue = aligned.isel(y=slice(240, 260), x=slice(50, -50))
    assert np.nanmedian(tongue.motion_x, axis=(1, 2)) == pytest.approx(1.2 * np.arange(4), abs=0.3)
    assert np.nanmedian(tongue.motion_rate[-1]) == pytest.approx(1.2 * 0.7, abs=0.1)
    assert np.nanmax(np.abs(aligned.motion_x[-1, 40:100, 50:-50])) < 0.4


def test_bumps_that_come_and_go_in_a_cube_are_corrected():
    bump = np.exp(-0.5 * (from_centre(PLACES) / 70) ** 2)
    dates = [moved_by(town(SHAPE), np.stack([0 * bump, size * bump])) for size in (0, 2.5, -2, 1.5)]
    aligned = coreg_dask.align(cube_of(dates), motion=True)
    assert np.nanmax(np.abs(aligned.motion_x[:, 150:310, 200:360])) < 0.4
