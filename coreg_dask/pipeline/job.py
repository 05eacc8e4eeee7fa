"""One run of a registering command: its scenes, what became of each, and its report."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from coreg_dask.errors import CoverageError, InputError, RegistrationError
from coreg_dask.geometry.grid import Grid
from coreg_dask.imaging.terrain import Terrain
from coreg_dask.io import store
from coreg_dask.io.outcome import Outcome
from coreg_dask.io.scene import Part, Scene
from coreg_dask.io.scenes import Image, open_scene, with_unique_names
from coreg_dask.pipeline.fingerprints import fingerprint, named_files
from coreg_dask.pipeline.folder import REPORTS, OutputFolder
from coreg_dask.pipeline.session import PRIVATE, output_location, session
from coreg_dask.settings import Settings
from coreg_dask.stages.decoding import decoded
from coreg_dask.stages.terrain import build_terrain
from coreg_dask.stages.workspace import Workspace


@dataclass
class SceneState:
    """`fingerprint` grows with each stage, so it stands for everything that led to the latest result."""

    scene: Scene
    fingerprint: str
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    failure: str | None = None

    @property
    def name(self) -> str:
        return self.scene.name


@dataclass
class Job:
    command: str
    settings: Settings
    workspace: Workspace
    folder: OutputFolder
    states: list[SceneState]
    started: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)
    reference: str | None = None
    grid: Grid | None = None
    files: list[str] = field(default_factory=list)
    _decoded: dict[str, Scene] = field(default_factory=dict)
    _terrains: dict[str, Terrain] = field(default_factory=dict)

    @property
    def sound(self) -> list[SceneState]:
        return [state for state in self.states if state.failure is None]

    def readable(self, state: SceneState) -> Scene:
        """The scene, with any slow format decoded. Only stages that really run ask for it."""
        if state.name not in self._decoded:
            parts, ms = (
                tuple(Part(decoded(self.workspace, part.image), part.rpc) for part in group)
                for group in (state.scene.parts, state.scene.ms)
            )
            self._decoded[state.name] = replace(state.scene, parts=parts, ms=ms)
        return self._decoded[state.name]

    def terrain(self, state: SceneState) -> Terrain:
        if state.name not in self._terrains:
            self._terrains[state.name], notes = build_terrain(self.workspace, state.scene, self.settings)
            self.folder.notes[f"terrain/{state.name}"] = notes  # for a resumed job, which may not come here
        return self._terrains[state.name]

    def stage(self, state: SceneState, kind: str, fingerprint: str, compute: Callable[[], Outcome]) -> Outcome:
        outcome = state.outcomes[kind] = self.folder.stage(f"{kind}/{state.name}", fingerprint, compute)
        state.warnings += outcome.warnings
        return outcome

    def produce(self, state: SceneState, name: str, fingerprint: str, write: Callable[[str], None]) -> None:
        self.folder.produce(f"{state.name}/{name}", fingerprint, write)
        state.files.append(f"{state.name}/{name}")

    @contextmanager
    def attempting(self, state: SceneState) -> Iterator[None]:
        """A scene that cannot be registered is noted, and the others go on."""
        try:
            yield
        except (RegistrationError, CoverageError) as error:
            state.failure = str(error).rstrip(".")


def open_scenes(images: Image | Sequence[Image], settings: Settings, *, whole_delivery: bool = True) -> list[Scene]:
    listed = list(images) if isinstance(images, list | tuple) else [images]
    if not listed:
        raise InputError("No scenes were given; name at least one.")
    if settings.rpc and len(listed) > 1:
        raise InputError("--rpc describes one scene; with several, put each RPC beside its scene as NAME_RPC.TXT.")
    return [open_scene(image, settings.rpc, whole_delivery=whole_delivery) for image in listed]  # type: ignore[arg-type]


@contextmanager
def open_job(
    command: str,
    scenes: Sequence[Scene],
    out: store.Location,
    settings: Settings,
    options: Mapping[str, Any],
    products: Sequence[str],
) -> Iterator[Job]:
    """`products` are the files that the command can write into a scene's folder."""
    path, scenes = output_location(out), with_unique_names(scenes)
    if store.filesystem(path).isfile(path):
        raise InputError(f"{path}: is a file, and {command} writes a folder; choose another --out.")
    inputs = [scene.path for scene in scenes]
    with session(path, store.join(path, PRIVATE), settings, options, inputs) as workspace:
        folder = OutputFolder(path)
        stack = ["stack.zarr"] * (settings.format in ("zarr", "both"))
        names = [*REPORTS, *stack, *(f"{scene.name}/{name}" for scene in scenes for name in products)]
        folder.claim(names, [*inputs, *named_files(settings)])
        states = [SceneState(scene, fingerprint(scene), warnings=list(scene.notes)) for scene in scenes]
        yield Job(command, settings, workspace, folder, states)
