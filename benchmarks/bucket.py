"""The main job on `dask worker` processes, from and to an S3 server: python -m benchmarks.bucket MAP SCENE...

It must be started in a network of its own, as `full_scene --parts bucket` does, since SeaweedFS opens some of its ports
on every interface.
"""

from __future__ import annotations

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import coreg_dask
from benchmarks.cluster import cluster
from coreg_dask.io.storage import store

OWN_NETWORK = ("unshare", "-Urn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
WEED = Path(sys.prefix, "deployment/bin/weed")  # of `make install-deployment`
_ADDRESS = "http://127.0.0.1:8333"
_METRICS_PORT = 9327
_ENVIRONMENT = {
    "AWS_ENDPOINT_URL": _ADDRESS,
    "AWS_ACCESS_KEY_ID": "benchmark",
    "AWS_SECRET_ACCESS_KEY": "benchmark",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    # A full job has more tasks and rounds than Dask remembers by default.
    "DASK_DISTRIBUTED__SCHEDULER__DASHBOARD__TASKS__TASK_STREAM_LENGTH": "1000000",
    "DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH": "100000",
}


@contextmanager
def _seaweed(folder: Path) -> Iterator[None]:
    options = f"-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -metricsPort={_METRICS_PORT}"
    with (
        tempfile.TemporaryDirectory(dir=folder) as data,
        subprocess.Popen(
            [WEED, "mini", f"-dir={data}", *options.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as server,
    ):
        try:
            while server.poll() is None:
                with suppress(OSError), urllib.request.urlopen(f"{_ADDRESS}/healthz"):
                    break
                time.sleep(0.2)
            yield
        finally:
            server.kill()


def _counts() -> Counter[tuple[str, str]]:
    """The server's own, by bucket and by what is counted."""
    with urllib.request.urlopen(f"http://127.0.0.1:{_METRICS_PORT}/metrics") as answer:
        text = answer.read().decode()
    counts: Counter[tuple[str, str]] = Counter()
    for what, bucket, value in re.findall(r'^SeaweedFS_s3_(\w+)_total\{bucket="(\w+)".*\} (\S+)$', text, re.MULTILINE):
        counts[bucket, what] += int(float(value))
    return counts


def _upload(sheets: Path, scenes: list[Path]) -> None:
    import s3fs

    system = s3fs.S3FileSystem()
    for bucket in ("scenes", "map", "out"):
        system.mkdir(bucket)
    system.put(f"{sheets}/", "map/sheets", recursive=True)
    for file in (file for scene in scenes for file in (scene, scene.with_name(f"{scene.stem}_rpc.txt"))):
        system.put_file(str(file), f"scenes/{file.name}")


def _print_traffic(counts: Counter[tuple[str, str]], scenes: list[Path]) -> None:
    size = sum(scene.stat().st_size for scene in scenes)
    delivered = store.size_of("s3://out/job") or 0
    print(
        f"    for each scene, of {size / len(scenes) / 1e9:.2f} GB; it delivers {delivered / len(scenes) / 1e9:.2f} GB"
    )
    for bucket in ("scenes", "map", "out"):
        read, written = (counts[bucket, f"bucket_traffic_{way}_bytes"] for way in ("sent", "received"))
        print(
            f"      {bucket}: {counts[bucket, 'request'] / len(scenes):,.0f} requests, "
            f"{read / len(scenes) / 1e9:.2f} GB read = {read / size:.2f} scenes, "
            f"{written / len(scenes) / 1e9:.2f} GB written"
        )


def main(sheets: Path, scenes: list[Path]) -> None:
    if [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]:
        raise SystemExit("This process can reach a network; start it by full_scene --parts bucket.")
    os.environ.update(_ENVIRONMENT)
    with _seaweed(sheets.parent), cluster(workers=2, threads=1) as client:
        _upload(sheets, scenes)
        urls = [f"s3://scenes/{scene.name}" for scene in scenes]
        before = _counts()
        started = time.perf_counter()
        coreg_dask.run(urls, "s3://out/job", map="s3://map/sheets", client=client)
        print(f"run, {len(scenes)} scenes from and to S3 on two workers: {time.perf_counter() - started:.0f} s")
        _print_traffic(_counts() - before, scenes)


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(map(Path, sys.argv[2:])))
