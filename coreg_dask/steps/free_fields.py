"""Align orthoimages: each scene gets a free displacement field, from its pair with the reference or from a network."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.network import LatticeField, Network, placed_by_network, solve_network
from coreg_dask.block.placement import Placed, PlacedScene
from coreg_dask.geometry import Grid, Shape, TiePoints, Window
from coreg_dask.job.block import CORRECTION, Block, BlockScene, Placement
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import stored
from coreg_dask.settings import Settings
from coreg_dask.steps.network import Edge, Matched, PairNetwork, numbered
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


@stored("adjust", _basis_of_network, label="joint network")
def _solve(
    scenes: Sequence[BlockScene],
    fields: Mapping[Edge, Stored[Adjustment]],
    held: Mapping[int, Stored[Adjustment] | None],
    shape: Shape,
) -> Network:
    def on_the_lattice(adjustment: Stored[Adjustment] | None) -> LatticeField:
        return LatticeField.of(adjustment.load() if adjustment else None, shape)

    return solve_network(
        {edge: on_the_lattice(own) for edge, own in fields.items()},
        {scene: on_the_lattice(own) for scene, own in held.items()},
    )


@stored(CORRECTION, lambda *_: Basis())
def _place(
    pair: ScenePair,
    matched: Matched[Adjustment],
    network: Stored[Network],
    index: int,
    metrics: dict[str, Any],
    edges: Sequence[Edge],
) -> Adjustment:
    fields = network.load().scenes
    partner, own = (fields[scene] for scene in edges[index])
    placed = placed_by_network(own, partner, matched.result.load(), matched.observations.load())
    return replace(placed, metrics=placed.metrics | metrics)


def adjust_network(pairing: Pairing, scenes: Sequence[BlockScene], *, may_keep: bool = True) -> list[MatchedPair]:
    """Correct the scenes from a network of pairs. Those that were delivered are held fixed."""
    reference = pairing.reference
    kept, new = split_delivered(pairing.block, [pairing.pair(reference, scene) for scene in scenes], may_keep=may_keep)
    members = [reference, *(matched.pair.second for matched in kept), *(pair.second for pair in new)]
    network = PairNetwork(pairing, members, len(kept) + 1, _match)
    pairs = network.connect(_NEIGHBOURS)
    if not pairs:
        return kept
    numbers = numbered(pairs)
    fields = {(numbers[first], numbers[second]): matched.result for (first, second), matched in pairs.items()}
    held = {numbers[scene]: members[scene].correction for scene in numbers if scene < network.settled}
    assert reference.placement
    solution = _solve(members, fields, held, reference.placement.grid.shape)
    edges = list(pairs)
    main = {edges[index]: (pairs[edges[index]], index) for index in solution.ask(attrgetter("main_pairs"))}
    return kept + network.correct(_place, solution, main, list(fields))


def align_images(
    pairing: Pairing, landmarks: Mapping[str, TiePoints] | None = None, *, by_cameras: bool = False
) -> list[MatchedPair]:
    """Give every scene of the block but the reference its correction, or else its failure.

    `landmarks` are point pairs by scene. Raw scenes that are placed `by_cameras` are judged on their ground.
    """
    block = pairing.block
    if uses_the_default_model(block.settings) and len(block.others) != 1:
        return adjust_network(pairing, block.others)
    pairs = [pairing.pair(pairing.reference, own, landmarks=(landmarks or {}).get(own.name)) for own in block.others]
    return correct_pairs_independently(block, pairs, by_cameras=by_cameras)


def place_by_georeferencing(block: Block, grid: Grid) -> list[Window]:
    """Place every scene on the grid as it is. Returns the footprints of all but the reference."""
    assert block.reference
    for scene in block.sound:
        own = scene.scene.image.grid
        lacks_crs = not (own.crs and grid.crs)
        scene.by_world_file = lacks_crs and own.shares_a_map_with(grid) and own.transform != grid.transform
        basis = Basis([block.reference, scene], values=["by its world file"] if scene.by_world_file else [])
        scene.placement = Placement(grid, partial(PlacedScene.by_georeferencing, grid=grid), basis)
    return [Placed.on(scene.scene.all_bands, grid).footprint for scene in block.others]
