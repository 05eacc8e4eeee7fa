"""From one finished job in a folder to the next.

Until here, nothing that was delivered has been touched. What is displaced is copied to previous/ first. Then every
step is written to a journal and carried out, so that whoever comes next can complete a change that was interrupted.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count

from coreg_dask.errors import InputError
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import ASSESSMENTS, PREVIOUS, PRIVATE, REPORT, REPORT_PAGE, STACK
from coreg_dask.job.folder import OutputFolder
from coreg_dask.job.format_1 import STAGES
from coreg_dask.job.record import DRAFTS, RECORD, Delivered, Record
from coreg_dask.writers.stack import GROUP_FILES, Description, is_slice

JOURNAL = f"{PRIVATE}/journal.json"
REPORTS = (REPORT_PAGE, REPORT)  # in the order of publishing: a folder that has report.json is a finished job

# Where each name is to come from, or None if it is to go. The moves of one step may be made in any order.
Moves = dict[str, str | None]


@dataclass(frozen=True)
class Changes:
    """What becomes of the files that earlier jobs left. All are names within the folder."""

    previous: str  # where those that are set aside go
    set_aside: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    left: list[Delivered] = field(default_factory=list)

    def warnings(self, scenes: Collection[str]) -> list[str]:
        def listed(names: Iterable[str]) -> str:
            tops = {name: name.partition("/")[0] for name in names}
            return ", ".join(sorted({name if top in scenes else top for name, top in tops.items()}))

        warnings = []
        if self.set_aside:
            warnings.append(f"Results of an earlier run were moved to {self.previous}: {listed(self.set_aside)}.")
        if left := listed(product.name for product in self.left if product.name not in ASSESSMENTS):
            warnings.append(f"Files from an earlier run were left as they were, and are not in this report: {left}.")
        return warnings


def _displaces_the_stack(folder: OutputFolder, products: Sequence[Delivered]) -> bool:
    if not any(store.exists(locations.join(folder / STACK, name)) for name in (*GROUP_FILES, "zarr.json")):
        return False  # it was never finished
    origins = {product.origin for product in products if is_slice(product.name)}
    old = [product for name, product in folder.record.products.items() if is_slice(name)]
    return not all(product.origin in origins and folder.is_whole(product) for product in old)


def _changes_to_files(
    folder: OutputFolder, new: dict[str, Delivered], superseded: Collection[str], changes: Changes
) -> None:
    for name, old in folder.own.items():
        if name in REPORTS or store.size_of(folder / name) is None:
            continue
        # A slice is only ever set aside with its stack.
        is_worth_keeping = (name in folder.record.products or name in ASSESSMENTS) and not is_slice(name)
        if name in new:
            if is_worth_keeping and new[name].location != name and new[name].origin != old.origin:
                changes.set_aside.append(name)
        elif folder.is_foreign(name):
            continue  # somebody has edited it, so it is theirs now
        elif old.size is None:
            changes.removed.append(name)
        elif (STACK if is_slice(name) else name) in superseded:
            changes.removed.append(name)
            if is_worth_keeping:
                changes.set_aside.append(name)
        else:
            changes.left.append(old)


def plan_changes(
    folder: OutputFolder, products: Sequence[Delivered], origins: Collection[str], superseded: Collection[str]
) -> Changes:
    """Decide what becomes of earlier files. The `superseded` names, the stack too, go unless this job made them."""
    taken = set(store.names_in(folder / PREVIOUS))
    published = folder.record.products
    changes = Changes(next(f"{PREVIOUS}/{n}" for n in count(1) if str(n) not in taken))
    new = {product.name: product for product in products}
    former_origins = set(folder.record.origins)
    if former_origins != set(origins) or not new.items() <= published.items():
        superseded = {*superseded, *ASSESSMENTS}
    _changes_to_files(folder, new, superseded, changes)
    if STACK in superseded and _displaces_the_stack(folder, products):
        changes.set_aside.append(STACK)
    if STACK in superseded and not any(map(is_slice, new)):
        changes.removed.append(STACK)
    for name in REPORTS:
        is_there = name in published and store.exists(folder / name)
        if is_there and not (former_origins <= set(origins) and folder.is_whole(published[name])):
            changes.set_aside.append(name)
    return changes


def _copy(folder: OutputFolder, source: str, target: str) -> None:
    """Copy a file, or a folder of them, within the output folder."""
    parts = [f"/{name}" for name in store.sizes(folder / source)] or [""]
    paths = [(folder / (source + part), folder / (target + part)) for part in parts]
    list(store.for_each(folder.path, lambda pair: store.copy(*pair), paths))


def _moves(folder: OutputFolder, product: Delivered, staging: str) -> Moves:
    if not is_slice(product.name):
        return {product.name: product.location}
    source = product.location
    if is_slice(source):  # its scene has moved within the stack, and its old place may be overwritten
        _copy(folder, source, source := locations.join(staging, product.fingerprint))
    stale: Moves = {f"{product.name}/{chunk}": None for chunk in store.sizes(folder / product.name)}
    return stale | {f"{product.name}/{chunk}": f"{source}/{chunk}" for chunk in store.sizes(folder / source)}


def complete_publishing(folder: str) -> None:
    """Carry out the journal, if there is one. A move whose source is gone has been made."""

    def carry_out(move: tuple[str, str | None]) -> None:
        name, source = move
        if source is None:
            store.remove(locations.join(folder, name))
            store.remove_if_empty(locations.join(folder, name.partition("/")[0]))
        elif store.exists(locations.join(folder, source)):
            store.move(locations.join(folder, source), locations.join(folder, name))

    if store.exists(journal := locations.join(folder, JOURNAL)):
        for step in json.loads(store.read_bytes(journal)):
            list(store.for_each(folder, carry_out, step.items()))
        store.remove(journal)


def new_staging() -> str:
    """Return a folder that holds the reports and the stack's description until they are published."""
    return locations.join(DRAFTS, uuid.uuid4().hex)


def publish(
    folder: OutputFolder,
    record: Record,
    products: Sequence[Delivered],
    changes: Changes,
    staging: str,
    stack: Description | None,
) -> None:
    """Move the products and the reports in `staging` into place through the journal, and list them in `record`."""
    for name in changes.set_aside:
        _copy(folder, name, locations.join(changes.previous, name))
    reports = [Delivered(name, name, "", "", store.size_of(folder / f"{staging}/{name}")) for name in REPORTS]
    delivered = [*changes.left, *(replace(product, location=product.name) for product in products), *reports]
    record = replace(record, products={product.name: product for product in delivered})
    store.write_bytes(folder / f"{staging}/record", record.to_bytes())
    moves: Moves = {}
    for product in products:
        if product.location != product.name:
            moves |= _moves(folder, product, staging)
    stack = stack or Description()
    steps = [
        stack.withdrawal,
        moves | stack.arrays,
        stack.group,
        dict.fromkeys(changes.removed),
        {DRAFTS + "/" + name: None for name in store.names_in(folder / DRAFTS) if name.endswith(".json")},
        {RECORD: f"{staging}/record"},
        *({name: f"{staging}/{name}"} for name in REPORTS),
    ]
    store.write_bytes(folder / JOURNAL, json.dumps(steps).encode())
    complete_publishing(folder.path)
    with suppress(OSError, InputError):  # only tidying, which the next job does again
        store.remove(folder / DRAFTS)
        store.remove(folder / STAGES)
        folder.results.keep_only({key.fingerprint for key in record.keys.values()})
