import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import shifted, town

from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Chained, Field, Linear
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.imaging.raster import InMemory, read_each
from coreg_dask.imaging.resample import UNIT, _weight_table, sample
from coreg_dask.imaging.smoothing import gaussian
from coreg_dask.imaging.views import Continued, Gray, Masked
from coreg_dask.imaging.warp import Warped

SMOOTH = ("bilinear", "cubic", "lanczos")
TURN = Linear(np.array([[0.97, 0.21], [-0.2, 0.99]]), np.array([-5.3, 17.2]))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kernel", SMOOTH)
def test_a_ramp_does_not_move(kernel, dtype):
    positions = np.random.default_rng(0).uniform(8, 50, (2, 5000))
    for axis, ramp in enumerate(np.indices((64, 64), dtype)):
        assert sample(ramp, positions, kernel) == pytest.approx(positions[axis], abs=6e-4)


@given(st.integers(0, 999), st.integers(1, 1200), st.sampled_from(["float32", "float64"]))
def test_the_vector_kernel_is_a_plain_weighted_sum(seed, count, dtype):
    rng = np.random.default_rng(seed)
    image, fixed = rng.normal(size=(30, 40)).astype(dtype), rng.integers(3 * UNIT, 26 * UNIT, (2, count))
    down, across = _weight_table("lanczos", image.dtype)[fixed % UNIT, :6]
    patches = np.lib.stride_tricks.sliding_window_view(image, (6, 6))[*(fixed // UNIT - 2)]
    assert sample(image, fixed / UNIT) == pytest.approx(np.einsum("nr,nrc,nc->n", down, patches, across), abs=1e-5)


@given(st.integers(0, 999))
def test_an_image_is_continued_by_the_mean_of_its_valid_neighbours(seed):
    rng = np.random.default_rng(seed)
    image = expected = np.where(rng.random((20, 30)) < 0.8, np.nan, rng.normal(size=(20, 30))).astype("float32")
    for _ in range(2):
        around = np.lib.stride_tricks.sliding_window_view(np.pad(expected, 1, constant_values=np.nan), (3, 3))
        expected = np.where(np.isnan(expected), np.ma.masked_invalid(around).mean((2, 3)).filled(np.nan), expected)
    found = Continued(InMemory.of(image), 2).read(Window(2, 2, 16, 26))[0]
    assert found == pytest.approx(expected[2:-2, 2:-2], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("sigma", [2, 4, 11])
def test_a_gaussian_agrees_with_scipy_however_wide(sigma):
    values = np.random.default_rng(0).random((201, 190)).astype("float32")
    inner = np.s_[4 * sigma : -4 * sigma, 4 * sigma : -4 * sigma]
    assert gaussian(values, sigma)[inner] == pytest.approx(ndimage.gaussian_filter(values, sigma)[inner], abs=1e-3)


def test_cubic_reproduces_cubic_polynomials():
    def surface(rows, cols):
        return (rows - 7) ** 3 - 4 * rows * cols**2 + cols**3

    positions = np.random.default_rng(1).integers(6 * 32, 13 * 32, (2, 200)) / 32
    assert sample(surface(*np.indices((20, 20), float)), positions, "cubic") == pytest.approx(surface(*positions))


@pytest.mark.parametrize(("kernel", "order"), [("nearest", 0), ("bilinear", 1)])
def test_simple_kernels_agree_with_scipy(kernel, order):
    rng = np.random.default_rng(2)
    image, positions = rng.normal(size=(30, 30)), rng.integers(0, 29 * 32, (2, 500)) / 32 + 1 / 64
    assert sample(image, positions, kernel) == pytest.approx(ndimage.map_coordinates(image, positions, order=order))


@pytest.mark.parametrize("kernel", ["cubic", "lanczos"])
def test_the_resampler_has_no_pull_toward_whole_pixels(kernel):
    image, core = town((256, 256)).astype(float), np.s_[30:-30, 30:-30]
    for fraction in np.arange(0.1, 1, 0.1):
        exact, slope = (
            shifted(image, 0, -fraction),
            (shifted(image, 0, -fraction - 0.01) - shifted(image, 0, -fraction + 0.01)) / 0.02,
        )
        found = sample(image, np.indices(image.shape) + np.reshape([0, fraction], (2, 1, 1)), kernel)
        assert abs(((found - exact) * slope)[core].sum() / np.square(slope[core]).sum()) < 0.02


@given(st.integers(0, 999), st.sampled_from(["nearest", *SMOOTH]))
def test_nodata_neither_bleeds_nor_grows(seed, kernel):
    rng = np.random.default_rng(seed)
    image = np.where(rng.random((40, 40)) < 0.1, np.nan, np.float32(700))
    positions = rng.integers(-2 * 32, 42 * 32, (2, 2000)) / 32 + 1 / 64
    values = sample(image, positions, kernel)
    nearest = np.pad(image, 3, constant_values=np.nan)[*(np.rint(positions).astype(int) + 3)]
    assert values == pytest.approx(nearest, rel=1e-5, nan_ok=True)


@given(st.integers(7, 150))
def test_a_warp_is_the_same_in_any_tiles(side):
    view = Warped(InMemory.of(town((160, 160))), Grid((150, 170)), (TURN,))
    whole = view.read(view.grid.window)
    for tile in view.grid.window.tiles(side)[:30]:
        np.testing.assert_array_equal(view.read(tile), whole[:, *tile.slices])


@pytest.mark.parametrize("bend", [0, 0.3])
def test_windows_that_are_read_at_once_are_those_read_one_by_one(bend):
    rng = np.random.default_rng(0)
    image = InMemory.of(np.where(rng.random((150, 200)) < 0.002, np.nan, rng.normal(size=(150, 200))).astype("float32"))
    step = Field(bend * rng.normal(size=(2, 11, 14)), 16) if bend else Linear.shift(3, -2)
    mask = InMemory.of((rng.random((38, 50)) < 0.1).astype("uint8"))
    view = Masked(Continued(Warped(image, image.grid).through(step), 2), mask, 4)
    windows = [Window(top, left, 30, 90) for top, left in ((-5, -9), (20, 61), (35, 70), (130, 140), (300, 10))]
    for window, found in zip(windows, read_each(view, windows), strict=True):
        np.testing.assert_array_equal(found, view.read(window))


def test_a_side_longer_than_opencv_allows():
    ramp = np.indices((12, 40_000), float)[1]
    moved = Warped(InMemory.of(ramp), Grid(ramp.shape), (Linear.shift(0, 0.25),)).read(Window(0, 0, 12, 40_000))
    assert moved[0, 5, 10:-10] == pytest.approx(ramp[5, 10:-10] + 0.25, abs=1e-3)


@pytest.mark.parametrize("factor", [2, 4, 8])
def test_a_pyramid_level_has_no_half_pixel_shift(factor):
    ramp = InMemory.of(np.indices((256, 256), "float32")[0])
    level = Warped(ramp, ramp.grid, (Linear.shift(0.3, 0),)).coarser(factor).read(Window(6, 6, 10, 10))
    assert level[0, :, 0] == pytest.approx(np.arange(6, 16) * factor + (factor - 1) / 2 + 0.3, abs=0.01)


def test_shrinking_does_not_alias():
    stripes = InMemory.of(np.indices((400, 400), "float32")[1] % 2)
    small = Warped(stripes, Grid((90, 90)), (Linear(np.eye(2) * 4.1, np.zeros(2)),)).read(Window(5, 5, 80, 80))
    assert small == pytest.approx(0.5, abs=0.01)


@given(st.integers(1, 6), st.integers(0, 99))
def test_block_means_agree_with_numpy(factor, seed):
    rng = np.random.default_rng(seed)
    pixels = np.where(
        rng.random((2, 6 * factor, 9 * factor)) < 0.3, np.nan, rng.normal(size=(2, 6 * factor, 9 * factor))
    )
    blocks = np.ma.masked_invalid(pixels.reshape(2, 6, factor, 9, factor))
    expected = np.where(2 * blocks.count(axis=(2, 4)) >= factor**2, blocks.mean(axis=(2, 4)), np.nan)
    assert block_mean(pixels, factor) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("dtype", "nodata", "expected"),
    [("uint8", 0, [1, 1, 0, 255, 13]), ("uint8", 255, [0, 0, 255, 254, 13]), ("int16", -9999, [-4, 0, -9999, 300, 13])],
)
def test_encoding_clips_and_keeps_valid_pixels_off_the_nodata_value(dtype, nodata, expected):
    assert Bands(("",), dtype, nodata).encode(np.array([-4, 0.2, np.nan, 300, 12.6], "float32")).tolist() == expected


def test_one_band_at_nodata_leaves_no_hole_in_the_gray_image():
    image = InMemory.of(np.array([[[2.0, np.nan, np.nan]], [[4.0, 4.0, np.nan]]]))
    assert Gray(image).read(image.grid.window)[0, 0] == pytest.approx([3, 4, np.nan], nan_ok=True)


@given(st.integers(0, 2**32 - 1))
def test_merged_steps_lead_where_the_steps_did(seed):
    rng = np.random.default_rng(seed)
    kinds = [
        lambda: Linear.shift(*rng.integers(-3, 4, 2)),
        lambda: Linear(np.eye(2) + rng.normal(0, 0.1, (2, 2)), rng.normal(0, 5, 2)),
        lambda: Field(rng.normal(0, 1, (2, 4, 4)), 16),
    ]
    steps, positions = (
        Chained(tuple(kinds[n]() for n in rng.integers(0, 3, rng.integers(0, 5)))),
        rng.random((2, 9)) * 50,
    )
    np.testing.assert_allclose(steps.merged()(positions), steps(positions), atol=1e-9)
    if shift := steps.merged().whole_shift():
        np.testing.assert_allclose(steps(positions), positions + np.c_[list(shift)])
