"""The network of a job's dates: which links are tried, and which dates they join to the reference."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.links import Look, choose_links, first_links, most_alike, unlikeness
from coreg_dask.errors import RegistrationError
from coreg_dask.execution.nodes import Node
from coreg_dask.execution.plans import Work
from coreg_dask.sensors.scene import Scene
from coreg_dask.workflows.fitting import ADJUSTMENT, DateOnGrid
from coreg_dask.workflows.job import Basis, Date
from coreg_dask.workflows.pairing import Link, Pairing

_RESCUES, _RESCUE_LINKS = 2, 3  # a date that matches none of its nine likeliest partners is not tried with all

Pair = tuple[int, int]


def look_of(scene: Scene) -> Look:
    return Look(scene.acquired, *scene.view_angles)


def numbered(links: Collection[Pair]) -> dict[int, int]:
    """A solution counts only the reference and the dates of its links."""
    return {date: number for number, date in enumerate(sorted({0, *(date for pair in links for date in pair)}))}


@dataclass(frozen=True)
class Tried:
    """`outcome` fails if the link is of no use."""

    link: Link
    observed: Node
    outcome: Node


def split_delivered(
    pairing: Pairing, dates: Sequence[DateOnGrid], *, may_keep: bool = True
) -> tuple[list[DateOnGrid], list[DateOnGrid]]:
    """Those whose correction was delivered and stays, and the others.

    A correction is known by the date's own inputs and the reference's, whichever other dates it was adjusted with.
    """
    job, kept, new = pairing.job, [], []
    for date in dates:
        link = Link(pairing.reference, date)
        observed = pairing.observations(link)
        adjustment = pairing.adjustment(link, observed)
        if may_keep and adjustment.key and job.was_delivered(adjustment.key) and job.is_stored(adjustment.key):
            pairing.report(link, observed, adjustment)
            kept.append(date)
        else:
            new.append(date)
    return kept, new


@dataclass
class Linking:
    """`dates` begin with the reference. The `settled` ones are placed already, and `plan` gives a link's nodes."""

    pairing: Pairing
    dates: Sequence[DateOnGrid]
    settled: Collection[int]
    plan: Callable[[Link], Tried]
    tried: dict[Pair, Tried] = field(default_factory=dict)

    @property
    def _looks(self) -> list[Look]:
        return [look_of(on_grid.date.scene) for on_grid in self.dates]

    def _try(self, pairs: Collection[Pair]) -> list[Node]:
        """In the order that needs the fewest pyramids at once."""
        for first, second in sorted(pairs):
            self.tried[first, second] = self.plan(Link(self.dates[first], self.dates[second]))
        return [self.tried[pair].outcome for pair in sorted(pairs)]

    def begin(self, neighbours: int) -> list[Node]:
        return self._try(choose_links(self._looks, self.settled, neighbours))

    def _rescues(self, lost: Collection[int], placed: Collection[int]) -> list[Pair]:
        apart, pairs = unlikeness(self._looks), []
        for date in lost:
            untried = [other for other in placed if (other, date) not in self.tried]
            pairs += [(first, date) for first in most_alike(apart, date, untried, _RESCUE_LINKS)]
        return pairs

    def finish(self) -> dict[Pair, Tried]:
        """The links that hold, among the dates that they place. Any other fails as its link to the reference did."""
        graph = self.pairing.job.graph
        graph.compute([tried.outcome for tried in self.tried.values()])
        for (first, second), tried in self.tried.items():
            failure = graph.failure(tried.outcome)
            if first == 0 and failure and not isinstance(failure, RegistrationError):
                self.dates[second].date.failure = failure
        sound = {index for index, on_grid in enumerate(self.dates) if not on_grid.date.failure}
        for turn in range(_RESCUES + 1):
            holding = [
                pair for pair, tried in self.tried.items() if set(pair) <= sound and not graph.failure(tried.outcome)
            ]
            placed = {*self.settled, *first_links(holding, self.settled)}
            if turn < _RESCUES:
                graph.compute(self._try(self._rescues(sorted(sound - placed), sorted(placed))))
        for lost in sound - placed:
            self.dates[lost].date.failure = graph.failure(self.tried[0, lost].outcome)
        return {pair: self.tried[pair] for pair in sorted(holding) if set(pair) <= placed}

    def figures(self, main: Pair) -> dict[str, Any]:
        """For the report of the date that this link leads to."""
        graph, names = self.pairing.job.graph, [on_grid.date.name for on_grid in self.dates]
        own = {first: tried.outcome for (first, second), tried in self.tried.items() if second == main[1]}
        links = [{"with": names[first], "holds": not graph.failure(outcome)} for first, outcome in own.items()]
        return {"links": links, "main_link": names[main[0]]}

    def correction(
        self,
        date: Date,
        solution: Node,
        function: Callable[..., Work[Adjustment]],
        *arguments: Any,
        name: str = ADJUSTMENT,
    ) -> Node:
        """The node of a date's share of the `solution`."""
        return Node(
            name, function, arguments, date.name, self.pairing.job.share_of(f"{name}/{date.name}", solution), Adjustment
        )

    def solution(self, kind: Any, needs: Sequence[Node], function: Callable[..., Work[Any]], *arguments: Any) -> Node:
        key = self.pairing.job.key(
            f"joint {kind.__name__.lower()}", kind.REVISION, Basis([d.date for d in self.dates], ["model"], needs)
        )
        return Node("adjust", function, arguments, key=key, kind=kind)
