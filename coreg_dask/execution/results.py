"""Stored results. Each has a folder named by its fingerprint, and is written by the task that made it."""

from __future__ import annotations

import io
import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar
from zipfile import BadZipFile

from coreg_dask.errors import InputError
from coreg_dask.execution import serialising
from coreg_dask.io.storage import locations, store

Value = TypeVar("Value")
_VALUE, _RECEIPT = "value.npz", "receipt.json"


@dataclass(frozen=True)
class Key:
    """`inputs` stands for all that a result is made from; `fingerprint` for that and the revision of its code."""

    label: str
    inputs: str
    fingerprint: str


@dataclass(frozen=True)
class Receipt:
    """All that the client holds of a result. It is written last, and lists the result's files with their sizes."""

    files: dict[str, int] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None  # that there is no trustworthy answer is a result too


@dataclass(frozen=True)
class Results:
    path: str

    def folder_of(self, fingerprint: str) -> str:
        return locations.join(self.path, fingerprint)

    def receipt(self, fingerprint: str) -> Receipt | None:
        """None unless the result is there and whole."""
        sizes = store.sizes(self.folder_of(fingerprint))
        if _RECEIPT not in sizes:
            return None
        try:
            receipt = Receipt(**json.loads(store.read_bytes(locations.join(self.folder_of(fingerprint), _RECEIPT))))
        except (ValueError, TypeError):
            return None
        return receipt if receipt.files.items() <= sizes.items() else None

    def _acknowledge(self, fingerprint: str, receipt: Receipt) -> Receipt:
        store.write_bytes(locations.join(self.folder_of(fingerprint), _RECEIPT), json.dumps(asdict(receipt)).encode())
        return receipt

    def put(self, fingerprint: str, value: Any) -> Receipt:
        """Files that are already in the result's folder count as part of it."""
        store.write_bytes(locations.join(self.folder_of(fingerprint), _VALUE), serialising.to_bytes(value))
        files = {name: size for name, size in store.sizes(self.folder_of(fingerprint)).items() if name != _RECEIPT}
        summary = getattr(value, "figures", {}), list(getattr(value, "warnings", ()))
        return self._acknowledge(fingerprint, Receipt(files, *summary))

    def refuse(self, fingerprint: str, reason: str) -> Receipt:
        return self._acknowledge(fingerprint, Receipt(refusal=reason))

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
