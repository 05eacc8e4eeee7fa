"""The RPC block adjustment of raw scenes: tie points and control in, each scene's correction and the DTM out."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.bundle.control import control_ties, orthoimage_ties
from coreg_dask.adjustment.bundle.corrections import MainPair, correction_of, correction_of_reference
from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.bundle.sharing import BlockCoverage, open_blocks, share_out
from coreg_dask.adjustment.bundle.solver import (
    CONTROLLED,
    DATUM,
    LEAST_BASE,
    UNCONTROLLED,
    AdjustedScene,
    Solution,
    base_between,
    solve,
)
from coreg_dask.adjustment.bundle.ties import TiedPair, TieFile, TieIndex, write_ties
from coreg_dask.adjustment.pair_selection import first_pairs
from coreg_dask.block.buildings import Buildings
from coreg_dask.errors import SCENE_FAULTS
from coreg_dask.geometry import Array, Grid
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.vectors.segment_store import SegmentFile
from coreg_dask.job.block import CORRECTION, PLAIN_ORTHO, REFERENCE_CORRECTION, Block, BlockScene
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.scheduling import each, required, submit
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.parallel.workspace import scratch
from coreg_dask.settings import MATCHING, CloudMode, Settings
from coreg_dask.steps.free_fields import adjust_network
from coreg_dask.steps.network import Edge, Matched, PairNetwork, acquisition_of, numbered
from coreg_dask.steps.pairs import MatchedPair, Pairing, ScenePair, match_stereo_pair, split_delivered
from coreg_dask.surface.roof_control import fit_roofs_to_map, moved_by, partners_among
from coreg_dask.tiepoints import subsampling
from coreg_dask.tiepoints.methods.stereo import match_further
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import InputDem, check_height_unit, ties_of, weights_of

_NEIGHBOURS = 1  # the DTM and the attitudes are shared, so one pair besides that with the reference closes every loop
# Pairs for each block of the DTM. In a dense city, two align the streets as well as three do, and one a quarter
# worse. Without footprints, a pair may take low roofs for ground, so more must vote.
_WITH_FOOTPRINTS = 2
_WITHOUT_FOOTPRINTS = 3
_ON_OPEN_GROUND = 1
_MOST_OFF_TERRAIN = 0.02  # of a block: one cell of its overview. More is a wood, or a district that the map lacks.
_ONE_DIRECTION = (
    "The scenes look from nearly one direction, so they cannot fix heights: the input DEM was kept. "
    "The scenes are aligned, but their place on the map is only as good as its heights."
)
_HEIGHTS_HELD = (
    "The reference was delivered on the input DEM and stays as it is, so this scene follows it there. "
    "With --redo, the scenes together would correct its heights."
)


def _input_dem(scene: BlockScene) -> InputDem:
    return InputDem.under(scene.geometry().drape)


@stored("ties", lambda pair, observed: Basis(results=[observed]))
def _file_ties(pair: ScenePair, stored_observations: Stored[Observations]) -> TieIndex:
    observed = stored_observations.load()
    cells = observed.cells
    kept = cells.points.kept
    assert cells.is_off_terrain is not None
    view_geometries = pair.first.geometry().view_geometry(), pair.second.geometry().view_geometry()
    dem = _input_dem(pair.first)
    points = cells.points[kept].moved(observed.region.origin)
    ties = ties_of(points, weights_of(cells)[:, kept], cells.is_off_terrain.ravel()[kept], view_geometries, dem)
    if dem.terrain.is_unit_assumed:
        check_height_unit(ties, view_geometries)
    index = write_ties(result_folder(), ties, dem.grid.shape)
    if (subsampled := observed.subsampling) is None:
        return index
    base = base_between(*view_geometries, dem)
    return replace(index, coverage=BlockCoverage(base, subsampled.seen, subsampled.is_matched, subsampled.raised))


def _match(pair: ScenePair) -> Matched[TieIndex]:
    observed = match_stereo_pair(pair)
    return Matched(pair, observed, _file_ties(pair, observed))


@stored(
    "observations of terrain",
    lambda pair, observed, blocks: Basis(results=[observed], values=[blocks]),
    reads=ScenePair.pixels,
)
def _match_blocks(pair: ScenePair, observed: Stored[Observations], blocks: Array) -> Observations:
    return match_further(observed.load(), pair.images(), pair.stereo(), blocks)


def _match_share(task: tuple[Matched[TieIndex], Array]) -> Matched[TieIndex]:
    matched, blocks = task
    observed = _match_blocks(matched.pair, matched.observations, blocks)
    return Matched(matched.pair, observed, _file_ties(matched.pair, observed))


def _open_ground(footprints: tuple[SegmentFile, ...], grid: Grid) -> Array:
    return open_blocks(Buildings(footprints, grid), subsampling.STEREO_TILE)


def _pairs_needed(reference: BlockScene, coverages: Iterable[BlockCoverage]) -> Array | int:
    """Return how many pairs each block of the DTM needs."""
    assert reference.site and reference.placement
    segments = reference.site.load().map
    if not (segments and segments.footprints):
        return _WITHOUT_FOOTPRINTS
    is_open = submit("open ground", None, partial(_open_ground, segments.footprints, reference.placement.grid))
    for coverage in coverages:
        if coverage.raised is not None:
            is_open = is_open & (coverage.raised <= _MOST_OFF_TERRAIN)
    return np.where(is_open, _ON_OPEN_GROUND, _WITH_FOOTPRINTS)


def _cover_the_dtm(reference: BlockScene, pairs: Mapping[Edge, Matched[TieIndex]]) -> dict[Edge, Matched[TieIndex]]:
    """Return the pairs, once the large ones have matched their shares of the blocks that subsampling left out."""
    coverages = {edge: found for edge, matched in pairs.items() if (found := matched.result.load().coverage)}
    if not coverages:
        return dict(pairs)
    shares = share_out([*coverages], [*coverages.values()], _pairs_needed(reference, coverages.values()))
    tasks = {edge: (pairs[edge], blocks) for edge, blocks in zip(coverages, shares, strict=True) if blocks.any()}
    # The pyramids have read every pixel before, so a fault here is the store's and not a scene's.
    return {**pairs, **dict(zip(tasks, map(required, each(_match_share, tasks.values())), strict=True))}


@stored(
    "control",
    lambda reference, *_: reference.basis,
    reads=lambda reference, orthoimage, _: filter(None, [reference.pixels, orthoimage]),
)
def _tie_to_control(reference: BlockScene, orthoimage: Temporary[Raster] | None, clouds: CloudMode) -> TieIndex:
    assert reference.camera and reference.site
    (matched,) = reference.placed().matched
    if orthoimage:
        with scratch() as workspace:
            ties = orthoimage_ties(workspace, matched, orthoimage.value, clouds)
    else:
        ties = control_ties(matched, reference.camera.load(), reference.site.load().map)
    return write_ties(result_folder(), ties, matched.image.grid.shape)


@dataclass(frozen=True, eq=False)
class _Problem:
    """What the adjustment is solved from. The `scenes` are those that the `ties` number, the reference first."""

    candidates: Sequence[BlockScene]  # with those that failed
    scenes: Sequence[BlockScene]
    ties: Mapping[tuple[int | None, int], Stored[TieIndex]]  # the first scene is None for control
    is_reference_held: bool
    has_orthoimage: bool
    roof_views: Sequence[int]  # the reference and its partners, if the map must be fitted again to measured roofs
    settings: Settings

    def basis(self) -> Basis:
        held = [scene.correction for scene in self.scenes if scene.correction]
        return Basis(self.candidates, ["model"], [*self.ties.values(), *held, *self.scenes[REFERENCE].basis.results])

    def pixels(self) -> list[Temporary]:
        return [self.scenes[number].pixels for number in self.roof_views]

    def member(self, number: int) -> AdjustedScene:
        scene = self.scenes[number]
        view_geometry = scene.geometry().view_geometry()
        if scene.correction:
            return AdjustedScene(view_geometry, None, scene.correction.load().attitude)
        if number == REFERENCE and self.is_reference_held:
            return AdjustedScene(view_geometry, None)
        is_controlled = scene.camera is not None and not scene.camera.load().rests_on_roofs
        return AdjustedScene(
            view_geometry, CONTROLLED if is_controlled else DATUM if number == REFERENCE else UNCONTROLLED
        )


@stored("adjust", _Problem.basis, reads=_Problem.pixels, label="joint solution")
def _solve(problem: _Problem) -> Solution:
    reference = problem.scenes[REFERENCE]
    camera = reference.camera.load() if reference.camera and not problem.is_reference_held else None
    is_surveyed = camera is not None and camera.heights is not None
    pairs = []
    for (first, second), ties in problem.ties.items():
        is_control = first is None
        file = TieFile(ties.folder, ties.load())
        pairs.append(TiedPair(first, second, file, is_control and is_surveyed, is_control and problem.has_orthoimage))
    members = [problem.member(number) for number in range(len(problem.scenes))]
    dem = _input_dem(reference)
    earlier = reference.correction.load().dtm_correction if reference.correction else None
    solution = solve(members, pairs, dem, earlier, camera)
    if not problem.roof_views:
        return solution
    segments = reference.site.load().map if reference.site else None
    assert segments
    placed = {number: problem.scenes[number].placed().matched[0] for number in problem.roof_views}
    if (fit := fit_roofs_to_map(solution, placed, dem, segments, problem.settings)) is None:
        return solution
    moved = [
        replace(member, attitude=moved_by(attitude, member.view_geometry, fit.bias.model, dem.grid.window))
        for member, attitude in zip(members, solution.attitudes, strict=True)
    ]
    metrics = {"points": fit.bias.points.counts()} | fit.bias.metrics
    return replace(solve(moved, pairs, dem, earlier, camera), on_the_roofs=metrics, control_px=fit.error_px)


@stored(CORRECTION, lambda *_: Basis())
def _correct(
    pair: ScenePair,
    matched: Matched[TieIndex],
    stored_solution: Stored[Solution],
    index: int,
    metrics: dict[str, Any],
    edges: Sequence[Edge],
) -> Adjustment:
    solution = stored_solution.load()
    dem = _input_dem(pair.reference)
    first, second = edges[index]
    found = correction_of(solution.model(dem), solution, second, MainPair(matched.observations.load(), index, first))
    base = base_between(solution.view_geometries[first], solution.view_geometries[second], dem)
    is_unmeasured = solution.dtm_correction.is_from_control or not solution.dtm_correction.applied.any()
    notes = [_HEIGHTS_HELD] if base >= LEAST_BASE and is_unmeasured else []
    return replace(found, metrics=found.metrics | metrics, warnings=[*found.warnings, *notes])


def _basis_of_reference(reference: BlockScene, *_: Any) -> Basis:
    return reference.basis + Basis(options=(*MATCHING, "model"))


@stored(REFERENCE_CORRECTION, _basis_of_reference)
def _correct_reference(reference: BlockScene, stored_solution: Stored[Solution], has_pairs: bool) -> Adjustment:
    solution = stored_solution.load()
    found = correction_of_reference(solution.model(_input_dem(reference)), solution)
    return replace(found, warnings=[_ONE_DIRECTION]) if has_pairs and not solution.fixes_heights else found


def _keep_reference(block: Block, reference: BlockScene) -> bool:
    """Return whether the reference stays as it was delivered. If its correction is lost, so is the others' datum."""
    if block.has_mark(reference.label(PLAIN_ORTHO), _basis_of_reference(reference)):
        return True
    key = _correct_reference.key(reference)
    if block.ledger.was_delivered(key) and (correction := _correct_reference.find(key)):
        reference.corrections[""] = correction
    return reference.correction is not None


