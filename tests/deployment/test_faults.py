"""Workers, clients, schedulers, disks and inputs that fail in the middle of a job."""

import json
import os
import sys
from pathlib import Path

import dask
import pytest
import rasterio
from deployment.manifests import allowing_failures
from deployment.outputs import assert_same_output, contents, uploaded
from deployment.processes import error_of, output_of, run, with_own_disk
from deployment.relay import Relay

import coreg_dask
from coreg_dask.io.storage import store
from coreg_dask.parallel.monitor import Monitor
from coreg_dask.parallel.passes import run_task
from coreg_dask.parallel.scheduling import computing, submit
from coreg_dask.parallel.workspace import Workspace

HERE = Path(__file__).parent


def test_a_task_that_keeps_ending_workers_is_explained(recovering):
    def ending():  # nested, so that it travels by value
        run_task("match", os._exit, 1)

    with (
        allowing_failures(recovering, 0),
        pytest.raises(coreg_dask.InputError, match=r"stage 'match' .*tcp://.* lack of memory.*--tile-size"),
        computing(Workspace(""), Monitor(), recovering.client),
    ):
        submit("observations", None, ending)


def test_a_lost_scheduler_is_explained(cluster, pair, prefix):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),  # how long a client tries to reconnect
        Relay(cluster.address) as link,
        pytest.raises(coreg_dask.InputError, match=r"went away.*stage '(match|fit the field)'"),
    ):
        coreg_dask.coregister(*pair, prefix, scheduler=link.url, progress=lambda s, *_: s == "match" and link.cut())
    assert not store.exists(f"{prefix}/.coreg-dask/lock")


def test_a_corrupt_input_tile_is_named(cluster, large_pair, prefix, tmp_path):
    with rasterio.open(large_pair[1]) as source:
        widened = source.profile | {"width": 4000, "height": 4000, "blockxsize": 512, "blockysize": 512}
        with rasterio.open(tmp_path / "sound.tif", "w", **widened) as file:
            file.write(source.read(), window=((0, source.height), (0, source.width)))
    with rasterio.open(tmp_path / "sound.tif") as dataset:
        start = int(dataset.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", bidx=1))  # which the client's sample misses
    data, damaged = (tmp_path / "sound.tif").read_bytes(), f"{prefix}/damaged.tif"
    reference = uploaded(large_pair[0], prefix)
    store.write_bytes(damaged, data[:start] + bytes(4096) + data[start + 4096 :])
    done = run("coreg-dask", "coregister", reference, damaged, "--out", f"{prefix}/out", "--scheduler", cluster.address)
    assert f"{damaged}: cannot be read as a raster" in error_of(done)
    assert "pyramid" in done.stderr  # the header was sound, so it was a worker that met the damage
    assert sorted(contents(f"{prefix}/out")) == ["report.html", "report.json"]
    assert damaged in coreg_dask.Result(f"{prefix}/out").report["scenes"][1]["reason"]


def test_a_full_disk_is_named_wherever_it_strikes(own_disks, local_pair, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    printed = output_of(
        *with_own_disk(disk), sys.executable, HERE / "filling_disk.py", disk, tmp_path / "copy", *local_pair
    )
    named = {}
    for point, message, looked_finished in map(json.loads, printed.splitlines()):
        named[point], _, cause = message.removeprefix(f"{disk}/out/").partition(": ")
        assert cause.startswith("cannot be written (No space left on device); free some space")
        assert not looked_finished
    assert list(named) == ["start", "pyramid", "fit the field", "write", "assemble"]
    assert named["write"].startswith("stack.zarr/image/0") and named["fit the field"].startswith(".coreg-dask/results")
    coreg_dask.coregister(*local_pair, tmp_path / "roomy", format="both")
    assert_same_output(tmp_path / "copy", tmp_path / "roomy")
