"""Maps that are only good to a metre or two, and maps that must be refused."""

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize
from scipy import ndimage
from support import report, stage, write

import coreg_dask
from coreg_dask import RegistrationError

WEST, NORTH, SIDE, CRS = 500_000, 4_000_000, 280, "EPSG:32633"
ERROR = np.array([7.3, -5.1])  # metres east and south, from where the image is to where it is said to be


def village(seed):
    """Houses and road centrelines, in metres from the image's corner."""
    rng = np.random.default_rng(seed)
    ends = rng.uniform(0, SIDE, (9, 2))
    roads = [shapely.LineString(np.roll([[-20, a], [SIDE + 20, b]], i % 2, axis=1)) for i, (a, b) in enumerate(ends)]
    houses = [
        shapely.affinity.rotate(shapely.box(x, y, x + rng.uniform(8, 18), y + rng.uniform(7, 12)), rng.uniform(0, 90))
        for x, y in rng.uniform(0, SIDE, (110, 2))
    ]
    return [house for house in houses if shapely.distance(house, roads).min() > 6], roads


def picture(houses, roads, metres):
    rng, fine = np.random.default_rng(0), min(metres, 0.5)
    shapes = [(road.buffer(rng.uniform(3, 6)), 70) for road in roads]
    shapes += [(house, rng.choice([50, 170, 200])) for house in houses]
    pixels = rasterize(shapes, (round(SIDE / fine),) * 2, 120, transform=Affine.scale(fine), dtype="float32")
    bushes = ndimage.gaussian_filter(rng.normal(size=(SIDE * 2,) * 2), 3)
    pixels += ndimage.zoom(14 * bushes / bushes.std(), len(pixels) / len(bushes), order=1)
    step = round(metres / fine)
    return pixels.reshape(len(pixels) // step, step, -1, step).mean(axis=(1, 3))


def traced(shapes, scatter, seed):
    rng = np.random.default_rng(seed)
    return [shapely.affinity.translate(shape, *rng.normal(0, scatter, 2)) for shape in shapes]


def register(tmp_path, pixels, shapes, **options):
    """The figures, and the error of the correction in metres."""
    metres = SIDE / len(pixels)
    grid = Affine(metres, 0, WEST + ERROR[0], 0, -metres, NORTH - ERROR[1])
    scene = write(tmp_path / "scene.tif", pixels.astype("uint8"), crs=CRS, transform=grid)
    geopandas.GeoSeries(shapes, crs=CRS).affine_transform([1, 0, 0, -1, WEST, NORTH]).to_file(tmp_path / "map.gpkg")
    coreg_dask.georegister(scene, tmp_path / "out", map=tmp_path / "map.gpkg", **options)
    metrics = stage(tmp_path / "out", "georegistration")
    return metrics, np.hypot(*(metres * np.array([metrics["bias_px"]["col"], metrics["bias_px"]["row"]]) - ERROR))


@pytest.mark.parametrize(
    ("metres", "layers"), [(0.15, "both"), (0.28, "houses"), (0.5, "roads"), (0.5, "both"), (2.0, "both")]
)
def test_a_traced_map_is_matched_at_its_own_accuracy(tmp_path, metres, layers):
    houses, roads = village(1)
    shapes = {"houses": houses, "roads": roads, "both": houses + roads}[layers]
    metrics, error = register(tmp_path, picture(houses, roads, metres), traced(shapes, 1.0, 2))
    assert error < 1.0 and metrics["survey"]["peak"] > 1.6 * metrics["survey"]["chance"]
    assert metrics["edges"] == "soft" or metres > 1


def test_an_exact_map_is_refined_on_thin_edges(tmp_path):
    houses, roads = village(1)
    metrics, error = register(tmp_path, picture(houses, roads, 0.28), houses + roads)
    assert error < 0.04 and metrics["edges"] == "thin"


def test_one_layer_is_enough_if_the_other_is_of_another_place(tmp_path):
    houses, roads = village(1)
    assert register(tmp_path, picture(houses, roads, 0.5), traced(houses, 1.0, 2) + village(5)[1])[1] < 0.8


@pytest.mark.parametrize("image", ["flipped", 2, 3, 4])
def test_a_false_image_is_refused_with_what_chance_gave(tmp_path, image):
    houses, roads = village(1)
    pixels = picture(houses, roads, 0.5)[::-1] if image == "flipped" else picture(*village(image), 0.5)
    with pytest.raises(RegistrationError, match=r"map\.gpkg \(\d+ .*than chance.*mirrored image \d.*fuller map"):
        register(tmp_path, pixels, houses + roads)


def test_a_repeating_pattern_is_refused(tmp_path):
    house = shapely.Polygon([(0, 0), (13, 3), (9, 12), (5, 5), (-2, 8)])
    houses = [shapely.affinity.translate(house, x, y) for x in range(-100, 400, 24) for y in range(-100, 400, 21)]
    with pytest.raises(RegistrationError, match="repeating pattern"):
        register(tmp_path, picture(houses, [], 0.5), houses)


def test_a_fit_beyond_the_allowed_bias_is_named(tmp_path):
    houses, roads = village(1)
    with pytest.raises(RegistrationError, match=r"fits it 15 px from where it is said to be.*--max-bias"):
        register(tmp_path, picture(houses, roads, 0.5), houses, max_bias=8)


def test_a_map_of_one_corner_makes_the_verdict_unsure(tmp_path):
    houses, roads = village(1)
    corner = [house for house in houses if house.centroid.x < 70 and house.centroid.y < 140]
    assert register(tmp_path, picture(houses, roads, 0.5), corner)[1] < 0.3
    assert report(tmp_path / "out")["scenes"][0]["verdict"].startswith("Unsure: its place on the map rests on only")
