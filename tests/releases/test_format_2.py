"""Folders and a correction that commit b1417f9 wrote; tools/make_format_2_fixtures.py says how."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rioxarray
import xarray as xr
from locket import lock_file
from support import offset_between, read, stamps

import coreg_dask

ROOT = Path("/tmp/coreg-dask-format-2")
TIME = 1_700_000_000
SCENES = ("scene_20140303", "scene_20141023", "scene_20150325")
FIGURES = ("noise", "tie_points", "mesh", "displacement", "rows", "checkerboard")

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the folders know their inputs by POSIX paths")


@pytest.fixture(autouse=True)
def unpacked():
    with lock_file(f"{ROOT}.lock"):
        shutil.rmtree(ROOT, ignore_errors=True)
        with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as former:
            for name in (name for name in former.namelist() if name.startswith("inputs/")):
                os.utime(former.extract(name, ROOT), (TIME, TIME))
        shutil.unpack_archive(Path(__file__).with_name("format_2.tar.xz"), ROOT, filter="data")
        yield
        shutil.rmtree(ROOT)


def assert_equal_but_for_ringing(moved, delivered):
    """That release let its kernel overshoot the darkest and the brightest of its taps."""
    assert (np.isnan(moved) == np.isnan(delivered)).mean() > 0.999 and (np.abs(moved - delivered) > 1).mean() < 0.02


def test_they_open_plot_and_assess():
    of_a_map = (*FIGURES, "map_overlay", "map_matches", "terrain")
    for folder, figures in (("run", of_a_map), ("true", ("true_ortho", "heights")), ("coregister", FIGURES)):
        result = coreg_dask.Result(ROOT / folder)
        assert result.report["format_version"] == 2 and "Aligned to" in result._repr_html_()
        assert all(result.plot(figure).axes for figure in figures)
        assert coreg_dask.status(ROOT / folder)["state"] == "finished"
    delivered = [read(ROOT / "run" / scene / "coregistered.tif") for scene in SCENES[:2]]
    np.testing.assert_array_equal(coreg_dask.Result(ROOT / "run").stack(), delivered)
    then = json.loads((ROOT / "coregister/assessment.json").read_text())["pairs"][0]
    now = coreg_dask.assess(ROOT / "coregister")["pairs"][0]
    assert [now[key] for key in ("cc_before", "cc_after")] == pytest.approx([then["cc_before"], then["cc_after"]])


@pytest.mark.parametrize(("folder", "options"), [("run", {}), ("true", {"true_ortho": True, "format": "tif"})])
def test_run_takes_a_further_date_and_leaves_the_delivered_ones_untouched(folder, options):
    out = ROOT / folder
    kept = {path: stamp for path, stamp in stamps(out).items() if path.parent.name in SCENES or "image/1/" in str(path)}
    coreg_dask.run([ROOT / f"inputs/{name}.tif" for name in SCENES], out, map=ROOT / "inputs/map", **options)
    assert len(kept) > 10 and kept.items() <= stamps(out).items() and not (out / "previous").exists()
    assert max(pair["misalignment_left_px"] for pair in coreg_dask.assess(out)["pairs"]) < 1


def test_coregister_takes_a_further_date():
    before = coreg_dask.Result(ROOT / "coregister").stack().load()
    kept = stamps(ROOT / "coregister/b") | stamps(ROOT / "coregister/stack.zarr/image/2")
    shutil.copy(ROOT / "inputs/c.tif", ROOT / "inputs/d.tif")
    reference, *others = (ROOT / f"inputs/{name}.tif" for name in "abcd")
    stack = coreg_dask.coregister(reference, others, ROOT / "coregister", format="zarr").stack()
    assert kept.items() <= stamps(ROOT / "coregister").items()
    np.testing.assert_array_equal(stack[:3], before)
    assert offset_between(stack[3, 0].values, stack[2, 0].values) < 0.1


@pytest.mark.parametrize(("folder", "scene"), [("run", SCENES[0]), ("run", SCENES[1]), ("coregister", "c")])
def test_apply_gives_what_was_delivered(folder, scene):
    (moved,) = coreg_dask.apply(ROOT / folder, scene, ROOT / f"inputs/{scene}.tif", ROOT / "applied")
    stack = coreg_dask.Result(ROOT / folder).stack()
    assert_equal_but_for_ringing(read(moved), stack[stack.scene.values.tolist().index(scene)].values)


def test_the_saved_correction_gives_what_it_gave():
    dates = xr.DataArray(np.array(["2020-01-05", "2020-02-05"], "M8[s]"), dims="time", name="time")
    cube = xr.concat([rioxarray.open_rasterio(ROOT / f"inputs/{name}.tif") for name in "ab"], dates)
    aligned = coreg_dask.Correction.open(ROOT / "correction.npz").apply(cube)
    assert_equal_but_for_ringing(aligned.values.astype(float), np.load(ROOT / "aligned.npy").astype(float))
