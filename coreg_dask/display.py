"""Progress on standard error, for the command line and for `progress=True`."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from coreg_dask.settings import Progress


def say(line: str, stream: TextIO | None = None) -> None:
    """A reader that has gone must neither stop the job nor change its exit status."""
    stream = stream or sys.stdout
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or the flush at exit would fail too


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Bars on a terminal or in a notebook; in a log, a line whenever another stage begins."""
    if not (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")):
        stages = [""]

        def log(stage: str, done: int, total: int) -> None:
            if done == 0 and stage != stages[-1]:
                stages.append(stage)
                say(f"{stage}: {total} {'task' if total == 1 else 'tasks'}", sys.stderr)

        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
    from rich.progress import Progress as Bars

    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    with Bars(*columns, console=Console(stderr=True), transient=True) as bars:
        rows: dict[str, Any] = {}
        totals: Counter[str] = Counter()

        def update(stage: str, done: int, total: int) -> None:
            if stage not in rows:
                rows[stage] = bars.add_task(stage)
            if done == 0:  # a bar adds up all dates, which run side by side
                totals[stage] += total
            bars.update(rows[stage], advance=min(done, 1), total=totals[stage])

        yield update
