"""The validators, and the mistakes that they are known to miss."""

import re
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import jsonschema
import pytest
import yaml
from dask.utils import parse_bytes
from deployment.manifests import COMPOSE, COMPOSE_SECRETS, compose_services, kustomized
from deployment.processes import ROOT, output_of, run
from packaging.requirements import Requirement

import coreg_dask
from coreg_dask.cli.arguments import build_parser

DOCKERFILE = ROOT / "deploy/Dockerfile"
IMAGE = f"coreg-dask:{coreg_dask.__version__}"


def closed(schema):
    """The CRDs accept unknown fields, and Kubernetes would drop a misspelt one."""
    if isinstance(schema, list):
        return list(map(closed, schema))
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    return strict | {key: closed(value) for key, value in schema.items()}


def spec_schema(kind):
    crd = yaml.load(Path(sys.prefix, "deployment/crds", f"{kind.lower()}.yaml").read_text(), yaml.CSafeLoader)
    return closed(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"])


def pods():
    job = kustomized("job")["DaskJob"]["spec"]
    clusters = kustomized("cluster")["DaskCluster"]["spec"], job["cluster"]["spec"]
    return [job["job"]["spec"], *(cluster[role]["spec"] for cluster in clusters for role in ("scheduler", "worker"))]


def test_the_dockerfile_passes_hadolint():
    assert output_of("hadolint", DOCKERFILE) == ""


def test_the_dockerfile_copies_what_exists_and_ends_without_root():
    text = DOCKERFILE.read_text()
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for line in re.findall(r"^COPY (?!--from)(.+)", text, re.MULTILINE):
        for source in line.split()[:-1]:
            assert (ROOT / source).exists()
            assert any(fnmatch(pattern, f"{source}*") for pattern in admitted), source
    assert re.findall(r"^USER (.+)", text, re.MULTILINE)[-1] == "1000:1000"


def test_the_pins_satisfy_the_package_and_name_no_address():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = [line for line in (ROOT / "deploy/requirements.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; .+)?", line) for line in lines)
    pins = {
        pin.name: str(pin.specifier)[2:] for pin in map(Requirement, lines) if not pin.marker or pin.marker.evaluate()
    }
    needs = map(Requirement, [*project["dependencies"], *extras["s3"], *extras["gateway"], *extras["notebooks"]])
    assert [str(need) for need in needs if need.name not in pins or pins[need.name] not in need.specifier] == []


@pytest.mark.parametrize("secret", COMPOSE_SECRETS)
def test_compose_has_no_default_secret(secret):
    done = run(*COMPOSE, "config", "-q", env=COMPOSE_SECRETS | {secret: None})
    assert done.returncode != 0
    assert secret in done.stderr


def test_compose_is_valid_and_publishes_on_loopback_only():
    services = compose_services()
    assert {port["host_ip"] for service in services.values() for port in service.get("ports", ())} == {"127.0.0.1"}
    assert {service["image"] for name, service in services.items() if name != "store"} == {IMAGE}
    build = services["scheduler"]["build"]
    assert Path(build["context"], build["dockerfile"]).samefile(DOCKERFILE)
    assert not services["worker"].keys() & {"ports", "container_name", "volumes"}  # so that it scales


def test_composes_demo_job_names_the_cluster_and_the_bucket():
    demo, store = compose_services()["demo"], compose_services()["store"]
    assert demo["command"][0] == "coreg-dask"
    assert build_parser().parse_args(demo["command"][1:]).out.startswith(f"s3://{store['environment']['S3_BUCKET']}/")
    assert demo["environment"]["DASK_SCHEDULER_ADDRESS"] in compose_services()["worker"]["command"]


@pytest.mark.parametrize(
    ("overlay", "kind"), [("cluster", "DaskCluster"), ("cluster", "DaskAutoscaler"), ("job", "DaskJob")]
)
def test_dask_resources_fit_the_operators_schemas(overlay, kind):
    validator, spec = jsonschema.Draft4Validator(spec_schema(kind)), kustomized(overlay)[kind]["spec"]
    assert [f"{error.json_path}: {error.message}" for error in validator.iter_errors(spec)] == []
    assert not validator.is_valid(spec | {"misspelt": 1})


def test_core_objects_and_pods_pass_kubernetes_validate(tmp_path):
    objects = [{"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, "spec": spec} for spec in pods()]
    objects.append(kustomized("cluster")["NetworkPolicy"])
    (tmp_path / "objects.yaml").write_text(yaml.safe_dump_all(objects))
    assert output_of("kubernetes-validate", "--strict", tmp_path / "objects.yaml").count("INFO") == len(objects)


def test_references_between_resources_hold():
    standing, job = kustomized("cluster"), kustomized("job")
    assert sorted(job) == ["DaskJob", "NetworkPolicy"]
    assert standing["DaskAutoscaler"]["spec"]["cluster"] == standing["DaskCluster"]["metadata"]["name"]
    for owner in (standing["DaskCluster"], job["DaskJob"]):
        cluster = owner["spec"].get("cluster", owner)["spec"]
        selector = {"dask.org/cluster-name": owner["metadata"]["name"], "dask.org/component": "scheduler"}
        assert cluster["scheduler"]["service"]["selector"] == selector
    assert job["DaskJob"]["spec"]["job"]["spec"]["restartPolicy"] == "Never"


def test_every_pod_is_confined_and_takes_secrets_by_reference():
    for pod in pods():
        assert pod["securityContext"]["runAsNonRoot"]
        for container in (*pod.get("initContainers", ()), *pod["containers"]):
            assert container["image"] == IMAGE
            assert container["securityContext"]["readOnlyRootFilesystem"]
            assert {mount["name"] for mount in container["volumeMounts"]} == {v["name"] for v in pod["volumes"]}
            assert not [entry for entry in container["env"] if entry["name"].startswith("AWS_")]
            # Dask must notice a worker that grows before the kernel ends its pod.
            for limit in re.findall(r"--memory-limit=(\S+)", " ".join(container["args"])):
                assert parse_bytes(limit) < parse_bytes(container["resources"]["limits"]["memory"])
