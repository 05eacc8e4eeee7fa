"""A network of pairs: match those that `adjustment/pair_selection.py` chooses, and retry the scenes left out."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs, dissimilarities, first_pairs, most_alike
from coreg_dask.errors import CoregError, RegistrationError
from coreg_dask.job.block import BlockScene
from coreg_dask.job.results import Stored
from coreg_dask.job.step import Step
from coreg_dask.parallel.scheduling import each
from coreg_dask.steps.pairs import MatchedPair, Pairing, ScenePair, correction_key
from coreg_dask.tiepoints.observations import Observations

Value = TypeVar("Value")
Edge = tuple[int, int]  # the numbers of a pair's scenes in the network

_RETRIES = 2  # a scene that matches none of its nine likeliest partners is not tried with all
_PAIRS_IN_A_RETRY = 3


def acquisition_of(scene: BlockScene) -> Acquisition:
    return Acquisition(scene.scene.acquired, *scene.scene.view_angles)


@dataclass(frozen=True, eq=False)
class Matched(Generic[Value]):
    """A pair that was matched successfully: its observations, and what the adjustment takes from them."""

    pair: ScenePair
    observations: Stored[Observations]
    result: Stored[Value]


@dataclass
class PairNetwork(Generic[Value]):
    """The pairs among `scenes`, which begin with the reference. The first `settled` scenes are placed already."""

    pairing: Pairing
    scenes: Sequence[BlockScene]
    settled: int
    match: Callable[[ScenePair], Matched[Value]]
    tried: dict[Edge, Matched[Value] | CoregError] = field(default_factory=dict)

    def _try(self, edges: Sequence[Edge]) -> None:
        pairs = [self.pairing.pair(self.scenes[first], self.scenes[second]) for first, second in edges]
        outcomes = dict(zip(edges, each(self.match, pairs), strict=True))
        self.tried |= {edge: outcomes[edge] for edge in sorted(edges)}

    def _holding(self, among: Collection[int]) -> dict[Edge, Matched[Value]]:
        outcomes = ((edge, self.tried[edge]) for edge in sorted(self.tried) if set(edge) <= set(among))
        return {edge: outcome for edge, outcome in outcomes if isinstance(outcome, Matched)}

    def _placed(self, sound: Collection[int]) -> set[int]:
        return {*range(self.settled), *first_pairs(self._holding(sound), range(self.settled))}

    def connect(self, neighbours: int) -> dict[Edge, Matched[Value]]:
        """Return the pairs that hold, among the scenes that they join to the reference.

        Any other scene fails as its pair with the reference did.
        """
        acquisitions = [acquisition_of(scene) for scene in self.scenes]
        self._try(choose_pairs(acquisitions, range(self.settled), neighbours))
        for (first, second), outcome in self.tried.items():
            if first == REFERENCE and not isinstance(outcome, Matched | RegistrationError):
                self.scenes[second].failure = outcome
        sound = {number for number, scene in enumerate(self.scenes) if not scene.failure}
        dissimilarity = dissimilarities(acquisitions)
        for _ in range(_RETRIES):
            placed = sorted(self._placed(sound))
            edges = []
            for lost in sorted(sound - set(placed)):
                untried = [other for other in placed if (other, lost) not in self.tried]
                edges += [(first, lost) for first in most_alike(dissimilarity, lost, untried, _PAIRS_IN_A_RETRY)]
            self._try(edges)
        for lost in sound - self._placed(sound):
            self.scenes[lost].failure = cast(CoregError, self.tried[REFERENCE, lost])
        return self._holding(self._placed(sound))

    def metrics(self, main: Edge) -> dict[str, Any]:
        """Return the report's entries for the scene that this pair leads to."""
        own = [(first, outcome) for (first, second), outcome in self.tried.items() if second == main[1]]
        pairs = [{"with": self.scenes[first].name, "holds": isinstance(outcome, Matched)} for first, outcome in own]
        return {"links": pairs, "main_link": self.scenes[main[0]].name}

    def correct(
        self,
        step: Step[..., Adjustment],
        solution: Stored,
        main: Mapping[Edge, tuple[Matched[Value], int]],
        *shared: Any,
    ) -> list[MatchedPair]:
        """Give each new scene its share of the `solution`.

        `main` has the pair by which each is placed, and that pair's index in the solution. The step is called with
        that pair, the solution, the index, the report's metrics and what is `shared`.
        """
        ledger = self.pairing.block.ledger

        def correct_one(edge: Edge) -> Stored[Adjustment]:
            matched, index = main[edge]
            key = correction_key(self.pairing.pair(self.pairing.reference, matched.pair.second))
            arguments = matched.pair, matched, solution, index, self.metrics(edge), *shared
            return step.stored_as(ledger.share_of(key, solution), *arguments)

        corrected = []
        for (matched, _), correction in zip(main.values(), each(correct_one, main), strict=True):
            if isinstance(correction, CoregError):
                matched.pair.second.failure = correction
            else:
                matched.pair.second.corrections[""] = correction
                corrected.append(MatchedPair(matched.pair, matched.observations))
        return corrected


def numbered(edges: Collection[Edge]) -> dict[int, int]:
    """Return each scene's number in a solution, which counts only the reference and the scenes of its pairs."""
    scenes = sorted({REFERENCE, *(scene for edge in edges for scene in edge)})
    return {scene: number for number, scene in enumerate(scenes)}
