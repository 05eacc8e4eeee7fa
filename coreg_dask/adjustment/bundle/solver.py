"""The solver of the block adjustment: it alternates between the attitudes of all scenes and the DTM that they share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from coreg_dask.adjustment.bundle.changed_ground import OwnHeights
from coreg_dask.adjustment.bundle.control import SurveyedHeights
from coreg_dask.adjustment.bundle.datum import CONTROLLED, AdjustedScene, with_approximate_values
from coreg_dask.adjustment.bundle.dtm import DtmFit, DtmSetup, TerrainBlock, fit_block, summarise_block
from coreg_dask.adjustment.bundle.model import REFERENCE, BundleModel
from coreg_dask.adjustment.bundle.ties import TiedPair, displacement_of
from coreg_dask.control.camera import VENDOR_PX, Camera
from coreg_dask.fitting.attitude import (
    AttitudeCorrection,
    PairPatches,
    Patches,
    PriorSigmas,
    jitter_variance,
    reestimated,
)
from coreg_dask.fitting.attitude_fit import fit_attitudes
from coreg_dask.fitting.kriging import OVERLAP_CELLS, blended, plan_cores, with_overlap
from coreg_dask.geometry import Array, Field, HeldOut, ViewGeometry, Window
from coreg_dask.geometry.arrays import Positions
from coreg_dask.imaging.smoothing import find_dem_artefacts, smooth_through
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.levels import terrain_step
from coreg_dask.tiepoints.rays import InputDem

Part = TypeVar("Part")

# A tie is good to a fifth of a pixel, so below this base-to-height ratio its height is worse than a poor DEM's.
LEAST_BASE = 0.05  # views 3° apart
# A block's factorisation grows with the fourth power of its side, and a small one is mostly overlap.
_LEAST_BLOCK_NODES = 16
_MOST_BLOCK_NODES = 64
_MOST_NODES_OF_MANY_PAIRS = 84  # a pair then costs more in each block that it touches than the factorisation does
_MANY_PAIRS = 100
_BLOCK_TIES = 350_000  # each pair has one at a node, and each takes some 300 bytes while its block is fitted
_ITERATIONS = 3  # the second already has the terrain's shape; the third settles what its detail means
_FIRST_SPREAD_METRES = 3.0  # around a block's own trend; held-out ties choose from there
_NARROW_NODES = 16
_NARROW_SPREAD_METRES = 0.75  # a strip has too few of them to tell that a looser DTM only follows cars and shrubs
# Neighbouring patches share their error of height, so some twenty-five count as one.
_RELIEF_FACTOR = 5.0
_LEAST_RELIEF_METRES = 0.2
_SURVEYED_RELIEF_METRES = 20.0  # control points with heights fix the terrain's datum, whatever was given
_KNOWN_METRES = 0.5  # a node that its ties fix to this counts in full toward the trend
_UNSEEN_SLOPE = 0.02  # by which ground that no tie shows may leave the terrain, however smooth the rest is
_TREND_NODES = 8.0  # as far as the fit of a block carries


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of the block adjustment. Its lists go by scene, but `held_out` goes by pair."""

    REVISION: ClassVar[int] = 6

    view_geometries: list[ViewGeometry]
    attitudes: list[AttitudeCorrection]
    jitter_variances: list[Array]  # at each knot, against the other scenes
    common_variance: Array  # at the reference's knots: of the jitter that all scenes have in common
    dtm_correction: DtmCorrection
    dtm_variance: Array
    followed: Field | None  # as in `BundleModel`
    held_out: list[HeldOut]
    applied_variance: Array | None = None  # of the heights that are delivered on, where the views cannot fix them
    on_the_roofs: dict[str, Any] | None = None  # the metrics of the map's fit to the roofs that the views have measured
    control_px: float = 0.0  # the expected error of the bias of a scene with control
    controlled: tuple[Window, ...] = ()  # the windows of those scenes
    is_disputed: Array | None = None  # the nodes of the DTM at which some pairs were outvoted
    own_heights: tuple[OwnHeights, ...] = ()

    @property
    def fixes_heights(self) -> bool:
        return self.followed is None

    def seam_errors(self) -> list[float | None]:
        """Return each pair's held-out RMSE."""
        return [held_out.rmse for held_out in self.held_out]

    def dtm_under(self, scene: int) -> DtmCorrection:
        """Return the DTM correction as one scene shows the ground, with what was dug or heaped by its date."""
        dtm = self.dtm_correction
        added = np.zeros(dtm.found.shape, np.float32)
        for heights in (own.heights for own in self.own_heights if scene in own.scenes):
            common = heights.window & dtm.window
            added[common.slices_in(dtm.window)] += heights.cropped(common).found
        return replace(dtm, found=dtm.found + added, applied=dtm.applied + added if self.fixes_heights else dtm.applied)

    def model(self, dem: InputDem) -> BundleModel:
        return BundleModel(self.view_geometries, self.attitudes, dem, self.followed)


