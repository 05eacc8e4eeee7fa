"""What surrounds every command that writes: the checks of its input, the lock, the runner and the scratch space."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from coreg_dask.display import progress_display
from coreg_dask.errors import InputError
from coreg_dask.execution.cluster import connected
from coreg_dask.execution.decoding import decoded_scene, holds_callers_array
from coreg_dask.execution.fingerprints import named_files
from coreg_dask.execution.graph import Graph
from coreg_dask.execution.lock import lock_folder, locked
from coreg_dask.execution.on_cluster import ClusterRunner
from coreg_dask.execution.on_threads import ThreadRunner, single_threaded
from coreg_dask.execution.preflight import check_cluster
from coreg_dask.execution.results import Results
from coreg_dask.execution.workspace import Workspace
from coreg_dask.io.rasters.labelled import is_zarr
from coreg_dask.io.rasters.mask_files import open_mask_raster
from coreg_dask.io.rasters.opening import open_raster
from coreg_dask.io.storage import archives, locations, store
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Progress, Settings
from coreg_dask.workflows.outlook import Later, Outlook

if TYPE_CHECKING:
    from distributed import Client


def output_location(out: locations.Location) -> str:
    path = locations.resolve(out)
    if locations.is_url(path) and not path.startswith("s3://"):
        raise InputError(f"{path}: outputs go to a local path or to s3://; choose another --out.")
    return path


def _check_maps_and_masks(settings: Settings) -> None:
    # Here, because the libraries for vector files cost `ortho` a tenth of its memory.
    from coreg_dask.coregistration.masks import is_polygons
    from coreg_dask.io.vectors.maps import find_sheets

    find_sheets(settings.map)
    for path in named_files(settings, ["mask"]):
        if is_polygons(path):
            find_sheets([path])
        else:
            open_mask_raster(path)


def check_named_files(settings: Settings) -> None:
    """That they are there and within the limits, from listings and headers."""
    for path in named_files(settings):
        if not archives.exists(path):
            raise InputError(f"{path}: no such file or folder; check the path.")
    for path in named_files(settings, ["dem"]):
        if archives.is_container(path) and not is_zarr(path):
            archives.list_files(path)
        else:
            open_raster(path)
    if settings.map or settings.mask:
        _check_maps_and_masks(settings)


@contextmanager
def session(
    output: str,
    private: str,
    settings: Settings,
    client: Client | None,
    progress: Progress | bool | None = None,
    job: str = "",
    later: Later | None = None,
) -> Iterator[Graph]:
    """`private` is the hidden folder that belongs to `output`. `later` tells the progress what is still to come."""
    scratch = locations.join(private, "scratch")
    with ExitStack() as stack:
        claim = stack.enter_context(locked(lock_folder(private), output, job))
        if client is None:
            stack.enter_context(single_threaded())
        store.remove(scratch)  # what a killed job left
        # Tasks of a killed job may still be running, so this one keeps to a folder of its own.
        workspace = Workspace(locations.join(scratch, uuid.uuid4().hex[:8]), settings.tile_size)
        runner = ClusterRunner(client, claim) if client else ThreadRunner(settings.workers, claim)
        graph = Graph(runner, workspace, Results(locations.join(private, "results")), claim)
        if progress is True:
            graph.watchers.append(Outlook(graph, stack.enter_context(progress_display()), later or Later()).update)
        elif progress:
            graph.progress = progress
        try:
            yield graph
        finally:
            graph.close()
            with suppress(OSError, InputError):  # the job's own error matters more
                store.remove(scratch if store.exists(claim) else workspace.scratch)
                store.remove_if_empty(scratch)


def check_workers(client: Client | None, graph: Graph, output: str, scenes: Sequence[str], settings: Settings) -> None:
    if client:
        store.write_bytes(marker := graph.workspace.new_path("marker"), b"")
        named = named_files(settings, ("map", "dem", "reference", "mask"))
        files = [archives.container_of(path) for path in (*scenes, *named)]
        check_cluster(client, [path for path in files if store.exists(path)], output, marker)


@contextmanager
def checked_session(
    output: str, private: str, settings: Settings, options: Mapping[str, Any], scenes: Sequence[str] = ()
) -> Iterator[Graph]:
    """For a command that never leaves its client. `scenes` are the paths that the workers must see."""
    with (
        connected(settings, options.get("client")) as client,
        session(output, private, settings, client, options.get("progress")) as graph,
    ):
        check_workers(client, graph, output, scenes, settings)
        yield graph


def within_reach(graph: Graph, scene: Scene) -> Scene:
    """The caller's own arrays are stored once for a cluster, or every task would carry them."""
    if isinstance(graph.runner, ClusterRunner) and holds_callers_array(scene):
        return graph.from_this_process("decode", partial(decoded_scene, graph.workspace, scene, True))
    return scene
