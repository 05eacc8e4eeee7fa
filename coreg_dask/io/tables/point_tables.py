"""Tables of points that users type or export: control points, check points and point pairs."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from operator import eq

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.headings import Heading, heading_key
from coreg_dask.io.tables.text import fold, parse_number, read_text

_MAX_NAMED = 30  # more numbers would hide the cause
# Scores of a label against a scene; each folder that agrees adds one
_BY_NAME = 1.5
_BY_FILE = 1
_IN_ANOTHER_FOLDER = 0.5
_DELIMITERS = (",", ";", "\t", "|", " ")
_EMPTY = ("", "-", "na", "n/a", "nan", "null", "none", "#n/a")
_MIN_NUMBERS = 4  # of a point: its position in an image, and on the ground or in another
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")


def left_out(path: str, rows: Iterable[object], cause: str) -> list[str]:
    """Return a warning that names the rows left out, in a list that is empty if there are none."""
    if not (names := list(map(str, rows))):
        return []
    more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
    return [f"{path}: left out {', '.join(names[:_MAX_NAMED])}{more}: {cause}."]


def _parts(text: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", fold(text)) if part not in ("", ".", "..")]


def _label_score(label: str, name: str, path: str) -> float:
    """Score how well a label, which may have folders and an extension, names a scene; 0 if it does not."""
    if fold(label) == fold(name):
        return _BY_NAME
    *folders, file = _parts(label) or [""]
    *own_folders, own_file = _parts(path) or [""]
    if not {file, locations.stem(file)} & {fold(name), locations.stem(own_file)}:
        return 0
    agreeing = len(list(takewhile(bool, map(eq, reversed(folders), reversed(own_folders)))))
    return _IN_ANOTHER_FOLDER if folders and not agreeing else _BY_FILE + agreeing


def rows_by_scene(labels: Sequence[str], scenes: Mapping[str, str], table: str) -> dict[str, Array]:
    """Return a mask of each scene's rows. `scenes` are paths by name; a row without a label belongs to all."""
    owned: dict[str, dict[str, float]] = {name: {} for name in scenes}
    for label in filter(None, dict.fromkeys(labels)):
        scores = {name: _label_score(label, name, path) for name, path in scenes.items()}
        paths = {scenes[name] for name, score in scores.items() if score and score == max(scores.values())}
        if len(paths) > 1 and max(scores.values()) > _IN_ANOTHER_FOLDER:
            raise InputError(f"{table}: '{label}' names each of {', '.join(sorted(paths))}; write it with its folder.")
        for name in (name for name, path in scenes.items() if {path} == paths):
            owned[name][label] = scores[name]
    rows = {}
    for name, scores in owned.items():
        # Files are moved after their points are picked. But of several folders, some hold other scenes.
        folders = {tuple(_parts(label)[:-1]) for label in scores} - {()}
        best = max(scores.values(), default=0)
        own = {
            label
            for label, score in scores.items()
            if len(folders) < 2 or len(_parts(label)) == 1 or _IN_ANOTHER_FOLDER < score == best
        }
        rows[name] = np.array([not label or label in own for label in labels], bool)
    return rows


def unowned(table: str, rows: Sequence[str], labels: Sequence[str], owned: Mapping[str, Array]) -> list[str]:
    """Return warnings about the `rows` that belong to none of the scenes."""
    is_owned = np.any(list(owned.values()), axis=0)
    notes = []
    for label in dict.fromkeys(label for label, has_scene in zip(labels, is_owned, strict=True) if not has_scene):
        named = (row for row, own in zip(rows, labels, strict=True) if own == label)
        notes += left_out(table, named, f"'{label}' is not a scene of this job")
    return notes


