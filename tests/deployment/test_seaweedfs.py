"""Compose's own store. Unlike moto it checks signatures, and its empty folders outlive their objects."""

import json
import os
import sys

import pytest
from deployment.manifests import compose_command, compose_services
from deployment.outputs import BUCKET, assert_demo_is_aligned, contents, store_settings
from deployment.processes import Server, can_mount, error_of, run

from coreg_dask.commands.demo import DEMO_SHAPE, cameras, write_inputs
from coreg_dask.synthetic.town import Town

# Its administration ports ignore -ip.bind, so it gets a network of its own, which has only loopback.
OWN_NETWORK = ["unshare", "-Urn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
ENV = {name: None for name in os.environ if name.startswith(("AWS_", "DASK_", "FSSPEC_"))}
ENV |= store_settings("http://127.0.0.1:8333")


class Store:
    def __init__(self, server):
        self._enter = ["nsenter", "--target", server.process.pid, "--user", "--net", "--preserve-credentials"]

    def run(self, *arguments, env=None):
        """A command in the store's network."""
        return run(*self._enter, *arguments, env=ENV | (env or {}), timeout=900)

    def output_of(self, *arguments):
        done = self.run(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def s3fs(self, call):
        return self.output_of(sys.executable, "-c", f"import s3fs; print(s3fs.S3FileSystem().{call})").strip()

    def download(self, folder, target):
        self.s3fs(f"get({folder!r}, {str(target)!r}, recursive=True)")
        return contents(target)


@pytest.fixture(scope="module")
def seaweed(tmp_path_factory):
    if not can_mount():
        pytest.skip("this system does not let a process have namespaces of its own")
    folder = tmp_path_factory.mktemp("seaweed")
    command = compose_command("store").moved({"/data": folder})
    arguments = [*OWN_NETWORK, "weed", *command.arguments, "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
    with Server(arguments, folder / "weed.log", command.env | ENV) as server:
        store, health = Store(server), compose_services()["store"]["healthcheck"]["test"][-1]
        server.wait_for(lambda: "S3 Endpoint" in server.log.read_text(), "SeaweedFS")
        store.output_of(sys.executable, "-c", f"import urllib.request; urllib.request.urlopen({health!r})")
        store.s3fs(f"makedirs({BUCKET!r}, exist_ok=True)")  # older versions do not know S3_BUCKET
        yield store


def test_the_demo_a_rerun_and_an_added_date(seaweed, tmp_path):
    demo, out = compose_command("demo").arguments, f"{BUCKET}/demo"
    seaweed.output_of(*demo)
    first = seaweed.download(out, tmp_path / "first")
    assert_demo_is_aligned(tmp_path / "first")
    delivered = {name: data for name, data in first.items() if name.startswith("scene_")}

    seaweed.output_of(*demo)
    assert delivered.items() <= seaweed.download(out, tmp_path / "again").items()

    *earlier, (name, camera) = cameras(DEMO_SHAPE, 4).items()
    (later,), _ = write_inputs(str(tmp_path / "inputs"), Town(), {name: camera}, {})
    scenes = [*(f"{out}/inputs/{name}.tif" for name, _ in earlier), later]
    seaweed.output_of("coreg-dask", "run", *scenes, "--map", f"{out}/inputs/map", "--true-ortho", "--out", out)
    assert delivered.items() <= seaweed.download(out, tmp_path / "longer").items()
    assert_demo_is_aligned(tmp_path / "longer", dates=4)
    assert json.loads(seaweed.output_of("coreg-dask", "status", out, "--json"))["state"] == "finished"


def test_a_wrong_secret_is_named(seaweed):
    done = seaweed.run("coreg-dask", "info", f"{BUCKET}/scene.tif", env={"AWS_SECRET_ACCESS_KEY": "wrong"})
    assert "the store refuses these credentials (SignatureDoesNotMatch)" in error_of(done)
