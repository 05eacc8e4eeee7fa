"""stack.zarr: (time, band, y, x), for xarray and GDAL.

It is Zarr format 2, which more readers know than format 3. Each time step's chunks are a folder of their own, its
slice, which no reader sees until the description includes it.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import Zstd, zstd

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Grid, Shape, Window
from coreg_dask.imaging.bands import Bands
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import STACK
from coreg_dask.surface.true_ortho import VISIBILITY_BANDS, Visibility
from coreg_dask.version import FORMAT_VERSION, __version__
from coreg_dask.writers.coordinates import BAND_COORDINATES, as_texts, band_coordinates, grid_coordinates

if TYPE_CHECKING:
    import xarray as xr

STACK_CHUNK = 1024  # 2 MB of a band: few objects for a scene, and little to fetch for a corner
VARIABLE = "image"
VISIBILITY_VARIABLE = "visibility"
GROUP_FILES = (".zgroup", ".zmetadata")
_COORDINATES = ("time", "scene", "band", "y", "x", "spatial_ref", "tags", *BAND_COORDINATES)
# Labels have room to spare, so that adding a scene leaves their files readable under the former description.
_LABEL_CHUNK = 1024


def slice_name(time: int, variable: str = VARIABLE) -> str:
    """Return the path of one time step's chunks within the output folder."""
    return f"{STACK}/{variable}/{time}"


def is_slice(name: str) -> bool:
    return name.startswith((f"{STACK}/{VARIABLE}/", f"{STACK}/{VISIBILITY_VARIABLE}/"))


def at_time(name: str, time: int) -> str:
    """Return the name of the same variable's slice at another time step."""
    return slice_name(time, name.split("/")[1])


def check_slice(folder: str, time: int) -> None:
    """Refuse a time step that has lost its chunks, which Zarr would read as one without data."""
    if store.size_of(locations.join(folder, slice_name(time))) is None:
        raise InputError(f"{locations.join(folder, STACK)}: has lost the pixels of a date; run the job again.")


def _storage(all_bands: Sequence[Bands]) -> tuple[str, float]:
    """Return a type that holds all the bands, and a nodata value that is valid in none of them."""
    dtype = np.result_type(*(bands.dtype for bands in all_bands))
    fills = {repr(float(bands.fill)) for bands in all_bands}
    are_alike = len(fills) == 1 and (fills == {"0.0"} or len({bands.dtype for bands in all_bands}) == 1)
    if are_alike and not any(bands.may_hold_fill for bands in all_bands):
        return dtype.name, all_bands[0].fill
    return np.result_type(dtype, "float32").name, float("nan")


def common_bands(all_bands: Sequence[Bands]) -> tuple[Bands, list[tuple[int, ...]]]:
    """Return the stack's bands and where each scene's go: by name if all have distinct names, else by position."""
    by_name = all(all(bands.names) and len(set(bands.names)) == len(bands) for bands in all_bands)
    labels = [b.names if by_name else tuple(f"band {i + 1}" for i in range(len(b))) for b in all_bands]
    names = tuple(dict.fromkeys(name for scene in labels for name in scene))
    return Bands(names, *_storage(all_bands)), [tuple(map(names.index, scene)) for scene in labels]


@dataclass(frozen=True)
class Description:
    """The steps that put a stack's metadata in place, each from names to their sources. It opens after every one."""

    withdrawal: dict[str, str | None] = field(default_factory=dict)  # of arrays whose chunks will be another shape
    arrays: dict[str, str | None] = field(default_factory=dict)
    group: dict[str, str | None] = field(default_factory=dict)


def _stored(folder: str, name: str) -> bytes | None:
    try:
        return store.read_bytes(locations.join(folder, STACK, name))
    except FileNotFoundError:
        return None


def _layout(array: dict[str, Any]) -> dict[str, Any]:
    """Return all of a .zarray but its length in time."""
    return array | {"shape": array["shape"][1:]}


