"""The origin of a crop, a chip or a tile in its scene, as its metadata states it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError
from coreg_dask.geometry import Array, Rpc
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.groups import read_groups
from coreg_dask.io.tables.text import parse_number

ORIGIN_TAG = "CROP_ORIGIN"
ORIGIN_TAGS = re.compile(rf"{ORIGIN_TAG}|ICHIP_.*|[xy]_start")  # they would be untrue of a resampled image
_CHIP_PX = 0.1  # ICHIPB has three decimals


class Origin(NamedTuple):
    """A raster's outer corner in a larger image, and how many of that image's pixels span one of its own."""

    row: float = 0.0
    col: float = 0.0
    step: float = 1.0

    @property
    def corner(self) -> Array:
        return np.array(self[:2])

    def within(self, other: Origin) -> Origin:
        """Return this origin in the pixels of another crop of the same image."""
        return Origin((self.row - other.row) / other.step, (self.col - other.col) / other.step, self.step / other.step)

    def then(self, inner: Origin) -> Origin:
        """Return the origin in the larger image of `inner`, a crop of this crop."""
        return Origin(self.row + self.step * inner.row, self.col + self.step * inner.col, self.step * inner.step)

    def moved(self, rpc: Rpc) -> Rpc:
        cropped = rpc.cropped(self.row, self.col)
        return cropped if self.step == 1 else cropped.coarser(self.step)


@dataclass(frozen=True)
class StatedOrigin:
    """The origin that a raster's metadata states, and the `source` of that statement."""

    origin: Origin
    source: str
    is_certain: bool = False  # it applies to the RPC as that stands
    favours_own_rpc: bool = False  # as written by tools that move the RPC too
    is_turned: bool = False  # so that no origin describes it


def origin_of_transform(transform: Affine) -> Origin | None:
    """Return the origin of a geotransform in another image's pixels; None if it turns, flips or stretches."""
    a, b, c, d, e, f = transform[:6]
    return Origin(f, c, round(a, 9)) if np.allclose([b, d, a - e], 0) and a > 0 else None


def _tagged_claim(image: Raster, path: str) -> StatedOrigin | None:
    text = dict(image.bands.tags).get(ORIGIN_TAG)
    if text is None:
        return None
    numbers = [parse_number(word) for word in re.findall(r"[^\s,;()]+", text)]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InputError(f"{path}: its tag {ORIGIN_TAG} is '{text[:40]}'; write it as COLUMN,ROW.")
    return StatedOrigin(Origin(numbers[1], numbers[0]), f"its tag {ORIGIN_TAG}", is_certain=True)


def _chip_claim(image: Raster) -> StatedOrigin | None:
    """Read NITF's ICHIPB, which gives four corners in the chip and in the full image. GDAL has it as tags."""
    tags = dict(image.bands.tags)
    names = [f"ICHIP_{axis}_{at}" for axis in ("OP_ROW", "OP_COL", "FI_ROW", "FI_COL") for at in (11, 12, 21, 22)]
    chip, full = np.array([parse_number(tags.get(name, "")) for name in names], float).reshape(2, 2, 4)
    if not np.ptp(chip) > 0 or np.isnan(full).any():
        return None
    step = float(np.ptp(full, axis=1).sum() / np.ptp(chip, axis=1).sum())
    corners = full - step * chip
    row, col = corners.mean(axis=1).round(3).tolist()
    is_plain = step > 0 and np.ptp(corners, axis=1).max() <= max(_CHIP_PX, step - 1)
    return StatedOrigin(
        Origin(row, col, round(step, 6)), "its extension ICHIPB", is_certain=True, is_turned=not is_plain
    )


def _envi_claim(image: Raster) -> StatedOrigin | None:
    """Read the origin in an ENVI header, which counts from one."""
    tags = dict(image.bands.tags)
    row, col = (parse_number(tags.get(key, "")) or 1.0 for key in ("y_start", "x_start"))
    return None if row == col == 1 else StatedOrigin(Origin(row - 1, col - 1), "its header")


def _geotransform_claim(image: Raster) -> StatedOrigin | None:
    transform = image.grid.transform
    is_y_up = transform.e < 0  # as Orfeo ToolBox and CARS write it, with the row negated
    origin = origin_of_transform(Affine.scale(1, -1) @ transform if is_y_up else transform)
    if image.grid.crs or origin is None or origin == Origin() or origin.corner.min() <= -origin.step:
        return None
    return StatedOrigin(origin, "its geotransform", favours_own_rpc=is_y_up)


def tiles_in_til(index: str) -> dict[str, tuple[int, int]]:
    """Return the first row and column of each file that a Maxar .TIL names."""
    corners = {}
    for tile in read_groups(index).values():
        row, col = (parse_number(tile.get(key, "")) for key in ("ulrowoffset", "ulcoloffset"))
        if "filename" in tile and row is not None and col is not None:
            corners[tile["filename"]] = int(row), int(col)
    return corners


def _tile_index_claim(path: str, siblings: list[str]) -> StatedOrigin | None:
    for index in (name for name in siblings if locations.suffix(name) == ".til"):
        for name, (row, col) in tiles_in_til(index).items():
            if locations.stem(name).lower() == locations.stem(path).lower():
                return StatedOrigin(Origin(float(row), float(col)), locations.name(index), is_certain=not (row or col))
    return None


def stated_origin(
    image: Raster, path: str, siblings: list[str], in_index: StatedOrigin | None = None
) -> StatedOrigin | None:
    """Return the most reliable stated origin. An index precedes a tile's geotransform, which is only rough."""
    stated = _tagged_claim(image, path) or _chip_claim(image) or in_index or _tile_index_claim(path, siblings)
    return stated or _envi_claim(image) or _geotransform_claim(image)