def _has_attitude(adjustment: Adjustment) -> bool:
    return adjustment.attitude is not None


def by_block_adjustment(scenes: Sequence[BlockScene]) -> list[BlockScene]:
    """Return the scenes that were corrected by a block adjustment, and not by a field or a polynomial."""
    answers = each(lambda scene: bool(scene.correction and scene.correction.ask(_has_attitude)), scenes)
    return list(compress(scenes, map(required, answers)))


def _adjust_raw_scenes(
    pairing: Pairing, scenes: Sequence[BlockScene], orthoimage: Temporary[Raster] | None, is_reference_held: bool
) -> list[MatchedPair]:
    block = pairing.block
    reference = pairing.reference
    with_reference = [pairing.pair(reference, scene) for scene in scenes]
    kept, new_pairs = split_delivered(block, with_reference, may_keep=is_reference_held)
    new = [pair.second for pair in new_pairs]
    if is_reference_held and not new:
        return kept

    # A free field may have followed roofs, so a scene that was delivered with one is no partner.
    members = [reference, *by_block_adjustment([matched.pair.second for matched in kept]), *new]
    pairing.share_pyramids(new)
    network = PairNetwork(pairing, members, len(members) - len(new), _match)
    pairs = _cover_the_dtm(reference, network.connect(_NEIGHBOURS))
    if pairing.pyramid(reference).failure or (is_reference_held and not pairs):
        return kept

    numbers = numbered(pairs)
    edges = [(numbers[first], numbers[second]) for first, second in pairs]
    ties: dict[tuple[int | None, int], Stored[TieIndex]] = {}
    ties.update(zip(edges, (matched.result for matched in pairs.values()), strict=True))
    joined = [members[number] for number in numbers]
    roof_views = []
    if reference.camera and not is_reference_held:
        with suppress(*SCENE_FAULTS):  # the scenes are then aligned to the reference's camera alone
            ties[None, REFERENCE] = _tie_to_control(reference, orthoimage, block.settings.clouds)
        if reference.camera.load().rests_on_roofs and (partners := partners_among(list(map(acquisition_of, joined)))):
            roof_views = [REFERENCE, *partners]

    problem = _Problem(members, joined, ties, is_reference_held, bool(orthoimage), roof_views, block.settings)
    try:
        solution = _solve(problem)
        if not is_reference_held:
            key = block.ledger.share_of(_correct_reference.key(reference), solution)
            reference.corrections[""] = _correct_reference.stored_as(key, reference, solution, bool(pairs))
    except SCENE_FAULTS as error:
        for scene in new if is_reference_held else [reference, *block.others]:
            scene.failure = scene.failure or error
        return kept
    main_edges = first_pairs(pairs, range(network.settled)).values()
    main = {edge: (pairs[edge], list(pairs).index(edge)) for edge in main_edges}
    return kept + network.correct(_correct, solution, main, edges)


def adjust_block(pairing: Pairing, orthoimage: Temporary[Raster] | None) -> list[MatchedPair]:
    """Give every scene of a block with a raw reference its correction, or else its failure.

    The raw scenes are adjusted together. Map-projected ones then get free fields to the corrected reference.
    """
    block = pairing.block
    is_held = _keep_reference(block, pairing.reference)
    matched = _adjust_raw_scenes(pairing, [scene for scene in block.others if scene.scene.rpc], orthoimage, is_held)
    projected = [scene for scene in block.others if not scene.scene.rpc]
    return matched + adjust_network(pairing, projected, may_keep=is_held)
