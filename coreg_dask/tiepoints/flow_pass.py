"""The dense flow of a pair, tile by tile, and the survey of it for relief displacement and for ground motion."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.geometry import Array, Field, Linear, Transform, Window
from coreg_dask.imaging.smoothing import blurred, smooth_through
from coreg_dask.matching.epipolar import Objects, displaced_objects, upward
from coreg_dask.matching.flow import MARGIN_PX, NODE_PX, Flow, dense_flow
from coreg_dask.matching.motion_edges import Steps, sharp_steps
from coreg_dask.parallel.passes import map_tiles
from coreg_dask.tiepoints.cells import CellPass, plan_pass
from coreg_dask.tiepoints.levels import OVERVIEW_FACTOR, Level
from coreg_dask.tiepoints.pair import Pair

TILE_NODES = 128  # fixed, since a node's shift depends on those around it
_HALO_NODES = 8
_FEW_TILES = 12  # so many are all surveyed. Of more, those in which a coarser flow is roughest.
_SURVEYED_SHARE = 0.04
_ROUGH_PX = 0.5  # from the mean around; a step of three times as much leaves that
_ROUGH_NODES = 3.0
_LEAST_ROUGH = 3  # nodes of a tile
_GUIDE_PX = 100.0  # the blur of the guide, which must not stretch the rim of a landslide
_GUIDE_STEP = 32
_COARSEST_RELIEF_METRES = 4.0  # in larger pixels no house leans, and what lies along one line is dunes or clouds
_USUAL_BASE = 0.35  # images cannot tell a tall house from a wide base, so only view angles give metres
_LEAST_AGREEMENT = 0.9  # the cosine between the directions by the view angles and by the images


@dataclass(frozen=True)
class FlowPass:
    """Two images on the level `factor`, of which the second is moved by a smooth `guide`."""

    images: CellPass
    guide: Field | None

    @classmethod
    def of(cls, pair: Pair, factor: int, guide: Field | None = None) -> FlowPass:
        return cls(plan_pass(pair, Level(factor, NODE_PX, 0), guide or Linear.shift(0, 0))[0], guide)

    @property
    def level(self) -> Level:
        return self.images.level

    @property
    def nodes(self) -> Window:
        return self.images.reference.grid.window.coarser(NODE_PX)

    def with_halo(self, tile: Window) -> Window:
        return tile.grown(_HALO_NODES) & self.nodes

    def flow(self, tile: Window) -> Flow | None:
        """Return the flow over a tile and its halo, in the level's pixels; None where either image is empty."""
        nodes = self.with_halo(tile)
        if (pixels := self.images.read(nodes.finer(NODE_PX).grown(MARGIN_PX))) is None:
            return None
        flow = dense_flow(*pixels, self.images.powers)
        if self.guide is None:
            return flow
        centres = Linear.from_level(self.level.side)(nodes.positions())
        offsets = (self.guide(centres + flow.offsets * self.level.factor) - centres) / self.level.factor
        return replace(flow, offsets=offsets.astype(np.float32))


def smooth_guide(pair: Pair, transform: Transform) -> Field:
    field = Field.of(transform, pair.shape, _GUIDE_STEP * pair.finest)
    return replace(field, offsets=np.stack([blurred(axis, _GUIDE_PX / _GUIDE_STEP) for axis in field.offsets]))


def _rough_nodes(work: FlowPass, tile: Window) -> Array:
    """Return the (2, n) nodes whose flow departs from the mean around them."""
    if (flow := replace(work, guide=None).flow(tile)) is None:
        return np.empty((2, 0), int)
    is_clear = flow.is_clear
    departures = np.hypot(*(axis - smooth_through(axis, is_clear, _ROUGH_NODES) for axis in flow.offsets))
    is_rough = is_clear & (departures > np.maximum(_ROUGH_PX / OVERVIEW_FACTOR, 3 * flow.errors))
    return (np.argwhere(is_rough[tile.slices_in(work.with_halo(tile))]) + tile.corner).T


def _tiles_to_survey(pair: Pair, work: FlowPass) -> list[Window]:
    tiles = work.nodes.tiles(TILE_NODES)
    if len(tiles) <= _FEW_TILES:
        return tiles
    coarse = FlowPass.of(pair, OVERVIEW_FACTOR * pair.finest, work.guide)
    rough = np.hstack(map_tiles("look for motion", _rough_nodes, coarse, coarse.nodes.tiles(TILE_NODES)))
    counts = [int(tile.holds(rough * OVERVIEW_FACTOR).sum()) for tile in tiles]
    roughest = np.argsort(np.negative(counts), kind="stable")[: max(_FEW_TILES, int(_SURVEYED_SHARE * len(tiles)))]
    return [tiles[number] for number in sorted(roughest) if counts[number] >= _LEAST_ROUGH]


def _survey_tile(work: FlowPass, tile: Window) -> tuple[Flow | None, Objects | None]:
    flow = work.flow(tile)
    return flow, displaced_objects(flow, is_aligned=work.guide is None) if flow else None


def _steps_in_tile(shared: tuple[FlowPass, Array | None], task: tuple[Window, Flow | None]) -> Steps:
    work, up = shared
    tile, flow = task
    if (flow := flow or work.flow(tile)) is None:
        return Steps.join([])
    found = sharp_steps(flow, up)
    nodes = (found.nodes.T + work.with_halo(tile).corner).T
    return replace(found, nodes=nodes)[tile.holds(nodes)]


@dataclass(frozen=True, eq=False)
class Survey:
    """The flow in some tiles of a pair. `parallax` is in pixels for each metre of height, if any relief is seen."""

    work: FlowPass
    flows: dict[Window, Flow | None]
    parallax: Array | None

    @classmethod
    def of(cls, pair: Pair, stated: Array | None, guide: Field | None = None) -> Survey:
        """Survey a pair, whose view angles may have `stated` its parallax. Without a `guide`, it is aligned already."""
        work = FlowPass.of(pair, pair.finest, guide)
        tiles = _tiles_to_survey(pair, work)
        found = map_tiles("look for motion", _survey_tile, work, tiles)
        flows = {tile: flow for tile, (flow, _) in zip(tiles, found, strict=True)}
        metres = pair.grid.pixel_metres() or 1.0
        objects = [own for _, own in found if own and metres * pair.finest <= _COARSEST_RELIEF_METRES]
        if (up := upward(list(filter(None, flows.values())), objects, stated)) is None:
            return cls(work, flows, None)
        is_as_stated = stated is not None and stated @ up > _LEAST_AGREEMENT * np.hypot(*stated)
        return cls(work, flows, up * (stated @ up if is_as_stated else _USUAL_BASE / metres))

    @property
    def up(self) -> Array | None:
        return None if self.parallax is None else self.parallax / np.hypot(*self.parallax)

    def steps(self) -> Steps:
        """Return the steps along all sharp edges, which are followed into the tiles that were not surveyed."""
        left = set(self.work.nodes.tiles(TILE_NODES)) - self.flows.keys()
        tasks: list[tuple[Window, Flow | None]] = [(tile, flow) for tile, flow in self.flows.items() if flow]
        parts: list[Steps] = []
        while tasks:
            parts += (found := map_tiles("look for motion", _steps_in_tile, (self.work, self.up), tasks))
            nodes = Steps.join(found).nodes
            reached = sorted((tile for tile in left if tile.grown(1).holds(nodes).any()), key=lambda own: own.corner)
            left -= set(reached)
            tasks = [(tile, None) for tile in reached]
        return Steps.join(parts)
