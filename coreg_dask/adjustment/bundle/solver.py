"""The solver of the block adjustment: it alternates between the attitudes of all scenes and the DTM that they share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage

from coreg_dask.adjustment.bundle.control import SurveyedHeights
from coreg_dask.adjustment.bundle.dtm import DtmCheck, DtmFit, DtmSetup, TerrainBlock, fit_block, summarise_block
from coreg_dask.adjustment.bundle.model import REFERENCE, BundleModel
from coreg_dask.adjustment.bundle.ties import TiedPair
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
from coreg_dask.imaging.smoothing import find_dem_artefacts, smooth_through
from coreg_dask.imaging.terrain import DtmCorrection
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.levels import terrain_step
from coreg_dask.tiepoints.rays import InputDem

# A camera that was matched to control is good to a pixel or two. Another may be off by as much as a vendor's.
CONTROLLED = PriorSigmas(bias_px=1.5, drift_px_per_px=1e-3)
UNCONTROLLED = PriorSigmas(bias_px=100.0, drift_px_per_px=2e-3)
DATUM = PriorSigmas(bias_px=1e-3, drift_px_per_px=1e-6, is_datum=True)  # the reference stays, and the others follow
# A tie is good to a fifth of a pixel, so below this base-to-height ratio its height is worse than a poor DEM's.
LEAST_BASE = 0.05  # views 3° apart
# A block's factorisation grows with the fourth power of its side, and a small one is mostly overlap.
_LEAST_BLOCK_NODES = 16
_MOST_BLOCK_NODES = 64
_BLOCK_TIES = 350_000  # each pair has one at a node, and each takes some 300 bytes while its block is fitted
_ITERATIONS = 3  # the second already has the terrain's shape; the third settles what its detail means
_FIRST_SPREAD_METRES = 3.0  # around a block's own trend; held-out ties choose from there
# Neighbouring patches share their error of height, so some twenty-five count as one.
_RELIEF_FACTOR = 5.0
_LEAST_RELIEF_METRES = 0.2
_SURVEYED_RELIEF_METRES = 20.0  # control points with heights fix the terrain's datum, whatever was given
_KNOWN_METRES = 0.5  # a node that its ties fix to this counts in full toward the trend
_UNSEEN_SLOPE = 0.02  # by which ground that no tie shows may leave the terrain, however smooth the rest is
_TREND_NODES = 8.0  # as far as the fit of a block carries


@dataclass(frozen=True)
class AdjustedScene:
    """A scene of the adjustment, with any `attitude` to start from. One that was delivered has no `sigmas`."""

    view_geometry: ViewGeometry
    sigmas: PriorSigmas | None
    attitude: AttitudeCorrection | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of the block adjustment. Its lists go by scene, but `held_out` goes by pair."""

    REVISION: ClassVar[int] = 4

    view_geometries: list[ViewGeometry]
    attitudes: list[AttitudeCorrection]
    jitter_variances: list[Array]  # at each knot, against the other scenes
    common_variance: Array  # at the reference's knots: of the jitter that all scenes have in common
    dtm_correction: DtmCorrection
    dtm_variance: Array
    fixes_heights: bool
    held_out: list[HeldOut]
    applied_variance: Array | None = None  # of the heights that are delivered on, where the views cannot fix them
    on_the_roofs: dict[str, Any] | None = None  # the metrics of the map's fit to the roofs that the views have measured
    control_px: float = 0.0  # the expected error of the reference's bias

    def model(self, dem: InputDem) -> BundleModel:
        return BundleModel(self.view_geometries, self.attitudes, dem, self.fixes_heights)


def base_between(first: ViewGeometry, second: ViewGeometry, dem: InputDem) -> float:
    """Return the base-to-height ratio of two views, at the centre of the grid."""
    centre = dem.grid.window.centre
    return float(np.hypot(*(second.relief_displacement(centre) - first.relief_displacement(centre)))) * dem.pixel_metres


def _pair_patches(pairs: Sequence[TiedPair], parts: Sequence[Mapping[int, Patches]]) -> list[PairPatches]:
    found = ([part[index] for part in parts if index in part] for index in range(len(pairs)))
    return [
        PairPatches(pair.first, pair.second, Patches.join(own).merged())
        for pair, own in zip(pairs, found, strict=True)
        if own
    ]


def _held_out(pairs: int, checks: Sequence[DtmCheck]) -> list[HeldOut]:
    blocks = [check.held_out for check in checks]
    return [HeldOut.join([block[pair] for block in blocks if pair in block]) for pair in range(pairs)]


def _block_nodes(pairs: int) -> int:
    return int(np.clip(np.sqrt(_BLOCK_TIES / pairs) - 2 * OVERLAP_CELLS, _LEAST_BLOCK_NODES, _MOST_BLOCK_NODES))


def _flat(dem: InputDem) -> DtmCorrection:
    step = terrain_step(dem.grid.shape)
    zeros = np.zeros(Field.nodes(dem.grid.shape, step).shape[1:], np.float32)
    return DtmCorrection(zeros, zeros, step)


