"""Fit an adjusted block to footprints that have no heights, with the roofs' heights that its dates measure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coreg_dask.adjustment.bundle.joint import LEAST_BASE, Solution
from coreg_dask.adjustment.bundle.model import REFERENCE
from coreg_dask.adjustment.bundle.sharing import unfitness
from coreg_dask.adjustment.links import Look
from coreg_dask.block.map_reading import MapSegments
from coreg_dask.block.placement import Placed
from coreg_dask.control.map_control import MapFit, fit_as_drawn
from coreg_dask.control.map_windows import MapView
from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.pointing import Pointing
from coreg_dask.fitting.polynomial import Polynomial
from coreg_dask.geometry.rpc import Rpc
from coreg_dask.geometry.sight import Sight
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.settings import Settings
from coreg_dask.surface.stereo_ortho import StereoOrtho
from coreg_dask.surface.surface import Surface
from coreg_dask.surface.witnesses import Witness
from coreg_dask.tiepoints.rays import GivenHeights

_OPEN_METRES = 50.0  # the footprints have fixed the reference across its lean, and along it to a tall roof's height
# All roofs are measured amiss by about this, since small ones blend with the ground and eaves with ridges.
_HEIGHT_METRES = 1.0
_SMALLEST_SIDE = 400  # of a window; in a smaller one, the gaps leave the walls of one direction alone
_MOST_PARTNERS = 3  # a further one is tried only if those before it have failed
_MOST_WINDOWS = 50  # each takes a disparity search, and so many fix six parameters well within a map's own error


def partners_among(looks: Sequence[Look]) -> list[int]:
    """The dates that measure heights best with the first, the best first."""
    bases = np.array([abs(look.lean - looks[REFERENCE].lean) for look in looks])
    return [int(date) for date in np.argsort(unfitness(bases)) if bases[date] >= LEAST_BASE][:_MOST_PARTNERS]


def fit_roofs_to_map(
    solution: Solution, placed: Mapping[int, Placed], given: GivenHeights, segments: MapSegments, settings: Settings
) -> MapFit | None:
    """From the map to where the `solution` has it, on the job's grid. `placed` has the reference, then its partners."""
    grid, (_, *partners) = given.grid, placed
    reference = Witness.of(placed[REFERENCE], solution.pointings[REFERENCE])
    lean = reference.sight.lean(grid.window.centre)
    open_line = _OPEN_METRES * lean
    for date in partners:
        partner = Witness.of(placed[date], solution.pointings[date])
        image = StereoOrtho(reference, partner, Surface(grid, given.terrain, solution.rise))
        view = MapView(image, Rpc.of_grid(grid), Terrain.level(0), segments, given.pixel_metres)
        try:
            fit = fit_as_drawn(
                replace(view, most_windows=_MOST_WINDOWS, smallest_side=_SMALLEST_SIDE, open_line=open_line), settings
            )
        except RegistrationError:
            continue
        return replace(fit, error_px=float(np.hypot(fit.error_px, _HEIGHT_METRES * np.hypot(*lean))))
    return None


def moved_by(pointing: Pointing, sight: Sight, bias: Polynomial, area: Window) -> Pointing:
    """With the affine part of a `bias` over an `area` of the job's grid added."""
    places = area.lattice(5).reshape(2, -1)
    terms = pointing.basis(sight.to_raw(places))[1][:, : pointing.affine.shape[1]]
    return replace(pointing, affine=pointing.affine + np.linalg.lstsq(terms, bias.displacement(places).T)[0].T)
