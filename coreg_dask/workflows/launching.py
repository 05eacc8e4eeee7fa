"""From a call to a job: check all input, take the folder, and run the recipe here or leave it to the cluster."""

from __future__ import annotations

import logging
import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.execution.cluster import connected, is_own_gateway_cluster
from coreg_dask.execution.decoding import decoded_scene, holds_callers_array, needs_decoding
from coreg_dask.execution.fingerprints import check_unchanged, fingerprint, named_files, of_option, of_scene, resolved
from coreg_dask.execution.graph import Graph
from coreg_dask.execution.nodes import Node
from coreg_dask.execution.on_cluster import own_client
from coreg_dask.execution.plans import as_task, task_keys
from coreg_dask.execution.releases import OURS
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE, STACK, TERRAIN, TRUE_ORTHO_FILES
from coreg_dask.products.evidence import rpc_files
from coreg_dask.products.folder import OutputFolder
from coreg_dask.products.publishing import REPORTS, complete_publishing
from coreg_dask.sensors.opening import Image, name_of, open_scene, with_chosen_resampling, with_unique_names
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Progress, Settings
from coreg_dask.workflows.advice import advice_on
from coreg_dask.workflows.choices import with_choices
from coreg_dask.workflows.closing import close_job
from coreg_dask.workflows.job import Date, Input, Job, Order
from coreg_dask.workflows.outlook import Later
from coreg_dask.workflows.progress import StatusFile, announcing_warnings, read_status
from coreg_dask.workflows.result import Result
from coreg_dask.workflows.session import check_named_files, check_workers, output_location, session, within_reach

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2  # while the cluster takes the job over; each look is one request to the store


def open_inputs(images: Image | Sequence[Image], settings: Settings, *, whole_delivery: bool = True) -> list[Input]:
    """A damaged scene is kept as a date that has failed, unless there is no other. Any other fault is raised."""
    is_several = isinstance(images, list | tuple) or isinstance(getattr(images, "items", None), list)  # as in pystac
    listed: list[Any] = list(images) if is_several else [images]  # type: ignore[arg-type]
    if not listed:
        raise InputError("No scenes were given; name at least one.")
    if settings.rpc and len(listed) > 1:
        raise InputError("--rpc describes one scene; with several, put each RPC beside its scene as NAME_RPC.TXT.")
    inputs = []
    for image in listed:
        try:
            scene = open_scene(image, settings.rpc, whole_delivery=whole_delivery)
            inputs.append(Input(with_chosen_resampling(scene, settings.resampling)))
        except DamagedError as error:
            if not isinstance(image, str | os.PathLike):
                raise
            path = locations.resolve(image)
            inputs.append(Input(Scene(name_of(path), path, ()), damage=DamagedError(*error.args)))
    if inputs[0].damage and all(given.damage for given in inputs):
        raise inputs[0].damage
    return named_apart(inputs)


def named_apart(inputs: Sequence[Input]) -> list[Input]:
    scenes = with_unique_names([given.scene for given in inputs])
    return [replace(given, scene=scene) for given, scene in zip(inputs, scenes, strict=True)]


def opened(inputs: Sequence[Input]) -> list[Scene]:
    return [given.scene for given in inputs if not given.damage]


def _take_folder(order: Order) -> OutputFolder:
    """Under the lock."""
    complete_publishing(order.out)
    folder, names = OutputFolder(order.out), list(REPORTS)
    if order.settings.format in ("zarr", "both"):
        names.append(STACK)
    if order.command == "run":
        names.append(TERRAIN)
    if order.settings.true_ortho:
        names += TRUE_ORTHO_FILES
    for scene in opened(order.inputs):
        names += [f"{scene.name}/{file}" for file in order.files]
        if set(rpc_files(scene)) & set(order.files):
            names += [f"{scene.name}/{file}" for file in rpc_files(scene)]
    folder.check_free(names, [*(given.scene.path for given in order.inputs), *named_files(order.settings)])
    return folder


def _date(given: Input, graph: Graph) -> Date:
    scene = within_reach(graph, given.scene)
    readable: Scene | Node = scene
    if any(needs_decoding(part.image) for part in scene.all_parts):
        readable = Node("decode", decoded_scene, (scene,), scene.name, leaves_scratch=True)
    return Date(scene, given.fingerprint, readable, given.damage, list(scene.notes))


def _conduct(
    order: Order, client: Client | None, progress: Progress | bool | None, *, is_checked: bool = False
) -> None:
    private, later = locations.join(order.out, PRIVATE), Later.in_a_job(order.command, order.settings)
    with session(order.out, private, order.settings, client, progress, order.id, later) as graph:
        folder = _take_folder(order)
        if not is_checked:
            check_workers(client, graph, order.out, [given.scene.path for given in order.inputs], order.settings)
        job = Job(order, folder, graph, [_date(given, graph) for given in order.inputs], warnings=list(order.warnings))
        # A few decoded scenes are kept from fitting to applying. Keeping all would let the scratch space grow.
        graph.lasting |= {date.readable for date in job.dates[: graph.width()] if isinstance(date.readable, Node)}
        with StatusFile(job) as status, announcing_warnings(job) as announce:
            graph.watchers += [status.update, announce]
            order.recipe(job)
            check_unchanged([date.scene for date in job.sound])
            close_job(job)


def _conduct_on_worker(order: Order, scheduler: str) -> None:
    with own_client(scheduler) as client:
        _conduct(order, client, None, is_checked=True)


def _hand_over(order: Order, client: Client) -> None:
    """Whatever can be refused is refused here, where the user still looks."""
    from distributed import fire_and_forget

    with session(order.out, locations.join(order.out, PRIVATE), order.settings, client) as graph:
        _take_folder(order)
        check_workers(client, graph, order.out, [given.scene.path for given in order.inputs], order.settings)
    body = partial(_conduct_on_worker, order, client.scheduler.address)
    future = client.submit(as_task, OURS, body, key=task_keys("job", 1)[0], priority=2)
    fire_and_forget(future)
    logger.info("waiting for a worker to take the job")
    while True:
        has_ended = future.done()
        if (read_status(order.out) or {}).get("job") == order.id:
            return
        if has_ended:
            graph.runner.result(future, "job")  # raises what kept it from starting
        time.sleep(_POLL_SECONDS)


def _check_detachable(order: Order, client: Client | None) -> Client:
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
    files: Sequence[str],
    settings: Settings,
    options: Mapping[str, Any],
    warnings: Sequence[str] = (),
) -> Result:
    """`files` are those that the command can write into a date's folder, and `warnings` are of the job's input."""
    path, absolute = output_location(out), resolved(settings)
    if store.filesystem(path).isfile(path):
        raise InputError(f"{path}: is a file, and {command} writes a folder; choose another --out.")
    check_named_files(absolute)
    known = tuple(given if given.damage else _fingerprinted(given) for given in with_choices(inputs, settings))
    marks = {name: of_option(absolute, name) for name in Settings.model_fields}
    said = (*advice_on(command, settings, opened(known)), *warnings)
    order = Order(uuid.uuid4().hex, command, recipe, known, path, absolute, settings, marks, tuple(files), said)
    with connected(settings, options.get("client")) as client:
        if settings.detach:
            _hand_over(order, _check_detachable(order, client))
        else:
            _conduct(order, client, options.get("progress"))
    return Result(path)
