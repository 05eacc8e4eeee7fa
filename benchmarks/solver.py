"""The block adjustment's solver alone, on generated ties of a square block: python -m benchmarks.solver SCENES

Each scene has a bias, a drift and jitter of its own, and the DEM is a few metres off. The time is that of `solve`.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from coreg_dask.adjustment.bundle.datum import UNCONTROLLED, AdjustedScene
from coreg_dask.adjustment.bundle.solver import Solution, solve
from coreg_dask.adjustment.bundle.ties import TiedPair, TieFile, write_ties
from coreg_dask.adjustment.pair_selection import Acquisition, choose_pairs
from coreg_dask.block.overlaps import Overlaps
from coreg_dask.geometry import Array, Field, Grid, Linear, Positions, ViewGeometry, Window, rms_length, tensors
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.synthetic.town import CENTRE, CRS, PIXEL_METRES
from coreg_dask.tiepoints.rays import TIE, InputDem

_OVERLAP = 0.25
_CELL = 16
_NOISE_PX = 0.15
_DEM_SIGMA_METRES = 3.0


def dem_error(places: Positions) -> Array:
    return _DEM_SIGMA_METRES * np.sin(places[0] / 190 + 1) * np.cos(places[1] / 230)


@dataclass(frozen=True, eq=False)
class TrueScene:
    window: Window
    relief_shift: Array
    affine: Array  # (2, 3)
    phase: float

    def raw(self, places: Positions) -> Positions:
        return places - self.window.origin[:, None]

    def shown(self, ground: Positions) -> Positions:
        """Where its plain orthoimage shows the ground."""
        rays = shown = ground + np.outer(self.relief_shift, dem_error(ground))
        for _ in range(3):
            raw = self.raw(shown)
            jitter = np.outer([0, 0.4], np.sin(raw[0] / 75 + self.phase))
            shown = rays + self.affine[:, :1] + self.affine[:, 1:] @ raw + jitter
        return shown

    @property
    def member(self) -> AdjustedScene:
        step = self.window.height // 8
        shifts = Field.over(self.window, Linear.shift(*self.relief_shift), step)
        to_raw = Field.over(self.window, Linear.shift(*-self.window.origin), step)
        return AdjustedScene(ViewGeometry(shifts, to_raw, 0.0, self.window.shape), self.window, UNCONTROLLED)


def true_scenes(count: int, side: int, seed: int = 0) -> list[TrueScene]:
    random = np.random.default_rng(seed)
    cols = math.isqrt(count - 1) + 1
    stride = round(side * (1 - _OVERLAP))
    scenes = []
    for row, col in (divmod(number, cols) for number in range(count)):
        affine = random.normal(0, [10, 5e-4, 5e-4], (2, 3))
        window = Window(row * stride, col * stride, side, side)
        scenes.append(TrueScene(window, random.normal(0, 0.35, 2), affine, random.uniform(0, 7)))
    return scenes


def ground_of(first: TrueScene, second: TrueScene) -> Positions:
    """The centres of the cells that both scenes show."""
    ground = (first.window & second.window).coarser(_CELL).positions().reshape(2, -1) * _CELL + (_CELL - 1) / 2
    return ground[:, first.window.holds(first.shown(ground)) & second.window.holds(second.shown(ground))]


def tied_pairs(scenes: list[TrueScene], folder: Path) -> list[TiedPair]:
    random = np.random.default_rng(1)
    overlaps = Overlaps(np.array([shapely.Polygon(scene.window.rim(2).T) for scene in scenes]))
    pairs = []
    for first, second in choose_pairs([Acquisition()] * len(scenes), overlaps, [0], 1):
        ground = ground_of(scenes[first], scenes[second])
        starts = scenes[first].shown(ground)
        ends = scenes[second].shown(ground) + random.normal(0, _NOISE_PX, ground.shape)
        ties = np.zeros(ground.shape[1], TIE)
        ties["first"] = starts.T
        ties["offset"] = (ends - starts).T
        ties["first_raw"] = scenes[first].raw(starts).T
        ties["second_raw"] = scenes[second].raw(ends).T
        ties["weights"] = tensors.isotropic(np.full(len(ties), _NOISE_PX**-2)).T
        own = str(folder / f"{first}-{second}")
        pairs.append(TiedPair(first, second, TieFile(own, write_ties(own, ties))))
    return pairs


def level_dem(scenes: list[TrueScene]) -> InputDem:
    shape = Window.bounding([scene.window for scene in scenes]).shape
    grid = Grid.covering(CENTRE[:, None] + PIXEL_METRES * np.array([[0, shape[1]], [0, shape[0]]]), CRS, PIXEL_METRES)
    return InputDem(Terrain.level(0, _DEM_SIGMA_METRES), grid)


def seam_errors(scenes: list[TrueScene], pairs: list[TiedPair], solution: Solution) -> Array:
    """The RMS of each seam: how far apart its two scenes deliver the same ground, by the generator's truth."""

    def delivered(number: int, ground: Positions) -> Positions:
        shown = scenes[number].shown(ground)
        places = rays = shown - solution.attitudes[number](scenes[number].raw(shown))
        for _ in range(3):
            places = rays - np.outer(scenes[number].relief_shift, solution.dtm_correction.at(places)[1])
        return places

    errors = []
    for pair in pairs:
        assert pair.first is not None
        ground = ground_of(scenes[pair.first], scenes[pair.second])[:, ::7] + 3
        errors.append(rms_length(delivered(pair.first, ground) - delivered(pair.second, ground)))
    return np.array(errors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=int)
    parser.add_argument("--side", type=int, default=512, help="of each scene, in pixels")
    options = parser.parse_args()
    scenes = true_scenes(options.scenes, options.side)
    with tempfile.TemporaryDirectory() as folder:
        pairs = tied_pairs(scenes, Path(folder))
        started = time.perf_counter()
        solution = solve([scene.member for scene in scenes], pairs, level_dem(scenes))
        seconds = time.perf_counter() - started
    errors = seam_errors(scenes, pairs, solution)
    ties = sum(int(pair.ties.index.starts[-1]) for pair in pairs)
    print(f"solver, {len(scenes):,} scenes of {options.side} px, {len(pairs):,} pairs, {ties:,} ties: {seconds:.1f} s")
    print(f"    seams: {rms_length(errors[None]):.3f} px RMS, the worst {errors.max():.3f} px")


if __name__ == "__main__":
    main()
