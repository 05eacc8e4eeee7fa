"""What became of a scene, in plain words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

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
    scatter = list(figures["precision_after_px"].values())
    if None in scatter:
        return f"{moved}, with too few {points} to check it."
    return f"{moved}; {figures['points']['kept']:,} {points} agree to {distance(math.hypot(*scatter), metres)}."


def _on_reference(stages: list[Mapping[str, Any]], reference: str | None, pixel_metres: float | None) -> str:
    aligned = f"Aligned to {reference}" + (f", {len(stages)} bands each on its own" if len(stages) > 1 else "")
    errors = [figures["held_out"]["rmse_px"] for figures in stages]
    covered = f"tie points support {min(figures['support'] for figures in stages):.0%} of the overlap"
    if None in errors:
        return f"{aligned}, with too few tie points to measure the error; {covered}."
    return (
        f"{aligned}: held-out error {'at most ' * (len(stages) > 1)}{distance(max(errors), pixel_metres)}; {covered}."
    )


def verdict(scene: Mapping[str, Any], reference: str | None, pixel_metres: float | None) -> str:
    if scene["status"] == "failed":
        return f"Not registered, and no image delivered: {scene['reason']}."
    sentences = ["The reference that the others follow."] * (scene["status"] == "reference")
    if "georegistration" in scene["stages"]:
        sentences.append(_on_control(scene["stages"]["georegistration"]))
    if aligned := [figures for kind, figures in scene["stages"].items() if kind.startswith("coregistration")]:
        sentences.append(_on_reference(aligned, reference, pixel_metres))
    return " ".join(sentences)
