"""--true-ortho, against boxes whose heights and hidden ground are known."""

import shutil
from types import SimpleNamespace

import boxes
import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from boxes import BOXES, GONE, NEW, RAZED, TOWER, within
from locket import lock_file
from support import drawing, placed, read, report, stamps, town, true_dem, write

import coreg_dask
from coreg_dask import CoregWarning, InputError
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.synthetic.town import CENTRE, MEAN_HEIGHT, Pushbroom

pytestmark = pytest.mark.slow

SHAPE = (720, 720)
DELIVERY = "K3_20160207043512_19870_09361271_L1R"
CAMERAS = {
    "first": Pushbroom(SHAPE, 9, 200, (4.2, -3.1)),
    DELIVERY: Pushbroom(SHAPE, 40, 310, (-8.5, 6.3), 0.5),
    "third": Pushbroom(SHAPE, 20, 5, (3.3, 9.1), 0.4),
    "added": Pushbroom(SHAPE, 25, 260, (-5.0, -7.0), 0.3),
}
NAMES = list(CAMERAS)
INNER = within([shapely.Point(CENTRE).buffer(170)])


def write_date(folder, date):
    """The second is a delivery, with bands of a quarter of the resolution."""
    name, camera = NAMES[date], CAMERAS[NAMES[date]]
    pixels, rpc = boxes.photograph(camera, date), camera.delivered_rpc()
    if name != DELIVERY:
        return boxes.write_scene(folder / f"{name}.tif", pixels, rpc)
    for band in "BGRN":
        boxes.write_scene(folder / name / f"{name}_{band}.tif", block_mean(pixels[None], 4)[0], rpc.coarser(4))
    return boxes.write_scene(folder / name / f"{name}_P.tif", pixels, rpc).parent


def write_grid(folder):
    return write(folder / "like.tif", np.zeros((boxes.SIDE,) * 2, "uint8"), **boxes.GRID)


@pytest.fixture(scope="session")
def city(shared):
    """Three dates, and their finished job. Tests must not change it."""
    folder = shared / "boxes"
    scenes = [folder / "first.tif", folder / DELIVERY, folder / "third.tif"]
    options = {"map": folder / "buildings.gpkg", "height": MEAN_HEIGHT, "like": folder / "like.tif", "true_ortho": True}
    with lock_file(shared / "boxes.lock"):
        if not (folder / "out/report.json").exists():
            assert [write_date(folder, date) for date in range(3)] == scenes
            boxes.write_map(options["map"])
            write_grid(folder)
            with drawing():
                coreg_dask.run(scenes, folder / "out", **options)
    return SimpleNamespace(scenes=scenes, options=options, out=folder / "out")


def buildings(folder):
    """A row for each of the boxes, in their order."""
    table = geopandas.read_file(folder / "buildings.gpkg")
    assert len(table) == len(BOXES)
    rows = table.iloc[table.sindex.nearest([box.footprint.centroid for box in BOXES], return_all=False)[1]]
    assert shapely.hausdorff_distance(rows.geometry.array, [box.footprint for box in BOXES]).max() < 0.01
    return rows.reset_index(drop=True)


def standing(date):
    return [box for box in BOXES if date not in box.absent_on]


def hidden_by_hand(shown, camera):
    """Each box hides what its roof leans over, but for a roof that stands above the line of sight there."""
    parts = [
        shapely.union_all([box.with_hidden_ground(camera) for box in shown])
        - shapely.union_all([b.footprint for b in shown])
    ]
    for low in shown:
        for high in shown:
            if high.height > low.height and low.footprint.intersects(high.with_hidden_ground(camera)):
                above = boxes.Box(high.west, high.south, high.east, high.north, high.height - low.height, 0)
                parts.append(low.footprint & above.with_hidden_ground(camera))
    return parts


def assert_true_ortho(image, is_hidden, shown, camera):
    """The hidden area is right to a pixel at its rim, and what is left shows its own place."""
    hidden, roofs = hidden_by_hand(shown, camera), [box.footprint for box in shown]
    assert within(hidden, -1)[INNER].sum() > 1000
    assert is_hidden[within(hidden, -1) & INNER].all() and not is_hidden[~within(hidden, 1) & INNER].any()
    assert np.array_equal(np.isnan(image[INNER]), is_hidden[INNER])
    clear, xy = INNER & ~within(hidden, 3), boxes.pixel_centres()
    for tone, where in ((boxes.roof_tone, within(roofs, -3)), (boxes.ground_tone, ~within(roofs, 3))):
        # A shift of one pixel would leave 0.92.
        assert np.corrcoef(image[clear & where], tone(xy[:, clear & where]))[0, 1] > 0.96


def test_the_table_of_buildings_states_the_datum_of_its_ground(city):
    assert pyogrio.read_info(city.out / "buildings.gpkg")["layer_metadata"] == {"VERTICAL_DATUM": "ellipsoid"}


