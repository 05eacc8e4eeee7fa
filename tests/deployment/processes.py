"""Servers for the tests: on loopback, with their output in a log, and ended by their own process ids."""

import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
PATIENCE = 400  # seconds; only a test that is failing waits this long
PATH = os.pathsep.join([str(Path(sys.executable).parent), f"{sys.prefix}/deployment/bin", os.environ["PATH"]])

# Below the range that the kernel hands out, and apart for each pytest process.
_PORTS = count(20000 + os.getpid() % 100 * 100)


def free_port():
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def answers(url):
    with suppress(OSError), urllib.request.urlopen(url, timeout=10):
        return True
    return False


def environment(changes=None):
    """This process's own, where a value of None removes a variable."""
    merged = os.environ | {"PATH": PATH} | (changes or {})
    return {name: str(value) for name, value in merged.items() if value is not None}


def run(*arguments, env=None, timeout=PATIENCE, **options):
    return subprocess.run(
        list(map(str, arguments)), env=environment(env), capture_output=True, text=True, timeout=timeout, **options
    )


def output_of(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def error_of(done):
    """The one line with which a command refused its work."""
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    (line,) = (line for line in done.stderr.splitlines() if line.startswith("error: "))
    return line


@cache
def can_mount():
    return bool(shutil.which("unshare")) and run("unshare", "-Urm", "mount", "-t", "tmpfs", "x", "/tmp").returncode == 0


def with_own_disk(folder):
    """A prefix for a command that then sees an empty disk of its own at `folder`."""
    return ["unshare", "-Urm", "sh", "-c", 'mount -t tmpfs -o size=64m disk "$0" && exec "$@"', str(folder)]


class Server:
    def __init__(self, arguments, log, env=None, cwd=None):
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                list(map(str, arguments)),
                env=environment(env),
                cwd=cwd or log.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
            )

    def wait_for(self, condition, what):
        def reached():
            assert self.process.poll() is None, self.log.read_text()
            return condition()

        return wait_for(reached, what)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            parent = psutil.Process(self.process.pid)
            for process in [parent, *parent.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()
