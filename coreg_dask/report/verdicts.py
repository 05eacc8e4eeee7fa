"""What became of a scene, in plain words."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from coreg_dask.fitting.polynomial import scatter_of
from coreg_dask.geometry import LOW_SUPPORT

_FEW_CONTROL_POINTS = 5  # with fewer, a wrong one cannot be told from the rest
_FEW_WINDOWS = 20  # with fewer, a CE90 is one or two residuals
_SMALL_SPREAD = 0.25  # the drift over the rest of the scene is then a guess
_NOTED_CUT = 0.02  # of a scene; less is a rim
# Folders of format 1 are searched for these words.
FOLLOWS_ONLY = "It could not be matched to the control, so it follows the reference only: "
_WITHOUT_ROOF_HEIGHTS = {
    "rpc": "it was corrected only across the direction in which roofs lean",
    "footprints": "it is off by as much as its roofs lean",
}
_ROOFS_REMEDY = "give run a second view, or a map with roads or floors"
_CONTROL = {
    "map": ("the map", "map windows"),
    "image": ("the orthoimage", "tie points"),
    "points": ("the control points", "points"),
}


def distance(pixels: float, pixel_metres: float | None) -> str:
    def rounded(value: float) -> str:
        return f"{value:.{2 if value < 10 else 1}f}"

    return f"{rounded(pixels)} px" + (f" ({rounded(pixels * pixel_metres)} m)" if pixel_metres else "")


def _on_control(metrics: Mapping[str, Any]) -> str:
    control, points = _CONTROL[metrics["control"]]
    metres = metrics["pixel_metres"]
    moved = f"Moved {distance(math.hypot(*metrics['bias_px'].values()), metres)} onto {control}"
    if (scatter := scatter_of(metrics)) is None:
        return f"{moved}, with too few {points} to check it."
    return f"{moved}; {metrics['points']['kept']:,} {points} agree to {distance(scatter, metres)}."


def _on_the_roofs(metrics: Mapping[str, Any], pixel_metres: float | None) -> str:
    further = distance(math.hypot(*metrics["bias_px"].values()), pixel_metres)
    moved = f"With the roofs' measured heights, moved a further {further}"
    if (scatter := scatter_of(metrics)) is None:
        return f"{moved}."
    return f"{moved}; {metrics['points']['kept']:,} map windows then agree to {distance(scatter, pixel_metres)}."


def _expected_error(scene: Mapping[str, Any], reference: Mapping[str, Any] | None, metres: float | None) -> list[str]:
    """Return the sentence on the delivered error: the reference's on the control, and the scene's against that."""
    stages = (reference or scene)["stages"]
    if "error_px" not in (camera := stages.get("georegistration", {})):  # no control, or an earlier release
        return []
    if reference is None or metres is None:
        return [f"Expected error {distance(camera['error_px'], camera['pixel_metres'])}, counting that of the control."]
    error = camera["ortho_error_px"] * camera["pixel_metres"] / metres
    error = stages.get("correction", {}).get("uncertainty_px", {}).get("median", error)
    error = scene.get("inherited_error_px") or error  # in a block, it grows with the distance from the control
    own = scene["stages"].get("coregistration", {}).get("uncertainty_px", {}).get("median", 0)
    expected = distance(math.hypot(error, own), metres)
    return [f"Expected error on the ground {expected}, counting the control and the heights."]


def _on_reference(stages: list[Mapping[str, Any]], reference: str | None, pixel_metres: float | None) -> str:
    aligned = f"Aligned to {reference}" + (f", {len(stages)} bands each on its own" if len(stages) > 1 else "")
    if (partner := stages[0].get("main_link", reference)) != reference:
        aligned += f" through {partner}"
    if "as_a_whole" in stages[0] and (error := stages[0]["held_out"]["rmse_px"]) is not None:
        return f"{aligned}: its parts agree with that to {distance(error, pixel_metres)}."
    errors = [metrics["held_out"]["rmse_px"] for metrics in stages]
    covered = f"tie points support {min(metrics['support'] for metrics in stages):.0%} of the overlap"
    if masked := max(metrics["clouds"].get("masked_share", 0) for metrics in stages):
        covered += f", and {masked:.0%} was masked as cloud"
    if None in errors:
        return f"{aligned}, with too few tie points to measure the error; {covered}."
    bound = "at most " if len(stages) > 1 else ""
    return f"{aligned}: held-out error {bound}{distance(max(errors), pixel_metres)}; {covered}."


def _count(number: int, things: str) -> str:
    return f"{number} {things.removesuffix('s') if number == 1 else things}"


def _alignments(scene: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    return [metrics for kind, metrics in scene["stages"].items() if kind.startswith("coregistration")]


def weaknesses_of(scene: Mapping[str, Any]) -> list[str]:
    """Return what makes the metrics of a scene of the report less than they seem. With any, it is unsure."""
    on_control = scene["stages"].get("georegistration")
    aligned = _alignments(scene)
    has_roofs = "map_on_the_roofs" in scene["stages"].get("correction", {})
    found = []
    # A scene whose own match rests on roofs takes its place from the reference alone.
    if on_control and not (aligned and "roofs" in on_control):
        control, points = _CONTROL[on_control["control"]]
        if (kept := on_control["points"]["kept"]) < _FEW_CONTROL_POINTS:
            found.append(f"its place on {control} rests on only {_count(kept, points)}")
        elif on_control.get("spread", 1) < _SMALL_SPREAD:  # release 0.1.0 did not measure it
            found.append(f"its place on {control} rests on only {on_control['spread']:.0%} of the scene")
        source = on_control.get("roofs", {}).get("along_the_lean")
        if not (aligned or has_roofs) and source in _WITHOUT_ROOF_HEIGHTS:
            found.append(f"the map's footprints have no heights, so {_WITHOUT_ROOF_HEIGHTS[source]}; {_ROOFS_REMEDY}")
    if wholes := [metrics for metrics in aligned if "as_a_whole" in metrics]:
        found.append(f"it matches only as a whole, so it has one {wholes[0]['model']} and no local correction")
    elif aligned:
        if (support := min(metrics["support"] for metrics in aligned)) < LOW_SUPPORT:
            found.append(f"its alignment rests on only {support:.0%} of the overlap")
        if (count := min(metrics["held_out"]["count"] for metrics in aligned)) < _FEW_WINDOWS:
            found.append(f"its error rests on {'only ' + _count(count, 'windows') if count else 'no windows'}")
    return found


def pairs_of(scene: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the pairs of which a scene of the report is the second."""
    return list(scene["stages"].get("coregistration", {}).get("links", []))


