"""Whatever befalls a job, what was delivered before it is never lost."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import GRID, placed, read, report, shifted, stamps, town, write

import coreg_dask
from coreg_dask import InputError, RegistrationError
from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.io.storage import store
from coreg_dask.io.storage.own_files import is_output
from coreg_dask.job import publishing
from coreg_dask.products import table
from coreg_dask.tiepoints.observations import Observations


def delivered(folder):
    return {path: stamp for path, stamp in stamps(folder).items() if ".coreg-dask" not in path.parts}


def stack_of(folder):
    return xr.open_zarr(folder / "stack.zarr").load()


def interrupt_in(stage):
    def progress(name, done, total):
        if name == stage and done:
            raise KeyboardInterrupt

    return progress


def test_a_rerun_that_is_interrupted_refused_or_fails_changes_nothing(job, tmp_path):
    job()
    out, before = tmp_path / "out", delivered(tmp_path / "out")
    with pytest.raises(KeyboardInterrupt):
        job(model="shift", progress=interrupt_in("assemble"))
    with pytest.raises(InputError, match="no such file"):
        job(mask=tmp_path / "mistyped.tif")
    with pytest.raises(RegistrationError, match=r"masks all of it.* left as it was"):
        job(mask=placed(tmp_path / "all.tif", np.ones((256, 256))))
    assert delivered(out) == before
    assert (coreg_dask.status(out)["state"], coreg_dask.status(out)["has_report"]) == ("failed", True)
    assert coreg_dask.Result(out).plot("mesh") and job() == set()


@pytest.mark.parametrize(
    ("names", "options"), [("bc", {}), ("cb", {"resampling": "nearest"})], ids=["adding a date", "replacing all"]
)
def test_publishing_can_be_cut_off_after_any_move(job, tmp_path, monkeypatch, names, options):
    job()
    out, before, states, move = tmp_path / "out", stack_of(tmp_path / "out"), [], store.move

    def moving(source, target):
        move(source, target)
        lock = shutil.ignore_patterns("lock")
        states.append(shutil.copytree(out, tmp_path / f"killed-{len(states)}", ignore=lock))

    with monkeypatch.context() as patch:
        patch.setattr(store, "move", moving)
        job(names, **options)
    assert len(states) > 5
    for state in states:
        found = stack_of(state)
        assert found.image.notnull().any(["band", "y", "x"]).all() and read(state / "b/coregistered.tif").any()
        if not options:
            xr.testing.assert_identical(found.isel(time=slice(2)), before)
        assert coreg_dask.Result(state).report == report(out) and not (state / publishing.JOURNAL).exists()
        xr.testing.assert_identical(stack_of(state), stack_of(out))
        np.testing.assert_array_equal(read(state / "b/coregistered.tif"), read(out / "b/coregistered.tif"))


def test_another_job_sets_the_earlier_one_aside(job, tmp_path):
    job()
    out, before, image = tmp_path / "out", stack_of(tmp_path / "out"), read(tmp_path / "out/b/coregistered.tif")
    other = town((200, 300), seed=5)
    pair = placed(tmp_path / "other/a.tif", other), placed(tmp_path / "other/b.tif", shifted(other, 1, 1))
    result = coreg_dask.coregister(*pair, out, format="both")
    assert "moved to previous/1" in result.report["warnings"][-1] and result.stack().shape == (2, 1, 200, 300)
    xr.testing.assert_identical(stack_of(out / "previous/1"), before)
    np.testing.assert_array_equal(read(out / "previous/1/b/coregistered.tif"), image)
    assert report(out / "previous/1")["grid"]["width"] == 256


def test_an_upgrade_keeps_the_delivered_dates_until_redo(job, tmp_path, monkeypatch):
    job()
    before = stamps(tmp_path / "out/b") | stamps(tmp_path / "out/stack.zarr/image/1")
    for revised in (Observations, Adjustment):
        monkeypatch.setattr(revised, "REVISION", 99)
    monkeypatch.setattr(table, "_PRODUCTS", [replace(product, revision=99) for product in table._PRODUCTS])
    job("bc")
    assert before.items() <= stamps(tmp_path / "out").items()
    assert any("--redo" in warning for warning in report(tmp_path / "out")["warnings"])
    assert "match" in job("bc", redo=True) and not before.items() & stamps(tmp_path / "out").items()
    assert job("bc") == set() and not any("--redo" in warning for warning in report(tmp_path / "out")["warnings"])
    assert not (tmp_path / "out/previous").exists()


def test_a_result_of_another_revision_that_was_never_delivered_is_not_used(job, monkeypatch):
    with pytest.raises(KeyboardInterrupt):
        job(progress=interrupt_in("write"))
    monkeypatch.setattr(Adjustment, "REVISION", 99)
    assert job() & {"match", "fit the field"} == {"fit the field"}


def test_a_stack_that_has_lost_chunks_is_made_whole(job, tmp_path):
    job()
    before = stack_of(tmp_path / "out")
    (tmp_path / "out/stack.zarr/image/1/0/0/0").unlink()
    with pytest.raises(InputError, match="has lost the pixels"):
        coreg_dask.Result(tmp_path / "out").stack()
    assert job() == {"write"}
    xr.testing.assert_identical(stack_of(tmp_path / "out"), before)


def test_a_date_of_another_type_changes_the_stack_but_no_pixel(job, tmp_path):
    job(format="zarr")
    before = stack_of(tmp_path / "out").image
    write(tmp_path / "c.tif", town((256, 256)).astype("float32"), **GRID)
    assert "match" in job("bc", format="zarr")
    np.testing.assert_array_equal(stack_of(tmp_path / "out").image[:2], before)


def test_a_copy_is_taken_over_with_or_without_its_hidden_part(job, tmp_path):
    job()
    shutil.move(tmp_path / "out", tmp_path / "original")
    shutil.copytree(tmp_path / "original", tmp_path / "out", copy_function=shutil.copyfile)
    assert job() == set()
    shutil.rmtree(tmp_path / "out/.coreg-dask")
    assert coreg_dask.status(tmp_path / "out")["state"] == "finished"
    with pytest.raises(InputError, match="run the job again"):
        coreg_dask.assess(tmp_path / "out")
    job()
    assert coreg_dask.assess(tmp_path / "out")["pairs"]
    xr.testing.assert_identical(stack_of(tmp_path / "out/previous/1"), stack_of(tmp_path / "original"))


def damage(path, where):
    """Its header, its end, or a tile."""
    placed(path, read(path)[0], tiled=True, blockxsize=64, blockysize=64, compress="zstd")
    with rasterio.open(path) as file:
        tile = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", bidx=1))
    data = path.read_bytes()
    path.write_bytes(
        {"header": data[9:], "end": data[:-999], "tile": data[:tile] + bytes(99) + data[tile + 99 :]}[where]
    )


@pytest.mark.parametrize("where", ["header", "end", "tile"])
def test_a_damaged_date_does_not_cost_the_others(job, tmp_path, where):
    damage(tmp_path / "b.tif", where)
    with pytest.raises(InputError, match=r"^\S*b\.tif: (cannot be read|is cut off)"):
        job("bc")
    out = tmp_path / "out"
    assert [scene["status"] for scene in report(out)["scenes"]] == ["reference", "failed", "registered"]
    assert "b.tif" in report(out)["scenes"][1]["reason"] and not (out / "b").exists()
    np.testing.assert_array_equal(stack_of(out).image.sel(time=1), read(out / "c/coregistered.tif"))
    assert [date["state"] for date in coreg_dask.status(out)["dates"]] == ["finished", "failed", "finished"]


def test_a_date_that_is_damaged_only_where_it_is_written_leaves_no_gap_in_the_stack(job, tmp_path):
    def progress(stage, done, total):
        if stage == "write" and not damaged:
            damaged.append(True)
            (tmp_path / "b.tif").write_bytes(b"gone")

    damaged, out = [], tmp_path / "out"
    with pytest.raises(InputError, match=r"b\.tif"):
        job("bc", progress=progress, workers=1)
    assert stack_of(out).scene.values.tolist() == ["a", "c"] and not (out / "b").exists()
    np.testing.assert_array_equal(stack_of(out).image[1], read(out / "c/coregistered.tif"))
    assert sorted(os.listdir(out / "stack.zarr/image")) == [".zarray", ".zattrs", "0", "1"]


def test_a_damaged_reference_gives_way_to_the_next(site, tmp_path):
    first = tmp_path / "first.tif"
    shutil.copy(site.scenes[0].replace(".tif", "_rpc.txt"), tmp_path / "first_rpc.txt")
    data = bytearray(store.read_bytes(site.scenes[0]))
    with rasterio.open(site.scenes[0]) as file:
        tile = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", bidx=1))
    data[tile : tile + 99] = bytes(99)
    first.write_bytes(data)
    with pytest.raises(InputError, match=r"first\.tif: cannot be read"):
        coreg_dask.run([first, *site.scenes[1:]], tmp_path / "out", **site.heights)
    assert [scene["status"] for scene in report(tmp_path / "out")["scenes"]] == ["failed", "registered", "reference"]


@pytest.mark.parametrize("out", ["aligned", "."])
def test_no_output_is_read_as_a_dem_or_a_map(site, tmp_path, out):
    shutil.copy(site.heights["dem"], tmp_path / "z.tif")
    shutil.copytree(site.map, tmp_path / "sheets")
    options = {"dem": tmp_path, "dem_datum": "ellipsoid"}
    coreg_dask.run(site.scenes[0], tmp_path / out, map=tmp_path, **options)
    layers = {layer["name"] for layer in coreg_dask.info(tmp_path)["layers"]}
    assert layers == {layer["name"] for layer in coreg_dask.info(site.map)["layers"]}
    assert len(coreg_dask.run(site.scenes[0], tmp_path / out, map=tmp_path, **options).report["reused_stages"]) == 2
    orthos = [coreg_dask.ortho(site.scenes[0], tmp_path / name, **options) for name in ("1.tif", "2.tif")]
    np.testing.assert_array_equal(*map(read, orthos))


def test_a_reader_that_has_gone_changes_neither_the_job_nor_its_exit_status(job, tmp_path):
    placed(tmp_path / "b.tif", np.full((256, 256), np.nan))
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "coreg_dask", "coregister", "a.tif", "b.tif", "c.tif", "--out", "out"]
    assert subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer).returncode == 3
    assert (tmp_path / "out/c/coregistered.tif").exists()


def test_no_product_can_be_taken_for_an_input(tmp_path):
    files = [(product, file) for product in table._PRODUCTS for file in product.files]
    (tmp_path / "report.json").write_text(json.dumps({"files": [file for _, file in files]}))
    for product, file in files:
        folder = tmp_path if product.is_of_block else tmp_path / "scene"
        assert is_output(str(folder / file), lambda path: path == str(tmp_path)), file
