"""The tiled passes over a city's buildings: measure them once, and look for them on each further scene."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import shapely

from coreg_dask.block.buildings import USUAL_METRES, Buildings
from coreg_dask.geometry import Array, Linear, ViewGeometry, Window
from coreg_dask.parallel.passes import in_cache_order, map_tiles
from coreg_dask.surface.building_heights import REACH_PX, VISIBILITY_FACTOR, check_block, has_base, measure_block
from coreg_dask.surface.dense_files import BLOCK
from coreg_dask.surface.oriented_views import OrientedView, relief_shifts_at
from coreg_dask.surface.probes import Probes
from coreg_dask.surface.roofs import SHOWCASE, BlockEntry, BuildingVisibility, RoofBlock, Roofs, Source, block_path
from coreg_dask.surface.surface import Surface

_MOST_COMPARED = 4000  # dots in the report's figure
_MOSTLY = 0.5  # with half of its roof in sight, a building does not seem absent
# A roof so far above the map's height hides a further house, and one so high may be displaced out of a block's reach.
_UNDERSTATED_METRES = 9.0
_TOWER_METRES = 60.0
_NO_BASE = (
    "The scenes that were first delivered with --true-ortho look from one direction, so they cannot fix the heights "
    "of buildings: the map's were used. Once there is a scene from another direction, --redo measures them."
)


@dataclass(frozen=True, eq=False)
class _Summary:
    """What the index needs of a block."""

    extent: Window
    levels: tuple[float, float]
    has_towers: bool
    showing: Array
    sources: Array  # their counts
    bare: int
    compared: Array
    showcase: tuple[float, Window]  # with the volume that stands in it


def _showcase(roofs: RoofBlock, showing: Array, block: Window) -> tuple[float, Window]:
    """Return the largest volume of buildings that every scene shows in one square of the block, and that square."""
    squares = block.tiles(SHOWCASE)
    volumes = shapely.area(roofs.footprints.as_shapely()) * roofs.height * ~showing.any(axis=0)
    centres = roofs.footprints.boxes.mean(axis=0)
    totals = ((float(volumes[square.holds(centres)].sum()), square) for square in squares)
    return max(totals, key=lambda total: total[0])


def _measure(shared: tuple[Sequence[OrientedView], Buildings, Surface, str], block: Window) -> _Summary | None:
    oriented_views, buildings, ground, folder = shared
    if (found := measure_block(oriented_views, buildings, ground, block)) is None:
        return None
    roofs, showing = found
    roofs.write(block_path(folder, block))
    is_compared = (roofs.source == Source.MEASURED) & np.isfinite(roofs.map_height)
    expected = np.nan_to_num(roofs.map_height, nan=USUAL_METRES)
    return _Summary(
        extent=Window.around(roofs.footprints.edges.T),
        levels=(float(roofs.top.min()), float(roofs.top.max())),
        has_towers=bool((roofs.height > np.minimum(expected + _UNDERSTATED_METRES, _TOWER_METRES)).any()),
        showing=showing,
        sources=np.bincount(roofs.source, minlength=len(Source)),
        bare=int(roofs.is_bare.sum()),
        compared=np.stack([roofs.map_height, roofs.height])[:, is_compared].astype(np.float32),
        showcase=_showcase(roofs, showing, block),
    )


def _metrics(summaries: Sequence[_Summary], compared: Array, names: Sequence[str]) -> dict[str, Any]:
    sources = sum((summary.sources for summary in summaries), np.zeros(len(Source), int))
    return {
        "heights": {source.label: int(sources[source]) for source in Source},
        "in_no_image": sum(summary.bare for summary in summaries),
        "above_the_map_m": float(np.median(compared[1] - compared[0])) if compared.size else None,
        "measured_on": list(names),
    }


def measure_roofs(
    folder: str, oriented_views: Sequence[OrientedView], marks: Mapping[str, str], buildings: Buildings, ground: Surface
) -> Roofs:
    """Measure all buildings, and write their blocks into `folder`. `marks` has each view's fingerprint by its name."""
    whole = ground.grid.window
    blocks = in_cache_order(whole.tiles(BLOCK)) if buildings.files else []
    found = map_tiles("measure buildings", _measure, (oriented_views, buildings, ground, folder), blocks)
    filled = {block: summary for block, summary in zip(blocks, found, strict=True) if summary}
    summaries = list(filled.values())
    counts = [summary.showing.shape[1] for summary in summaries]
    firsts = accumulate(counts, initial=0)
    compared = np.hstack([np.empty((2, 0), np.float32), *(summary.compared for summary in summaries)])
    middle = 0.0, Window.square(whole.centre, SHOWCASE // 2)
    can_measure = has_base(relief_shifts_at(oriented_views, whole), ground.grid.pixel_metres() or 1.0).any()
    return Roofs(
        entries=[
            BlockEntry(block, summary.extent, summary.levels, summary.has_towers, first, count)
            for (block, summary), first, count in zip(filled.items(), firsts, counts, strict=False)
        ],
        oriented_views=list(marks.values()),
        showing=np.hstack([np.empty((len(oriented_views), 0), np.uint8), *(summary.showing for summary in summaries)]),
        compared=compared[:, :: compared.shape[1] // _MOST_COMPARED + 1],
        showcase=max([middle, *(summary.showcase for summary in summaries)], key=lambda found: found[0])[1],
        metrics=_metrics(summaries, compared, list(marks)),
        warnings=[_NO_BASE] if summaries and not can_measure else [],
    )


def _check(shared: tuple[Sequence[OrientedView], Surface, str], block: Window) -> Array:
    oriented_views, surface, folder = shared
    return check_block(oriented_views, surface, block, RoofBlock.read(block_path(folder, block)))


def look_for_roofs(folder: str, roofs: Roofs, oriented_views: Sequence[OrientedView], surface: Surface) -> Array:
    """Return the `BuildingVisibility` of each building in the first of the views."""
    blocks = [entry.block for entry in roofs.entries]
    found = map_tiles("look for buildings", _check, (oriented_views, surface, folder), blocks)
    return np.concatenate([np.empty(0, np.uint8), *found])


def _out_of_sight(shared: tuple[ViewGeometry, Surface, str], task: tuple[Window, Array]) -> Array:
    """Return which of a block's buildings that seem absent would be mostly occluded anyway."""
    view_geometry, surface, folder = shared
    block, seems_absent = task
    roofs = RoofBlock.read(block_path(folder, block))
    window = block.grown(REACH_PX).coarser(VISIBILITY_FACTOR)
    relief_shift = view_geometry.relief_displacement(block.centre) / VISIBILITY_FACTOR
    patch = surface.coarser(VISIBILITY_FACTOR).seen({window: relief_shift})
    doubted = seems_absent & ~roofs.is_bare
    is_hidden = np.zeros_like(seems_absent)
    if doubted.any():
        probes = Probes.of(roofs.footprints[doubted].mapped(Linear.from_level(VISIBILITY_FACTOR).inverse()), window)
        hidden = patch.is_hidden[*(probes.pixels - window.origin[:, None])]
        is_hidden[doubted] = probes.counts(hidden & ~probes.on_rim) > _MOSTLY * probes.counts(~probes.on_rim)
    return is_hidden


def with_occlusion(folder: str, roofs: Roofs, showing: Array, view_geometry: ViewGeometry, surface: Surface) -> Array:
    """Return `showing`, with the buildings that seemed absent but are occluded by a tower marked as hidden.

    A block knows only the neighbours near it, and those by the map's heights.
    """
    is_absent = showing == BuildingVisibility.ABSENT
    showing = showing.copy()
    with_towers = (entry.block for entry in roofs.entries if entry.has_towers)
    beside_towers = {near for block in with_towers for near in block.grown(BLOCK).coarser(BLOCK).tiles(1)}
    entries = [e for e in roofs.entries if e.block.coarser(BLOCK) in beside_towers and is_absent[e.own].any()]
    tasks = [(entry.block, is_absent[entry.own]) for entry in entries]
    found = map_tiles("look for buildings", _out_of_sight, (view_geometry, surface, folder), tasks)
    for entry, is_hidden in zip(entries, found, strict=True):
        showing[entry.own][is_hidden] = BuildingVisibility.HIDDEN
    return showing
