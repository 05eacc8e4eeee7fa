"""The priors of the scenes' biases, and with them the datum: the control, one scene, or the robust mean of the RPCs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coreg_dask.adjustment.bundle.ties import TiedPair
from coreg_dask.control.camera import VENDOR_PX
from coreg_dask.fitting.affine_block import Offsets, fit_affines
from coreg_dask.fitting.attitude import AttitudeCorrection, PriorSigmas
from coreg_dask.fitting.robust import robust_weight
from coreg_dask.geometry import Array, ViewGeometry, Window

# A camera that was matched to control is good to a pixel or two. Another may be off by as much as a vendor's.
CONTROLLED = PriorSigmas(bias_px=1.5, drift_px_per_px=1e-3)
UNCONTROLLED = PriorSigmas(bias_px=100.0, drift_px_per_px=2e-3)
DATUM = PriorSigmas(bias_px=1e-3, drift_px_per_px=1e-6, is_datum=True)  # this scene stays, and the others follow
_NO_DRIFT = 1e-9  # one offset for each pair fixes only shifts
_STRAY_MEDIANS = 4.0  # an RPC counts half if it lies so many median distances from the others' mean
_ITERATIONS = 10


@dataclass(frozen=True)
class AdjustedScene:
    """A scene of the adjustment on its `window` of the grid. One that was delivered has no `sigmas`."""

    view_geometry: ViewGeometry
    window: Window
    sigmas: PriorSigmas | None
    attitude: AttitudeCorrection | None = None  # to start from

    @property
    def start(self) -> AttitudeCorrection:
        return self.attitude or AttitudeCorrection.exact(self.view_geometry.raw_shape)


def robust_mean(shifts: Array) -> tuple[Array, Array]:
    """Return the mean of (scene, 2) shifts, and the weight that each has in it."""
    mean = np.median(shifts, axis=0)
    for _ in range(_ITERATIONS):
        distances = np.hypot(*(shifts - mean).T)
        # Of the fourth power, so that RPCs which only scatter count alike.
        weights = robust_weight(distances**4, half_at=max(_STRAY_MEDIANS * np.median(distances), VENDOR_PX) ** 4)
        mean = np.average(shifts, axis=0, weights=weights)
    return mean, weights


def with_approximate_values(members: Sequence[AdjustedScene], pairs: Sequence[TiedPair]) -> list[AdjustedScene]:
    """Give each scene without control the shift that its ties ask for.

    If no scene has control or is held, the shifts count from their robust mean, and a stray RPC gets a weak prior.
    """
    free = [number for number, member in enumerate(members) if member.sigmas is UNCONTROLLED and not member.attitude]
    offsets = []
    for pair in pairs:
        if pair.first is not None and (pair.first in free or pair.second in free):
            known = members[pair.second].start.affine[:, 0] - members[pair.first].start.affine[:, 0]
            place = pair.ties.index.window.centre
            offsets.append(Offsets(pair.first, pair.second, place[:, None], (pair.ties.index.offset - known)[:, None]))
    if not offsets:
        return list(members)
    affines = fit_affines(offsets, {number: members[number].window.centre for number in free}, _NO_DRIFT)
    shifts = np.array([affine.coefficients[:, 0] for affine in affines.values()])
    mean, weights = robust_mean(shifts) if len(free) == len(members) else (np.zeros(2), np.ones(len(free)))
    started = list(members)
    for number, shift, weight in zip(free, shifts - mean, weights, strict=True):
        attitude = replace(members[number].start, affine=np.column_stack([shift, np.zeros((2, 2))]))
        sigmas = replace(UNCONTROLLED, bias_px=UNCONTROLLED.bias_px / np.sqrt(weight))
        started[number] = replace(members[number], sigmas=sigmas, attitude=attitude)
    return started
