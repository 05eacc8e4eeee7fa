"""Which options each command takes. Their meanings and defaults are in `settings.Settings`."""

import inspect
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypedDict, TypeVar, get_args, get_origin

from pydantic import ValidationError

from coreg_dask.errors import InputError
from coreg_dask.settings import (
    BiasModel,
    CloudMode,
    Extent,
    Format,
    HeightUnit,
    MapMethod,
    Method,
    Model,
    Progress,
    Resampling,
    Settings,
)

Path = str | os.PathLike[str]
Paths = Path | Sequence[Path]
Function = TypeVar("Function", bound=Callable[..., Any])
PYTHON_ONLY = {
    "client": "a distributed.Client to run on",
    "progress": "True for a bar with the time left, or a function of a stage's name, its finished tasks and its total",
}


class _HasWkt(Protocol):
    def to_wkt(self) -> str: ...


class _Labelled(Protocol):
    @property
    def dims(self) -> Any: ...


Crs = str | int | _HasWkt
Band = str | int
Nodata = float | str


class ComputeOptions(TypedDict, total=False):
    scheduler: str
    scheduler_file: Path
    tls_ca_file: Path
    tls_cert: Path
    tls_key: Path
    workers: int
    tile_size: int
    client: Any  # a distributed.Client
    progress: Progress | bool


class _JobOptions(ComputeOptions, total=False):
    redo: bool
    detach: bool


class _MapOptions(TypedDict, total=False):
    map_crs: Crs
    map_layers: str | Sequence[str]
    height_field: str


class _SceneMaskOptions(TypedDict, total=False):
    scene_mask: Mapping[str, Paths] | Sequence[str]


class _CameraOptions(TypedDict, total=False):
    rpc: Path
    dem: Paths
    dem_datum: Path
    dem_unit: HeightUnit
    height: float


class _ControlOptions(_MapOptions, _CameraOptions, _SceneMaskOptions, total=False):
    nodata: Nodata
    map: Paths
    reference: Path
    gcps: Path
    gcps_crs: Crs
    max_bias: int
    min_edge_length: int


class _GridOptions(TypedDict, total=False):
    crs: Crs
    resolution: float


class _MatchOptions(TypedDict, total=False):
    method: Method
    model: Model
    clouds: CloudMode
    mask: Paths
    foreground_only: bool
    resampling: Resampling
    format: Format


class _BlockOptions(TypedDict, total=False):
    extent: Extent
    mosaic: bool
    motion: bool


class GeoregisterOptions(_ControlOptions, _JobOptions, total=False):
    method: MapMethod
    model: BiasModel


class _OrthoOptions(_CameraOptions, _GridOptions, total=False):
    like: Path | _Labelled
    resampling: Resampling


class OrthoOptions(_OrthoOptions, ComputeOptions, total=False):
    true_ortho: bool
    nodata: Nodata


class OrthoLayerOptions(_OrthoOptions, total=False):
    tile_size: int


class CoregisterOptions(_MatchOptions, _BlockOptions, _SceneMaskOptions, _JobOptions, total=False):
    match_band: Band | Sequence[Band]
    nodata: Nodata | Sequence[Nodata]
    keep_grid: bool
    point_pairs: Path
    map: Paths
    map_crs: Crs
    map_layers: str | Sequence[str]


class BandsOptions(_MatchOptions, _JobOptions, total=False):
    nodata: Nodata


class ApplyOptions(ComputeOptions, total=False):
    resampling: Resampling
    nodata: Nodata


class FitOptions(ComputeOptions, total=False):
    match_band: Band | Sequence[Band]
    mask: Paths | _Labelled
    nodata: Nodata | Sequence[Nodata]
    method: Method
    model: Model
    clouds: CloudMode
    scratch: Path
    motion: bool


class AlignOptions(FitOptions, total=False):
    resampling: Resampling | Mapping[str, Resampling]


class RunOptions(_ControlOptions, _MatchOptions, _GridOptions, _BlockOptions, _JobOptions, total=False):
    map_method: MapMethod
    bias_model: BiasModel
    reference_scene: Path
    like: Path | _Labelled
    true_ortho: bool


class DemOptions(_MapOptions, _GridOptions, ComputeOptions, total=False):
    dem_unit: HeightUnit


class AssessOptions(ComputeOptions, total=False):
    checkpoints: Path
    gcps_crs: Crs


class DemoOptions(ComputeOptions, total=False):
    block: bool


OPTIONS: dict[str, Any] = {
    "run": RunOptions,
    "georegister": GeoregisterOptions,
    "ortho": OrthoOptions,
    "coregister": CoregisterOptions,
    "bands": BandsOptions,
    "align": AlignOptions,
    "apply": ApplyOptions,
    "dem": DemOptions,
    "assess": AssessOptions,
    "demo": DemoOptions,
}
# georegister has one method and one model, so they need no prefix there.
_RENAMED = {"georegister": {"method": "map_method", "model": "bias_model"}}
_OWN_DESCRIPTIONS = {
    ("align", "mask"): "layers of the cube that flag clouds, or files, to keep out of the matching",
    ("align", "match_band"): "the variable or band to match, by number or name; by default the one with most detail",
    ("align", "motion"): "also measure what is left between the reference and each date, as coordinates",
    ("align", "nodata"): "the value of missing pixels, if the cube declares none or a wrong one",
    ("align", "resampling"): "the kernel for images; lanczos by default. Classes take the nearest pixel",
    ("apply", "resampling"): "the kernel; by default nearest for classes, and otherwise lanczos",
}
_WITH_A_REFERENCE = ("coregister", "align")
_NEEDS = {"map_crs": "map", "map_layers": "map", "height_field": "map", "min_edge_length": "map", "map_method": "map"}


