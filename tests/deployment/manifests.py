"""The shipped manifests as their own tools render them, and their commands moved onto this machine."""

import json
import re
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import yaml
from deployment.processes import ROOT, Server, answers, can_mount, free_port, output_of, with_own_disk
from distributed import Client, Security

COMPOSE = ("docker-compose", "--file", ROOT / "docker-compose.yml", "--env-file", "/dev/null", "--profile", "demo")
COMPOSE_SECRETS = {"COREG_S3_KEY": "key", "COREG_S3_SECRET": "secret", "COREG_HUB_PASSWORD": "password"}


@cache
def compose_services():
    return json.loads(output_of(*COMPOSE, "config", "--format", "json", env=COMPOSE_SECRETS))["services"]


@cache
def kustomized(overlay):
    """By kind."""
    rendered = output_of("kubectl", "kustomize", ROOT / "deploy/kubernetes" / overlay)
    return {document["kind"]: document for document in yaml.safe_load_all(rendered)}


@dataclass
class Command:
    arguments: list
    env: dict

    def moved(self, places):
        """With hosts, ports and mount points replaced, and nothing else."""
        pattern = "|".join(map(re.escape, places))

        def move(text):
            return re.sub(pattern, lambda found: str(places[found[0]]), text)

        return Command(list(map(move, self.arguments)), {name: move(value) for name, value in self.env.items()})


def compose_command(service):
    """The store's address and keys are the tests' own."""
    described = compose_services()[service]
    env = {name: value for name, value in described.get("environment", {}).items() if not name.startswith("AWS_")}
    return Command(described["command"], env)


def pod_command(container, cluster_name, worker_name=None):
    """As the operator and the kubelet would complete it."""
    labels, env = {"metadata.labels['dask.org/cluster-name']": cluster_name}, {}

    def expand(text):
        return re.sub(r"\$\((\w+)\)", lambda found: env[found[1]], text)

    for entry in container["env"]:
        env[entry["name"]] = (
            expand(entry["value"]) if "value" in entry else labels[entry["valueFrom"]["fieldRef"]["fieldPath"]]
        )
    env |= {"DASK_WORKER_NAME": worker_name} if worker_name else {}
    return Command(list(map(expand, container["args"])), env)


@dataclass
class Cluster:
    """`private` is a folder in which each worker sees a disk of its own, where the system allows that."""

    client: Client
    places: dict
    folder: Path
    private: Path
    worker_pages: list

    @property
    def address(self):
        return self.client.scheduler.address

    @property
    def dashboard(self):
        return f"http://{self.places['0.0.0.0:8787']}"

    def logs(self):
        return "".join(log.read_text() for log in self.folder.glob("*.log"))


@contextmanager
def started(scheduler, workers, host, folder, certificates=None):
    """`host` is the scheduler's name in the manifest."""
    port, private, security = free_port(), folder / "private", None
    private.mkdir()
    places = {
        f"{host}:8786": f"127.0.0.1:{port}",
        "0.0.0.0:8787": f"127.0.0.1:{free_port()}",
        "0.0.0.0": "127.0.0.1",
        "8786": port,
        "/tmp": private,
        "/etc/dask-tls": certificates,
    }
    if certificates:
        files = {"tls_ca_file": "ca.crt", "tls_client_cert": "client.crt", "tls_client_key": "client.key"}
        security = Security(require_encryption=True, **{key: str(certificates / name) for key, name in files.items()})
    pages = [f"127.0.0.1:{free_port()}" for _ in workers]
    with ExitStack() as stack:

        def start(name, command):
            arguments = (with_own_disk(private) if can_mount() else []) + command.arguments
            # Dask's self-profiling costs much of a core when several processes idle on one machine.
            env = command.env | {"TMPDIR": private, "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
            return stack.enter_context(Server(arguments, folder / f"{name}.log", env))

        head = start("scheduler", scheduler.moved(places))
        servers = [
            start(f"worker-{number}", worker.moved({"0.0.0.0:8788": page} | places))
            for number, (worker, page) in enumerate(zip(workers, pages, strict=True))
        ]
        head.wait_for(lambda: answers(f"http://{places['0.0.0.0:8787']}/health"), "the scheduler")
        address = f"{'tls' if security else 'tcp'}://127.0.0.1:{port}"
        client = stack.enter_context(Client(address, security=security, set_as_default=False, timeout=60))
        servers[-1].wait_for(lambda: len(client.nthreads()) == len(workers), "the workers")
        yield Cluster(client, places, folder, private, pages)


@contextmanager
def allowing_failures(cluster, count):
    """So many workers may die under one task."""

    def allow(failures, dask_scheduler):
        before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, failures
        return before

    usual = cluster.client.run_on_scheduler(allow, count)
    try:
        yield
    finally:
        cluster.client.run_on_scheduler(allow, usual)
