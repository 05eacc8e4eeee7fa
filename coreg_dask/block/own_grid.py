"""The grid of an image that keeps its own pixels: their size and lattice, over all that it shows when corrected."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coreg_dask.block.placement import PlacedScene
from coreg_dask.geometry.grid import Grid
from coreg_dask.geometry.transforms import Chained, Field, Linear, Transform, Undone
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.warp import steps_between
from coreg_dask.sensors.scene import Scene

_RIM_POINTS = 129  # along each side, so that the waves of a field between them stay under a pixel
_NOTED_SHARE = 0.1  # less is a rim, over which a correction hardly changes


@dataclass(frozen=True)
class OwnGrid:
    grid: Grid
    to_the_job: tuple[Transform, ...]

    @classmethod
    def of(cls, scene: Scene, job_grid: Grid, field: Field) -> OwnGrid:
        own = scene.image.grid
        corrected = Chained((*steps_between(own, job_grid), Undone(field), *steps_between(job_grid, own)))
        places = corrected(own.window.lattice(_RIM_POINTS)).reshape(2, -1)
        # The input's own grid stays within it, so that the two still compare pixel by pixel.
        covered = Window.between(*np.ceil(np.nanmin(places, axis=1)), *(np.floor(np.nanmax(places, axis=1)) + 1))
        window = Window.bounding([own.window, covered]).coarser(scene.ms_factor).finer(scene.ms_factor)
        return cls(own.cropped(window), (Linear.shift(window.top, window.left), *steps_between(own, job_grid)))

    def placed(self, corrected: PlacedScene) -> PlacedScene:
        return corrected.on(self.grid, self.to_the_job)


def notes_on_the_rest(own: Grid, fitted_on: Grid, subject: str = "it") -> list[str]:
    places = Chained(steps_between(own, fitted_on))(own.window.lattice(_RIM_POINTS))
    beyond = 1 - fitted_on.window.grown(1).holds(places).mean()
    if beyond < _NOTED_SHARE:
        return []
    return [f"{beyond:.0%} of {subject} lies beyond the reference; there it has the correction of the nearest overlap."]