def base_between(first: ViewGeometry, second: ViewGeometry, dem: InputDem) -> float:
    """Return the base-to-height ratio of two views, in the middle of their overlap."""
    centre = (first.window & second.window).centre
    return float(np.hypot(*(second.relief_displacement(centre) - first.relief_displacement(centre)))) * dem.pixel_metres


def _by_pair(count: int, blocks: Iterable[Mapping[int, Part]]) -> list[list[Part]]:
    """Return, for each of so many pairs, what the blocks have found of it."""
    found: list[list[Part]] = [[] for _ in range(count)]
    for block in blocks:
        for pair, part in block.items():
            found[pair].append(part)
    return found


def _pair_patches(pairs: Sequence[TiedPair], blocks: Iterable[Mapping[int, Patches]]) -> list[PairPatches]:
    found = zip(pairs, _by_pair(len(pairs), blocks), strict=True)
    return [PairPatches(pair.first, pair.second, Patches.join(own).merged()) for pair, own in found if own]


def _are_narrow(pairs: Sequence[TiedPair], step: int) -> bool:
    """Return whether the scenes meet only in strips of a few nodes."""
    widths = [min(pair.ties.index.window.shape) for pair in pairs if pair.first is not None]
    return bool(widths) and max(widths) < _NARROW_NODES * step


def _plan_cores(pairs: Sequence[TiedPair], dtm: DtmCorrection) -> list[Window]:
    """Divide the DTM's nodes into blocks, which are the smaller the more pairs lie over one another."""
    depth = np.zeros(dtm.found.shape, int)
    for pair in pairs:
        depth[(pair.ties.index.window.coarser(dtm.step) & dtm.window).slices_in(dtm.window)] += 1
    side = np.sqrt(_BLOCK_TIES / depth.max(initial=1)) - 2 * OVERLAP_CELLS
    most = _MOST_NODES_OF_MANY_PAIRS if len(pairs) > _MANY_PAIRS else _MOST_BLOCK_NODES
    return plan_cores(dtm.window.shape, int(np.clip(side, _LEAST_BLOCK_NODES, most)))


@dataclass(frozen=True, eq=False)
class _Terrain:
    """The state of the DTM's fit between two iterations."""

    earlier: DtmCorrection
    dtm_correction: DtmCorrection
    base: Array
    spreads: Sequence[float]  # of each block
    relief: float  # the prior sigma of a patch's height, in metres
    unseen_metres: Array | float = 0.0  # from each node to the nearest that the ties fix

    def blocks(self, cores: Sequence[Window], windows: Sequence[Window], setup: DtmSetup) -> list[TerrainBlock]:
        """Return the blocks of these windows, which count from the DTM's first node."""
        dtm = self.dtm_correction
        most_metres = float(np.abs(dtm.applied).max())
        reaches = [
            pair.ties.index.window.grown(displacement_of(setup.model, pair, most_metres)) for pair in setup.pairs
        ]
        top, left, bottom, right = (
            np.transpose([(own.top, own.left, own.bottom, own.right) for own in reaches]) / dtm.step
        )
        blocks = []
        for core, area, spread in zip(cores, windows, self.spreads, strict=True):
            nodes = area.moved(*dtm.origin)
            is_near = (top < nodes.bottom) & (bottom > nodes.top) & (left < nodes.right) & (right > nodes.left)
            arrays = dtm.cropped(nodes), self.earlier.found[area.slices], self.base[area.slices]
            blocks.append(TerrainBlock(core.moved(*dtm.origin), *arrays, spread, np.flatnonzero(is_near).tolist()))
        return blocks

    def after(self, fits: Sequence[DtmFit], windows: Sequence[Window], model: BundleModel, heights: Array) -> _Terrain:
        """Return the state after these fits of the blocks. `heights` are the input DEM's at the nodes."""
        step = self.dtm_correction.step
        layers = [np.stack([fit.dtm_correction, fit.support]) for fit in fits]
        found, support = blended(windows, layers).astype(np.float32)
        added = found - self.earlier.found
        known = np.minimum(support * _KNOWN_METRES**2, 1)
        dem_artefacts = find_dem_artefacts(added, known, heights, step * model.dem.pixel_metres)
        rms_change = float(np.sqrt(np.average(added**2, weights=known + 1e-9)))
        return _Terrain(
            earlier=self.earlier,
            dtm_correction=replace(
                self.earlier, found=found, applied=found if model.fixes_heights else self.earlier.applied
            ),
            base=self.earlier.found + smooth_through(added + dem_artefacts, known, _TREND_NODES) - dem_artefacts,
            unseen_metres=ndimage.distance_transform_edt(known < 0.5) * step * model.dem.pixel_metres,
            spreads=[fit.spread for fit in fits],
            relief=_RELIEF_FACTOR * max(rms_change, _LEAST_RELIEF_METRES),
        )


