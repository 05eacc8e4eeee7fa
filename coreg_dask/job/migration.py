"""Bring a folder of format 1 up to date, once, when a job opens it. No other part of a job knows that format.

Its fingerprints hash the package's version and the inputs' inodes, so its scenes are recognised by name, path and
options. Their results and files then get keys like any others. The folder changes format when the job publishes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.block.contour_dem import contour_dem
from coreg_dask.block.footprints import surroundings
from coreg_dask.block.placement import delivered_bands
from coreg_dask.block.site import Site, read_map_around
from coreg_dask.block.terrain import Heights, find_heights, heights_of_contours
from coreg_dask.control.camera import Camera
from coreg_dask.control.control_files import has_control
from coreg_dask.geometry import Grid
from coreg_dask.io.storage.own_files import CORRECTION_FILES, IMAGE_FILES, is_camera_file
from coreg_dask.io.storage.serialising import fingerprint
from coreg_dask.job.block import CAMERA, CORRECTION, PLAIN_ORTHO, PREVIEWS, SLICE, BlockScene
from coreg_dask.job.fingerprints import resolved
from coreg_dask.job.format_1 import Format1
from coreg_dask.job.job import Job
from coreg_dask.job.results import Basis, Key, unchecked_inputs
from coreg_dask.job.step import result_folder, stored
from coreg_dask.parallel.workspace import Workspace
from coreg_dask.report.previews import Previews
from coreg_dask.sensors.scene import Scene
from coreg_dask.settings import CONTROL, GRID, HEIGHTS, MATCHING, Settings
from coreg_dask.writers.stack import common_bands, holds_bands, slice_name

_FORMER_DEFAULTS = {"map_method": "recc", "max_bias": 100}  # its reports do not tell a default from a choice
_ALIGNMENT = (*GRID, *MATCHING, "model")
_PIXELS = ("resampling", "keep_grid")


@dataclass
class _Migration:
    job: Job
    old: Format1
    report: dict[str, Any]

    def _has_the_same(self, options: Sequence[str]) -> bool:
        former = resolved(Settings(**self.report["settings"]))
        settings = self.job.settings
        for name in options:
            then = getattr(former, name)
            now = getattr(settings, name)
            if then != now and (name in settings.model_fields_set or then != _FORMER_DEFAULTS.get(name, now)):
                return False
        return True

    def _keep(self, label: str, mark: str) -> None:
        self.job.ledger.delivered[label] = Key(label, unchecked_inputs(self.report["reference"]), mark)

    def _keep_result(self, label: str, kind: type, refusal: str | None = None) -> bool:
        """Store a result of format 1 in the current format. Returns False if it is lost."""
        mark = fingerprint("format 1", label, self.old.record["stages"].get(label))
        value = None if refusal else self.old.load(kind, label)
        if refusal:
            self.job.ledger.results.refuse(mark, refusal)
        elif value is None:
            return False
        else:
            self.job.ledger.results.put(mark, value)
        self._keep(label, mark)
        return True

    def _keep_files(self, scene: BlockScene, is_wanted: Callable[[str], bool]) -> None:
        for name, file in self.job.folder.record.products.items():
            owner, _, own_name = name.partition("/")
            if owner == scene.name and is_wanted(own_name):
                self._keep(scene.label(own_name), file.fingerprint)

    def _keep_camera(self, scene: BlockScene) -> bool:
        if not has_control(self.job.settings):
            return True
        is_kept = self._keep_result(scene.label(CAMERA), Camera, self.old.refusal_of_camera(scene.name))
        if is_kept:
            self._keep_files(scene, lambda file: self.report["command"] == "georegister" or is_camera_file(file))
        return is_kept

    def _keep_corrections(self, scene: BlockScene) -> bool:
        for name in self.old.delivered[scene.name]["stages"].keys() - {CAMERA}:
            if not self._keep_result(scene.label(name), Adjustment):
                return False
            self._keep_result(scene.label(name.replace(CORRECTION, PREVIEWS, 1)), Previews)
        self._keep_files(scene, lambda file: file in CORRECTION_FILES)
        return True

    def _keep_images(self, scenes: Sequence[BlockScene]) -> None:
        for scene in scenes:
            self._keep_files(scene, lambda file: file in IMAGE_FILES)
        stacked = [scene.scene for scene in self.job.sound[self.report["command"] == "bands" :]]
        if self.old.stacked and self.old.stacked == [scene.name for scene in stacked[: len(self.old.stacked)]]:
            bands, _ = common_bands([delivered_bands(scene, scene.parts) for scene in stacked])
            for scene in scenes if holds_bands(self.job.folder.path, bands) else ():
                if scene.name in self.old.stacked:
                    name = slice_name(self.old.stacked.index(scene.name))
                    self._keep(scene.label(SLICE), self.job.folder.record.products[name].fingerprint)

    def carry_over(self) -> None:
        """Keep each scene's results for as far along the recipe as the options are the same."""
        delivered = self.old.delivered
        scenes = [scene for scene in self.job.sound if delivered.get(scene.name, {}).get("path") == scene.scene.path]
        scenes = [scene for scene in scenes if self._has_the_same(CONTROL) and self._keep_camera(scene)]
        reference = next((scene for scene in scenes if scene.name == self.report["reference"]), None)
        if reference is None:
            return
        if self.report["command"] == "run":
            for scene in [reference] if reference.scene.rpc else scenes:
                self._keep(former_heights_mark(scene.name), "")
            if not (self._has_the_same(GRID) and self._keep_result("grid", Grid)):
                return
        if self._has_the_same(_ALIGNMENT):
            self._keep(reference.label(PLAIN_ORTHO), "")
            scenes = [scene for scene in scenes if self._keep_corrections(scene)]
            self._keep_images(scenes if self._has_the_same(_PIXELS) else [])


def former_heights_mark(scene: str) -> str:
    """Return the label that says of a scene's site that format 1 interpolated its contours."""
    return f"heights of {scene}"


def former_heights(workspace: Workspace, scene: Scene, settings: Settings) -> Heights:
    """Return the heights as format 1 made them. It did not store them, and its contours ignored walls."""
    if settings.dem or settings.height is not None or not scene.rpc:
        return find_heights(workspace, scene, settings)
    contours = contour_dem(workspace, settings, surroundings(scene, settings.bias_reach), minds_walls=False)
    return heights_of_contours(contours, scene, settings)


@stored("site", lambda scene, settings, out: Basis([scene], HEIGHTS, values=[out]), label="site of {scene.name}")
def _restore_site(scene: BlockScene, settings: Settings, out: str) -> Site:
    """Store format 1's site under the usual key, so that an added scene gets the heights of the delivered ones."""
    workspace = Workspace(result_folder(), settings.tile_size)
    return Site(former_heights(workspace, scene.scene, settings), read_map_around(workspace, scene.scene, settings))


def migrate(job: Job) -> None:
    old = job.folder.format_1
    if old and old.report and old.report["command"] == job.order.command and not job.settings.redo:
        _Migration(job, old, old.report).carry_over()
    for scene in job.sound:
        label = former_heights_mark(scene.name)
        if job.settings.map and label in job.ledger.delivered:
            key = job.ledger.key(label, 0, Basis([scene], HEIGHTS), job.folder.record.reference)
            if job.ledger.was_delivered(key):
                _restore_site(scene, job.settings, job.order.out)
            else:
                del job.ledger.keys[label]