@dataclass(frozen=True)
class Table:
    """Cells by column role, with the file's line number for each row."""

    path: str
    columns: dict[str, list[str]]
    lines: list[int]
    preamble: str = ""
    headings: dict[str, Heading] = field(default_factory=dict)
    commented: tuple[int, ...] = ()  # lines that would be points, but for the # that they start with
    unread: tuple[str, ...] = ()  # the headings of columns of numbers that have no role

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def heading(self, role: str) -> Heading:
        return self.headings.get(role, Heading())

    def texts(self, role: str) -> list[str]:
        return self.columns.get(role, [""] * len(self.lines))

    def numbers(self, role: str, *, optional: bool = False) -> Array:
        """Return a column as numbers, with NaN for an empty cell if it is `optional`."""
        cells = self.texts(role)
        values = []
        for line, cell in zip(self.lines, cells, strict=True):
            value = parse_number(re.sub(r"\s*(°|m|px)$", "", cell))
            if value is None and not (optional and fold(cell) in _EMPTY):
                raise InputError(f"{self.path}: line {line} has '{cell[:40]}' for {role}; write a number there.")
            if self._is_ambiguous(cell):
                raise InputError(
                    f"{self.path}: the mark in '{cell}' on line {line} may be for thousands or decimals; "
                    "save the numbers with a decimal point and no thousands separator."
                )
            values.append(np.nan if value is None else value)
        return np.array(values)

    def _is_ambiguous(self, cell: str) -> bool:
        """Return whether a mark may group thousands: 1,200 is clear only among decimal commas, 1.200 only without."""
        if not _COULD_BE_THOUSANDS.fullmatch(cell):
            return False
        others = (c for column in self.columns.values() for c in column if not _COULD_BE_THOUSANDS.fullmatch(c))
        return any(re.fullmatch(r"[+-]?[\d. ]*,\d+", other) for other in others) != ("," in cell)


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []


def roles_in(header: list[str], headings: Mapping[str, Sequence[str]], path: str) -> dict[str, int]:
    keys = [heading_key(cell) for cell in header]
    roles = {}
    for role, names in headings.items():
        name = next((name for name in names if name in keys), None)
        if name and keys.count(name) > 1:
            raise InputError(f"{path}: has two columns named '{name}'; remove or rename one.")
        if name:
            roles[role] = keys.index(name)
    bare = [Heading(cell).bare_key if index not in roles.values() else "" for index, cell in enumerate(header)]
    for role, names in headings.items():
        if role not in roles and (name := next((name for name in names if name in bare), None)):
            roles[role] = bare.index(name)
    return roles


def read_table(path: str, headings: Mapping[str, Sequence[str]], required: Sequence[Sequence[str]]) -> Table:
    """Read the rows under the first line that names all the roles of one `required` set."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        for index, (line, header) in enumerate(rows[:50]):
            roles = roles_in(header, headings, path)
            if any(set(wanted) <= set(roles) for wanted in required):
                body = [(n, row) for n, row in rows[index + 1 :] if any(row) and row != header]
                preamble = "\n".join(text.split("\n")[: line - 1])
                return _table(path, roles, header, body, preamble)
    raise InputError(f"{path}: no header row was found; add one that names {', '.join(required[0])}.")


def _looks_like_a_point(row: list[str]) -> bool:
    return sum(parse_number(cell.lstrip("#")) is not None for cell in row) >= _MIN_NUMBERS


def _table(
    path: str, roles: dict[str, int], header: list[str], rows: list[tuple[int, list[str]]], preamble: str
) -> Table:
    body = [(line, row) for line, row in rows if not row[0].startswith("#")]
    width = len(header)
    commented = tuple(line for line, row in rows if row[0].startswith("#") and _looks_like_a_point(row))
    if not body:
        remedy = "take the # off the start of its rows" if commented else "add one row per point"
        raise InputError(f"{path}: has a header but no points; {remedy}.")
    for line, row in body:
        if any(row[width:]):
            raise InputError(
                f"{path}: line {line} has more cells than the header; with decimal commas, use semicolons."
            )
    columns = {role: [(row + [""] * width)[index] for _, row in body] for role, index in roles.items()}
    headings = {role: Heading(header[index]) for role, index in roles.items()}
    first_row = zip(header, body[0][1], strict=False)
    others = (named_cell for index, named_cell in enumerate(first_row) if index not in roles.values())
    unread = tuple(name for name, cell in others if name and parse_number(cell) is not None)
    return Table(path, columns, [line for line, _ in body], preamble, headings, commented, unread)
