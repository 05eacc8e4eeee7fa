"""Put the scenes of `run` on one grid, each by its camera and over the heights of a site."""

from functools import partial
from typing import Any

from coreg_dask.block.footprints import rough_outline
from coreg_dask.block.grid import common_grid, too_coarse
from coreg_dask.block.placement import PlacedScene
from coreg_dask.block.site import Site, serves_all_of
from coreg_dask.control.control_files import has_control
from coreg_dask.errors import CoregError, DamagedError
from coreg_dask.geometry import Grid, Positions, Rpc
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.block import WHOLE, BlockScene, Placement
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis, Fingerprinted, Key, Stored
from coreg_dask.job.step import stored
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import GRID, HEIGHTS, Settings
from coreg_dask.steps.cameras import refine_camera, sites_around
from coreg_dask.steps.extents import whole_scenes

_OWN_SITE = "on its own site"


def _terrain(scene: Scene, site: Stored[Site], offset: float) -> Terrain:
    """Return the heights under a scene, lifted by the `offset` that brings them onto the control points."""
    return site.load().terrain_under(scene).lifted(offset if scene.rpc else 0.0)


def _terrain_offset(scene: BlockScene) -> float:
    return scene.camera.load().terrain_offset if scene.camera else 0.0


def _rpc(scene: BlockScene) -> Rpc | None:
    """Return a scene's refined RPC. One that did not match the control goes on with that which was delivered."""
    return scene.camera.load().rpc if scene.camera else scene.scene.rpc


def _basis_of_grid(reference: BlockScene, *_: Any) -> Basis:
    return Basis([reference], (*HEIGHTS, *GRID), [reference.camera] if reference.camera else [])


@stored("grid", _basis_of_grid, label="grid")
def _make_grid(reference: BlockScene, settings: Settings, gsd: float | None) -> Grid:
    assert reference.site
    terrain = _terrain(reference.scene, reference.site, _terrain_offset(reference))
    return common_grid(reference.scene, _rpc(reference), terrain, settings, gsd=gsd)


def choose_grid(job: Job, reference: BlockScene) -> Stored[Grid]:
    """Return the output grid: the reference's footprint, with pixels no coarser than those of most scenes.

    It is known by the reference alone, so that adding a scene changes nothing that is delivered.
    """
    is_coarse, usual = too_coarse([scene.scene for scene in (reference, *job.others)])
    gsd = usual if is_coarse[0] else None
    key = _make_grid.key(reference)
    if gsd and not job.ledger.was_delivered(key):
        key = job.ledger.share_of(key, Key("", "", fingerprint(gsd)))
    return _make_grid.stored_as(key, reference, job.settings, gsd)


def _draped(rpc: Rpc | None, site: Stored[Site] | None, offset: float, grid: Grid, scene: Scene) -> PlacedScene:
    return PlacedScene.by_camera(scene, rpc, _terrain(scene, site, offset) if site else Terrain.level(0), grid)


def _outline(scene: BlockScene, site: Stored[Site] | None, grid: Grid) -> Positions:
    heights = site.load().heights if site and scene.scene.rpc else None
    return rough_outline(scene.scene, _rpc(scene), (heights.low + heights.high) / 2 if heights else 0.0, grid)


def _own_sites(job: Job, grid: Grid, whole: set[BlockScene]) -> dict[BlockScene, Stored[Site]]:
    """Read the site of each raw scene that is delivered beyond the reference's. One that has no heights there fails."""
    reference = job.reference
    assert reference
    scenes = [scene for scene in job.others if scene.scene.rpc and (scene in whole or job.settings.like)]
    bounds = {scene: None if scene in whole else grid for scene in scenes}
    if reference.scene.rpc:
        scenes = [own for own in scenes if not serves_all_of(reference.scene, own.scene, bounds[own], job.settings)]
    sites = {}
    for scene, site in zip(scenes, sites_around(job, scenes), strict=True):
        if isinstance(site, CoregError):
            scene.failure = site
        else:
            sites[scene] = site
    return sites


def place_scenes(job: Job, stored_grid: Stored[Grid]) -> None:
    """Give every sound scene its plain orthoimage."""
    reference = job.reference
    assert reference
    grid = stored_grid.load()
    outlines = {scene: _outline(scene, scene.site or reference.site, grid) for scene in job.sound}
    whole = whole_scenes(job, outlines, counts_lone_scenes=True)
    own_sites = _own_sites(job, grid, whole)
    for scene in job.sound:
        # Under a raw reference all scenes lie on its DEM as far as that reaches, and are lifted as it is.
        owner = reference if reference.scene.rpc else scene
        site = own_sites.get(scene, owner.site)
        place = partial(_draped, _rpc(scene), site, _terrain_offset(owner), grid)
        results: list[Fingerprinted] = (
            [stored_grid, refine_camera.key(scene)] if has_control(job.settings) else [stored_grid]
        )
        values = [value for value, holds in ((WHOLE, scene in whole), (_OWN_SITE, scene in own_sites)) if holds]
        basis = Basis([scene], results=results, values=values)
        site_owner = (scene if scene in own_sites else owner).name
        scene.placement = Placement(grid, place, basis, _outline(scene, site, grid), scene in whole, site, site_owner)
        if isinstance(scene.control_failure, DamagedError) or site is None:
            scene.failure = scene.control_failure
