"""Each equation of Han and Oh (2018) against a plain, slow version."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import town

from coreg_dask.fitting.models import fit_mesh
from coreg_dask.fitting.polynomial import fit_bias
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.edges import NoiseThresholds, edge_magnitude
from coreg_dask.imaging.thresholds import mixture_threshold
from coreg_dask.matching import rncc
from coreg_dask.matching.edge_overlap import cv4, recc

seeds = st.integers(0, 999)


def edge_image(rng, side):
    on, angle = rng.random((side, side)) < 0.2, rng.uniform(0, np.pi, (side, side))
    return (on * np.stack([np.ones_like(angle), np.cos(2 * angle), np.sin(2 * angle)])).astype("float32"), angle


@given(seeds)
def test_equation_1_recc(seed):
    rng = np.random.default_rng(seed)
    (window, first), (area, second) = edge_image(rng, 20), edge_image(rng, 29)
    plain, directed = recc(window, area), recc(window, area, directed=True)
    for row, col in np.ndindex(10, 10):
        under = np.s_[row : row + 20, col : col + 20]
        overlap, total = window[0] * area[0][under], window[0].sum() + area[0][under].sum()
        assert plain[row, col] == pytest.approx(overlap.sum() / total, abs=1e-5)
        assert directed[row, col] == pytest.approx(
            (overlap * np.cos(2 * (first - second[under]))).sum() / total, abs=1e-5
        )


def test_recc_of_identical_edges_is_one_half():
    edges = edge_image(np.random.default_rng(0), 30)[0]
    assert recc(edges, edges).item() == pytest.approx(0.5) == recc(edges, edges, directed=True).item()


@given(seeds)
def test_equation_2_cv4(seed):
    surface = np.random.default_rng(seed).random((9, 12))
    (top_row, top_col), *others = sorted(np.ndindex(surface.shape), key=lambda at: -surface[at])[:5]
    assert cv4(surface) == pytest.approx(sum(np.hypot(top_row - r, top_col - c) for r, c in others) / 4)


@given(seeds)
def test_equation_3_rational_polynomials(seed):
    rng = np.random.default_rng(seed)
    a, c, b, d = rng.normal(size=(4, 20)) + 9 * np.eye(1, 20)
    rpc = Rpc(
        np.stack([a, c]),
        np.stack([b, d]),
        np.array([10.0, 20]),
        np.array([3.0, 4]),
        np.array([127.0, 36, 50]),
        np.array([0.1, 0.2, 500]),
    )
    v, u, w = rng.uniform(-1, 1, 3)
    terms = [1, v, u, w, v * u, v * w, u * w, v**2, u**2, w**2, u * w * v, v**3, v * u**2, v * w**2, v**2 * u, u**3]
    terms += [u * w**2, v**2 * w, u**2 * w, w**3]
    expected = a @ terms / (b @ terms) * 3 + 10, c @ terms / (d @ terms) * 4 + 20
    assert rpc.project(np.array([127 + 0.1 * v, 36 + 0.2 * u]), 50 + 500 * w) == pytest.approx(expected)


def test_equation_3_affine_bias_and_table_2():
    rng = np.random.default_rng(0)
    line, sample = observed = rng.uniform(0, 20_000, (2, 300))
    from_rpc = np.stack([line + 12 + 5e-4 * line - 3e-4 * sample, sample - 40 + 2e-4 * line + 6e-4 * sample])
    noisy = observed + rng.normal(0, 1, (2, 300)) * [[0.6], [0.4]]
    noisy[:, :17] += rng.choice([-1, 1], (2, 17)) * rng.uniform(6, 15, (2, 17))
    bias = fit_bias(TiePoints.of(from_rpc, noisy, 1, 500), None, "auto", (20_000, 20_000))
    assert bias.model(from_rpc) == pytest.approx(observed, abs=0.25)
    assert (bias.points.status[:17] == Status.OUTLIER).all() and bias.metrics["outliers"] <= 21
    assert bias.metrics["precision_after_px"] == pytest.approx({"row": 0.6, "col": 0.4}, abs=0.06)
    assert min(bias.metrics["precision_before_px"].values()) > 2


def test_equation_4_edge_magnitude():
    bands = np.random.default_rng(0).uniform(0, 1000, (3, 70, 70))
    expected = sum(ndimage.gaussian_filter(band, 3.2) - ndimage.gaussian_filter(band, 1.6) for band in bands) / 3
    assert edge_magnitude(bands)[15:-15, 15:-15] == pytest.approx(expected[15:-15, 15:-15], abs=0.02)


def test_nodata_makes_no_edge():
    flat = np.full((1, 40, 40), 500.0)
    flat[:, 10:20, 10:20] = np.nan
    assert edge_magnitude(flat) == pytest.approx(flat[0] * 0, abs=1e-3, nan_ok=True)


@given(seeds)
def test_equations_5_and_6_registration_noise(seed):
    first, second = np.random.default_rng(seed).laplace(0, [[[3]], [[7]]], (2, 25, 25))
    thresholds = NoiseThresholds.estimate(first, second)
    assert thresholds.alpha == pytest.approx(first.std() / second.std())
    noise = thresholds.noise(first, second)
    for at in np.ndindex(first.shape):
        a, b = first[at], thresholds.alpha * second[at]
        assert noise[at] == (min(abs(a), abs(b)) >= thresholds.t1 and abs(a - b) >= thresholds.t2)


def test_expectation_maximisation_finds_the_bayes_threshold():
    rng, x = np.random.default_rng(0), np.linspace(10, 30, 2001)
    values = np.concatenate([rng.normal(10, 2, 80_000), rng.normal(30, 6, 20_000)])
    low, high = 0.8 / 2 * np.exp(-(((x - 10) / 2) ** 2) / 2), 0.2 / 6 * np.exp(-(((x - 30) / 6) ** 2) / 2)
    assert mixture_threshold(values) == pytest.approx(x[np.argmax(high > low)], abs=0.3)


@given(seeds)
def test_equation_7_quadtree(seed):
    noise = np.random.default_rng(seed).poisson(20, (8, 12))

    def split(top, left, side):
        if side > 1 and noise[top : top + side, left : left + side].mean() >= noise.mean():
            half = side // 2
            return [leaf for r in (top, top + half) for c in (left, left + half) for leaf in split(r, c, half)]
        return [Window(top, left, side, side)]

    expected = [leaf for top in (0, 4) for left in (0, 4, 8) for leaf in split(top, left, 4)]
    assert rncc.quadtree(noise, np.full(noise.shape, 4096)) == expected


def test_equation_8_rncc():
    first, second = (edge_magnitude(town((128 + 2 * rncc.REACH,) * 2, date)[None]) for date in (0, 1))
    thresholds, core = NoiseThresholds.estimate(first, second), slice(rncc.REACH, -rncc.REACH)
    counts, pixels = rncc.noise_counts(first[core, core], second, thresholds)
    assert (pixels == 64**2).all()
    for down, across in [(0, 0), (-3, 2), (1, -1), (3, 3)]:
        noise = thresholds.noise(first, np.roll(second, (-down, -across), (0, 1)))[core, core]
        assert (
            counts[12 + 4 * down, 12 + 4 * across, 0].tolist() == noise.reshape(2, 64, 2, 64).sum(axis=(1, 3)).tolist()
        )


def test_a_flat_count_is_no_match():
    assert rncc.least_noise(np.zeros((25, 25, 2)))[2] == Status.WEAK_PEAK


def test_the_mesh_is_affine_inside_each_triangle():
    rng = np.random.default_rng(0)
    reference = rng.uniform(0, 500, (2, 40))
    model = fit_mesh(TiePoints.of(reference, reference + rng.normal(0, 1, (2, 40)), 1, 64), (500, 500))
    weights, mesh = rng.dirichlet([1, 1, 1]), model.mesh
    assert model(mesh.reference[:, mesh.triangles] @ weights) == pytest.approx(mesh.sensed[:, mesh.triangles] @ weights)
    assert np.isfinite(model(Window(0, 0, 500, 500).lattice())).all()
