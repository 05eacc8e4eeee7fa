"""JupyterHub with a password and a Unix account for each person, and Dask Gateway as its service.

It runs as root, in the folder that keeps its database. COREG_HUB_PASSWORD is the administrator's first password.
"""

import os
import sys
from pathlib import Path
from typing import Any

import nativeauthenticator
from jupyterhub import orm
from tornado.web import HTTPError

sys.path.append(str(Path(__file__).parent))
from unix_accounts import AccountError, UnixAccounts, is_allowed_name

c = get_config()  # noqa: F821

ADMIN = os.environ.get("COREG_HUB_ADMIN", "admin").lower()
GATEWAY = os.environ.get("COREG_GATEWAY_ADDRESS", "127.0.0.1:8010")
GATEWAY_SCOPE = "access:services!service=dask-gateway"
HOMES = Path(os.environ.get("COREG_HUB_HOMES", "/home"))


class Authenticator(nativeauthenticator.NativeAuthenticator):
    """People sign up and the administrator admits them. That account is made here, so that nobody can claim it."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.accounts = UnixAccounts(Path("unix_accounts.json"), HOMES)
        self.accounts.adopt_homes({user.name: user.id for user in self.db.query(orm.User)})
        if self.accounts.is_closed(ADMIN):
            raise SystemExit(f"The account '{ADMIN}' was deleted; set COREG_HUB_ADMIN to a name that was never used.")
        if not self.user_exists(ADMIN) and not self.create_user(ADMIN, os.environ.get("COREG_HUB_PASSWORD", "")):
            raise SystemExit("Set COREG_HUB_PASSWORD to 12 characters or more, and COREG_HUB_ADMIN to a Unix name.")
        # Whoever signs up under this name is admitted at once, so it must stay taken even if it never had a home.
        self.accounts.uid_of(ADMIN)

    def validate_username(self, username: str) -> bool:
        return is_allowed_name(username)

    def user_exists(self, username: str) -> bool:
        """Signing up asks this, and then says that the name is in use."""
        return super().user_exists(username) or self.accounts.is_closed(self.normalize_username(username))

    def delete_user(self, user: Any) -> None:
        self.accounts.close(user.name)
        super().delete_user(user)


def ensure_account(spawner: Any) -> None:
    try:
        spawner.authenticator.accounts.ensure(spawner.user.name)
    except AccountError as error:
        raise HTTPError(403, str(error)) from error


os.umask(0o077)  # the database holds password hashes, and users have a shell on this machine

c.JupyterHub.bind_url = os.environ.get("COREG_HUB_URL", "http://127.0.0.1:8000")
c.JupyterHub.hub_ip = "127.0.0.1"
c.JupyterHub.template_paths = [str(Path(nativeauthenticator.__file__).with_name("templates"))]

c.JupyterHub.authenticator_class = Authenticator
c.Authenticator.admin_users = {ADMIN}
c.Authenticator.allow_all = True  # of those whom the administrator has admitted
c.NativeAuthenticator.minimum_password_length = 12
c.NativeAuthenticator.allowed_failed_logins = 5

c.Spawner.pre_spawn_hook = ensure_account
c.Spawner.default_url = "/lab"
c.Spawner.http_timeout = 120
c.Spawner.args = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]

# Neither servers nor services inherit the Hub's environment.
passed_on = {
    name: value for name, value in os.environ.items() if name.startswith(("AWS_", "COREG_DASK_", "NUMBA_CPU_"))
}
c.Spawner.environment = passed_on | {
    "DASK_GATEWAY__ADDRESS": f"http://{GATEWAY}/services/dask-gateway",
    "DASK_GATEWAY__PUBLIC_ADDRESS": "/services/dask-gateway",
    "DASK_GATEWAY__AUTH__TYPE": "jupyterhub",
}

c.JupyterHub.services = [
    {
        "name": "dask-gateway",
        "url": f"http://{GATEWAY}",
        "command": ["dask-gateway-server", "--config", str(Path(__file__).with_name("dask_gateway_config.py"))],
        "environment": passed_on | {"COREG_GATEWAY_ADDRESS": GATEWAY},
        "display": False,
    }
]
c.JupyterHub.load_roles = [
    {"name": "user", "scopes": ["self", GATEWAY_SCOPE]},
    {"name": "server", "scopes": ["users:activity!user", "access:servers!server", GATEWAY_SCOPE]},
]
