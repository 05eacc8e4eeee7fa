"""The nodes that come before any link: sites and cameras. None of them delivers anything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coreg_dask.execution.decoding import decoded, needs_decoding
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.control import Georegistration
from coreg_dask.georegistration.control_files import Control
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.products.report.drawings import Drawings, draw_all
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import CONTROL, HEIGHTS, Settings
from coreg_dask.site.footprints import camera_of
from coreg_dask.site.site import Site, anchors_for, make_site
from coreg_dask.workflows.job import Basis, Date, Job

CAMERA, ADJUSTMENT = "georegistration", "coregistration"  # their names in the report
OWN_ADJUSTMENT = "correction"  # of the reference, under the physical model
PREVIEWS = "previews"
ROOFS, TRUE_ORTHO = "roofs", "true ortho"  # the first is the reference's, and the second every date's


def plan_sites(job: Job, dates: Sequence[Date]) -> None:
    """Give each date its `site`. The first date is an anchor, and those of the same place share its site."""
    sites: dict[int, Node] = {}
    for date, index in zip(dates, anchors_for([date.scene for date in dates], job.settings), strict=True):
        if index not in sites:
            # It names its own files, so it is of no use in a folder that has been moved.
            basis = Basis([date], HEIGHTS, values=[job.order.out])
            key = job.key(f"site of {date.name}", Site.REVISION, basis)
            home = job.folder.results.folder_of(key.fingerprint)
            # A date that is added must meet the heights that the others were delivered on.
            minds_walls = not job.rests_on_format_1(f"heights of {date.name}", Basis([date], HEIGHTS))
            sites[index] = Node("site", make_site, (home, date.scene, job.settings, minds_walls), key=key, kind=Site)
        date.site = sites[index]


async def _correct(
    workspace: Workspace, scene: Scene, site: Site | None, control: Control, settings: Settings
) -> Camera:
    terrain = site.terrain_under(scene) if site else Terrain.level(camera_of(scene).middle_height)
    task = Georegistration(scene, terrain, settings)
    if isinstance(control, ControlPoints):
        return task.to_points(control, has_terrain=site is not None)
    if control is not None:
        return await task.to_image(workspace, control)
    assert site and site.map
    return await task.to_map(site.map)


async def _draw_camera(workspace: Workspace, camera: Camera) -> Drawings:
    return draw_all(camera)


def plan_cameras(job: Job, dates: Sequence[Date], control: Control) -> list[Node]:
    shared: Control | Node = control
    if not isinstance(control, ControlPoints | None) and needs_decoding(control):
        shared = Node("decode", decoded, (control,), leaves_scratch=True)
    job.orthoimage = None if isinstance(shared, ControlPoints) else shared
    for date in dates:
        scene = date.scene if isinstance(control, ControlPoints) else date.readable  # points need no pixels
        camera = job.result(
            CAMERA, date, Camera, Basis([date], CONTROL), _correct, scene, date.site, shared, job.settings
        )
        date.reported[CAMERA] = camera
        date.drawings[CAMERA] = job.result(
            f"drawings of {CAMERA}", date, Drawings, Basis(results=[camera]), _draw_camera, camera
        )
    return [date.reported[CAMERA] for date in dates]


@dataclass(frozen=True)
class DateOnGrid:
    """How a date is put on the job's grid: what a task derives its PlacedScene by, and what that depends on."""

    date: Date
    placed: Derived
    basis: Basis
    unread: Derived | None = None  # likewise, for a task that reads no pixels and so waits for no decoding


def adjustments_of(date: Date) -> Mapping[str, Node]:
    """By the name of their band, which is empty if all bands share one."""
    if OWN_ADJUSTMENT in date.reported:
        return {"": date.reported[OWN_ADJUSTMENT]}
    names = (name for name in date.reported if name.startswith(ADJUSTMENT))
    return {name.removeprefix(ADJUSTMENT).removeprefix(" of "): date.reported[name] for name in names}


def warnings_of(job: Job, date: Date) -> list[str]:
    bands, warnings = {node: band for band, node in adjustments_of(date).items()}, list(date.warnings)
    for node in (*date.reported.values(), date.site):
        if node and (receipt := job.graph.outcome(node)):
            prefix = f"{bands[node]}: " if bands.get(node) else ""
            warnings += [prefix + warning.removeprefix(prefix) for warning in receipt.warnings]
    return list(dict.fromkeys(warnings))
