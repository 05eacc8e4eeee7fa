import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from support import rms

from coreg_dask.fitting.bisection import triangulate
from coreg_dask.fitting.clusters import cloud_clusters, sequential_clusters
from coreg_dask.fitting.kriging import Prior, krige
from coreg_dask.fitting.models import fit_model, fit_unfolded_mesh, split_for_checking
from coreg_dask.fitting.polynomial import fit_bias, fit_without_outliers
from coreg_dask.fitting.surface import fit_surface
from coreg_dask.geometry import tensors
from coreg_dask.geometry.tiepoints import Status, TiePoints
from coreg_dask.geometry.transforms import Field

seeds = st.integers(0, 999)


def scattered(seed, count=300, noise=0.0, truth=lambda p: p):
    rng = np.random.default_rng(seed)
    reference = rng.uniform(0, 1000, (2, count))
    return TiePoints.of(reference, truth(reference) + rng.normal(0, noise, reference.shape), 1, 32)


@pytest.mark.parametrize(("model", "degree"), [("shift", 0), ("affine", 1), ("poly2", 2), ("poly3", 3)])
def test_each_polynomial_recovers_its_own_degree(model, degree):
    def truth(p):
        return p + 3 * np.stack([(p[0] / 1000) ** degree, -((p[1] / 1000 - p[0] / 2000) ** degree)])

    fit = fit_model(scattered(0, noise=0.1, truth=truth), None, model, (1000, 1000))
    positions = scattered(1).reference
    assert rms(fit.field(positions) - truth(positions)) < 0.04
    assert fit.held_out.rmse == pytest.approx(0.14, rel=0.25)


def test_a_model_that_is_too_stiff_shows_it_in_its_error():
    fit = fit_model(scattered(0, truth=lambda p: p * 1.01), None, "shift", (1000, 1000))
    assert fit.held_out.rmse == pytest.approx(10 / np.sqrt(6), rel=0.25)


@given(seeds)
def test_no_fixed_share_is_rejected(seed):
    assert fit_without_outliers(scattered(seed, noise=0.5), 1)[1].mean() > 0.97


@given(seeds)
def test_a_third_of_blunders_is_survived(seed):
    points = scattered(seed, noise=0.2)
    points.sensed[:, :100] += np.random.default_rng(seed).uniform(3, 30, (2, 100))
    assert fit_without_outliers(points, 1)[1][:100].sum() == 0


def test_drift_is_fitted_only_where_the_matches_support_it():
    spread = scattered(0, 40, 0.1, lambda p: p * 1.001)
    corner = spread[(spread.reference < 300).all(axis=0)]
    models = [fit_bias(p, None, "auto", (1000, 1000)).metrics["model"] for p in (spread, corner, scattered(0, 40, 0.5))]
    assert models == ["affine", "shift", "shift"]


@given(seeds)
def test_held_out_windows_overlap_no_fitted_window(seed):
    points = scattered(seed, 400)
    points.size[:] = np.random.default_rng(seed).choice([32, 64, 128], 400)
    folds = split_for_checking(points)
    assert sum(held.sum() for held, _ in folds) > 10
    for held, free in folds:
        apart = np.abs(points.reference[:, held, None] - points.reference[:, None, free]).max(axis=0)
        assert (apart >= (points.size[held, None] + points.size[free]) / 2 - 1e-3).all()


@given(seeds)
def test_no_delaunay_triangle_folds(seed):
    model, points = fit_unfolded_mesh(scattered(seed, noise=12), (1000, 1000))
    assert (model.mesh.area_ratios() > 0).all()
    assert 0 < (points.status == Status.FOLD).sum() < 200


