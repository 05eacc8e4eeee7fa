"""What stands in for chance, and the pieces that keep weak evidence from steering, against plain versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from coreg_dask.fitting.kriging import Prior, error_variance, krige
from coreg_dask.fitting.trend import fit_trend
from coreg_dask.geometry import tensors
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.band_weights import signal_weights
from coreg_dask.imaging.orientation import gradient
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.views import Continued
from coreg_dask.matching.cells import add_null_sums
from coreg_dask.matching.map_fit import MIRRORS, draw_templates, fit_surfaces, soft_edges

seeds = st.integers(0, 10_000)


@given(seeds)
def test_soft_edges_agree_with_numpy_beside_nodata(seed):
    rng = np.random.default_rng(seed)
    pixels = np.where(rng.random((40, 49)) < 0.01, np.nan, rng.normal(size=(40, 49))).astype("float32")
    down, across = gradient(pixels)
    g = across + 1j * down
    sample = abs(g[::3, ::3]) ** 2
    g /= np.sqrt(abs(g) ** 2 + np.median(sample[sample > 0]), where=np.isfinite(g), out=np.ones(g.shape))
    plain = np.where(np.isfinite(g), [abs(g) ** 2, (g * g).real, (g * g).imag, g.imag, g.real], np.nan)
    expected = np.nan_to_num(plain - np.nanmean(plain, axis=(1, 2), keepdims=True))
    np.testing.assert_allclose(soft_edges(pixels), expected, atol=1e-5)


@given(seeds)
def test_a_mirror_is_the_fit_of_the_flipped_image(seed):
    rng = np.random.default_rng(seed)
    pixels, lines = rng.normal(size=(40, 49)).astype("float32"), rng.uniform(0, 50, (2, 5, 2, 2))
    templates = draw_templates(*lines, (52, 61), 0.8)
    found = fit_surfaces(soft_edges(pixels), templates, 6, len(MIRRORS))
    for index, axes in enumerate(MIRRORS):
        features = soft_edges(np.flip(pixels, axes).copy())
        for cue, template in templates.items():
            moved = {channel: plane[6 - 2 : 46 - 2, 6 + 3 : 55 + 3] for channel, plane in template.items()}
            plain = sum((features[channel] * plane).sum() for channel, plane in moved.items())
            assert found[cue][index, 6 + 2, 6 - 3] == pytest.approx(plain, abs=0.01)


@given(seeds, st.sampled_from([16, 32]), st.sampled_from([2, 3]))
def test_decoys_are_turned_cells(seed, cell, radius):
    first, second = np.random.default_rng(seed).normal(size=(2, 2, 2 * cell + 20, 3 * cell + 20)).astype("float32")
    box = np.s_[:, 10 + cell : 10 + 2 * cell, 10 + 2 * cell : 10 + 3 * cell]
    steps = [(second - np.roll(second, -radius, axis))[box][:, ::-1, ::-1] for axis in (1, 2)]
    expected = [(first[box] * step).sum() for step in steps]
    add_null_sums(first, second, 10, cell, radius, null_samples := np.zeros((2, 2, 3), "float32"))
    assert null_samples[:, 1, 2] == pytest.approx(expected, abs=0.01)


@given(seeds)
def test_continuing_keeps_the_data_reaches_two_pixels_and_ignores_the_tiling(seed):
    rng = np.random.default_rng(seed)
    pixels = np.where(ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3) > 0, np.nan, rng.normal(size=(40, 40)))
    view, valid = Continued(InMemory.of(pixels.astype("float32")), 2), np.isfinite(pixels)
    whole = view.read(Window(0, 0, 40, 40))[0]
    np.testing.assert_allclose(whole[valid], pixels[valid], rtol=1e-6)
    np.testing.assert_array_equal(np.isfinite(whole), ndimage.maximum_filter(valid, 5))
    np.testing.assert_allclose(view.read(Window(7, 13, 11, 9))[0], whole[7:18, 13:22], atol=1e-6)


@given(seeds, st.floats(0.01, 1000))
def test_clean_bands_count_alike_and_noise_of_any_strength_hardly_at_all(seed, strength):
    rng = np.random.default_rng(seed)
    clean = ndimage.gaussian_filter(rng.normal(size=(3, 9, 50, 50)), (0, 0, 2, 2))
    stripes = np.broadcast_to(rng.normal(size=(9, 50, 1)), (9, 50, 50))
    bands = np.concatenate([clean, strength * np.stack([stripes, rng.normal(size=(9, 50, 50))])])
    weights = np.array(signal_weights(bands))
    assert weights[:3] == pytest.approx(1 / 3, abs=0.02) and weights[3:].max() < 0.02
    assert signal_weights(bands, bad=(1,))[1] == 0


@given(seeds)
def test_a_slope_on_a_strip_levels_off_and_a_rotation_goes_on(seed):
    cells, trust = np.indices((20, 40), float), np.zeros((20, 40))
    trust[:, :4] = 1
    noise, precision = np.random.default_rng(seed).normal(0, 0.03, cells.shape), tensors.isotropic(trust)
    sloping = np.stack([0 * cells[1], 0.1 * cells[1]])
    assert np.abs(fit_trend(sloping + noise, precision, trust, 32)).max() < 0.6
    turned = 0.2 * 32 * np.stack([cells[1], -cells[0]])
    assert np.abs(fit_trend(turned + noise, precision, trust, 32) - turned).max() < 0.4


def test_the_fits_own_variance_is_its_true_squared_error():
    seen, stated, true = np.ones((40, 40)), [], []
    seen[12:28, 12:28] = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth = 5 * ndimage.gaussian_filter(rng.normal(size=(2, 40, 40)), (0, 3, 3))
        fit = krige(truth + rng.normal(0, 0.1, truth.shape), tensors.isotropic(50 * seen), seen, Prior(), 5)
        stated.append(error_variance(fit))
        true.append(np.square(fit.values - truth).sum(axis=0))
    for part in (seen > 0, seen == 0):
        assert 0.6 < np.sqrt(np.mean(stated, axis=0)[part].mean() / np.mean(true, axis=0)[part].mean()) < 1.6
