"""These tests run as root, on the image that `make image-on-stand-ins` builds."""

import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from deployment.manifests import Command, compose_services
from deployment.processes import output_of

STORE = Path(sys.prefix, "deployment/images")
DRIVER = (STORE / "driver").read_text().strip()
BUILDAH = ["buildah", "--root", STORE / DRIVER, "--runroot", STORE / "run", "--storage-driver", DRIVER]


@contextmanager
def _container(service, command, volumes):
    """The command in a new container, with the user and the capabilities of Compose's service."""
    described = compose_services()[service]
    options = ["--isolation=chroot", *(f"--cap-add=CAP_{c}" for c in described.get("cap_add", ()))]
    if "user" in described:
        options += ["--user", described["user"], "--workingdir", described["working_dir"]]
    options += [f"--volume={outside}:{inside}" for inside, outside in volumes.items()]
    options += [f"--env={name}={value}" for name, value in command.env.items()]
    name = output_of(*BUILDAH, "from", "--pull-never", "--cap-drop=all", "coreg-dask", timeout=600).strip()
    try:
        yield Command([*BUILDAH, "run", *options, name, "--", *command.arguments], command.env)
    finally:
        output_of(*BUILDAH, "rm", name, timeout=600)


@pytest.fixture
def container():
    return _container
