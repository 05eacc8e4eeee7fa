import io
import re
import sys
from collections import Counter
from types import SimpleNamespace

import pytest
from support import shifted, town, write

from coreg_dask.cli.main import main
from coreg_dask.display import State, StepProgress, progress_display
from coreg_dask.job import outlook
from coreg_dask.job.outlook import ProgressEstimate
from coreg_dask.parallel.monitor import Monitor, RunningStep

STATE = State(
    0.42,
    130,
    (
        StepProgress("[red]<b>\x1b", "match", 3, 8),
        StepProgress("may", "write", 1, 4),
        StepProgress("may", "previews", 0, 1),
    ),
)


def test_a_log_has_times_and_each_warning_once_before_the_work_ends(tmp_path, capsys):
    ground = town((256, 256)).astype("float32")
    first, second = write(tmp_path / "a.tif", ground), write(tmp_path / "b.tif", shifted(ground, 2, 0))
    assert main(["coregister", str(first), str(second), "--tls-key", __file__, "--out", str(tmp_path / "out")]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d ", line) for line in lines)
    (warned,) = [number for number, line in enumerate(lines) if "warning: --tls-key has no effect" in line]
    assert warned < next(number for number, line in enumerate(lines) if re.search(r"\[\d+%.*\] b: match: ", line))


def test_stages_that_take_turns_are_logged_once(capsys):
    with progress_display() as show:
        for done, stage in enumerate(["read the map", "read contours"] * 3):
            show(State(0.1, None, (StepProgress(None, stage, done // 2, 3),)))
    assert [line.partition("] ")[2] for line in capsys.readouterr().err.splitlines()] == [
        "read the map: 3 tasks",
        "read contours: 3 tasks",
    ]


def test_the_time_left_follows_the_work_that_is_done_and_still_to_come(monkeypatch):
    clock, states = SimpleNamespace(now=100.0), []
    monkeypatch.setattr(outlook, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(outlook, "_COSTS", {"observations": 30, "images": 20})
    monkeypatch.setattr(outlook, "_SMALL_COST", 0)
    monitor = Monitor()
    watch = ProgressEstimate(monitor, states.append, Counter(observations=2, images=2), _started=clock.now)
    watch.update()
    clock.now = 130.0
    monitor.finished["observations"] = 1
    monitor.running.append(RunningStep("observations", "b", "observations"))
    watch.update()
    assert [(state.share, state.seconds_left) for state in states] == [(0, None), (0.3, pytest.approx(70))]


def test_a_terminal_has_one_bar_and_a_line_for_each_date(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with progress_display() as show:
        show(STATE)
    for text in ("42%, 2 min left", "[red]<b>\\x1b: match 3/8", "may: write 1/4, previews"):
        assert text in screen.getvalue()


def test_a_notebook_has_them_too_with_names_as_text(monkeypatch):
    shown = []
    monkeypatch.setattr("coreg_dask.display._is_a_notebook", lambda: True)
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: SimpleNamespace(update=shown.append))
    with progress_display() as show:
        show(STATE)
    assert (
        '<progress value="0.420"></progress> 42%, 2 min left<br>[red]&lt;b&gt;' in shown[0].data and not shown[-1].data
    )
