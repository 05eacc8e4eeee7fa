"""--true-ortho without a map or with rough footprints: the surface comes from the views of boxes of known height."""

from types import SimpleNamespace

import boxes
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from boxes import Box, within
from locket import lock_file
from scipy import ndimage
from support import read, report, write

import coreg_dask
from coreg_dask.synthetic.town import CENTRE, CRS, MEAN_HEIGHT, Pushbroom

pytestmark = pytest.mark.slow

SHAPE = (480, 480)
CAMERAS = {
    "a": Pushbroom(SHAPE, 6, 200),
    "b": Pushbroom(SHAPE, 22, 310, (-2.5, 1.3), 0.3),
    "c": Pushbroom(SHAPE, 20, 70, (1.3, 2.1), 0.3),
    "d": Pushbroom(SHAPE, 24, 190, (-1.0, -2.0), 0.3),
    "added": Pushbroom(SHAPE, 18, 260, (2.0, -1.0), 0.3),
}
NAMES = list(CAMERAS)
PODIUM, SLAB = Box(-90, 20, -50, 80, 9, 0), Box(-50, 20, -20, 80, 30, 0)
HALL = Box(-80, -80, -40, -40, 14, 0)
BUILT_EARLY, BUILT_LATE = Box(30, 30, 70, 70, 15, 0, (0,)), Box(30, -75, 70, -35, 12, 0, (0, 1, 4))
BOXES = PODIUM, SLAB, HALL, BUILT_EARLY, BUILT_LATE
INNER = within([shapely.Point(CENTRE).buffer(120)])


def scene(folder, name):
    pixels = boxes.photograph(CAMERAS[name], NAMES.index(name), BOXES)
    return boxes.write_scene(folder / f"{name}.tif", pixels, CAMERAS[name].delivered_rpc())


def run(folder, scenes, **options):
    like = write(folder / "like.tif", np.zeros((boxes.SIDE,) * 2, "uint8"), **boxes.GRID)
    options = {"height": MEAN_HEIGHT, "like": like, "reference_scene": "a", "true_ortho": True} | options
    return coreg_dask.run(scenes, folder / "out", **options)


@pytest.fixture(scope="session")
def job(shared):
    """Four dates without a map, and a fifth that was added. Tests must not change it."""
    folder = shared / "dense"
    with lock_file(shared / "dense.lock"):
        if not (folder / "out/added").exists():
            scenes = [scene(folder, name) for name in NAMES]
            run(folder, scenes[:4])
            run(folder, scenes, mosaic=True)
    return SimpleNamespace(out=folder / "out")


def likeness(image, tone, where):
    """A shift of one pixel would leave 0.92."""
    where = where & np.isfinite(image)
    return np.corrcoef(image[where], tone(boxes.pixel_centres()[:, where]))[0, 1]


def test_the_surface_has_every_roof_at_its_height_and_no_wider(job):
    surface = read(job.out / "surface.tif")[0] - MEAN_HEIGHT
    for box in BOXES:
        assert np.quantile(np.abs(surface[within([box.footprint], -4)] - box.height), 0.95) < 1
    is_open = INNER & ~within([box.footprint for box in BOXES], 4)
    assert (np.abs(surface[is_open]) > 1).mean() < 0.01


def test_the_stated_error_covers_the_true_one_and_what_no_scene_sees_has_none(job):
    errors, surface = (read(job.out / name)[0] for name in ("surface_error.tif", "surface.tif"))
    truth = MEAN_HEIGHT + sum(box.height * within([box.footprint]) for box in BOXES)
    is_measured = INNER & np.isfinite(errors)
    assert is_measured.sum() > 0.9 * INNER.sum() and np.median(errors[is_measured]) < 1
    assert (np.abs(surface - truth) < 2 * errors)[is_measured].mean() > 0.9
    assert np.isnan(errors[:500]).all()
    first = report(job.out)["scenes"][0]
    share = first["stages"]["roofs"]["surface"]["measured_share"]
    assert 0.8 < share <= 1 and f"measured on {share:.0%}" in first["verdict"]


@pytest.mark.parametrize("name", NAMES)
def test_a_roof_stands_on_the_dates_that_show_it_and_the_ground_on_the_others(job, name):
    image = read(job.out / name / "coregistered.tif")[0]
    for box in BOXES:
        tone = boxes.ground_tone if NAMES.index(name) in box.absent_on else boxes.roof_tone
        assert likeness(image, tone, within([box.footprint], -6)) > 0.93, box


def test_the_mosaic_fills_hidden_ground_from_the_other_views(job):
    mosaic = read(job.out / "mosaic.tif")[0]
    hidden = INNER & (read(job.out / "b/visibility.tif")[0] == 2) & ~within([box.footprint for box in BOXES], 4)
    assert hidden.sum() > 500 and np.isfinite(mosaic[hidden]).mean() > 0.99
    assert likeness(mosaic, boxes.ground_tone, hidden & within([SLAB.footprint], 25)) > 0.85


def test_one_footprint_holds_two_roofs_and_gives_both_their_walls(tmp_path):
    outlines = [PODIUM.footprint | SLAB.footprint, HALL.footprint, BUILT_EARLY.footprint, BUILT_LATE.footprint]
    geopandas.GeoDataFrame(geometry=outlines, crs=CRS).to_file(tmp_path / "buildings.gpkg")
    run(tmp_path, [scene(tmp_path, name) for name in "abc"], map=tmp_path / "buildings.gpkg")
    surface = read(tmp_path / "out/surface.tif")[0] - MEAN_HEIGHT
    is_step = within([PODIUM.footprint], 4) & within([SLAB.footprint], 4)
    for box in (PODIUM, SLAB, HALL):
        assert np.quantile(np.abs(surface[within([box.footprint], -0.1) & ~is_step] - box.height), 0.99) < 1.5
    assert np.abs(surface[within(outlines, 4) & ~within(outlines, 0.1)]).max() < 1.5
    assert set(geopandas.read_file(tmp_path / "out/buildings.gpkg")["height_source"][:2]) == {"measured"}


def test_buildings_under_a_cloud_are_not_demolished(tmp_path):
    scenes = [scene(tmp_path, name) for name in "acd"]
    with rasterio.open(scenes[2], "r+") as file:
        billows = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 12)
        billows /= billows.std()
        place = CAMERAS["d"]._to_image(np.array(HALL.footprint.centroid.coords[0]))
        opacity = np.clip((90 + 8 * billows - np.hypot(*(np.indices(SHAPE).T - place).T)) / 12, 0, 1)
        file.write((file.read(1) * (1 - opacity) + opacity * 9000 * (1 + 0.04 * billows)).astype("uint16"), 1)
    run(tmp_path, scenes)
    stages = report(tmp_path / "out")["scenes"][2]["stages"]
    assert stages["coregistration"]["clouds"]["found"] and stages["true ortho"]["absent_objects"] == 0
