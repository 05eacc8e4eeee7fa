"""Write one COG that is no part of a job's folder: only if it is not there yet, and never over somebody else's file."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from coreg_dask.errors import DamagedError, InputError
from coreg_dask.imaging.bands import Bands
from coreg_dask.imaging.raster import Raster
from coreg_dask.io.storage import gdal, store
from coreg_dask.io.storage.own_files import FINGERPRINT_TAG, NOTES_TAG, ORIGIN_TAG, VISIBILITY, private_folder_beside
from coreg_dask.job.fingerprints import check_unchanged, named_files
from coreg_dask.job.session import checked_session
from coreg_dask.parallel.scheduling import submit
from coreg_dask.parallel.workspace import new_workspace
from coreg_dask.sensors.scene import Anchors, Scene
from coreg_dask.settings import Settings
from coreg_dask.surface.true_ortho import VISIBILITY_BANDS
from coreg_dask.writers.cog.writing import Output, write_outputs


@dataclass(frozen=True)
class RasterOutput:
    raster: Raster
    bands: Bands
    notes: Sequence[str] = ()
    has_visibility: bool = False  # as a further band of the raster
    anchors: Anchors | None = None


def _visibility_beside(path: str) -> str:
    return f"{path.rpartition('.')[0]}_{VISIBILITY}"


def not_overwritten(path: str) -> InputError:
    return InputError(
        f"{path}: exists and is not this command's own output, so it is not overwritten; choose another --out."
    )


def own_tags(path: str, inputs: Sequence[str], origin: str | None = None) -> dict[str, str]:
    """Return the tags of the file that an earlier run wrote from the same `origin`. Any other at `path` is refused."""
    if not store.exists(path):
        return {}
    with suppress(DamagedError):
        tags = gdal.read_header(path, lambda dataset: dict(dataset.tags()))
        is_ours = FINGERPRINT_TAG in tags and tags.get(ORIGIN_TAG) == origin
        if is_ours and store.canonical(path) not in map(store.canonical, inputs):
            return tags
    raise not_overwritten(path)


def _write(path: str, marks: dict[str, str], make: Callable[..., RasterOutput], *inputs: Any) -> dict[str, str]:
    workspace = new_workspace()
    made = make(workspace, *inputs)
    tags = marks | {NOTES_TAG: "\n".join(made.notes)}
    outputs = [Output(made.bands, path, metadata=tags, anchors=made.anchors)]
    if made.has_visibility:
        mask = _visibility_beside(path)
        outputs.append(Output(VISIBILITY_BANDS, mask, first=len(made.bands), metadata=tags))
    write_outputs(workspace, made.raster, outputs)
    return tags


def write_once(
    path: str,
    mark: str,
    settings: Settings,
    options: Mapping[str, Any],
    make: Callable[..., RasterOutput],
    *scenes: Scene,
    origin: str | None = None,
) -> list[str]:
    """Write `make(workspace, settings, *scenes)`, unless the file has the fingerprint `mark`. Returns its notes."""
    paths = [scene.path for scene in scenes]
    inputs = [*paths, *named_files(settings)]
    tags = own_tags(path, inputs, origin)
    marks = {FINGERPRINT_TAG: mark} | ({ORIGIN_TAG: origin} if origin else {})
    lacks_mask = settings.true_ortho and own_tags(_visibility_beside(path), inputs).get(FINGERPRINT_TAG) != mark
    if tags.get(FINGERPRINT_TAG) != mark or lacks_mask:
        private = private_folder_beside(path)
        try:
            with checked_session(path, private, settings, options, paths) as own:
                reached = [own.stored_for_workers(scene) for scene in scenes]
                tags = submit("image", None, partial(_write, path, marks, make, settings, *reached))
                try:
                    check_unchanged(scenes)
                except InputError:
                    store.remove(path)
                    raise
        finally:
            store.remove_if_without_files(private)
        if not (settings.true_ortho or origin):
            with suppress(InputError):  # somebody else's file stays
                if own_tags(_visibility_beside(path), inputs):
                    store.remove(_visibility_beside(path))  # it describes the image that was replaced
    return tags.get(NOTES_TAG, "").splitlines()
