"""The figures of a whole job: the map of a block, and the pairs of a series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from coreg_dask.report.axes import LEGEND, swatches
from coreg_dask.report.pictures import BLUE, GREEN, GREY, ORANGE, RED

_MOST_NAMED = 40  # more names would overprint
_NAME_LETTERS = 24  # longer ones would run into the arcs
_COLOURS = {"reference": BLUE, "registered": GREEN, "failed": RED}
_MOST_LABELLED = 60  # pairs; of more, only the worst have their error written
_POOR_PX = 1.0


def draw_network(scenes: Sequence[Mapping[str, Any]], pairs: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """Draw the scenes in the order of time, and each pair as an arc."""
    scenes = sorted(scenes, key=lambda scene: scene["acquired"] or "")
    places = {scene["name"]: place for place, scene in enumerate(scenes)}
    turn = np.linspace(0, np.pi, 24)
    figure = Figure(figsize=(4.8, 4.8), dpi=110)
    axes = figure.add_axes((0.4, 0.08, 0.58, 0.9), frame_on=False, xticks=[], yticks=[], ylim=(len(scenes) - 0.5, -0.5))
    for name, own in pairs.items():
        for pair in (pair for pair in own if pair["with"] in places):
            middle = (places[name] + places[pair["with"]]) / 2
            half = abs(places[name] - places[pair["with"]]) / 2
            colour = GREEN if pair["holds"] else GREY
            axes.plot(half * np.sin(turn), middle + half * np.cos(turn), color=colour, linewidth=0.7)
    axes.scatter(np.zeros(len(scenes)), range(len(scenes)), c=[_COLOURS[scene["status"]] for scene in scenes], zorder=3)
    if len(scenes) <= _MOST_NAMED:
        axes.set_yticks(range(len(scenes)), [name[-_NAME_LETTERS:] for name in places], fontsize=8, parse_math=False)
    entries = {"reference": BLUE, "matched": GREEN, "no match": GREY, "failed": RED}
    figure.legend(handles=swatches(entries.items()), ncols=4, **LEGEND)
    return figure


def _colour_of(pair: Mapping[str, Any]) -> str:
    return GREY if not pair["holds"] else RED if (pair.get("error_px") or 0) > _POOR_PX else GREEN


def draw_block(scenes: Sequence[Mapping[str, Any]], pairs: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """Draw each scene's footprint and control on the job's grid, and each pair as a line with its error."""
    scenes = [scene for scene in scenes if scene.get("footprint")]
    figure = Figure(figsize=(7, 7), dpi=110)
    axes: Any = figure.add_axes((0.02, 0.07, 0.96, 0.91), frame_on=False, xticks=[], yticks=[], aspect="equal")
    colours = [_COLOURS[scene["status"]] for scene in scenes]
    footprints = [np.array(scene["footprint"]) for scene in scenes]
    axes.add_collection(PolyCollection(footprints, facecolors=colours, alpha=0.1))
    axes.add_collection(PolyCollection(footprints, facecolors="none", edgecolors=colours, linewidths=0.6))
    centres = {
        scene["name"]: (own.min(axis=0) + own.max(axis=0)) / 2 for scene, own in zip(scenes, footprints, strict=True)
    }
    drawn = [
        (pair, centres[name], centres[pair["with"]])
        for name in centres
        for pair in pairs[name]
        if pair["with"] in centres
    ]
    axes.add_collection(LineCollection([ends for _, *ends in drawn], colors=[_colour_of(pair) for pair, *_ in drawn]))
    text: dict[str, Any] = {"fontsize": 9, "ha": "center", "va": "center", "parse_math": False}
    text["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    measured = [(pair["error_px"], (start + end) / 2) for pair, start, end in drawn if pair.get("error_px") is not None]
    for error, middle in sorted(measured, key=lambda own: -own[0])[:_MOST_LABELLED]:
        axes.text(*middle, f"{error:.2f}", **text)
    for name, centre in centres.items() if len(centres) <= _MOST_NAMED else ():
        axes.text(*centre, name[-_NAME_LETTERS:], fontweight="bold", **text)
    control = np.reshape([place for scene in scenes for place in scene.get("control_places", [])], (-1, 2))
    axes.scatter(*control.T, s=np.clip(600 / max(len(control), 1), 6, 50), marker="^", color=ORANGE, linewidths=0)
    axes.autoscale_view()
    axes.invert_yaxis()
    entries = {"reference": BLUE, "matched": GREEN, "no match": GREY, "failed, or over 1 px": RED, "control": ORANGE}
    figure.legend(handles=swatches(entries.items()), ncols=5, columnspacing=0.8, **LEGEND)
    return figure
