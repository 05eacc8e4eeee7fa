"""Compose's JupyterHub on loopback, used as a browser would."""

import json
import uuid
from contextlib import closing, contextmanager
from dataclasses import dataclass

import requests
import websocket
from deployment.manifests import compose_command
from deployment.processes import PATIENCE, Server, answers, free_port

PASSWORD = uuid.uuid4().hex


def hub_command():
    command = compose_command("jupyterhub").moved({"0.0.0.0:8000": f"127.0.0.1:{free_port()}"})
    command.arguments += [
        f"--JupyterHub.hub_port={free_port()}",
        f"--ConfigurableHTTPProxy.api_url=http://127.0.0.1:{free_port()}",
    ]
    command.env |= {"COREG_HUB_PASSWORD": PASSWORD, "COREG_GATEWAY_ADDRESS": f"127.0.0.1:{free_port()}"}
    return command


@contextmanager
def running(command, log):
    with Server(command.arguments, log, command.env) as server:
        url = command.env["COREG_HUB_URL"]
        server.wait_for(lambda: answers(f"{url}/services/dask-gateway/api/health"), "the Hub and Gateway")
        yield Hub(url, f"http://{command.env['COREG_GATEWAY_ADDRESS']}/services/dask-gateway", server)


def _xsrf(browser):
    return {"X-XSRFToken": browser.cookies.get("_xsrf", path="/hub/")}


@dataclass
class Hub:
    url: str
    gateway: str
    server: Server

    def _send_form(self, browser, page, **fields):
        browser.get(f"{self.url}/hub/{page}")
        fields["_xsrf"] = browser.cookies["_xsrf"]
        answer = browser.post(f"{self.url}/hub/{page}", data=fields, allow_redirects=False)
        assert answer.status_code < 500
        return answer.text

    def sign_up(self, name, password):
        """Returns the page that answers."""
        fields = {"username": name, "signup_password": password, "signup_password_confirmation": password}
        return self._send_form(requests.Session(), "signup", **fields)

    def login(self, name, password):
        self._send_form(browser := requests.Session(), "login", username=name, password=password)
        return browser if "jupyterhub-hub-login" in browser.cookies else None

    def admit(self, name):
        self.login("admin", PASSWORD).get(f"{self.url}/hub/authorize/{name}")

    def as_admin(self, method, path, **options):
        (browser := self.login("admin", PASSWORD)).get(f"{self.url}/hub/home")
        return browser.request(method, f"{self.url}/hub/api/{path}", headers=_xsrf(browser), **options)

    def execute(self, name, password, code):
        """Start the user's server, and return what the code prints in a new kernel."""
        (browser := self.login(name, password)).get(f"{self.url}/hub/spawn")
        token = browser.post(f"{self.url}/hub/api/users/{name}/tokens", headers=_xsrf(browser)).json()["token"]
        signed, api = {"Authorization": f"token {token}"}, f"{self.url}/user/{name}/api"
        self.server.wait_for(
            lambda: requests.get(f"{api}/status", headers=signed, allow_redirects=False).status_code == 200, "a server"
        )
        kernel = requests.post(f"{api}/kernels", headers=signed).json()["id"]
        address = f"{api.replace('http', 'ws', 1)}/kernels/{kernel}/channels"
        with closing(websocket.create_connection(address, header=signed, timeout=PATIENCE)) as channel:
            return _printed_by(channel, name, code)


def _printed_by(channel, name, code):
    header = {"msg_id": "job", "msg_type": "execute_request", "session": "test", "username": name, "version": "5.3"}
    content, printed = {"code": code, "silent": False}, ""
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
