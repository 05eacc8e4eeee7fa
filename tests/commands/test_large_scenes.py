"""The branches that only a large scene takes, on a small one that counts as large; and the plans at full size."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import aligned_arrays, town

from coreg_dask.adjustment.adjustment import adjust
from coreg_dask.block.placement import Placed
from coreg_dask.imaging.raster import InMemory
from coreg_dask.imaging.warp import Warped
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.settings import Settings
from coreg_dask.tiepoints import refinement
from coreg_dask.tiepoints.levels import STEREO_HALO, plan_levels, plan_stereo_levels
from coreg_dask.tiepoints.observing import observe, prepare_reference
from coreg_dask.tiepoints.subsampling import measure_subsampled

SHAPE, FULL_SCENE = (768, 768), (22_376, 24_060)


@pytest.mark.parametrize("jitter", [0, 1.3], ids=["settled", "jitter that the overviews miss"])
def test_a_large_scene_is_matched_again_only_where_the_field_moved(workspace, monkeypatch, jitter):
    ground, passes, measure = town(SHAPE), [], refinement.measure
    rows, cols = np.indices(SHAPE)
    burst = jitter * np.sin(rows / 24) * np.exp(-(((rows - 384) / 110) ** 2))
    sensed = ndimage.map_coordinates(ground, [rows - 3.4, cols + 2.2 - burst], mode="reflect")

    def watched(pair, level, transform, wanted=None):
        passes.append((level.factor, 1 if wanted is None else wanted.mean()))
        return measure(pair, level, transform, wanted)

    def watched_last(pair, level, overview):
        passes.append((level.factor, 1))
        return measure_subsampled(pair, level, overview)

    monkeypatch.setattr(refinement, "measure", watched)
    monkeypatch.setattr("coreg_dask.tiepoints.methods.auto.measure", watched)
    monkeypatch.setattr("coreg_dask.tiepoints.methods.auto.measure_subsampled", watched_last)
    _, errors, _ = aligned_arrays(replace(workspace, large_pixels=1e5), ground, sensed, (3.4, -2.2))
    assert passes[:2] == [(4, 1), (1, 1)]
    assert [(factor, 0 < share < 0.7) for factor, share in passes[2:]] == ([(1, True)] if jitter else [])
    assert np.mean(np.abs(errors - np.abs(burst[::8, ::8]))) < 0.06


def warped_pair():
    """Under a gentle warp and jitter, with small bumps in the lower left quarter."""
    shape, (rows, cols) = (1024, 2048), np.indices((1024, 2048))
    ground, rough = town(shape), np.sin(rows / 23) * np.sin(cols / 27) * (rows > 512) * (cols < 1024)
    warp = np.stack([2.2 + 0.8 * np.sin(cols / 300) + 0.35 * rough, -1.4 + 0.25 * np.sin(rows / 45)])
    sensed = ndimage.map_coordinates(ground, [rows, cols] - warp, mode="reflect")
    return ground, sensed, warp


def fitted(folder, ground, sensed, **options):
    workspace, (first, second) = (
        Workspace(str(folder), **options),
        (InMemory.of(p.astype("f4")) for p in (ground, sensed)),
    )
    image = Placed.on(second, first.grid)
    reference = prepare_reference(workspace, Warped(first, first.grid), [image.footprint], Settings())
    observed = observe(workspace, reference, image, Settings())
    return observed.cells, adjust(observed)


def test_a_large_pair_is_sampled_where_its_field_is_smooth_and_is_as_exact_for_that(tmp_path):
    ground, sensed, warp = warped_pair()
    cells, sampled = fitted(tmp_path, ground, sensed, large_pixels=1e5)
    assert not cells.is_skipped[16:, :32].any() and cells.is_skipped[:, 32:].mean() > 0.6
    assert cells.kept.any(axis=1).all() and cells.tried[[0, -1]].all()
    assert len(sampled.points) == cells.tried.sum() and sampled.metrics["support"] > 0.99

    lattice = np.indices(ground.shape, float)[:, 16:-16:8, 16:-16:8]
    errors = []
    for adjustment in (sampled, fitted(tmp_path, ground, sensed)[1]):
        ends = adjustment.field(lattice)
        errors.append(np.hypot(*(ends - lattice - [ndimage.map_coordinates(axis, ends, order=1) for axis in warp])))
    subsampled, whole = (np.sqrt(np.mean(error**2)) for error in errors)
    assert subsampled < whole + 0.015 and np.mean(errors[0] < 2 * sampled.uncertainty.at(lattice)) > 0.8

    in_small_tiles, _ = fitted(tmp_path, ground, sensed, large_pixels=1e5, tile_size=700)
    np.testing.assert_array_equal(in_small_tiles.points.status, cells.points.status)
    np.testing.assert_allclose(in_small_tiles.points.sensed, cells.points.sensed, atol=2e-3)


def test_the_plan_for_a_full_scene_reads_its_pixels_once_and_keeps_the_cells_few():
    assert np.prod(FULL_SCENE) > Workspace("").large_pixels
    levels = plan_levels(FULL_SCENE, is_large=True)
    assert [level.factor for level in levels] == [128, 64, 32, 16, 8, 4, 1]
    assert max(level.cells(FULL_SCENE).area for level in levels) <= 150_000


@pytest.mark.parametrize("side", [500, 24_000, 40_000, 65_000])
def test_the_halo_of_a_sweep_is_whole_cells_at_any_size(side):
    assert all(STEREO_HALO % level.cell == 0 for level in plan_stereo_levels((side, side), is_large=side > 6000))
