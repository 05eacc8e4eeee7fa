import numpy as np
import pytest
from support import placed, stage, town, warp_error

import coreg_dask
from coreg_dask import InputError
from coreg_dask.geometry.transforms import Linear

pytestmark = pytest.mark.slow

SHAPE = (400, 420)
AFFINE = Linear(np.array([[1.004, 0.009], [-0.007, 0.997]]), np.array([-9.6, 14.3]))


def files(tmp_path, warp, shape=SHAPE):
    return placed(tmp_path / "a.tif", town(shape)), placed(tmp_path / "b.tif", town(shape, 4, warp)), tmp_path / "out"


@pytest.mark.parametrize(("method", "model"), [("mi", "affine"), ("hierarchical", "poly2")])
def test_the_papers_methods_recover_an_affine_with_their_own_models(tmp_path, method, model):
    coreg_dask.coregister(*files(tmp_path, AFFINE), method=method)
    assert warp_error(tmp_path / "out", "b", SHAPE, AFFINE) < 0.15
    assert stage(tmp_path / "out")["model"] == model


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("auto", "shift"),
        ("auto", "affine"),
        ("auto", "poly3"),
        ("rncc", "affine"),
        ("rncc", "mesh"),
        ("mi", "mesh"),
        ("hierarchical", "mesh"),
        ("hierarchical", "shift"),
    ],
)
def test_any_matcher_with_any_model(tmp_path, method, model):
    shift, shape = Linear.shift(-6.4, 3.7), (1100, 1100) if method == "rncc" else (300, 300)
    coreg_dask.coregister(*files(tmp_path, shift, shape), method=method, model=model)
    assert warp_error(tmp_path / "out", "b", shape, shift) < 0.35


def test_mutual_information_repeats(tmp_path):
    *images, out = files(tmp_path, AFFINE, (200, 200))
    for run in "12":
        coreg_dask.coregister(*images, out / run, method="mi")
    assert (out / "1/b/displacement.tif").read_bytes() == (out / "2/b/displacement.tif").read_bytes()


def test_hierarchical_starts_from_the_users_point_pairs(tmp_path):
    quarter_turn = Linear(np.array([[0.0, 1], [-1, 0]]), np.array([3.0, 410]))
    sensed = np.array([[50, 60, 330, 340], [40, 350, 70, 300.0]])
    rows = [
        f"{c:.0f};{r:.0f};{sc + 1:.0f};{sr - 1:.0f}"
        for (r, c), (sr, sc) in zip(quarter_turn(sensed).T, sensed.T, strict=True)
    ]
    (tmp_path / "pairs.csv").write_text("\n".join(["Reference col;Reference row;Sensed col;Sensed row", *rows]))
    coreg_dask.coregister(
        *files(tmp_path, quarter_turn), method="hierarchical", point_pairs=tmp_path / "pairs.csv", foreground_only=True
    )
    assert warp_error(tmp_path / "out", "b", SHAPE, quarter_turn) < 0.2


def test_a_stiff_model_on_a_bent_pair_reports_its_real_error(pair, tmp_path):
    coreg_dask.coregister(pair.reference, pair.sensed, tmp_path, model="shift")
    assert 0.5 < stage(tmp_path)["held_out"]["rmse_px"] / warp_error(tmp_path, "sensed", pair.shape, pair.warp) < 2


def test_an_option_of_another_method_is_refused(pair, tmp_path):
    with pytest.raises(InputError, match="belong to --method hierarchical"):
        coreg_dask.coregister(pair.reference, pair.sensed, tmp_path, foreground_only=True)
