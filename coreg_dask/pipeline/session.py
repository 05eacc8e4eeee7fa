"""What surrounds every command that writes: the lock, the cluster and the scratch space."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.graph.cluster import connected
from coreg_dask.graph.preflight import check_cluster
from coreg_dask.graph.runner import Runner, single_threaded
from coreg_dask.io import archives, store
from coreg_dask.pipeline.fingerprints import named_files
from coreg_dask.pipeline.lock import locked
from coreg_dask.settings import Settings
from coreg_dask.stages.workspace import Workspace

PRIVATE = ".coreg-dask"


def output_location(out: store.Location) -> str:
    path = store.resolve(out)
    if store.is_url(path) and not path.startswith("s3://"):
        raise InputError(f"{path}: outputs go to a local path or to s3://; choose another --out.")
    return path


@contextmanager
def session(
    output: str, private: str, settings: Settings, options: Mapping[str, Any], inputs: Sequence[str]
) -> Iterator[Workspace]:
    """`private` is the hidden folder that belongs to `output`; `inputs` are the scenes' paths."""
    for path in named_files(settings):
        if not store.exists(archives.container_of(path)):
            raise InputError(f"{path}: no such file or folder; check the path.")
    scratch = store.join(private, "scratch")
    with (
        connected(settings, options.get("client")) as client,
        locked(store.join(private, "lock"), output),
        single_threaded(),
    ):
        store.remove(scratch)  # what a killed job left
        # Tasks of a killed job may still be running, so this one keeps to a folder of its own.
        runner = Runner(client, settings.workers, settings.tile_size, options.get("progress"))
        workspace = Workspace(runner, store.join(scratch, uuid.uuid4().hex[:8]))
        try:
            if client:
                store.write_bytes(marker := workspace.new_path("marker"), b"")
                files = [
                    archives.container_of(path)
                    for path in (*inputs, *named_files(settings, ("map", "dem", "reference", "mask")))
                ]
                check_cluster(client, [path for path in files if store.exists(path)], output, marker)
            yield workspace
        finally:
            with suppress(OSError, InputError):
                store.remove(scratch)
