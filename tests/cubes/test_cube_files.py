"""`align` publishes a whole cube or nothing, replaces no file, and leaves nothing behind."""

import json
import os
import subprocess
import sys
import tempfile

import dask.array
import numpy as np
import pytest
import xarray as xr

import coreg_dask
from coreg_dask import InputError
from coreg_dask.cubes.files import reserved, write_cube
from coreg_dask.io.storage import store
from coreg_dask.job import lock


def written(cube, path):
    with reserved(str(path)):
        write_cube(cube, str(path))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_file_that_appears_meanwhile_stays_and_a_second_job_is_refused(dates, tmp_path, name):
    with reserved(path := str(tmp_path / name)):
        with pytest.raises(InputError, match="another job"):
            written(dates.cube, path)
        (tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match="is not overwritten"):
            write_cube(dates.cube, path)
    assert os.listdir(tmp_path) == [name] and (tmp_path / name).read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_disk_that_fills_gives_a_message_and_leaves_nothing(tmp_path, name):
    program = f"""
import resource, signal, sys, numpy, xarray
from coreg_dask import InputError
from coreg_dask.cubes.files import reserved, write_cube
cube = xarray.DataArray(numpy.random.default_rng(0).random((3, 400, 400)), dims=("time", "y", "x")).chunk(time=1)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
try:
    with reserved({str(tmp_path / name)!r}):
        write_cube(cube, {str(tmp_path / name)!r})
except InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-B", "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "cannot be written" in done.stdout and not os.listdir(tmp_path)


def test_what_a_killed_job_left_is_removed_and_the_scratch_is_private(dates, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    dead = json.dumps({"machine": lock._machine(), "pid": os.getpid(), "started": 0})
    store.write_bytes(f"{scratch}/coreg-dask-0123456789ab/.coreg-dask/lock/a.json", dead.encode())
    store.write_bytes(f"{scratch}/coreg-dask-ba9876543210/mine.txt", b"")
    store.write_bytes(f"{tmp_path}/out/.coreg-dask-a.zarr/drafts/01234567/red/0.0.0", b"0")
    modes = set()

    def look(*_):
        modes.update(path.stat().st_mode & 0o077 for path in scratch.glob("coreg-dask-*") if "ba98" not in path.name)

    coreg_dask.align(dates.cube.red[:2], out=tmp_path / "out/a.zarr", progress=look)
    assert os.listdir(scratch) == ["coreg-dask-ba9876543210"] and os.listdir(tmp_path / "out") == ["a.zarr"]
    assert modes == {0} or sys.platform == "win32"


@pytest.mark.parametrize("shape", [(2, 1, 142_000, 142_000), (2, 513, 9, 9), (2, 1, 9, 10**10)])
@pytest.mark.parametrize("stored", [False, True], ids=["array", "zarr"])
def test_a_cube_past_the_limits_is_refused_unread(tmp_path, shape, stored):
    import zarr

    if stored:
        group = zarr.open_group(cube := tmp_path / "a.zarr", mode="w")
        group.create_array("image", shape=shape, dtype="uint8", dimension_names=("time", "band", "y", "x"))
        group.create_array("x", shape=shape[-1:], dtype="float64", dimension_names=("x",))
    else:
        values = dask.array.empty(shape, dtype="uint8", chunks=-1).map_blocks(
            pytest.fail, meta=np.empty((0,) * 4, "u1")
        )
        cube = xr.DataArray(values, dims=("time", "band", "y", "x"))
    with pytest.raises(InputError, match="past the limit"):
        coreg_dask.align(cube)
