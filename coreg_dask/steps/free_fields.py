"""Align orthoimages: each scene gets a free displacement field, from its pair with the reference or from a network."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.motion_report import with_motion_reported
from coreg_dask.adjustment.network import (
    Edge,
    LatticeField,
    Network,
    lattice_step,
    placed_by_network,
    reach_of_a_pair,
    solve_network,
)
from coreg_dask.adjustment.series_motion import bridging_moved_ground, with_creep
from coreg_dask.block.footprints import rough_outline
from coreg_dask.block.placement import Placed, PlacedScene
from coreg_dask.geometry import Array, Grid, TiePoints, Window
from coreg_dask.job.block import CORRECTION, PLAIN_ORTHO, WHOLE, Block, BlockScene, Placement
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import stored
from coreg_dask.settings import Settings
from coreg_dask.steps.extents import whole_scenes
from coreg_dask.steps.network import Matched, PairNetwork, acquisition_of, can_stand_alone, numbered
from coreg_dask.steps.pairs import (
    MatchedPair,
    Pairing,
    ScenePair,
    correct_pairs_independently,
    fit_network_pair,
    match_pair,
    split_delivered,
)

_NEIGHBOURS = 5  # so that several pairs cross from one season to the next, and outvote a wrong one


def uses_the_default_model(settings: Settings) -> bool:
    """Return whether the scenes are adjusted together. Any other method or model fits each pair on its own."""
    return settings.method == "auto" and settings.model in (None, "physical")


def _match(pair: ScenePair) -> Matched[Adjustment]:
    observed = match_pair(pair)
    return Matched(pair, observed, fit_network_pair(pair, observed))


def _basis_of_network(
    scenes: Sequence[BlockScene], fields: Mapping[Edge, Stored], held: Mapping[int, Stored | None], *_: Any
) -> Basis:
    return Basis(scenes, ["model"], [*fields.values(), *filter(None, held.values())])


def _times(scenes: Sequence[BlockScene]) -> Array:
    """Return each scene's time after the first one's, as a share of the series. Without dates, their order counts."""
    days = np.array([acquisition_of(scene).day for scene in scenes])
    days = days if np.isfinite(days).all() else np.arange(len(scenes))
    return (days - days[0]) / max(np.ptp(days), 1)


@stored("adjust", _basis_of_network, label="joint network")
def _solve(
    scenes: Sequence[BlockScene],
    fields: Mapping[Edge, Stored[Adjustment]],
    held: Mapping[int, Stored[Adjustment] | None],
) -> Network:
    placed = [scene.geometry() for scene in scenes]
    step = lattice_step(own.window for own in placed)
    windows = [own.within_bounds(own.footprint.grown(reach_of_a_pair(step))) for own in placed]

    def on_the_lattice(adjustment: Stored[Adjustment] | None, scene: int) -> LatticeField:
        return LatticeField.of(adjustment.load() if adjustment else None, windows[scene], step)

    pairs = {edge: on_the_lattice(own, edge[1]) for edge, own in fields.items()}
    network = solve_network(
        bridging_moved_ground(pairs), {scene: on_the_lattice(own, scene) for scene, own in held.items()}
    )
    return with_creep(network, pairs, _times(scenes))


@stored(CORRECTION, lambda *_: Basis())
def _place(
    pair: ScenePair,
    matched: Matched[Adjustment],
    network: Stored[Network],
    index: int,
    metrics: dict[str, Any],
    edges: Sequence[Edge],
) -> Adjustment:
    placed = placed_by_network(network.load_shared(), edges[index], matched.result.load(), matched.observations.load())
    return with_motion_reported(replace(placed, metrics=placed.metrics | metrics))


def _seam_errors(pairs: Iterable[Matched[Adjustment]], misclosures: Sequence[float]) -> list[float | None]:
    """Return the error of each pair in the report: that of its own field, and what the network leaves of that field."""
    own = (matched.result.receipt.metrics["held_out"]["rmse_px"] for matched in pairs)
    return [None if error is None else math.hypot(error, left) for error, left in zip(own, misclosures, strict=True)]


def adjust_network(
    pairing: Pairing, scenes: Sequence[BlockScene], *, may_keep: bool = True, by_cameras: bool = False
) -> list[MatchedPair]:
    """Correct the scenes from a network of pairs. Those that were delivered are held fixed.

    The first image of each part stays where it is. If the scenes are placed `by_cameras`, a lone one may be a part.
    """
    block = pairing.block
    reference = pairing.reference
    for scene in scenes:
        scene.is_apart = may_keep and block.has_mark(scene.label(PLAIN_ORTHO), scene.basis)
    with_reference = [pairing.pair(reference, scene) for scene in scenes if not scene.is_apart]
    kept, new = split_delivered(block, with_reference, may_keep=may_keep)
    settled = [reference, *(scene for scene in scenes if scene.is_apart), *(matched.pair.second for matched in kept)]
    members = [*settled, *(pair.second for pair in new)]
    network = PairNetwork(
        pairing, members, len(settled), _match, lambda scene, overlaps: by_cameras and can_stand_alone(scene, overlaps)
    )
    pairs = network.connect(_NEIGHBOURS)
    for root in network.roots:
        block.mark(members[root].label(PLAIN_ORTHO), members[root].basis)
    if not pairs:
        return kept
    numbers = numbered(pairs)
    fields = {(numbers[first], numbers[second]): matched.result for (first, second), matched in pairs.items()}
    held = {numbers[n]: members[n].correction for n in numbers if n < network.settled or n in network.roots}
    solution = _solve([members[number] for number in numbers], fields, held)
    main_pairs, misclosures = solution.ask(attrgetter("main_pairs", "misclosures"))
    edges = list(pairs)
    main = {edges[index]: (pairs[edges[index]], index) for index in main_pairs}
    errors = dict(zip(edges, _seam_errors(pairs.values(), misclosures), strict=True))
    return kept + network.correct(_place, solution, main, errors, list(fields))


def align_images(
    pairing: Pairing, landmarks: Mapping[str, TiePoints] | None = None, *, by_cameras: bool = False
) -> list[MatchedPair]:
    """Give every scene of the block but the reference its correction, or else its failure.

    `landmarks` are point pairs by scene. Raw scenes that are placed `by_cameras` are judged on their ground.
    """
    block = pairing.block
    is_one_pair = len(block.others) == 1 and not block.others[0].is_whole
    if uses_the_default_model(block.settings) and not is_one_pair:
        return adjust_network(pairing, block.others, by_cameras=by_cameras)
    pairs = [pairing.pair(pairing.reference, own, landmarks=(landmarks or {}).get(own.name)) for own in block.others]
    return correct_pairs_independently(block, pairs, by_cameras=by_cameras)


def place_by_georeferencing(block: Block, grid: Grid) -> list[Window]:
    """Place every scene on the grid as it is. Returns the footprints of all but the reference."""
    assert block.reference
    outlines = {scene: rough_outline(scene.scene, None, 0, grid) for scene in block.sound}
    whole = whole_scenes(block, outlines, counts_lone_scenes=False)
    for scene, outline in outlines.items():
        own = scene.scene.image.grid
        lacks_crs = not (own.crs and grid.crs)
        scene.by_world_file = lacks_crs and own.shares_a_map_with(grid) and own.transform != grid.transform
        values = ["by its world file"] if scene.by_world_file else []
        is_whole = scene in whole and scene is not block.reference  # which fills its grid as it is
        basis = Basis([block.reference, scene], values=[*values, WHOLE] if is_whole else values)
        scene.placement = Placement(grid, partial(PlacedScene.by_georeferencing, grid=grid), basis, outline, is_whole)
    return [Placed.on(scene.scene.all_bands, grid).footprint for scene in block.others]
