"""Two views measure heights of their own, which tell whether the given ones are feet that were read as metres."""

from __future__ import annotations

import numpy as np

from coreg_dask.errors import InputError
from coreg_dask.geometry.arrays import Array
from coreg_dask.geometry.crs import FOOT
from coreg_dask.geometry.sight import Sight

_LEAST_TIES = 30
_LEAST_RELIEF = 15.0  # standard deviation; the false bumps of a surface model are lower
_LEAST_RELIEF_PX, _LEAST_OFFSET_PX = 3.0, 40.0  # of parallax; two RPCs often differ by less than the second
_TOLERANCE = 0.2  # of what feet would cause


def _spread(values: Array) -> float:
    """Of heights, or of (2, n) vectors."""
    return float(np.linalg.norm(np.ptp(np.quantile(values, [0.16, 0.84], axis=-1), axis=0)) / 2)


def check_height_unit(ties: Array, sights: tuple[Sight, Sight]) -> None:
    """Refuse heights whose relief, or on level ground whose level, the views see 3.28 times lower."""
    ties = ties[~ties["is_raised"]]
    if len(ties) < _LEAST_TIES:
        return
    places = ties["first"].T.astype(float)
    parallax = sights[1].lean(places) - sights[0].lean(places)
    offsets, if_feet = ties["offset"].T, (FOOT - 1) * ties["height"] * parallax
    if _spread(ties["height"]) >= _LEAST_RELIEF and _spread(if_feet) >= _LEAST_RELIEF_PX:
        # The pointings only add a constant.
        expected, left = (_spread(values) for values in (if_feet, offsets - if_feet))
    else:
        expected, left = (float(np.hypot(*np.median(values, axis=1))) for values in (if_feet, offsets - if_feet))
        if expected < _LEAST_OFFSET_PX:
            return
    if left <= _TOLERANCE * expected:
        raise InputError(
            "The scenes see ground 3.3 times lower than the heights that were given, so those are feet; "
            "add --dem-unit ft, or --dem-unit m if they are not."
        )
