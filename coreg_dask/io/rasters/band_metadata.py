"""Band metadata, read from files and from arrays by the same rules."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from coreg_dask.imaging.bands import Bands, Label, Tags
from coreg_dask.io.tables.text import parse_number

_BAD_BAND_KEYS = ("bbl", "good_wavelengths")  # the second is EMIT's
_NAMING_COLOURS = ("red", "green", "blue")
# These describe the file's own pixels, grid or encoding, and would be untrue of another's.
_NOT_CARRIED = re.compile(
    r"STATISTICS_.*|AREA_OR_POINT|TIFFTAG_(.RESOLUTION|RESOLUTIONUNIT|M..SAMPLEVALUE)|NETCDF_.*|COREG_DASK_.*"
    r"|(?!NC_GLOBAL#).*#.*|_.*|scale_factor|add_offset|missing_value|nodata.*|grid_mapping|coordinates|ns|bidx",
    re.IGNORECASE,
)


def find_flags(metadata: Mapping[Any, Any]) -> Any:
    """Return the bad band list, or one band's entry of it, among tags, attributes or coordinates; else None."""
    return next((metadata[key] for key in metadata if str(key).lower() in _BAD_BAND_KEYS), None)


def bad_bands(flags: Any, count: int) -> tuple[int, ...]:
    """Return the zero-based indexes of bad bands. `flags` is a sequence, or text such as `{1, 0, 1}`."""
    if flags is None or count == 1:
        return ()
    if isinstance(flags, str):
        flags = re.findall(r"[^\s,;{}\[\]]+", flags)
    values = np.array([parse_number(flag) if isinstance(flag, str) else flag for flag in np.ravel(flags)], float)
    # Tools that cut a cube down copy its list unchanged, and it then says nothing of the bands that are left.
    if len(values) != count:
        return ()
    return tuple(np.flatnonzero(values == 0).tolist())


def carried_tags(tags: Mapping[Any, Any]) -> Tags:
    """Return the tags that an output inherits: plain text or numbers that stay true after resampling."""
    plain = ((str(key), value) for key, value in tags.items() if isinstance(value, str | int | float | np.number))
    return tuple((key, str(value)) for key, value in plain if not _NOT_CARRIED.fullmatch(key))


def possible_nodata(nodata: float | None, dtype: np.dtype) -> float | None:
    """Return the nodata value as a float; None if no pixel of this type can have it."""
    if nodata is None or dtype.kind == "f":
        return None if nodata is None else float(nodata)
    limits = np.iinfo(dtype)
    return float(nodata) if float(limits.min) <= nodata <= float(limits.max) and nodata % 1 == 0 else None


def _label(dataset: Any, index: int, colour: ColorInterp) -> Label:
    palette: tuple[tuple[int, ...], ...] = ()
    if colour == ColorInterp.palette:
        try:
            palette = tuple(entry for _, entry in sorted(dataset.colormap(index).items()))
        except ValueError:  # it declares a palette, and has none
            colour = ColorInterp.gray
    tags = carried_tags(dataset.tags(index, "IMAGERY") | dataset.tags(index))
    # A band that is read as data is not alpha, whatever it declares.
    return Label("" if colour == ColorInterp.alpha else colour.name, dataset.units[index - 1] or "", tags, palette)


def _bad_band_list(dataset: Any, indexes: Sequence[int]) -> Any:
    """Return the bad band list: one tag on each band in a converted file, or one list in an ENVI header."""
    own = [find_flags(dataset.tags(index)) for index in indexes]
    if any(own):
        return [flag or "1" for flag in own]
    return find_flags(dataset.tags() | dataset.tags(ns="ENVI"))


def nodata_values(dataset: Any, indexes: Sequence[int]) -> tuple[float | None, ...]:
    values = dataset.nodatavals
    dtypes = dataset.dtypes
    return tuple(possible_nodata(values[index - 1], np.dtype(dtypes[index - 1])) for index in indexes)


def bands_of(dataset: Any, indexes: Sequence[int]) -> Bands:
    """Describe bands of a rasterio dataset, in a type that holds them all and with the first one's nodata."""
    colours = dataset.colorinterp
    descriptions = dataset.descriptions
    scales = dataset.scales
    offsets = dataset.offsets
    labels = tuple(_label(dataset, index, colours[index - 1]) for index in indexes)
    names = (
        descriptions[index - 1] or (label.colour if label.colour in _NAMING_COLOURS else "")
        for index, label in zip(indexes, labels, strict=True)
    )
    starts = {key: value for key, value in dataset.tags(ns="ENVI").items() if key in ("x_start", "y_start")}
    return Bands(
        names=tuple(names),
        dtype=np.result_type(*{dataset.dtypes[index - 1] for index in indexes}).name,
        nodata=nodata_values(dataset, indexes)[0],
        scaling=tuple((scales[index - 1], offsets[index - 1]) for index in indexes),
        bad=bad_bands(_bad_band_list(dataset, indexes), len(indexes)),
        flags=tuple(place for place, label in enumerate(labels) if label.palette),
        labelling=labels,
        tags=carried_tags(dataset.tags() | dataset.tags(ns="IMAGERY") | starts),
    )
