import os
import uuid

import pytest

pytest.register_assert_rewrite("deployment")

from deployment.manifests import compose_command, started  # noqa: E402
from deployment.outputs import BUCKET, store_settings, uploaded, write_pair  # noqa: E402
from deployment.processes import Server, answers, can_mount, free_port, wait_for  # noqa: E402

from coreg_dask.io.storage import s3  # noqa: E402
from coreg_dask.io.storage.s3_client import PatientS3  # noqa: E402

# Ten idle Dask processes otherwise spend a third of a core on watching themselves.
FEWER_DIAGNOSTICS = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "1s",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


@pytest.fixture(scope="session")
def store_log(tmp_path_factory):
    return tmp_path_factory.mktemp("store") / "moto.log"


@pytest.fixture(scope="session")
def endpoint(store_log):
    """A moto S3 server, and an environment that knows no other store, keys or scheduler."""
    import s3fs

    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "DASK_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in (store_settings(url) | FEWER_DIAGNOSTICS).items():
            patch.setenv(name, value)
        with Server(["moto_server", "-H", "127.0.0.1", "-p", port], store_log) as server:
            server.wait_for(lambda: answers(f"{url}/moto-api/"), "moto")
            s3fs.S3FileSystem().mkdir(BUCKET)
            yield url


@pytest.fixture
def use_store(endpoint, monkeypatch):
    """Points this process at another address, with other variables, for one test."""

    def forget():
        PatientS3.clear_instance_cache()
        s3._check_keys.cache_clear()
        s3._is_open_to_all.cache_clear()

    def use(url, **variables):
        for name, value in ({"AWS_ENDPOINT_URL": url} | variables).items():
            monkeypatch.setenv(name, str(value))
        forget()

    yield use
    forget()


@pytest.fixture
def prefix(endpoint):
    return f"{BUCKET}/{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def cluster(endpoint, tmp_path_factory):
    """The Compose file's scheduler and workers."""
    workers = [compose_command("worker")] * 2
    with started(compose_command("scheduler"), workers, "scheduler", tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture(scope="session")
def local_pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"), (600, 700))


@pytest.fixture(scope="session")
def large_pair(tmp_path_factory):
    """Far larger than the sample that the client reads of each image."""
    return write_pair(tmp_path_factory.mktemp("large"), (2000, 2000))


@pytest.fixture(scope="session")
def pair(endpoint, local_pair):
    return [uploaded(path, f"{BUCKET}/pair") for path in local_pair]


@pytest.fixture
def own_disks():
    if not can_mount():
        pytest.skip("this system does not let a process mount a disk of its own")


@pytest.fixture
def recovering(cluster):
    """The cluster, handed on to the next test with both of its workers."""
    yield cluster
    wait_for(lambda: len(cluster.client.nthreads()) == 2, "the nannies to restart their workers")
