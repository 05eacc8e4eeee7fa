"""Where a raster lies in the image that its RPC describes: one rule for files, arrays and the bands of a delivery.

An RPC's offsets and scales give that image's first pixel and its size, but only roughly. A whole scene's starts near
zero. Tools that cut a crop either leave it so, or move it until it starts at minus the crop's origin.
"""

import re
import shlex
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import Array, Rpc, Shape
from coreg_dask.io.storage import locations
from coreg_dask.sensors.origins import ORIGIN_TAG, Origin, StatedOrigin

_SLACK = 0.05  # of the image's size; the vendors' RPCs that we have are off their scene's edges by up to 4%
_EXACT_SLACK = 0.005  # an RPC that starts at zero may end before its scene does, but not after
SAME_SIZE_PX = 3  # vendors count the size from the outer pixels' centres or from their edges
# Gaofen's scales are 1.2 times too wide and some NITFs' twice, so their images seem to start so much of a size earlier.
_WIDE_STARTS = (0.083, 0.25)
_WIDE_SLACK = 0.02
_MOVED_BY = 0.1  # of an RPC's start; it is the crop's origin to within the slack of the scene's own start
_LEFT_BY_A_MOVE = 0.35  # likewise, for an RPC that starts so near zero that it may not have been moved at all
_USUAL_BIAS_PX = 100  # people also move an RPC to correct it, but not by more
_TOO_LARGE = 1.25  # no RPC understates its scene by over 6%, and PAN has four times the MS pixels
_TILE_NAME = re.compile(r"(?<![a-z\d])R0*(\d+)C0*(\d+)(?![a-z\d])", re.IGNORECASE)
_WHOLE = Origin()


@dataclass(frozen=True)
class FoundRpc:
    rpc: Rpc
    path: str
    is_tag: bool = False
    is_given: bool = False  # by the user, for this very raster
    made_for: Origin | None = None  # in an RPC that we wrote: the claimed origin of the raster it describes


@dataclass(frozen=True)
class Crop:
    """A raster's `origin` in the image of its RPC. If that `is_unknown`, the raster must not be georeferenced."""

    origin: Origin = _WHOLE
    claimed: Origin = _WHOLE
    doubt: str | None = None
    is_unknown: bool = False


def nearest_whole(factor: float) -> float:
    """Round a scale factor to an integer or, below 1, to the reciprocal of one."""
    return float(round(factor)) if factor >= 1 else 1 / round(1 / factor)


def step_between(whole: Shape, layer: Shape) -> float | None:
    """Return how many image pixels span one pixel of a layer; None if the sizes cannot share an extent."""
    ratio = max(whole) / max(layer)
    if whole == layer or nearest_whole(ratio) != 1:
        for step in (nearest_whole(ratio), ratio):  # a last pixel that is only partly filled may be kept or dropped
            if (np.abs(np.multiply(layer, step) - whole) < max(step, 1)).all():
                return step
    return None


def origin_remedy(path: str, value: str = "COLUMN,ROW") -> str:
    if path.startswith("the array"):
        return f"set its attribute {ORIGIN_TAG} to '{value}'"
    return f"run rio edit-info --tag {ORIGIN_TAG}={value} {shlex.quote(locations.name(path))}"


def _unknown(path: str, cause: str) -> Crop:
    remedy = (
        f"{origin_remedy(path)} with its first column and row in that image. "
        "Give 0,0 if the RPC is its own, as after gdal_translate -srcwin, which moves the RPC with the crop"
    )
    return Crop(doubt=f"{path}: {cause}; {remedy}.", is_unknown=True)


def _image_extent(rpc: Rpc) -> tuple[Array, Array]:
    """Return the first pixel and the size of the image that an RPC describes."""
    return rpc.image_offset - np.abs(rpc.image_scale), 2 * np.abs(rpc.image_scale)


def _may_span_a_whole_scene(found: FoundRpc) -> bool:
    first, size = _image_extent(found.rpc)
    before = -first / size
    if (np.abs(before) <= _SLACK).all() or any((np.abs(before - start) <= _WIDE_SLACK).all() for start in _WIDE_STARTS):
        return True
    return not found.is_tag and bool((np.abs(first) <= SAME_SIZE_PX).any())  # Pleiades narrows only one axis


def _without_claim(found: FoundRpc, shape: Shape, path: str) -> Crop:
    first, size = _image_extent(found.rpc)
    tile = _TILE_NAME.search(locations.stem(path))
    name = "its RPC" if found.is_tag else found.path
    sizes = f"is {shape[1]:,} × {shape[0]:,} px, while {name} is for an image of about {size[1]:,.0f} × {size[0]:,.0f}"
    is_exact = (np.abs(first) <= SAME_SIZE_PX).all()
    slack = (_EXACT_SLACK if is_exact else _SLACK) * np.array(shape) + SAME_SIZE_PX
    if (np.abs(found.rpc.image_offset - np.divide(shape, 2)) <= slack).all():
        return Crop()
    if (shape > _TOO_LARGE * size).all():
        remedy = f"give the RPC of this band. If it is that, {origin_remedy(path, '0,0')}"
        return Crop(doubt=f"{path}: {sizes}; {remedy}.", is_unknown=True)
    if (tile and tile.groups() == ("1", "1")) or (shape >= size - 2 * slack).all():
        return Crop()
    was_moved_far = (first < -_SLACK * size).any()
    if _may_span_a_whole_scene(found) or (tile and not found.is_tag and not was_moved_far):
        return _unknown(path, f"{sizes}, and nothing says where it lies in that")
    return Crop()


