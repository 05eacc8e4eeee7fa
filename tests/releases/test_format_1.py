"""Folders that release 0.1.0 wrote; tools/make_format_1_fixtures.py says how."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import read, report, stamps

import coreg_dask

SCENES = ("scene_20140303", "scene_20141023", "scene_20150325")
FIGURES = ("noise", "tie_points", "mesh", "displacement", "rows", "checkerboard")


@pytest.fixture
def root(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(tmp_path)
    for folder in (tmp_path / "run", tmp_path / "coregister", tmp_path / "bands"):
        record = json.loads((folder / ".coreg-dask/record.json").read_text())
        for name in ("report.json", "report.html"):
            (folder / name).write_text((folder / name).read_text().replace("@ROOT@", str(tmp_path)))
            record["files"][name]["size"] = (folder / name).stat().st_size
        (folder / ".coreg-dask/record.json").write_text(json.dumps(record))
    return tmp_path


def run(root, count, **options):
    scenes = [root / f"inputs/{name}.tif" for name in SCENES[:count]]
    return coreg_dask.run(scenes, root / "run", map=root / "inputs/map", **options)


def coregister(root, names, **options):
    images = [root / f"inputs/{name}.tif" for name in names]
    return coreg_dask.coregister(images[0], images[1:], root / "coregister", format="zarr", **options)


def test_they_open_plot_and_assess(root):
    for folder, figures in (("run", (*FIGURES, "map_overlay", "map_matches")), ("coregister", FIGURES)):
        result = coreg_dask.Result(root / folder)
        assert result.report["format_version"] == 1 and "Aligned to" in result._repr_html_()
        assert result.stack().notnull().any(["band", "y", "x"]).values.tolist() == [True, True]
        assert all(result.plot(figure).axes for figure in figures)
        assert coreg_dask.status(root / folder)["state"] == "finished"
    then = json.loads((root / "coregister/assessment.json").read_text())["pairs"][0]
    now = coreg_dask.assess(root / "coregister")["pairs"][0]
    assert [now[key] for key in ("cc_before", "cc_after")] == pytest.approx([then["cc_before"], then["cc_after"]])


def test_run_takes_a_further_date_and_leaves_the_delivered_ones_untouched(root):
    out = root / "run"
    before, figures = xr.open_zarr(out / "stack.zarr").load(), [scene["stages"] for scene in report(out)["scenes"]]
    files = {
        path: stamp for path, stamp in stamps(out).items() if path.parent.name in SCENES or path.match("image/*/*/*/*")
    }
    assert coreg_dask.assess(out)["pairs"][0]["misalignment_left_px"] < 0.3
    result = run(root, 3)
    assert len(files) == 12 and files.items() <= stamps(out).items()
    assert [scene["stages"] for scene in result.report["scenes"][:2]] == figures
    assert result.report["format_version"] == 2 and "recognised by name" in result.report["warnings"][0]
    xr.testing.assert_equal(xr.open_zarr(out / "stack.zarr").isel(time=slice(2)).drop_vars("tags"), before)
    np.testing.assert_array_equal(result.stack()[2], read(out / SCENES[2] / "coregistered.tif"))
    assert all(result.plot(figure, SCENES[1]).axes for figure in (*FIGURES, "map_overlay"))
    assert max(pair["misalignment_left_px"] for pair in coreg_dask.assess(out)["pairs"]) < 1
    assert sorted(path.name for path in (out / "previous").rglob("*.*"))[0] == "assessment.json"

    run(root, 3)
    assert files.items() <= stamps(out).items()


def test_the_reference_stays_a_plain_ortho_on_its_heights_when_it_is_the_only_date_that_is_kept(root, monkeypatch):
    monkeypatch.setattr("coreg_dask.fitting.surface._SHARP_BEND", np.nan)  # today's contours would give no heights
    before = stamps(root / "run" / SCENES[0])
    for names in (SCENES[:1], SCENES[::2]):
        coreg_dask.run([root / f"inputs/{name}.tif" for name in names], root / "run", map=root / "inputs/map")
        assert before and stamps(root / "run" / SCENES[0]) == before


def test_coregister_takes_a_further_date_even_after_an_interruption(root):
    def interrupt(stage, done, total):
        if stage == "assemble":
            raise KeyboardInterrupt

    before, files = coreg_dask.Result(root / "coregister").stack().load(), stamps(root / "coregister/b")
    with pytest.raises(KeyboardInterrupt):
        coregister(root, "abc", progress=interrupt)
    assert coreg_dask.Result(root / "coregister").plot("mesh").axes
    xr.testing.assert_identical(coreg_dask.Result(root / "coregister").stack(), before)
    stack = coregister(root, "abc").stack()
    assert stack.scene.values.tolist() == ["a", "b", "c"] and stamps(root / "coregister/b") == files
    np.testing.assert_array_equal(stack[:2], before)


def test_bands_takes_a_further_image(root):
    before = stamps(root / "bands/b") | stamps(root / "bands/stack.zarr/image/0")
    pan, *ms = (root / f"inputs/{name}.tif" for name in "abc")
    result = coreg_dask.bands(pan, ms, root / "bands", format="zarr")
    assert before.items() <= stamps(root / "bands").items() and not (root / "bands/previous").exists()
    assert result.stack().scene.values.tolist() == ["b", "c"] and result.plot("noise", "b").axes


@pytest.mark.parametrize(("names", "options"), [("ab", {"redo": True}), ("ab", {"model": "affine"}), ("cb", {})])
def test_what_is_asked_for_otherwise_is_not_taken_over(root, names, options):
    result = coregister(root, names, **options)
    assert result.report["reused_stages"] == [] and (root / "coregister/b/uncertainty.tif").exists()


def test_the_keys_of_format_2_do_not_drift(root):
    """If they did, an upgrade would compute the delivered dates again. Arrays are known by their content alone."""
    arrays = [xr.DataArray(read(root / f"inputs/{name}.tif"), dims=("band", "y", "x"), name=name) for name in "ab"]
    coreg_dask.coregister(*arrays, root / "new", clouds="off")
    keys = json.loads((root / "new/.coreg-dask/record.json").read_text())["keys"]
    assert {key["label"]: key["inputs"] for key in keys}["observations/b"] == "9666ce0ecacbd82be442852a"


def assert_equal_but_for_ringing(moved, delivered, tolerance):
    """That release let its kernel overshoot the darkest and the brightest of its taps."""
    assert (np.isnan(moved) == np.isnan(delivered)).all() and (np.abs(moved - delivered) > tolerance).mean() < 0.02


@pytest.mark.parametrize("scene", SCENES[:2])
def test_apply_gives_what_was_delivered_of_a_raw_scene(root, monkeypatch, scene):
    monkeypatch.chdir(root)
    (moved,) = coreg_dask.apply(root / "run", scene, root / f"inputs/{scene}.tif", root / "applied")
    assert_equal_but_for_ringing(read(moved), read(root / "run" / scene / "coregistered.tif"), 3)


def test_apply_gives_what_was_delivered_of_a_pair(root):
    (moved,) = coreg_dask.apply(root / "coregister", "b", root / "inputs/b.tif", root / "applied")
    assert_equal_but_for_ringing(read(moved), coreg_dask.Result(root / "coregister").stack()[1].values, 1)