def _solution(
    model: BundleModel,
    prior_sigmas: Mapping[int, PriorSigmas],
    patches: Sequence[PairPatches],
    dtm_correction: DtmCorrection,
    variance: Array,
    held_out: list[HeldOut],
) -> Solution:
    unseen = {scene: sigmas.jitter_px**2 / 2 for scene, sigmas in prior_sigmas.items()}  # both axes, without the margin
    own = [
        jitter_variance(patches, scene, attitude, unseen.get(scene, 0))
        for scene, attitude in enumerate(model.attitudes)
    ]
    depth = sum(view.window.meets(model.view_geometries[REFERENCE].window) for view in model.view_geometries)
    control = [pair for pair in patches if pair.first is None]
    common = jitter_variance(control, REFERENCE, model.attitudes[REFERENCE], unseen.get(REFERENCE, 0) / depth)
    views = list(model.view_geometries)
    attitudes = list(model.attitudes)
    return Solution(views, attitudes, own, common, dtm_correction, variance, model.followed, held_out)


def _has_base(view_geometries: Sequence[ViewGeometry], pairs: Sequence[TiedPair], dem: InputDem) -> bool:
    for pair in pairs:
        first = view_geometries[pair.second].from_above() if pair.first is None else view_geometries[pair.first]
        if base_between(first, view_geometries[pair.second], dem) >= LEAST_BASE:
            return True
    return False


def _followed(leaders: Sequence[AdjustedScene], window: Window) -> Field:
    """Return the relief displacement over a window: that of the first leader at each place, or else of the nearest."""

    def displaced(positions: Positions) -> Positions:
        centres = np.array([leader.window.centre for leader in leaders])
        owners = KDTree(centres).query(np.moveaxis(positions, 0, -1))[1]
        for number, leader in reversed(list(enumerate(leaders))):
            owners[leader.view_geometry.sees(positions)] = number
        moved = positions.copy()
        for number in np.unique(owners):
            moved[:, owners == number] = leaders[number].view_geometry.relief_shifts(positions[:, owners == number])
        return moved

    return Field.over(window, displaced, leaders[0].view_geometry.relief_shifts.step)


def _earlier_dtm(members: Sequence[AdjustedScene], delivered: Sequence[DtmCorrection]) -> DtmCorrection:
    """Return the DTM correction to start from, over the scenes that are adjusted: that of the `delivered` ones."""
    windows = [member.window for member in members if member.sigmas]
    step = delivered[0].step if delivered else terrain_step(max(windows, key=lambda window: window.area).shape)
    flat = DtmCorrection.flat(Window.bounding(windows), step)
    if not delivered:
        return flat
    nodes = flat.window.positions() * step
    layers = delivered[0].at(nodes)
    for own in reversed(delivered):
        is_own = own.window.finer(own.step).holds(nodes)
        layers[:, is_own] = own.at(nodes[:, is_own])
    found, applied = layers.astype(np.float32)
    return replace(flat, found=found, applied=applied, is_from_control=delivered[0].is_from_control)


