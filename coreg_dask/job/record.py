"""record.json: what the last finished job delivered, and from which results."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import own_files, store
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.drafts import Delivered
from coreg_dask.job.results import Key
from coreg_dask.version import FORMAT_VERSION

RECORD = f"{own_files.PRIVATE}/record.json"


def read_versioned(path: str) -> dict[str, Any]:
    try:
        document = json.loads(store.read_bytes(path))
        newer = document["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing or damaged; check the path, or run the job again.") from error
    if newer:
        raise InputError(f"{path}: was written by a later coreg-dask; upgrade, or choose another folder.")
    return dict(document)


def origin_of(command: str, reference_path: str | None, scene_path: str) -> str:
    return fingerprint(command, reference_path, scene_path)


@dataclass(frozen=True)
class Record:
    """A key of one date has the label `what/DATE`, and its product the name `DATE/file`."""

    reference: str | None = None
    generation: int = 0  # counts the uses of --redo, and is part of every new fingerprint
    origins: list[str] = field(default_factory=list)  # of the dates in the report
    keys: dict[str, Key] = field(default_factory=dict)  # by label
    products: dict[str, Delivered] = field(default_factory=dict)  # by name

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Record:
        keys = {key["label"]: Key(**key) for key in stored["keys"]}
        products = {product["name"]: Delivered(**product) for product in stored["products"]}
        return cls(stored["reference"], stored["generation"], stored["origins"], keys, products)

    def to_bytes(self) -> bytes:
        stored = asdict(self)
        stored |= {"keys": list(stored["keys"].values()), "products": list(stored["products"].values())}
        return json.dumps({"format_version": FORMAT_VERSION} | stored, indent=1).encode()
