"""The nodes of a link between two images: its observations, a model of it alone, and its pictures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment, adjust
from coreg_dask.coregistration.methods.stereo import match_further, match_the_rest
from coreg_dask.coregistration.observations import Observations
from coreg_dask.coregistration.observing import observe
from coreg_dask.coregistration.rays import GivenHeights
from coreg_dask.coregistration.reference import Reference, prepare_reference
from coreg_dask.coregistration.stereo_pass import Stereo
from coreg_dask.errors import RegistrationError
from coreg_dask.execution.nodes import IfFound, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.geometry.window import Window
from coreg_dask.products.report.drawings import Drawings, draw_all
from coreg_dask.products.report.previews import Aligned, Previews, make_previews
from coreg_dask.settings import FOOTPRINTS, MATCHING, Settings
from coreg_dask.site.buildings import Buildings
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.workflows.fitting import ADJUSTMENT, PREVIEWS, DateOnGrid, adjustments_of
from coreg_dask.workflows.job import Basis, Job

_KEPT_PYRAMIDS = 5  # besides the reference's; together they are smaller than one scene


@dataclass(frozen=True)
class Link:
    """A date, or one `band` of it, against the `first`. `index` is that of its matched image."""

    first: DateOnGrid
    second: DateOnGrid
    index: int = 0
    band: str = ""
    landmarks: TiePoints | None = None

    def named(self, what: str) -> str:
        return f"{what} of {self.band}" if self.band else what


async def _prepare(
    workspace: Workspace,
    placed: PlacedScene,
    footprints: list[Window] | None,
    settings: Settings,
    site: Site | None,
    is_sensed_too: bool,
) -> Reference:
    (matched,) = placed.matched
    buildings = Buildings(site.map.footprints, matched.image.grid) if site and site.map else None
    wanted = footprints or [matched.footprint]
    return await prepare_reference(workspace, matched.image, wanted, settings, buildings, is_sensed_too=is_sensed_too)


async def _observe(
    workspace: Workspace,
    reference: Reference,
    placed: PlacedScene,
    index: int,
    settings: Settings,
    landmarks: TiePoints | None,
) -> Observations:
    return await observe(workspace, reference, placed.matched[index], settings, landmarks)


def _stereo(first: PlacedScene, second: PlacedScene, site: Site) -> Stereo:
    (one,), (two,) = first.matched, second.matched
    buildings = Buildings(site.map.footprints, one.image.grid) if site.map else None
    return Stereo(one.sight(), two.sight(), GivenHeights.under(one.drape), buildings)


async def _observe_heights(
    workspace: Workspace,
    prepared: tuple[Reference, Reference | None],
    first: PlacedScene,
    second: PlacedScene,
    site: Site,
    settings: Settings,
) -> Observations:
    reference, sensed = prepared
    stereo, pyramid = _stereo(first, second, site), sensed.pyramid if sensed else None
    return await observe(workspace, reference, second.matched[0], settings, stereo=stereo, pyramid=pyramid)


async def _observe_further(
    workspace: Workspace, observed: Observations, first: PlacedScene, second: PlacedScene, site: Site, blocks: Array
) -> Observations:
    images = first.matched[0].image, second.matched[0].image
    return await match_further(observed, images, _stereo(first, second, site), blocks)


async def _observe_ground(
    workspace: Workspace, reference: Reference, first: PlacedScene, second: PlacedScene, site: Site, settings: Settings
) -> Observations:
    observed = await _observe_heights(workspace, (reference, None), first, second, site, settings)
    images = first.matched[0].image, second.matched[0].image
    return await match_the_rest(observed, images, _stereo(first, second, site))


async def _adjust(
    workspace: Workspace, observed: Observations, settings: Settings, ground: Observations | None = None
) -> Adjustment:
    return await adjust(observed, settings.model, ground)


async def _preview(
    workspace: Workspace,
    images: tuple[PlacedScene, PlacedScene],
    index: int,
    observed: Observations,
    adjustments: tuple[Adjustment | None, Adjustment],
) -> Previews:
    first, second = images[0].matched[0].image, images[1].matched[index].image
    return make_previews(first, second, observed, adjustments[1], adjustments[0].field if adjustments[0] else None)


async def _draw(workspace: Workspace, adjustment: Adjustment, previews: Previews) -> Drawings:
    return draw_all(Aligned(adjustment, previews))


@dataclass
class Pairing:
    """The reference's pyramid covers the `footprints`, or else its own. The buildings of `roofs` are masked."""

    job: Job
    reference: DateOnGrid
    footprints: list[Window] | None = None
    roofs: Node | None = None
    _pyramids: dict[str, Node] = field(default_factory=dict)
    _kept: set[str] = field(default_factory=set)

    def pyramid(self, first: DateOnGrid) -> Node:
        date, is_shared = first.date, first is self.reference
        if is_shared and isinstance(date.readable, Node):
            self.job.graph.lasting.add(date.readable)
        footprints, is_sensed_too = self.footprints if is_shared else None, date.name in self._kept
        arguments = first.placed, footprints, self.job.settings, self.roofs, is_sensed_too
        node = Node("pyramid", _prepare, arguments, None if is_shared else date.name, leaves_scratch=True)
        return self._pyramids.setdefault(date.name, node)

    def keep_pyramids(self, dates: Sequence[DateOnGrid]) -> None:
        """The first few large ones get one for all their links. With more, the scratch would grow with the dates."""
        large = [d for d in dates if d.date.scene.image.grid.window.area > self.job.graph.workspace.large_pixels]
        for on_grid in large[:_KEPT_PYRAMIDS]:
            self._kept.add(on_grid.date.name)
            self.job.graph.lasting.add(self.pyramid(on_grid))

    def label(self, link: Link, what: str) -> str:
        """Of one of the link's results, before the name of its second date."""
        return link.named(what) if link.first is self.reference else f"{what} against {link.first.date.name}"

    def _result(self, link: Link, what: str, kind: type, basis: Basis, *task: Any) -> Node:
        """All links share the name of the step, so that their times add up."""
        return replace(
            self.job.result(self.label(link, what), link.second.date, kind, basis, *task), name=link.named(what)
        )

    def _basis(self, link: Link) -> Basis:
        # The papers' methods keep other points for a local model, and are witnessed where their model leads.
        options = MATCHING if self.job.settings.method == "auto" else (*MATCHING, "model")
        return link.first.basis + link.second.basis + Basis(options=(*options, *FOOTPRINTS) if self.roofs else options)

    def observations(self, link: Link) -> Node:
        arguments = self.pyramid(link.first), link.second.placed, link.index, self.job.settings, link.landmarks
        return self._result(link, "observations", Observations, self._basis(link), _observe, *arguments)

    def observations_of_heights(self, link: Link) -> Node:
        prepared = self.pyramid(link.first), self.pyramid(link.second) if link.second.date.name in self._kept else None
        arguments = prepared, link.first.placed, link.second.placed, self.reference.date.site, self.job.settings
        return self._result(
            link, "observations of heights", Observations, self._basis(link), _observe_heights, *arguments
        )

    def further_observations(self, link: Link, observed: Node, blocks: Array) -> Node:
        """Those of heights, with so many more `blocks`."""
        arguments = observed, link.first.placed, link.second.placed, self.reference.date.site, blocks
        basis = Basis(results=[observed], values=[blocks])
        return self._result(link, "observations of terrain", Observations, basis, _observe_further, *arguments)

    def adjustment(self, link: Link, observed: Node, what: str = ADJUSTMENT) -> Node:
        """Of this link alone."""
        basis = Basis([link.second.date], ["model"], [observed])
        return self._result(link, what, Adjustment, basis, _adjust, observed, self.job.settings)

    def report(self, link: Link, observed: Node, adjustment: Node) -> None:
        """Make `adjustment` that of the link's second date, with pictures of it against the first."""
        date, name, job = link.second.date, link.named(ADJUSTMENT), self.job
        both = adjustments_of(link.first.date).get(""), adjustment
        shown = (link.first.placed, link.second.placed), link.index, observed, both
        previews = job.result(link.named(PREVIEWS), date, Previews, Basis(results=[adjustment]), _preview, *shown)
        date.reported[name] = adjustment
        date.drawings[name] = job.result(
            f"drawings of {name}", date, Drawings, Basis(results=[previews]), _draw, adjustment, previews
        )

    def _plan_on_the_ground(self, link: Link) -> None:
        """Of two raw scenes. The default method fits a polynomial to their ground, and any model is judged there."""
        settings, observed = self.job.settings, self.observations(link)
        arguments = self.pyramid(link.first), link.first.placed, link.second.placed, self.reference.date.site, settings
        ground = self._result(
            link, "observations of ground", Observations, self._basis(link), _observe_ground, *arguments
        )
        fitted = ground if settings.method == "auto" and settings.model != "mesh" else observed
        # It keeps the key of a plain one, by which a delivered date is known.
        adjustment = replace(self.adjustment(link, observed), arguments=(fitted, settings, IfFound(ground)))
        self.report(link, fitted, adjustment)

    def plan_each(self, links: Sequence[Link], *, by_cameras: bool = False) -> list[Node]:
        """Each link's own model is the correction of its second image. Returns their nodes."""
        for link in links:
            if by_cameras and link.first.date.scene.rpc and link.second.date.scene.rpc:
                self._plan_on_the_ground(link)
            else:
                observed = self.observations(link)
                self.report(link, observed, self.adjustment(link, observed))
        return [link.second.date.reported[link.named(ADJUSTMENT)] for link in links]


def adjust_dates(job: Job) -> None:
    job.graph.compute([node for date in job.sound for node in adjustments_of(date).values()])
    for date in job.sound:
        for band, node in adjustments_of(date).items():
            if failure := job.graph.failure(node):
                is_bands_own = band and isinstance(failure, RegistrationError)
                date.failure = RegistrationError(f"in {band}, {failure}") if is_bands_own else failure
                break
