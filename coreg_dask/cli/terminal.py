"""Progress on standard error, results on standard output."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from coreg_dask.settings import Progress


def plain(text: object) -> str:
    """File and layer names must not carry control sequences to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {plain(message)}", file=sys.stderr)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Bars on a terminal; in a log, a line whenever the stage changes."""
    if not sys.stderr.isatty():
        stages = [""]

        def log(stage: str, done: int, total: int) -> None:
            if stage != stages[-1]:
                stages.append(stage)
                print(f"{stage}: {total} task{'s' * (total != 1)}", file=sys.stderr, flush=True)

        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
    from rich.progress import Progress as Bars

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    with Bars(*columns, console=Console(stderr=True), transient=True) as bars:
        rows: dict[str, Any] = {}

        def update(stage: str, done: int, total: int) -> None:
            if stage not in rows:
                rows[stage] = bars.add_task(stage)
            bars.update(rows[stage], completed=done, total=total)

        yield update


def print_report(report: Mapping[str, Any], folder: str) -> None:
    notes = [*report["warnings"], *(f"{s['name']}: {note}" for s in report["scenes"] for note in s["warnings"])]
    for note in notes:
        complain("warning", note)
    for scene in report["scenes"]:
        print(plain(f"{scene['name']}: {scene['verdict']}"))
    print(plain(f"Report: {folder}/report.html"), flush=True)


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_inline(item)}" for key, item in value.items() if item is not None)
    return ", ".join(map(_inline, value)) if isinstance(value, list) else plain(value)


def print_description(described: Mapping[str, Any]) -> None:
    for key, value in described.items():
        rows = value if isinstance(value, list) and value and isinstance(value[0], Mapping) else [value]
        for number, row in enumerate(rows):
            print(f"{'' if number else key.replace('_', ' ') + ':':16}{_inline(row)}")


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    if not rows:
        return
    cells = [[key.replace("_", " ") for key in rows[0]]]
    cells += [
        ["-" if v is None else f"{v:.3f}" if isinstance(v, float) else plain(v) for v in row.values()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
