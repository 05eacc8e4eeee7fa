"""The nodes that fit: sites, cameras, observations and adjustments. None of them delivers anything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from coreg_dask.adjustment.adjustment import Adjustment, adjust
from coreg_dask.coregistration.observations import Observations
from coreg_dask.coregistration.observing import observe
from coreg_dask.coregistration.reference import Reference, prepare_reference
from coreg_dask.errors import RegistrationError
from coreg_dask.execution.decoding import decoded, needs_decoding
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.georegistration.camera import Camera
from coreg_dask.georegistration.control import Control, Georegistration
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io.tables.control_points import ControlPoints
from coreg_dask.products.report.drawings import Drawings, draw_all
from coreg_dask.products.report.previews import Aligned, Previews, make_previews
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import CONTROL, HEIGHTS, MATCHING, Settings
from coreg_dask.site.footprints import camera_of
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site, anchors_for, make_site
from coreg_dask.workflows.job import Basis, Date, Job

CAMERA, ADJUSTMENT = "georegistration", "coregistration"  # their names in the report
PREVIEWS = "previews"


def plan_sites(job: Job, dates: Sequence[Date]) -> None:
    """Give each date its `site`. The first date is an anchor, and those of the same place share its site."""
    sites: dict[int, Node] = {}
    for date, index in zip(dates, anchors_for([date.scene for date in dates], job.settings), strict=True):
        if index not in sites:
            # It names its own files, so it is of no use in a folder that has been moved.
            basis = Basis([date], HEIGHTS, values=[job.order.out])
            key = job.key(f"site of {date.name}", Site.REVISION, basis)
            home = job.folder.results.folder_of(key.fingerprint)
            sites[index] = Node("site", make_site, (home, date.scene, job.settings), key=key, kind=Site)
        date.site = sites[index]


async def _correct(
    workspace: Workspace, scene: Scene, site: Site | None, control: Control, settings: Settings
) -> Camera:
    terrain = site.terrain_under(scene) if site else Terrain.level(camera_of(scene).middle_height)
    task = Georegistration(scene, terrain, settings)
    if isinstance(control, ControlPoints):
        return task.to_points(control)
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


@dataclass(frozen=True)
class Link:
    """A date, or one `band` of it, against the reference. `index` is that of its matched image."""

    sensed: DateOnGrid
    index: int = 0
    band: str = ""
    landmarks: TiePoints | None = None

    def named(self, what: str) -> str:
        return f"{what} of {self.band}" if self.band else what


async def _prepare(
    workspace: Workspace, placed: PlacedScene, footprints: list[Window] | None, settings: Settings
) -> Reference:
    (matched,) = placed.matched
    return await prepare_reference(workspace, matched.image, footprints or [matched.footprint], settings)


async def _observe(
    workspace: Workspace,
    reference: Reference,
    placed: PlacedScene,
    index: int,
    settings: Settings,
    landmarks: TiePoints | None,
) -> Observations:
    return await observe(workspace, reference, placed.matched[index], settings, landmarks)


async def _adjust(workspace: Workspace, observed: Observations, settings: Settings) -> Adjustment:
    return await adjust(observed, settings.model)


async def _preview(
    workspace: Workspace,
    reference: PlacedScene,
    sensed: PlacedScene,
    index: int,
    observed: Observations,
    adjustment: Adjustment,
) -> Previews:
    return make_previews(reference.matched[0].image, sensed.matched[index].image, observed, adjustment)


async def _draw_link(workspace: Workspace, adjustment: Adjustment, previews: Previews) -> Drawings:
    return draw_all(Aligned(adjustment, previews))


def _plan_link(job: Job, reference: DateOnGrid, pyramid: Node, link: Link) -> None:
    date, placed, settings, name = link.sensed.date, link.sensed.placed, job.settings, link.named(ADJUSTMENT)
    # The papers' methods keep other points for a local model, and are witnessed where their model leads.
    options = MATCHING if settings.method == "auto" else (*MATCHING, "model")
    basis = reference.basis + link.sensed.basis + Basis(options=options)
    arguments = pyramid, placed, link.index, settings, link.landmarks
    observed = job.result(link.named("observations"), date, Observations, basis, _observe, *arguments)
    adjustment = job.result(name, date, Adjustment, Basis([date], ["model"], [observed]), _adjust, observed, settings)
    shown = reference.placed, placed, link.index, observed, adjustment
    previews = job.result(link.named(PREVIEWS), date, Previews, Basis(results=[adjustment]), _preview, *shown)
    date.reported[name] = adjustment
    date.drawings[name] = job.result(
        f"drawings of {name}", date, Drawings, Basis(results=[previews]), _draw_link, adjustment, previews
    )


def plan_links(job: Job, reference: DateOnGrid, links: Sequence[Link], footprints: list[Window] | None = None) -> Node:
    """Returns the node of the reference's pyramid. That covers the `footprints`, or else the reference's own."""
    if isinstance(reference.date.readable, Node):
        job.graph.lasting.add(reference.date.readable)
    pyramid = Node("pyramid", _prepare, (reference.placed, footprints, job.settings), leaves_scratch=True)
    for link in links:
        _plan_link(job, reference, pyramid, link)
    return pyramid


def adjustments_of(date: Date) -> Mapping[str, Node]:
    """By the name of their band, which is empty if all bands share one."""
    names = (name for name in date.reported if name.startswith(ADJUSTMENT))
    return {name.removeprefix(ADJUSTMENT).removeprefix(" of "): date.reported[name] for name in names}


def adjust_dates(job: Job) -> None:
    job.graph.compute([node for date in job.sound for node in adjustments_of(date).values()])
    for date in job.sound:
        for band, node in adjustments_of(date).items():
            if failure := job.graph.failure(node):
                is_bands_own = band and isinstance(failure, RegistrationError)
                date.failure = RegistrationError(f"in {band}, {failure}") if is_bands_own else failure
                break