def _by_claim(found: FoundRpc, shape: Shape, claim: StatedOrigin, path: str) -> Crop:
    first, size = _image_extent(found.rpc)
    row, col, step = claim.origin
    slack = _SLACK * size
    corner = claim.origin.corner
    start_if_moved = first + corner / step
    may_be_moved = (start_if_moved <= slack).all()
    may_be_whole = (first <= corner + slack).all() and (corner + np.multiply(shape, step) <= first + size + slack).all()
    was_moved = may_be_moved and ((np.abs(start_if_moved) <= _MOVED_BY * -first) & (corner > SAME_SIZE_PX)).any()
    if was_moved or (np.abs(size - shape) <= SAME_SIZE_PX).all() or (may_be_moved and not may_be_whole):
        return Crop()
    if may_be_whole and (not may_be_moved or _may_span_a_whole_scene(found)):
        return Crop(claim.origin)
    if step != 1 and not may_be_whole:  # a map's geotransform that has lost its CRS
        return Crop()
    said = f"column {col:g} and row {row:g}, as {claim.source} says"
    otherwise = f"If not, {origin_remedy(path)}."
    if claim.favours_own_rpc:
        doubt = f"Its RPC is taken as its own, and not that of a scene in which it starts at {said}. {otherwise}"
        return Crop(doubt=doubt)
    return Crop(claim.origin, doubt=f"It is taken to start in the image of its RPC at {said}. {otherwise}")


def _by_certain_claim(found: FoundRpc, claim: StatedOrigin) -> Crop:
    """Apply a stated origin once: users state it even where GDAL has already moved the RPC by as much."""
    first, size = _image_extent(found.rpc)
    residual = float(np.hypot(*(first + claim.origin.corner)))
    is_near_zero = (np.abs(first) <= _SLACK * size).all()
    was_moved = residual <= SAME_SIZE_PX or (is_near_zero and residual <= _LEFT_BY_A_MOVE * np.hypot(*first))
    is_far = claim.origin.step == 1 and claim.origin.corner.max() > 2 * SAME_SIZE_PX
    return Crop() if was_moved and is_far else Crop(claim.origin)


def _by_one_rpc(found: FoundRpc, shape: Shape, claim: StatedOrigin | None, path: str) -> Crop:
    if claim is None:
        return Crop() if found.made_for == _WHOLE else _without_claim(found, shape, path)
    if claim.is_turned:
        refusal = f"{path}: was turned or warped, as {claim.source} says, so no RPC fits it; give an upright chip."
        return Crop(doubt=refusal, is_unknown=True)
    if found.made_for is not None:
        return Crop(claim.origin.within(found.made_for))
    return _by_certain_claim(found, claim) if claim.is_certain else _by_claim(found, shape, claim, path)


def _are_of_one_scene(first: Rpc, second: Rpc) -> bool:
    """Compare the scales and the ground offset, which neither cropping nor refining changes."""
    pairs = ((rpc.image_scale, rpc.ground_offset, rpc.ground_scale) for rpc in (first, second))
    return all(np.allclose(one, two, rtol=1e-6) for one, two in zip(*pairs, strict=True))


def _by_two_rpcs(found: FoundRpc, own: FoundRpc, shape: Shape, claim: StatedOrigin | None, path: str) -> Crop:
    """Find the crop from two RPCs of one scene, whose offsets tell exactly how far one was moved."""
    crop = _by_one_rpc(own, shape, claim, path)
    shift = found.rpc.image_offset - own.rpc.image_offset
    if np.abs(shift).max() < 1e-3:
        return crop
    corner = crop.origin.corner + shift
    agreeing = Crop(Origin(float(corner[0]), float(corner[1]), crop.origin.step))
    is_integer = np.abs(shift - shift.round()).max() < 1e-3
    if claim and is_integer and np.abs(corner - claim.origin.corner).max() <= 1:  # some tools count from a centre
        return agreeing
    choices = [crop.origin, Origin(), *([claim.origin] if claim else [])]
    nearest = min(choices, key=lambda choice: np.abs(corner - choice.corner).max())
    is_smaller = (shape < 2 * (1 - _SLACK) * np.abs(found.rpc.image_scale)).any()
    if is_integer and is_smaller and corner.min() >= 0 and np.abs(corner - nearest.corner).max() > _USUAL_BIAS_PX:
        return agreeing
    return crop if nearest == crop.origin else Crop(nearest)


def find_crop(found: FoundRpc, own: FoundRpc | None, shape: Shape, claim: StatedOrigin | None, path: str) -> Crop:
    """Locate a raster in the image of `found`. `own` is the RPC that it came with, if `found` replaces that."""
    is_settled = claim is not None and (claim.is_certain or found.made_for is not None)
    if own and not is_settled and _are_of_one_scene(found.rpc, own.rpc):
        crop = _by_two_rpcs(found, own, shape, claim, path)
    else:
        crop = _by_one_rpc(found, shape, claim, path)
    return replace(crop, claimed=claim.origin if claim else Origin())
