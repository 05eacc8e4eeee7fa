"""What surrounds every command that writes: the checks of its input, the lock, the scheduler and the scratch space."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from coreg_dask.display import progress_display
from coreg_dask.errors import InputError
from coreg_dask.io.rasters.labelled import is_zarr, open_raster
from coreg_dask.io.rasters.mask_files import open_mask_raster
from coreg_dask.io.storage import archives, locations, store
from coreg_dask.job.fingerprints import named_files
from coreg_dask.job.lock import lock_folder, locked
from coreg_dask.job.outlook import ProgressEstimate
from coreg_dask.parallel.connection import connected
from coreg_dask.parallel.decoding import decoded_scene, holds_callers_array
from coreg_dask.parallel.monitor import Monitor
from coreg_dask.parallel.preflight import check_cluster
from coreg_dask.parallel.scheduling import computing, submit
from coreg_dask.parallel.workspace import Workspace, new_workspace
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Progress, Settings

if TYPE_CHECKING:
    from distributed import Client


def output_location(out: locations.Location) -> str:
    path = locations.resolve(out)
    if locations.is_url(path) and not path.startswith("s3://"):
        raise InputError(f"{path}: outputs go to a local path or to s3://; choose another --out.")
    return path


def _check_maps_and_masks(settings: Settings) -> None:
    # Here, because the libraries for vector files cost `ortho` a tenth of its memory.
    from coreg_dask.io.vectors.maps import find_sheets
    from coreg_dask.tiepoints.masks import is_polygons

    find_sheets(settings.map)
    for path in named_files(settings, ["mask"]):
        if is_polygons(path):
            find_sheets([path])
        else:
            open_mask_raster(path)


def check_named_files(settings: Settings) -> None:
    """Check from listings and headers that the files which options name are there and within the limits."""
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


@dataclass(frozen=True)
class Session:
    """A command's hold on its `output`. Its tasks go on only while the file `claim` exists."""

    output: str
    settings: Settings
    client: Client | None
    claim: str
    monitor: Monitor
    stack: ExitStack

    def show(self, progress: Progress | bool | None, expected: Mapping[str, int] | None = None) -> None:
        """Call the user's function of progress, or with True show a bar. `expected` counts the steps to come."""
        if progress is True:
            outlook = ProgressEstimate(self.monitor, self.stack.enter_context(progress_display()), Counter(expected))
            self.monitor.watchers.append(outlook.update)
        elif progress:
            self.monitor.callback = progress

    def check_workers(self, scenes: Sequence[str]) -> None:
        """Refuse a cluster that cannot see the `scenes`, the other inputs or the output."""
        if self.client:
            marker = new_workspace().new_path("marker")
            store.write_bytes(marker, b"")
            named = named_files(self.settings, ("map", "dem", "reference", "mask"))
            files = [archives.container_of(path) for path in (*scenes, *named)]
            check_cluster(self.client, [path for path in files if store.exists(path)], self.output, marker)

    def stored_for_workers(self, scene: Scene) -> Scene:
        """Store the caller's own arrays once for a cluster, or every task would carry them."""
        if self.client and holds_callers_array(scene):
            return submit("decode", None, partial(decoded_scene, new_workspace(), scene, True), in_client=True)
        return scene


@contextmanager
def session(output: str, private: str, settings: Settings, client: Client | None, job: str = "") -> Iterator[Session]:
    """Lock the `output`, and run steps while it is held. `private` is its hidden folder, which takes the scratch."""
    folder = locations.join(private, "scratch")
    with locked(lock_folder(private), output, job) as claim:
        store.remove(folder)  # what a killed job left
        # Tasks of a killed job may still be running, so this one keeps to a folder of its own.
        root = Workspace(locations.join(folder, uuid.uuid4().hex[:8]), settings.tile_size)
        monitor = Monitor()
        try:
            with computing(root, monitor, client, settings.workers, claim), ExitStack() as stack:
                yield Session(output, settings, client, claim, monitor, stack)
        finally:
            with suppress(OSError, InputError):  # the job's own error matters more
                store.remove(folder if store.exists(claim) else root.scratch)
                store.remove_if_empty(folder)


@contextmanager
def checked_session(
    output: str, private: str, settings: Settings, options: Mapping[str, Any], scenes: Sequence[str] = ()
) -> Iterator[Session]:
    """Open the session of a command that never leaves its client. The workers must see the `scenes`."""
    with connected(settings, options.get("client")) as client, session(output, private, settings, client) as own:
        own.show(options.get("progress"))
        own.check_workers(scenes)
        yield own
