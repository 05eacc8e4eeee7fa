"""A job's scenes as they were given, with what the user says of each: its nodata value, its band and its masks."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.samples import is_constant, spread_samples
from coreg_dask.io.rasters.labelled import ArrayRaster
from coreg_dask.io.rasters.raster_file import RasterFile
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.text import fold, parse_number
from coreg_dask.job.fingerprints import of_files
from coreg_dask.sensors import opening
from coreg_dask.sensors.opening import Image, name_of, open_scene, with_chosen_resampling, with_unique_names
from coreg_dask.sensors.scene import Part, Scene
from coreg_dask.settings import Settings

_MOST_LISTED = 20


@dataclass(frozen=True)
class Input:
    """A scene and its fingerprint. One that could not be opened has only a name, a path and its `damage`."""

    scene: Scene
    fingerprint: str = ""
    damage: DamagedError | None = None
    choices: tuple[Any, ...] = ()  # what options say of this one image


def open_inputs(images: Image | Sequence[Image], settings: Settings, *, whole_delivery: bool = True) -> list[Input]:
    """Open the scenes. A damaged one is kept as a failed scene, unless all are damaged. Any other fault is raised."""
    is_several = isinstance(images, list | tuple) or isinstance(getattr(images, "items", None), list)  # as in pystac
    listed: list[Any] = list(images) if is_several else [images]  # type: ignore[arg-type]
    if not listed:
        raise InputError("No scenes were given; name at least one.")
    if settings.rpc and len(listed) > 1:
        raise InputError("--rpc describes one scene; with several, put each RPC beside its scene as NAME_RPC.TXT.")
    inputs = []
    for image in listed:
        try:
            scene = open_scene(image, settings.rpc, whole_delivery=whole_delivery)
            inputs.append(Input(with_chosen_resampling(scene, settings.resampling)))
        except DamagedError as error:
            if not isinstance(image, str | os.PathLike):
                raise
            path = locations.resolve(image)
            inputs.append(Input(Scene(name_of(path), path, ()), damage=DamagedError(*error.args)))
    if inputs[0].damage and all(given.damage for given in inputs):
        raise inputs[0].damage
    return named_apart(inputs)


def named_apart(inputs: Sequence[Input]) -> list[Input]:
    scenes = with_unique_names([given.scene for given in inputs])
    return [replace(given, scene=scene) for given, scene in zip(inputs, scenes, strict=True)]


def opened(inputs: Sequence[Input]) -> list[Scene]:
    return [given.scene for given in inputs if not given.damage]


def nodata_value(text: str, dtype: str, path: str) -> float | None:
    """Parse a value of --nodata for pixels of `dtype`. Returns None if no value is to be nodata."""
    if fold(text) == "none":
        return None
    value = float("nan") if fold(text) == "nan" else parse_number(text)
    kind = np.dtype(dtype)
    if value is None:
        raise InputError(f"--nodata cannot be '{text}'; give a number, nan or none.")
    if kind.kind in "iu" and not (value.is_integer() and np.iinfo(kind).min <= value <= np.iinfo(kind).max):
        raise InputError(f"{path}: holds {dtype}, in which --nodata {text} cannot occur; give a value that can.")
    return value


def _with_nodata(part: Part, text: str, path: str) -> Part:
    bands = part.image.bands
    if getattr(part.image, "own_nodata", ()):
        part = replace(part, image=replace(part.image, own_nodata=()))  # type: ignore[type-var]
    return part.with_bands(bands.with_nodata(nodata_value(text, bands.dtype, path)))


def with_nodata(scene: Scene, text: str | None) -> Scene:
    """Return the scene with this nodata value, in place of what its files declare and of what was guessed."""
    if text is None:
        return scene
    parts, ms = (tuple(_with_nodata(part, text, scene.path) for part in own) for own in (scene.parts, scene.ms))
    notes = tuple(note for note in scene.notes if not note.startswith((opening.BORDER_NOTE, opening.FILL_NOTE)))
    return replace(scene, parts=parts, ms=ms, notes=notes)


def band_index(names: Sequence[Sequence[str]], wanted: str, path: str) -> int:
    """Return the `wanted` band's index from zero, by name or else number. Messages show the first of its `names`."""
    for index, own in enumerate(names):
        if fold(wanted) in map(fold, own):
            return index
    if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    listed = ", ".join(own[0] for own in names[:_MOST_LISTED])
    raise InputError(
        f"{path}: has no band '{wanted}'; give --match-band one of {listed}, or a number from 1 to {len(names)}."
    )


