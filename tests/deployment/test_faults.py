"""Workers, clients, schedulers, disks and inputs that fail in the middle of a job."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import pytest
import rasterio
from coreg_dask.execution.runner import Runner
from deployment.outputs import assert_same_output, contents, uploaded, write_pair
from deployment.processes import error_of, output_of, run, wait_for, with_own_disk
from deployment.relay import Relay
from distributed import WorkerPlugin

import coreg_dask
from coreg_dask.io.storage import s3, store
from coreg_dask.synthetic.town import Town
from coreg_dask.workflows.demo import cameras, write_inputs

HERE = Path(__file__).parent


@pytest.fixture
def recovering(cluster):
    """The cluster, handed on to the next test with both of its workers."""
    yield cluster
    wait_for(lambda: len(cluster.client.nthreads()) == 2, "the nannies to restart their workers")


def killer(stage, marker):
    class Killer(WorkerPlugin):  # nested, so that it travels by value
        """Ends the first worker that finishes a task of the stage, before it can say so."""

        def transition(self, key, start, finish, **_):
            if finish == "memory" and key[0].startswith(f"{stage}-") and not marker.exists():
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def test_workers_killed_in_matching_and_in_writing_change_nothing(recovering, prefix, tmp_path):
    client, pair, armed = recovering.client, write_pair(tmp_path, (500, 1200)), {}
    coreg_dask.coregister(*pair, tmp_path / "local", format="both")

    def arm(stage, done, total):
        delivering = stage == "write" and store.exists(f"{prefix}/out/stack.zarr/image/0")
        if stage not in armed and (stage == "match" or delivering):
            assert total > 1
            armed[stage] = tmp_path / f"killed-in-{stage}"
            client.register_plugin(killer(stage, armed[stage]), name=stage)

    remote = [uploaded(path, prefix) for path in pair]
    coreg_dask.coregister(*remote, f"{prefix}/out", format="both", client=client, tile_size=256, progress=arm)
    assert {stage: marker.exists() for stage, marker in armed.items()} == {"match": True, "write": True}
    assert_same_output(f"{prefix}/out", tmp_path / "local")


def test_a_client_killed_in_every_stage_resumes_to_the_same_output(cluster, prefix, tmp_path):
    scenes, sheets = write_inputs(str(tmp_path / "inputs"), Town(), cameras((700, 700), 2), {})
    stages = set()
    coreg_dask.run(scenes, tmp_path / "local", map=sheets, progress=lambda stage, *_: stages.add(stage))
    uploaded(tmp_path / "inputs", prefix)
    inputs, out = [f"{prefix}/inputs/{Path(path).name}" for path in (sheets, *scenes)], f"{prefix}/out"

    attempts, looked_finished, stage_files = [], [], {}
    command = [sys.executable, HERE / "killed_client.py", cluster.address, out, *inputs]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as driver:
        for line in driver.stdout:
            attempts.append(json.loads(line))
            looked_finished.append(store.exists(f"{out}/report.json"))
            if attempts[-1][-1].endswith("into the stack"):
                assert not store.exists(f"{out}/stack.zarr/.zgroup")
            for name, entry in store.filesystem(out).find(f"{out}/.coreg-dask/stages", detail=True).items():
                assert stage_files.setdefault(name, entry["LastModified"]) == entry["LastModified"]
            print(file=driver.stdin, flush=True)
    assert driver.returncode == 0

    killed_in = [attempt[-1] for attempt in attempts[:-1]]
    assert set(killed_in) == stages | {"write into the stack", "assemble into the stack", "report"}
    assert looked_finished == [False] * len(killed_in) + [True]
    for finished, later in (("match the map", "pyramid"), ("match", "write")):
        assert not any(finished in attempt for attempt in attempts[killed_in.index(later) + 1 :])
    assert attempts[-1] == ["report"]
    assert len(coreg_dask.Result(out).report["reused_stages"]) == len(stage_files) == 4
    assert_same_output(out, tmp_path / "local")
    assert not store.exists(f"{out}/.coreg-dask/scratch")
    assert not any(s3.unfinished_uploads(f"{out}/{name}") for name in contents(out) if name.endswith(".tif"))


def test_a_task_that_keeps_ending_workers_is_explained(recovering):
    def allow(failures, dask_scheduler):
        before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, failures
        return before

    usual = recovering.client.run_on_scheduler(allow, 0)
    try:
        with pytest.raises(coreg_dask.InputError, match=r"stage 'match' .*tcp://.* lack of memory.*--tile-size"):
            Runner(recovering.client).call("match", os._exit, 1)
    finally:
        recovering.client.run_on_scheduler(allow, usual)


def test_a_lost_scheduler_is_explained(cluster, pair, prefix):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),  # how long a client tries to reconnect
        Relay(cluster.address) as link,
        pytest.raises(coreg_dask.InputError, match=r"went away.*stage 'match'"),
    ):
        coreg_dask.coregister(*pair, prefix, scheduler=link.url, progress=lambda s, *_: s == "match" and link.cut())
    assert not store.exists(f"{prefix}/.coreg-dask/lock")


def test_a_corrupt_input_tile_is_named(cluster, pair, local_pair, prefix):
    with rasterio.open(local_pair[1]) as dataset:
        start = int(dataset.get_tag_item("BLOCK_OFFSET_1_0", "TIFF", bidx=1))
    data, damaged = Path(local_pair[1]).read_bytes(), f"{prefix}/damaged.tif"
    store.write_bytes(damaged, data[:start] + bytes(4096) + data[start + 4096 :])
    done = run("coreg-dask", "coregister", pair[0], damaged, "--out", f"{prefix}/out", "--scheduler", cluster.address)
    assert f"{damaged}: cannot be read as a raster" in error_of(done)
    assert "pyramid" in done.stderr  # the header was sound, so it was a worker that met the damage
    assert not contents(f"{prefix}/out")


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
    assert list(named) == ["start", "pyramid", "previews", "write", "assemble", "stack"]
    assert (named["assemble"], named["stack"]) == ("sensed_20141023/displacement.tif", "stack.zarr")
    coreg_dask.coregister(*local_pair, tmp_path / "roomy", format="both")
    assert_same_output(tmp_path / "copy", tmp_path / "roomy")
