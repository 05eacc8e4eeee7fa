"""Dask Gateway, started by JupyterHub. Each cluster runs on this machine under its owner's account."""

import os
from pathlib import Path

from dask_gateway_server.backends.local import LocalBackend

c = get_config()  # noqa: F821


class Backend(LocalBackend):
    def set_file_permissions(self, paths: list[str], username: str) -> None:
        """Gateway 2026.3 lists the certificates' paths letter by letter, and would give `/` to the user."""
        folder = paths[0]
        super().set_file_permissions([*map(str, Path(folder).rglob("*")), folder], username)


c.DaskGateway.address = "127.0.0.1:0"
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"
c.DaskGateway.backend_class = Backend

c.Proxy.address = os.environ["COREG_GATEWAY_ADDRESS"]
c.Proxy.prefix = "/services/dask-gateway"

# Gateway's defaults name dask-scheduler and dask-worker, which Dask no longer installs.
c.ClusterConfig.scheduler_cmd = ["dask", "scheduler"]
c.ClusterConfig.worker_cmd = ["dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.worker_cores = 2
c.ClusterConfig.worker_memory = "4 G"
c.ClusterConfig.cluster_max_workers = 4
c.ClusterConfig.idle_timeout = 1800

# Workers do not inherit Gateway's environment.
c.ClusterConfig.environment = {
    name: value for name, value in os.environ.items() if name.startswith(("AWS_", "COREG_DASK_", "NUMBA_CPU_"))
}
