"""Which options each command takes. Their meanings and defaults are in `settings.Settings`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from pydantic import ValidationError

from coreg_dask.errors import InputError
from coreg_dask.settings import BiasModel, CloudMode, Format, MapMethod, Method, Model, Progress, Resampling, Settings

Path = str | os.PathLike[str]
Paths = Path | Sequence[Path]
PYTHON_ONLY = ("client", "progress")


class ComputeOptions(TypedDict, total=False):
    scheduler: str
    scheduler_file: Path
    tls_ca_file: Path
    tls_cert: Path
    tls_key: Path
    workers: int
    tile_size: int
    client: Any  # a distributed.Client
    progress: Progress


class _JobOptions(ComputeOptions, total=False):
    redo: bool
    detach: bool


class _MapOptions(TypedDict, total=False):
    map_crs: str
    map_layers: str | Sequence[str]
    height_field: str


class _CameraOptions(TypedDict, total=False):
    rpc: Path
    dem: Paths
    dem_datum: Path
    height: float


class _ControlOptions(_MapOptions, _CameraOptions, total=False):
    map: Paths
    reference: Path
    gcps: Path
    gcps_crs: str
    max_bias: int
    min_edge_length: int


class _GridOptions(TypedDict, total=False):
    crs: str
    resolution: float


class _MatchOptions(TypedDict, total=False):
    method: Method
    model: Model
    clouds: CloudMode
    mask: Paths
    foreground_only: bool
    resampling: Resampling
    format: Format


class GeoregisterOptions(_ControlOptions, _JobOptions, total=False):
    method: MapMethod
    model: BiasModel


class _OrthoOptions(_CameraOptions, _GridOptions, total=False):
    like: Path
    resampling: Resampling


class OrthoOptions(_OrthoOptions, ComputeOptions, total=False):
    true_ortho: bool


class OrthoLayerOptions(_OrthoOptions, total=False):
    tile_size: int


class CoregisterOptions(_MatchOptions, _JobOptions, total=False):
    point_pairs: Path
    map: Paths
    map_crs: str
    map_layers: str | Sequence[str]


class BandsOptions(_MatchOptions, _JobOptions, total=False):
    pass


class RunOptions(_ControlOptions, _MatchOptions, _GridOptions, _JobOptions, total=False):
    map_method: MapMethod
    bias_model: BiasModel
    reference_scene: Path
    like: Path
    true_ortho: bool


class DemOptions(_MapOptions, _GridOptions, ComputeOptions, total=False):
    pass


class AssessOptions(ComputeOptions, total=False):
    checkpoints: Path
    gcps_crs: str


OPTIONS: dict[str, Any] = {
    "run": RunOptions,
    "georegister": GeoregisterOptions,
    "ortho": OrthoOptions,
    "coregister": CoregisterOptions,
    "bands": BandsOptions,
    "dem": DemOptions,
    "assess": AssessOptions,
    "demo": ComputeOptions,
}
# georegister has one method and one model, so they need no prefix there.
_RENAMED = {"georegister": {"method": "map_method", "model": "bias_model"}}
_NEEDS = {"map_crs": "map", "map_layers": "map", "height_field": "map", "min_edge_length": "map", "map_method": "map"}


def option_fields(command: str) -> dict[str, str]:
    """The field of Settings behind each of a command's options."""
    names = OPTIONS[command].__annotations__ if command in OPTIONS else ()
    return {name: _RENAMED.get(command, {}).get(name, name) for name in names if name not in PYTHON_ONLY}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_true_ortho(command: str, settings: Settings) -> None:
    if not (settings.map or settings.dem):
        remedy = "a --map with their footprints, or a --dem" if command == "run" else "a --dem"
        raise InputError(f"--true-ortho needs to know where buildings stand; add {remedy} that holds them.")
    if settings.method != "auto" or settings.model not in (None, "physical"):
        raise InputError(
            "--true-ortho needs the physical model, since others follow roofs; leave out --model and --method."
        )


def settings_for(command: str, options: Mapping[str, Any], **fixed: Any) -> Settings:
    """Validate. An option that would have no effect is an error, not silently ignored."""
    fields = option_fields(command)
    given = {name: value for name, value in options.items() if name not in PYTHON_ONLY and value is not None}
    for name in given.keys() - fields.keys():
        raise InputError(f"{command} has no option {flag(name)}; see coreg-dask {command} --help.")
    names = {field: name for name, field in fields.items()}
    try:
        settings = Settings(**{fields[name]: value for name, value in given.items()}, **fixed)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        raise InputError(
            f"{flag(names.get(name, name))} cannot be {problem['input']!r}: {problem['msg'].lower()}."
        ) from error
    for name, needed in _NEEDS.items():
        if name in settings.model_fields_set and not getattr(settings, needed):
            raise InputError(f"{flag(names[name])} only applies with {flag(needed)}; add that, or leave it out.")
    if (settings.point_pairs or settings.foreground_only) and settings.method != "hierarchical":
        raise InputError(
            "--point-pairs and --foreground-only belong to --method hierarchical; add that, or leave them out."
        )
    if settings.model == "physical" and (command != "run" or settings.method != "auto"):
        raise InputError(
            "--model physical needs raw scenes and the default method; use it with run, and without --method."
        )
    if settings.true_ortho:
        _check_true_ortho(command, settings)
    if sum(map(bool, (settings.map, settings.reference, settings.gcps))) > 1:
        raise InputError("--map, --reference and --gcps are three kinds of control; give one of them.")
    return settings
