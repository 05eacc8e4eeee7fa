"""What a job has written: each file from its draft on, and record.json, which lists what was delivered."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, own_files, store
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.results import Key
from coreg_dask.version import FORMAT_VERSION

DRAFTS = f"{own_files.PRIVATE}/drafts"
RECORD = f"{own_files.PRIVATE}/record.json"


@dataclass(frozen=True)
class Delivered:
    """A file, or a folder of them. `name` and `location` are within the output folder."""

    name: str
    location: str  # its name, unless it waits among the drafts for what it replaces to go
    fingerprint: str
    origin: str = ""  # stands for the job and the scene; only a product of the same origin counts as its replacement
    size: int | None = None  # None until it is whole


@dataclass(frozen=True)
class Draft:
    """A file from when a task begins it until it is published.

    A note says that it is the job's own, so that a killed job's successor may overwrite it, and whether it is whole.
    """

    folder: str
    product: Delivered

    @property
    def path(self) -> str:
        return locations.join(self.folder, self.product.location)

    @property
    def _note(self) -> str:
        return locations.join(self.folder, DRAFTS, f"{fingerprint(self.product.location)}.json")

    def begin(self) -> str:
        """Note the file as the job's own, and return the path to write to."""
        store.write_bytes(self._note, json.dumps(asdict(self.product)).encode())
        store.remove_partials(self.path)
        return self.path

    def finish(self) -> Delivered:
        whole = replace(self.product, size=store.size_of(self.path) or 0)
        store.write_bytes(self._note, json.dumps(asdict(whole)).encode())
        return whole

    def write(self, text: str) -> Delivered:
        store.write_bytes(self.begin(), text.encode())
        return self.finish()


def read_drafts(folder: str) -> dict[str, Delivered]:
    """Return the files that jobs have begun and not published, by location."""
    products = []
    names = store.names_in(locations.join(folder, DRAFTS))
    notes = [locations.join(folder, DRAFTS, name) for name in names if name.endswith(".json")]
    for text in store.for_each(folder, store.read_bytes, notes):
        with suppress(ValueError, TypeError):
            products.append(Delivered(**json.loads(text)))
    return {product.location: product for product in products}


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
    """The content of record.json. A scene's key has the label `what/SCENE`, and its product the name `SCENE/file`."""

    reference: str | None = None
    generation: int = 0  # counts the uses of --redo, and is part of every new fingerprint
    origins: list[str] = field(default_factory=list)  # of the scenes in the report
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
