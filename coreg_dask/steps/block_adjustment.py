"""The RPC block adjustment of raw scenes: tie points and control in, each scene's correction and the DTM out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.bundle.corrections import MainPair, correction_of, correction_of_reference
from coreg_dask.adjustment.bundle.datum import CONTROLLED, DATUM, UNCONTROLLED, AdjustedScene
from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.bundle.solver import LEAST_BASE, Solution, base_between, solve
from coreg_dask.adjustment.bundle.ties import TiedPair, TieFile, TieIndex
from coreg_dask.adjustment.network import Edge
from coreg_dask.errors import SCENE_FAULTS
from coreg_dask.job.block import (
    CORRECTION,
    MEAN_DATUM,
    PLAIN_ORTHO,
    REFERENCE_CORRECTION,
    Block,
    BlockScene,
    dtm_correction_under,
    overlaps_of,
)
from coreg_dask.job.results import Basis, Fingerprinted, Stored
from coreg_dask.job.step import stored
from coreg_dask.parallel.scheduling import each, required
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.settings import MATCHING, Settings
from coreg_dask.steps.cameras import ReadyControl
from coreg_dask.steps.free_fields import adjust_network
from coreg_dask.steps.network import Matched, PairNetwork, acquisition_of, can_stand_alone, numbered
from coreg_dask.steps.pairs import MatchedPair, Pairing, ScenePair, split_delivered
from coreg_dask.steps.ties import cover_the_dtm, input_dem, match_for_ties, tie_to_control
from coreg_dask.surface.roof_control import fit_roofs_to_map, moved_by, partners_among
from coreg_dask.tiepoints.rays import BlockDem, InputDem

_NEIGHBOURS = 1  # the DTM and the attitudes are shared, so one pair besides that with the reference closes every loop
_ROOF_OVERLAP = 0.5  # of a partner with the reference, to measure enough of its roofs
_ONE_DIRECTION = (
    "The scenes look from nearly one direction, so they cannot fix heights: the input DEM was kept. "
    "The scenes are aligned, but their place on the map is only as good as its heights."
)
_NEARLY_ALL = 0.9
_HEIGHTS_HELD = (
    "The reference was delivered on the input DEM and stays as it is, so this scene follows it there. "
    "With --redo, the scenes together would correct its heights."
)


def block_dem(scenes: Sequence[BlockScene]) -> InputDem:
    """Return the input DEM under all the scenes, of which each may lie on that of another site."""
    placements = [scene.placement for scene in scenes if scene.placement]
    owners = dict(zip((own.site_owner for own in placements), scenes, strict=True))
    dems = {owner: input_dem(scene) for owner, scene in owners.items()}
    first = dems[placements[0].site_owner]
    if len(dems) == 1:
        return first
    return BlockDem(first.terrain, first.grid, tuple((own.footprint, dems[own.site_owner]) for own in placements))


def _block_dem_around(scene: BlockScene, scenes: Sequence[BlockScene]) -> InputDem:
    assert scene.placement
    footprint = scene.placement.footprint
    return block_dem([own for own in scenes if own.placement and own.placement.footprint.intersects(footprint)])


def _is_controlled(scene: BlockScene) -> bool:
    return scene.camera is not None and not scene.camera.load().rests_on_roofs


@dataclass(frozen=True, eq=False)
class _Problem:
    """What one part's adjustment is solved from.

    The `scenes` are those that the `ties` number. They begin with the part's reference, or with those that are held.
    """

    scenes: Sequence[BlockScene]
    held: int  # how many
    ties: Sequence[tuple[int | None, int, Stored[TieIndex]]]  # the first scene is None for control
    reference: BlockScene  # of the whole block
    roof_views: Sequence[int]  # the reference and its partners, if the map must be fitted again to measured roofs
    settings: Settings

    @property
    def has_fixed_datum(self) -> bool:
        """Whether its reference stays where its camera puts it, although that is not known to be right."""
        first = self.scenes[REFERENCE]
        if self.held or _is_controlled(first):
            return False
        if first.camera:  # which rests on roofs. Across a wide block, the mean of all such cameras is better.
            return bool(self.roof_views) or not first.is_whole
        is_named = first is self.reference and self.settings.reference_scene is not None
        return is_named and not any(map(_is_controlled, self.scenes))

    def basis(self) -> Basis:
        held = [scene.correction for scene in self.scenes if scene.correction]
        results: list[Fingerprinted] = [*(ties for *_, ties in self.ties), *held, *self.scenes[REFERENCE].basis.results]
        return Basis(self.scenes, ["model"], results, [self.has_fixed_datum, *self.scenes[REFERENCE].basis.values])

    def pixels(self) -> list[Temporary]:
        return [self.scenes[number].pixels for number in self.roof_views]

    def member(self, number: int) -> AdjustedScene:
        scene = self.scenes[number]
        placed = scene.geometry()
        if number < self.held:
            attitude = scene.correction.load().attitude if scene.correction else None
            return AdjustedScene(placed.view_geometry(), placed.window, None, attitude)
        is_datum = number == REFERENCE and self.has_fixed_datum
        sigmas = DATUM if is_datum else CONTROLLED if _is_controlled(scene) else UNCONTROLLED
        return AdjustedScene(placed.view_geometry(), placed.window, sigmas)


@stored("adjust", _Problem.basis, reads=_Problem.pixels, label="joint solution")
def _solve(problem: _Problem) -> Solution:
    scenes = problem.scenes
    cameras = [] if problem.held else [scene.camera.load() for scene in scenes if scene.camera]
    days = {number: acquisition_of(scene).day for number, scene in enumerate(scenes)} | {None: np.nan}
    pairs = [
        TiedPair(first, second, TieFile(ties.folder, ties.load()), days[second] - days[first])
        for first, second, ties in problem.ties
    ]
    members = [problem.member(number) for number in range(len(scenes))]
    dem = block_dem(scenes)
    delivered = [own for scene in scenes[: problem.held] if (own := dtm_correction_under(scene, problem.reference))]
    solution = solve(members, pairs, dem, delivered, cameras)
    if not problem.roof_views:
        return solution
    site = scenes[REFERENCE].site
    segments = site.load().map if site else None
    assert segments
    placed = {number: scenes[number].placed().matched[0] for number in problem.roof_views}
    if (fit := fit_roofs_to_map(solution, placed, dem, segments, problem.settings)) is None:
        return solution
    moved = [
        replace(member, attitude=moved_by(attitude, member.view_geometry, fit.bias.model, member.window))
        for member, attitude in zip(members, solution.attitudes, strict=True)
    ]
    metrics = {"points": fit.bias.points.counts()} | fit.bias.metrics
    return replace(solve(moved, pairs, dem, delivered, cameras), on_the_roofs=metrics, control_px=fit.error_px)


def _detours(problem: _Problem, first: int, second: int) -> list[tuple[int, int]]:
    """Return the places of each two pairs that join these scenes through a third, which covers their overlap."""
    places = {frozenset(ends): place for place, (*ends, _) in enumerate(problem.ties)}
    detours = []
    for third, scene in enumerate(problem.scenes):
        one, two = (places.get(frozenset((end, third))) for end in (first, second))
        if one is not None and two is not None:
            *ends, own = overlaps_of([problem.scenes[first], problem.scenes[second], scene]).polygons
            overlap = shapely.intersection(*ends)
            if own.intersection(overlap).area >= _NEARLY_ALL * overlap.area:
                detours.append((one, two))
    return detours


@stored(CORRECTION, lambda *_: Basis())
def _correct(
    pair: ScenePair,
    matched: Matched[TieIndex],
    stored_solution: Stored[Solution],
    index: int,
    metrics: dict[str, Any],
    problem: _Problem,
) -> Adjustment:
    solution = stored_solution.load_shared()
    dem = _block_dem_around(pair.second, problem.scenes)
    first, second, _ = problem.ties[index]
    assert first is not None
    placed = pair.second.geometry()
    dems = input_dem(pair.first), InputDem.under(placed.drape)
    main = MainPair(matched.observations.load(), index, first, dems, _detours(problem, first, second))
    found = correction_of(solution.model(dem), solution, second, placed, main)
    base = base_between(solution.view_geometries[first], solution.view_geometries[second], dem)
    is_unmeasured = solution.dtm_correction.is_from_control or not solution.dtm_correction.applied.any()
    notes = [_HEIGHTS_HELD] if problem.held and base >= LEAST_BASE and is_unmeasured else []
    return replace(found, metrics=found.metrics | metrics, warnings=[*found.warnings, *notes])


def _basis_of_reference(reference: BlockScene, *_: Any) -> Basis:
    return reference.basis + Basis(options=(*MATCHING, "model"))


@stored(REFERENCE_CORRECTION, _basis_of_reference)
def _correct_reference(reference: BlockScene, stored_solution: Stored[Solution], problem: _Problem) -> Adjustment:
    solution = stored_solution.load()
    model = solution.model(_block_dem_around(reference, problem.scenes))
    found = correction_of_reference(model, solution, reference.geometry())
    has_pairs = len(problem.scenes) > 1
    return replace(found, warnings=[_ONE_DIRECTION]) if has_pairs and not solution.fixes_heights else found


def _keep_as_reference(block: Block, scene: BlockScene) -> bool:
    """Give a scene the correction that it was delivered with as the reference of a part, if it has one."""
    if scene.label(REFERENCE_CORRECTION) not in block.ledger.delivered:
        return False
    key = _correct_reference.key(scene)
    if block.ledger.was_delivered(key) and (correction := _correct_reference.find(key)):
        scene.corrections[""] = correction
    else:
        del block.ledger.keys[key.label]
    return scene.correction is not None


def _keep_reference(block: Block, reference: BlockScene) -> bool:
    """Return whether the reference stays as it was delivered. If its correction is lost, so is the others' datum."""
    basis = _basis_of_reference(reference)
    if block.has_mark(reference.label(PLAIN_ORTHO), basis):
        return True
    if block.has_mark(reference.label(MEAN_DATUM), basis) and block.settings.reference_scene:
        del block.ledger.keys[reference.label(MEAN_DATUM)]
        return False
    return _keep_as_reference(block, reference)