def solve(
    members: Sequence[AdjustedScene],
    pairs: Sequence[TiedPair],
    dem: InputDem,
    delivered: Sequence[DtmCorrection] = (),
    cameras: Sequence[Camera] = (),
) -> Solution:
    """Adjust scenes that the pairs connect.

    The first of the `members` is their reference, or else one that is held. `delivered` are the DTM corrections that
    the held ones were delivered on, and `cameras` those of the scenes with control, unless any scene is held.
    """
    controlled = tuple(member.window for member in members if member.sigmas is CONTROLLED)
    members = with_approximate_values(members, pairs)
    view_geometries = [member.view_geometry for member in members]
    earlier = _earlier_dtm(members, delivered)
    has_stereo = _has_base(view_geometries, [pair for pair in pairs if pair.first is not None], dem)
    if has_stereo:  # an orthoimage has the errors of its own DEM, which must not misalign the scenes
        pairs = [pair.as_plain_control() for pair in pairs]
    has_base = has_stereo or _has_base(view_geometries, [pair for pair in pairs if pair.is_view], dem)
    held = [member for member in members if not member.sigmas]
    followed = None if has_base and not held else _followed(held or members, earlier.window.finer(earlier.step))
    model = BundleModel(view_geometries, [member.start for member in members], dem, followed)
    sigma = cameras[0].heights_sigma_metres if cameras else dem.terrain.sigma_metres
    variance = np.full_like(earlier.found, sigma**2)
    is_from_control = earlier.is_from_control or (bool(cameras) and not has_stereo)
    if followed and (surveyed := SurveyedHeights.of(cameras, dem)):
        earlier, variance = surveyed.kriged(earlier)
    prior_sigmas = {scene: member.sigmas for scene, member in enumerate(members) if member.sigmas}
    solution = _adjust(model, prior_sigmas, pairs, earlier)
    return replace(
        solution,
        dtm_correction=replace(solution.dtm_correction, is_from_control=is_from_control),
        applied_variance=variance if followed else None,
        control_px=cameras[0].error_px if cameras else VENDOR_PX,
        controlled=controlled,
    )


def _fit_blocks(setup: DtmSetup, blocks: Sequence[TerrainBlock]) -> list[DtmFit]:
    """Fit the blocks. Most of a wide block's DTM lies under one scene alone, and needs no task."""
    fits = iter(map_tiles("adjust", fit_block, setup, [block for block in blocks if block.pairs]))
    return [next(fits) if block.pairs else DtmFit.without_ties(block) for block in blocks]


def _adjust(
    model: BundleModel, prior_sigmas: Mapping[int, PriorSigmas], pairs: Sequence[TiedPair], earlier: DtmCorrection
) -> Solution:
    dem = model.dem
    if not pairs:
        return _solution(model, prior_sigmas, [], earlier, np.zeros_like(earlier.found), [])
    cores = _plan_cores(pairs, earlier)
    windows = with_overlap(cores)
    heights = dem(earlier.window.positions() * earlier.step)
    sigma = max(dem.terrain.sigma_metres, _LEAST_RELIEF_METRES)
    if any(pair.ties.index.is_surveyed for pair in pairs):
        sigma = max(sigma, _SURVEYED_RELIEF_METRES)
    spread = _NARROW_SPREAD_METRES if _are_narrow(pairs, earlier.step) else _FIRST_SPREAD_METRES
    terrain = _Terrain(earlier, earlier, earlier.found, [spread] * len(cores), _RELIEF_FACTOR * sigma)
    setup = DtmSetup(model, pairs)
    tied = [block for block in terrain.blocks(cores, windows, setup) if block.pairs]
    patches = _pair_patches(pairs, map_tiles("adjust", summarise_block, setup, tied))
    for iteration in range(_ITERATIONS):
        model = replace(model, attitudes=fit_attitudes(patches, model.attitudes, prior_sigmas, terrain.relief))
        prior_sigmas = reestimated(prior_sigmas, model.attitudes)
        setup = DtmSetup(model, pairs, is_checked=iteration == _ITERATIONS - 1)
        fits = _fit_blocks(setup, terrain.blocks(cores, windows, setup))
        terrain = terrain.after(fits, windows, model, heights)
        patches = _pair_patches(pairs, [fit.patches for fit in fits])
        checks = [fit.checked for fit in fits if fit.checked]
        own_heights = tuple(own for fit in fits for own in fit.own_heights)
        disputed = [(window, fit.is_disputed) for window, fit in zip(windows, fits, strict=True)]
        del fits  # their patches are as large as those of `patches`
    variance = blended(windows, [check.variance[None] for check in checks])[0].astype(np.float32)
    variance += np.square(np.minimum(terrain.unseen_metres * _UNSEEN_SLOPE, sigma))
    held_out = list(map(HeldOut.join, _by_pair(len(pairs), (check.held_out for check in checks))))
    is_disputed = np.zeros(variance.shape, bool)
    for window, own in disputed:
        is_disputed[window.slices] |= False if own is None else own
    solution = _solution(model, prior_sigmas, patches, terrain.dtm_correction, variance, held_out)
    return replace(solution, is_disputed=is_disputed, own_heights=own_heights)