def _names_of(bands: Bands) -> list[tuple[str, str]]:
    return [(title, label.colour) for title, label in zip(bands.titles, bands.labels, strict=True)]


def _with_match_band(scene: Scene, wanted: str | None, *, is_for_all: bool) -> Scene:
    bands = scene.all_bands.bands
    if wanted is None or (is_for_all and len(bands) == 1):
        return scene
    return replace(scene, match_band=band_index(_names_of(bands), wanted, scene.path))


def _repeated_bands(first: Scene, second: Scene) -> list[int]:
    one, other = (spread_samples(scene.image) for scene in (first, second))
    equal = [index for index, band in enumerate(one) if np.array_equal(band, other[index], equal_nan=True)]
    if len(equal) == len(one):
        return []
    return [index for index in equal if not is_constant(one[index]) and index not in first.image.bands.flags]


def without_static_bands(inputs: Sequence[Input]) -> list[Input]:
    """Mark as bad any band that is the same in two scenes, such as a DEM stacked with each: it would match itself."""
    first = inputs[0].scene
    bands = first.image.bands
    alike = [
        given
        for given in inputs
        if len(given.scene.parts) == 1
        and isinstance(given.scene.image, RasterFile | ArrayRaster)
        and (given.scene.image.grid, len(given.scene.image.bands)) == (first.image.grid, len(bands))
    ]
    if len(bands) == 1 or len(alike) < 2 or not (static := _repeated_bands(alike[0].scene, alike[1].scene)):
        return list(inputs)

    def marked(scene: Scene) -> Scene:
        own = replace(scene.image.bands, bad=tuple(sorted({*scene.image.bands.bad, *static})))
        return replace(scene, parts=(scene.parts[0].with_bands(own),))

    alike_ids = set(map(id, alike))
    return [replace(given, scene=marked(given.scene)) if id(given) in alike_ids else given for given in inputs]


def _masks_by_scene(entries: Sequence[str], scenes: Sequence[Scene]) -> dict[str, list[str]]:
    """Return each scene's masks from NAME=PATH entries. Both sides may hold a `=`, so each one is tried as the cut."""
    known = {name: scene.name for scene in scenes for name in (scene.path, scene.name)}
    masks: dict[str, list[str]] = {}
    for entry in entries:
        cuts = [(entry[:at].strip(), entry[at + 1 :].strip()) for at, mark in enumerate(entry) if mark == "="]
        named = [(known.get(name) or known.get(locations.resolve(name)), path) for name, path in cuts if name and path]
        scene, path = next((pair for pair in named if pair[0]), (None, ""))
        if scene is None:
            names = ", ".join(scene.name for scene in scenes[:_MOST_LISTED])
            raise InputError(f"--scene-mask {entry}: names no scene; write NAME=PATH, where NAME is one of {names}.")
        if not archives.exists(path := locations.resolve(path)):
            raise InputError(f"{path}: no such file or folder; check the path.")
        masks.setdefault(scene, []).append(path)
    return masks


def _with_masks(scene: Scene, paths: Sequence[str]) -> Scene:
    if not paths:
        return scene
    from coreg_dask.tiepoints.masks import open_own_mask  # the libraries for vector files are slow to import

    return replace(scene, masks=tuple(open_own_mask(path, scene.image.grid, scene.name) for path in paths))


def _chosen(given: Input, settings: Settings, masks: Sequence[str], *, is_first: bool) -> Input:
    which = 0 if is_first else -1
    nodata, band = (values[which] if values else None for values in (settings.nodata, settings.match_band))
    scene = _with_match_band(with_nodata(given.scene, nodata), band, is_for_all=len(settings.match_band) == 1)
    if nodata is None and scene.match_band is None and not masks:
        return given
    return replace(given, scene=_with_masks(scene, masks), choices=(nodata, scene.match_band, of_files(masks)))


def with_choices(inputs: Sequence[Input], settings: Settings) -> list[Input]:
    """Apply --nodata, --match-band and --scene-mask. Of two values, the first is for the first input, the reference."""
    masks = _masks_by_scene(settings.scene_mask, [given.scene for given in inputs])
    return [
        given if given.damage else _chosen(given, settings, masks.get(given.scene.name, []), is_first=not number)
        for number, given in enumerate(inputs)
    ]
