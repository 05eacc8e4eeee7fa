"""What became of a scene, in plain words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from coreg_dask.fitting.bias import scatter_of
from coreg_dask.geometry.uncertainty import LOW_SUPPORT

_FEW_CONTROL_POINTS = 5  # with fewer, a wrong one cannot be told from the rest
_FEW_WINDOWS = 20  # with fewer, a CE90 is one or two misses
_SMALL_SPREAD = 0.25  # the drift over the rest of the scene is then a guess
# Folders of format 1 are searched for these words.
FOLLOWS_ONLY = "It could not be matched to the control, so it follows the reference only: "
_CONTROL = {
    "map": ("the map", "map windows"),
    "image": ("the orthoimage", "tie points"),
    "points": ("the control points", "points"),
}


def distance(pixels: float, pixel_metres: float | None) -> str:
    def rounded(value: float) -> str:
        return f"{value:.{2 if value < 10 else 1}f}"

    return f"{rounded(pixels)} px" + (f" ({rounded(pixels * pixel_metres)} m)" if pixel_metres else "")


def _on_control(figures: Mapping[str, Any]) -> str:
    (control, points), metres = _CONTROL[figures["control"]], figures["pixel_metres"]
    moved = f"Moved {distance(math.hypot(*figures['bias_px'].values()), metres)} onto {control}"
    if (scatter := scatter_of(figures)) is None:
        return f"{moved}, with too few {points} to check it."
    return f"{moved}; {figures['points']['kept']:,} {points} agree to {distance(scatter, metres)}."


def _on_reference(stages: list[Mapping[str, Any]], reference: str | None, pixel_metres: float | None) -> str:
    aligned = f"Aligned to {reference}" + (f", {len(stages)} bands each on its own" if len(stages) > 1 else "")
    if (partner := stages[0].get("main_link", reference)) != reference:
        aligned += f" through {partner}"
    errors = [figures["held_out"]["rmse_px"] for figures in stages]
    covered = f"tie points support {min(figures['support'] for figures in stages):.0%} of the overlap"
    if masked := max(figures["clouds"].get("masked_share", 0) for figures in stages):
        covered += f", and {masked:.0%} was masked as cloud"
    if None in errors:
        return f"{aligned}, with too few tie points to measure the error; {covered}."
    bound = "at most " if len(stages) > 1 else ""
    return f"{aligned}: held-out error {bound}{distance(max(errors), pixel_metres)}; {covered}."


def _count(number: int, things: str) -> str:
    return f"{number} {things.removesuffix('s') if number == 1 else things}"


def _weaknesses(on_control: Mapping[str, Any] | None, aligned: list[Mapping[str, Any]]) -> list[str]:
    """What makes the figures of a verdict less than they seem."""
    found = []
    if on_control:
        control, points = _CONTROL[on_control["control"]]
        if (kept := on_control["points"]["kept"]) < _FEW_CONTROL_POINTS:
            found.append(f"its place on {control} rests on only {_count(kept, points)}")
        elif on_control.get("spread", 1) < _SMALL_SPREAD:  # release 0.1.0 did not measure it
            found.append(f"its place on {control} rests on only {on_control['spread']:.0%} of the scene")
    if aligned:
        if (support := min(figures["support"] for figures in aligned)) < LOW_SUPPORT:
            found.append(f"its alignment rests on only {support:.0%} of the overlap")
        if (count := min(figures["held_out"]["count"] for figures in aligned)) < _FEW_WINDOWS:
            found.append(f"its error rests on {'only ' + _count(count, 'windows') if count else 'no windows'}")
    return found


def verdict(scene: Mapping[str, Any], reference: str | None, pixel_metres: float | None) -> str:
    if scene["status"] == "failed":
        return f"Not registered, and no image delivered: {scene['reason']}."
    on_control = scene["stages"].get("georegistration")
    aligned = [figures for kind, figures in scene["stages"].items() if kind.startswith("coregistration")]
    sentences = []
    if weaknesses := _weaknesses(on_control, aligned):
        sentences.append(f"Unsure: {', and '.join(weaknesses)}.")
    if scene["status"] == "reference":
        sentences.append("The reference that the others follow.")
    if on_control:
        sentences.append(_on_control(on_control))
    if aligned:
        sentences.append(_on_reference(aligned, reference, pixel_metres))
    return " ".join(sentences)
