import json
import shutil

import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr
from distributed import Client
from support import displacement, placed, read, report, rms, shifted, town

import coreg_dask
from coreg_dask import InputError, RegistrationError

SHAPE = (256, 256)


def test_a_finished_job_repeats_nothing(job):
    assert "match" in job()
    assert job(tile_size=999, workers=1) == set()


@pytest.mark.parametrize("stage", ["pyramid", "match", "write", "assemble"])
def test_after_ctrl_c_nothing_looks_finished_and_the_job_goes_on(job, tmp_path, stage):
    def interrupt(name, done, total):
        if name == stage and done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job(progress=interrupt)
    assert not list(tmp_path.glob("out/report.*")) and not list(tmp_path.glob("out/b/coregistered.tif"))
    assert coreg_dask.status(tmp_path / "out")["state"] == "abandoned"
    assert ("match" in job()) == (stage in ("pyramid", "match"))
    assert rms(displacement(tmp_path / "out", "b", SHAPE)[1] - [[2.5], [0]]) < 0.05


def test_changed_inputs_and_settings_are_never_served_stale_results(job, tmp_path):
    job()
    placed(tmp_path / "b.tif", shifted(town(SHAPE), 0, 6))
    assert "match" in job()
    assert rms(displacement(tmp_path / "out", "b", SHAPE)[1] - [[0], [6]]) < 0.05
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path / "out/stack.zarr").image[1], read(tmp_path / "out/b/coregistered.tif")
    )
    assert job(resampling="nearest") == {"write", "assemble"}
    assert job(resampling="nearest", model="shift") == {"fit the field", "write", "assemble"}
    assert np.ptp(read(tmp_path / "out/b/displacement.tif"), axis=(1, 2)).max() < 1e-4
    placed(tmp_path / "b.tif", np.full(SHAPE, np.nan))
    with pytest.raises(RegistrationError):
        job("bc")
    assert not list(tmp_path.glob("out/b/*")) and (tmp_path / "out/previous/1/b/coregistered.tif").exists()
    assert xr.open_zarr(tmp_path / "out/stack.zarr").scene.values.tolist() == ["a", "c"]


def test_the_stack_follows_the_order_of_the_scenes(job, tmp_path):
    for names in ("bc", "cb", "c"):
        job(names)
        stack = xr.open_zarr(tmp_path / "out/stack.zarr").image
        assert stack.scene.values.tolist() == ["a", *names]
        np.testing.assert_array_equal(stack[1:], [read(tmp_path / f"out/{name}/coregistered.tif") for name in names])
    assert (tmp_path / "out/b/coregistered.tif").exists() and "earlier run" in report(tmp_path / "out")["warnings"][-1]


def test_a_changed_part_of_a_shapefile_is_noticed(site, tmp_path):
    shutil.unpack_archive(f"{site.map}/sheet_0000.zip", tmp_path / "sheet")
    options = {"map": tmp_path / "sheet/N3A_B0010000.shp", **site.heights}
    reused = [coreg_dask.georegister(site.scenes[0], tmp_path / "out", **options).report["reused_stages"] for _ in "12"]
    (tmp_path / "sheet/N3A_B0010000.dbf").unlink()
    reused.append(coreg_dask.georegister(site.scenes[0], tmp_path / "out", **options).report["reused_stages"])
    assert list(map(len, reused)) == [0, 1, 0]


@pytest.mark.parametrize("name", ["report.html", "b/coregistered.tif", "stack.zarr/notes.txt"])
def test_other_peoples_files_are_never_overwritten(job, tmp_path, name):
    (tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "out" / name).write_text("mine")
    with pytest.raises(InputError, match="not this job's own"):
        job()
    assert (tmp_path / "out" / name).read_text() == "mine"


def test_files_that_the_user_adds_or_replaces_survive(job, tmp_path):
    job()
    (tmp_path / "out/b/notes.txt").write_text("mine")
    job(model="shift")
    (tmp_path / "out/b/tiepoints.gpkg").write_text("edited")
    with pytest.raises(InputError, match=r"tiepoints\.gpkg"):
        job()
    assert [(tmp_path / "out/b" / name).read_text() for name in ("notes.txt", "tiepoints.gpkg")] == ["mine", "edited"]


def test_a_second_job_on_the_same_folder_is_refused(job):
    refusals = []

    def intrude(*_):
        if not refusals:
            with pytest.raises(InputError, match="another job") as refusal:
                job()
            refusals.append(refusal)

    job(progress=intrude)
    assert refusals


def test_a_folder_of_a_later_release_is_left_alone(job, tmp_path):
    job()
    record = tmp_path / "out/.coreg-dask/record.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="later coreg-dask"):
        job()


def test_a_scene_that_is_replaced_during_its_job_is_not_delivered_with_the_former_correction(job, tmp_path):
    def replace_it(stage, *_):
        if stage.startswith("write") and (tmp_path / "c.tif").exists():
            (tmp_path / "c.tif").replace(tmp_path / "b.tif")

    with pytest.raises(coreg_dask.InputError, match=r"b\.tif: changed while the job read it"):
        job(progress=replace_it)
    assert not (tmp_path / "out/report.json").exists()
    job()
    coreg_dask.coregister(tmp_path / "a.tif", tmp_path / "b.tif", tmp_path / "fresh")
    np.testing.assert_array_equal(*(read(tmp_path / name / "b/coregistered.tif") for name in ("out", "fresh")))


@pytest.mark.parametrize("derive", [lambda array: array, lambda array: array * 1], ids=["opened", "derived"])
def test_an_array_is_delivered_again_only_if_its_store_has_changed(job, tmp_path, derive):
    scene = rioxarray.open_rasterio(tmp_path / "b.tif").astype("float32").rename("b")
    scene.to_zarr(tmp_path / "b.zarr", consolidated=False)

    def delivered():
        opened = xr.open_zarr(tmp_path / "b.zarr", decode_coords="all", consolidated=False).b
        coreg_dask.coregister(tmp_path / "a.tif", derive(opened), tmp_path / "out")
        path = tmp_path / "out/b/coregistered.tif"
        return np.nanmean(read(path)), path.stat().st_mtime_ns

    assert (first := delivered()) == delivered()
    zarr.open_array(tmp_path / "b.zarr/b", mode="r+")[:] = scene.values + 100
    assert delivered()[0] == pytest.approx(first[0] + 100, abs=0.1)


def test_commands_that_are_tasks_themselves_finish_on_a_cluster_whose_threads_they_hold(job, tmp_path):
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(**local, host="127.0.0.1", protocol="tcp") as client:
        job()  # on the cluster, which is the active one
        task = client.submit(coreg_dask.coregister, tmp_path / "a.tif", tmp_path / "b.tif", tmp_path / "task")
        task.result(timeout=120)
    np.testing.assert_array_equal(*(read(tmp_path / name / "b/coregistered.tif") for name in ("out", "task")))
