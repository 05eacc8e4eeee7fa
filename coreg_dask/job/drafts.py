"""A product from when a task begins it until it is published.

A note says that the file is the job's own, so that a killed job's successor may overwrite it, and whether it is whole.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from coreg_dask.io.storage import locations, own_files, store
from coreg_dask.io.storage.serialising import fingerprint

DRAFTS = f"{own_files.PRIVATE}/drafts"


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
    folder: str
    product: Delivered

    @property
    def path(self) -> str:
        return locations.join(self.folder, self.product.location)

    @property
    def _note(self) -> str:
        return locations.join(self.folder, DRAFTS, f"{fingerprint(self.product.location)}.json")

    def begin(self) -> str:
        """Returns the path to write to."""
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
    """By location."""
    products, names = [], store.names_in(locations.join(folder, DRAFTS))
    notes = [locations.join(folder, DRAFTS, name) for name in names if name.endswith(".json")]
    for text in store.for_each(folder, store.read_bytes, notes):
        with suppress(ValueError, TypeError):
            products.append(Delivered(**json.loads(text)))
    return {product.location: product for product in products}