def test_heights_come_back_to_a_metre_whatever_the_map_says(city):
    table, is_there = buildings(city.out), np.array([box is not GONE for box in BOXES])
    residuals = (table["height_m"] - [box.height for box in BOXES]).abs()
    assert (table["height_source"] == "measured")[is_there].all() and residuals[
        [not box.absent_on for box in BOXES]
    ].max() < 1
    assert residuals[BOXES.index(NEW)] < 1.5  # by its outline on one date alone
    assert (residuals < 2 * table["height_sd_m"])[is_there].all() and table["height_sd_m"][is_there].max() < 1
    surface = read(city.out / "surface.tif")[0] - MEAN_HEIGHT
    assert np.abs(surface[within([TOWER.footprint], -0.1)] - TOWER.height).max() < 1
    assert np.abs(surface[INNER & ~within([box.footprint for box in BOXES if box is not GONE], 0.1)]).max() < 1.5


def test_a_building_that_a_date_lacks_is_marked_so(city):
    table = buildings(city.out)
    new, gone = (table.iloc[BOXES.index(box)] for box in (NEW, GONE))
    assert (new["status"], new["dates"], new["absent_on"]) == ("changed", "third", f"first, {DELIVERY}")
    assert (gone["status"], gone["dates"], gone["height_source"]) == ("in no image", "", "map")
    assert (table["status"] == "standing").sum() == len(BOXES) - 2


@pytest.mark.parametrize("date", range(3))
def test_roofs_lie_on_their_footprints_and_the_hidden_ground_is_masked(city, date):
    image, mask = (read(city.out / NAMES[date] / file)[0] for file in ("coregistered.tif", "visibility.tif"))
    assert_true_ortho(image, mask == 2, standing(date), CAMERAS[NAMES[date]])
    assert np.array_equal(np.isin(mask, (1, 3)), np.isfinite(image)) and np.isnan(mask[:300]).all()
    assert (mask == 3)[INNER].mean() < 0.02


def test_the_ms_bands_follow(city):
    bands, hidden = read(city.out / DELIVERY / "coregistered_ms.tif"), hidden_by_hand(standing(1), CAMERAS[DELIVERY])
    pan, inner = block_mean(read(city.out / DELIVERY / "coregistered.tif"), 4, least_share=1)[0], INNER[::4, ::4]
    assert np.isnan(bands[:, inner & within(hidden, -1, 4)]).all()
    roof = within([TOWER.footprint], -1.5, 4)
    assert np.corrcoef(bands[0][roof], pan[roof])[0, 1] > 0.9


def test_apply_puts_the_roofs_of_another_layer_where_the_images_are(city, tmp_path):
    files = [city.scenes[1] / f"{DELIVERY}_{band}.tif" for band in "PB"]
    pan, blue = coreg_dask.apply(city.out, DELIVERY, files, tmp_path)
    np.testing.assert_array_equal(read(pan), read(city.out / DELIVERY / "coregistered.tif"))
    np.testing.assert_array_equal(read(blue)[0], read(city.out / DELIVERY / "coregistered_ms.tif")[0])


def test_the_stack_carries_the_mask_and_overviews_keep_its_classes(city):
    stack = coreg_dask.Result(city.out).stack()
    for time, name in enumerate(NAMES[:3]):
        np.testing.assert_array_equal(stack.visibility[time], read(city.out / name / "visibility.tif")[0])
    with rasterio.open(path := city.out / DELIVERY / "visibility.tif", overview_level=0) as overview:
        np.testing.assert_array_equal(overview.read(1), np.nan_to_num(read(path)[0, ::2, ::2]))


def test_the_report_has_the_swipe_and_the_heights(city):
    page, result = (city.out / "report.html").read_text(), coreg_dask.Result(city.out)
    assert page.count("Plain against true") == 3 and page.count('alt="Heights of buildings"') == 1
    assert len(result.plot("true_ortho", DELIVERY).axes) == 2
    assert result.plot("heights").axes[0].collections[0].get_offsets()[:, 1].max() == pytest.approx(300, abs=1)


def test_another_tile_size_gives_equal_images(city, tmp_path):
    coreg_dask.run(city.scenes, tmp_path, tile_size=300, **city.options)
    for path in city.out.glob("**/*.tif"):
        np.testing.assert_array_equal(read(tmp_path / path.relative_to(city.out)), read(path))


