"""Entry point: parse, call the one function behind the command, and print what came of it."""

import atexit
import gc
import io
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Any

import coreg_dask
from coreg_dask.cli import terminal
from coreg_dask.cli.arguments import COMMANDS, ONLY_READING, build_parser
from coreg_dask.display import showing_log
from coreg_dask.errors import CoregError, CoregWarning, InputError, RegistrationError
from coreg_dask.options import option_fields
from coreg_dask.parallel.memory import keep_freed_memory
from coreg_dask.settings import Settings

_INTERRUPTED = 130  # as a shell reports Ctrl-C
_FAULT = 1  # the exit status of an unexpected exception
_DEBUG = "COREG_DASK_DEBUG"  # with this variable set, such an exception shows its traceback
# A tile's thread wants the GIL back after every kernel. By default it would wait 5 ms each time, while another draws.
_SWITCH_SECONDS = 0.0002


def _complete(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of a command's function. The command line overrides the job file."""
    command = COMMANDS[name]
    required = {parameter: placeholder for parameter, placeholder, _ in command.inputs}
    required |= {"map": "--map"} if name == "dem" else {}
    required |= {"out": "--out"} if command.out else {}
    if config := given.pop("config", None):
        from coreg_dask.cli.job_file import read_job_file

        known = {*required, *option_fields(name), *(["reference"] if name == "align" else [])}
        given = read_job_file(config, known) | given
    if name == "bands":
        given.setdefault("ms", None)  # a bundle brings its own
    if missing := [placeholder for parameter, placeholder in required.items() if parameter not in given]:
        raise InputError(f"{name} needs {' and '.join(missing)}; see coreg-dask {name} --help.")
    for parameter in required:
        is_list = isinstance(given[parameter], list)
        values = given[parameter] if is_list else [given[parameter]]
        several = parameter == "map" or any(p == parameter and many for p, _, many in command.inputs)
        if not all(v is None or (isinstance(v, str) and v) for v in values) or (is_list and not several):
            raise InputError(f"{required[parameter]} must be {'paths' if several else 'one path'}; correct it.")
    return given


def _show_job(result: Any, was_quiet: bool) -> None:
    if was_quiet:  # else each was shown when it arose
        terminal.print_warnings(result.report)
    terminal.print_report(result.report, result.folder)


def _show(name: str, result: Any, as_json: bool, was_quiet: bool) -> None:
    if as_json:
        from coreg_dask.io.tables.strict_json import to_json

        terminal.say(to_json(result))
    elif name == "info":
        terminal.print_description(result)
    elif name == "status":
        terminal.print_status(result)
    elif name == "assess":
        for title in ("pairs", "t_test", "loops", "checkpoints"):
            terminal.print_table(title.replace("_", "-").capitalize(), result[title])
    elif name == "demo":
        _show_job(coreg_dask.Result(result["folder"]), was_quiet)
        terminal.print_table("Error against the known truth, in pixels", result["errors"])
    elif name == "align":
        terminal.print_dates(result)
    elif isinstance(result, str | list):
        for path in [result] if isinstance(result, str) else result:
            terminal.say(terminal.plain(path))
    else:
        _show_job(result, was_quiet)


def _execute(arguments: dict[str, Any]) -> None:
    name = arguments.pop("command")
    as_json = arguments.pop("json", False)
    quiet = arguments.pop("quiet", False)
    arguments = _complete(name, arguments)
    shows_progress = not quiet and name not in ONLY_READING
    try:
        with nullcontext() if quiet else showing_log():
            result = getattr(coreg_dask, name)(**arguments, **({"progress": True} if shows_progress else {}))
    except CoregError as error:
        if error.finished_folder:  # the scenes that did finish
            _show_job(coreg_dask.Result(error.finished_folder), quiet)
        raise
    if arguments.get("detach") and Settings(detach=arguments["detach"]).detach:
        terminal.say(terminal.plain(f"Accepted. Follow it with: coreg-dask status {shlex.quote(result.folder)}"))
    else:
        _show(name, result, as_json, quiet)
    if name == "align" and (failed := int((result.alignment_status == "failed").sum())):
        cube = arguments["cube"]
        raise RegistrationError(f"{cube}: {failed} of its dates could not be aligned, and were left empty.")


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, CoregWarning):  # those of libraries say nothing that a user can act on
        terminal.complain("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads; Dask owns the parallelism
    if argv is None:  # the process is ours, and collecting the libraries' objects takes a fifth of a small job
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        keep_freed_memory()
        sys.setswitchinterval(_SWITCH_SECONDS)
    for stream in (sys.stdout, sys.stderr):  # a Korean name must not fail in an ASCII locale
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with suppress(ValueError):  # Kubernetes stops a pod with SIGTERM; leave as cleanly as on Ctrl-C
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _execute(vars(build_parser().parse_args(argv)))
    except CoregError as error:
        terminal.complain("error", error)
        return error.exit_status
    except OSError as error:
        terminal.complain("error", f"{error}; check the path and its permissions, then run again.")
        return InputError.exit_status
    except KeyboardInterrupt:
        terminal.complain("interrupted", "run the same command again to go on from the last stored result.")
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get(_DEBUG):
            raise
        cause = f"{type(error).__name__}: {error}"
        terminal.complain("error", f"{cause}. This is a fault of coreg-dask; {_DEBUG}=1 shows where it lies.")
        return _FAULT
    return 0
