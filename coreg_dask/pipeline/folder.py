"""The output folder: which files are the job's own, and which stages and files are finished."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from zipfile import BadZipFile

from coreg_dask.errors import InputError
from coreg_dask.io import store
from coreg_dask.io.outcome import Outcome
from coreg_dask.pipeline.session import PRIVATE
from coreg_dask.version import FORMAT_VERSION

REPORTS = ("report.json", "report.html")
ASSESSMENTS = {"all": "assessment.json"} | {
    table: f"assessment_{table}.csv" for table in ("pairs", "t_test", "loops", "checkpoints")
}
_SUMMARIES = (*REPORTS, *ASSESSMENTS.values())


def read_versioned(path: str) -> dict[str, Any]:
    try:
        document = json.loads(store.read_bytes(path))
        newer = document["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing or damaged; check the path, or run the job again.") from error
    if newer:
        raise InputError(f"{path}: was written by a later coreg-dask; upgrade, or choose another folder.")
    return dict(document)


class OutputFolder:
    """The record lists each own file with the fingerprint that it was made from, or None while it is not
    finished. It is saved before a file is begun and after it is finished."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.reused: list[str] = []
        self._record_path = store.join(path, PRIVATE, "record.json")
        fresh: dict[str, Any] = {"format_version": FORMAT_VERSION, "files": {}, "stages": {}, "notes": {}}
        self._record = read_versioned(self._record_path) if store.exists(self._record_path) else fresh
        self._files: dict[str, dict[str, Any]] = self._record["files"]
        self.notes: dict[str, Any] = self._record["notes"]

    def __truediv__(self, name: str) -> str:
        return store.join(self.path, name)

    def save(self) -> None:
        store.write_bytes(self._record_path, json.dumps(self._record, indent=1).encode())

    def _size(self, name: str) -> int | None:
        system = store.filesystem(self.path)
        return int(system.size(self / name)) if system.isfile(self / name) else None

    def _is_foreign(self, name: str) -> bool:
        entry = self._files.get(name)
        replaced = entry is not None and entry["fingerprint"] is not None and entry["size"] != self._size(name)
        return store.exists(self / name) and (entry is None or replaced)

    def claim(self, names: Iterable[str], inputs: Iterable[str] = ()) -> None:
        """Refuse before any work if one of these would overwrite somebody else's file, or an input."""
        inputs = set(inputs)
        for name in names:
            if self._is_foreign(name) or self / name in inputs:
                cause = "is an input" if self / name in inputs else "is not this job's own file"
                raise InputError(f"{self / name}: {cause}, so it is not overwritten; move it, or choose another --out.")

    def is_finished(self, name: str, fingerprint: str) -> bool:
        entry = self._files.get(name, {})
        return entry.get("fingerprint") == fingerprint and store.exists(self / name) and not self._is_foreign(name)

    def begin(self, name: str) -> None:
        """The reports go first: a folder that has them is a finished job."""
        self.claim([name])
        for summary in _SUMMARIES if name not in _SUMMARIES else ():
            self.discard(summary)
        if name in self._files:
            store.remove_partials(self / name)
        self._files[name] = {"fingerprint": None, "size": None}
        self.save()

    def finish(self, name: str, fingerprint: str) -> None:
        self._files[name] = {"fingerprint": fingerprint, "size": self._size(name)}
        self.save()

    def produce(self, name: str, fingerprint: str, write: Callable[[str], None]) -> None:
        """Call `write` with the file's path, unless the file was already made from the same things."""
        if not self.is_finished(name, fingerprint):
            self.begin(name)
            write(self / name)
            self.finish(name, fingerprint)

    def write(self, name: str, text: str) -> None:
        self.begin(name)
        store.write_bytes(self / name, text.encode())
        self.finish(name, "text")

    def discard(self, name: str) -> None:
        if name in self._files and not self._is_foreign(name):
            store.remove(self / name)
            del self._files[name]
            self.save()

    def own_files(self) -> list[str]:
        return [name for name in self._files if name not in _SUMMARIES and store.exists(self / name)]

    def _stage_path(self, fingerprint: str) -> str:
        return store.join(self.path, PRIVATE, "stages", f"{fingerprint}.npz")

    def stored(self, label: str) -> Outcome:
        try:
            return Outcome.from_bytes(store.read_bytes(self._stage_path(self._record["stages"][label])))
        except (KeyError, OSError, ValueError, BadZipFile, EOFError) as error:
            raise InputError(
                f"{self / PRIVATE}: the stored stage {label} is missing or damaged; run the job again."
            ) from error

    def stage(self, label: str, fingerprint: str, compute: Callable[[], Outcome]) -> Outcome:
        """The stored outcome if it was computed from the same things; else compute and store it."""
        stages = self._record["stages"]
        if stages.get(label) == fingerprint:
            with suppress(InputError):
                outcome = self.stored(label)
                self.reused.append(label)
                return outcome
        outcome, previous = compute(), stages.get(label)
        store.write_bytes(self._stage_path(fingerprint), outcome.to_bytes())
        stages[label] = fingerprint
        self.save()
        if previous and previous not in stages.values():
            store.remove(self._stage_path(previous))
        return outcome
