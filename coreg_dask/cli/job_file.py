"""The job file: a TOML table with a command's inputs and options."""

import re
import tomllib
from collections.abc import Collection
from typing import Any

from coreg_dask.errors import InputError
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.text import fold, parse_number, read_text
from coreg_dask.settings import DATUM_NAMES

_PATH_KEYS = (
    *("scenes", "scene", "reference", "sensed", "pan", "ms", "folder", "out", "map", "gcps", "rpc", "dem", "dem_datum"),
    *("mask", "like", "point_pairs", "checkpoints", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key"),
    *("cube", "files", "scratch"),
)
_WORD_KEYS = ("method", "model", "map_method", "bias_model", "clouds", "resampling", "format", "dem_unit")
_IN_A_CUBE = ("reference", "mask")  # they may name one of its dates or layers instead of a file
_NUMBER_KEYS = ("height", "resolution")


def _resolve_paths(value: Any, folder: str) -> Any:
    """Resolve relative paths from the job file's `folder`, so that it runs the same from any directory."""
    if isinstance(value, list):
        return [_resolve_paths(item, folder) for item in value]
    if not isinstance(value, str) or not value or locations.is_url(value) or fold(value) in DATUM_NAMES:
        return value
    path = locations.without_driver(value)
    return path if path.startswith("~") else locations.seen_from(folder, path)


def _all_exist(value: Any, job_file: str) -> bool:
    paths = _resolve_paths(value if isinstance(value, list) else [value], locations.parent(job_file))
    return all(isinstance(path, str) and archives.exists(path) for path in paths)


def _resolve_mask_paths(value: Any, folder: str) -> Any:
    """Resolve the paths of `scene_mask`, which is a table of paths by scene or texts of the form NAME=PATH."""
    if isinstance(value, dict):
        return {name: _resolve_paths(paths, folder) for name, paths in value.items()}
    if isinstance(value, list):
        return [_resolve_mask_paths(item, folder) for item in value]
    if not isinstance(value, str) or "=" not in value:
        return value
    name, _, path = value.partition("=")
    return f"{name}={_resolve_paths(path.strip(), folder)}"


def _parse(path: str) -> dict[str, Any]:
    text = read_text(path).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'write each line as key = "text" or key = 1.5'
        if re.search(r'"[^"\n]*\\', text):
            hint = "write backslashes inside 'single quotes'"
        raise InputError(f"{path}: is not valid TOML ({error}); {hint}.") from error


def read_job_file(location: str, known: Collection[str]) -> dict[str, Any]:
    path = locations.resolve(location)
    try:
        return _values(path, known)
    except RecursionError as error:
        raise InputError(f"{path}: is nested too deeply; give each key a value or a plain list.") from error


def _values(path: str, known: Collection[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for written, value in _parse(path).items():
        key = re.sub(r"[-\s]", "_", fold(written))
        if key not in known or key in values:
            cause = "is given twice" if key in values else "is not an option of this command"
            raise InputError(f"{path}: '{written}' {cause}; the keys are {', '.join(sorted(known))}.")
        if isinstance(value, str):
            value = fold(value) if key in _WORD_KEYS else value.strip()
            value = parse_number(value) or value if key in _NUMBER_KEYS else value
        if key == "scene_mask":
            value = _resolve_mask_paths(value, locations.parent(path))
        elif key in _PATH_KEYS and not ("cube" in known and key in _IN_A_CUBE and not _all_exist(value, path)):
            value = _resolve_paths(value, locations.parent(path))
        values[key] = value
    return values
