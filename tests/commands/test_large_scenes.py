"""The branches that only a large scene takes, on a small one that counts as large; and the plans at full size."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import aligned_arrays, town

from coreg_dask.coregistration import refinement
from coreg_dask.coregistration.levels import STEREO_HALO, plan_levels, plan_stereo_levels
from coreg_dask.execution.workspace import Workspace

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

    monkeypatch.setattr(refinement, "measure", watched)
    _, errors, _ = aligned_arrays(replace(workspace, large_pixels=1e5), ground, sensed, (3.4, -2.2))
    assert passes[:2] == [(4, 1), (1, 1)]
    assert [(factor, 0 < share < 0.7) for factor, share in passes[2:]] == ([(1, True)] if jitter else [])
    assert np.mean(np.abs(errors - np.abs(burst[::8, ::8]))) < 0.06


def test_the_plan_for_a_full_scene_reads_its_pixels_once_and_keeps_the_cells_few():
    assert np.prod(FULL_SCENE) > Workspace("").large_pixels
    levels = plan_levels(FULL_SCENE, is_large=True)
    assert [level.factor for level in levels] == [128, 64, 32, 16, 8, 4, 1]
    assert max(level.cells(FULL_SCENE).area for level in levels) <= 150_000


@pytest.mark.parametrize("side", [500, 24_000, 40_000, 65_000])
def test_the_halo_of_a_sweep_is_whole_cells_at_any_size(side):
    assert all(STEREO_HALO % level.cell == 0 for level in plan_stereo_levels((side, side), is_large=side > 6000))
