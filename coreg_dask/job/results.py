"""Stored results. Each has a folder named by its fingerprint, and is written by the task that made it."""

from __future__ import annotations

import io
import json
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache, partial
from typing import Any, Generic, Protocol, TypeVar
from zipfile import BadZipFile

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, serialising, store
from coreg_dask.io.storage.serialising import fingerprint, stored_names
from coreg_dask.parallel.scheduling import submit

logger = logging.getLogger(__name__)

Value = TypeVar("Value")
Answer = TypeVar("Answer")
_VALUE = "value.npz"
_RECEIPT = "receipt.json"
_BY_NAME = (
    "This folder was written by an earlier release. Its scenes were recognised by name, path and options, and kept; "
    "if an input has changed since, use --redo."
)
_REVISED = "An earlier version computed the delivered scenes, and they were kept; --redo computes them with this one."


@dataclass(frozen=True)
class Key:
    """A result's identity. `inputs` hashes all that it is made from; `fingerprint` adds the revision of its code."""

    label: str
    inputs: str
    fingerprint: str


@dataclass(frozen=True)
class Receipt:
    """All that the client holds of a result. It is written last, and lists the result's files with their sizes."""

    files: dict[str, int] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # that there is no trustworthy answer is a result too


@dataclass(frozen=True)
class Results:
    """The folder of all stored results."""

    path: str

    def folder_of(self, fingerprint: str) -> str:
        return locations.join(self.path, fingerprint)

    def receipt(self, fingerprint: str) -> Receipt | None:
        """Return a result's receipt, or None unless the result is there and whole."""
        sizes = store.sizes(self.folder_of(fingerprint))
        if _RECEIPT not in sizes:
            return None
        try:
            stored = json.loads(store.read_bytes(locations.join(self.folder_of(fingerprint), _RECEIPT)))
            receipt = Receipt(*(stored[key] for key in stored_names(Receipt).values()))
        except (ValueError, TypeError, KeyError):
            return None
        return receipt if receipt.files.items() <= sizes.items() else None

    def _write_receipt(self, fingerprint: str, receipt: Receipt) -> Receipt:
        text = json.dumps({key: getattr(receipt, name) for name, key in stored_names(Receipt).items()})
        store.write_bytes(locations.join(self.folder_of(fingerprint), _RECEIPT), text.encode())
        return receipt

    def put(self, fingerprint: str, value: Any) -> Receipt:
        """Store a value and its receipt. Files that are already in the result's folder count as part of it."""
        store.write_bytes(locations.join(self.folder_of(fingerprint), _VALUE), serialising.to_bytes(value))
        files = {name: size for name, size in store.sizes(self.folder_of(fingerprint)).items() if name != _RECEIPT}
        receipt = Receipt(files, getattr(value, "metrics", {}), list(getattr(value, "warnings", ())))
        return self._write_receipt(fingerprint, receipt)

    def refuse(self, fingerprint: str, reason: str) -> Receipt:
        """Store that there is no trustworthy answer, so that a resumed job does not search again."""
        return self._write_receipt(fingerprint, Receipt(refusal=reason))

    def load(self, kind: type[Value], fingerprint: str) -> Value:
        path = locations.join(self.folder_of(fingerprint), _VALUE)
        try:
            # One request from a bucket, and from a disk no copy beside the arrays.
            with io.BytesIO(store.read_bytes(path)) if locations.is_url(path) else open(path, "rb") as file:
                return serialising.from_file(kind, file)
        except (OSError, KeyError, ValueError, TypeError, BadZipFile, EOFError) as error:
            raise InputError(f"{path}: is missing or damaged; run the job again with --redo.") from error

    def keep_only(self, fingerprints: Collection[str]) -> None:
        for name in store.names_in(self.path):
            if name not in fingerprints:
                store.remove(self.folder_of(name))


@lru_cache(maxsize=1)
def _last_loaded(results: Results, kind: Any, fingerprint: str) -> Any:
    return results.load(kind, fingerprint)


