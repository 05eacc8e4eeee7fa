"""The shipped JupyterHub and Gateway files. Only the Unix accounts are stood in for, by the tests' own."""

import json
import uuid

import pytest
import requests
from deployment.hub import PASSWORD, hub_command, running
from deployment.outputs import SECRET, assert_same_output
from deployment.processes import ROOT, run

import coreg_dask

SHIPPED = ROOT / "deploy/jupyterhub"

SAME_ACCOUNT = """
import os, pwd
pwd.getpwnam = lambda name: pwd.struct_passwd((name, "x", os.getuid(), os.getgid(), "", {home!r}, "/bin/sh"))
load_subconfig({shipped!r})
# Where the machine chooses BLAS's kernel, the cluster needs the same one to give the same last digits.
blas = {{name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}}
"""
GATEWAY_CHANGES = "c.ClusterConfig.environment.update(blas)"
HUB_CHANGES = """
c.Spawner.args.append("--allow-root")
c.Spawner.environment.update(blas)
c.JupyterHub.services[0]["environment"].update(blas)
c.JupyterHub.services[0]["command"][-1] = {gateway!r}
"""


def in_one_account(folder):
    for name in ("home", "homes"):
        (folder / name).mkdir()
    values = {"home": str(folder / "home"), "gateway": str(folder / "dask_gateway_config.py")}
    for name, changes in (("jupyterhub_config.py", HUB_CHANGES), ("dask_gateway_config.py", GATEWAY_CHANGES)):
        (folder / name).write_text((SAME_ACCOUNT + changes).format(shipped=str(SHIPPED / name), **values))
    command = hub_command().moved({"/etc/jupyterhub": folder})
    command.env["COREG_HUB_HOMES"] = folder / "homes"
    return command


@pytest.fixture(scope="module")
def hub(endpoint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    with running(in_one_account(folder), folder / "hub.log") as started:
        yield started


KERNEL = """
import json, dask_gateway, coreg_dask
gateway, seen = dask_gateway.Gateway(), {{}}

def count_tasks(stage, done, total):
    if "tasks" not in seen and stage == "write":
        (running,) = gateway.list_clusters()
        with gateway.connect(running.name) as cluster, cluster.get_client(set_as_default=False) as client:
            seen["tasks"] = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        # The same cluster by its name, which a job must leave running.
        coreg_dask.coregister(*{pair}, "{out}/named", scheduler=f"gateway:{{running.name}}")

coreg_dask.coregister(*{pair}, "{out}/new", scheduler="gateway", workers=1, progress=count_tasks)
print(json.dumps(seen | {{"clusters left": len(gateway.list_clusters())}}))
"""


def test_a_users_kernel_gets_a_gateway_cluster_and_registers_a_pair(hub, pair, local_pair, prefix, tmp_path):
    password = uuid.uuid4().hex
    hub.sign_up("ada", password)
    assert not hub.login("ada", password)
    hub.admit("ada")

    seen = json.loads(hub.execute("ada", password, KERNEL.format(pair=pair, out=prefix)))
    assert seen["tasks"] > 0
    assert seen["clusters left"] == 0
    coreg_dask.coregister(*local_pair, tmp_path)
    for name in ("new", "named"):
        assert_same_output(f"{prefix}/{name}", tmp_path)
    assert [secret for secret in (SECRET, PASSWORD, password) if secret in hub.server.log.read_text()] == []


def test_a_wrong_password_is_refused(hub):
    assert not hub.login("admin", "not the password")
    assert hub.login("admin", PASSWORD)


@pytest.mark.parametrize("name", ["admin", "root"])
def test_signing_up_cannot_take_an_existing_account(hub, name):
    password = uuid.uuid4().hex
    hub.sign_up(name, password)
    assert not hub.login(name, password)
    assert "authorize/root" not in hub.login("admin", PASSWORD).get(f"{hub.url}/hub/authorize").text


def test_gateway_wants_a_token(hub):
    assert requests.get(f"{hub.gateway}/api/v1/clusters/").status_code == 401


def test_the_hub_does_not_start_without_a_password(tmp_path):
    command = in_one_account(tmp_path)
    done = run(*command.arguments, env=command.env | {"COREG_HUB_PASSWORD": None}, cwd=tmp_path)
    assert done.returncode != 0
    assert "Set COREG_HUB_PASSWORD" in done.stderr