def option_fields(command: str) -> dict[str, str]:
    """Return the field of Settings behind each of a command's options."""
    names = OPTIONS[command].__annotations__ if command in OPTIONS else ()
    return {name: _RENAMED.get(command, {}).get(name, name) for name in names if name not in PYTHON_ONLY}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def choices_of(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


def description_of(command: str, setting: str) -> str:
    return _OWN_DESCRIPTIONS.get((command, setting)) or Settings.model_fields[setting].description or ""


def _described(command: str, name: str, setting: str) -> str:
    field = Settings.model_fields[setting]
    takes = " | ".join(choices_of(field.annotation)) or field.title or "bool"
    default = f", default {field.default}" if field.default else ""
    return f"{name} : {takes}{default}\n    {description_of(command, setting)}"


def with_options_described(function: Function) -> Function:
    """Add each keyword of a command's function to its docstring, from the descriptions that --help shows too."""
    command = function.__name__
    entries = [_described(command, name, setting) for name, setting in option_fields(command).items()]
    entries += [f"{name}\n    {description}" for name, description in PYTHON_ONLY.items()]
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Other Parameters", "-" * 16, *entries])
    return function


def _shown(value: Any) -> str:
    is_plain = isinstance(value, str | int | float | list | tuple)
    return reprlib.repr(value) if is_plain else f"of the type {type(value).__name__}"


def _check_true_ortho(command: str, settings: Settings) -> None:
    if command == "ortho" and not settings.dem:
        raise InputError("--true-ortho needs to know where buildings stand; add a --dem that holds them.")
    if settings.method != "auto" or settings.model not in (None, "physical"):
        raise InputError(
            "--true-ortho needs the block adjustment, since other models follow roofs; leave out --model and --method."
        )


def _check_extent(settings: Settings) -> None:
    if settings.mosaic and settings.extent == "reference":
        raise InputError("--mosaic joins whole scenes; leave out --extent.")
    if settings.mosaic and (settings.keep_grid or settings.format == "zarr"):
        option = "--keep-grid" if settings.keep_grid else "--format zarr"
        raise InputError(f"--mosaic is made from the scenes' COGs on one grid; leave out {option}.")
    if settings.true_ortho and settings.extent == "all":
        raise InputError("--true-ortho measures roofs only within the reference; leave out it or --extent all.")


def settings_for(command: str, options: Mapping[str, Any], **fixed: Any) -> Settings:
    """Return a command's options as validated Settings. Options that contradict each other are refused."""
    fields = option_fields(command)
    given = {name: value for name, value in options.items() if name not in PYTHON_ONLY and value is not None}
    for name in given.keys() - fields.keys():
        raise InputError(f"{command} has no option {flag(name)}; see coreg-dask {command} --help.")
    if not (options.get("progress") in (None, True, False) or callable(options["progress"])):
        raise InputError(f"progress cannot be {_shown(options['progress'])}; give {PYTHON_ONLY['progress']}.")
    names = {field: name for name, field in fields.items()}
    try:
        settings = Settings(**{fields[name]: value for name, value in given.items()}, **fixed)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        cause = problem["msg"].lower().removeprefix("value error, ")
        raise InputError(f"{flag(names.get(name, name))} cannot be {_shown(problem['input'])}: {cause}.") from error
    for name, needed in _NEEDS.items():
        if name in settings.model_fields_set and not getattr(settings, needed):
            raise InputError(f"{flag(names[name])} only applies with {flag(needed)}; add that, or leave it out.")
    if (settings.point_pairs or settings.foreground_only) and settings.method != "hierarchical":
        raise InputError(
            "--point-pairs and --foreground-only belong to --method hierarchical; add that, or leave them out."
        )
    if settings.model == "physical" and (command == "bands" or settings.method != "auto"):
        raise InputError("--model physical needs two views and the default method; leave out --model.")
    has_reference = command in _WITH_A_REFERENCE
    for name in ("match_band", "nodata"):
        if len(getattr(settings, name)) > (2 if has_reference else 1):
            takes = "one value, or the reference's and the others'" if has_reference else "one value"
            raise InputError(f"{flag(name)} takes {takes}; leave out the rest, and put the images before it.")
    if settings.keep_grid and settings.format in ("zarr", "both"):
        raise InputError("--keep-grid leaves each image on its own grid, and a stack needs one; leave out --format.")
    if settings.true_ortho:
        _check_true_ortho(command, settings)
    _check_extent(settings)
    if command != "run" and sum(map(bool, (settings.map, settings.reference, settings.gcps))) > 1:
        raise InputError("--map, --reference and --gcps are three kinds of control; give one of them, or use run.")
    return settings