def _has_attitude(adjustment: Adjustment) -> bool:
    return adjustment.attitude is not None


def by_block_adjustment(scenes: Sequence[BlockScene]) -> list[BlockScene]:
    """Return the scenes that were corrected by a block adjustment, and not by a field or a polynomial."""
    answers = each(lambda scene: bool(scene.correction and scene.correction.ask(_has_attitude)), scenes)
    return list(compress(scenes, map(required, answers)))


def _groups(free: Sequence[int], edges: Sequence[Edge]) -> list[list[int]]:
    """Return the groups of `free` scenes that the pairs connect. A scene that is held connects none."""
    numbers = {scene: number for number, scene in enumerate(free)}
    ends = np.array([(numbers[a], numbers[b]) for a, b in edges if a in numbers and b in numbers], int).reshape(-1, 2)
    count, labels = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (len(free),) * 2))
    return [list(compress(free, labels == label)) for label in range(count)]


def _roof_views(scenes: Sequence[BlockScene]) -> list[int]:
    camera = scenes[REFERENCE].camera
    if not (camera and camera.load().rests_on_roofs):
        return []
    shares = overlaps_of(scenes).shares[REFERENCE]
    near = [REFERENCE, *np.flatnonzero(shares >= _ROOF_OVERLAP).tolist()]
    partners = partners_among([acquisition_of(scenes[number]) for number in near])
    return [REFERENCE, *(near[partner] for partner in partners)] if partners else []


