"""A job that goes on without its client."""

import json
import time

import numpy as np
import pytest
import rasterio
import xarray as xr
from deployment.outputs import assert_same_output, uploaded
from deployment.processes import error_of, output_of, run, wait_for
from support import read

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.storage import store
from coreg_dask.synthetic.town import Town


def followed(out):
    """Every status until the job has ended."""
    seen = []

    def has_ended():
        time.sleep(0.5)  # the store is slow, and the job needs it too
        seen.append(coreg_dask.status(out))
        return seen[-1]["state"] != "running"

    wait_for(has_ended, "the job to end")
    return seen


def test_the_client_ends_and_the_job_finishes(cluster, prefix, tmp_path):
    scenes, sheets = write_inputs(str(tmp_path / "inputs"), Town(), cameras((500, 500), 2), {})
    remote, out = uploaded(tmp_path / "inputs", prefix), f"{prefix}/out"
    names = [f"{remote}/{path.rpartition('/')[2]}" for path in (*scenes, sheets)]
    command = ["coreg-dask", "run", *names[:2], "--map", names[2], "--out", out, "--scheduler", cluster.address]
    assert f"coreg-dask status {out}" in output_of(*command, "--detach")

    with pytest.raises(coreg_dask.InputError, match="another job"):
        coreg_dask.run(names[:2], out, map=names[2], client=cluster.client, detach=True)
    *running, last = followed(out)
    assert not running[0]["has_report"]
    assert {"observations", "images"} & {
        s["step"] for seen in running for d in seen["dates"] for s in d["running_steps"]
    }
    assert [last["state"], *(date["state"] for date in last["dates"])] == ["finished"] * 3
    assert json.loads(output_of("coreg-dask", "status", out, "--json")) == last
    coreg_dask.run(scenes, tmp_path / "local", map=sheets)
    assert_same_output(out, tmp_path / "local")


def test_a_failure_after_the_client_has_gone_shows_in_the_status(cluster, pair, local_pair, prefix, tmp_path):
    with rasterio.open(local_pair[0]) as image:
        placing = {key: image.profile[key] for key in ("width", "height", "crs", "transform")}
        with rasterio.open(tmp_path / "mask.tif", "w", count=1, dtype="uint8", **placing) as file:
            file.write(np.ones(image.shape, "uint8"), 1)
    mask = uploaded(tmp_path / "mask.tif", prefix)
    result = coreg_dask.coregister(*pair, f"{prefix}/out", mask=mask, client=cluster.client, detach=True)
    last = followed(result.folder)[-1]
    assert last["state"] == last["dates"][1]["state"] == "failed" and "masks all of it" in last["message"]


def test_what_can_be_refused_is_refused_before_the_client_goes(cluster, pair, prefix):
    store.write_bytes(f"{prefix}/report.html", b"mine")
    done = run("coreg-dask", "coregister", *pair, "--out", prefix, "--scheduler", cluster.address, "--detach")
    assert "not this job's own file" in error_of(done)


def test_arrays_reach_a_cluster_but_cannot_be_detached(cluster, local_pair, prefix, tmp_path):
    first, second = (
        xr.DataArray(read(path), dims=("band", "y", "x"), name=n) for path, n in zip(local_pair, "ab", strict=True)
    )
    with pytest.raises(coreg_dask.InputError, match="lives in this process"):
        coreg_dask.coregister(first, second, prefix, client=cluster.client, detach=True)
    remote = coreg_dask.coregister(first, second.chunk(256), prefix, client=cluster.client, format="zarr")
    np.testing.assert_array_equal(remote.stack(), coreg_dask.coregister(first, second, tmp_path, format="zarr").stack())
