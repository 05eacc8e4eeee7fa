"""The output folder as a job finds it: which files are its own, and which of those are whole."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from coreg_dask.errors import InputError, suppress_input_error
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import ASSESSMENTS, PRIVATE, REPORT, REPORT_PAGE, STACK, SURFACE
from coreg_dask.job.format_1 import Format1
from coreg_dask.job.record import DRAFTS, RECORD, Delivered, Draft, Record, read_drafts, read_versioned
from coreg_dask.job.results import Results, Value
from coreg_dask.writers.stack import VARIABLE, VISIBILITY_VARIABLE, is_slice, slice_name


def _finished_report(folder: str) -> dict[str, Any] | None:
    with suppress_input_error():
        report = read_versioned(locations.join(folder, REPORT))
        if {"command", "scenes", "files"} <= report.keys():
            return report
    return None


def _record_of_copy(folder: str, report: dict[str, Any]) -> Record:
    """Rebuild the record of a folder that lost its hidden part. Files without an origin are set aside when replaced."""
    names = [REPORT, REPORT_PAGE, *ASSESSMENTS, *(name for scene in report["scenes"] for name in scene["files"])]
    names += [name for name in report["files"] if name != STACK]
    if STACK in report["files"]:
        times = range(sum(scene["status"] != "failed" for scene in report["scenes"]))
        variables = (VARIABLE, VISIBILITY_VARIABLE) if SURFACE in report["files"] else (VARIABLE,)
        names += [slice_name(time, variable) for variable in variables for time in times]
    products = {name: Delivered(name, name, "", "", store.size_of(locations.join(folder, name))) for name in names}
    return Record(report["reference"], origins=[""], products=products)


class OutputFolder:
    def __init__(self, path: str) -> None:
        self.path = path
        self.results = Results(locations.join(path, PRIVATE, "results"))
        self.format_1: Format1 | None = None
        self.record = self._read_record()
        self.drafts = read_drafts(path)

    def _read_record(self) -> Record:
        if not store.exists(self / RECORD):
            report = _finished_report(self.path)
            return _record_of_copy(self.path, report) if report else Record()
        stored = read_versioned(self / RECORD)
        try:
            if stored["format_version"] > 1:
                return Record.from_json(stored)
            self.format_1 = Format1(self.path, stored, _finished_report(self.path))
            return self.format_1.as_record()
        except (KeyError, TypeError) as error:
            raise InputError(f"{self / RECORD}: is damaged; delete it, and run the job again.") from error

    def __truediv__(self, name: str) -> str:
        return locations.join(self.path, name)

    @property
    def is_finished(self) -> bool:
        """Whether it holds a finished job that delivered something."""
        return bool(self.record.origins) and store.exists(self / REPORT)

    @property
    def own(self) -> dict[str, Delivered]:
        """The files that jobs have written at their final location, published or not, by name."""
        return self.record.products | {name: p for name, p in self.drafts.items() if not name.startswith(DRAFTS)}

    def is_whole(self, product: Delivered) -> bool:
        return product.size is not None and store.size_of(self / product.location) == product.size

    def is_foreign(self, name: str) -> bool:
        own = self.own
        if name == STACK:
            return not any(map(is_slice, own)) and store.size_of(self / name) is not None
        if name not in own:
            return store.size_of(self / name) is not None
        if name in (REPORT, REPORT_PAGE):  # one that was edited is set aside
            return False
        was_changed = own[name].size is not None and not self.is_whole(own[name])
        return was_changed and store.filesystem(self.path).isfile(self / name)

    def check_free(self, names: Collection[str], inputs: Iterable[str] = ()) -> None:
        """Refuse before any work if one of these would overwrite somebody else's file, or an input."""
        inputs = set(inputs)
        for name, is_foreign in zip(names, store.for_each(self.path, self.is_foreign, names), strict=True):
            if self / name in inputs or is_foreign:
                cause = "is an input" if self / name in inputs else "is not this job's own file"
                raise InputError(f"{self / name}: {cause}, so it is not overwritten; move it, or choose another --out.")

    def find(self, name: str, fingerprint: str, origin: str = "") -> Delivered | None:
        """Return a whole product with this fingerprint, wherever it lies. A slice may have moved within the stack."""
        for product in (self.record.products | self.drafts).values():
            is_the_file = product.name == name or (is_slice(name) and is_slice(product.name))
            if is_the_file and product.fingerprint == fingerprint and self.is_whole(product):
                return replace(product, name=name, origin=origin)
        return None

    def draft(self, name: str, fingerprint: str, origin: str = "") -> Draft:
        """Return a draft at the file's final location, or among the drafts if something finished lies there."""
        there = self.drafts.get(name) or self.record.products.get(name)
        is_unfinished = there is not None and there.size is None
        is_taken = not is_unfinished and store.size_of(self / name) is not None
        location = locations.join(DRAFTS, fingerprint, locations.name(name)) if is_taken else name
        return Draft(self.path, Delivered(name, location, fingerprint, origin))

    def draft_in_place(self, name: str, fingerprint: str = "") -> Draft:
        """Return a draft of a file that is no part of a job's delivery, and so needs no publishing."""
        self.check_free([name])
        return Draft(self.path, Delivered(name, name, fingerprint))

    def load(self, kind: type[Value], label: str) -> Value:
        """Return a stored result of the finished job."""
        if self.format_1 and (value := self.format_1.load(kind, label)):
            return value
        if label not in self.record.keys:
            raise InputError(
                f"{self / PRIVATE}: lacks the stored result {label}; copy that hidden folder too, or run the job again."
            )
        return self.results.load(kind, self.record.keys[label].fingerprint)
