"""The nodes that give each date a free field, by the default method, from a network of links."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.network import Network, Sampled, placed_by_network, solve_network
from coreg_dask.coregistration.observations import Observations
from coreg_dask.execution.nodes import Derived, Node
from coreg_dask.execution.workspace import Workspace
from coreg_dask.site.placement import PlacedScene
from coreg_dask.workflows.fitting import DateOnGrid, adjustments_of
from coreg_dask.workflows.linking import Linking, Pair, Tried, numbered
from coreg_dask.workflows.pairing import Link, Pairing

_NEIGHBOURS = 5  # so that several links cross from one season to the next, and outvote a wrong one


def _sampled(adjustment: Adjustment | None, reference: PlacedScene) -> Sampled:
    return Sampled.of(adjustment, reference.matched[0].image.grid.shape)


async def _solve(
    workspace: Workspace, pairs: list[Pair], links: tuple[Sampled, ...], settled: list[int], held: tuple[Sampled, ...]
) -> Network:
    return await solve_network(dict(zip(pairs, links, strict=True)), dict(zip(settled, held, strict=True)))


async def _place(
    workspace: Workspace,
    network: Network,
    pair: Pair,
    link: Adjustment,
    observed: Observations,
    figures: dict[str, Any],
) -> Adjustment:
    placed = placed_by_network(network.dates[pair[1]], network.dates[pair[0]], link, observed)
    return replace(placed, figures=placed.figures | figures)


@dataclass
class FreeNetwork:
    """`goals` are the nodes to compute before `finish`."""

    linking: Linking
    goals: list[Node]

    @classmethod
    def begin(cls, pairing: Pairing, kept: Sequence[DateOnGrid], new: Sequence[DateOnGrid]) -> FreeNetwork:
        def plan(link: Link) -> Tried:
            observed = pairing.observations(link)
            return Tried(link, observed, pairing.adjustment(link, observed, "link"))

        linking = Linking(pairing, [pairing.reference, *kept, *new], range(len(kept) + 1), plan)
        return cls(linking, linking.begin(_NEIGHBOURS))

    def finish(self) -> None:
        linking, links = self.linking, self.linking.finish()
        if not links:
            return
        grid, numbers = linking.pairing.reference.placed, numbered(links)
        pairs, tried = [(numbers[first], numbers[second]) for first, second in links], list(links.values())
        held = {
            numbers[date]: adjustments_of(linking.dates[date].date).get("")
            for date in numbers
            if date in linking.settled
        }
        of_links, of_held = (
            tuple(Derived(_sampled, (node, grid)) for node in nodes)
            for nodes in ([t.outcome for t in tried], held.values())
        )
        needs = [*(t.outcome for t in tried), *filter(None, held.values())]
        network = linking.solution(Network, needs, _solve, pairs, of_links, list(held), of_held)
        graph = linking.pairing.job.graph
        graph.compute([network])
        if failure := graph.failure(network):
            raise failure
        for index in graph.outcome(network).figures["main_links"]:
            main = tried[index]
            arguments = network, pairs[index], main.outcome, main.observed, linking.figures(list(links)[index])
            linking.pairing.report(
                main.link, main.observed, linking.correction(main.link.second.date, network, _place, *arguments)
            )
