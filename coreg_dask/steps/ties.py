"""The ties of the block adjustment: those of each pair of raw scenes, and those of scenes to their control."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coreg_dask.adjustment.bundle.control import map_ties, orthoimage_ties, point_ties
from coreg_dask.adjustment.bundle.sharing import BlockCoverage, open_blocks, share_out
from coreg_dask.adjustment.bundle.solver import base_between
from coreg_dask.adjustment.bundle.ties import TieIndex, write_ties
from coreg_dask.adjustment.network import Edge
from coreg_dask.block.buildings import Buildings
from coreg_dask.block.overlaps import Overlaps
from coreg_dask.errors import CoregError
from coreg_dask.geometry import Array, Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.job.block import BlockScene
from coreg_dask.job.results import Basis, Stored
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.scheduling import each, required, submit
from coreg_dask.parallel.temporaries import Temporary
from coreg_dask.parallel.workspace import scratch
from coreg_dask.settings import CloudMode, Settings
from coreg_dask.steps.cameras import ReadyControl, camera_by_points
from coreg_dask.steps.network import Matched
from coreg_dask.steps.pairs import ScenePair, match_stereo_pair
from coreg_dask.tiepoints import subsampling
from coreg_dask.tiepoints.methods.stereo import match_further
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.rays import InputDem, check_height_unit, ties_of, weights_of

# Pairs for each block of the DTM. In a dense city, two align the streets as well as three do, and one a quarter
# worse. Without footprints, a pair may take low roofs for ground, so more must vote.
_WITH_FOOTPRINTS = 2
_WITHOUT_FOOTPRINTS = 3
_ON_OPEN_GROUND = 1
_MOST_OFF_TERRAIN = 0.02  # of a block: one cell of its overview. More is a wood, or a district that the map lacks.
_TIED_BY_OTHERS = (
    0.8  # of a scene. If scenes with ties to a map or an orthoimage cover so much, its own would add little.
)


def input_dem(scene: BlockScene) -> InputDem:
    return InputDem.under(scene.geometry().drape)


@stored("ties", lambda pair, observed: Basis(results=[observed]))
def _file_ties(pair: ScenePair, stored_observations: Stored[Observations]) -> TieIndex:
    observed = stored_observations.load()
    cells = observed.cells
    kept = cells.points.kept
    assert cells.is_off_terrain is not None
    first = pair.first.geometry()
    second = pair.second.geometry()
    view_geometries = first.view_geometry(), second.view_geometry()
    dem = InputDem.under(first.drape)
    points = cells.points[kept].moved(observed.region.origin)
    is_off_terrain = cells.is_off_terrain.ravel()[kept]
    ties = ties_of(
        points, weights_of(cells)[:, kept], is_off_terrain, view_geometries, dem, InputDem.under(second.drape)
    )
    if dem.terrain.is_unit_assumed:
        check_height_unit(ties, view_geometries)
    index = write_ties(result_folder(), ties)
    if (subsampled := observed.subsampling) is None:
        return index
    origin = observed.region.coarser(subsampling.STEREO_TILE).corner
    base = base_between(*view_geometries, dem)
    return replace(
        index, coverage=BlockCoverage(base, subsampled.seen, subsampled.is_matched, subsampled.raised, origin)
    )


def match_for_ties(pair: ScenePair) -> Matched[TieIndex]:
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


def _pairs_needed(reference: BlockScene, coverages: Collection[BlockCoverage]) -> Array | int:
    """Return how many pairs each block of the DTM needs."""
    assert reference.site and reference.placement
    segments = reference.site.load().map
    if not (segments and segments.footprints):
        return _WITHOUT_FOOTPRINTS
    blocks = Window.bounding([coverage.window for coverage in coverages])
    buildings = Buildings(segments.footprints, reference.placement.grid)
    is_open = submit("open ground", None, partial(open_blocks, buildings, blocks, subsampling.STEREO_TILE))
    for coverage in coverages:
        if coverage.raised is not None:
            is_open = is_open & (coverage.spread_over(blocks, coverage.raised) <= _MOST_OFF_TERRAIN)
    return np.where(is_open, _ON_OPEN_GROUND, _WITH_FOOTPRINTS)


def cover_the_dtm(reference: BlockScene, pairs: Mapping[Edge, Matched[TieIndex]]) -> dict[Edge, Matched[TieIndex]]:
    """Return the pairs, once the large ones have matched their shares of the blocks that subsampling left out."""
    coverages = {edge: found for edge, matched in pairs.items() if (found := matched.result.load().coverage)}
    if not coverages:
        return dict(pairs)
    shares = share_out([*coverages], [*coverages.values()], _pairs_needed(reference, coverages.values()))
    tasks = {edge: (pairs[edge], blocks) for edge, blocks in zip(coverages, shares, strict=True) if blocks.any()}
    # The pyramids have read every pixel before, so a fault here is the store's and not a scene's.
    return {**pairs, **dict(zip(tasks, map(required, each(_match_share, tasks.values())), strict=True))}


def _basis_of_control(scene: BlockScene, *_: Any) -> Basis:
    return scene.basis


@stored("ties to the map", _basis_of_control, reads=lambda scene: [scene.pixels])
def _tie_to_map(scene: BlockScene) -> TieIndex:
    assert scene.camera and scene.site
    return write_ties(result_folder(), map_ties(scene.placed().matched[0], scene.camera.load(), scene.site.load().map))


@stored("ties to the orthoimage", _basis_of_control, reads=lambda scene, orthoimage, _: [scene.pixels, orthoimage])
def _tie_to_orthoimage(scene: BlockScene, orthoimage: Temporary[Raster], clouds: CloudMode) -> TieIndex:
    with scratch() as workspace:
        ties = orthoimage_ties(workspace, scene.placed().matched[0], orthoimage.value, clouds)
    return replace(write_ties(result_folder(), ties), is_view=True)


@stored("ties to points", _basis_of_control)
def _tie_to_points(scene: BlockScene, points: ControlPoints, settings: Settings) -> TieIndex:
    camera = camera_by_points(scene, points, settings)
    index = write_ties(result_folder(), point_ties(scene.geometry(), camera))
    return replace(index, is_surveyed=camera.heights is not None)


def _to_be_tied(scenes: Sequence[BlockScene], overlaps: Overlaps, held: Iterable[int]) -> list[int]:
    """Return the scenes with control that reach well beyond the held ones, and beyond those before them."""
    covering = list(held)
    chosen = []
    for number, scene in enumerate(scenes):
        if scene.camera and number not in covering and overlaps.covered(number, covering) < _TIED_BY_OTHERS:
            covering.append(number)
            chosen.append(number)
    return chosen


def tie_to_control(
    scenes: Sequence[BlockScene], overlaps: Overlaps, held: Collection[int], control: ReadyControl, settings: Settings
) -> list[tuple[int, Stored[TieIndex]]]:
    """Return ties to each kind of control, with the number of their scene. Any other rests on its camera."""
    calls = []
    for number in _to_be_tied(scenes, overlaps, held):
        if settings.map:
            calls.append((number, partial(_tie_to_map, scenes[number])))
        if control.orthoimage:
            calls.append((number, partial(_tie_to_orthoimage, scenes[number], control.orthoimage, settings.clouds)))
    for number, scene in enumerate(scenes):
        if control.points and scene.camera and number not in held and overlaps.covered(number, held) < _TIED_BY_OTHERS:
            calls.append((number, partial(_tie_to_points, scene, control.points, settings)))
    found = zip(calls, each(lambda call: call[1](), calls), strict=True)
    return [(number, ties) for (number, _), ties in found if not isinstance(ties, CoregError)]
