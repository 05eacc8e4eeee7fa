"""The client or a worker is killed at each kind of result, in a first run and while a date is added."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr
from deployment.manifests import allowing_failures
from deployment.outputs import assert_same_output, contents, uploaded
from distributed import WorkerPlugin

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.storage import s3, store
from coreg_dask.synthetic.town import Town

_FITTED = ("georegistration", "observations of heights", "ties", "adjust", "coregistration", "true ortho")
OF_A_DATE = (*_FITTED, "images", "buildings", "report")
RESULTS = {2: ("site", "grid", "correction", "roofs", "terrain", *OF_A_DATE), 3: OF_A_DATE}  # by the dates of the job


@pytest.fixture(scope="module")
def undisturbed(endpoint, tmp_path_factory):
    """The inputs in a bucket, and the local output for two dates and with a third added."""
    folder = tmp_path_factory.mktemp("undisturbed")
    scenes, sheets = write_inputs(str(folder / "inputs"), Town(), cameras((500, 500), 3), {})
    outputs = {3: coreg_dask.run(scenes[:2], folder / "3", map=sheets, true_ortho=True).folder}
    outputs[2] = str(shutil.copytree(outputs[3], folder / "2"))
    coreg_dask.run(scenes, outputs[3], map=sheets, true_ortho=True)
    remote = uploaded(folder / "inputs", f"s3://coreg/{folder.name}-{os.getpid()}")
    sheets, *scenes = (f"{remote}/{Path(path).name}" for path in (sheets, *scenes))
    return SimpleNamespace(map=sheets, scenes=scenes, outputs=outputs)


def assert_still_delivered(out, undisturbed):
    """The first two dates, as a user would open them."""
    expected = undisturbed.outputs[2]
    images = {name: data for name, data in contents(expected).items() if name.endswith(".tif")}
    assert {name: store.read_bytes(f"{out}/{name}") for name in images} == images
    assert len(json.loads(store.read_bytes(f"{out}/report.json"))["scenes"]) >= 2
    xr.testing.assert_equal(
        xr.open_zarr(f"{out}/stack.zarr").isel(time=slice(2)), xr.open_zarr(f"{expected}/stack.zarr")
    )


def kill_the_client_everywhere(cluster, out, undisturbed, dates):
    attempts, stored = [], {}
    script = Path(__file__).with_name("killed_client.py")
    command = [sys.executable, script, cluster.address, out, undisturbed.map, *undisturbed.scenes[:dates]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as driver:
        for line in driver.stdout:
            attempts.append(points := json.loads(line))
            was_killed = not any(points[-1] in earlier for earlier in attempts[:-1])
            assert coreg_dask.status(out)["state"] == ("abandoned" if was_killed else "finished")
            if dates == 3:
                assert_still_delivered(out, undisturbed)
            elif not any(point.startswith("publishing") for earlier in attempts for point in earlier):
                assert not store.exists(f"{out}/report.json") and not store.exists(f"{out}/stack.zarr/.zgroup")
            for name, entry in store.filesystem(out).find(f"{out}/.coreg-dask/results", detail=True).items():
                if name.endswith("receipt.json"):  # nothing that was stored is computed again
                    assert stored.setdefault(name, entry["LastModified"]) == entry["LastModified"]
            print(file=driver.stdin, flush=True)
    assert driver.returncode == 0
    killed_in = [attempt[-1] for attempt in attempts[:-1]]
    assert {f"result: {name}" for name in RESULTS[dates]} | {"publishing: report.json"} <= set(killed_in)
    if dates == 2:
        assert {"read the map", "match the map", "pyramid", "match", "adjust", "write", "assemble"} <= set(killed_in)
    for finished, later in (("match the map", "result: coregistration"), ("match", "result: images")):
        assert not any(finished in attempt for attempt in attempts[killed_in.index(later) + 1 :])
    assert attempts[-1][0] == "publishing: report.json" and "result: images" not in attempts[-1]


def test_a_client_killed_at_each_result_and_in_each_stage(cluster, undisturbed, prefix):
    for dates in (2, 3):
        kill_the_client_everywhere(cluster, prefix, undisturbed, dates)
        assert_same_output(prefix, undisturbed.outputs[dates])
        assert not any(s3.unfinished_uploads(f"{prefix}/{name}") for name in contents(prefix) if name.endswith(".tif"))


def killer(names, folder):
    class Killer(WorkerPlugin):  # nested, so that it travels by value
        """Ends the first worker that finishes a task of each name, before it can say so."""

        def transition(self, key, start, finish, **_):
            name = key[0].rpartition("-")[0].replace("_", " ")
            if finish == "memory" and name in names and not (folder / name).exists():
                (folder / name).touch()
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def test_a_worker_killed_at_each_result_and_in_matching_and_writing(recovering, undisturbed, prefix, tmp_path):
    client, looked = recovering.client, set()

    def look(stage, *_):
        if stage not in looked:
            looked.add(stage)
            assert_still_delivered(prefix, undisturbed)

    for dates in (2, 3):
        names, markers = {*RESULTS[dates], "match", "write"}, tmp_path / str(dates)
        markers.mkdir()
        client.register_plugin(killer(names, markers), name="killer")
        with allowing_failures(recovering, len(names)):
            watch = look if dates == 3 else None
            coreg_dask.run(
                undisturbed.scenes[:dates], prefix, map=undisturbed.map, true_ortho=True, client=client, progress=watch
            )
        client.unregister_worker_plugin("killer")
        assert set(os.listdir(markers)) == names
        assert_same_output(prefix, undisturbed.outputs[dates])
