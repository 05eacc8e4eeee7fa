"""One run of a command that writes a folder: its checked input, its block, and what it has delivered."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from coreg_dask.geometry import Grid
from coreg_dask.io.storage.own_files import RPC
from coreg_dask.job.block import Block, BlockScene
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.inputs import Input
from coreg_dask.job.record import Delivered, origin_of
from coreg_dask.job.results import Ledger, Stored
from coreg_dask.report.page import Drawings
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Settings
from coreg_dask.writers.stack import Stack


@dataclass(frozen=True)
class JobRequest:
    """A job whose input has been checked. It is all that a cluster needs to run it without the client."""

    id: str
    command: str
    recipe: Callable[[Job], None]
    inputs: tuple[Input, ...]
    out: str
    settings: Settings  # with absolute paths
    as_given: Settings
    options: dict[str, str | None]  # the fingerprint of each, with the files that it names
    files: Files
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Files:
    """The names that a command can write: in each scene's folder, and beside those."""

    of_a_scene: tuple[str, ...]
    of_the_block: tuple[str, ...]  # with these settings
    superseded: tuple[str, ...]  # of the block, with any settings; an earlier job's must not pass for this one's


class Job(Block):
    """A block with an output folder."""

    def __init__(self, order: JobRequest, folder: OutputFolder) -> None:
        record = folder.record
        redo = order.settings.redo
        delivered = {} if redo else dict(record.keys)
        ledger = Ledger(folder.results, order.options, delivered, record.generation + redo, self.warn)
        super().__init__(order.settings, ledger)
        self.order = order
        self.folder = folder
        self.started = time.perf_counter()
        self.warnings = list(order.warnings)
        self.grid: Grid | None = None
        self.stack: Stack | None = None
        self.delivered: dict[BlockScene, list[Delivered]] = defaultdict(list)  # the block's go with the reference
        self.drawings: dict[tuple[str, str], Stored[Drawings]] = {}  # by the names of the scene and of the result

    def origin(self, scene: BlockScene) -> str:
        """Return a hash of this command, reference and scene. Only a file of the same origin replaces another."""
        return origin_of(self.order.command, self.reference.scene.path if self.reference else None, scene.scene.path)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def rpc_files(scene: Scene) -> dict[str, Part]:
    """Return the names of a scene's refined RPCs, each with the part of the scene that it describes."""
    first, *others = scene.all_parts if scene.rpc else scene.parts[:1]
    return {RPC: first} | {f"refined_{part.image.bands.names[0]}_RPC.TXT": part for part in others}
