"""From a call to a job: check all input, take the folder, and run the recipe here or leave it to the cluster."""

from __future__ import annotations

import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE, RPC, STACK
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.advice import advice_on
from coreg_dask.job.closing import close_job
from coreg_dask.job.fingerprints import check_unchanged, named_files, of_option, of_scene, resolved
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.inputs import Input, opened, with_choices
from coreg_dask.job.job import Files, Job, JobRequest, rpc_files
from coreg_dask.job.migration import migrate
from coreg_dask.job.outlook import expected_steps
from coreg_dask.job.publishing import REPORTS, complete_publishing
from coreg_dask.job.session import check_named_files, output_location, session
from coreg_dask.job.status import StatusFile, announcing_warnings, read_status
from coreg_dask.job.step import storing_for
from coreg_dask.parallel.connection import connected, is_own_gateway_cluster
from coreg_dask.parallel.decoding import holds_callers_array
from coreg_dask.parallel.schedulers import Cluster, client_of_worker
from coreg_dask.settings import Progress, Settings

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2  # while the cluster takes the job over; each look is one request to the store


def _take_folder(order: JobRequest) -> OutputFolder:
    """Open the output folder, and refuse to overwrite inputs or foreign files. The caller holds the lock."""
    complete_publishing(order.out)
    folder = OutputFolder(order.out)
    names = [*REPORTS, *order.files.of_the_block]
    if order.settings.format in ("zarr", "both"):
        names.append(STACK)
    for scene in opened(order.inputs):
        names += [f"{scene.name}/{file}" for file in order.files.of_a_scene]
        if RPC in order.files.of_a_scene:
            names += [f"{scene.name}/{file}" for file in rpc_files(scene)]
    folder.check_free(names, [*(given.scene.path for given in order.inputs), *named_files(order.settings)])
    return folder


def _run_job(
    order: JobRequest, client: Client | None, progress: Progress | bool | None, *, is_checked: bool = False
) -> None:
    """Run the job from this process: its recipe, and then the publishing."""
    with session(order.out, locations.join(order.out, PRIVATE), order.settings, client, order.id) as own:
        job = Job(order, _take_folder(order))
        own.show(progress, expected_steps(job))
        if not is_checked:
            own.check_workers([given.scene.path for given in order.inputs])
        for given in order.inputs:
            job.add(own.stored_for_workers(given.scene), given.fingerprint, given.damage)
        with StatusFile(job, own), announcing_warnings(job, own.monitor), storing_for(job):
            migrate(job)
            order.recipe(job)
            check_unchanged([scene.scene for scene in job.sound])
            close_job(job, own)


def _run_job_on_worker(order: JobRequest, address: str) -> None:
    with client_of_worker(address) as client:
        _run_job(order, client, None, is_checked=True)


def _hand_over(order: JobRequest, client: Client) -> None:
    """Leave the job to the cluster. Whatever can be refused is refused here, where the user still looks."""
    from distributed import fire_and_forget

    with session(order.out, locations.join(order.out, PRIVATE), order.settings, client) as own:
        _take_folder(order)
        own.check_workers([given.scene.path for given in order.inputs])
    cluster = Cluster(client)
    future = cluster.submit("job", partial(_run_job_on_worker, order, client.scheduler.address), priority=2)
    fire_and_forget(future)
    logger.info("waiting for a worker to take the job")
    while True:
        has_ended = future.done()
        if (read_status(order.out) or {}).get("job") == order.id:
            return
        if has_ended:
            with cluster.explaining_faults("job"):
                future.result()  # raises what kept it from starting
        time.sleep(_POLL_SECONDS)


def _check_detachable(order: JobRequest, client: Client | None) -> Client:
    if client is None or is_own_gateway_cluster(order.settings):
        raise InputError(
            "--detach needs a cluster that outlives this command; name one with --scheduler ADDRESS or gateway:NAME."
        )
    for scene in opened(order.inputs):
        if holds_callers_array(scene):
            raise InputError(f"{scene.path}: lives in this process, so the job cannot be detached; save it to a file.")
    return client


def _fingerprinted(given: Input) -> Input:
    mark = of_scene(given.scene)
    return replace(given, fingerprint=fingerprint(mark, given.choices) if given.choices else mark)


def launch(
    command: str,
    recipe: Callable[[Job], None],
    inputs: Sequence[Input],
    out: locations.Location,
    files: Files,
    settings: Settings,
    options: Mapping[str, Any],
    warnings: Sequence[str] = (),
) -> str:
    """Check the input, and run the `recipe` in the folder `out`, whose path is returned."""
    path = output_location(out)
    absolute = resolved(settings)
    if store.filesystem(path).isfile(path):
        raise InputError(f"{path}: is a file, and {command} writes a folder; choose another --out.")
    check_named_files(absolute)
    known = tuple(given if given.damage else _fingerprinted(given) for given in with_choices(inputs, settings))
    marks = {name: of_option(absolute, name) for name in Settings.model_fields}
    notes = (*advice_on(command, settings, opened(known)), *warnings)
    order = JobRequest(uuid.uuid4().hex, command, recipe, known, path, absolute, settings, marks, files, notes)
    with connected(settings, options.get("client")) as client:
        if settings.detach:
            _hand_over(order, _check_detachable(order, client))
        else:
            _run_job(order, client, options.get("progress"))
    return path
