import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal, stats
from support import shifted, town

from coreg_dask.geometry.window import Window
from coreg_dask.imaging.edges import canny, draw_segments
from coreg_dask.imaging.orientation import HALO, orientation_pair
from coreg_dask.imaging.pyramid import Halved
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.thresholds import otsu
from coreg_dask.matching import corners
from coreg_dask.matching.cells import add_null_sums, cell_sums
from coreg_dask.matching.correlation import correlate
from coreg_dask.matching.edge_overlap import two_stage_peak
from coreg_dask.matching.mutual_information import BINS, Template, equalise, mutual_information

seeds = st.integers(0, 999)


@given(seeds, st.sampled_from([8, 16, 32]), st.integers(1, 3))
def test_cell_sums_agree_with_numpy(seed, cell, radius):
    margin = 2 * radius
    first, second = (
        np.random.default_rng(seed).normal(size=(2, 2, 2 * cell + 2 * margin, 288 + 2 * margin)).astype("float32")
    )
    forward, back = cell_sums(first, second, margin, cell, radius)

    def per_cell(products):
        return products[:, margin:-margin, margin:-margin].reshape(2, 2, cell, -1, cell).sum(axis=(0, 2, 4))

    for index in np.ndindex(forward.shape[:2]):
        shift = np.subtract(index, radius)
        assert forward[index] == pytest.approx(per_cell(first * np.roll(second, -shift, (1, 2))), abs=1e-3)
        assert back[index] == pytest.approx(per_cell(second * np.roll(first, shift, (1, 2))), abs=1e-3)


@given(seeds, st.sampled_from([8, 16, 64]), st.integers(1, 3))
def test_decoys_agree_with_numpy(seed, cell, radius):
    first, second = np.random.default_rng(seed).normal(size=(2, 2, 2 * cell + 12, 3 * cell + 12)).astype("float32")

    def cells(image):
        return image[:, 6:-6, 6:-6].reshape(2, 2, cell, 3, cell)

    add_null_sums(first, second, 6, cell, radius, null_samples := np.zeros((2, 2, 3), "float32"))
    for axis, found in enumerate(null_samples, 1):
        turned = cells(second - np.roll(second, -radius, axis))[:, :, ::-1, :, ::-1]
        assert found == pytest.approx((cells(first) * turned).sum(axis=(0, 2, 4)), abs=2e-3)


@given(seeds, st.integers(1, 20) | st.just(150))
def test_a_correlation_is_the_same_for_few_shifts_and_for_many(seed, shifts):
    rng = np.random.default_rng(seed)
    template = (rng.normal(size=(2, 20, 30)) * (rng.random((20, 30)) < 0.2)).astype("float32")
    area = rng.normal(size=(2, 19 + shifts, 29 + shifts)).astype("float32")
    assert correlate(template, area) == pytest.approx(signal.correlate(area, template, "valid")[0], abs=1e-3)


@given(seeds)
def test_features_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, 50, 70)).astype("float32")
    second[rng.integers(50), rng.integers(70)] = np.nan
    features, _, valid = orientation_pair(first, second, (2.0, 1.0))

    def gradient(image):
        kernel = np.outer([-0.055, -0.39, 0, 0.39, 0.055], [0, 0.11, 0.78, 0.11, 0])
        return ndimage.correlate(image, kernel.T) + 1j * ndimage.correlate(image, kernel)

    known, inner = np.isfinite(gradient(second) + second), np.s_[..., HALO:-HALO, HALO:-HALO]
    g = gradient(first) * known
    g /= np.sqrt(abs(g) ** 2 + 0.15 * 2.0 + 0.6 * ndimage.uniform_filter(abs(g) ** 2, 15))
    assert (valid == known)[inner].all()
    assert features[inner] == pytest.approx(np.stack([g.imag, g.real, (g * g).real, (g * g).imag])[inner], abs=1e-5)


@given(seeds)
def test_otsu_has_the_least_variance_within_its_classes(seed):
    rng = np.random.default_rng(seed)
    values = np.concatenate([rng.normal(40, 12, 3000), rng.normal(rng.uniform(80, 140), 20, 1500)])

    def within(threshold):
        return sum(part.size * part.var() for part in (values[values <= threshold], values[values > threshold]))

    assert within(otsu(values)) == pytest.approx(min(map(within, np.linspace(40, 130, 200))), rel=0.005)


