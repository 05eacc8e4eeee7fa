"""Measure the jobs on generated Kompsat-3-sized scenes: python -m benchmarks.full_scene --help"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import cached_property
from pathlib import Path
from unittest.mock import patch

import numpy as np

import coreg_dask
from benchmarks import errors
from benchmarks.bucket import OWN_NETWORK
from benchmarks.cluster import cluster, peaks_gb
from benchmarks.graphs import graph_totals
from benchmarks.inputs import TOWN, Inputs
from benchmarks.measuring import Cost, checked_out, copy_floor, measure
from benchmarks.second_worker import second_worker_gains
from coreg_dask.commands.demo import block_cameras, cameras, true_errors, write_inputs

FULL_SCENE = (22_376, 24_060)
# so that thirty dates take minutes, and a scene still shows its map
_SERIES_SIDE = 3600
_LEAST_SERIES_SIDE = 500
_BLOCK_SIDE = 800  # of a hundred scenes
_ON_REQUEST = (
    "bucket",
    "first_job",
    "workers",
    "wide_block",
    "solver",
)  # one needs SeaweedFS, and the others take minutes at any size
_COMMAND = (sys.executable, "-m", "coreg_dask")


def _print_growth(full: Cost, tenth: Cost) -> None:
    time = full.seconds / tenth.seconds
    memory = full.peak_gb / tenth.peak_gb
    print(f"    ten times the pixels: time × {time:.1f}, memory × {memory:.2f}")


class Benchmark:
    """Each public method is a part that can be chosen on the command line."""

    def __init__(self, folder: Path, fraction: float, arosics: str | None, most_dates: int, former: str | None) -> None:
        self.former = former
        self.most_dates = most_dates
        side = max(round(_SERIES_SIDE * fraction), _LEAST_SERIES_SIDE)
        self.folder = folder
        self.arosics = arosics
        self.out = folder / "out"
        self.full, self.tenth = (
            self._inputs(*(round(n * f) for n in FULL_SCENE)) for f in (fraction, fraction / 10**0.5)
        )
        self.series = self._inputs(side, side)

    def _inputs(self, rows: int, cols: int) -> Inputs:
        return Inputs(self.folder / f"{cols}x{rows}", (rows, cols))

    def _job(self, *words: object, target: str = "") -> Cost:
        shutil.rmtree(self.out, ignore_errors=True)
        return measure([*_COMMAND, *words, "--out", self.out / target])

    def _stages(self) -> dict[str, float]:
        return dict(json.loads((self.out / "report.json").read_text())["seconds"]["stages"])

    def _row(self, name: str, cost: Cost, floor: float, error: float | None = None, *, stages: bool = False) -> None:
        checked = "" if error is None else f", error {error:.3f} px"
        time = f"{cost.seconds:.1f} s = {cost.seconds / floor:.1f} floors of {floor:.1f} s"
        print(f"{name}: {time}, {cost.peak_gb:.2f} GB{checked}")
        if stages:
            print("   ", ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self._stages().items()))

    @cached_property
    def _pair_floor(self) -> float:
        return copy_floor(self.full.pair, self.folder)

    @cached_property
    def _scene_floor(self) -> float:
        return copy_floor([self.full.striped_scene], self.folder)

    def _ortho(self, inputs: Inputs, *words: object) -> Cost:
        return self._job(
            "ortho", inputs.striped_scene, "--dem", inputs.dem, "--dem-datum", "ellipsoid", *words, target="ortho.tif"
        )

    def small(self) -> None:
        pair = self._inputs(1000, 1000).pair
        print(f"1,000 px pair, with start-up: {min(self._job('coregister', *pair).seconds for _ in range(3)):.1f} s")
        print(f"--help: {min(measure([*_COMMAND, '--help']).seconds for _ in range(3)):.2f} s")

    def first_job(self) -> None:
        pair = self._inputs(1000, 1000).pair
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            print(f"1,000 px pair, with nothing compiled yet: {self._job('coregister', *pair).seconds:.1f} s")

    def coregister(self) -> None:
        floor = self._pair_floor
        cost = self._job("coregister", *self.full.pair, "--workers", 2)
        self._row("coregister", cost, floor, errors.of_coregister(self.full, self.out), stages=True)
        _print_growth(cost, self._job("coregister", *self.tenth.pair, "--workers", 2))

    def ortho(self) -> None:
        floor = self._scene_floor
        cost = self._ortho(self.full)
        self._row("ortho", cost, floor, errors.of_ortho(self.full, self.out / "ortho.tif"))
        _print_growth(cost, self._ortho(self.tenth))

    def workers(self) -> None:
        for name, gains in second_worker_gains(self.full.pair, self.out).items():
            print(f"two workers against one, {name}: × {', '.join(f'{gain:.2f}' for gain in gains)}")

    def georegister(self) -> None:
        floor = self._scene_floor
        cost = self._job("georegister", self.full.striped_scene, "--map", self.full.scenes_and_map[1])
        self._row("georegister", cost, floor, errors.of_georegister(self.full, self.out), stages=True)
        metrics = coreg_dask.Result(self.out).report["scenes"][0]["stages"]["georegistration"]
        print(f"    {sum(metrics['features'].values()):,} features under the scene")

    def _run(self, name: str, *words: str) -> Cost:
        scenes, sheets = self.full.scenes_and_map
        floor = self._scene_floor
        cost = self._job("run", *scenes, "--map", sheets, *words)
        self._row(name, cost, floor, errors.of_run(self.full, self.out), stages=True)
        print(f"    report.html: {(self.out / 'report.html').stat().st_size / 1e6:.1f} MB", flush=True)
        return cost

    @cached_property
    def _plain_run(self) -> Cost:
        return self._run("run, five scenes")

    def _former_run(self, commit: str) -> Cost:
        scenes, sheets = self.full.scenes_and_map
        with checked_out(commit) as source:
            shutil.rmtree(self.out, ignore_errors=True)
            measure([*_COMMAND, "demo", "--out", self.out], folder=source)  # it compiles its kernels
            shutil.rmtree(self.out)
            cost = measure([*_COMMAND, "run", *scenes, "--map", sheets, "--out", self.out], folder=source)
        self._row(f"run, five scenes, at {commit}", cost, self._scene_floor, errors.of_run(self.full, self.out))
        return cost

    def run(self) -> None:
        if self.former:
            former = self._former_run(self.former)
            print(f"    time × {self._plain_run.seconds / former.seconds:.2f} of that commit's")
        else:
            _ = self._plain_run

    def true_ortho(self) -> None:
        plain = self._plain_run
        cost = self._run("run --true-ortho, five scenes", "--true-ortho")
        count, median, share = errors.of_buildings(self.out)
        print(f"    time × {cost.seconds / plain.seconds:.2f} of the plain job")
        print(f"    {count:,} buildings: median error {median:.2f} m, {share:.1%} within 1 m")

    def surface(self) -> None:
        words = "run", *self.full.scenes_and_map[0], "--dem", self.full.dem, "--dem-datum", "ellipsoid"
        plain = self._job(*words)
        self._row("run without a map, five scenes", plain, self._scene_floor)
        cost = self._job(*words, "--true-ortho")
        self._row("run --true-ortho without a map, five scenes", cost, self._scene_floor, stages=True)
        print(f"    time × {cost.seconds / plain.seconds:.2f} of the plain job")

    def _series(self, count: int) -> Cost:
        scenes, sheets = self.series.series(self.most_dates)
        shutil.rmtree(self.out, ignore_errors=True)
        words = [*_COMMAND, "run", *scenes[:count], "--map", sheets, "--out", self.out]
        cost = measure(words, self.out / ".coreg-dask/scratch")
        scratch = f"{cost.scratch_gb * 1000:.0f} MB of scratch"
        print(f"run, {count} dates: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB, {scratch}")
        return cost

    def dates(self) -> None:
        # The short job could fall wholly into a fast or a slow spell of the host, so it runs before and after.
        before, many, after = map(self._series, (3, self.most_dates, 3))
        time, memory, disk = 2 * np.array(astuple(many)) / np.add(astuple(before), astuple(after))
        print(f"    time × {time:.1f}, memory × {memory:.2f}, scratch × {disk:.2f}")

    def _block(self, inputs: Inputs, rows: int, cols: int) -> Cost:
        scenes, sheets = inputs.block(rows, cols)
        cost = self._job("run", *scenes, "--map", sheets, "--mosaic")
        views = block_cameras(inputs.shape, rows, cols)
        error = max(row["on_the_map"] for row in true_errors(str(self.out), TOWN, views, scenes))
        print(
            f"run --mosaic, {rows} × {cols} scenes: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB, error {error:.3f} px"
        )
        print("   ", ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self._stages().items()), flush=True)
        return cost

    def wide_block(self) -> None:
        inputs = self._inputs(_BLOCK_SIDE, _BLOCK_SIDE)
        before, many, after = (self._block(inputs, *size) for size in ((2, 5), (10, 10), (2, 5)))
        print(f"    ten times the scenes: time × {2 * many.seconds / (before.seconds + after.seconds):.1f}")

    def mosaic(self) -> None:
        scenes, sheets = write_inputs(str(self.full.folder / "raw"), TOWN, cameras(self.full.shape, 4), {})
        dates = self._job("run", *scenes, "--map", sheets)
        print(f"run, four dates of one place: {dates.seconds:.1f} s, {dates.peak_gb:.2f} GB", flush=True)
        print(f"    time × {self._block(self.full, 2, 2).seconds / dates.seconds:.2f} of the four dates")

    def solver(self) -> None:
        printed = self.folder / "solver.txt"
        cost = measure(["sh", "-c", '"$0" -m benchmarks.solver 1000 > "$1"', sys.executable, printed])
        print(f"{printed.read_text().rstrip()}; {cost.peak_gb:.2f} GB")

    def cluster(self) -> None:
        scenes, sheets = self.full.scenes_and_map
        with cluster(workers=2) as client:
            cost = self._job(
                "run", *scenes[:2], "--map", sheets, "--true-ortho", "--scheduler", client.scheduler.address
            )
            scheduler, workers = peaks_gb(client)
        print(f"run --true-ortho, two scenes on two workers: {cost.seconds:.1f} s")
        print(f"    client {cost.peak_gb:.2f} GB, scheduler {scheduler:.2f} GB, largest worker {max(workers):.2f} GB")

    def bucket(self) -> None:
        scenes, sheets = self.full.scenes_and_map
        subprocess.run([*OWN_NETWORK, sys.executable, "-m", "benchmarks.bucket", sheets, *scenes], check=True)

    def graphs(self) -> None:
        full = self.full
        jobs: dict[str, Callable[[Path], object]] = {
            "coregister": lambda out: coreg_dask.coregister(*full.pair, out),
            "ortho": lambda out: coreg_dask.ortho(
                full.striped_scene, out / "a.tif", dem=full.dem, dem_datum="ellipsoid"
            ),
        }
        for name, job in jobs.items():
            shutil.rmtree(self.out, ignore_errors=True)
            print(
                f"graphs of {name}:",
                ", ".join(f"{key} {value:.4g}" for key, value in graph_totals(job, self.out).items()),
            )

    def peers(self) -> None:
        shutil.rmtree(self.out, ignore_errors=True)
        self.out.mkdir()
        if shutil.which("gdalwarp"):
            options = (
                "-rpc -t_srs EPSG:32652 -tr 0.7 0.7 -r cubic -et 0.125 -multi -wo NUM_THREADS=2 -wm 1024 -co TILED=YES"
            )
            options += " -co COMPRESS=ZSTD -co ZSTD_LEVEL=1 -co PREDICTOR=2 -co NUM_THREADS=2 -co BIGTIFF=YES"
            words = [
                "gdalwarp",
                *options.split(),
                "-to",
                f"RPC_DEM={self.full.dem}",
                self.full.striped_scene,
                self.out / "gdal.tif",
            ]
            self._row("gdalwarp", measure(words), self._scene_floor, errors.of_ortho(self.full, self.out / "gdal.tif"))
        if self.arosics:
            script = Path(__file__).with_name("arosics_peer.py")
            self._row(
                "AROSICS", measure([self.arosics, script, *self.full.pair, self.out / "arosics.tif"]), self._pair_floor
            )


def main(arguments: Sequence[str] | None = None) -> None:
    parts = [name for name in vars(Benchmark) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=parts, default=[part for part in parts if part not in _ON_REQUEST]
    )
    parser.add_argument("--fraction", type=float, default=1.0, help="of each side of a full scene")
    parser.add_argument(
        "--folder", type=Path, default=Path(tempfile.gettempdir(), "coreg-dask-benchmark"), help="needs 25 GB"
    )
    parser.add_argument("--arosics", metavar="PYTHON", help="the interpreter of an environment that has AROSICS")
    parser.add_argument("--dates", type=int, default=30, help="of the long series, which is compared with three")
    parser.add_argument("--against", metavar="COMMIT", help="also time the main job of this commit")
    options = parser.parse_args(arguments)
    benchmark = Benchmark(options.folder, options.fraction, options.arosics, options.dates, options.against)
    for part in options.parts:
        getattr(benchmark, part)()
        sys.stdout.flush()
    shutil.rmtree(benchmark.out, ignore_errors=True)


if __name__ == "__main__":
    main()