@given(seeds, st.integers(2, 80), st.integers(2, 80))
def test_the_bisected_mesh_tiles_the_field_and_is_the_field(seed, rows, cols):
    offsets = ndimage.gaussian_filter(np.random.default_rng(seed).normal(0, 15, (2, rows, cols)), (0, 8, 8))
    mesh, field = triangulate(Field(offsets.astype("float32"), 16), 0.03)
    corners = mesh.reference[:, mesh.triangles]
    one, two = corners[..., 1] - corners[..., 0], corners[..., 2] - corners[..., 0]
    assert np.abs(one[0] * two[1] - one[1] * two[0]).sum() / 2 == (rows - 1) * (cols - 1) * 16**2
    edges = np.sort(mesh.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    assert mesh.reference.shape[1] - len(np.unique(edges, axis=0)) + len(mesh.triangles) == 1  # Euler: no cracks
    long_sides = mesh.triangles[:, :2]
    assert field(mesh.reference[:, long_sides].mean(axis=2)) == pytest.approx(
        mesh.sensed[:, long_sides].mean(axis=2), abs=0.03
    )
    assert np.abs(field.offsets - offsets).max() < 0.09


def test_the_mesh_is_dense_only_where_the_field_bends():
    nodes = Field.nodes((2049, 2049), 16)
    bump = 3 * np.exp(-np.square(nodes - 500).sum(axis=0) / (2 * 120**2))
    mesh, _ = triangulate(Field(np.stack([bump, 0.001 * nodes[1]]).astype("float32"), 16), 0.02)
    assert (mesh.reference < 1000).all(axis=0).sum() > 20 * (mesh.reference > 1049).all(axis=0).sum()


def test_kriging_beats_the_noise_rejects_blunders_and_stays_calm_in_a_gap():
    rng, (rows, cols) = np.random.default_rng(0), np.indices((60, 70))
    truth = np.stack([np.sin(rows / 9 + cols / 14), np.cos(cols / 11) + 0.3 * np.sin(rows / 2.2)])
    values, seen = truth + rng.normal(0, 0.2, truth.shape), np.ones(rows.shape)
    blunders = rng.random(rows.shape) < 0.03
    values[:, blunders] += 3
    seen[20:35, 25:45] = 0
    fit = krige(values, tensors.isotropic(12 * seen), seen, Prior(), 5)
    assert rms((fit.values - truth)[:, seen > 0]) < 0.09
    assert rms((fit.values - truth)[:, seen == 0]) < 0.2
    assert not tensors.trace(fit.weights)[blunders].any()


def test_a_straight_road_constrains_only_across_itself():
    precision = tensors.isotropic(np.full((30, 30), 10.0))
    precision[2, :, 10:20] = 0
    values = np.zeros((2, 30, 30))
    values[:, :, 10:20] = 0.8
    fit = krige(values, precision, np.ones((30, 30)), Prior(), 4)
    assert fit.values[:, 15, 15] == pytest.approx([0.8, 0], abs=0.1)


def test_sequential_clustering_and_the_two_shares():
    sizes, centres = [100, 40, 20, 20, 20], np.array([[0, 0], [7, 4], [9, 6], [-2, -2], [7, 9]])
    disparities = np.repeat(centres, sizes, axis=0).T + np.random.default_rng(0).normal(0, 0.1, (2, 200))
    # Ground; cloud; undecided beside the cloud; undecided beside the ground; far off but not in the mask.
    in_mask = np.concatenate(
        [np.arange(n) < share * n for n, share in zip(sizes, [0.05, 0.35, 0.2, 0.2, 0.05], strict=True)]
    )
    labels, means = sequential_clusters(disparities, 1.0)
    assert labels.tolist() == np.repeat(range(5), sizes).tolist()
    assert pytest.approx(centres, abs=0.1) == means.T
    assert cloud_clusters(labels, means, in_mask, 1.0).tolist() == [False, True, True, False, False]


def test_the_ground_on_either_side_of_a_retaining_wall_stays_between_its_contours():
    across, heights = np.array([10, 60, 98, 99, 100, 101, 140, 190]), 5.0 * np.arange(8)
    points = np.stack(np.meshgrid(np.arange(200.0), across)).reshape(2, -1)
    surface = fit_surface(points, heights.repeat(200), (200, 200), 2.0)
    below, above = surface[:, 60:98], surface[:, 102:140]  # an evenly stiff plate swings out by 3 m and by 4 m
    assert 5 - 1.5 < below.min() < below.max() < 10 + 1.5 and 25 - 1.5 < above.min() < above.max() < 30 + 1.5


def test_contours_give_a_surface_without_terraces():
    import contourpy

    rows, cols = np.indices((300, 300), float)
    truth = 60 * np.exp(-((rows - 150) ** 2 / 9000 + (cols - 150 + 25 * np.sin(rows / 25)) ** 2 / 6000))
    tracer = contourpy.contour_generator(z=truth)
    points = np.vstack(
        [np.column_stack([line[:, ::-1], np.full(len(line), z)]) for z in range(5, 60, 10) for line in tracer.lines(z)]
    )
    surface, between = fit_surface(points[:, :2].T.copy(), points[:, 2], truth.shape, 2.0), (truth > 5) & (truth < 55)
    triangulated = LinearNDInterpolator(points[:, :2], points[:, 2])(rows, cols)

    def flat_share(heights):
        return (np.hypot(*np.gradient(heights))[between] < 0.01).mean()

    assert flat_share(surface) == 0
    assert np.abs(surface - truth)[between].mean() < min(0.35, np.abs(triangulated - truth)[between].mean())
    assert surface.max() > 56  # the summit rises above the last contour
