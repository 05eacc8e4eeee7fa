"""The DaskJob's own commands, with mutual TLS, from and to S3, and with no disk in common."""

import json
import urllib.request

import pytest
from deployment.manifests import kustomized, pod_command, started
from deployment.outputs import BUCKET, KEY, SECRET, assert_same_output, contents
from deployment.processes import ROOT, answers, output_of, run

import coreg_dask

NAME = "coreg-dask-job"


def certificates_in(folder):
    output_of(ROOT / "deploy/make_certificates.sh", folder)
    return folder


@pytest.fixture(scope="module")
def job():
    return kustomized("job")["DaskJob"]["spec"]


@pytest.fixture(scope="module")
def secured(endpoint, job, tmp_path_factory):
    folder, spec = tmp_path_factory.mktemp("secured"), job["cluster"]["spec"]
    scheduler = pod_command(spec["scheduler"]["spec"]["containers"][0], NAME)
    worker = spec["worker"]["spec"]["containers"][0]
    workers = [pod_command(worker, NAME, f"worker-{number}") for number in range(spec["worker"]["replicas"])]
    with started(scheduler, workers, f"{NAME}-scheduler", folder, certificates_in(folder / "keys")) as running:
        yield running


@pytest.fixture(scope="module")
def runner_log(job, secured):
    for container in (*job["job"]["spec"]["initContainers"], *job["job"]["spec"]["containers"]):
        command = pod_command(container, NAME).moved(secured.places)
        done = run(*command.arguments, env=command.env | {"TMPDIR": secured.private}, cwd=secured.private, timeout=900)
        assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_the_demo_equals_the_local_one(runner_log, secured, tmp_path):
    output_of("coreg-dask", "demo", "--out", tmp_path, timeout=900)
    assert_same_output(f"{BUCKET}/demo", tmp_path)
    executed = secured.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert min(executed.values()) > 10


def test_no_log_or_output_holds_the_keys(runner_log, secured):
    private_key = (secured.folder / "keys/tls.key").read_text().splitlines()[1]
    written = b"".join([runner_log.encode(), secured.logs().encode(), *contents(f"{BUCKET}/demo").values()])
    assert b"s3://coreg/demo/inputs/map" in written
    assert [secret for secret in (KEY, SECRET, private_key) if secret.encode() in written] == []


@pytest.mark.parametrize("client", ["plain TCP", "no certificate", "a foreign certificate"])
def test_a_client_without_the_clusters_certificate_is_refused(client, secured, local_pair, tmp_path):
    address, options = secured.address, {"tls_ca_file": secured.folder / "keys/ca.crt"}
    if client == "plain TCP":
        address, options = address.replace("tls://", "tcp://"), {}
    elif client == "a foreign certificate":
        keys = certificates_in(tmp_path / "keys")
        options |= {"tls_cert": keys / "client.crt", "tls_key": keys / "client.key"}
    with pytest.raises(coreg_dask.InputError, match=f"{address}: the scheduler cannot be reached .*--tls"):
        coreg_dask.coregister(*local_pair, tmp_path / "out", scheduler=address, **options)
    assert not (tmp_path / "out").exists()


def test_the_probes_answer(job, secured):
    for role, hosts in (("scheduler", [secured.places["0.0.0.0:8787"]]), ("worker", secured.worker_pages)):
        (container,) = job["cluster"]["spec"][role]["spec"]["containers"]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for probe in (container["readinessProbe"]["httpGet"], container["livenessProbe"]["httpGet"]):
            assert f"--dashboard-address=0.0.0.0:{ports[probe['port']]}" in container["args"]
            assert all(answers(f"http://{host}{probe['path']}") for host in hosts)


def test_the_autoscaler_can_ask_for_its_target_without_tls(secured):
    with urllib.request.urlopen(f"{secured.dashboard}/api/v1/adaptive_target") as response:
        assert list(json.load(response)) == ["workers"]
