"""Whether heights that state no unit are metres or feet, and which of them only stand in for a missing one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.geometry import FOOT, Array, Rpc
from coreg_dask.imaging.heights import HIGHEST_GROUND, LOWEST_GROUND

_LEAST_MARGIN = 120.0  # metres: a geoid's height, and a roof
# metres, and usual steps between heights, by which a true zero may lie below the others
_LEAST_GAP = 10.0
_GAPS = 3.0


@dataclass(frozen=True)
class Expected:
    """The range in metres that other evidence gives for some heights. Beyond the `margin`, they cannot be right."""

    low: float
    high: float
    source: str
    margin: float = 0.0

    @classmethod
    def by_rpc(cls, rpc: Rpc, name: str) -> Expected:
        reach = abs(float(rpc.ground_scale[2]))
        low = rpc.middle_height - reach
        high = rpc.middle_height + reach
        return cls(low, high, f"the RPC of {name}", max(reach / 2, _LEAST_MARGIN))

    def _beyond(self, metres: float) -> float:
        return max(self.low - metres, metres - self.high, 0.0)

    def unit_of(self, height: float, crs_unit: float) -> float | None:
        """Return the metres in the unit of a typical height, or None if that is in doubt.

        Beside a CRS in feet, both units are usual. Beside one in metres, feet are never assumed.
        """
        as_metres = self._beyond(height)
        as_feet = self._beyond(height * (FOOT if crs_unit == 1 else crs_unit))
        if crs_unit == 1:
            return 1.0 if as_metres <= (self.margin if as_feet else min(self.margin, _LEAST_MARGIN)) else None
        if (as_metres > self.margin) == (as_feet > self.margin):
            return None
        return crs_unit if as_metres > self.margin else 1.0

    def doubt(self, height: float, crs_unit: float) -> str:
        """Return why `unit_of` has no answer, as a clause."""
        expected = f"{self.source} has {self.low:,.0f} to {self.high:,.0f} m"
        if crs_unit != 1:
            return f"its CRS counts feet, and its heights of about {height:,.0f} state no unit, where {expected}"
        hint = "" if self._beyond(height * FOOT) else ", so they may be feet"
        return f"its heights lie at about {height:,.0f}, where {expected}{hint}"


def placeholders(heights: Array) -> Array:
    """Return which heights stand for none: those that no ground has, and zeros far from all others, as 2D data has."""
    is_void = ~((heights > LOWEST_GROUND) & (heights < HIGHEST_GROUND / FOOT))
    levels = np.unique(heights[~is_void & (heights != 0)])
    step = np.median(np.diff(levels)) if len(levels) > 2 else 0.0
    is_zero_true = len(levels) > 0 and np.abs(levels).min() <= max(_LEAST_GAP, _GAPS * step)
    return is_void if is_zero_true else is_void | (heights == 0)
