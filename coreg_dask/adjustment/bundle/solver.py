"""The joint adjustment: the pointings of all dates and the terrain that they share, each fitted in turn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.control import SurveyedHeights
from coreg_dask.adjustment.bundle.dtm import Checked, Fitted, Setup, TerrainBlock, fit_block, summarise_block
from coreg_dask.adjustment.bundle.model import REFERENCE, PhysicalModel
from coreg_dask.adjustment.bundle.ties import TiedLink
from coreg_dask.control.camera import VENDOR_PX, Camera
from coreg_dask.fitting.attitude import Freedom, Linked, Patches, Pointing, jitter_variance, relearnt
from coreg_dask.fitting.attitude_fit import fit_pointings
from coreg_dask.fitting.kriging import OVERLAP_CELLS, blended, plan_cores, with_overlap
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import HeldOut
from coreg_dask.geometry.transforms import Field
from coreg_dask.geometry.view_geometry import Sight
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.smoothing import false_detail, smooth_through
from coreg_dask.imaging.terrain import Rise
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.levels import terrain_step
from coreg_dask.tiepoints.rays import GivenHeights

# A camera that was matched to control is good to a pixel or two. Another may be off by as much as a vendor's.
CONTROLLED, UNCONTROLLED = Freedom(shift=1.5, drift=1e-3), Freedom(shift=100.0, drift=2e-3)
DATUM = Freedom(shift=1e-3, drift=1e-6, is_datum=True)  # the reference stays where it is, and the others follow
# Views 3° apart. A tie is good to a fifth of a pixel, so below this its height is worse than a poor DEM's.
LEAST_BASE = 0.05
# A block's factorisation grows with the fourth power of its side, and a small one is mostly overlap.
_LEAST_BLOCK_NODES, _MOST_BLOCK_NODES = 16, 64
_BLOCK_TIES = 350_000  # each link has one at a node, and each takes some 300 bytes while its block is fitted
_TURNS = 3  # the second already has the terrain's shape; the third settles what its detail means
_FIRST_SPREAD_METRES = 3.0  # around a block's own trend; held-out ties choose from there
# Neighbouring patches share their error of height, so some twenty-five count as one.
_RELIEF_FACTOR, _LEAST_RELIEF_METRES = 5.0, 0.2
_SURVEYED_RELIEF_METRES = 20.0  # control points with heights fix the terrain's datum, whatever was given
_KNOWN_METRES = 0.5  # a node that its ties fix to this counts in full toward the trend
_UNSEEN_SLOPE = 0.02  # by which ground that no tie shows may leave the terrain, however smooth the rest is
_TREND_NODES = 8.0  # as far as the fit of a block carries


@dataclass(frozen=True)
class Member:
    """A date of the adjustment, with any `pointing` to start from. One that was delivered has no `freedom`."""

    sight: Sight
    freedom: Freedom | None
    pointing: Pointing | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The lists go by date, but for `held_out`, which goes by link."""

    REVISION: ClassVar[int] = 4

    sights: list[Sight]
    pointings: list[Pointing]
    jitter_variances: list[Array]  # at each knot, against the other dates
    common_variance: Array  # at the reference's knots: of the jitter that all dates have in common
    rise: Rise
    rise_variance: Array
    fixes_heights: bool
    held_out: list[HeldOut]
    applied_variance: Array | None = None  # of the heights that are delivered on, where the views cannot fix them
    on_the_roofs: dict[str, Any] | None = None  # the figures of the map's fit to the roofs that they have measured
    control_px: float = 0.0  # the expected error of the reference's bias

    def model(self, given: GivenHeights) -> PhysicalModel:
        return PhysicalModel(self.sights, self.pointings, given, self.fixes_heights)


def base_between(first: Sight, second: Sight, given: GivenHeights) -> float:
    """The ratio of base to height."""
    centre = given.grid.window.centre
    return float(np.hypot(*(second.lean(centre) - first.lean(centre)))) * given.pixel_metres


def _linked(links: Sequence[TiedLink], parts: Sequence[Mapping[int, Patches]]) -> list[Linked]:
    found = ([part[index] for part in parts if index in part] for index in range(len(links)))
    return [
        Linked(link.first, link.second, Patches.join(own).merged())
        for link, own in zip(links, found, strict=True)
        if own
    ]


def _held_out(links: int, checks: Sequence[Checked]) -> list[HeldOut]:
    blocks = [check.held_out for check in checks]
    return [HeldOut.join([block[link] for block in blocks if link in block]) for link in range(links)]


def _block_nodes(links: int) -> int:
    return int(np.clip(np.sqrt(_BLOCK_TIES / links) - 2 * OVERLAP_CELLS, _LEAST_BLOCK_NODES, _MOST_BLOCK_NODES))


def _flat(given: GivenHeights) -> Rise:
    step = terrain_step(given.grid.shape)
    zeros = np.zeros(Field.nodes(given.grid.shape, step).shape[1:], np.float32)
    return Rise(zeros, zeros, step)


