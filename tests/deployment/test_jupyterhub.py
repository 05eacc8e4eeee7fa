"""The shipped JupyterHub and Gateway files. Only the Unix accounts are stood in for, by the tests' own."""

import json
import uuid
from contextlib import closing
from dataclasses import dataclass

import pytest
import requests
import websocket
from deployment.manifests import compose_command
from deployment.outputs import SECRET, assert_same_output
from deployment.processes import PATIENCE, ROOT, Server, answers, free_port, run

import coreg_dask

SHIPPED = ROOT / "deploy/jupyterhub"
PASSWORD = uuid.uuid4().hex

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
c.JupyterHub.hub_port = {hub_port}
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:{proxy_port}"
c.JupyterHub.services[0]["command"][-1] = {gateway!r}
"""


@dataclass
class Hub:
    url: str
    gateway: str
    server: Server

    def form(self, page, **fields):
        """A browser's session after it has sent the page's form."""
        browser = requests.Session()
        browser.get(f"{self.url}/hub/{page}")
        fields["_xsrf"] = browser.cookies["_xsrf"]
        assert browser.post(f"{self.url}/hub/{page}", data=fields, allow_redirects=False).status_code < 500
        return browser

    def login(self, name, password):
        browser = self.form("login", username=name, password=password)
        return browser if "jupyterhub-hub-login" in browser.cookies else None


def hub_command(folder):
    (home := folder / "home").mkdir()
    values = {"home": str(home), "gateway": str(folder / "dask_gateway_config.py")}
    values |= {"hub_port": free_port(), "proxy_port": free_port()}
    for name, changes in (("jupyterhub_config.py", HUB_CHANGES), ("dask_gateway_config.py", GATEWAY_CHANGES)):
        (folder / name).write_text((SAME_ACCOUNT + changes).format(shipped=str(SHIPPED / name), **values))
    command = compose_command("jupyterhub").moved(
        {"/etc/jupyterhub": folder, "0.0.0.0:8000": f"127.0.0.1:{free_port()}"}
    )
    command.env |= {"COREG_HUB_PASSWORD": PASSWORD, "COREG_GATEWAY_ADDRESS": f"127.0.0.1:{free_port()}"}
    return command


@pytest.fixture(scope="module")
def hub(endpoint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    command = hub_command(folder)
    with Server(command.arguments, folder / "hub.log", command.env) as server:
        url = command.env["COREG_HUB_URL"]
        server.wait_for(lambda: answers(f"{url}/services/dask-gateway/api/health"), "the Hub and Gateway")
        yield Hub(url, f"http://{command.env['COREG_GATEWAY_ADDRESS']}/services/dask-gateway", server)


def execute(hub, browser, name, code):
    """Start the user's server as a browser would, and return what the code prints in a new kernel."""
    browser.get(f"{hub.url}/hub/spawn")
    xsrf = {"X-XSRFToken": browser.cookies.get("_xsrf", path="/hub/")}
    token = browser.post(f"{hub.url}/hub/api/users/{name}/tokens", headers=xsrf).json()["token"]
    signed, api = {"Authorization": f"token {token}"}, f"{hub.url}/user/{name}/api"
    hub.server.wait_for(
        lambda: requests.get(f"{api}/status", headers=signed, allow_redirects=False).status_code == 200, "a server"
    )
    kernel = requests.post(f"{api}/kernels", headers=signed).json()["id"]
    address, printed = f"{api.replace('http', 'ws', 1)}/kernels/{kernel}/channels", ""
    with closing(websocket.create_connection(address, header=signed, timeout=PATIENCE)) as channel:
        header = {"msg_id": "job", "msg_type": "execute_request", "session": "test", "username": name, "version": "5.3"}
        content = {"code": code, "silent": False}
        channel.send(
            json.dumps({"channel": "shell", "header": header, "parent_header": {}, "metadata": {}, "content": content})
        )
        while True:
            message = json.loads(channel.recv())
            content = message["content"]
            assert message["msg_type"] != "error", "\n".join(content["traceback"])
            printed += content["text"] if content.get("name") == "stdout" else ""
            if message["parent_header"].get("msg_id") == "job" and content.get("execution_state") == "idle":
                return printed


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
    hub.form("signup", username="ada", signup_password=password, signup_password_confirmation=password)
    assert not hub.login("ada", password)
    hub.login("admin", PASSWORD).get(f"{hub.url}/hub/authorize/ada")

    seen = json.loads(execute(hub, hub.login("ada", password), "ada", KERNEL.format(pair=pair, out=prefix)))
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
    hub.form("signup", username=name, signup_password=password, signup_password_confirmation=password)
    assert not hub.login(name, password)
    assert "authorize/root" not in hub.login("admin", PASSWORD).get(f"{hub.url}/hub/authorize").text


def test_gateway_wants_a_token(hub):
    assert requests.get(f"{hub.gateway}/api/v1/clusters/").status_code == 401


def test_the_hub_does_not_start_without_a_password(tmp_path):
    command = hub_command(tmp_path)
    done = run(*command.arguments, env=command.env | {"COREG_HUB_PASSWORD": None}, cwd=tmp_path)
    assert done.returncode != 0
    assert "Set COREG_HUB_PASSWORD" in done.stderr