def seam_errors(scenes: Iterable[Mapping[str, Any]]) -> dict[str, list[float]]:
    """Return, for each scene's name, the errors of all pairs that it is in."""
    errors = defaultdict(list)
    for scene in scenes:
        for pair in (pair for pair in pairs_of(scene) if pair.get("error_px") is not None):
            errors[scene["name"]].append(pair["error_px"])
            errors[pair["with"]].append(pair["error_px"])
    return errors


def verdict(
    scene: Mapping[str, Any],
    reference: Mapping[str, Any] | None,
    pixel_metres: float | None,
    seams: Sequence[float] = (),
    *,
    is_cut: bool = True,
) -> str:
    """Return the verdict on a scene. It and `reference` are entries of the report; `seams` are its pairs' errors."""
    if scene["status"] == "failed":
        return f"Not registered, and no image delivered: {scene['reason']}."
    on_control = scene["stages"].get("georegistration")
    on_the_roofs = scene["stages"].get("correction", {}).get("map_on_the_roofs")
    sentences = []
    if weaknesses := weaknesses_of(scene):
        sentences.append(f"Unsure: {', and '.join(weaknesses)}.")
    if scene["status"] == "reference":
        is_apart = reference and scene["name"] != reference["name"]
        sentences.append("The reference of a part of its own." if is_apart else "The reference that the others follow.")
    if on_control:
        sentences.append(_on_control(on_control))
    if on_the_roofs:
        sentences.append(_on_the_roofs(on_the_roofs, pixel_metres))
    if aligned := _alignments(scene):
        sentences.append(_on_reference(aligned, reference["name"] if reference else None, pixel_metres))
    if surface := scene["stages"].get("roofs", {}).get("surface"):
        sentences.append(
            f"The surface is measured on {surface['measured_share']:.0%} of it, from {surface['views']} views."
        )
    if (heights := scene["stages"].get("roofs", {}).get("heights")) and (count := sum(heights.values())):
        sentences.append(f"{heights['measured']:,} of the map's {count:,} buildings have a measured height.")
    if len(seams) > 1 and aligned:
        sentences.append(f"The worst of its {len(seams)} pairs has {distance(max(seams), pixel_metres)}.")
    if is_cut and scene.get("cut_off", 0) >= _NOTED_CUT:
        sentences.append(f"{scene['cut_off']:.0%} of it lies beyond the grid, and was cut off.")
    datum = scene if scene["status"] == "reference" and reference else reference
    return " ".join([*sentences, *_expected_error(scene, datum, pixel_metres)])
