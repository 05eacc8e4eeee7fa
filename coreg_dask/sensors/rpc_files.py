"""RPCs in the vendors' text formats, and the one that we write.

GDAL reads these only as side-cars with the right name and encoding, and `.geom` not at all.
"""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry import Rpc
from coreg_dask.io.tables.text import fold, parse_number, parse_xml, read_text
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.origins import Origin

_IMAGE_AXES = ("LINE", "SAMP")
_GROUND_AXES = ("LONG", "LAT", "HEIGHT")
_SCALARS = [f"{axis}_{kind}" for kind in ("OFF", "SCALE") for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")]
_POLYNOMIALS = [f"{axis}_{part}_COEFF" for axis in _IMAGE_AXES for part in ("NUM", "DEN")]
_KEY = re.compile(r"(line|samp|lat|long|height)(off|scale|num|den)(?:set|coeff?)?(\d*)")
_UNIT = re.compile(r"\s*(pixels?|degrees?|met(er|re)s?)\s*$", re.IGNORECASE)
# Where each RPC00B term stands in the older RPC00A order.
_B_FROM_A = [0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19]

_ORIGIN_KEYS = ("CROP_FIRST_ROW", "CROP_FIRST_COL", "CROP_STEP")  # other programs ignore them

Entries = list[tuple[str, str]]


class NoRpcError(InputError):
    """The file holds no RPC entry at all."""


def _numbers(key: str, value: str, path: str, *, many: bool) -> list[float]:
    value = _UNIT.sub("", value.strip(' \t\n();",'))
    words = re.split(r"\s*[,;]\s+|\s+" + (r"|," if "." in value else ""), value) if many else [value]
    numbers = [parse_number(word) for word in words]
    for word, number in zip(words, numbers, strict=True):
        if number is None:
            raise InputError(f"{path}: {key} is '{word[:40]}', which is not a number; correct that entry.")
    return [number for number in numbers if number is not None]


def _collect(entries: Entries, path: str) -> dict[str, list[float]]:
    """Return the entries' numbers under GDAL's names, whatever the vendor's spelling."""
    found: dict[str, dict[int, float]] = {}
    for key, value in entries:
        match = _KEY.fullmatch(re.sub(r"[\s_\"-]", "", fold(key)))
        if not match:
            continue
        axis, kind, index = match.groups()
        polynomial = kind in ("num", "den")
        name = (f"{axis}_{kind}_coeff" if polynomial else f"{axis}_{kind}").upper()
        for position, number in enumerate(_numbers(key, value, path, many=polynomial and not index), int(index or 0)):
            if found.setdefault(name, {}).setdefault(position, number) != number:
                raise InputError(f"{path}: {key} is given twice with different values; keep one RPC per file.")
    return {name: [values[position] for position in sorted(values)] for name, values in found.items()}


def _build(entries: Entries, path: str) -> Rpc:
    values = _collect(entries, path)
    if not values:
        raise NoRpcError(f"{path}: holds no RPC; give an _RPC.TXT, .RPB, .rpc, .geom or vendor XML file.")
    for names, count in ((_SCALARS, 1), (_POLYNOMIALS, 20)):
        for name in names:
            if len(values.get(name, ())) != count:
                raise InputError(
                    f"{path}: {name} has {len(values.get(name, ()))} values instead of {count}; "
                    "copy the complete RPC file from the delivery."
                )
            if name.endswith(("SCALE", "COEFF")) and not any(values[name]):
                raise InputError(f"{path}: {name} is zero, so the RPC is unusable; copy it from the delivery again.")
    order = _B_FROM_A if ("polynomial_format", "a") in [(fold(k), fold(v)) for k, v in entries] else slice(None)
    numerators, denominators = (
        np.array([values[f"{axis}_{part}_COEFF"] for axis in _IMAGE_AXES])[:, order] for part in ("NUM", "DEN")
    )
    scalars = [
        np.array([values[f"{axis}_{kind}"][0] for axis in axes])
        for axes in (_IMAGE_AXES, _GROUND_AXES)
        for kind in ("OFF", "SCALE")
    ]
    return Rpc(numerators, denominators, *scalars)


def _leaves(*elements: Element | None) -> Entries:
    return [(e.tag, e.text or "") for parent in elements if parent is not None for e in parent.iter() if not len(e)]


def _from_xml(root: Element, path: str) -> Rpc:
    model = root.find(".//GLOBAL_RFM")
    if model is None:
        return _build(_leaves(root if root.tag == "RPB" else root.find(".//RPB")), path)
    # DIMAP holds both directions under the same names, and only Pleiades Neo counts pixels from 0.
    parts = [model.find(tag) for tag in ("INVERSE_MODEL", "GROUNDTOIMAGE_VALUES", "RFM_VALIDITY")]
    first_pixel = 0 if fold(root.findtext(".//METADATA_PROFILE") or "").startswith("pneo") else 1
    return _build(_leaves(*parts), path).cropped(first_pixel, first_pixel)


def _made_for(entries: Entries) -> Origin | None:
    stated = {key.strip().upper(): parse_number(value) for key, value in entries}
    numbers = [number for key in _ORIGIN_KEYS if (number := stated.get(key)) is not None]
    return Origin(*numbers) if len(numbers) == len(_ORIGIN_KEYS) and numbers[-1] > 0 else None


def find_rpc_in(path: str) -> FoundRpc:
    """Read `KEY: value` text, RPB, OSSIM `.geom`, DigitalGlobe XML or DIMAP, told apart by content."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        return FoundRpc(_from_xml(parse_xml(text, path), path), path)
    text = text.replace("：", ":").replace("\xa0", " ")
    lines = re.findall(r'^[ \t"]*([\w.]+(?: \w+){0,4})[ \t"]*[:=;\t][ \t:=]*(\([^)]*\)|.*)', text, re.MULTILINE)
    entries = [(key, value.partition("#")[0]) for key, value in lines]
    return FoundRpc(_build(entries, path), path, made_for=_made_for(entries))


def read_rpc(path: str) -> Rpc:
    return find_rpc_in(path).rpc


def rpc_from_tags(tags: Mapping[str, str], path: str) -> Rpc:
    """Build an RPC from GDAL's RPC metadata domain."""
    return _build(list(tags.items()), path)


def _scalars(rpc: Rpc) -> dict[str, str]:
    axes = (*_IMAGE_AXES, *_GROUND_AXES)
    offsets = (*rpc.image_offset, *rpc.ground_offset)
    scales = (*rpc.image_scale, *rpc.ground_scale)
    values = {f"{axis}_OFF": v for axis, v in zip(axes, offsets, strict=True)}
    values |= {f"{axis}_SCALE": v for axis, v in zip(axes, scales, strict=True)}
    return {name: repr(float(values[name])) for name in _SCALARS}


def _coefficients(rpc: Rpc) -> dict[str, list[str]]:
    return {
        f"{axis}_{part}_COEFF": [f"{value:+.16e}" for value in coefficients]
        for axis, *polynomials in zip(_IMAGE_AXES, rpc.numerators, rpc.denominators, strict=True)
        for part, coefficients in zip(("NUM", "DEN"), polynomials, strict=True)
    }


def rpc_tags(rpc: Rpc) -> dict[str, str]:
    """Return an RPC as the tags of GDAL's RPC metadata domain."""
    return _scalars(rpc) | {name: " ".join(values) for name, values in _coefficients(rpc).items()}


def format_rpc(rpc: Rpc, made_for: Origin | None = None) -> str:
    """Return an RPC as `KEY: value` lines, which GDAL reads as `<image>_RPC.TXT`."""
    lines = [f"{name}: {value}" for name, value in _scalars(rpc).items()]
    for name, values in _coefficients(rpc).items():
        lines += [f"{name}_{number}: {value}" for number, value in enumerate(values, 1)]
    if made_for is not None:
        lines += [f"{key}: {float(value)!r}" for key, value in zip(_ORIGIN_KEYS, made_for, strict=True)]
    return "\n".join(lines) + "\n"
