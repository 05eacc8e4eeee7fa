"""Read a folder of format 1 in place: its files as a record, and its results in the current types."""

import io
import json
from dataclasses import dataclass
from typing import Any
from zipfile import BadZipFile

from affine import Affine

from coreg_dask.adjustment.adjustment import Adjustment
from coreg_dask.control.camera import Camera
from coreg_dask.geometry import Field, Grid, HeldOut, Mesh, Rpc, TiePoints, Uncertainty, Window
from coreg_dask.io.storage import locations, store
from coreg_dask.io.storage.own_files import PRIVATE, STACK
from coreg_dask.io.storage.serialising import read_arrays, stored_names
from coreg_dask.job.record import Delivered, Record, origin_of
from coreg_dask.job.results import Value
from coreg_dask.report.previews import Previews
from coreg_dask.report.verdicts import FOLLOWS_ONLY
from coreg_dask.tiepoints.observations import CloudPictures
from coreg_dask.writers.stack import slice_name

STAGES = f"{PRIVATE}/stages"


@dataclass(frozen=True)
class _Stored:
    """One .npz file: JSON, and arrays named `value.field`."""

    figures: dict[str, Any]
    warnings: list[str]
    arrays: dict[str, Any]

    def get(self, name: str, kind: Any) -> Any:
        if not any(key.startswith(f"{name}.") for key in self.arrays):
            return None
        parts = {own: self.arrays[f"{name}.{key}"] for own, key in stored_names(kind).items()}
        return kind(**{key: part.tolist() if key == "origin" or not part.ndim else part for key, part in parts.items()})


def _grid(stored: _Stored) -> Grid:
    return Grid(tuple(stored.arrays["shape"].tolist()), Affine(*stored.arrays["transform"]), stored.figures["crs"])


def _camera(stored: _Stored) -> Camera:
    arrays = stored.arrays
    return Camera(
        rpc=stored.get("rpc", Rpc),
        shape=tuple(arrays["shape"].tolist()),
        points=stored.get("points", TiePoints),
        residuals=arrays["residuals"],
        lonlat=arrays["lonlat"],
        metrics=stored.figures,
        warnings=stored.warnings,
        cv4=arrays.get("cv4"),
        overlay=arrays.get("overlay"),
    )


def _adjustment(stored: _Stored) -> Adjustment:
    return Adjustment(
        region=stored.get("region", Window),
        field=stored.get("field", Field),
        points=stored.get("points", TiePoints),
        held_out=stored.get("held_out", HeldOut),
        mesh=stored.get("mesh", Mesh),
        uncertainty=stored.get("uncertainty", Uncertainty),
        metrics=stored.figures,
        warnings=stored.warnings,
    )


def _previews(stored: _Stored) -> Previews:
    arrays = stored.arrays
    clouds = None
    if "cloud_cells" in arrays:
        clouds = CloudPictures(arrays["cloud_cells"], arrays["disparities"][:2], arrays["disparities"][2] > 0)
    return Previews(arrays["thumbnail"], arrays["registration_noise"], arrays["chips"], arrays["chip_centres"], clouds)


_CONVERSIONS: dict[type, Any] = {Grid: _grid, Camera: _camera, Adjustment: _adjustment, Previews: _previews}


@dataclass(frozen=True)
class Format1:
    """A folder of format 1. `report` is None if its job did not finish."""

    folder: str
    record: dict[str, Any]
    report: dict[str, Any] | None

    @property
    def delivered(self) -> dict[str, dict[str, Any]]:
        """The report's entries of the scenes that did not fail, by name."""
        scenes = self.report["scenes"] if self.report else ()
        return {scene["name"]: scene for scene in scenes if scene["status"] != "failed"}

    @property
    def stacked(self) -> list[str]:
        """The scenes of its stack, in order. That of `bands` lacks the reference."""
        if not self.report or STACK not in self.report["files"]:
            return []
        is_bands = self.report["command"] == "bands"
        return [name for name in self.delivered if not (is_bands and name == self.report["reference"])]

    def _origins(self) -> dict[str, str]:
        if not self.report:
            return {}
        paths = {scene["name"]: scene["path"] for scene in self.report["scenes"]}
        reference = paths.get(self.report["reference"])
        return {name: origin_of(self.report["command"], reference, paths[name]) for name in self.delivered}

    def _slices(self, origins: dict[str, str]) -> list[Delivered]:
        by_time = {time: origins[name] for time, name in enumerate(self.stacked)}
        slices = []
        for time, mark in (self.record["notes"].get("stack") or {"0": ""}).items():
            name = slice_name(int(time))
            origin = by_time.get(int(time), "")
            slices.append(Delivered(name, name, mark, origin, store.size_of(locations.join(self.folder, name))))
        return slices

    def as_record(self) -> Record:
        origins = self._origins()
        products = []
        for name, entry in self.record["files"].items():
            if name == STACK:
                products += self._slices(origins)
            else:
                origin = origins.get(name.partition("/")[0], "")
                products.append(Delivered(name, name, entry["fingerprint"] or "", origin, entry["size"]))
        reference = self.record["notes"].get("reference")
        return Record(reference, origins=list(origins.values()), products={p.name: p for p in products})

    def refusal_of_camera(self, name: str) -> str | None:
        """Return why a scene that was delivered all the same had not matched the control."""
        warnings = (text for text in self.delivered[name]["warnings"] if text.startswith(FOLLOWS_ONLY))
        return next((text.removeprefix(FOLLOWS_ONLY) for text in warnings), None)

    def load(self, kind: type[Value], label: str) -> Value | None:
        """Return a stored result, or None if it is missing or damaged. A pair's previews lie with its adjustment."""
        if kind is Previews:
            label = label.replace("previews", "coregistration", 1)
        try:
            data = store.read_bytes(locations.join(self.folder, STAGES, f"{self.record['stages'][label]}.npz"))
            arrays = read_arrays(io.BytesIO(data))
            return _CONVERSIONS[kind](_Stored(**json.loads(arrays.pop("json").tobytes()), arrays=arrays))
        except (KeyError, OSError, ValueError, BadZipFile, EOFError):
            return None
