"""Where a raster lies in the image that its RPC describes: one rule for files, arrays and the bands of a delivery.

An RPC's offsets and scales give that image's first pixel and its size, but only roughly. A whole scene's starts near
zero. Tools that cut a crop either leave it so, or move it until it starts at minus the crop's origin.
"""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from affine import Affine

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array, Shape
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.storage import locations
from coreg_dask.io.tables.groups import read_groups
from coreg_dask.io.tables.text import parse_number

ORIGIN_TAG = "CROP_ORIGIN"
_SLACK = 0.05  # of its size; the vendors' RPCs that we have miss their scene's edges by up to 4%
_SAME_SIZE_PX = 3  # vendors count the size from the outer pixels' centres or from their edges
_MOVED_BY = 0.1  # of an RPC's start; it is the crop's origin to within the slack of the scene's own start
_USUAL_BIAS_PX = 100  # people also move an RPC to correct it, but not by more
_TOO_LARGE = 1.5  # no RPC understates its scene so far, and PAN has four times the MS pixels
_TILE_NAME = re.compile(r"(?<![a-z\d])R0*(\d+)C0*(\d+)(?![a-z\d])", re.IGNORECASE)


class Origin(NamedTuple):
    """A raster's outer corner in a larger image, and how many of that one's pixels make one of its own."""

    row: float = 0.0
    col: float = 0.0
    step: float = 1.0

    @property
    def corner(self) -> Array:
        return np.array(self[:2])

    def within(self, other: Origin) -> Origin:
        """In the pixels of another crop of the same image."""
        return Origin((self.row - other.row) / other.step, (self.col - other.col) / other.step, self.step / other.step)

    def then(self, inner: Origin) -> Origin:
        """Of a crop of this crop."""
        return Origin(self.row + self.step * inner.row, self.col + self.step * inner.col, self.step * inner.step)

    def moved(self, rpc: Rpc) -> Rpc:
        cropped = rpc.cropped(self.row, self.col)
        return cropped if self.step == 1 else cropped.coarser(self.step)


_WHOLE = Origin()


@dataclass(frozen=True)
class FoundRpc:
    rpc: Rpc
    path: str
    is_tag: bool = False
    made_for: Origin | None = None  # ours say what origin the raster claimed that they describe


@dataclass(frozen=True)
class Claim:
    """Where a raster says that it lies in its scene."""

    origin: Origin
    source: str
    is_certain: bool = False  # to be counted in the RPC as it is
    favours_own_rpc: bool = False  # as written by tools that move the RPC too


@dataclass(frozen=True)
class Crop:
    """`origin` is the one in the RPC that was used. One that `is_unknown` must not be put on the ground."""

    origin: Origin = _WHOLE
    claimed: Origin = _WHOLE
    doubt: str | None = None
    is_unknown: bool = False


def origin_of_transform(transform: Affine) -> Origin | None:
    """Of a geotransform that counts another image's pixels."""
    a, b, c, d, e, f = transform[:6]
    return Origin(f, c, round(a, 9)) if np.allclose([b, d, a - e], 0) and a > 0 else None


def nearest_whole(factor: float) -> float:
    """A whole number, or one over such."""
    return float(round(factor)) if factor >= 1 else 1 / round(1 / factor)


def step_between(whole: Shape, layer: Shape) -> float | None:
    """How many of an image's pixels make one of a layer of it. None if their sizes cannot be of one extent."""
    ratio = max(whole) / max(layer)
    if whole == layer or nearest_whole(ratio) != 1:
        for step in (nearest_whole(ratio), ratio):  # a last pixel that is only partly filled may be kept or dropped
            if (np.abs(np.multiply(layer, step) - whole) < max(step, 1)).all():
                return step
    return None


def _tagged_claim(image: Raster, path: str) -> Claim | None:
    text = dict(image.bands.tags).get(ORIGIN_TAG)
    if text is None:
        return None
    numbers = [parse_number(word) for word in re.findall(r"[^\s,;()]+", text)]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InputError(f"{path}: its tag {ORIGIN_TAG} is '{text[:40]}'; write it as COLUMN,ROW.")
    return Claim(Origin(numbers[1], numbers[0]), f"its tag {ORIGIN_TAG}", is_certain=True)


def _geotransform_claim(image: Raster) -> Claim | None:
    transform = image.grid.transform
    is_y_up = transform.e < 0  # as Orfeo ToolBox and CARS write it, with the row negated
    origin = origin_of_transform(Affine.scale(1, -1) @ transform if is_y_up else transform)
    if image.grid.crs or origin is None or origin == Origin() or origin.corner.min() <= -origin.step:
        return None
    return Claim(origin, "its geotransform", favours_own_rpc=is_y_up)


def tiles_in_til(index: str) -> dict[str, tuple[int, int]]:
    """The first row and column of each file that a Maxar .TIL names."""
    corners = {}
    for tile in read_groups(index).values():
        row, col = (parse_number(tile.get(key, "")) for key in ("ulrowoffset", "ulcoloffset"))
        if "filename" in tile and row is not None and col is not None:
            corners[tile["filename"]] = int(row), int(col)
    return corners


def _tile_index_claim(path: str, siblings: list[str]) -> Claim | None:
    for index in (name for name in siblings if locations.suffix(name) == ".til"):
        for name, (row, col) in tiles_in_til(index).items():
            if locations.stem(name).lower() == locations.stem(path).lower():
                return Claim(Origin(float(row), float(col)), locations.name(index), is_certain=not (row or col))
    return None