def _without_changing_arrays(former: bytes | None, present: bytes) -> bytes | None:
    """Return the stored consolidated metadata without the arrays that it would misread; None if there are none."""
    try:
        old = json.loads(former or b"")["metadata"]
        new = json.loads(present)["metadata"]
    except (ValueError, KeyError):
        return None
    arrays = [name for name in old if name.endswith("/.zarray")]
    misread = [name for name in arrays if name not in new or _layout(old[name]) != _layout(new[name])]
    changing = {name.partition("/")[0] for name in misread}
    kept = {name: entry for name, entry in old.items() if name.partition("/")[0] not in changing}
    return json.dumps({"metadata": kept, "zarr_consolidated_format": 1}).encode() if changing else None


def holds_bands(folder: str, bands: Bands) -> bool:
    """Whether the stack in an output folder stores its pixels as `bands` would."""
    array = json.loads(_stored(folder, f"{VARIABLE}/.zarray") or b"null")
    if not array or (array["shape"][1], np.dtype(array["dtype"])) != (len(bands), np.dtype(bands.dtype)):
        return False
    return bool(np.array_equal(float(array["fill_value"]), bands.fill, equal_nan=True))


@dataclass(frozen=True)
class Stack:
    grid: Grid
    bands: Bands
    scenes: tuple[str, ...]
    dates: tuple[datetime | None, ...]
    has_visibility: bool = False
    own_bands: tuple[Bands, ...] = ()  # of each scene
    band_indexes: tuple[tuple[int, ...], ...] = ()  # their places among the stack's

    def _tags(self) -> dict[str, Any]:
        """Return the scenes' tags as a coordinate, if any has some. netCDF has no nested values, so they are JSON."""
        tags = [{"image": dict(b.tags), "bands": [dict(label.tags) for label in b.labels]} for b in self.own_bands]
        if not any(own["image"] or any(own["bands"]) for own in tags):
            return {}
        return {"tags": ("time", as_texts([json.dumps(own) for own in tags]))}

    def _described(self) -> dict[str, str]:
        units = {label.unit for own in self.own_bands for label in own.labels}
        is_scaled = any(pair != (1, 0) for own in self.own_bands for pair in own.scalings)
        described = {"long_name": "co-registered image"}
        return described | ({"units": units.pop()} if len(units) == 1 and all(units) and not is_scaled else {})

    def _dataset(self) -> xr.Dataset:
        import dask.array
        import xarray as xr

        shape = (len(self.scenes), len(self.bands), *self.grid.shape)
        pixels = dask.array.empty(shape, dtype=self.bands.dtype, chunks=(1, 1, STACK_CHUNK, STACK_CHUNK))
        times = np.array(self.dates, "datetime64[s]") if all(self.dates) else np.arange(len(self.scenes))
        described = {"standard_name": "time", "axis": "T"} if all(self.dates) else {"long_name": "number of the scene"}
        labels = {
            "time": ("time", times, described),
            "scene": ("time", as_texts(self.scenes)),
            "band": list(self.bands.names),
            **self._tags(),
        }
        labels |= band_coordinates(self.own_bands, self.band_indexes, len(self.bands)) if self.own_bands else {}
        placed = {"grid_mapping": "spatial_ref"} if self.grid.crs else {}
        variables: dict[str, Any] = {VARIABLE: (("time", "band", "y", "x"), pixels, placed | self._described())}
        if self.has_visibility:
            kinds = Visibility.SEEN, Visibility.HIDDEN, Visibility.UNMEASURED
            flags = {"flag_values": list(map(int, kinds)), "flag_meanings": " ".join(k.name.lower() for k in kinds)}
            visibility = pixels[:, 0].astype(VISIBILITY_BANDS.dtype)
            variables[VISIBILITY_VARIABLE] = ("time", "y", "x"), visibility, placed | flags
        attrs = {"Conventions": "CF-1.10", "format_version": FORMAT_VERSION, "software": f"coreg-dask {__version__}"}
        return xr.Dataset(variables, labels | grid_coordinates(self.grid), attrs)

    def _metadata(self) -> dict[str, bytes]:
        from zarr.storage import MemoryStore

        files: dict[str, Any] = {}
        pixels = {
            "_FillValue": np.array(self.bands.fill).astype(self.bands.dtype),
            "compressors": [Zstd(1)],
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
        labels: dict[str, Any] = {"chunks": (_LABEL_CHUNK,)}
        since = {"units": "seconds since 1970-01-01", "dtype": "int64"} if all(self.dates) else {}
        encoding = {VARIABLE: pixels, "scene": labels, "time": labels | since}
        if self.has_visibility:
            encoding[VISIBILITY_VARIABLE] = pixels | {"_FillValue": np.uint8(Visibility.OUTSIDE)}
        dataset = self._dataset()
        encoding |= {"tags": {"chunks": (1,)}} if "tags" in dataset else {}
        encoding |= {name: {"chunks": (_LABEL_CHUNK, len(self.bands))} for name in BAND_COORDINATES if name in dataset}
        encoding |= {axis: {"_FillValue": None} for axis in "xy" if axis in dataset.coords}  # CF allows them none
        dataset.to_zarr(MemoryStore(files), compute=False, zarr_format=2, consolidated=True, encoding=encoding)
        return {name: data.to_bytes() for name, data in files.items()}

    def describe(self, folder: str, staging: str) -> Description:
        """Write what is new of the metadata under `staging`, within the output folder."""
        files = self._metadata()
        steps = Description()

        def staged(name: str, data: bytes) -> str:
            store.write_bytes(locations.join(folder, staging, STACK, name), data)
            return locations.join(staging, STACK, name)

        if interim := _without_changing_arrays(_stored(folder, ".zmetadata"), files[".zmetadata"]):
            steps.withdrawal[f"{STACK}/.zmetadata"] = staged("interim", interim)
        # Zarr writes no chunk that is all zeros, so an old coordinate would otherwise show through.
        for array in _COORDINATES:
            old = (f"{array}/{name}" for name in store.sizes(locations.join(folder, STACK, array)))
            steps.arrays.update({f"{STACK}/{name}": None for name in old if name not in files})
        if not self.has_visibility and store.exists(locations.join(folder, STACK, VISIBILITY_VARIABLE)):
            steps.arrays[f"{STACK}/{VISIBILITY_VARIABLE}"] = None
        for name, data in files.items():
            if name in GROUP_FILES or data != _stored(folder, name):
                (steps.group if name in GROUP_FILES else steps.arrays)[f"{STACK}/{name}"] = staged(name, data)
        return steps


@dataclass(frozen=True)
class Slice:
    """The folder of one time step's chunks. `band_indexes` are the places of its bands among the stack's `bands`.

    There are none for a variable without that axis. The windows that are written count from its pixel `origin`.
    """

    path: str
    shape: Shape
    bands: Bands
    band_indexes: tuple[int, ...]
    origin: tuple[int, int] = (0, 0)

    def _is_blank(self, values: Array) -> bool:
        return bool((np.isnan(values) if np.isnan(self.bands.fill) else values == self.bands.fill).all())

    def write(self, window: Window, stored: Array) -> None:
        """Write a window, which must start on multiples of STACK_CHUNK, and end on them or at the image's edge."""
        folders = [f"{index}/" for index in self.band_indexes] or [""]
        window = window.moved(*self.origin)
        shape = np.minimum(self.shape, STACK_CHUNK)
        for chunk in window.tiles(STACK_CHUNK):
            for folder, band in zip(folders, stored[:, *chunk.slices_in(window)], strict=True):
                if not (self._is_blank(band[0]) and self._is_blank(band)):  # the first row mostly tells
                    whole = np.empty(shape, self.bands.dtype)
                    whole[chunk.height :] = whole[:, chunk.width :] = self.bands.fill
                    whole[: chunk.height, : chunk.width] = band
                    name = f"{folder}{chunk.top // STACK_CHUNK}/{chunk.left // STACK_CHUNK}"
                    store.write_bytes(locations.join(self.path, name), zstd.compress(whole, 1))
