"""The nodes of --true-ortho: the roofs that all dates share, and how each date shows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.buildings.measuring import look_for_roofs, measure_roofs, minding_towers
from coreg_dask.adjustment.buildings.roofs import Roofs, Standing, with_roofs
from coreg_dask.adjustment.buildings.witnesses import Witness
from coreg_dask.adjustment.links import furthest_apart
from coreg_dask.errors import InputError
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.plans import together
from coreg_dask.execution.workspace import Workspace
from coreg_dask.imaging.surface import Surface
from coreg_dask.products.images import TrueView
from coreg_dask.products.report.drawings import Drawings, draw_all
from coreg_dask.products.report.previews import Subject, TruePreview
from coreg_dask.site.buildings import Buildings
from coreg_dask.site.placement import PlacedScene
from coreg_dask.site.site import Site
from coreg_dask.site.terrain import coarse_dem_notes
from coreg_dask.workflows.fitting import PREVIEWS, ROOFS, TRUE_ORTHO, DateOnGrid, adjustments_of
from coreg_dask.workflows.job import Basis, Date, Job
from coreg_dask.workflows.linking import look_of

_MOST_WITNESSES = 5  # all are in memory at once, and with so many every roof is in sight of several
_PARTNERS = 2  # of a further date: one of them may lack a building, or have it hidden
Seen = tuple[PlacedScene, Adjustment]


def check_site(job: Job, site: Node) -> None:
    """Before any scene is matched."""
    if job.settings.true_ortho and not job.settings.dem and not job.graph.value(site).map.footprints:
        raise InputError(
            f"{', '.join(job.settings.map)}: has no buildings under the scene, and --true-ortho needs them; "
            "name their layer with --map-layers buildings=NAME, or add a --dem that holds buildings."
        )


def _adjustment(date: Date) -> Node:
    return adjustments_of(date)[""]


def _seen(dates: Sequence[DateOnGrid]) -> tuple[tuple[Derived, Node], ...]:
    return tuple((on_grid.placed, _adjustment(on_grid.date)) for on_grid in dates)


def _mark(date: Date) -> str:
    key = _adjustment(date).key
    assert key
    return key.fingerprint


def _ground(reference: PlacedScene, adjustment: Adjustment) -> Surface:
    drape = reference.matched[0].drape
    return Surface(drape.grid, drape.terrain, adjustment.rise)


async def _witnesses(dates: Sequence[Seen]) -> list[Witness]:
    return await together(*(Witness.of(placed.matched[0], own.pointing) for placed, own in dates if own.pointing))


async def _measure(
    workspace: Workspace, folder: str, dates: Sequence[Seen], marks: dict[str, str], site: Site, ground: Surface
) -> Roofs:
    buildings = Buildings(site.map.footprints if site.map else (), ground.grid)
    roofs = await measure_roofs(folder, await _witnesses(dates), marks, buildings, ground)
    return roofs if roofs.entries else replace(roofs, warnings=list(coarse_dem_notes(site.heights)))


async def _as_measured(
    workspace: Workspace, folder: str, roofs: Roofs, surface: Surface, placed: PlacedScene, witness: int
) -> Standing:
    return Standing.of(await minding_towers(folder, roofs, roofs.showing[witness], placed.matched[0].sight(), surface))


async def _look(workspace: Workspace, folder: str, roofs: Roofs, surface: Surface, dates: Sequence[Seen]) -> Standing:
    witnesses = await _witnesses(dates)
    showing = await look_for_roofs(folder, roofs, witnesses, surface)
    return Standing.of(await minding_towers(folder, roofs, showing, witnesses[0].sight, surface))


def _true_view(surface: Surface, placed: PlacedScene, adjustment: Adjustment) -> TrueView:
    assert adjustment.pointing
    return TrueView(surface, adjustment.pointing, placed.matched[0].sight())


async def _preview(workspace: Workspace, seen: Seen, true: TrueView, roofs: Roofs) -> TruePreview:
    plain = seen[0].corrected(seen[1].field).views[0]
    return TruePreview.of(plain, true.resampled([plain], None), roofs.showcase.centre)


async def _draw(workspace: Workspace, subject: Subject) -> Drawings:
    return draw_all(subject)


@dataclass(frozen=True)
class TrueOrthos:
    """The `roofs` are known by the reference's correction alone, so they stay as they are when a date is added."""

    job: Job
    roofs: Node
    folder: str  # of their blocks
    ground: Derived

    @classmethod
    def fit(cls, job: Job, placements: Sequence[DateOnGrid]) -> TrueOrthos:
        """Of the dates that are adjusted. One whose buildings cannot be looked for fails."""
        dates = [on_grid for on_grid in placements if not on_grid.date.failure]
        dates.sort(key=lambda on_grid: on_grid.date is not job.reference)
        for on_grid in dates:
            node = adjustments_of(on_grid.date).get("")
            if not node or job.graph.outcome(node).figures["model"] != "physical":
                raise InputError(
                    f"{job.folder.path}: {on_grid.date.name} was delivered without the physical model, "
                    "which --true-ortho needs; add --redo."
                )
        witnesses = [dates[index] for index in furthest_apart([look_of(d.date.scene) for d in dates], _MOST_WITNESSES)]
        reference, marks = dates[0].date, {witness.date.name: _mark(witness.date) for witness in witnesses}
        key = job.key(f"{ROOFS}/{reference.name}", Roofs.REVISION, Basis(results=[_adjustment(reference)]))
        folder, ground = (
            job.folder.results.folder_of(key.fingerprint),
            Derived(_ground, (dates[0].unread, _adjustment(reference))),
        )
        arguments = folder, _seen(witnesses), marks, reference.site, ground
        true = cls(job, Node(ROOFS, _measure, arguments, reference.name, key, Roofs), folder, ground)
        true._report(reference, ROOFS, true.roofs, true.roofs)
        true._find_standings(dates, witnesses)
        return true

    def surface(self, date: Date | None = None) -> Derived:
        """With the buildings of one date, or else of any."""
        return Derived(with_roofs, (self.ground, self.folder, self.roofs, date.reported[TRUE_ORTHO] if date else None))

    def view(self, on_grid: DateOnGrid) -> Derived:
        return Derived(_true_view, (self.surface(on_grid.date), on_grid.unread, _adjustment(on_grid.date)))

    def _report(self, date: Date, name: str, node: Node, shown: Node) -> None:
        date.reported[name] = node
        date.drawings[name] = self.job.result(
            f"drawings of {name}", date, Drawings, Basis(results=[shown]), _draw, shown
        )

    def _standing(self, on_grid: DateOnGrid, witnesses: Sequence[DateOnGrid], measured_on: list[str]) -> Node:
        date, known = on_grid.date, (self.folder, self.roofs, self.surface())
        node = partial(self.job.result, TRUE_ORTHO, date, Standing, Basis(results=[self.roofs, _adjustment(date)]))
        if _mark(date) in measured_on:
            return node(_as_measured, *known, on_grid.unread, measured_on.index(_mark(date)))
        partners = [other for other in witnesses if other is not on_grid][:_PARTNERS]
        return node(_look, *known, _seen([on_grid, *partners]))

    def _find_standings(self, dates: Sequence[DateOnGrid], witnesses: Sequence[DateOnGrid]) -> None:
        job, measured_on = self.job, self.job.graph.value(self.roofs).witnesses
        for on_grid in dates:
            date = on_grid.date
            date.reported[TRUE_ORTHO] = standing = self._standing(on_grid, witnesses, measured_on)
            shown = _seen([on_grid])[0], self.view(on_grid), self.roofs
            preview = job.result(
                f"{PREVIEWS} of {TRUE_ORTHO}", date, TruePreview, Basis(results=[standing]), _preview, *shown
            )
            self._report(date, TRUE_ORTHO, standing, preview)
        job.graph.compute([on_grid.date.reported[TRUE_ORTHO] for on_grid in dates])
        for on_grid in dates:
            on_grid.date.failure = job.graph.failure(on_grid.date.reported[TRUE_ORTHO])
