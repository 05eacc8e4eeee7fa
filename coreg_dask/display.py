"""Progress and warnings while a job runs: in a terminal, in a notebook or in a log."""

from __future__ import annotations

import html
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import TextIO

_MOST_LINES = 12  # a large cluster has more scenes in progress than a window has room for
_REDRAW_SECONDS = 0.25
_SAME_STAGE_SECONDS = 10  # stages that run side by side alternate, and must not be logged at every turn
_LOG_SECONDS = 30  # between lines within one long stage, so that a log shows that the job lives


@dataclass(frozen=True)
class StepProgress:
    """The progress of one running step. `scene` is None for a step that all scenes share."""

    scene: str | None
    stage: str
    done: int
    total: int

    @property
    def title(self) -> str:
        return plain(f"{self.scene}: {self.stage}" if self.scene else self.stage)


@dataclass(frozen=True)
class State:
    share: float
    seconds_left: float | None
    steps: tuple[StepProgress, ...]

    @property
    def outlook(self) -> str:
        left = "" if self.seconds_left is None else f", {_roughly(self.seconds_left)} left"
        return f"{self.share:.0%}{left}"

    @property
    def lines(self) -> list[str]:
        """One line of progress for each scene."""
        stages: dict[str | None, list[str]] = {}
        for step in self.steps:
            tasks = f" {step.done}/{step.total}" if step.total > 1 else ""
            stages.setdefault(step.scene, []).append(step.stage + tasks)
        lines = [plain(f"{scene or 'all scenes'}: {', '.join(own)}") for scene, own in stages.items()]
        return lines if len(lines) <= _MOST_LINES else [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES} more"]


Show = Callable[[State], None]


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(round(seconds / 5), 1) * 5} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60} min"


def plain(text: object) -> str:
    """Escape unprintable characters, so that file and layer names carry no control sequences to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def say(line: str, stream: TextIO | None = None) -> None:
    """Print a line. A closed pipe neither stops the job nor changes its exit status."""
    stream = stream or sys.stdout
    try:
        print(line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or the flush at exit would fail too


def _is_a_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def tell(line: str) -> None:
    """Print a line on standard error, with the time if that stream is a log."""
    is_watched = sys.stderr.isatty() or _is_a_notebook()
    stamp = "" if is_watched else f"{datetime.now().astimezone().isoformat(timespec='seconds')} "
    say(stamp + plain(line), sys.stderr)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def showing_log() -> Iterator[None]:
    """Print the package's log from INFO up: what a command is waiting for, and each warning as it arises."""
    logger = logging.getLogger("coreg_dask")
    handler = _Lines(logging.INFO)
    level = logger.level
    if not any(isinstance(other, _Lines) for other in logger.handlers):
        logger.addHandler(handler)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _in_a_log() -> Iterator[Show]:
    """Log a line whenever a scene begins another stage."""
    last_seen: dict[str, float] = {}
    written = time.monotonic()

    def show(state: State) -> None:
        nonlocal written
        now = time.monotonic()
        totals = {step.title: step.total for step in state.steps if step.total}
        begun = [title for title in totals if title not in last_seen or now - last_seen[title] > _SAME_STAGE_SECONDS]
        lines = [f"{title}: {totals[title]} {'task' if totals[title] == 1 else 'tasks'}" for title in begun]
        if not lines and state.steps and now - written > _LOG_SECONDS:
            lines = ["; ".join(state.lines)]
        for line in lines:
            tell(f"[{state.outlook}] {line}")
            written = now
        last_seen.update(dict.fromkeys(totals, now))

    yield show


@contextmanager
def _in_a_terminal() -> Iterator[Show]:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    latest = State(0, None, ())

    def drawn() -> Group:
        bar = Table.grid(padding=(0, 1))
        bar.add_row(ProgressBar(1, latest.share, width=40), Text(latest.outlook))
        return Group(bar, *(Text(f"  {line}", no_wrap=True, overflow="ellipsis") for line in latest.lines))

    def show(state: State) -> None:
        nonlocal latest
        latest = state

    console = Console(stderr=True)
    with Live(console=console, transient=True, refresh_per_second=1 / _REDRAW_SECONDS, get_renderable=drawn):
        yield show


@contextmanager
def _in_a_notebook() -> Iterator[Show]:
    """Show the progress as plain HTML, which needs no widgets."""
    from IPython.display import HTML, display

    place = display(HTML(""), display_id=True)
    drawn = 0.0

    def show(state: State) -> None:
        nonlocal drawn
        if time.monotonic() - drawn > _REDRAW_SECONDS:
            lines = "".join(f"<br>{html.escape(line)}" for line in state.lines)
            place.update(HTML(f'<progress value="{state.share:.3f}"></progress> {state.outlook}{lines}'))
            drawn = time.monotonic()

    try:
        yield show
    finally:
        place.update(HTML(""))


@contextmanager
def progress_display() -> Iterator[Show]:
    chosen = _in_a_notebook if _is_a_notebook() else _in_a_terminal if sys.stderr.isatty() else _in_a_log
    with showing_log(), chosen() as show:
        yield show
