"""Messages on standard error, results on standard output."""

import sys
from collections.abc import Mapping
from typing import Any

from coreg_dask.display import plain, say


def complain(kind: str, message: object) -> None:
    say(f"{kind}: {plain(message)}", sys.stderr)


def print_warnings(report: Mapping[str, Any]) -> None:
    notes = [*report["warnings"], *(f"{s['name']}: {note}" for s in report["scenes"] for note in s["warnings"])]
    for note in notes:
        complain("warning", note)


def print_dates(cube: Any) -> None:
    """Print the status, shift and error of each date of a cube that `align` returned."""
    time = cube.alignment_status.dims[0]
    columns: dict[str, list[Any]] = {"date": [str(date)[:19] for date in cube[time].values]}
    for name in ("alignment_status", "shift_x", "shift_y", "alignment_error", "alignment_note"):
        values = cube[name].values.tolist()
        columns[name.removeprefix("alignment_")] = [None if value != value else value for value in values]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    print_table(f"Dates, in pixels, as matched in {cube.alignment_band.values[0]}", rows)


def print_report(report: Mapping[str, Any], folder: str) -> None:
    for scene in report["scenes"]:
        say(plain(f"{scene['name']}: {scene['verdict']}"))
    say(plain(f"Report: {folder}/report.html"))


def _progress_of(scene: Mapping[str, Any]) -> str:
    if scene["reason"]:
        return str(scene["reason"])
    steps = [
        f"{step['step']} ({step['stage']} {step['done']}/{step['total']})" if step["total"] else step["step"]
        for step in scene["running_steps"]
    ]
    if scene["finished_steps"] and scene["state"] != "finished":
        steps.append(f"has its {', '.join(scene['finished_steps'])}")
    return "; ".join(steps)


def print_status(status: Mapping[str, Any]) -> None:
    say(plain(f"{status['state']}: {status['message']}" if status["message"] else status["state"]))
    width = max((len(plain(scene["name"])) for scene in status["dates"]), default=0)
    for scene in status["dates"]:
        say(f"  {plain(scene['name']):{width}}  {scene['state']:8}  {plain(_progress_of(scene))}".rstrip())
    if status["has_report"]:
        is_its_own = any(scene["state"] == "finished" for scene in status["dates"])
        say(plain(f"{'Report' if is_its_own else 'Latest report'}: {status['folder']}/report.html"))


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_inline(item)}" for key, item in value.items() if item is not None)
    return ", ".join(map(_inline, value)) if isinstance(value, list) else plain(value)


def print_description(described: Mapping[str, Any]) -> None:
    for key, value in described.items():
        rows = value if isinstance(value, list) and value and isinstance(value[0], Mapping) else [value]
        for number, row in enumerate(rows):
            say(f"{'' if number else key.replace('_', ' ') + ':':16}{_inline(row)}")


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    if not rows:
        return
    cells = [[key.replace("_", " ") for key in rows[0]]]
    for row in rows:
        cells.append(["-" if v is None else f"{v:.3f}" if isinstance(v, float) else plain(v) for v in row.values()])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    say(f"\n{title}")
    for line in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