def _adjust_group(
    network: PairNetwork[TieIndex], group: list[int], pairs: Mapping[Edge, Matched[TieIndex]], control: ReadyControl
) -> list[MatchedPair]:
    """Adjust scenes that their `pairs` connect. The `group` begins with its reference, if it has one."""
    block = network.pairing.block
    reference = network.pairing.reference
    held = sorted({first for first, _ in pairs} - set(group))
    numbers = numbered(pairs, held or group[:1])
    scenes = [network.scenes[number] for number in numbers]
    ties = [(numbers[first], numbers[second], matched.result) for (first, second), matched in pairs.items()]
    to_control = tie_to_control(scenes, overlaps_of(scenes), range(len(held)), control, block.settings)
    all_ties = [*ties, *((None, number, own) for number, own in to_control)]
    roof_views = _roof_views(scenes) if scenes[REFERENCE] is reference and not held else []
    problem = _Problem(scenes, len(held), all_ties, reference, roof_views, block.settings)
    try:
        solution = _solve(problem)
        if not held:
            first = scenes[REFERENCE]
            key = block.ledger.share_of(_correct_reference.key(first), solution)
            first.corrections[""] = _correct_reference.stored_as(key, first, solution, problem)
            if pairs and not (problem.has_fixed_datum or any(scene.camera for scene in scenes)):
                block.mark(first.label(MEAN_DATUM), _basis_of_reference(first))
    except SCENE_FAULTS as error:
        for scene in block.sound if scenes[REFERENCE] is reference and not held else scenes[len(held) :]:
            scene.failure = scene.failure or error
        return []
    if not pairs:
        return []
    errors = dict(zip(pairs, solution.ask(Solution.seam_errors), strict=False))
    main = {edge: (pairs[edge], list(pairs).index(edge)) for edge in network.main_edges(pairs)}
    return network.correct(_correct, solution, main, errors, problem)