def claim_of(image: Raster, path: str, siblings: list[str]) -> Claim | None:
    return _tagged_claim(image, path) or _geotransform_claim(image) or _tile_index_claim(path, siblings)


def _remedy(path: str) -> str:
    if path.startswith("the array"):
        return f"state its first column and row in that image in the attribute {ORIGIN_TAG}, as '0,0'"
    command = f"rio edit-info --tag {ORIGIN_TAG}=COLUMN,ROW {shlex.quote(locations.name(path))}"
    return f"state its first column and row in that image with: {command}"


def _without_claim(found: FoundRpc, shape: Shape, path: str) -> Crop:
    size, tile = 2 * np.abs(found.rpc.image_scale), _TILE_NAME.search(locations.stem(path))
    first, name = found.rpc.image_offset - size / 2, "its RPC" if found.is_tag else found.path
    sizes = f"is {shape[1]:,} × {shape[0]:,} px, while {name} is for an image of about {size[1]:,.0f} × {size[0]:,.0f}"
    if (shape > _TOO_LARGE * size).all():
        return Crop(doubt=f"It {sizes}; check that this is the RPC of this band.")
    is_first_tile = tile and tile.groups() == ("1", "1")
    if is_first_tile or (shape >= (1 - 2 * _SLACK) * size).all() or (first < -_SLACK * size).any():
        return Crop()
    # GDAL moves a tag with every crop, so a tag that starts near zero may well be that of the scene's corner.
    if not found.is_tag and (tile or (first <= _SLACK * size).all()):
        return Crop(doubt=f"{path}: {sizes}, and nothing says where it lies in that; {_remedy(path)}.", is_unknown=True)
    return Crop(doubt=f"It {sizes}, and is taken to start at that one's first pixel. If not, {_remedy(path)}.")


def _by_claim(found: FoundRpc, shape: Shape, claim: Claim, path: str) -> Crop:
    size, (row, col, step) = 2 * np.abs(found.rpc.image_scale), claim.origin
    first, slack, corner = found.rpc.image_offset - size / 2, _SLACK * size, claim.origin.corner
    start_if_moved = first + corner / step
    may_be_moved = (start_if_moved <= slack).all()
    may_be_whole = (first <= corner + slack).all() and (corner + np.multiply(shape, step) <= first + size + slack).all()
    was_moved = may_be_moved and ((np.abs(start_if_moved) <= _MOVED_BY * -first) & (corner > _SAME_SIZE_PX)).any()
    if was_moved or (np.abs(size - shape) <= _SAME_SIZE_PX).all() or (may_be_moved and not may_be_whole):
        return Crop()
    if may_be_whole and (not may_be_moved or (np.abs(first) <= slack).all()):
        return Crop(claim.origin)
    if step != 1 and not may_be_whole:  # a map's geotransform that has lost its CRS
        return Crop()
    said, otherwise = f"column {col:g} and row {row:g}, as {claim.source} says", f"If not, {_remedy(path)}."
    if claim.favours_own_rpc:
        return Crop(
            doubt=f"Its RPC is taken as its own, and not that of a scene in which it starts at {said}. {otherwise}"
        )
    return Crop(claim.origin, doubt=f"It is taken to start in the image of its RPC at {said}. {otherwise}")


def _alone(found: FoundRpc, shape: Shape, claim: Claim | None, path: str) -> Crop:
    if claim is None:
        return _without_claim(found, shape, path)
    if found.made_for is not None:
        return Crop(claim.origin.within(found.made_for))
    return Crop(claim.origin) if claim.is_certain else _by_claim(found, shape, claim, path)


def _are_of_one_scene(first: Rpc, second: Rpc) -> bool:
    """Cropping and refining both leave these as they are."""
    pairs = ((rpc.image_scale, rpc.ground_offset, rpc.ground_scale) for rpc in (first, second))
    return all(np.allclose(one, two, rtol=1e-6) for one, two in zip(*pairs, strict=True))


def _beside_its_own(found: FoundRpc, own: FoundRpc, shape: Shape, claim: Claim | None, path: str) -> Crop:
    """Two RPCs of one scene tell exactly how far one was moved."""
    crop, shift = _alone(own, shape, claim, path), found.rpc.image_offset - own.rpc.image_offset
    if np.abs(shift).max() < 1e-3:
        return crop
    corner = crop.origin.corner + shift
    agreeing = Crop(Origin(float(corner[0]), float(corner[1]), crop.origin.step))
    is_whole = np.abs(shift - shift.round()).max() < 1e-3
    if claim and is_whole and np.abs(corner - claim.origin.corner).max() <= 1:  # some tools count from a centre
        return agreeing
    choices = [crop.origin, Origin(), *([claim.origin] if claim else [])]
    nearest = min(choices, key=lambda choice: np.abs(corner - choice.corner).max())
    is_smaller = (shape < 2 * (1 - _SLACK) * np.abs(found.rpc.image_scale)).any()
    if is_whole and is_smaller and corner.min() >= 0 and np.abs(corner - nearest.corner).max() > _USUAL_BIAS_PX:
        return agreeing
    return crop if nearest == crop.origin else Crop(nearest)


def find_crop(found: FoundRpc, own: FoundRpc | None, shape: Shape, claim: Claim | None, path: str) -> Crop:
    """`own` is the RPC that the raster came with, if `found` takes its place."""
    is_settled = claim is not None and (claim.is_certain or found.made_for is not None)
    if own and not is_settled and _are_of_one_scene(found.rpc, own.rpc):
        crop = _beside_its_own(found, own, shape, claim, path)
    else:
        crop = _alone(found, shape, claim, path)
    return replace(crop, claimed=claim.origin if claim else Origin())
