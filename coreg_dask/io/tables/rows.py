"""Which scene each row of a point table is for, and the words for rows that are left out."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from operator import eq

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.text import fold

_MOST_NAMED = 30  # more numbers would hide the cause
_BY_NAME, _BY_FILE, _IN_ANOTHER_FOLDER = 1.5, 1, 0.5  # how well a label fits; each folder that agrees adds one


def left_out(path: str, rows: Iterable[object], cause: str) -> list[str]:
    """A warning, if there are any."""
    if not (names := list(map(str, rows))):
        return []
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return [f"{path}: left out {', '.join(names[:_MOST_NAMED])}{more}: {cause}."]


def _parts(text: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", fold(text)) if part not in ("", ".", "..")]


def _fit(label: str, name: str, path: str) -> float:
    """0 if the label does not name the scene. It may have folders and an extension."""
    if fold(label) == fold(name):
        return _BY_NAME
    (*folders, file), (*own_folders, own_file) = _parts(label) or [""], _parts(path) or [""]
    if not {file, locations.stem(file)} & {fold(name), locations.stem(own_file)}:
        return 0
    agreeing = len(list(takewhile(bool, map(eq, reversed(folders), reversed(own_folders)))))
    return _IN_ANOTHER_FOLDER if folders and not agreeing else _BY_FILE + agreeing


def rows_by_scene(labels: Sequence[str], scenes: Mapping[str, str], table: str) -> dict[str, Array]:
    """For each name of the `scenes`, which gives its path, whether each row is its own. One without a label is."""
    owned: dict[str, dict[str, float]] = {name: {} for name in scenes}
    for label in filter(None, dict.fromkeys(labels)):
        fits = {name: _fit(label, name, path) for name, path in scenes.items()}
        paths = {scenes[name] for name, fit in fits.items() if fit and fit == max(fits.values())}
        if len(paths) > 1 and max(fits.values()) > _IN_ANOTHER_FOLDER:
            raise InputError(f"{table}: '{label}' names each of {', '.join(sorted(paths))}; write it with its folder.")
        for name in (name for name, path in scenes.items() if {path} == paths):
            owned[name][label] = fits[name]
    rows = {}
    for name, fits in owned.items():
        # Files are moved after their points are picked. But of several folders, some hold other scenes.
        folders = {tuple(_parts(label)[:-1]) for label in fits} - {()}
        best = max(fits.values(), default=0)
        own = {
            label
            for label, fit in fits.items()
            if len(folders) < 2 or len(_parts(label)) == 1 or _IN_ANOTHER_FOLDER < fit == best
        }
        rows[name] = np.array([not label or label in own for label in labels], bool)
    return rows


def unowned(table: str, rows: Sequence[str], labels: Sequence[str], owned: Mapping[str, Array]) -> list[str]:
    """Warnings of the `rows` that are for none of the scenes."""
    is_owned, notes = np.any(list(owned.values()), axis=0), []
    for label in dict.fromkeys(label for label, has_scene in zip(labels, is_owned, strict=True) if not has_scene):
        named = (row for row, own in zip(rows, labels, strict=True) if own == label)
        notes += left_out(table, named, f"'{label}' is not a scene of this job")
    return notes
