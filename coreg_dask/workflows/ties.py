"""The nodes of the ties that the physical model is fitted to: those of each link, and those of the control."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coreg_dask.adjustment.physical.control import control_ties, orthoimage_ties
from coreg_dask.adjustment.physical.joint import base_between
from coreg_dask.adjustment.physical.open_ground import open_blocks
from coreg_dask.adjustment.physical.sharing import Prospect, share_out
from coreg_dask.adjustment.physical.tie_files import TieIndex, write_ties
from coreg_dask.coregistration import sparing
from coreg_dask.coregistration.observations import Observations
from coreg_dask.coregistration.rays import GivenHeights, ties_of, weights_of
from coreg_dask.coregistration.unit_check import check_height_unit
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.plans import Work
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.sight import Sight
from coreg_dask.georegistration.camera import Camera
from coreg_dask.imaging.raster import Raster
from coreg_dask.settings import CloudMode
from coreg_dask.site.buildings import Buildings
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.workflows.fitting import DateOnGrid
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.linking import Pair, Tried
from coreg_dask.workflows.pairing import Link, Pairing

# Links for each block of the terrain. In a dense city, two align the streets as well as three do, and one a quarter
# worse. Without footprints, a link may take low roofs for ground, so more must vote.
_WITH_FOOTPRINTS, _WITHOUT_FOOTPRINTS = 2, 3
_ON_OPEN_GROUND = 1
_MOST_RAISED = 0.02  # of a block, which is one cell of its overview; more is a wood, or a district that the map lacks


def sight_of(placed: PlacedScene) -> Sight:
    return placed.matched[0].sight()


def heights_under(placed: PlacedScene) -> GivenHeights:
    return GivenHeights.under(placed.matched[0].drape)


async def _file_ties(
    workspace: Workspace, folder: str, observed: Observations, sights: tuple[Sight, Sight], given: GivenHeights
) -> TieIndex:
    cells, kept, spared = observed.cells, observed.cells.points.kept, observed.sparing
    assert cells.is_raised is not None
    points = cells.points[kept].moved(observed.region.origin)
    ties = ties_of(points, weights_of(cells)[:, kept], cells.is_raised.ravel()[kept], sights, given)
    if given.terrain.is_unit_assumed:
        check_height_unit(ties, sights)
    prospect = Prospect(base_between(*sights, given), spared.seen, spared.is_matched, spared.raised) if spared else None
    return replace(write_ties(folder, ties, given.grid.shape), prospect=prospect)


async def _file_control(
    workspace: Workspace,
    folder: str,
    placed: PlacedScene,
    camera: Camera,
    site: Site,
    orthoimage: Raster | None,
    clouds: CloudMode,
) -> TieIndex:
    (matched,) = placed.matched
    if orthoimage:
        ties = await orthoimage_ties(workspace, matched, orthoimage, clouds)
    else:
        ties = await control_ties(matched, camera, site.map)
    return write_ties(folder, ties, matched.image.grid.shape)


def _filed(
    job: Job, name: str, date: Date, basis: Basis, function: Callable[..., Work[TieIndex]], *arguments: Any
) -> Node:
    key = job.key(f"{name}/{date.name}", TieIndex.REVISION, basis)
    return Node("ties", function, (job.folder.results.folder_of(key.fingerprint), *arguments), date.name, key, TieIndex)


def _with_ties(pairing: Pairing, link: Link, observed: Node, name: str) -> Tried:
    sights = tuple(Derived(sight_of, (end.unread,)) for end in (link.first, link.second))
    arguments = observed, sights, Derived(heights_under, (link.first.unread,))
    label, basis = pairing.label(link, name), Basis(results=[observed])
    return Tried(link, observed, _filed(pairing.job, label, link.second.date, basis, _file_ties, *arguments))


def plan_link(pairing: Pairing, link: Link) -> Tried:
    return _with_ties(pairing, link, pairing.observations_of_heights(link), "ties")


def plan_control(job: Job, reference: DateOnGrid, camera: Node) -> Node:
    date = reference.date
    arguments = reference.placed, camera, date.site, job.orthoimage, job.settings.clouds
    return _filed(job, "control", date, reference.basis, _file_control, *arguments)


async def _open_blocks(workspace: Workspace, site: Site, given: GivenHeights) -> Array:
    assert site.map
    return await open_blocks(Buildings(site.map.footprints, given.grid), sparing.BLOCK)


def _depths(pairing: Pairing, prospects: Iterable[Prospect]) -> Array | int:
    """How many links each block of the terrain needs."""
    graph, site = pairing.job.graph, pairing.reference.date.site
    assert site
    if not ((mapped := graph.value(site).map) and mapped.footprints):
        return _WITHOUT_FOOTPRINTS
    is_open = graph.value(
        Node("open ground", _open_blocks, (site, Derived(heights_under, (pairing.reference.unread,))))
    )
    for prospect in prospects:
        if prospect.raised is not None:
            is_open = is_open & (prospect.raised <= _MOST_RAISED)
    return np.where(is_open, _ON_OPEN_GROUND, _WITH_FOOTPRINTS)


def with_the_terrain(pairing: Pairing, links: Mapping[Pair, Tried]) -> dict[Pair, Tried]:
    """The links that hold, once the large ones have matched their shares of the blocks that they had spared."""
    graph = pairing.job.graph
    prospects = {pair: found for pair, tried in links.items() if (found := graph.value(tried.outcome).prospect)}
    if not prospects:
        return dict(links)
    shares = share_out([*prospects], [*prospects.values()], _depths(pairing, prospects.values()))
    further = {}
    for pair, blocks in zip(prospects, shares, strict=True):
        if blocks.any():
            link = links[pair].link
            observed = pairing.further_observations(link, links[pair].observed, blocks)
            further[pair] = _with_ties(pairing, link, observed, "ties of terrain")
    graph.compute([tried.outcome for tried in further.values()])
    for tried in further.values():
        if failure := graph.failure(tried.outcome):
            raise failure  # its pyramid has read every pixel before, so the fault is the store's, and not a date's
    return {**links, **further}
