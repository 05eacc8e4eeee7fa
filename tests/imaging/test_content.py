"""What the pixels show and no header says: fill, classes, repeated pixels and the meaning of a mask."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import GRID, aligned_arrays, blobs, parcels, pixels_of, shifted, town, write

from coreg_dask import InputError
from coreg_dask.geometry.transforms import Linear
from coreg_dask.imaging.band_weights import gray_of
from coreg_dask.imaging.clouds import share_a_cloud, split_by_brightness
from coreg_dask.imaging.content import surveyed_bands
from coreg_dask.imaging.fill import WithoutFill
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.warp import Warped
from coreg_dask.sensors.opening import open_scene
from coreg_dask.tiepoints.masks import open_mask, open_own_mask

SHAPE = (320, 320)


def as_bytes(pixels):
    return 20 + 180 * (pixels - pixels.min()) / np.ptp(pixels)


def outline(rng, kind, shape=SHAPE):
    """Where the fill lies."""
    rows, cols = np.indices(shape)
    turn = rng.uniform(0.1, 0.6)
    along, across = (
        np.cos(turn + way) * (rows - shape[0] / 2) + np.sin(turn + way) * (cols - shape[1] / 2)
        for way in (0, np.pi / 2)
    )
    return {
        "collar": np.maximum(abs(along), abs(across)) > 0.4 * shape[0],
        "clouds": blobs(rng, shape, 0.3),
        "fields": (rng.random((9, 9)) < 0.3)[rows // 40 % 9, cols // 40 % 9] | (rows % 40 < 4) | (cols % 40 < 4),
        "scan lines": (along % 30) < 5,
    }[kind]


def opened(tmp_path, pixels, dtype, name="a", **profile):
    image = open_scene(write(tmp_path / f"{name}.tif", np.round(pixels).astype(dtype), **GRID | profile)).image
    return image.read(image.grid.window)


@pytest.mark.parametrize("seed", range(12))
def test_any_constant_fill_of_any_shape_changes_no_shift(tmp_path, workspace, seed):
    rng = np.random.default_rng(seed)
    value, dtype = [(255, "uint8"), (0, "uint8"), (65535, "uint16"), (-9999, "int16"), (-1, "float32"), (1, "uint16")][
        seed % 6
    ]
    is_fill, shift = outline(rng, ["collar", "clouds", "fields", "scan lines"][seed % 4]), rng.uniform(-3, 3, 2)
    ground, declared = as_bytes(town(SHAPE)), {"nodata": 7} if seed > 7 else {}
    first, second = (
        opened(tmp_path, np.where(is_fill, value, pixels), dtype, name, **declared)[0]
        for name, pixels in (("a", ground), ("b", shifted(ground, *shift).clip(10, 250)))
    )
    assert (np.isnan(second) != is_fill).mean() < 2e-4
    assert np.median(aligned_arrays(workspace, first, second, shift)[1]) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_saturation_lights_and_drawings_are_data(tmp_path, seed):
    rng, ground = np.random.default_rng(seed), as_bytes(town(SHAPE, seed=seed % 2))
    level, cover = np.quantile(ground, rng.uniform(0.6, 0.95)), ndimage.gaussian_filter(1.0 * blobs(rng, SHAPE, 0.4), 2)
    drawing = 30.0 * (parcels(rng, SHAPE, 40) % 8)
    for name, pixels in {
        "roofs": np.minimum(ground * 255 / level, 255),
        "cloud": np.minimum(ground + 400 * cover, 255),
        "lights": np.clip(ground - level, 0, None),
        "drawing": drawing,
        "smooth drawing": ndimage.gaussian_filter(drawing, 0.6),
        "repeated": np.minimum(ground * 255 / level, 255)[:80, :80].repeat(4, 0).repeat(4, 1),
    }.items():
        assert np.isfinite(opened(tmp_path, pixels, "uint8", name)).all(), name


def test_a_white_collar_is_fill_and_white_roofs_within_it_are_not_in_any_tile(tmp_path):
    ground, is_fill = as_bytes(town((640, 640))), outline(np.random.default_rng(0), "collar", (640, 640))
    bands = np.where(
        is_fill, 255, np.minimum(np.multiply.outer([1.0, 1.05, 1.1], ground) * 255 / np.quantile(ground, 0.95), 255)
    )
    image = open_scene(write(tmp_path / "a.tif", bands.round().astype("uint8"), **GRID)).image
    whole = image.read(image.grid.window)
    is_roof = (bands[0] == 255) & ndimage.binary_erosion(~is_fill, iterations=40)
    assert np.isnan(whole[:, is_fill]).all() and is_roof.sum() > 1000 and np.isnan(whole[:, is_roof]).mean() < 0.02
    for tile in image.grid.window.tiles(170):
        np.testing.assert_array_equal(image.read(tile), whole[:, *tile.slices])


def test_specks_of_one_fill_are_found_within_another(tmp_path):
    rng, ground = np.random.default_rng(0), 1000 + 10 * as_bytes(town(SHAPE))
    is_speck, is_outside = rng.random(SHAPE) < 0.06, outline(rng, "fields")
    pixels = opened(tmp_path, np.select([is_outside, is_speck], [65535, 0], ground), "uint16")
    assert (np.isnan(pixels[0]) == is_speck | is_outside).all()


def test_a_thin_collar_is_found_where_no_sample_meets_it():
    pixels = np.tile(as_bytes(town((512, 512))).round(), (6, 6))
    pixels[:30], pixels[:, -45:] = 255, 255
    image = InMemory.of(pixels)
    assert (np.isnan(pixels_of(WithoutFill(image, surveyed_bands(image).undeclared))) == (pixels == 255)).all()


def delivered(values, rng):
    image = InMemory.of(values)
    view = Warped(replace(image, bands=surveyed_bands(image)), image.grid, (Linear.shift(*rng.uniform(0.2, 0.8, 2)),))
    return pixels_of(view.as_delivered(None))[4:-4, 4:-4], view.bands.flags


@pytest.mark.parametrize("seed", range(12))
def test_no_resampled_layer_of_classes_has_a_new_value(seed):
    rng, count = np.random.default_rng(seed), [2, 7, 25, 45, 120, 900][seed % 6]
    codes = rng.choice(5000, count, replace=False) if seed % 2 else np.arange(count)
    classes = codes[parcels(rng, SHAPE, max(count, 200)) % count]
    if seed >= 6:  # as a classifier leaves them
        classes = np.where(rng.random(SHAPE) < 0.15, rng.choice(codes, SHAPE), classes)
    values = (classes * [1, 0.01][seed % 3 == 0]).astype("float32")
    assert np.isin(delivered(values, rng)[0], values).all()


@pytest.mark.parametrize("count", [16, 40])
def test_the_clusters_of_single_pixels_are_classes_in_any_order_or_with_gaps(count):
    rng, ground = np.random.default_rng(count), town(SHAPE)
    ranks = np.digitize(ground, np.quantile(ground, np.arange(1, count) / count))
    for codes in (rng.permutation(count), 10 * np.arange(count)):
        assert delivered(codes[ranks].astype("float32"), rng)[1]


def test_images_of_few_or_equal_values_are_no_classes():
    rng, ground = np.random.default_rng(0), as_bytes(town(SHAPE))
    for name, pixels in {
        "dim": ground / 4,
        "lights": 9 * np.clip(ground - np.quantile(ground, 0.9), 0, None),
        "smooth": 2000 * ndimage.gaussian_filter(rng.normal(size=SHAPE), 30),
        "repeated": ground[:54, :54].repeat(6, 0).repeat(6, 1),
        "half water": np.where(np.indices(SHAPE)[0] < 200, 30 + 0.3 * rng.normal(size=SHAPE), ground),
    }.items():
        assert not delivered(pixels.round(), rng)[1], name


@pytest.mark.parametrize("seed", range(8))
def test_no_delivered_value_leaves_the_range_of_its_taps(seed):
    rng, dtype, kernel = np.random.default_rng(seed), ["float32", "float64"][seed % 2], ["lanczos", "cubic"][seed // 4]
    values, shift = rng.gamma(0.5, 1, (60, 70)).astype(dtype) ** 3, rng.uniform(0.1, 0.9, 2)
    plain = Warped(InMemory.of(values), InMemory.of(values).grid, (Linear.shift(*shift),), resampling=kernel)
    taps = np.lib.stride_tricks.sliding_window_view(values, (6, 6))
    expected = np.clip(pixels_of(plain)[2:-3, 2:-3], taps.min(axis=(2, 3)), taps.max(axis=(2, 3)))
    assert np.nanmin(pixels_of(plain)) < 0
    np.testing.assert_array_equal(pixels_of(plain.as_delivered(kernel))[2:-3, 2:-3], expected)


@pytest.mark.parametrize("factor", [1.5, 2, 2.5, 3, 6])
def test_repeated_pixels_are_matched_at_their_true_resolution(workspace, factor):
    shift, side = np.random.default_rng(int(2 * factor)).uniform(0.25, 0.45, 2) * [1, -1], int(560 / factor)
    nearest = ((np.arange(int(side * factor) - 2) + 1.5) / factor).astype(int)
    first, second = (
        pixels[np.ix_(nearest, nearest)] for pixels in (town((side, side)), shifted(town((side, side)), *shift))
    )
    _, errors, stated = aligned_arrays(workspace, first, second, shift * factor)
    assert np.median(errors) < min(0.06 * factor, 3 * np.median(stated))


def test_bands_that_were_upsampled_are_not_matched():
    ground = town((324, 324))
    coarse = ground.reshape(54, 6, 54, 6).mean(axis=(1, 3))
    bands = np.stack([coarse.repeat(6, 0).repeat(6, 1), ndimage.zoom(coarse, 6), ground, town((324, 324), 2)])
    assert gray_of(InMemory.of(bands)).weights == pytest.approx([0, 0, 0.5, 0.5], abs=0.05)


@pytest.mark.parametrize(
    ("name", "clear", "hidden"),
    [
        ("T33SWB_SCL_20m", [4, 5, 6, 2], [9, 3, 8]),
        ("classes", [4, 5, 7], [0, 9, 10]),
        ("LC08_L2SP_QA_PIXEL", [21824, 21952], [22280, 1]),
        ("HLS.S30.v2.0.Fmask", [64, 96, 0], [66, 194]),
        ("SCL_clouds", [0], [1]),
        ("clouds", [0], [2, 4]),
        ("areas", [0], [1, 2, 3, 4, 5, 6, 7]),
        ("oa_fmask", [0, 1], [2, 3]),
    ],
)
def test_a_quality_layer_hides_its_clouds_under_either_option(tmp_path, name, clear, hidden):
    codes = np.array([*clear, *hidden], "uint16")[parcels(np.random.default_rng(0), (96, 96), 50) % len(clear + hidden)]
    path = str(write(tmp_path / f"{name}.tif", codes, **GRID))
    grid = open_scene(path).image.grid
    for mask in (open_mask(path, grid), open_own_mask(path, grid, "scene")):
        assert ((pixels_of(mask) > 0) == np.isin(codes, hidden)).all()


def test_a_mask_that_would_hide_everything_is_named(tmp_path):
    path = str(
        write(
            tmp_path / "cover.tif",
            10 + 10 * (parcels(np.random.default_rng(0), (96, 96), 50) % 8).astype("uint8"),
            **GRID,
        )
    )
    with pytest.raises(InputError, match=r"cover\.tif: is above zero everywhere"):
        open_mask(path, open_scene(path).image.grid)


def test_only_the_same_softly_shaded_patches_in_both_images_are_evidence_of_a_cloud():
    rng = np.random.default_rng(0)
    haze, other = (ndimage.gaussian_filter(rng.normal(size=(200, 200)), 15) for _ in range(2))

    def image(cover, shading):
        return np.where(cover > 0, 3000 + shading * cover / cover.std(), 1000) + rng.normal(0, 10, cover.shape)

    def is_cloud(*images):
        return share_a_cloud(images, [split_by_brightness(own) for own in images])

    assert is_cloud(image(haze, 400), image(haze, 400))
    assert not is_cloud(image(haze, 0), image(haze, 0))  # a map's paper, or a clipped field
    assert not is_cloud(image(haze, 400), image(other, 400))
