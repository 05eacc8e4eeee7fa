"""The correction of a pair that matches only as a whole. Its error is told by how far its parts lie off."""

import numpy as np

from coreg_dask.adjustment.quality import Quality
from coreg_dask.errors import RegistrationError
from coreg_dask.geometry import Field, Fit, HeldOut, Shape, Uncertainty
from coreg_dask.matching.weak_pairs import WholeFit
from coreg_dask.settings import Model
from coreg_dask.tiepoints.cells import Cells

_LEAST_ERROR_PX = 0.5
_AGREEING_PX = 5.0
_FIELD_STEP = 32
ONLY_AS_A_WHOLE = (
    "Too few cells match, as between unlike sensors, so one {} was fitted to the whole image. "
    "Any local misalignment remains."
)


def fit_of_the_whole(whole: WholeFit, cells: Cells, shape: Shape, wanted: Model | None) -> tuple[Fit, Quality]:
    if wanted == "shift" and not whole.is_shift:
        raise RegistrationError("it matches the reference only if it is turned or stretched; leave out --model")
    parts = whole.parts
    held_out = HeldOut(parts.reference, parts.sensed - whole.transform(parts.reference))
    error = max(_AGREEING_PX if held_out.rmse is None else held_out.rmse, _LEAST_ERROR_PX)
    support = float((np.hypot(*held_out.residuals) < _AGREEING_PX).sum() / max(len(parts), 1))
    uncertainty = Uncertainty(np.full(cells.shape, error, np.float32), cells.level.side)
    return Fit(parts, Field.of(whole.transform, shape, _FIELD_STEP), held_out), Quality(support, 0.0, uncertainty)