@given(seeds)
def test_mutual_information_is_that_of_shannon(seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(0, BINS, 5000)
    second = (first * 7 + rng.integers(0, 6, 5000)) % BINS
    joint = np.histogram2d(first, second, BINS)[0]
    expected = stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)) - stats.entropy(joint.ravel())
    assert mutual_information(*(v * 255 / (BINS - 1) for v in (first, second))) == pytest.approx(expected, abs=2e-3)


def test_mutual_information_has_no_false_peaks_between_pixels():
    rng, image = np.random.default_rng(0), town((200, 200))

    def match(fraction):
        noisy = (i + rng.normal(0, 0.25 * image.std(), i.shape) for i in (image, -shifted(image, fraction, -fraction)))
        reference, sensed = (equalise(i, np.quantile(i, np.linspace(0, 1, 256))) for i in noisy)
        return Template(reference, sensed, Window(36, 36, 128, 128).positions()).simplex(np.zeros(2))[0]

    for fraction in np.arange(0, 1, 0.125):
        assert np.mean([match(fraction) for _ in range(8)], axis=0) == pytest.approx([fraction, -fraction], abs=0.05)


def test_the_five_by_five_pyramid():
    image, weights = np.random.default_rng(0).random((30, 40)).astype("float32"), np.array([1, 4, 6, 4, 1]) / 16
    level = Halved(InMemory.of(image)).read(Window(0, 0, 15, 20))[0]
    for i, j in np.ndindex(12, 17):
        assert level[i + 1, j + 1] == pytest.approx(weights @ image[2 * i : 2 * i + 5, 2 * j : 2 * j + 5] @ weights)


def test_the_f_test():
    image = np.random.default_rng(0).normal(100, 10, (12, 12))
    found = corners.f_test(image)
    for row, col in np.ndindex(8, 8):
        mask = image[row : row + 5, col : col + 5]
        values = [20 * (m[:2].mean() - m[3:].mean()) ** 2 / (m[:2].var() + m[3:].var()) for m in (mask, mask.T)]
        assert found[row + 2, col + 2] == pytest.approx(min(values), rel=1e-4)


def test_the_xor_shift():
    image = ndimage.gaussian_filter(town((160, 160)), 2)
    assert corners.xor_shift(image[7:-7, 7:-7], np.roll(image, (-5, -4), (0, 1))).tolist() == [-5, -4]


def test_the_band_merge_is_the_first_principal_component():
    rng = np.random.default_rng(0)
    samples = np.outer([0.6, 0.0, 0.8], rng.normal(0, 10, 4000)) + rng.normal(0, 0.1, (3, 4000))
    assert corners.principal_weights(samples) == pytest.approx((0.6, 0, 0.8), abs=0.01)


@given(st.integers(-100, 100), st.integers(-100, 100))
def test_the_boolean_search_does_not_step_over_a_thin_peak(row, col):
    counts = np.random.default_rng(0).normal(size=(209, 209)).astype("float32")
    counts[104 + row, 104 + col] = 20
    assert two_stage_peak(counts) == pytest.approx([row, col], abs=0.2)


def test_short_edges_can_be_dropped():
    image = np.random.default_rng(0).normal(0, 0.01, (200, 200)).astype("float32").round(0)
    image[20:120, 20:120], image[150:160, 150:160] = 100, 100
    assert canny(image)[0, 140:, 140:].any()
    long_only = canny(image, 100)[0]
    assert long_only[:130, :130].sum() > 300 and not long_only[140:, 140:].any()


def test_map_and_image_edges_agree_on_place_and_direction():
    rows, cols = np.indices((100, 100))
    image = np.tanh(rows - (0.4 * cols + 30.3)).astype("float32")
    drawn, found = draw_segments(np.array([[[34.3, 10], [66.3, 90]]]), (100, 100)), canny(image)[:, :, 10:90]
    assert drawn[1:].sum(axis=(1, 2)) / drawn[0].sum() == pytest.approx(
        found[1:].sum(axis=(1, 2)) / found[0].sum(), abs=0.03
    )
    assert ndimage.center_of_mass(drawn[0]) == pytest.approx((50.3, 50), abs=0.02)