def test_an_added_date_meets_the_delivered_roofs_and_a_plain_rerun_sets_them_aside(city, tmp_path):
    out, scenes = shutil.copytree(city.out, tmp_path / "out"), [*city.scenes, write_date(tmp_path, 3)]
    before = stamps(out / DELIVERY) | {out / "surface.tif": (out / "surface.tif").stat().st_mtime_ns}
    stack = coreg_dask.run(scenes, out, **city.options).stack()
    assert before.items() <= stamps(out).items()
    assert_true_ortho(stack[3, 0].values, stack.visibility[3].values == 2, standing(3), CAMERAS["added"])
    assert buildings(out).iloc[BOXES.index(RAZED)]["absent_on"] == "added"

    plain = coreg_dask.run(scenes, out, **city.options | {"true_ortho": False}).stack()
    assert np.isfinite(plain.values[..., INNER]).all() and "visibility" not in plain.coords
    assert not (out / "stack.zarr/visibility").exists()
    for name in ("surface.tif", "buildings.gpkg", "added/visibility.tif"):
        assert (out / "previous/1" / name).exists() and not (out / name).exists()


def test_one_scene_takes_the_maps_heights_and_says_so(city, tmp_path):
    coreg_dask.run(city.scenes[:1], tmp_path, **city.options)
    table = buildings(tmp_path)
    assert table["height_m"].tolist() == [3 * box.floors for box in BOXES] and set(table["height_source"]) == {"map"}
    mask = read(tmp_path / "first/visibility.tif")[0]
    roofs = within([box.footprint for box in BOXES])
    assert (mask[roofs & INNER & (mask != 2)] == 3).mean() > 0.99 and not (
        mask[~within([box.footprint for box in BOXES], 1)] == 3
    ).any()
    assert any("the map's were used" in warning for warning in report(tmp_path)["scenes"][0]["warnings"])


def test_ortho_masks_what_a_surface_model_hides_and_warns_without_the_flag(tmp_path):
    camera = Pushbroom(SHAPE, 40, 310)
    scene = boxes.write_scene(tmp_path / "scene.tif", boxes.photograph(camera, 1), camera.delivered_rpc())
    options = {
        "dem": boxes.write_surface_model(tmp_path / "dsm.tif"),
        "dem_datum": "ellipsoid",
        "like": write_grid(tmp_path),
    }
    image = read(coreg_dask.ortho(scene, tmp_path / "true.tif", true_ortho=True, **options))[0]
    assert_true_ortho(image, read(tmp_path / "true_visibility.tif")[0] == 2, standing(1), camera)
    with pytest.warns(CoregWarning, match="roofs and ridges show twice"):
        plain = read(coreg_dask.ortho(scene, tmp_path / "true.tif", **options))[0]
    assert not (tmp_path / "true_visibility.tif").exists()
    assert np.isfinite(plain[INNER]).all() and np.nanmax(np.abs(plain - image)) <= 5


def test_run_masks_what_a_surface_model_hides(tmp_path):
    cameras = Pushbroom(SHAPE, 9, 200), Pushbroom(SHAPE, 25, 310, (-8.5, 6.3), 0.5)
    scenes = [
        boxes.write_scene(tmp_path / f"{n}.tif", boxes.photograph(c, n), c.delivered_rpc())
        for n, c in enumerate(cameras)
    ]
    heights = {"dem": boxes.write_surface_model(tmp_path / "dsm.tif"), "dem_datum": "ellipsoid"}
    options = {"like": write_grid(tmp_path), "true_ortho": True, "reference_scene": "0"}
    stack = coreg_dask.run(scenes, tmp_path / "out", **options, **heights).stack()
    assert_true_ortho(stack[1, 0].values, stack.visibility[1].values == 2, standing(1), cameras[1])
    assert "buildings.gpkg" not in report(tmp_path / "out")["files"]


def test_a_dem_too_coarse_for_buildings_gets_a_warning(city, tmp_path):
    with pytest.warns(CoregWarning, match="too coarse to hold buildings"):
        coreg_dask.ortho(
            city.scenes[0],
            tmp_path / "a.tif",
            dem=true_dem(tmp_path / "dem.tif", 30),
            dem_datum="ellipsoid",
            true_ortho=True,
        )


def test_what_cannot_give_a_true_ortho_is_refused_with_the_remedy(city, tmp_path):
    roads = geopandas.read_file(city.options["map"]).boundary
    roads.to_file(tmp_path / "roads.gpkg")
    projected = placed(tmp_path / "projected.tif", town((64, 64)))
    for scenes, options, remedy in (
        (city.scenes[:1], {"map": None}, "first.tif: .* add a scene from another direction, a --map"),
        (city.scenes, {"extent": "all"}, "leave out it or --extent all"),
        (city.scenes, {"model": "mesh"}, "leave out --model"),
        (city.scenes[:1], {"map": tmp_path / "roads.gpkg"}, "--map-layers buildings"),
        ([*city.scenes, projected], {}, "projected.tif: is map-projected"),
    ):
        with pytest.raises(InputError, match=remedy):
            coreg_dask.run(scenes, tmp_path / "out", **city.options | options)
    with pytest.raises(InputError, match="add a --dem that holds them"):
        coreg_dask.ortho(city.scenes[0], tmp_path / "a.tif", height=0, true_ortho=True)