@dataclass(frozen=True, eq=False)
class Stored(Generic[Value]):
    """A step's result. It is small, since the value stays in the store until a task loads it."""

    results: Results
    kind: type[Value]
    key: Key
    receipt: Receipt
    is_outdated: bool = False  # an earlier version delivered it, and it stays until --redo

    @property
    def name(self) -> str:
        """Its label without the scene's name, as the report shows it."""
        return self.key.label.rpartition("/")[0]

    @property
    def fingerprint(self) -> str:
        return self.key.fingerprint

    @property
    def folder(self) -> str:
        """Where the files lie that its step wrote beside the value."""
        return self.results.folder_of(self.fingerprint)

    def load(self) -> Value:
        return self.results.load(self.kind, self.fingerprint)

    def load_shared(self) -> Value:
        """Load a result of the whole block, of which each scene's step takes its part. A process reads it once."""
        kind: Any = self.kind
        return _last_loaded(self.results, kind, self.fingerprint)

    def _apply(self, function: Callable[[Value], Answer]) -> Answer:
        return function(self.load())

    def ask(self, function: Callable[[Value], Answer]) -> Answer:
        """Return a small fact about a large value, which is loaded on a worker and not in the client."""
        return submit("look up", None, partial(self._apply, function))


class Fingerprinted(Protocol):
    @property
    def fingerprint(self) -> str: ...


@dataclass(frozen=True)
class Basis:
    """All that a result is made from: scenes, the names of options, earlier results, and any other values."""

    scenes: Sequence[Fingerprinted] = ()
    options: Sequence[str] = ()
    results: Sequence[Fingerprinted] = ()
    values: Sequence[Any] = ()

    def __add__(self, other: Basis) -> Basis:
        return Basis(*([*getattr(self, part.name), *getattr(other, part.name)] for part in fields(self)))


def unchecked_inputs(reference: str | None) -> str:
    """Return the `inputs` of a key that a migration has matched to the job. It holds only with that reference."""
    return f"unchecked, with {reference}"


@dataclass
class Ledger:
    """Gives each result of a job its key, and knows which of them the folder has delivered already.

    `options` has the fingerprint of each option that is not at its default. Every new fingerprint hashes `generation`.
    """

    results: Results
    options: Mapping[str, str | None] = field(default_factory=dict)
    delivered: dict[str, Key] = field(default_factory=dict)  # by label
    generation: int = 0
    warn: Callable[[str], None] = lambda _: None
    keys: dict[str, Key] = field(default_factory=dict)  # of this job, by label
    reused: list[str] = field(default_factory=list)  # the labels of results that an earlier job stored
    receipts: dict[str, Receipt] = field(default_factory=dict)  # by fingerprint
    outdated: set[str] = field(default_factory=set)  # the fingerprints that an earlier version delivered

    def key(self, label: str, revision: int, basis: Basis, reference: str | None = None) -> Key:
        """Return a result's key. A delivered one keeps its fingerprint, at any revision, while its inputs do."""
        inputs = fingerprint(
            label,
            sorted({scene.fingerprint for scene in basis.scenes}),
            sorted({mark for name in basis.options if (mark := self.options.get(name))}),
            sorted({result.fingerprint for result in basis.results}),
            basis.values,
        )
        key = Key(label, inputs, fingerprint(inputs, revision, self.generation))
        delivered = self.delivered.get(label)
        if delivered and delivered.inputs in (inputs, unchecked_inputs(reference)):
            if delivered.fingerprint.partition("-")[0] != key.fingerprint:
                self.outdated.add(delivered.fingerprint)
                self.warn(_REVISED if delivered.inputs == inputs else _BY_NAME)
            key = Key(label, inputs, delivered.fingerprint)
        self.keys[label] = key
        return key

    def share_of(self, key: Key, solution: Fingerprinted) -> Key:
        """Return the key of a scene's share of a `solution` for several scenes.

        The other scenes are not among its inputs, so that it stays delivered when they change.
        """
        self.keys[key.label] = replace(key, fingerprint=f"{key.fingerprint.partition('-')[0]}-{solution.fingerprint}")
        return self.keys[key.label]

    def was_delivered(self, key: Key) -> bool:
        return key.label in self.delivered and self.delivered[key.label].fingerprint == key.fingerprint

    def receipt(self, key: Key) -> Receipt | None:
        """Return a result's receipt, or None unless the result is stored."""
        if key.fingerprint not in self.receipts and (receipt := self.results.receipt(key.fingerprint)):
            logger.debug("%s is stored already", key.label)
            self.receipts[key.fingerprint] = receipt
            self.reused.append(key.label)
        return self.receipts.get(key.fingerprint)
