import csv
import json
import shutil

import numpy as np
import pytest
import rasterio
from scipy import stats
from support import placed, read, town

import coreg_dask
from coreg_dask.adjustment.accuracy import checkpoint_accuracy, paired_t_test

# Table 3 of Han and Oh (2018).
RECC = [0.757, 0.583, 0.774, 0.687, 0.539, 0.841, 0.630, 0.622, 0.710, 0.757]
RNCC = [0.799, 0.625, 0.818, 0.734, 0.591, 0.851, 0.663, 0.664, 0.742, 0.785]


def test_the_papers_coefficients_reject_the_null_hypothesis():
    result, expected = paired_t_test(RECC, RNCC), stats.ttest_rel(RNCC, RECC)
    assert result["rejected_at_99_percent"]
    assert (result["t"], result["p"]) == pytest.approx((expected.statistic, expected.pvalue))
    assert not paired_t_test(RECC, RECC[::-1])["rejected_at_99_percent"]


def test_checkpoint_figures_follow_han_2013():
    unit = stats.zscore(np.random.default_rng(0).normal(size=(2, 20)), axis=1)
    metrics = checkpoint_accuracy(unit * [[1.98], [1.28]] + [[0.40], [0.16]])
    assert (metrics["rmse_m"], metrics["ce90_m"]) == pytest.approx((2.39, 3.61), abs=0.03)


def test_a_finished_job_is_assessed(site, finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    with rasterio.open(folder / site.names[0] / "coregistered.tif") as file:
        rows = [
            (c, r, *np.add(file.xy(r, c), (-0.3, 0.4)), site.names[1]) for r, c in ((100, 200), (400, 50), (300, 500))
        ]
    with open(tmp_path / "checks.csv", "w") as file:
        csv.writer(file).writerows([("col", "row", "x", "y", "scene"), *rows])
    result = coreg_dask.assess(folder, checkpoints=tmp_path / "checks.csv")
    assert len(result["pairs"]) == 3 and len(result["loops"]) == 1 and result["loops"][0]["closure_rmse_px"] < 0.7
    assert all(pair["misalignment_left_px"] < 0.5 and pair["tie_points"] > 400 for pair in result["pairs"])
    (checks,) = result["checkpoints"]
    assert [checks[key] for key in ("bias_x_m", "bias_y_m", "std_x_m", "rmse_m")] == pytest.approx(
        [0.3, -0.4, 0, 0.5], abs=1e-3
    )
    assert json.loads((folder / "assessment.json").read_text()) == result
    assert (folder / "report.json").exists()


@pytest.mark.parametrize("form", ["tif", "zarr"])
def test_the_coefficients_are_those_of_the_files_and_names_stay_text(pair, tmp_path, form):
    sensed = shutil.copy(pair.sensed, tmp_path / "=1+1.tif")
    coreg_dask.coregister(pair.reference, sensed, tmp_path / "out", format=form)
    (row,) = coreg_dask.assess(tmp_path / "out")["pairs"]
    reference, truth = read(pair.reference).ravel(), read(placed(tmp_path / "truth.tif", town(pair.shape, 4))).ravel()
    expected = [np.corrcoef(reference, other)[0, 1] for other in (read(sensed).ravel(), truth)]
    assert [row["cc_before"], row["cc_after"]] == pytest.approx(expected, abs=0.01)
    assert row["misalignment_left_px"] < 0.05
    assert (tmp_path / "out/assessment_pairs.csv").read_text().splitlines()[1].startswith("reference,'=1+1,")
