"""What a raster's bands are, and the way between their stored values and the floats that are computed with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import Array, compiled_in_place

_HUGE = 1e30  # such as ±3.4e38, a common fill that is not always declared

Tags = tuple[tuple[str, str], ...]
Slices = tuple[slice, slice]


@dataclass(frozen=True)
class Label:
    """What a file says of one band besides its name. It is carried to the output."""

    colour: str = ""  # GDAL's colour interpretation, as rasterio names it
    unit: str = ""
    tags: Tags = ()
    palette: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Fill:
    """What stands for nodata in a raster that does not say so. Whoever reads the stored values takes it out."""

    values: tuple[float, ...]  # of each band; NaN for one without
    is_also_data: bool = False  # then it is fill only in patches with a sharp edge
    stride: int = 1  # how often the raster's pixels are repeated

    @property
    def is_zero(self) -> bool:
        return not np.nan_to_num(self.values).any()


@dataclass(frozen=True)
class Bands:
    """How the pixels are stored. A name is empty where the band has none."""

    names: tuple[str, ...] = ("",)
    dtype: str = "float32"
    nodata: float | None = float("nan")
    scaling: tuple[tuple[float, float], ...] = ()  # each band's scale and offset, if any; carried, never applied
    bad: tuple[int, ...] = ()  # those that the file says are unusable: delivered, but never matched
    flags: tuple[int, ...] = ()  # those of flags or classes, whose values must never be mixed
    labelling: tuple[Label, ...] = ()
    tags: Tags = ()  # of the whole image
    black_is_nodata: bool = False  # where every band is zero
    undeclared: tuple[Fill, ...] = ()
    voids: tuple[float, ...] = ()  # none or two more values that are nodata

    def __len__(self) -> int:
        return len(self.names)

    @property
    def scalings(self) -> tuple[tuple[float, float], ...]:
        return self.scaling or ((1.0, 0.0),) * len(self)

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.labelling or (Label(),) * len(self)

    @property
    def titles(self) -> list[str]:
        """The names, with a number for a band that has none."""
        return [name or f"band {number}" for number, name in enumerate(self.names, 1)]

    @property
    def working_dtype(self) -> np.dtype:
        """The smallest float that holds every stored value exactly."""
        return np.result_type(self.dtype, np.float32)

    @property
    def is_integer(self) -> bool:
        return np.dtype(self.dtype).kind in "iu"

    @property
    def may_hold_fill(self) -> bool:
        """Whether a valid pixel can have the value of `fill`, so that only a mask tells the two apart."""
        return self.nodata is None and self.is_integer

    @property
    def fill(self) -> float:
        """The value written where there is no data."""
        if not self.is_integer:
            return float("nan") if self.nodata is None else self.nodata
        limits = np.iinfo(self.dtype)
        return limits.min if self.nodata is None else min(int(self.nodata), limits.max)  # a float rounds 2⁶⁴ − 1 up

    def as_floats(self) -> Bands:
        """Return the bands in a float type, which keeps nodata apart from every valid value."""
        return replace(self.with_nodata(float("nan")), dtype=self.working_dtype.name)

    def with_nodata(self, nodata: float | None) -> Bands:
        """Return the bands with this nodata value in place of the declared one and of all that were inferred."""
        return replace(self, nodata=nodata, black_is_nodata=False, undeclared=(), voids=())

    def under_a_chosen_kernel(self) -> Bands:
        """Return the bands without flags if all are flags, so that a kernel which the user names holds for them."""
        return replace(self, flags=()) if len(self.flags) == len(self) else self

    def selected(self, indexes: Sequence[int]) -> Bands:
        scalings = self.scalings
        labels = self.labels
        return Bands(
            tuple(self.names[index] for index in indexes),
            self.dtype,
            self.nodata,
            tuple(scalings[index] for index in indexes),
            tuple(place for place, index in enumerate(indexes) if index in self.bad),
            tuple(place for place, index in enumerate(indexes) if index in self.flags),
            tuple(labels[index] for index in indexes),
            self.tags,
        )

    @classmethod
    def joined(cls, parts: Sequence[Bands]) -> Bands:
        """Concatenate bands, with the first part's tags. If their nodata values differ, only floats hold them all."""
        places = list(enumerate((part, index) for part in parts for index in range(len(part))))
        joined = cls(
            tuple(name for part in parts for name in part.names),
            np.result_type(*(part.dtype for part in parts)).name,
            parts[0].nodata,
            tuple(pair for part in parts for pair in part.scalings),
            tuple(place for place, (part, index) in places if index in part.bad),
            tuple(place for place, (part, index) in places if index in part.flags),
            tuple(label for part in parts for label in part.labels),
            parts[0].tags,
        )
        values = {None if part.nodata is None else repr(float(part.nodata)) for part in parts}  # NaN equals nothing
        return joined if len(values) == 1 else joined.as_floats()

    def decode(self, stored: Array) -> Array:
        """Return stored (band, row, col) values as floats, with NaN for nodata, infinities and the like."""
        pixels = np.empty(stored.shape, self.working_dtype)
        whole = slice(0, stored.shape[1]), slice(0, stored.shape[2])
        self.decode_into(stored, whole, pixels, whole)
        return pixels

    def decode_into(self, stored: Array, own: Slices, pixels: Array, part: Slices) -> None:
        """Decode the `own` rows and columns of one array into a `part` of another."""
        rows, cols = own
        nodata = np.nan if self.nodata is None else self.nodata
        voids = np.array([nodata, *(self.voids or (np.nan, np.nan)), _HUGE], pixels.dtype)
        source = np.ascontiguousarray(stored)
        target = (part[0].start, part[1].start)
        _decode(source, (rows.start, rows.stop, cols.start, cols.stop), voids, pixels, target)
        if self.black_is_nodata:
            np.copyto(pixels[:, *part], np.nan, where=~stored[:, *own].any(axis=0))

    def encode(self, pixels: Array) -> Array:
        """Round and clip to the stored type. An interpolated value steps aside from a declared nodata value."""
        if not self.is_integer:
            return np.where(np.isnan(pixels), self.fill, pixels).astype(self.dtype)
        limits = np.iinfo(self.dtype)
        stored = np.empty(pixels.shape, self.dtype)
        flat = np.ascontiguousarray(pixels, self.working_dtype).reshape(-1)
        highest = float(limits.max) if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        beside = self.fill + (1 if self.fill < limits.max else -1)
        taken = np.nan if self.nodata is None else self.nodata
        low, high, nodata, aside = np.array([limits.min, highest, taken, beside], flat.dtype)
        _encode(flat, low, high, nodata, aside, stored.dtype.type(self.fill), stored.reshape(-1))
        return stored


@compiled_in_place
def _decode(stored: Array, box: tuple[int, int, int, int], voids: Array, pixels: Array, to: tuple[int, int]) -> None:
    """Decode a `box` of whole arrays, since Numba does not vectorise over slices of unknown strides."""
    top, bottom, left, right = box
    nodata = voids[0]
    second = voids[1]
    third = voids[2]
    huge = voids[3]
    for band in range(len(stored)):
        for row in range(bottom - top):
            line = stored[band, top + row, left:right]
            out = pixels[band, to[0] + row, to[1] :]
            for i in range(line.size):
                value = pixels.dtype.type(line[i])
                is_void = (value == nodata) | (value == second) | (value == third) | (abs(value) >= huge)
                out[i] = pixels.dtype.type(np.nan) if is_void else value


@compiled_in_place
def _encode(pixels: Array, low: float, high: float, nodata: float, aside: float, fill: int, stored: Array) -> None:
    for i in range(pixels.size):
        value = np.rint(pixels[i])
        value = low if value < low else value
        value = high if value > high else value
        value = aside if value == nodata else value
        stored[i] = stored.dtype.type(value) if value == value else fill
