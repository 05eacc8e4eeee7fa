"""The figure of which dates were matched with which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from coreg_dask.report.pictures import BLUE, GREEN, GREY, RED

_MOST_NAMED, _NAME_LETTERS = 40, 24  # more would overprint, and longer would run into the arcs
_COLOURS = {"reference": BLUE, "registered": GREEN, "failed": RED}


def draw_network(scenes: Sequence[Mapping[str, Any]], links: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """The scenes stand in the order of time, and each link is an arc."""
    scenes = sorted(scenes, key=lambda scene: scene["acquired"] or "")
    places, turn = {scene["name"]: place for place, scene in enumerate(scenes)}, np.linspace(0, np.pi, 24)
    figure = Figure(figsize=(4.8, 4.8), dpi=110)
    axes = figure.add_axes((0.4, 0.08, 0.58, 0.9), frame_on=False, xticks=[], yticks=[], ylim=(len(scenes) - 0.5, -0.5))
    for name, own in links.items():
        for link in (link for link in own if link["with"] in places):
            middle, half = (places[name] + places[link["with"]]) / 2, abs(places[name] - places[link["with"]]) / 2
            axes.plot(
                half * np.sin(turn), middle + half * np.cos(turn), color=GREEN if link["holds"] else GREY, linewidth=0.7
            )
    axes.scatter(np.zeros(len(scenes)), range(len(scenes)), c=[_COLOURS[scene["status"]] for scene in scenes], zorder=3)
    if len(scenes) <= _MOST_NAMED:
        axes.set_yticks(range(len(scenes)), [name[-_NAME_LETTERS:] for name in places], fontsize=8, parse_math=False)
    entries = {"reference": BLUE, "matched": GREEN, "in vain": GREY, "failed": RED}
    handles = [Line2D([], [], color=colour, marker="s", linestyle="", label=label) for label, colour in entries.items()]
    figure.legend(handles=handles, loc="lower center", ncols=4, fontsize=9, frameon=False, handletextpad=0)
    return figure