def _adjust_raw_scenes(
    pairing: Pairing, scenes: Sequence[BlockScene], control: ReadyControl, is_reference_held: bool
) -> list[MatchedPair]:
    block = pairing.block
    reference = pairing.reference
    for scene in scenes:
        scene.is_apart = is_reference_held and _keep_as_reference(block, scene)
    with_reference = [pairing.pair(reference, scene) for scene in scenes if not scene.is_apart]
    kept, new_pairs = split_delivered(block, with_reference, may_keep=is_reference_held)
    new = [pair.second for pair in new_pairs]
    if is_reference_held and not new:
        return kept

    # A free field may have followed roofs, so a scene that was delivered with one is no partner.
    settled = [reference, *by_block_adjustment([scene for scene in scenes if scene.correction])]
    pairing.share_pyramids(new)
    network = PairNetwork(pairing, [*settled, *new], len(settled), match_for_ties, can_stand_alone)
    pairs = cover_the_dtm(reference, network.connect(_NEIGHBOURS))
    if pairing.pyramid(reference).failure:
        return kept
    roots = [*([] if is_reference_held else [REFERENCE]), *network.roots]
    for group in _groups([*roots, *sorted({second for _, second in pairs})], list(pairs)):
        kept += _adjust_group(network, group, {edge: own for edge, own in pairs.items() if edge[1] in group}, control)
    return kept


def adjust_block(pairing: Pairing, control: ReadyControl) -> list[MatchedPair]:
    """Give every scene of a block with a raw reference its correction, or else its failure.

    The raw scenes are adjusted together. Map-projected ones then get free fields to the corrected reference.
    """
    block = pairing.block
    is_held = _keep_reference(block, pairing.reference)
    matched = _adjust_raw_scenes(pairing, [scene for scene in block.others if scene.scene.rpc], control, is_held)
    projected = [scene for scene in block.others if not scene.scene.rpc]
    return matched + adjust_network(pairing, projected, may_keep=is_held, by_cameras=True)
