"""Each way to name a cluster, and what is checked before work is sent."""

import json
import socket

import dask
import pytest
import xarray as xr
from deployment.outputs import contents, uploaded
from deployment.processes import Server, error_of, free_port, output_of, run, wait_for
from distributed import Client
from support import offset_between, shifted, town

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.storage import store
from coreg_dask.synthetic.town import Town


def executed(cluster):
    return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.fixture(scope="module")
def raw_scene(endpoint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    (scene,), _ = write_inputs(str(folder), Town(), cameras((200, 200), 1), {})
    uploaded(scene.replace(".tif", "_rpc.txt"), "s3://coreg/raw")
    return uploaded(scene, "s3://coreg/raw")


@pytest.mark.parametrize("way", ["address", "environment", "scheduler file", "client", "active client", "job file"])
def test_each_way_of_submission_runs_on_the_workers(way, cluster, raw_scene, prefix, tmp_path, monkeypatch):
    out, before = f"{prefix}/ortho.tif", executed(cluster)
    # What `dask scheduler --scheduler-file` writes, before any worker has joined.
    (tmp_path / "scheduler.json").write_text(json.dumps(cluster.client.scheduler_info(n_workers=0)))
    if way == "environment":
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.address)
    if way == "job file":
        job = {"scene": raw_scene, "out": out, "height": 50, "scheduler_file": "scheduler.json"}
        (tmp_path / "job.toml").write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in job.items()))
        output_of("coreg-dask", "ortho", "--config", tmp_path / "job.toml")
    elif way == "active client":
        with Client(cluster.address):
            coreg_dask.ortho(raw_scene, out, height=50, dem_datum="ellipsoid")
    else:
        named = {
            "address": {"scheduler": cluster.address},
            "scheduler file": {"scheduler_file": tmp_path / "scheduler.json"},
            "client": {"client": cluster.client},
        }
        coreg_dask.ortho(raw_scene, out, height=50, dem_datum="ellipsoid", **named.get(way, {}))
    assert executed(cluster) > before
    assert list(contents(prefix)) == ["ortho.tif"]
    assert cluster.client.status == "running"


def test_a_closed_port_fails_in_seconds(local_pair, tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(coreg_dask.InputError, match=f"{address}: the scheduler cannot be reached .*after 5 s"):
        coreg_dask.coregister(*local_pair, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_a_port_that_accepts_and_stays_silent_fails_in_seconds(local_pair, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        done = run("coreg-dask", "coregister", *local_pair, "--out", tmp_path, "--scheduler", address)
    assert f"{address}: the scheduler cannot be reached (no answer from Dask after 5 s)" in error_of(done)


def test_an_unreachable_gateway_is_named(local_pair, tmp_path):
    with (
        dask.config.set({"gateway.address": f"http://127.0.0.1:{free_port()}"}),
        pytest.raises(coreg_dask.InputError, match="Dask Gateway gave no cluster"),
    ):
        coreg_dask.coregister(*local_pair, tmp_path, scheduler="gateway")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": "tcp://someone:hunter2@127.0.0.1:1"}, r"^127\.0\.0\.1:1: .* no user or password"),
        ({"scheduler": "tcp://127.0.0.1:1", "scheduler_file": "file.json"}, "Several clusters"),
        ({"scheduler_file": __file__}, "is not a scheduler file"),
        ({"scheduler": "tls://127.0.0.1:1", "tls_cert": "absent.crt"}, "absent.crt: no such certificate"),
    ],
)
def test_a_cluster_that_is_named_wrongly_is_refused(options, message, local_pair, tmp_path):
    with pytest.raises(coreg_dask.InputError, match=message):
        coreg_dask.coregister(*local_pair, tmp_path, **options)


def refusal(cluster, pair, out):
    before = executed(cluster)
    with pytest.raises(coreg_dask.InputError) as caught:
        coreg_dask.coregister(*pair, out, client=cluster.client)
    assert executed(cluster) == before
    return str(caught.value)


def test_workers_that_cannot_see_an_input_are_named(own_disks, cluster, pair, local_pair, prefix):
    hidden = uploaded(local_pair[1], cluster.private)
    message = refusal(cluster, [pair[0], hidden], prefix)
    assert all(f"worker {worker} cannot see {hidden}" in message for worker in cluster.client.nthreads())


def test_workers_that_do_not_share_the_output_are_named(own_disks, cluster, pair):
    assert f"does not share the output {cluster.private}/out" in refusal(cluster, pair, cluster.private / "out")


def test_a_worker_without_keys_is_named(cluster, pair, prefix, tmp_path):
    others = set(cluster.client.nthreads())
    command = ["dask", "worker", cluster.address, "--no-nanny", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with Server(command, tmp_path / "log", {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}) as server:
        (keyless,) = server.wait_for(lambda: set(cluster.client.nthreads()) - others, "a third worker")
        message = refusal(cluster, pair, prefix)
    wait_for(lambda: set(cluster.client.nthreads()) == others, "the third worker to leave")
    assert f"worker {keyless} cannot use s3://coreg: there are no usable S3 credentials" in message
    assert not any(worker in message for worker in others)


def test_a_cube_is_aligned_on_the_current_client_with_its_scratch_in_a_bucket(cluster, prefix):
    ground, before = town((256, 256)), executed(cluster)
    cube = xr.DataArray([ground, shifted(ground, 2.4, -1.7)], dims=("time", "y", "x")).chunk(time=1, y=128)
    with Client(cluster.address):
        aligned = coreg_dask.align(cube, scratch=prefix)
        assert executed(cluster) > before + 10 and not store.sizes(prefix)
        assert offset_between(aligned[1], ground) < 0.03
        written = coreg_dask.align(cube, out=f"{prefix}/aligned.zarr")
        assert (written.image[1, 8:-8, 8:-8] == aligned[1, 8:-8, 8:-8]).all()