@dataclass(frozen=True, eq=False)
class _Terrain:
    """The state of the DTM's fit between two iterations."""

    earlier: DtmCorrection
    dtm_correction: DtmCorrection
    base: Array
    spreads: Sequence[float]  # of each block
    relief: float  # the prior sigma of a patch's height, in metres
    unseen_metres: Array | float = 0.0  # from each node to the nearest that the ties fix

    def blocks(self, cores: Sequence[Window], windows: Sequence[Window]) -> list[TerrainBlock]:
        earlier = self.earlier.found
        return [
            TerrainBlock(core, self.dtm_correction.cropped(area), earlier[area.slices], self.base[area.slices], spread)
            for core, area, spread in zip(cores, windows, self.spreads, strict=True)
        ]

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
            dtm_correction=DtmCorrection(found, found if model.fixes_heights else self.earlier.applied, step),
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
    control = [pair for pair in patches if pair.first is None]
    common = jitter_variance(control, REFERENCE, model.attitudes[REFERENCE], unseen.get(REFERENCE, 0) / len(own))
    views = list(model.view_geometries)
    attitudes = list(model.attitudes)
    return Solution(views, attitudes, own, common, dtm_correction, variance, model.fixes_heights, held_out)


def _has_base(view_geometries: Sequence[ViewGeometry], pairs: Sequence[TiedPair], dem: InputDem) -> bool:
    for pair in pairs:
        first = view_geometries[REFERENCE].from_above() if pair.first is None else view_geometries[pair.first]
        if base_between(first, view_geometries[pair.second], dem) >= LEAST_BASE:
            return True
    return False


def solve(
    members: Sequence[AdjustedScene],
    pairs: Sequence[TiedPair],
    dem: InputDem,
    earlier: DtmCorrection | None,
    camera: Camera | None = None,
) -> Solution:
    """Adjust the block. The reference is first, with any `camera` and `earlier` DTM correction it was delivered on."""
    view_geometries = [member.view_geometry for member in members]
    earlier = earlier or _flat(dem)
    has_stereo = _has_base(view_geometries, [pair for pair in pairs if pair.first is not None], dem)
    if has_stereo:  # an orthoimage has the errors of its own DEM, which must not misalign the scenes
        pairs = [replace(pair, is_view=False) for pair in pairs]
    has_base = has_stereo or _has_base(view_geometries, [pair for pair in pairs if pair.is_view], dem)
    attitudes = [member.attitude or AttitudeCorrection.exact(member.view_geometry.raw_shape) for member in members]
    model = BundleModel(view_geometries, attitudes, dem, has_base and members[REFERENCE].sigmas is not None)
    sigma = camera.heights_sigma_metres if camera else dem.terrain.sigma_metres
    variance = np.full_like(earlier.found, sigma**2)
    is_from_control = earlier.is_from_control or (camera is not None and not has_stereo)
    if camera and not model.fixes_heights and (surveyed := SurveyedHeights.of(camera, dem)):
        earlier, variance = surveyed.kriged(earlier)
    prior_sigmas = {scene: member.sigmas for scene, member in enumerate(members) if member.sigmas}
    solution = _adjust(model, prior_sigmas, pairs, earlier)
    return replace(
        solution,
        dtm_correction=replace(solution.dtm_correction, is_from_control=is_from_control),
        applied_variance=None if model.fixes_heights else variance,
        control_px=camera.error_px if camera else VENDOR_PX,
    )


def _adjust(
    model: BundleModel, prior_sigmas: Mapping[int, PriorSigmas], pairs: Sequence[TiedPair], earlier: DtmCorrection
) -> Solution:
    dem = model.dem
    if not pairs:
        return _solution(model, prior_sigmas, [], earlier, np.zeros_like(earlier.found), [])
    cores = plan_cores(earlier.found.shape, _block_nodes(len(pairs)))
    windows = with_overlap(cores)
    heights = dem(earlier.window.positions() * earlier.step)
    sigma = max(dem.terrain.sigma_metres, _LEAST_RELIEF_METRES)
    if any(pair.is_surveyed for pair in pairs):
        sigma = max(sigma, _SURVEYED_RELIEF_METRES)
    terrain = _Terrain(earlier, earlier, earlier.found, [_FIRST_SPREAD_METRES] * len(cores), _RELIEF_FACTOR * sigma)
    patches = _pair_patches(
        pairs, map_tiles("adjust", summarise_block, DtmSetup(model, pairs), terrain.blocks(cores, windows))
    )
    for iteration in range(_ITERATIONS):
        model = replace(model, attitudes=fit_attitudes(patches, model.attitudes, prior_sigmas, terrain.relief))
        prior_sigmas = reestimated(prior_sigmas, model.attitudes)
        setup = DtmSetup(model, pairs, is_checked=iteration == _ITERATIONS - 1)
        fits = map_tiles("adjust", fit_block, setup, terrain.blocks(cores, windows))
        terrain = terrain.after(fits, windows, model, heights)
        patches = _pair_patches(pairs, [fit.patches for fit in fits])
        checks = [fit.checked for fit in fits if fit.checked]
        del fits  # their patches are as large as those of `patches`
    variance = blended(windows, [check.variance[None] for check in checks])[0].astype(np.float32)
    variance += np.square(np.minimum(terrain.unseen_metres * _UNSEEN_SLOPE, sigma))
    return _solution(model, prior_sigmas, patches, terrain.dtm_correction, variance, _held_out(len(pairs), checks))
