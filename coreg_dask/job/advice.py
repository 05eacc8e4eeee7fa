"""Warnings of what was asked for and has no effect. None stops a job."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

from coreg_dask.errors import CoregWarning
from coreg_dask.geometry import checked_crs, same_crs
from coreg_dask.io.tables.text import fold
from coreg_dask.options import flag, option_fields
from coreg_dask.parallel.connection import is_own_gateway_cluster, names_a_scheduler
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import Settings

_OF_MATCHING = ("method", "clouds", "mask", "foreground_only")


def _idle_options(command: str, settings: Settings, scenes: Sequence[Scene]) -> Iterator[tuple[Sequence[str], str]]:
    """Yield the fields of Settings that would have no effect, each group with the reason."""
    has_heights = settings.dem or settings.height is not None
    if not (settings.map or settings.reference or settings.gcps):
        yield ("bias_model", "max_bias"), "without --map, --reference or --gcps"
    if not (settings.gcps or settings.checkpoints):
        yield ("gcps_crs",), "without a table of points"
    if scenes and not any(scene.rpc for scene in scenes):
        yield ("height", "dem_datum", "dem_unit", "height_field"), "on map-projected scenes"
    elif has_heights:
        yield ("height_field",), "beside --dem or --height"
    if command == "run" and len(scenes) == 1:
        yield _OF_MATCHING, "on a single scene"
    if not names_a_scheduler(settings):
        yield ("tls_ca_file", "tls_cert", "tls_key"), "without a scheduler"
    elif not is_own_gateway_cluster(settings):
        yield ("workers",), "on a cluster that is running already"


def _idle_map_options(settings: Settings) -> Iterator[str]:
    from coreg_dask.io.vectors.map_kinds import Legend  # the libraries for vector files are slow to import
    from coreg_dask.io.vectors.maps import read_headers

    legend = Legend.parse(settings.map_layers, settings.height_field)
    headers = list(read_headers(settings.map, legend))
    stated = {header.own_crs for header in headers}
    if settings.map_crs and None not in stated:
        agrees = all(same_crs(crs, checked_crs(settings.map_crs, "--map-crs")) for crs in stated)
        yield f"--map-crs has no effect: every map file states {'that' if agrees else 'its own'} CRS."
    fields = {fold(field) for header in headers for field in header.fields}
    if settings.height_field and not {fold(settings.height_field), "other_tags"} & fields:
        yield f"--height-field has no effect: no layer has the field {settings.height_field}."
    if not any(header.layer == "entities" for header in headers):  # a DXF's layers are not in its header
        for kind, pattern in legend.named:
            if not any(Legend(((kind, pattern),)).chosen_kind(header.layer) is not None for header in headers):
                yield f"--map-layers {kind.label}={pattern} has no effect: no layer has that name."


def _repeats(scenes: Sequence[Scene]) -> Iterator[str]:
    first_names: dict[object, str] = {}
    for scene in scenes:
        pixels = getattr(scene.image, "signature", "") or id(scene)
        if (first := first_names.setdefault(pixels, scene.name)) != scene.name:
            yield f"{scene.path} was given twice, and is treated as two scenes: {first} and {scene.name}."


def advice_on(command: str, settings: Settings, scenes: Sequence[Scene] = ()) -> list[str]:
    names = {field: name for name, field in option_fields(command).items()}
    notes = []
    for fields, cause in _idle_options(command, settings, scenes):
        given = (field for field in fields if getattr(settings, field) != Settings.model_fields[field].default)
        notes += [f"{flag(names[field])} has no effect {cause}." for field in given]
    if settings.map_crs or settings.map_layers or settings.height_field:
        notes += _idle_map_options(settings)
    return [*notes, *_repeats(scenes)]


def warn_of(notes: Iterable[str]) -> None:
    """Issue each note as a CoregWarning, for a command that writes no report."""
    for note in notes:
        warnings.warn(note, CoregWarning, stacklevel=3)
