"""A network of pairs: match those that `adjustment/pair_selection.py` chooses, and retry the scenes left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.adjustment.network import Edge
from coreg_dask.adjustment.pair_selection import (
    Acquisition,
    choose_pairs,
    dissimilarities,
    first_pairs,
    most_alike,
    overlap_penalties,
)
from coreg_dask.block.overlaps import Overlaps
from coreg_dask.errors import CoregError, RegistrationError
from coreg_dask.job.block import BlockScene, overlaps_of
from coreg_dask.job.results import Stored
from coreg_dask.job.step import Step
from coreg_dask.parallel.scheduling import each
from coreg_dask.steps.pairs import MatchedPair, Pairing, ScenePair, correction_key
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.observing import NO_OVERLAP

Value = TypeVar("Value")

_RETRIES = 2  # a scene that matches none of its nine likeliest partners is not tried with all
_PAIRS_IN_A_RETRY = 3
# Of a scene. If the placed ones cover more, it is another date of their ground, and unaligned it would do harm.
_MOST_COVERED_APART = 0.5
_CUT_OFF = "it overlaps only scenes that were not registered; add a scene that joins it to the others"


def acquisition_of(scene: BlockScene) -> Acquisition:
    return Acquisition(scene.scene.acquired, *scene.scene.view_angles)


def can_stand_alone(scene: BlockScene, overlaps_any: bool) -> bool:
    """Return whether a scene with no pair has a place: on its own control, or by its RPC if it can open no seam."""
    return scene.camera is not None or not (overlaps_any or scene.control_failure)


@dataclass(frozen=True, eq=False)
class Matched(Generic[Value]):
    """A pair that was matched successfully: its observations, and what the adjustment takes from them."""

    pair: ScenePair
    observations: Stored[Observations]
    result: Stored[Value]


@dataclass
class PairNetwork(Generic[Value]):
    """The pairs among `scenes`, which begin with the reference. The first `settled` scenes are placed already.

    Scenes that no pair joins to those may form parts of their own. `roots` are the references of such parts. One scene
    is a part only if `may_stand_alone` says so, given it and whether it overlaps any other.
    """

    pairing: Pairing
    scenes: Sequence[BlockScene]
    settled: int
    match: Callable[[ScenePair], Matched[Value]]
    may_stand_alone: Callable[[BlockScene, bool], bool] = lambda *_: False
    tried: dict[Edge, Matched[Value] | CoregError] = field(default_factory=dict)
    roots: list[int] = field(default_factory=list)

    @cached_property
    def overlaps(self) -> Overlaps:
        return overlaps_of(self.scenes)

    def _try(self, edges: Sequence[Edge]) -> None:
        pairs = [self.pairing.pair(self.scenes[first], self.scenes[second]) for first, second in edges]
        for edge, pair, outcome in zip(edges, pairs, each(self.match, pairs), strict=True):
            self.tried[edge] = outcome
            if not isinstance(outcome, Matched | RegistrationError):
                is_firsts = pair.first_pyramid.failure is not None
                if not is_firsts or edge[0] >= self.settled:
                    damaged = pair.first if is_firsts else pair.second
                    damaged.failure = damaged.failure or outcome

    def _holding(self) -> list[Edge]:
        """Return the pairs of sound scenes that were matched, those with a full overlap first."""
        edges = [edge for edge, outcome in self.tried.items() if isinstance(outcome, Matched)]
        edges = [edge for edge in edges if not any(self.scenes[scene].failure for scene in edge)]
        return sorted(edges, key=lambda edge: (overlap_penalties(self.overlaps.shares[edge]), edge))

    def _parts(self) -> dict[int, int]:
        """Return, for each scene that is placed, the reference of its part; zero for the part of the settled ones."""
        holding = self._holding()
        parts: dict[int, int] = {}
        for starts in (range(self.settled), *([root] for root in self.roots)):
            onward = [edge for edge in holding if edge[1] not in parts and edge[1] not in self.roots]
            parts |= dict.fromkeys([*starts, *first_pairs(onward, starts)], starts[0])
        return parts

    def _lost(self) -> list[int]:
        placed = self._parts()
        return [number for number, scene in enumerate(self.scenes) if not (scene.failure or number in placed)]

    def _retry(self, retries: Counter[int]) -> None:
        """Try the scenes that are not placed with further partners, for as long as any are left to try."""
        dissimilarity = dissimilarities([acquisition_of(scene) for scene in self.scenes], self.overlaps)
        while True:
            placed = sorted(self._parts())
            edges = []
            for lost in (lost for lost in self._lost() if retries[lost] < _RETRIES):
                untried = [other for other in placed if (other, lost) not in self.tried]
                partners = most_alike(dissimilarity, lost, untried, _PAIRS_IN_A_RETRY)
                retries[lost] += bool(partners)
                edges += [(first, lost) for first in partners]
            if not edges:
                return
            self._try(edges)

    def _next_root(self) -> int | None:
        """Return the scene that is to begin the next part, if any of those that are not placed can."""
        placed = self._parts()
        lost = [scene for scene in self._lost() if self.overlaps.covered(scene, placed) < _MOST_COVERED_APART]
        for (first, second), outcome in self.tried.items():
            if isinstance(outcome, Matched) and first in lost and second in lost:
                return first
        for scene in lost:
            is_on_the_grid = self.overlaps.polygons[scene].area > 0
            if is_on_the_grid and self.may_stand_alone(self.scenes[scene], self.overlaps.shares[scene].any()):
                return scene
        return None

    def _refusal(self, lost: int) -> CoregError:
        """Return why a scene is not placed: the refusal of its first pair, or else that it has none."""
        refusals = (outcome for (_, second), outcome in self.tried.items() if second == lost)
        cause = _CUT_OFF if self.overlaps.shares[lost].any() else NO_OVERLAP
        return next((outcome for outcome in refusals if isinstance(outcome, CoregError)), RegistrationError(cause))

    def connect(self, neighbours: int) -> dict[Edge, Matched[Value]]:
        """Return the pairs that hold within each part. A scene that is in no part fails."""
        acquisitions = [acquisition_of(scene) for scene in self.scenes]
        self._try(choose_pairs(acquisitions, self.overlaps, range(self.settled), neighbours))
        retries = Counter[int]()
        self._retry(retries)
        while (root := self._next_root()) is not None:
            self.roots.append(root)
            self.scenes[root].is_apart = True
            self._retry(retries)
        for lost in self._lost():
            self.scenes[lost].failure = self._refusal(lost)
        parts = self._parts()
        within = [edge for edge in sorted(self._holding()) if parts[edge[0]] == parts[edge[1]] != edge[1]]
        return {edge: outcome for edge in within if isinstance(outcome := self.tried[edge], Matched)}

    def main_edges(self, among: Collection[Edge]) -> list[Edge]:
        """Return, for each scene that these pairs place, the last pair of its shortest chain."""
        edges = [edge for edge in self._holding() if edge in among]
        return list(first_pairs(edges, [*range(self.settled), *self.roots]).values())

    def _metrics(self, main: Edge, errors: Mapping[Edge, float | None]) -> dict[str, Any]:
        """Return the report's entries for the scene that this pair leads to."""
        pairs = [
            {"with": self.scenes[edge[0]].name, "holds": isinstance(outcome, Matched), "error_px": errors.get(edge)}
            for edge, outcome in sorted(self.tried.items())
            if edge[1] == main[1]
        ]
        return {"links": pairs, "main_link": self.scenes[main[0]].name}

    def correct(
        self,
        step: Step[..., Adjustment],
        solution: Stored,
        main: Mapping[Edge, tuple[Matched[Value], int]],
        errors: Mapping[Edge, float | None],
        *shared: Any,
    ) -> list[MatchedPair]:
        """Give each new scene its share of the `solution`.

        `main` has the pair by which each is placed, and that pair's index in the solution. `errors` are those of the
        seams. The step is called with that pair, the solution, the index, the report's metrics and what is `shared`.
        """
        ledger = self.pairing.block.ledger

        def correct_one(edge: Edge) -> Stored[Adjustment]:
            matched, index = main[edge]
            key = correction_key(self.pairing.pair(self.pairing.reference, matched.pair.second))
            arguments = matched.pair, matched, solution, index, self._metrics(edge, errors), *shared
            return step.stored_as(ledger.share_of(key, solution), *arguments)

        corrected = []
        for (matched, _), correction in zip(main.values(), each(correct_one, main), strict=True):
            if isinstance(correction, CoregError):
                matched.pair.second.failure = correction
            else:
                matched.pair.second.corrections[""] = correction
                corrected.append(MatchedPair(matched.pair, matched.observations))
        return corrected


def numbered(edges: Collection[Edge], first: Sequence[int] = ()) -> dict[int, int]:
    """Return each scene's number in a solution, which counts only the `first` scenes and those of its pairs."""
    scenes = dict.fromkeys([*first, *sorted({scene for edge in edges for scene in edge})])
    return {scene: number for number, scene in enumerate(scenes)}
