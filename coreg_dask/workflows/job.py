"""One run of a registering command: its dates, the keys of their results, and the graph that makes those."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from coreg_dask.errors import CoregError, DamagedError
from coreg_dask.execution.fingerprints import fingerprint
from coreg_dask.execution.graph import Graph
from coreg_dask.execution.nodes import Node
from coreg_dask.execution.plans import Work
from coreg_dask.execution.results import Key
from coreg_dask.geometry.grid import Grid
from coreg_dask.georegistration.camera import Camera
from coreg_dask.imaging.raster import Raster
from coreg_dask.products.drafts import Product
from coreg_dask.products.folder import OutputFolder
from coreg_dask.products.format_1 import CONVERSIONS
from coreg_dask.products.record import origin_of
from coreg_dask.products.stack import Stack
from coreg_dask.sensors.anchors import Anchors
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings

_FORMAT_1_REVISION = 0
_BY_NAME = (
    "This folder was written by an earlier release. Its dates were recognised by name, path and options, and kept; "
    "if an input has changed since, use --redo."
)
_REVISED = "An earlier version computed the delivered dates, and they were kept; --redo computes them with this one."


@dataclass(frozen=True)
class Input:
    """A scene and its fingerprint. One that could not be opened has only a name, a path and its `damage`."""

    scene: Scene
    fingerprint: str = ""
    damage: DamagedError | None = None
    choices: tuple[Any, ...] = ()  # what options say of this one image


@dataclass(frozen=True)
class Order:
    """A job whose input has been checked. It is all that a cluster needs to run it without the client."""

    id: str
    command: str
    recipe: Callable[[Job], None]
    inputs: tuple[Input, ...]
    out: str
    settings: Settings  # with absolute paths
    as_given: Settings
    options: dict[str, str | None]  # the fingerprint of each, with the files that it names
    files: tuple[str, ...]  # that the command can write into a date's folder
    warnings: tuple[str, ...] = ()


@dataclass(eq=False)
class Date:
    """`readable` is the scene with any slow format decoded, or the node that gives it."""

    scene: Scene
    fingerprint: str
    readable: Scene | Node
    failure: CoregError | None = None
    warnings: list[str] = field(default_factory=list)
    by_world_file: bool = False  # it was placed by a geotransform without a CRS
    site: Node | None = None
    reported: dict[str, Node] = field(default_factory=dict)  # its camera and adjustments, by their names in the report
    drawings: dict[str, Node] = field(default_factory=dict)  # likewise
    products: list[Product] = field(default_factory=list)  # those that are whole
    writers: list[Node] = field(default_factory=list)  # of the others

    @property
    def name(self) -> str:
        return self.scene.name

    @property
    def reason(self) -> str | None:
        """Why it failed, as a clause."""
        return str(self.failure).rstrip(".") if self.failure else None


@dataclass(frozen=True)
class Basis:
    """All that a result is made from."""

    dates: Sequence[Date] = ()
    options: Sequence[str] = ()
    results: Sequence[Node] = ()
    values: Sequence[Any] = ()

    def __add__(self, other: Basis) -> Basis:
        return Basis(*([*getattr(self, part.name), *getattr(other, part.name)] for part in fields(self)))


@dataclass
class Job:
    order: Order
    folder: OutputFolder
    graph: Graph
    dates: list[Date]
    started: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)
    reference: Date | None = None
    grid: Grid | None = None
    anchors: Anchors | None = None  # of a reference on whose own pixels the dates are delivered
    stack: Stack | None = None
    orthoimage: Raster | Node | None = None  # that is the control, or the node that decodes it
    keys: dict[str, Key] = field(default_factory=dict)
    _from_format_1: set[Key] = field(default_factory=set)

    @property
    def settings(self) -> Settings:
        return self.order.settings

    @property
    def sound(self) -> list[Date]:
        return [date for date in self.dates if date.failure is None]

    @property
    def generation(self) -> int:
        return self.folder.record.generation + 1 if self.settings.redo else self.folder.record.generation

    def origin(self, date: Date) -> str:
        return origin_of(self.order.command, self.reference.scene.path if self.reference else None, date.scene.path)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def is_in_format_1(self, basis: Basis) -> bool:
        """Whether the folder is of format 1, and holds what would be made from this."""
        old, scenes = self.folder.format_1, [date.scene for date in basis.dates]
        if any(given.choices and given.scene.name == scene.name for given in self.order.inputs for scene in scenes):
            return False
        if old is None or self.settings.redo or not all(node.key in self._from_format_1 for node in basis.results):
            return False
        reference = self.reference.name if self.reference else None
        return old.recognises(self.order.command, reference, scenes, self.settings, basis.options)

    def key(self, label: str, revision: int, basis: Basis, former: str | None = None) -> Key:
        """What was delivered keeps its fingerprint, whatever the revision is now, for as long as its inputs do.

        `former` is the fingerprint under which a folder of format 1 has it.
        """
        inputs = fingerprint(
            label,
            sorted({date.fingerprint for date in basis.dates}),
            sorted({mark for name in basis.options if (mark := self.order.options[name])}),
            sorted({node.key.fingerprint for node in basis.results if node.key}),
            basis.values,
        )
        key, delivered = (
            Key(label, inputs, fingerprint(inputs, revision, self.generation)),
            self.folder.record.keys.get(label),
        )
        if former:
            key = Key(label, inputs, former)
        elif delivered and delivered.inputs == inputs and not self.settings.redo:
            if delivered.fingerprint.partition("-")[0] != key.fingerprint:
                self.warn(_REVISED)
            key = delivered
        self.keys[label] = key
        return key

    def share_of(self, label: str, solution: Node) -> Key:
        """The key of a label anew, for a result that comes of a `solution` for several dates.

        The other dates are not among its inputs, so that it stays delivered when they change.
        """
        assert solution.key
        own = self.keys[label]
        self.keys[label] = replace(own, fingerprint=f"{own.fingerprint.partition('-')[0]}-{solution.key.fingerprint}")
        return self.keys[label]

    def was_delivered(self, key: Key) -> bool:
        return key in self._from_format_1 or (not self.settings.redo and self.folder.record.keys.get(key.label) == key)

    def rests_on_format_1(self, label: str, basis: Basis) -> bool:
        """Whether what is made from this was delivered in format 1. If so, a key keeps that known to later jobs."""
        if self.was_delivered(self.key(label, _FORMAT_1_REVISION, basis)) or self.is_in_format_1(basis):
            return True
        del self.keys[label]
        return False

    def is_stored(self, key: Key) -> bool:
        return self.folder.results.receipt(key.fingerprint) is not None

    def _carry_over(self, key: Key, kind: type, date: Date | None) -> bool:
        """Store what a folder of format 1 has of a result. False if it should have it, and has not."""
        old, results = self.folder.format_1, self.folder.results
        if old is None or kind not in CONVERSIONS or results.receipt(key.fingerprint):
            return True
        if kind is Camera and date and (refusal := old.refusal_of_camera(date.name)):
            return bool(results.refuse(key.fingerprint, refusal))
        value = old.load(kind, key.label)
        return value is not None and bool(results.put(key.fingerprint, value))

    def result_key(self, label: str, kind: type, revision: int, basis: Basis, date: Date | None = None) -> Key:
        if self.is_in_format_1(basis) and self._carry_over(
            key := self.key(label, _FORMAT_1_REVISION, basis), kind, date
        ):
            self._from_format_1.add(key)
            self.warn(_BY_NAME)
            return key
        return self.key(label, revision, basis)

    def result(
        self, name: str, date: Date, kind: Any, basis: Basis, function: Callable[..., Work[Any]], *arguments: Any
    ) -> Node:
        """The node of one of a date's stored results."""
        key = self.result_key(f"{name}/{date.name}", kind, kind.REVISION, basis, date)
        return Node(name, function, arguments, date.name, key, kind)
