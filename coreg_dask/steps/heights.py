"""One height for a job that was given none, or a wrong one: from two views, or else from the RPC."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from coreg_dask.adjustment.bundle.solver import LEAST_BASE
from coreg_dask.block.footprints import share_within, surroundings
from coreg_dask.block.height_search import ViewPair
from coreg_dask.block.terrain import Heights, given_height
from coreg_dask.control.control_files import has_control
from coreg_dask.errors import SCENE_FAULTS
from coreg_dask.geometry import Rpc
from coreg_dask.job.block import Block, BlockScene
from coreg_dask.job.results import Basis
from coreg_dask.job.step import stored
from coreg_dask.settings import HEIGHTS, Settings
from coreg_dask.steps.network import acquisition_of

_PARTNERS = 2
_LEAST_RANGE_METRES = 1000.0  # either way, since many an RPC states too little
_LEAST_WITNESSES = 2  # chips, to overrule the user


@dataclass(frozen=True)
class Sighting:
    """The height that the views show, if it is not the one that was given."""

    height: float | None


def _range_of(rpc: Rpc) -> float:
    return max(1.5 * abs(float(rpc.ground_scale[2])), _LEAST_RANGE_METRES)


# It is known by one scene alone, so that it stays as it is when another is added.
@stored(
    "height",
    lambda scene, *_: Basis([scene], HEIGHTS),
    reads=lambda scene, partners, _: [own.pixels for own in (scene, *partners)],
    label="height of {scene.name}",
)
def _sight(scene: BlockScene, partners: list[BlockScene], settings: Settings) -> Sighting:
    rpc = scene.scene.rpc
    assert rpc
    given = None if settings.height is None else given_height(scene.scene, settings).low
    for partner in partners:
        pair = ViewPair.of(scene.pixels.value, partner.pixels.value)
        if given is not None and next(pair.heights(given, 0.0), None) is not None:
            break
        found = list(pair.heights(rpc.middle_height, _range_of(rpc)))
        if given is None and found:
            return Sighting(round(float(np.median(found))))
        if given is not None and len(found) >= _LEAST_WITNESSES:
            is_wrong = np.abs(np.subtract(found, given)).min() > pair.doubt_metres(given)
            return Sighting(round(float(np.median(found))) if is_wrong else None)
    return Sighting(None)


def _partners(scene: BlockScene, block: Block) -> list[BlockScene]:
    """Return the first few raw scenes that may overlap this one, and see it from another direction."""
    area = surroundings(scene.scene, block.settings.bias_reach)
    own = acquisition_of(scene).relief_shift
    others = [other for other in block.sound if other.scene.rpc]
    others = [other for other in others if abs(acquisition_of(other).relief_shift - own) >= LEAST_BASE]
    shares = {other: round(share_within(other.scene, area), 1) for other in others}
    return sorted(filter(shares.get, others), key=lambda other: -shares[other])[:_PARTNERS]


def _level_under(scene: BlockScene, block: Block) -> Heights | None:
    settings = block.settings
    assert scene.scene.rpc
    height = None
    if partners := _partners(scene, block):
        with suppress(*SCENE_FAULTS):  # a damaged scene fails later, and alone
            height = _sight(scene, partners, settings).load().height
    if height is not None:
        cause = "No height was given" if settings.height is None else "--height does not fit"
        note = f"{cause}, so two views gave one: {height:,.0f} m above the ellipsoid; in hills, add --dem."
    elif settings.height is None and has_control(settings):
        height = scene.scene.rpc.middle_height
        note = f"No height was given, so the RPC's own mean of {height:,.0f} m was taken; in hills, add --dem."
    else:
        return None
    return Heights(height, height, (note,))


def levels_for(anchors: Sequence[BlockScene], block: Block) -> dict[BlockScene, Heights]:
    """Return the one height of each site that has no DEM, and no --height that stands.

    The scenes of a block share the reference's, or their seams would open. One whose RPC rules that out gets none.
    """
    level_under = cache(partial(_level_under, block=block))
    leader = block.reference if block.reference and block.reference.scene.rpc else None
    levels = {}
    for anchor in () if block.settings.dem else anchors:
        rpc = anchor.scene.rpc
        if rpc and (level := level_under(leader or anchor)) and abs(level.low - rpc.middle_height) <= _range_of(rpc):
            levels[anchor] = level
    return levels
