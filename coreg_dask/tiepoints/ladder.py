"""What is tried when a pair's cells do not match: the images as wholes, and then at every turn and scale."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Linear, Window
from coreg_dask.imaging.raster import Raster
from coreg_dask.matching.weak_pairs import WeakPair, WholeFit
from coreg_dask.parallel.passes import run_task
from coreg_dask.tiepoints.coarse_search import RIVALS, no_agreement
from coreg_dask.tiepoints.levels import level_for, search_reach
from coreg_dask.tiepoints.pair import Pair

Found = TypeVar("Found")

_AREA = 720**2
_TRIED = " in cells, as a whole, or at any turn and any scale from 0.5 to 2"
_SLIGHT_TURN = 0.1  # of a matrix
_AMONG_RIVALS = 4.0  # times chance; a pattern that repeats also fits when it is turned


@dataclass(frozen=True)
class Ladder:
    """The rungs that follow the `refusal` of a pair's cells."""

    refusal: str

    @property
    def has_rivals(self) -> bool:
        """Whether several shifts fit. The images as wholes would only pick one of those."""
        return self.refusal == RIVALS

    def _search(self, reference: Raster, sensed: Raster, extent: Window) -> WholeFit | None:
        pair = WeakPair(reference.read(reference.grid.window)[0], sensed.read(extent)[0], Linear.shift(*-extent.origin))
        if not self.has_rivals:
            return pair.in_place() or pair.turned()
        found = pair.turned()
        is_turned = found and np.abs(found.transform.matrix - np.eye(2)).max() > _SLIGHT_TURN
        return found if found and is_turned and found.margin >= _AMONG_RIVALS else None

    def _last_refusal(self, pair: Pair) -> RegistrationError:
        if self.has_rivals:
            return RegistrationError(self.refusal)
        return no_agreement(search_reach(pair.shape), _TRIED)

    def climb(self, pair: Pair, match: Callable[[Pair], Found]) -> Found | WholeFit:
        """Return what `match` finds once the images are aligned as wholes; if nothing, that alignment."""
        factor = max(level_for(pair.shape, _AREA), pair.finest)
        extent = pair.sensed.extent.coarser(factor)
        if (found := run_task("coarse search", self._search, *pair.gradient_views(factor), extent)) is None:
            raise self._last_refusal(pair)
        up = Linear.from_level(factor)
        whole = found.between(up, up @ Linear.shift(*extent.origin))
        with suppress(RegistrationError):
            return match(replace(pair, coarse=whole.transform))
        return whole
