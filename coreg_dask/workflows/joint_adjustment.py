"""The nodes of the physical model: the solution for all ties, and each date's share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.buildings.roof_control import fit_roofs_to_map, moved_by, partners_among
from coreg_dask.adjustment.links import first_links
from coreg_dask.adjustment.physical.block_ties import TiedLink
from coreg_dask.adjustment.physical.corrections import MainLink, correction_of, correction_of_reference
from coreg_dask.adjustment.physical.joint import (
    CONTROLLED,
    DATUM,
    LEAST_BASE,
    UNCONTROLLED,
    Member,
    Solution,
    base_between,
    solve,
)
from coreg_dask.adjustment.physical.model import REFERENCE
from coreg_dask.adjustment.physical.tie_files import TieFile, TieIndex
from coreg_dask.coregistration.observations import Observations
from coreg_dask.coregistration.rays import GivenHeights
from coreg_dask.errors import InputError
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.fitting.pointing import Freedom, Pointing
from coreg_dask.geometry.rise import Rise
from coreg_dask.georegistration.camera import Camera
from coreg_dask.products.report.drawings import Drawings, draw_all
from coreg_dask.settings import MATCHING, Settings
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.workflows.fitting import CAMERA, OWN_ADJUSTMENT, DateOnGrid, adjustments_of
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.linking import Linking, Pair, Tried, look_of, numbered, split_delivered
from coreg_dask.workflows.pairing import Pairing
from coreg_dask.workflows.ties import heights_under, plan_control, plan_link, sight_of, with_the_terrain

_NEIGHBOURS = 1  # the terrain and the pointings are shared, so one more link than to the reference closes every loop
_ONE_DIRECTION = (
    "The scenes look from nearly one direction, so they cannot fix heights: the given ones were kept. "
    "The dates are aligned, but their place on the map is only as good as those heights."
)
_HEIGHTS_HELD = (
    "The reference was delivered on the given heights and stays as it is, so this date follows it there. "
    "With --redo, the dates together would correct those heights."
)


def _member(placed: PlacedScene, freedom: Freedom | None, pointing: Pointing | None) -> Member:
    return Member(sight_of(placed), freedom, pointing)


def _tied(first: int | None, second: int, folder: str, index: TieIndex, is_view: bool = False) -> TiedLink:
    return TiedLink(first, second, TieFile(folder, index), is_view=is_view)


async def _solve(
    workspace: Workspace,
    members: tuple[Member, ...],
    links: tuple[TiedLink, ...],
    given: GivenHeights,
    earlier: Rise | None,
    camera: Camera | None,
    roofs: tuple[Site, Settings, tuple[tuple[int, PlacedScene], ...]] | None,
) -> Solution:
    """`roofs` has what it takes to fit the map again: the reference and its partners, by their numbers."""
    is_surveyed = camera is not None and camera.heights is not None
    tied = [replace(link, is_surveyed=is_surveyed and link.first is None) for link in links]
    solution = await solve(members, tied, given, earlier, camera)
    if roofs is None:
        return solution
    site, settings, dates = roofs
    assert site.map
    placed = {number: scene.matched[0] for number, scene in dates}
    if (fit := await fit_roofs_to_map(solution, placed, given, site.map, settings)) is None:
        return solution
    moved = [
        replace(member, pointing=moved_by(pointing, member.sight, fit.bias.model, given.grid.window))
        for member, pointing in zip(members, solution.pointings, strict=True)
    ]
    figures = {"points": fit.bias.points.counts()} | fit.bias.figures
    return replace(await solve(moved, tied, given, earlier, camera), on_the_roofs=figures, control_px=fit.error_px)


async def _correct(
    workspace: Workspace,
    solution: Solution,
    given: GivenHeights,
    pair: Pair,
    index: int,
    observed: Observations,
    figures: dict[str, Any],
) -> Adjustment:
    found = correction_of(solution.model(given), solution, pair[1], MainLink(observed, index, pair[0]))
    could_fix_heights = base_between(solution.sights[pair[0]], solution.sights[pair[1]], given) >= LEAST_BASE
    is_unmeasured = solution.rise.is_from_control or not solution.rise.applied.any()
    notes = [_HEIGHTS_HELD] if could_fix_heights and is_unmeasured else []
    return replace(found, figures=found.figures | figures, warnings=[*found.warnings, *notes])


async def _correct_reference(
    workspace: Workspace, solution: Solution, given: GivenHeights, has_links: bool
) -> Adjustment:
    found = correction_of_reference(solution.model(given), solution)
    return replace(found, warnings=[_ONE_DIRECTION]) if has_links and not solution.fixes_heights else found


async def _draw(workspace: Workspace, adjustment: Adjustment) -> Drawings:
    return draw_all(adjustment)


def _report_reference(job: Job, date: Date, adjustment: Node) -> None:
    date.reported[OWN_ADJUSTMENT] = adjustment
    date.drawings[OWN_ADJUSTMENT] = job.result(
        f"drawings of {OWN_ADJUSTMENT}", date, Drawings, Basis(results=[adjustment]), _draw, adjustment
    )


async def _lost(workspace: Workspace) -> Adjustment:
    raise InputError("The reference's stored correction went missing during the job; run it again.")


def split_with_reference(
    pairing: Pairing, dates: Sequence[DateOnGrid]
) -> tuple[list[DateOnGrid], list[DateOnGrid], bool]:
    """As `split_delivered`, and whether the reference stays too: with its own correction, or as a plain ortho."""
    job, reference = pairing.job, pairing.reference
    date, basis = reference.date, reference.basis + Basis(options=(*MATCHING, "model"))
    if job.rests_on_format_1(f"plain ortho/{date.name}", basis):
        return *split_delivered(pairing, dates), True
    key = job.key(f"{OWN_ADJUSTMENT}/{date.name}", Adjustment.REVISION, basis)
    # If that result is lost, so is what the others were aligned to.
    if is_held := job.was_delivered(key) and job.is_stored(key):
        _report_reference(job, date, Node(OWN_ADJUSTMENT, _lost, (), date.name, key, Adjustment))
    return *split_delivered(pairing, dates, may_keep=is_held), is_held


@dataclass
class JointAdjustment:
    """`goals` are the nodes to compute before `finish`."""

    linking: Linking
    is_reference_held: bool
    control: Node | None
    goals: list[Node]

    @classmethod
    def begin(
        cls, pairing: Pairing, kept: Sequence[DateOnGrid], new: Sequence[DateOnGrid], is_reference_held: bool
    ) -> JointAdjustment:
        job, reference = pairing.job, pairing.reference

        # A free field may have followed roofs, so a date that was delivered with one is no partner.
        job.graph.compute([adjustments_of(on_grid.date)[""] for on_grid in kept])
        kept = [d for d in kept if job.graph.outcome(adjustments_of(d.date)[""]).figures["model"] == "physical"]
        pairing.keep_pyramids(new)
        linking = Linking(pairing, [reference, *kept, *new], range(len(kept) + 1), partial(plan_link, pairing))
        control = None
        if not is_reference_held and (camera := reference.date.reported.get(CAMERA)):
            control = plan_control(job, reference, camera)
        return cls(linking, is_reference_held, control, [*linking.begin(_NEIGHBOURS), *filter(None, [control])])

    def _member(self, index: int) -> Derived:
        on_grid = self.linking.dates[index]
        if delivered := adjustments_of(on_grid.date).get(""):
            return Derived(_member, (on_grid.unread, None, Derived(attrgetter("pointing"), (delivered,))))
        if index == REFERENCE and self.is_reference_held:
            return Derived(_member, (on_grid.unread, None, None))
        camera = self._camera(index)
        is_controlled = camera is not None and not camera.rests_on_roofs
        freedom = CONTROLLED if is_controlled else DATUM if index == REFERENCE else UNCONTROLLED
        return Derived(_member, (on_grid.unread, freedom, None))

    def _camera(self, index: int) -> Camera | None:
        node, graph = self.linking.dates[index].date.reported.get(CAMERA), self.linking.pairing.job.graph
        return graph.value(node) if node and graph.outcome(node) else None

    def _for_the_roofs(self, numbers: dict[int, int]) -> tuple[Any, ...] | None:
        """The last argument of `_solve`."""
        dates, camera = self.linking.dates, None if self.is_reference_held else self._camera(REFERENCE)
        if not (camera and camera.rests_on_roofs):
            return None
        linked = list(numbers)
        chosen = [linked[number] for number in partners_among([look_of(dates[date].date.scene) for date in linked])]
        placed = tuple((numbers[date], dates[date].placed) for date in (REFERENCE, *chosen))
        return (dates[REFERENCE].date.site, self.linking.pairing.job.settings, placed) if chosen else None

    def _solution(self, numbers: dict[int, int], links: dict[Pair, Tried], given: Derived) -> Node:
        linking, job = self.linking, self.linking.pairing.job
        files: list[tuple[int | None, int, Node]] = [
            (numbers[a], numbers[b], tried.outcome) for (a, b), tried in links.items()
        ]
        if self.control and not job.graph.failure(self.control):
            files.append((None, REFERENCE, self.control))
        view = self.control if job.orthoimage else None
        tied = tuple(
            Derived(_tied, (first, second, job.folder.results.folder_of(node.key.fingerprint), node, node is view))
            for first, second, node in files
            if node.key
        )
        held = [node for date in numbers for node in adjustments_of(linking.dates[date].date).values()]
        own = adjustments_of(linking.dates[REFERENCE].date).get("")
        arguments = tuple(map(self._member, numbers)), tied, given, Derived(attrgetter("rise"), (own,)) if own else None
        camera = None if self.is_reference_held else linking.dates[REFERENCE].date.reported.get(CAMERA)
        needs = [*(node for *_, node in files), *held, *linking.dates[REFERENCE].basis.results]
        return linking.solution(Solution, needs, _solve, *arguments, camera, self._for_the_roofs(numbers))

    def finish(self) -> None:
        linking, links, job = self.linking, self.linking.finish(), self.linking.pairing.job
        if self.is_reference_held and not links:
            return
        links = with_the_terrain(linking.pairing, links)
        numbers, reference = numbered(links), linking.dates[REFERENCE]
        given = Derived(heights_under, (reference.unread,))
        solution = self._solution(numbers, links, given)
        if not self.is_reference_held:
            own = linking.correction(
                reference.date, solution, _correct_reference, solution, given, bool(links), name=OWN_ADJUSTMENT
            )
            _report_reference(job, reference.date, own)
        for date, pair in first_links(links, linking.settled).items():
            index, main = list(links).index(pair), links[pair]
            arguments = (
                solution,
                given,
                (numbers[pair[0]], numbers[date]),
                index,
                main.observed,
                linking.figures(pair),
            )
            linking.pairing.report(
                main.link, main.observed, linking.correction(main.link.second.date, solution, _correct, *arguments)
            )