@dataclass(frozen=True, eq=False)
class _Terrain:
    """The state of its fit between two turns."""

    earlier: Rise
    rise: Rise
    base: Array
    spreads: Sequence[float]  # of each block
    relief: float  # how free the height of a patch is
    unseen_metres: Array | float = 0.0  # from each node to the nearest that the ties fix

    def blocks(self, cores: Sequence[Window], windows: Sequence[Window]) -> list[TerrainBlock]:
        return [
            TerrainBlock(
                core, self.rise.cropped(window), self.earlier.found[window.slices], self.base[window.slices], spread
            )
            for core, window, spread in zip(cores, windows, self.spreads, strict=True)
        ]

    def after(
        self, fits: Sequence[Fitted], windows: Sequence[Window], model: PhysicalModel, heights: Array
    ) -> _Terrain:
        """`heights` are the given ones at the nodes."""
        found, support = blended(windows, [np.stack([fit.rise, fit.support]) for fit in fits]).astype(np.float32)
        added, known = found - self.earlier.found, np.minimum(support * _KNOWN_METRES**2, 1)
        false = false_detail(added, known, heights, self.rise.step * model.given.pixel_metres)
        return _Terrain(
            earlier=self.earlier,
            rise=Rise(found, found if model.fixes_heights else self.earlier.applied, self.rise.step),
            base=self.earlier.found + smooth_through(added + false, known, _TREND_NODES) - false,
            unseen_metres=ndimage.distance_transform_edt(known < 0.5) * self.rise.step * model.given.pixel_metres,
            spreads=[fit.spread for fit in fits],
            relief=_RELIEF_FACTOR
            * max(float(np.sqrt(np.average(added**2, weights=known + 1e-9))), _LEAST_RELIEF_METRES),
        )


def _solution(
    model: PhysicalModel,
    freedoms: Mapping[int, Freedom],
    linked: Sequence[Linked],
    rise: Rise,
    variance: Array,
    held_out: list[HeldOut],
) -> Solution:
    unseen = {date: freedom.jitter**2 / 2 for date, freedom in freedoms.items()}  # both axes, without the margin
    own = [
        jitter_variance(linked, date, pointing, unseen.get(date, 0)) for date, pointing in enumerate(model.pointings)
    ]
    control = [link for link in linked if link.first is None]
    common = jitter_variance(control, REFERENCE, model.pointings[REFERENCE], unseen.get(REFERENCE, 0) / len(own))
    return Solution(
        list(model.sights), list(model.pointings), own, common, rise, variance, model.fixes_heights, held_out
    )


def _has_base(sights: Sequence[Sight], links: Sequence[TiedLink], given: GivenHeights) -> bool:
    views = [(sights[REFERENCE].from_above() if k.first is None else sights[k.first], sights[k.second]) for k in links]
    return any(base_between(first, second, given) >= LEAST_BASE for first, second in views)


def solve(
    members: Sequence[Member],
    links: Sequence[TiedLink],
    given: GivenHeights,
    earlier: Rise | None,
    camera: Camera | None = None,
) -> Solution:
    """The reference comes first. `earlier` is the terrain that it was delivered on, and `camera` its own, if any."""
    sights, earlier = [member.sight for member in members], earlier or _flat(given)
    has_stereo = _has_base(sights, [link for link in links if link.first is not None], given)
    if has_stereo:  # an orthoimage has the errors of its own DEM, which must not part the dates
        links = [replace(link, is_view=False) for link in links]
    has_base = has_stereo or _has_base(sights, [link for link in links if link.is_view], given)
    pointings = [member.pointing or Pointing.exact(member.sight.raw_shape) for member in members]
    model = PhysicalModel(sights, pointings, given, has_base and members[REFERENCE].freedom is not None)
    sigma = camera.heights_sigma_metres if camera else given.terrain.sigma_metres
    variance = np.full_like(earlier.found, sigma**2)
    is_from_control = earlier.is_from_control or (camera is not None and not has_stereo)
    if camera and not model.fixes_heights and (surveyed := SurveyedHeights.of(camera, given)):
        earlier, variance = surveyed.kriged(earlier)
    freedoms = {date: member.freedom for date, member in enumerate(members) if member.freedom}
    solution = _adjust(model, freedoms, links, earlier)
    return replace(
        solution,
        rise=replace(solution.rise, is_from_control=is_from_control),
        applied_variance=None if model.fixes_heights else variance,
        control_px=camera.error_px if camera else VENDOR_PX,
    )


def _adjust(
    model: PhysicalModel, freedoms: Mapping[int, Freedom], links: Sequence[TiedLink], earlier: Rise
) -> Solution:
    given = model.given
    if not links:
        return _solution(model, freedoms, [], earlier, np.zeros_like(earlier.found), [])
    cores = plan_cores(earlier.found.shape, _block_nodes(len(links)))
    windows, heights = with_overlap(cores), given(earlier.window.positions() * earlier.step)
    sigma = max(given.terrain.sigma_metres, _LEAST_RELIEF_METRES)
    if any(link.is_surveyed for link in links):
        sigma = max(sigma, _SURVEYED_RELIEF_METRES)
    terrain = _Terrain(earlier, earlier, earlier.found, [_FIRST_SPREAD_METRES] * len(cores), _RELIEF_FACTOR * sigma)
    linked = _linked(links, map_tiles("adjust", summarise_block, Setup(model, links), terrain.blocks(cores, windows)))
    for turn in range(_TURNS):
        model = replace(model, pointings=fit_pointings(linked, model.pointings, freedoms, terrain.relief))
        freedoms = relearnt(freedoms, model.pointings)
        fits = map_tiles("adjust", fit_block, Setup(model, links, turn == _TURNS - 1), terrain.blocks(cores, windows))
        terrain, linked = terrain.after(fits, windows, model, heights), _linked(links, [fit.patches for fit in fits])
        checks = [fit.checked for fit in fits if fit.checked]
        del fits  # their patches are as large as those of `linked`
    variance = blended(windows, [check.variance[None] for check in checks])[0].astype(np.float32)
    variance += np.square(np.minimum(terrain.unseen_metres * _UNSEEN_SLOPE, sigma))
    return _solution(model, freedoms, linked, terrain.rise, variance, _held_out(len(links), checks))
